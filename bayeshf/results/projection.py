"""Carrying rows on from their histories, a chunk of entities at a time.

Every function takes the rows, and the draws that their distributions mix over.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.budgets import PATHS
from bayeshf.core.layout import Grid, Runs, blocks, chunks
from bayeshf.core.mixture import nb_quantile
from bayeshf.core.permanent import Mixture
from bayeshf.core.recursion import (
    Dynamics,
    State,
    Window,
    credibility,
    evolve,
    last_predicted_state,
    update,
    with_noise,
)
from bayeshf.core.simulation import draw_counts
from bayeshf.data.panel.future import Future
from bayeshf.data.panel.rows import Panel
from bayeshf.results.distributions import Columns, RowForecasts, collect
from bayeshf.terms.draws import Draws

_WORTH_A_PASS = 20
_ARRAYS_OF_A_PERIOD = 6
"""A period's paths take so many times as many arrays as the filter over all periods does."""
_PATHS_TO_A_FACTOR = 4
"""So many paths of one draw may share their U, and so the filter's pass over the history."""

type Split = Literal["blocks", "cells", "none"]
"""An entity's rows of a period come in blocks, summed for each history, or all together."""


def path_copies(draws: Draws) -> int:
    """How many paths of a simulation each draw has."""
    return max(round(PATHS / len(draws)), 1)


def _at_posterior_mean(future: Future, draws: Draws) -> Future:
    """Scale each row's λ, so that its mean under few draws is that of the whole posterior.

    A forecast's mean is then E λ × Σ λ Θ / Σ λ, and only the experience factor rests on the few.
    """
    return replace(future, exposure=future.exposure * draws.rate_correction(future))


