"""Rows of later periods, carried on from their histories a chunk at a time."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import Grid, Runs, blocks, chunks
from bayeshf.core.mixture import nb_quantile, of_rows
from bayeshf.core.permanent import Mixture
from bayeshf.core.recursion import (
    Dynamics,
    State,
    Window,
    evolve,
    last_predicted_state,
    update,
)
from bayeshf.core.simulation import draw_counts
from bayeshf.data.panel.future import Future
from bayeshf.data.panel.rows import DispersionRows, Panel, Rows
from bayeshf.likelihood.draws import Draws
from bayeshf.results.distributions import Columns, RowForecasts, collect

PATHS = 4000
"""Simulations repeat the parameter draws until there are about this many paths."""
_WORTH_A_PASS = 20
_PATHS_TO_A_FACTOR = 4
"""So many paths of one draw may share their U, and so the filter's pass over the history."""

type Split = Literal["blocks", "cells", "none"]
"""An entity's rows of a period come in blocks, summed for each history, or all together."""


def split_rates(
    draws: Draws, rows: Rows, grid: Grid, how: Split, width: int, together: Array | None = None
) -> Iterator[tuple[Array, Array]]:
    """Places in `grid.row` with their λ, which `blocks` keep `together` and size by `width`."""
    if how == "cells":
        cell, first = np.unique(grid.cell, return_index=True)
        yield first, draws.cell_rates(rows, grid).reshape(grid.step.size, -1)[cell]
        return
    number = len(grid.row)
    for at in blocks(number, width, together) if how == "blocks" else [np.arange(number)]:
        yield at, draws.rates(rows, grid.row[at])


class Start(NamedTuple):
    """Some future histories on a grid, with the `state` of each one's Θ by component."""

    grid: Grid
    dynamics: Dynamics
    state: State


