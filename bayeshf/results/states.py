"""The risk factor by entity and period, given the past, the present or everything."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.budgets import RETRACED_DRAWS, SMOOTHED_PATHS
from bayeshf.core.layout import chunks
from bayeshf.core.mixture import average, gamma_quantiles, resampled, variance
from bayeshf.core.permanent import Mixture
from bayeshf.core.recursion import Period, State, Window, run_filter
from bayeshf.core.smoother import smoothed_draws, smoothed_moments
from bayeshf.data import labels
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError
from bayeshf.results.distributions import Columns, collect, tails
from bayeshf.results.forecast import table
from bayeshf.results.forecaster import Forecaster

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
        members, owner = history.entity_histories.items(group)
        # Aligned at the end, so that the smoother starts from every history's last period.
        span = histories.span[members]
        age = np.arange(span.max())[:, None] - (span.max() - span)
        grid = histories.grid(members, histories.first[members] + age[0], len(age))
        window, inside = (
            draws.window(history, grid, history.dispersion_covariates[members]),
            age >= 0,
        )
        views: list[tuple[Array, int | None]] = [(inside, None)]
        if draws.nodes > 1 and kind != "smoothed":  # U is learned period by period
            steps = np.unique(grid.step[inside]).tolist()
            views = [(inside & (grid.step == step), step + (kind == "filtered")) for step in steps]
        found = []
        for cells, before in views:
            mixture = draws.mixture(history, group, before).of(owner)
            result = {
                "history": np.broadcast_to(members, age.shape)[cells],
                "step": grid.step[cells],
                "count": np.where(grid.seen, window.counts, np.nan)[cells],
                "prior_mean": window.rates[cells].mean(axis=1),
                **_risk_factor(window, mixture, cells, kind, levels, rng),
            }
            found.append(((offset[members] + age)[cells], result))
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


def _risk_factor(
    window: Window, mixture: Mixture, cells: Array, kind: str, levels: list[float], rng: Any
) -> Columns:
    """The mean, sd and interval of U Θ in some `cells` of a window."""
    counts, rates, dynamics = mixture.given(window)
    periods = list(run_filter(counts[..., None], rates, dynamics))
    column = np.nonzero(cells)[1]
    lasting, weight, _ = mixture.of(column)
    if kind == "smoothed":
        mean, spread = (x[cells] for x in smoothed_moments(periods))
        mean, spread = mean * lasting, spread * lasting**2
        paths = resampled(mixture.weight, SMOOTHED_PATHS)
        sample = smoothed_draws(rng, [_on_paths(period, paths) for period in periods])
        sample *= np.take_along_axis(mixture.factor, paths, axis=1)
        lower, upper = np.quantile(sample[cells], levels, axis=1)
    else:
        alpha, beta = np.stack([getattr(each, kind) for each in periods], axis=1)[:, cells]
        state = State(alpha, beta / lasting)
        mean, spread = state.mean, state.mean / state.beta
        lower, upper = gamma_quantiles(state, levels, weight)
    sd = np.sqrt(average(spread, weight) + variance(mean, weight))
    columns = {"mean": average(mean, weight), "sd": sd, "lower": lower, "upper": upper}
    return columns if mixture.nodes == 1 else columns | {"permanent": average(lasting, weight)}


def _on_paths(period: Period, paths: Array) -> Period:
    """A period of the filter with one component for each path, as `paths` chooses them."""

    def pick(values: Array) -> Array:
        return np.take_along_axis(values, paths, axis=1)

    filtered = State(*map(pick, period.filtered))
    p, q = (pick(np.broadcast_to(v, period.filtered.beta.shape)) for v in (period.p, period.q))
    return Period(filtered, filtered, p, q)
