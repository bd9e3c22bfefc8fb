"""Statistics of observed counts, beside the same statistics of simulated ones."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.panel.rows import Panel
from bayeshf.likelihood.draws import Draws
from bayeshf.results.distributions import tails
from bayeshf.results.predictive import replicate

_FREQUENCIES = 5


def _against(observed: Array, simulated: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """`simulated` is (statistic, draw); `observed` broadcasts against it."""
    lower, upper = np.quantile(simulated, tails(level), axis=1, method="inverted_cdf")
    columns = {
        "observed": observed.mean(axis=1),
        "mean": simulated.mean(axis=1),
        "median": np.median(simulated, axis=1),
        "lower": lower,
        "upper": upper,
        "p_above": ((simulated > observed) + (simulated == observed) / 2).mean(axis=1),
    }
    return pd.DataFrame(columns, index)


def features(count: Array, simulated: Iterable[Array], level: float) -> pd.DataFrame:
    """Total, zeros, frequencies and maximum. `simulated` gives all rows, as (row, draw) chunks."""

    def measure(parts: Iterable[Array]) -> Array:
        sums, largest = np.zeros((_FREQUENCIES + 2, 1)), np.zeros(1)
        for y in parts:
            tally = [(y == k).sum(axis=0) for k in range(_FREQUENCIES)]
            sums = sums + np.array([y.sum(axis=0, dtype=float), *tally, (y >= _FREQUENCIES).sum(0)])
            largest = np.maximum(largest, y.max(axis=0))
        sums[1] /= len(count)
        return np.vstack([sums, largest])

    names = [
        "total claims",
        "share of zeros",
        *(f"rows with {k}" for k in range(1, _FREQUENCIES)),
        f"rows with {_FREQUENCIES} or more",
        "largest count",
    ]
    index = pd.Index(names, name="statistic")
    return _against(measure([count[:, None]]), measure(simulated), index, level)


def autocovariance(
    panel: Panel, draws: Draws, lags: int, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    sums, pairs = np.zeros((3, lags + 1, len(draws))), np.zeros(lags + 1, int)
    for grid, (counts, rates, dynamics), simulated in replicate(panel, draws, rng):
        weight, seen = 1 / (1 + rates / dynamics.beta0), grid.seen
        both = counts[..., None], grid.total(simulated)
        series = [*(weight * (y - rates) for y in both), weight * rates]
        for lag in range(min(lags + 1, len(rates))):
            early = slice(len(rates) - lag)
            sums[:, lag] += [(x[early] * x[lag:]).sum(axis=(0, 1)) for x in series]
            pairs[lag] += (seen[early] & seen[lag:]).sum()
        sums[:2, 0] -= [(weight**2 * y).sum(axis=(0, 1)) for y in both]
    observed, simulated, scale = sums[:, pairs > 0]
    index = pd.Index(np.flatnonzero(pairs), name="lag")
    table = _against(observed / scale, simulated / scale, index, level)
    return table.assign(pairs=pairs[pairs > 0])
