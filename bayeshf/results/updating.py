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
from bayeshf.errors import Note, pass_on
from bayeshf.inference.importance import effective_size, smooth
from bayeshf.likelihood.draws import Draws, total_loglik
from bayeshf.results.distributions import RowForecasts
from bayeshf.results.fitted import FittedCounts
from bayeshf.results.predictive import Forecaster, one_step

REFIT_DUE, _DUE = "refit-due", "A refit is due"
_LARGEST_SHIFT = 0.01


def update(
    fitted: FittedCounts,
    rows: pd.DataFrame,
    extrapolation: str,
    reported: Mapping[Any, float] | None,
) -> FittedCounts:
    before = fitted.forecaster(extrapolation)
    history = extend(before.history, rows, before.clip, reported)
    later, log_ratio = _learn_steps(history, fitted.draws, fitted.spec.summary.span)
    updated = replace(fitted, tree=fitted.tree.copy(), updated=history, later=later)
    due = list(_staleness(updated.forecaster(), fitted, log_ratio))
    pass_on(due)
    kept = [note for note in fitted.notes if note.code != REFIT_DUE]
    return replace(updated, notes=kept + due)


def _learn_steps(history: Panel, draws: Draws, fitted: range) -> tuple[dict[str, Array], Array]:
    """The walks' steps through the added periods, and the log of prior over proposal for each draw.

    Given a draw, a period's rows say one thing about each line's level, and so many of them that
    the posterior is close to normal. Periods without rows share the move to the next that has some.
    """
    if draws.walk is None:
        return {}, np.zeros(len(draws))
    steps = {walk: draws.walk.steps(walk, len(fitted) - 1) for walk in draws.walk.names}
    log_ratio = np.zeros(len(draws))
    periods = np.unique(history.step[history.step >= fitted.stop]).tolist()
    for period in periods:
        known = next(iter(steps.values())).shape[2]
        unknown = range(known, period - draws.first_step)
        # All walks' fresh steps as (draw, walk and line, step), and what their sums should be.
        fresh = np.hstack(
            [np.dstack([draws.walk.fresh_step(w, s) for s in unknown]) for w in steps]
        )
        scales = [
            draws.values[draws.parameter_map.scales[w]]
            for w in steps
            for _ in range(steps[w].shape[1])
        ]
        prior = len(unknown) * np.column_stack(scales) ** 2
        move, precision = _likeliest_move(history, draws, steps, prior, period)
        noise, root = fresh.sum(axis=2) / np.sqrt(prior), np.linalg.cholesky(precision)
        move += np.linalg.solve(root.swapaxes(1, 2), noise[..., None])[..., 0]
        steps = _extended(steps, fresh + (move - fresh.sum(axis=2))[..., None] / len(unknown))
        log_ratio += (noise**2 - move**2 / prior - np.log(prior)).sum(axis=1) / 2
        log_ratio -= np.linalg.slogdet(root)[1]
    return _flat(steps), log_ratio


def _extended(steps: dict[str, Array], more: Array) -> dict[str, Array]:
    """`more` has the shared walk's steps, and then any of each line's own."""
    pairs = zip(steps.items(), np.split(more, [1], axis=1), strict=False)
    return {walk: np.dstack([own, added]) for (walk, own), added in pairs}


def _flat(steps: dict[str, Array]) -> dict[str, Array]:
    return {walk: values.reshape(len(values), -1) for walk, values in steps.items()}


def _likeliest_move(
    history: Panel, draws: Draws, steps: dict[str, Array], prior: Array, period: int
) -> tuple[Array, Array]:
    """By draw, the mode of the walks' moves up to `period`, and the precision there."""
    lines, unknown = (
        draws.parameter_map.lines,
        period - draws.first_step - next(iter(steps.values())).shape[2],
    )
    to_levels = np.hstack([np.ones((lines, 1)), np.eye(lines)])[:, : prior.shape[1]]
    present = np.isin(history.entity, history.entity[history.step == period])
    panel, move = history.select((history.step <= period) & present), np.zeros(prior.shape)
    for _ in range(30):
        trial = _flat(_extended(steps, np.repeat(move[..., None] / unknown, unknown, axis=2)))
        score, information = _score(panel, replace(draws, values={**draws.values, **trial}), period)
        precision = np.einsum("li,ld,lj->dij", to_levels, information, to_levels)
        precision += np.eye(prior.shape[1]) / prior[..., None]
        slope = score.T @ to_levels - move / prior
        change = np.linalg.solve(precision, slope[..., None])[..., 0].clip(-0.5, 0.5)
        move += change
        if np.abs(change * slope).sum(axis=1).max() < 0.02**2:
            break
    return move, precision


