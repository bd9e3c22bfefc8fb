"""Taking in later periods without sampling again, and saying when that is no longer enough."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array, evenly, threaded
from bayeshf.core.budgets import reweighted_draws
from bayeshf.core.layout import chunks
from bayeshf.core.recursion import last_predicted_state
from bayeshf.data.columns import listing
from bayeshf.data.panel.future import extend
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import Note
from bayeshf.inference.counts import CountSpecification
from bayeshf.inference.importance import effective_size, smooth
from bayeshf.likelihood.entities import total_loglik
from bayeshf.results.distributions import RowForecasts
from bayeshf.results.forecaster import Forecaster
from bayeshf.terms.draws import Draws

REFIT_DUE, _DUE = "refit-due", "A refit is due"
_LARGEST_SHIFT = 0.01


def update(
    spec: CountSpecification,
    tree: xr.DataTree,
    before: Forecaster,
    rows: pd.DataFrame,
    reported: Mapping[Any, float] | None,
) -> tuple[Forecaster, list[Note]]:
    """The forecaster that has also seen `rows`, and any signs that a refit is due."""
    history = extend(before.history, rows, before.clip, reported)
    after, log_ratio = carried_through(Forecaster.of(spec, tree), history)
    return after, list(_staleness(after, spec, log_ratio))


def carried_through(fitted: Forecaster, history: Panel) -> tuple[Forecaster, Array]:
    """An estimator's forecaster after a longer `history`, and its draws' log(prior / proposal)."""
    walk_steps, log_ratio = _learn_steps(history, fitted.draws, fitted.span)
    return fitted.updated(history, walk_steps), log_ratio


def _learn_steps(history: Panel, draws: Draws, fitted: range) -> tuple[dict[str, Array], Array]:
    """Draw the walks' steps through the added periods, with log(prior / proposal).

    Given a draw, a period's rows say one thing about each line's level, and so many of them that
    the posterior is close to normal. Periods without rows share the move to the next that has some.
    """
    if (walk := draws.terms.walk) is None:
        return {}, np.zeros(len(draws))
    steps = {
        block: walk.first_steps(draws.values, draws.unseen, block, len(fitted) - 1)
        for block in walk.blocks
    }
    log_ratio = np.zeros(len(draws))
    periods = np.unique(history.step[history.step >= fitted.stop]).tolist()
    for period in periods:
        known = next(iter(steps.values())).shape[2]
        unknown = range(known, period - fitted.start)
        # All walks' fresh steps as (draw, walk and line, step), and what their sums should be.
        fresh = np.hstack(
            [np.dstack([walk.unseen_step(draws.unseen, w, s) for s in unknown]) for w in steps]
        )
        scales = [draws.scale_of(w) for w in steps for _ in range(steps[w].shape[1])]
        prior = len(unknown) * np.column_stack(scales) ** 2
        move, precision = _likeliest_move(history, draws, steps, prior, period)
        noise, root = fresh.sum(axis=2) / np.sqrt(prior), np.linalg.cholesky(precision)
        move += np.linalg.solve(root.swapaxes(1, 2), noise[..., None])[..., 0]
        steps = _extended(steps, fresh + (move - fresh.sum(axis=2))[..., None] / len(unknown))
        log_ratio += (noise**2 - move**2 / prior - np.log(prior)).sum(axis=1) / 2
        log_ratio -= np.linalg.slogdet(root)[1]
    return _flat(steps), log_ratio


def _extended(steps: dict[str, Array], more: Array) -> dict[str, Array]:
    """Append `more` steps, which has the shared walk's and then any of each line's own."""
    pairs = zip(steps.items(), np.split(more, [1], axis=1), strict=False)
    return {walk: np.dstack([own, added]) for (walk, own), added in pairs}


def _flat(steps: dict[str, Array]) -> dict[str, Array]:
    return {walk: values.reshape(len(values), -1) for walk, values in steps.items()}


def _likeliest_move(
    history: Panel, draws: Draws, steps: dict[str, Array], prior: Array, period: int
) -> tuple[Array, Array]:
    """Each draw's mode of the walks' moves up to `period`, and the precision there."""
    lines, unknown = (
        draws.parameters.lines,
        period - draws.terms.risk.steps.start - next(iter(steps.values())).shape[2],
    )
    to_levels = np.hstack([np.ones((lines, 1)), np.eye(lines)])[:, : prior.shape[1]]
    present = np.isin(history.entity, history.entity[history.step == period])
    panel, move = history.select((history.step <= period) & present), np.zeros(prior.shape)
    for _ in range(30):
        trial = _flat(_extended(steps, np.repeat(move[..., None] / unknown, unknown, axis=2)))
        score, information = _score(panel, draws.with_values(trial), period)
        precision = np.einsum("li,ld,lj->dij", to_levels, information, to_levels)
        precision += np.eye(prior.shape[1]) / prior[..., None]
        slope = score.T @ to_levels - move / prior
        change = np.linalg.solve(precision, slope[..., None])[..., 0].clip(-0.5, 0.5)
        move += change
        if np.abs(change * slope).sum(axis=1).max() < 0.02**2:
            break
    return move, precision


def _score(panel: Panel, draws: Draws, period: int) -> Array:
    """The score and the information of a period's log level, by line and draw."""
    histories, lines = panel.histories, np.arange(draws.parameters.lines)[:, None]

    def run(entities: Array) -> Array:
        members, owner = panel.entity_histories.items(entities)
        depth = period + 1 - int(histories.first[members].min())
        grid = histories.grid(members, np.full(len(members), period + 1 - depth), depth)
        mixture = draws.mixture(panel, entities).of(owner)
        window = mixture.given(draws.window(panel, grid, panel.dispersion_covariates[members]))
        alpha, beta = window.dynamics.with_noise(last_predicted_state(*window))
        count, rate = window.counts[-1, :, None], window.rates[-1]
        share = rate / (beta + rate)
        expected = (alpha + count) * share
        score, information = count - expected, expected * (1 - share)
        # Louis' formula: what U could explain as well says less about the level.
        by_node = len(members), mixture.nodes, len(draws)
        weight, scores = mixture.weight.reshape(by_node) * len(draws), score.reshape(by_node)
        score = (weight * scores).sum(axis=1)
        left = information.reshape(by_node) - (scores - score[:, None]) ** 2
        information = (weight * left).sum(axis=1).clip(0)
        return (panel.dispersion_covariates.line[members] == lines) @ np.array([score, information])

    return np.sum(list(threaded(run, chunks(panel.load, draws.components))), axis=0)


