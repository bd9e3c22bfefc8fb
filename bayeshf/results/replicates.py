"""Posterior predictive checks: statistics of observed counts and of replicated ones."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, sum_by
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.quadrature import log_factor
from bayeshf.core.recursion import Window
from bayeshf.core.simulation import draw_counts
from bayeshf.data.panel.rows import Panel
from bayeshf.results.distributions import tails
from bayeshf.terms.draws import Draws

_FREQUENCIES = 5


def replicate(
    history: Panel, draws: Draws, rng: np.random.Generator
) -> Iterator[tuple[Grid, Window, Iterator[tuple[Array, Array]]]]:
    """Whole histories simulated afresh: a grid, what lies on it, and its blocks of counts."""

    def run(entities: Array) -> tuple[Grid, Window, Iterator[tuple[Array, Array]]]:
        members, owner = history.entity_histories.items(entities)
        grid, factor = history.histories.grid(members), np.ones((len(entities), 1))
        window = draws.window(history, grid, history.traits[members])
        if draws.permanent_sd is not None:
            z = rng.standard_normal((len(entities), len(draws)))
            factor = np.exp(log_factor(draws.permanent_sd, z))

        def rates(at: Array) -> Array:
            return draws.rates(history, grid.row[at]) * factor[owner[grid.column[at]]]

        return grid, window, draw_counts(rng, grid, rates, len(draws), window.dynamics)

    return map(run, chunks(history.load, len(draws)))


def _against(observed: Array, simulated: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """Set observed statistics against their simulations, which are (statistic, draw)."""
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


def tally(counts: Array) -> Array:
    """The total of counts (row, draw), how many rows have each small count, and the largest."""
    row, draw = np.nonzero(counts)
    claims, draws = counts[row, draw], counts.shape[1]
    kind = np.minimum(claims, _FREQUENCIES) * draws + draw
    rows = np.bincount(kind, minlength=(_FREQUENCIES + 1) * draws).reshape(-1, draws)
    rows[0] = len(counts) - rows.sum(axis=0)
    return np.vstack([np.bincount(draw, claims, draws), rows, counts.max(axis=0)])


def features(count: Array, simulated: Iterable[Array], level: float) -> pd.DataFrame:
    """The table of `checks.holdout`. `simulated` has the `tally` of each block of rows."""

    def measure(tallies: Iterable[Array]) -> Array:
        sums, largest = np.zeros((_FREQUENCIES + 2, 1)), np.zeros(1)
        for each in tallies:
            sums, largest = sums + each[:-1], np.maximum(largest, each[-1])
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
    return _against(
        measure([tally(count[:, None].astype("int64"))]), measure(simulated), index, level
    )


def autocovariance(
    panel: Panel, draws: Draws, lags: int, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The table of `checks.serial_dependence`."""
    sums, pairs = np.zeros((3, lags + 1, len(draws))), np.zeros(lags + 1, int)
    for grid, (counts, rates, dynamics), simulated in replicate(panel, draws, rng):
        weight, seen = 1 / (1 + rates / dynamics.beta0), grid.seen
        by_cell = sum(sum_by(y, grid.cell[at], grid.step.size) for at, y in simulated)
        both = counts[..., None], np.reshape(by_cell, rates.shape)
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