def entity_chunks(
    future: Future,
    draws: Draws,
    width: int | None = None,
    entities: Any = slice(None),
    by_period: bool = False,
) -> Iterator[Array]:
    """Groups of `entities`, small enough for their future to take `width` values a row.

    If that is gone through `by_period`, the groups can be larger, which saves Python's overhead.
    """
    components = draws.components
    # Most of the nodes' arrays are the compiled loop's own, and small.
    past = -(-future.past_load // min(draws.nodes, 3))
    copies = -(-(width or components) // components)
    load = past + future.load * copies
    if by_period:  # a few arrays are of all periods, and many of the paths of one
        load = (
            -(-(past + future.load) // _ARRAYS_OF_A_PERIOD) + future.entity_histories.size * copies
        )
    chosen = np.arange(len(load))[entities]
    return (chosen[part] for part in chunks(load[chosen], components))


def past_window(future: Future, draws: Draws, members: Array) -> tuple[Grid, Window]:
    """The past of some future histories, and then an empty cell for their first future period."""
    depth = int(future.age[members].max()) + 1
    origin = future.histories.first[members] + 1 - depth
    grid = future.past.histories.grid(future.continued[members], origin, depth)
    return grid, draws.window(future.past, grid, future.dispersion_covariates[members])


def start(
    future: Future, draws: Draws, members: Array, mixture: Mixture
) -> tuple[Grid, Dynamics, State]:
    """Some future histories' grid and dynamics, and Θ in their first period by component."""
    state = last_predicted_state(*mixture.given(past_window(future, draws, members)[1]))
    grid = future.histories.grid(members)
    started = (np.cumsum(grid.take(future.exposure), axis=0) > 0) | (future.continued[members] >= 0)
    dynamics = draws.dynamics(grid.step, future.dispersion_covariates[members], started)
    return grid, mixture.tiled_dynamics(dynamics), state


def each_piece[R](
    future: Future,
    draws: Draws,
    function: Callable[[RowForecasts], R],
    how: Split = "blocks",
    entities: Any = slice(None),
    copies: int | None = None,
) -> Iterator[R]:
    """`function` of the distributions of the `entities`' rows, a piece at a time in any order.

    Beyond a history's first period, each component branches into simulated paths, of which a draw
    has so many `copies`.
    """
    future = _at_posterior_mean(future, draws)
    branches = -(-(copies or path_copies(draws)) // min(draws.nodes, _PATHS_TO_A_FACTOR))
    several = bool(future.histories.span.max() > 1)
    width = draws.components * (branches if several else 1)

    def run(group: Array) -> list[R]:
        return [function(piece) for piece in _pieces(future, draws, group, how, branches)]

    for found in threaded(run, entity_chunks(future, draws, width, entities, several)):
        yield from found


def map_rows(
    future: Future, draws: Draws, function: Callable[[RowForecasts], Columns], alike: bool = False
) -> Columns:
    """`function` of every row's distribution, in the order of the user's table.

    Where rows stand for all lines, it gives one result for each `group` of a piece. If it treats
    `alike` all rows of one distribution, equal entities are worked out once.
    """

    def placed(piece: RowForecasts) -> list[tuple[Array, Columns]]:
        if future.user_row is None:
            return [(piece.position, function(piece))]
        position, group = np.unique(future.user_row[piece.position], return_inverse=True)
        return [(position, function(piece._replace(group=group)))]

    # Telling histories apart takes a pass over them all, which a few rows do not repay.
    few = draws.components * len(future.ids) < _WORTH_A_PASS * len(future.past)
    if not alike or few or future.user_row is not None:
        return collect(each_piece(future, draws, placed))
    rows = Runs(future.entity, len(future.ids))
    past = np.r_[future.past.distinct(dated=True)[1], -1][future.known]
    by_row = past[future.entity], future.covariates.pattern, future.at_risk, future.step
    examples, inverse = rows.distinct(*by_row)
    found = collect(each_piece(future, draws, placed, entities=examples))
    own_start, twin_start = rows.start[future.entity], rows.start[examples[inverse]]
    twin_row = twin_start[future.entity] + np.arange(len(future)) - own_start
    place = np.unique(future.in_table_order(future.position[twin_row]), return_inverse=True)[1]
    return {name: values[place] for name, values in found.items()}


def _pieces(
    future: Future, draws: Draws, entities: Array, how: Split, branches: int
) -> Iterator[RowForecasts]:
    """The distributions of a few entities' rows, period by period.

    The mean m of Θ and the variance s of α / β over the paths are exact. With a noise of variance v
    and β̃ = β + w λ, they follow m' = p m + 1 − p and s' = p² (s + w² E Var(Y | past) / β̃²), where
    E Var(Y | past) = λ m + λ² ((1 + v) m / β + v (s + m²)).
    """
    members, owner = future.entity_histories.items(entities)
    mixture = draws.mixture(future.past, future.known[entities]).of(owner)
    grid, dynamics, state = start(future, draws, members, mixture)
    factor, mean, spread = mixture.factor, state.mean, np.zeros(state.beta.shape)
    # Only α depends on the simulated counts, so the rest is worked out before it branches.
    branch = partial(_repeat, copies=branches, width=mean.shape[1])
    paths, noise, weight = state, dynamics.noise, mixture.weight
    for t in range(len(grid.step)):
        widen = branch if t else np.asarray
        seen, within = (with_noise(paths, noise) if noise.any() else paths), mean / state.beta
        if noise.any():
            within += dynamics.noise * (within + spread + mean**2)
        by_path = {
            "alpha": seen.alpha,
            "beta": seen.beta if mixture.is_one else seen.beta / widen(factor),
            "mean": widen(mean * factor),
            "variance": widen((within + spread) * factor**2),
        }
        period = grid.during(range(t, t + 1))
        together = None if future.user_row is None else future.user_row[future.position[period.row]]
        parts = split_rates(draws, future, period, how, weight.shape[1], together)
        for at, rate in parts if len(period.row) else ():
            rows, column = period.row[at], period.cell[at]
            # Most often each history has one row, and a slice then spares a copy of every array.
            own = slice(None) if np.array_equal(column, np.arange(len(members))) else column
            yield RowForecasts(
                position=future.position[rows],
                rate=widen(mixture.tiled(rate)),
                state=State(by_path["alpha"][own], by_path["beta"][own]),
                theta_mean=by_path["mean"][own],
                theta_variance=by_path["variance"][own],
                weight=weight[own],
                history=members[column],
                entity=future.entity[rows],
                branches=branches if t else 1,
            )
        if t + 1 == len(grid.step):
            return
        if t == 0:
            weight, noise = branch(weight / branches), branch(noise)
            paths, seen = (State(*map(branch, each)) for each in (paths, seen))
        rate = mixture.tiled(draws.cell_rates(future, period)[0]) * factor
        levels = _shared_uniforms(grid.step[t], weight.shape[1])
        count = nb_quantile(levels, seen.alpha, branch(rate) / seen.beta)
        w = credibility(rate, dynamics.noise)
        filtered = update(state, 0, w * rate)
        p, q = dynamics.leave(t, filtered)
        spread = p**2 * (spread + w**2 * rate * (mean + rate * within) / filtered.beta**2)
        mean, state = p * mean + (1 - p), evolve(filtered, p, q)
        paths = State(paths.alpha + branch(w) * count, branch(filtered.beta))
        paths = evolve(paths, branch(p), branch(q))


def simulate_rows[R](
    future: Future,
    draws: Draws,
    rng: np.random.Generator,
    reduce: Callable[[Array, Array, np.random.Generator], R],
    copies: int | None = None,
) -> Iterator[R]:
    """`reduce(position, counts, rng)` of each block of rows, in the thread that drew it.

    Counts are (row, path), with each draw's `copies` side by side. On one path, all rows share a
    parameter draw, and all rows of an entity one U.
    """
    copies, draws = copies or path_copies(draws), draws.jointly
    future = _at_posterior_mean(future, draws)
    paths, factors = len(draws) * copies, copies // math.gcd(copies, _PATHS_TO_A_FACTOR)
    to_paths = partial(_as_paths, paths=paths, draws=len(draws))

    def run(task: tuple[Array, np.random.Generator]) -> list[R]:
        entities, rng = task
        members, owner = future.entity_histories.items(entities)
        drawn = draws.mixture(future.past, future.known[entities]).drawn(rng, factors).of(owner)
        grid, dynamics, state = start(future, draws, members, drawn)

        def rates(at: Array) -> Array:
            return to_paths(drawn.of(grid.column[at]).times(draws.rates(future, grid.row[at])))

        state = State(*map(to_paths, state))
        found = draw_counts(rng, grid, rates, paths, dynamics.map(to_paths), state)
        return [reduce(future.position[grid.row[at]], counts, rng) for at, counts in found]

    tasks = ((entities, rng.spawn(1)[0]) for entities in entity_chunks(future, draws, paths))
    return (each for found in threaded(run, tasks) for each in found)


def split_rates(
    draws: Draws, rows: Panel, grid: Grid, how: Split, width: int, together: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """Yield places in `grid.row` with their λ, in blocks of rows of `width` values each."""
    if how == "cells":
        cell, first = np.unique(grid.cell, return_index=True)
        yield first, draws.cell_rates(rows, grid).reshape(grid.step.size, -1)[cell]
        return
    number = len(grid.row)
    for at in blocks(number, width, together) if how == "blocks" else [np.arange(number)]:
        yield at, draws.rates(rows, grid.row[at])


def _repeat(values: Array, copies: int, width: int) -> Array:
    """Repeat each of `width` values. A single value that stands for them all is left alone."""
    shared = copies == 1 or values.shape[-1] < width
    return values if shared else np.repeat(values, copies, axis=-1)


def _as_paths(values: Array, paths: int, draws: int) -> Array:
    """Give each path its value, from one for all, one a draw, or rounds of all the draws."""
    if values.shape[-1] < draws:
        return values
    by_draw = values.reshape(*values.shape[:-1], -1, draws).swapaxes(-1, -2).reshape(values.shape)
    return np.repeat(by_draw, paths // values.shape[-1], axis=-1)


def _shared_uniforms(step: Array, paths: int) -> Array:
    """Stratified uniforms (entity, path) that depend on the calendar step alone.

    A row's forecast is then the same whatever other rows, ids or order the table has, and two
    scenarios differ only by their covariates.
    """
    steps, which = np.unique(step, return_inverse=True)
    return np.array([_uniforms_of(abs(int(each)), paths) for each in steps])[which]


@lru_cache(maxsize=64)
def _uniforms_of(step: int, paths: int) -> Array:
    return (np.random.default_rng([1, step]).permutation(paths) + 0.5) / paths