def _staleness(
    forecaster: Forecaster, spec: CountSpecification, log_ratio: Array
) -> Iterator[Note]:
    """Signs that rows taken in after the fit would move the parameters."""
    history, draws, rows = forecaster.history, forecaster.draws, spec.summary.rows
    for levels, group in zip(history.covariates.groups, history.schema.design.groups, strict=True):
        if len(unseen := levels.categories[len(group.labels) :]):
            yield Note.of(
                REFIT_DUE,
                f"{_DUE}: {group.name} has the new levels {listing(map(repr, unseen))}, whose "
                "effects only a refit can learn. Until then they come from the pooled "
                "distribution.",
            )
    if (added := int(history.added.sum())) > rows / 2:
        yield Note.of(
            REFIT_DUE,
            f"{_DUE}: {added:,} rows have been added to the {rows:,} that "
            "the parameters were estimated from.",
        )
    elif len(draws) > 1:
        kept = evenly(len(draws), reweighted_draws(len(history)))
        draws = draws.take(kept)
        loglik = total_loglik(history, draws) - spec.loglik(draws)
        log_weights, k = smooth(loglik + log_ratio[kept])
        share = effective_size(log_weights) / len(draws)
        if (
            shift := _shift_of_level(replace(forecaster, draws=draws), np.exp(log_weights))
        ) > _LARGEST_SHIFT:
            yield Note.of(
                REFIT_DUE,
                f"{_DUE}: the level has moved further than the fitted periods led the model to "
                f"expect. A new fit would follow it more closely, by {shift:.1%} or more.",
            )
        elif k > 1 or share < 0.05:
            yield Note.of(
                REFIT_DUE,
                f"{_DUE}: the new rows would move the parameters. Reweighting the draws "
                f"by them leaves {share:.1%} effective, with Pareto k {k:.2f}.",
            )
    else:
        moments, new = forecaster.one_step(RowForecasts.moments), history.added
        actual, expected = history.count[new].sum(), moments["mean"][new].sum()
        if abs(actual - expected) > 3 * np.sqrt((moments["sd"][new] ** 2).sum()):
            yield Note.of(
                REFIT_DUE,
                f"{_DUE}: the new rows have a total of {actual:,.0f}, more than three "
                f"standard deviations from the {expected:,.1f} expected.",
            )


def _shift_of_level(forecaster: Forecaster, weight: Array) -> float:
    """How far reweighting the draws moves the latest step of the walk, beyond the noise in that."""
    if not forecaster.draws.terms.walk:
        return 0.0
    levels = forecaster.draws.walk_levels(forecaster.span[-1])
    step = levels[:, -1] - levels[:, forecaster.summary.span[-1] - forecaster.span[0]]
    shift = np.abs(step @ weight - step.mean(axis=1))
    return float(np.where(shift > 3 * step.std(axis=1) * np.linalg.norm(weight), shift, 0).max())
