"""Each fitted period's total, against what the model expected of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import chi2

from bayeshf.core.arrays import Array, evenly, threaded
from bayeshf.core.layout import chunks
from bayeshf.core.mixture import Counts
from bayeshf.core.recursion import predicted_states
from bayeshf.results.predictive import Beliefs, tails

_DRAWS = 200
_RARE = 0.01


def _moments(beliefs: Beliefs) -> tuple[Array, Array, Array]:
    """The steps that have rows, and the mean and variance of their totals as (step, draw).

    Each entity is forecast from its earlier periods. Under the walk a period's own step is taken
    as unknown, as it would have been beforehand.
    """
    history = beliefs.history
    draws = beliefs.draws.take(evenly(len(beliefs.draws), _DRAWS))
    steps = np.unique(history.step)

    def run(members: Array) -> Array:
        grid = history.histories.grid(members)
        window = draws.on(history, grid, history.traits[members])
        state, seen = predicted_states(*window), grid.seen
        mean = (window.rates * state.mean)[seen]
        sums = np.zeros((len(steps), 2, len(draws)))
        beyond_poisson = mean**2 / state.alpha[seen]
        period = np.searchsorted(steps, grid.step[seen])
        np.add.at(sums, period, np.stack([mean, beyond_poisson], 1))
        return sums

    sums = sum(threaded(run, chunks(history.histories.load, len(draws))), np.zeros(1))
    mean, beyond_poisson = sums[:, 0], sums[:, 1]
    if draws.walk is not None:
        index = steps - draws.first_step
        fitted = np.diff(draws.levels(steps[-1])[index], axis=0)
        one_step = np.array([draws.fresh(draws.walk, step) for step in index[:-1]])
        fresh = one_step * np.sqrt(np.diff(index))[:, None]
        change = np.exp(np.vstack([np.zeros(len(draws)), fresh.reshape(fitted.shape) - fitted]))
        mean, beyond_poisson = mean * change, beyond_poisson * change**2
    return steps, mean, mean + beyond_poisson


def period_totals(beliefs: Beliefs, level: float) -> pd.DataFrame:
    """The total of one draw is taken as negative binomial, with its exact mean and variance."""
    history = beliefs.history
    steps, mean, variance = _moments(beliefs)
    odds = np.maximum(variance / mean - 1, 1e-9)
    counts = Counts(mean / odds, odds)
    observed = np.bincount(np.searchsorted(steps, history.step), history.count)
    (lower, upper), _ = counts.quantiles(tails(level))
    columns = {
        "observed": observed,
        "mean": mean.mean(axis=1),
        "lower": lower,
        "upper": upper,
        "held": (lower <= observed) & (observed <= upper),
    }
    return pd.DataFrame(
        columns, history.schema.calendar.labels(steps).rename(history.schema.roles.time)
    )


def swings(beliefs: Beliefs) -> Iterator[str]:
    """For a model without the walk: whether the totals vary more than it allows."""
    history = beliefs.history
    if beliefs.draws.walk is not None or len(history.ids) < 2 or len(history.span) < 2:
        return
    steps, mean, variance = _moments(beliefs)
    observed = np.bincount(np.searchsorted(steps, history.step), history.count)
    statistic = ((observed - mean.mean(axis=1)) ** 2 / variance.mean(axis=1)).sum()
    if chi2.sf(statistic, len(steps) - 1) < _RARE:
        excess = np.sqrt(statistic / (len(steps) - 1))
        yield (
            f"The fitted periods' totals swing {excess:.1f} times as much as "
            "this model allows, so this total's interval, VaR and TVaR are too narrow. "
            'Something hits all policies at once: fit with calendar="random-walk".'
        )
