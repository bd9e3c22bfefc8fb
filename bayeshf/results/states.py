"""The risk factor by entity and period, given the past, the present or everything."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.budgets import RETRACED_DRAWS, SMOOTHED_PATHS
from bayeshf.core.layout import chunks
from bayeshf.core.mixture import average, gamma_quantiles, resampled, variance
from bayeshf.core.permanent import Mixture
from bayeshf.core.recursion import Period, State, Window, predicted_states, run_filter, update
from bayeshf.core.smoother import smoothed_draws, smoothed_moments
from bayeshf.data import labels
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError
from bayeshf.results.distributions import Columns, collect, tails
from bayeshf.results.filtering import from_the_start, stretches
from bayeshf.results.forecast import table
from bayeshf.results.forecaster import Forecaster
from bayeshf.terms.draws import Draws

KINDS = ("predicted", "filtered", "smoothed")


def codes(history: Panel, entities: Iterable[Any]) -> Array:
    """The places of the user's ids among the fitted ones."""
    given = pd.Series([entities] if np.isscalar(entities) else list(entities), name="entities")
    place = labels.places(given, history.ids)
    if (place < 0).any() or not len(place):
        raise DataError(
            f"The fit has no entity {listing(given[place < 0])}. "
            f"Its ids are {listing(history.ids)}."
        )
    return np.unique(place)


def states(
    forecaster: Forecaster,
    kind: str,
    level: float,
    entities: Iterable[Any] | None,
    random_seed: Any,
) -> pd.DataFrame:
    if kind not in KINDS:
        raise ValueError(f"Unknown kind of state {kind!r}. Use one of {KINDS}.")
    history, draws, levels = (
        forecaster.history,
        forecaster.draws.for_mixing(RETRACED_DRAWS),
        tails(level),
    )
    chosen = np.arange(len(history.ids)) if entities is None else codes(history, entities)
    histories, rng = history.histories, np.random.default_rng(random_seed)
    offset = np.cumsum(histories.span) - histories.span

    def run(task: tuple[Array, np.random.Generator]) -> list[tuple[Array, Columns]]:
        group, rng = task
        members, owner, grid = from_the_start(history, group)
        if kind == "smoothed":  # aligned at the end, where the smoother starts
            depth = int(histories.span[members].max())
            grid = histories.grid(members, histories.last[members] + 1 - depth, depth)
        window = draws.window(history, grid, history.dispersion_covariates[members])
        age = grid.step - histories.first[members]
        inside = (age >= 0) & (age < histories.span[members])
        if kind == "smoothed":
            mixture = draws.mixture(history, group).of(owner)
            parts = iter([(np.nonzero(inside), _smoothed(window, mixture, inside, levels, rng))])
        else:
            parts = _filtered(draws, window, owner, inside, kind, levels)
        counts = np.where(grid.seen, window.counts, np.nan)
        found = []
        for cells, columns in parts:
            keys = {"history": members[cells[1]], "step": grid.step[cells]}
            data = {"count": counts[cells], "prior_mean": window.rates[cells].mean(axis=1)}
            found.append((offset[members[cells[1]]] + age[cells], keys | data | columns))
        return found

    width = max(draws.components, SMOOTHED_PATHS if kind == "smoothed" else 1)
    groups = (chosen[part] for part in chunks(history.load[chosen], width))
    columns = collect(threaded(run, ((group, rng.spawn(1)[0]) for group in groups)))
    schema, first_row = history.schema, histories.start[columns.pop("history")]
    keys = {
        schema.roles.entity: history.ids[history.entity[first_row]],
        schema.roles.time: schema.time_axis.labels(columns.pop("step")),
    }
    for name in schema.design.line_columns:
        keys[name] = (
            history.covariates.table[name].astype(str).array[history.covariates.pattern[first_row]]
        )
    return table(schema, pd.DataFrame(keys), columns)


def _filtered(
    draws: Draws, window: Window, owner: Array, inside: Array, kind: str, levels: list[float]
) -> Iterator[tuple[tuple[Array, ...], Columns]]:
    """Cells that lie `inside`, with U Θ given the counts before them, or up to them."""
    lag = int(kind == "filtered")
    for periods, mixture, weights in stretches(draws, window, owner, len(inside) + lag):
        first, stop = max(periods.start - lag, 0), periods.stop - lag
        t, column = np.nonzero(inside[first:stop])
        if len(t):
            given, cells = mixture.given(window.head(stop)), (first + t, column)
            state = predicted_states(*given)
            if lag:
                state = update(
                    state, *given.dynamics.weighted(given.counts[..., None], given.rates)
                )
            own = mixture.of(column)._replace(
                weight=weights[first + t + lag - periods.start, column]
            )
            state = State(state.alpha[cells], state.beta[cells] / own.factor)
            ends = gamma_quantiles(state, levels, own.weight)
            yield cells, _columns(state.mean, state.mean / state.beta, ends, own)


def _smoothed(
    window: Window, mixture: Mixture, cells: Array, levels: list[float], rng: np.random.Generator
) -> Columns:
    """U Θ in some `cells` of a window, given all counts."""
    counts, rates, dynamics = mixture.given(window)
    periods = list(run_filter(counts[..., None], rates, dynamics))
    own, paths = mixture.of(np.nonzero(cells)[1]), resampled(mixture.weight, SMOOTHED_PATHS)
    mean, spread = (values[cells] for values in smoothed_moments(periods))
    sample = smoothed_draws(rng, [_on_paths(period, paths) for period in periods])
    sample *= np.take_along_axis(mixture.factor, paths, axis=1)
    ends = np.quantile(sample[cells], levels, axis=1)
    return _columns(mean * own.factor, spread * own.factor**2, ends, own)


def _columns(mean: Array, spread: Array, ends: Array, mixture: Mixture) -> Columns:
    """A state's columns, from each component's `mean` and variance, and its interval's `ends`."""
    factor, weight, nodes = mixture
    sd = np.sqrt(average(spread, weight) + variance(mean, weight))
    columns = {"mean": average(mean, weight), "sd": sd, "lower": ends[0], "upper": ends[1]}
    return columns if nodes == 1 else columns | {"permanent": average(factor, weight)}


def _on_paths(period: Period, paths: Array) -> Period:
    """A period of the filter with one component for each path, as `paths` chooses them."""

    def pick(values: Array) -> Array:
        return np.take_along_axis(values, paths, axis=1)

    filtered = State(*map(pick, period.filtered))
    p, q = (pick(np.broadcast_to(v, period.filtered.beta.shape)) for v in (period.p, period.q))
    return Period(filtered, filtered, p, q)
