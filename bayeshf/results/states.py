"""Θ by entity and period, given the past, the present or everything."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, evenly, threaded
from bayeshf.core.layout import chunks
from bayeshf.core.mixture import gamma_quantiles
from bayeshf.core.recursion import Period, State, run_filter
from bayeshf.core.smoother import smoothed_draws, smoothed_moments
from bayeshf.data import labels
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError
from bayeshf.results.forecast import table
from bayeshf.results.predictive import Beliefs, Columns, collect, tails

KINDS = ("predicted", "filtered", "smoothed")
SMOOTHED_PATHS = 2000


def codes(history: Panel, entities: Iterable[Any]) -> Array:
    """The places of the user's ids among the fitted ones."""
    given = pd.Series([entities] if np.isscalar(entities) else list(entities), name="entities")
    index, found = labels.as_labels(given)
    place = labels.match(given, index, found, history.ids, exclusive=False)
    if (place < 0).any() or not len(place):
        raise DataError(
            f"The fit has no entity {listing(found[place < 0])}. "
            f"Its ids are {listing(history.ids)}."
        )
    return np.unique(place)


def states(
    beliefs: Beliefs, kind: str, level: float, entities: Iterable[Any] | None, random_seed: Any
) -> pd.DataFrame:
    if kind not in KINDS:
        raise ValueError(f"Unknown kind of state {kind!r}. Use one of {KINDS}.")
    history, draws, levels = beliefs.history, beliefs.draws, tails(level)
    chosen = np.arange(len(history.ids)) if entities is None else codes(history, entities)
    span = history.histories.span[chosen]
    offset, rng = np.cumsum(span) - span, np.random.default_rng(random_seed)
    paths = np.resize(evenly(len(draws), SMOOTHED_PATHS), SMOOTHED_PATHS)

    def run(task: tuple[Array, np.random.Generator]) -> list[tuple[Array, Columns]]:
        members, rng = task
        # Aligned at the end, so that the smoother starts from every entity's last period.
        depth = int(span[members].max())
        age = np.arange(depth)[:, None] - (depth - span[members])
        origin = history.histories.first[chosen[members]] + age[0]
        grid, inside = history.histories.grid(chosen[members], origin, depth), age >= 0
        counts, rates, dynamics = draws.on(history, grid, history.traits[chosen[members]])
        periods = list(run_filter(counts[..., None], rates, dynamics))
        if kind == "smoothed":
            mean, variance = (x[inside] for x in smoothed_moments(periods))
            sample = smoothed_draws(rng, [_on_paths(period, paths) for period in periods])
            lower, upper = np.quantile(sample[inside], levels, axis=1)
        else:
            state = State(*np.stack([getattr(each, kind) for each in periods], axis=1)[:, inside])
            mean, variance = state.mean, state.mean / state.beta
            lower, upper = gamma_quantiles(state, levels)
        result = {
            "entity": np.broadcast_to(chosen[members], age.shape)[inside],
            "step": grid.step[inside],
            "count": np.where(grid.seen, counts, np.nan)[inside],
            "prior_mean": rates[inside].mean(axis=1),
            "mean": mean.mean(axis=1),
            "sd": np.sqrt(variance.mean(axis=1) + mean.var(axis=1)),
            "lower": lower,
            "upper": upper,
        }
        return [((offset[members] + age)[inside], result)]

    width = max(len(draws), SMOOTHED_PATHS if kind == "smoothed" else 1)
    columns = collect(threaded(run, ((m, rng.spawn(1)[0]) for m in chunks(span, width))))
    roles = history.schema.roles
    keys = {
        roles.entity: history.ids[columns.pop("entity")],
        roles.time: history.schema.calendar.labels(columns.pop("step")),
    }
    return table(roles, pd.DataFrame(keys), columns)


def _on_paths(period: Period, paths: Array) -> Period:
    def pick(values: Array) -> Array:
        return values if values.shape[-1] == 1 else values[..., paths]

    filtered = State(*(values[..., paths] for values in period.filtered))
    return Period(filtered, filtered, pick(period.p), pick(period.q))
