"""Taking in later periods without sampling again, and saying when that is no longer enough."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import chunks
from bayeshf.core.recursion import last_predicted_state
from bayeshf.data.columns import listing
from bayeshf.data.panel.future import extend
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import warn
from bayeshf.estimators.importance import effective_size, smooth
from bayeshf.likelihood.draws import Draws, total_loglik
from bayeshf.results.fitted import Fitted
from bayeshf.results.predictive import Beliefs, Piece, one_step

_DUE = "A refit is due"


def update(
    fitted: Fitted, rows: pd.DataFrame, extrapolation: str, reported: Mapping[Any, float] | None
) -> Fitted:
    before = fitted.beliefs(extrapolation)
    history = extend(before.history, rows, before.clip, reported)
    later, log_ratio = {}, np.zeros(len(fitted.draws))
    if (walk := fitted.draws.walk) is not None:
        later[walk], log_ratio = _learn_steps(history, fitted.draws, fitted.problem.summary.span)
    updated = replace(fitted, tree=fitted.tree.copy(), updated=history, later=later)
    due = list(_staleness(updated.beliefs(), fitted, log_ratio))
    for note in due:
        warn(note)
    kept = [note for note in fitted.notes if not note.startswith(_DUE)]
    return replace(updated, notes=kept + due)


def _learn_steps(history: Panel, draws: Draws, fitted: range) -> tuple[Array, Array]:
    """The walk's steps through the added periods, and the log of prior over proposal for each draw.

    Given a draw, a period's rows say one thing about its level, and so many of them that the
    posterior is close to normal. Periods without rows share the move to the next that has some.
    """
    assert draws.walk is not None
    sigma = draws.values[draws.wiring.scales[draws.walk]]
    steps = draws.steps(len(fitted) - 1)
    log_ratio = np.zeros(len(draws))
    for period in np.unique(history.step[history.step >= fitted.stop]).tolist():
        known, unknown = steps.shape[1], period - draws.first_step - steps.shape[1]
        variance = unknown * sigma**2
        move = np.zeros(len(draws))
        for _ in range(30):
            trial = np.column_stack([steps, np.tile(move[:, None] / unknown, unknown)])
            score, information = _score(
                history, replace(draws, values={**draws.values, draws.walk: trial}), period
            )
            precision = information + 1 / variance
            change = ((score - move / variance) / precision).clip(-0.5, 0.5)
            move += change
            if (np.abs(change) * np.sqrt(precision)).max() < 0.02:
                break
        fresh = np.column_stack([draws.fresh(draws.walk, known + i) for i in range(unknown)])
        noise = fresh.sum(axis=1) / np.sqrt(variance)
        move += noise / np.sqrt(precision)
        steps = np.column_stack([steps, fresh + (move - fresh.sum(axis=1))[:, None] / unknown])
        log_ratio += (noise**2 - move**2 / variance - np.log(variance * precision)) / 2
    return steps, log_ratio


def _score(history: Panel, draws: Draws, period: int) -> Array:
    """By draw, the slope and the curvature of one period's log-likelihood in its log level."""
    rows = history.step <= period
    present = np.isin(history.entity, history.entity[history.step == period])
    panel = history.select(rows & present)
    histories = panel.histories

    def run(members: Array) -> Array:
        depth = int(histories.span[members].max())
        grid = histories.grid(members, np.full(len(members), period + 1 - depth), depth)
        window = draws.on(panel, grid, panel.traits[members])
        alpha, beta = last_predicted_state(*window)
        count, rate = window.counts[-1, :, None], window.rates[-1]
        share = rate / (beta + rate)
        expected = (alpha + count) * share
        return np.array([(count - expected).sum(axis=0), (expected * (1 - share)).sum(axis=0)])

    return np.sum(list(threaded(run, chunks(histories.load, len(draws)))), axis=0)


def _staleness(beliefs: Beliefs, fitted: Fitted, log_ratio: Array) -> Iterator[str]:
    """Signs that rows taken in after the fit would move the parameters."""
    history, draws, rows = beliefs.history, beliefs.draws, fitted.problem.summary.rows
    for levels, group in zip(history.covariates.groups, history.schema.design.groups, strict=True):
        if len(unseen := levels.categories[len(group.labels) :]):
            yield (
                f"{_DUE}: {group.name} has the new levels {listing(map(repr, unseen))}, whose "
                "effects only a refit can learn. Until then they come from the pooled distribution."
            )
    if (added := int(history.added.sum())) > rows / 2:
        yield (
            f"{_DUE}: {added:,} rows have been added to the {rows:,} that "
            "the parameters were estimated from."
        )
    elif len(draws) > 1:
        loglik = total_loglik(history, draws) - fitted.problem.loglik(draws)
        log_weights, k = smooth(loglik + log_ratio)
        share = effective_size(log_weights) / len(draws)
        if k > 1 or share < 0.05:
            yield (
                f"{_DUE}: the new rows would move the parameters. Reweighting the draws "
                f"by them leaves {share:.1%} effective, with Pareto k {k:.2f}."
            )
    else:
        moments, new = one_step(beliefs, Piece.moments), history.added
        actual, expected = history.count[new].sum(), moments["mean"][new].sum()
        if abs(actual - expected) > 3 * np.sqrt((moments["sd"][new] ** 2).sum()):
            yield (
                f"{_DUE}: the new rows have {actual:,.0f} claims, more than three "
                f"standard deviations from the {expected:,.1f} expected."
            )