def _score(panel: Panel, draws: Draws, period: int) -> Array:
    """By line and draw, the slope and curvature of a period's log-likelihood in its log level."""
    histories, lines = panel.histories, np.arange(draws.parameter_map.lines)[:, None]

    def run(entities: Array) -> Array:
        members, owner = panel.holdings.items(entities)
        depth = period + 1 - int(histories.first[members].min())
        grid = histories.grid(members, np.full(len(members), period + 1 - depth), depth)
        mixture = draws.mixture(panel, entities).of(owner)
        window = mixture.given(draws.on(panel, grid, panel.traits[members]))
        alpha, beta = last_predicted_state(*window)
        count, rate = window.counts[-1, :, None], window.rates[-1]
        share = rate / (beta + rate)
        expected = (alpha + count) * share
        score, information = count - expected, expected * (1 - share)
        if mixture.weight is not None:  # what U could explain as well says less about the level
            by_node = len(members), mixture.nodes, len(draws)
            weight, scores = mixture.weight.reshape(by_node) * len(draws), score.reshape(by_node)
            score = (weight * scores).sum(axis=1)
            left = information.reshape(by_node) - (scores - score[:, None]) ** 2
            information = (weight * left).sum(axis=1).clip(0)
        return (panel.traits.line[members] == lines) @ np.array([score, information])

    return np.sum(list(threaded(run, chunks(panel.load, draws.components))), axis=0)


def _staleness(forecaster: Forecaster, fitted: FittedCounts, log_ratio: Array) -> Iterator[Note]:
    """Signs that rows taken in after the fit would move the parameters."""
    history, draws, rows = forecaster.history, forecaster.draws, fitted.spec.summary.rows
    for levels, group in zip(history.covariates.groups, history.schema.design.groups, strict=True):
        if len(unseen := levels.categories[len(group.labels) :]):
            yield (
                Note.of(
                    REFIT_DUE,
                    f"{_DUE}: {group.name} has the new levels {listing(map(repr, unseen))}, whose "
                    "effects only a refit can learn. Until then they come from the pooled "
                    "distribution.",
                )
            )
    if (added := int(history.added.sum())) > rows / 2:
        yield (
            Note.of(
                REFIT_DUE,
                f"{_DUE}: {added:,} rows have been added to the {rows:,} that "
                "the parameters were estimated from.",
            )
        )
    elif len(draws) > 1:
        loglik = total_loglik(history, draws) - fitted.spec.loglik(draws)
        log_weights, k = smooth(loglik + log_ratio)
        share = effective_size(log_weights) / len(draws)
        if (shift := _shift_of_level(forecaster, np.exp(log_weights))) > _LARGEST_SHIFT:
            yield (
                Note.of(
                    REFIT_DUE,
                    f"{_DUE}: the level has moved further than the fitted periods led the model to "
                    f"expect. A new fit would follow it more closely, by {shift:.1%} or more.",
                )
            )
        elif k > 1 or share < 0.05:
            yield (
                Note.of(
                    REFIT_DUE,
                    f"{_DUE}: the new rows would move the parameters. Reweighting the draws "
                    f"by them leaves {share:.1%} effective, with Pareto k {k:.2f}.",
                )
            )
    else:
        moments, new = one_step(forecaster, RowForecasts.moments), history.added
        actual, expected = history.count[new].sum(), moments["mean"][new].sum()
        if abs(actual - expected) > 3 * np.sqrt((moments["sd"][new] ** 2).sum()):
            yield (
                Note.of(
                    REFIT_DUE,
                    f"{_DUE}: the new rows have {actual:,.0f} claims, more than three "
                    f"standard deviations from the {expected:,.1f} expected.",
                )
            )


def _shift_of_level(forecaster: Forecaster, weight: Array) -> float:
    """How far reweighting the draws moves the latest step of the walk, beyond the noise in that."""
    if not forecaster.draws.walk:
        return 0.0
    levels = forecaster.draws.walk.levels(forecaster.span[-1])
    step = levels[:, -1] - levels[:, forecaster.summary.span[-1] - forecaster.span[0]]
    shift = np.abs(step @ weight - step.mean(axis=1))
    return float(np.where(shift > 3 * step.std(axis=1) * np.linalg.norm(weight), shift, 0).max())