class Projection:
    """The rows of a `future`, each starting from its state at the end of the `history`.

    `source` is as in `ByLine`.
    """

    def __init__(
        self,
        history: Panel,
        draws: Draws,
        future: Future,
        source: Array | None = None,
        copies: int | None = None,
    ) -> None:
        self.history, self.draws, self.future, self.source = history, draws, future, source
        self.known = history.history_of(future.known[future.owner], future.traits.line)
        """By future history, the fitted one that it continues, or −1."""
        seen, past = self.known >= 0, history.histories
        self.age = np.zeros(len(seen), int)
        self.age[seen] = future.histories.first[seen] - past.first[self.known[seen]]
        traits = future.traits.values.copy()
        traits[seen] = history.traits.values[self.known[seen]]
        self.traits = DispersionRows(traits, future.traits.line)
        oldest = np.maximum.reduceat(self.age, future.holdings.start) * future.holdings.size
        self.load = np.maximum(oldest, np.r_[history.load, 0][future.known])
        self.copies = copies or max(round(PATHS / len(draws)), 1)
        """How many paths of a simulation each draw has."""
        self._branches = self.copies if draws.permanent_sd is None else -(-self.copies // 4)

    def chunks(self, width: int | None = None, entities: Any = slice(None)) -> Iterator[Array]:
        """Groups of `entities`, small enough for their future to take `width` values a row."""
        components = self.draws.components
        # With the permanent factor a history's arrays are mostly the compiled loop's, and small.
        past = self.load if self.draws.permanent_sd is None else -(-self.load // 3)
        load = past + self.future.load * -(-(width or components) // components)
        chosen = np.arange(len(load))[entities]
        return (chosen[part] for part in chunks(load[chosen], components))

    def mixture(self, entities: Array) -> tuple[Array, Mixture]:
        """The future histories of some entities, and the permanent factor of each history."""
        members, owner = self.future.holdings.items(entities)
        return members, self.draws.mixture(self.history, self.future.known[entities]).of(owner)

    def past(self, members: Array) -> tuple[Grid, Window]:
        """The history of `members`, and then an empty cell for the first future period."""
        depth = int(self.age[members].max()) + 1
        origin = self.future.histories.first[members] + 1 - depth
        grid = self.history.histories.grid(self.known[members], origin, depth)
        return grid, self.draws.on(self.history, grid, self.traits[members])

    def start(self, members: Array, mixture: Mixture) -> Start:
        state = last_predicted_state(*mixture.given(self.past(members)[1]))
        future = self.future
        grid = future.histories.grid(members)
        started = (np.cumsum(grid.take(future.exposure), axis=0) > 0) | (self.known[members] >= 0)
        dynamics = self.draws.dynamics(grid.step, self.traits[members], started)
        return Start(grid, mixture.tiled_dynamics(dynamics), state)

    def apply[R](
        self, function: Callable[[RowForecasts], R], entities: Array, how: Split = "blocks"
    ) -> list[R]:
        return [function(piece) for piece in self._pieces(entities, how)]

    def each[R](self, function: Callable[[RowForecasts], R], how: Split = "blocks") -> Iterator[R]:
        """`function` of every piece, in no particular order."""
        for found in threaded(partial(self.apply, function, how=how), self.chunks(self._width)):
            yield from found

    @property
    def _width(self) -> int:
        """How many values a row's distribution has."""
        several = self.future.histories.span.max() > 1
        return self.draws.components * (self._branches if several else 1)

    def map(self, function: Callable[[RowForecasts], Columns], alike: bool = False) -> Columns:
        """`function` of every row's distribution, in the order of the user's table.

        Where rows stand for all lines, it gives one result for each `group` of a piece. If it
        treats `alike` all rows of one distribution, equal entities are worked out once.
        """

        def placed(piece: RowForecasts) -> tuple[Array, Columns]:
            if self.source is None:
                return piece.position, function(piece)
            position, group = np.unique(self.source[piece.position], return_inverse=True)
            return position, function(piece._replace(group=group))

        future, run, width = self.future, partial(self.apply, placed), self._width
        # Telling histories apart takes a pass over them all, which a few rows do not repay.
        few = self.draws.components * len(future.ids) < _WORTH_A_PASS * len(self.history)
        if not alike or few or self.source is not None:
            return collect(threaded(run, self.chunks(width)))
        rows = Runs(future.entity, len(future.ids))
        past = np.r_[self.history.distinct(dated=True)[1], -1][future.known]
        by_row = past[future.entity], future.covariates.pattern, future.at_risk, future.step
        examples, inverse = rows.distinct(*by_row)
        found = collect(threaded(run, self.chunks(width, examples)))
        own_start, twin_start = rows.start[future.entity], rows.start[examples[inverse]]
        twin_row = twin_start[future.entity] + np.arange(len(future)) - own_start
        place = np.unique(future.in_table_order(future.position[twin_row]), return_inverse=True)[1]
        return {name: values[place] for name, values in found.items()}

    def _pieces(self, entities: Array, how: Split) -> Iterator[RowForecasts]:
        members, mixture = self.mixture(entities)
        grid, dynamics, state = self.start(members, mixture)
        factor, weight, future = mixture.factor, mixture.weight, self.future
        mean, spread = state.mean, np.zeros(state.beta.shape)  # of α / β, over paths
        branch = partial(_repeat, copies=self._branches, width=mean.shape[1])
        for t in range(len(grid.step)):
            part, columns = grid.period(t)
            period = Grid(grid.step[t : t + 1], grid.row[part], columns)
            together = None if self.source is None else self.source[future.position[period.row]]
            parts = split_rates(self.draws, future, period, how, mean.shape[1], together)
            for at, rate in parts if len(columns) else ():
                rows, column, rate = period.row[at], columns[at], mixture.tiled(rate)
                alpha, beta, now = state.alpha[column], state.beta[column], mean[column]
                variance = now / beta + spread[column]
                if factor is not None:
                    lasting = factor[column]
                    beta, now, variance = beta / lasting, now * lasting, variance * lasting**2
                yield RowForecasts(
                    position=future.position[rows],
                    rate=branch(rate) if t else rate,
                    state=State(alpha, beta),
                    theta_mean=now,
                    theta_variance=variance,
                    weight=of_rows(weight, column),
                    history=members[column],
                    entity=future.entity[rows],
                    branches=self._branches if t else 1,
                )
            if t + 1 == len(grid.step):
                return
            if t == 0:
                mean, spread = branch(mean), branch(spread)
                dynamics, state = _each_array(branch, dynamics, state)
                if factor is not None:
                    factor, weight = branch(factor), mixture.weights(self._branches)
            rate = branch(mixture.tiled(self.draws.cell_rates(future, period)[0]))
            rate = rate if factor is None else rate * factor
            levels = _shared_uniforms(grid.step[t], rate.shape[1])
            filtered = update(state, nb_quantile(levels, state.alpha, rate / state.beta), rate)
            p, q = dynamics.leave(t, filtered)
            spread = p**2 * (spread + rate * mean / (state.beta * filtered.beta))
            mean, state = p * mean + (1 - p), evolve(filtered, p, q)

    def simulate[R](
        self, rng: np.random.Generator, reduce: Callable[[Array, Array, np.random.Generator], R]
    ) -> Iterator[R]:
        """`reduce(position, counts, rng)` of each block of rows, in the thread that drew it.

        Counts are (row, path), with each draw's `copies` side by side. On one path, all rows share
        a parameter draw, and all rows of an entity one U.
        """
        future, draws, paths = self.future, self.draws, len(self.draws) * self.copies
        factors = self.copies // math.gcd(self.copies, _PATHS_TO_A_FACTOR)
        to_paths = partial(_as_paths, paths=paths, draws=len(draws))

        def run(task: tuple[Array, np.random.Generator]) -> list[R]:
            entities, rng = task
            members, owner = future.holdings.items(entities)
            drawn = (
                draws.mixture(self.history, future.known[entities]).drawn(rng, factors).of(owner)
            )
            grid, dynamics, state = self.start(members, drawn)

            def rates(at: Array) -> Array:
                return to_paths(drawn.of(grid.column[at]).times(draws.rates(future, grid.row[at])))

            found = draw_counts(rng, grid, rates, paths, *_each_array(to_paths, dynamics, state))
            return [reduce(future.position[grid.row[at]], counts, rng) for at, counts in found]

        tasks = ((entities, rng.spawn(1)[0]) for entities in self.chunks(paths))
        return (each for found in threaded(run, tasks) for each in found)


def _repeat(values: Array, copies: int, width: int) -> Array:
    """So many copies of each of `width` values. One value that stands for them all is left."""
    shared = copies == 1 or values.shape[-1] < width
    return values if shared else np.repeat(values, copies, axis=-1)


def _as_paths(values: Array, paths: int, draws: int) -> Array:
    """From one value for all, one a draw, or several rounds of all the draws in turn."""
    if values.shape[-1] < draws:
        return values
    by_draw = values.reshape(*values.shape[:-1], -1, draws).swapaxes(-1, -2).reshape(values.shape)
    return np.repeat(by_draw, paths // values.shape[-1], axis=-1)


def _each_array(
    function: Callable[[Array], Array], dynamics: Dynamics, state: State
) -> tuple[Dynamics, State]:
    beta0, p, q = map(function, dynamics[:3])
    return Dynamics(beta0, p, q, dynamics.steady), State(*map(function, state))


def _shared_uniforms(step: Array, paths: int) -> Array:
    """Stratified uniforms (entity, path) that depend on the calendar step alone.

    A row's forecast is then the same whatever other rows, ids or order the table has, and two
    scenarios differ only by their covariates.
    """
    steps, which = np.unique(step, return_inverse=True)
    ranks = [np.random.default_rng([1, abs(int(s))]).permutation(paths) for s in steps]
    return ((np.array(ranks) + 0.5) / paths)[which]
