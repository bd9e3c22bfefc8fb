"""Each fitted period's total, against what the model expected of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayeshf.core.arrays import Array, sum_by
from bayeshf.core.mixture import Counts, equal_weights
from bayeshf.errors import Note
from bayeshf.results.distributions import RowForecasts, tails
from bayeshf.results.filtering import in_turn
from bayeshf.results.forecaster import Forecaster

_RARE = 0.01


def _moments(forecaster: Forecaster) -> tuple[Array, Array, Array]:
    """The steps that have rows, and the mean and variance of their totals as (step, draw).

    Each entity is forecast from its earlier periods. Under the walk a period's own step is taken
    as unknown, as it would have been beforehand.
    """
    history = forecaster.history
    draws, steps = forecaster.draws.thinned(forecaster.retraced), np.unique(history.step)
    period = np.searchsorted(steps, history.step)
    change = np.ones((draws.parameters.lines, len(steps), len(draws)))
    if walk := draws.terms.walk:
        index = steps - walk.steps.start
        fitted = np.diff(draws.walk_levels(steps[-1])[:, index], axis=1)
        for at, (step, length) in enumerate(zip(index, np.diff(index), strict=False)):
            fresh = sum(walk.unseen_step(draws.unseen, block, step).T for block in walk.blocks)
            change[:, at + 1] = np.exp(fresh * np.sqrt(length) - fitted[:, at])

    def run(piece: RowForecasts) -> Array:
        when = period[piece.position]
        shape = len(when), -1, len(draws)  # with the permanent factor's nodes in the middle
        rate = piece.rate.reshape(shape) * change[history.line[piece.position], when, None]
        weight = piece.weight.reshape(shape) * len(draws)
        mean = rate * piece.theta_mean.reshape(shape)
        within = rate**2 * piece.theta_variance.reshape(shape)
        key = piece.entity * len(steps) + when  # an entity's lines share their U
        (mean, cell), (within, _) = _summed(mean, key), _summed(within, key)
        expected = (weight[cell] * mean).sum(axis=1)
        beyond = (weight[cell] * (within + (mean - expected[:, None]) ** 2)).sum(axis=1)
        return sum_by(np.stack([expected, beyond], 1), when[cell], len(steps))

    sums = sum(in_turn(history, draws, run, "cells"), np.zeros(1))
    return steps, sums[:, 0], sums[:, 0] + sums[:, 1]


def _summed(values: Array, key: Array) -> tuple[Array, Array]:
    """The sums of rows that have the same `key`, and one of the rows of each sum."""
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return sum_by(values, group, len(first)), first


def period_totals(forecaster: Forecaster, level: float) -> pd.DataFrame:
    """Each period's total against its forecast, which for one draw is negative binomial."""
    history = forecaster.history
    steps, mean, variance = _moments(forecaster)
    odds = np.maximum(variance / mean - 1, 1e-9)
    counts = Counts(mean / odds, odds, equal_weights(odds.shape))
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
        columns, history.schema.time_axis.labels(steps).rename(history.schema.roles.time)
    )


def swings(forecaster: Forecaster) -> Iterator[Note]:
    """Note if a model without the walk has totals that vary more than it allows."""
    history = forecaster.history
    if forecaster.draws.terms.walk or len(history.ids) < 2 or len(history.span) < 2:
        return
    steps, mean, variance = _moments(forecaster)
    observed = np.bincount(np.searchsorted(steps, history.step), history.count)
    statistic = ((observed - mean.mean(axis=1)) ** 2 / variance.mean(axis=1)).sum()
    if chdtrc(len(steps) - 1, statistic) < _RARE:
        excess = np.sqrt(statistic / (len(steps) - 1))
        yield Note.of(
            "swinging-totals",
            f"The fitted periods' totals swing {excess:.1f} times as much as "
            "this model allows, so this total's interval, VaR and TVaR are too narrow. "
            'Something hits all entities at once: fit with calendar="random-walk".',
        )
