"""Predictive distributions by row, made a chunk of entities at a time so that memory is bounded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import Grid, Runs, chunks
from bayeshf.core.mixture import nb_quantile, of_rows
from bayeshf.core.permanent import Mixture
from bayeshf.core.quadrature import log_factor
from bayeshf.core.recursion import (
    Dynamics,
    State,
    Window,
    evolve,
    last_predicted_state,
    predicted_states,
    update,
)
from bayeshf.core.simulation import draw_counts
from bayeshf.data import largest
from bayeshf.data.columns import refuse
from bayeshf.data.formula.design import Covariates, Design, Ranges
from bayeshf.data.panel.future import Future, Newcomers
from bayeshf.data.panel.rows import Panel, Traits
from bayeshf.data.panel.summary import Summary
from bayeshf.errors import check_choice
from bayeshf.likelihood.draws import MIXED_DRAWS, Draws
from bayeshf.results.distributions import Columns, RowForecasts, collect

RETRACED_DRAWS = 200
"""With the permanent factor, what goes back over every fitted period uses at most so many draws."""
PATHS = 4000
"""Simulations repeat the parameter draws until there are about this many paths."""
_WORTH_A_PASS = 20
_BUDGET, _FEWEST_DRAWS = 10_000_000, 150
EXTRAPOLATIONS = ("flag", "clip")


def clip_to(ranges: Ranges, extrapolation: str) -> Ranges | None:
    check_choice("extrapolation", extrapolation, EXTRAPOLATIONS)
    return ranges if extrapolation == "clip" else None


@dataclass(frozen=True, eq=False)
class Forecaster:
    """What a fit knows: the rows it has seen over the steps `span`, and the parameter draws.

    `clip` holds the ranges to keep new rows within. A `partial` history is one of a cluster's.
    Rows are forecast `apart` if they are quotes, of which none bears on another.
    """

    history: Panel
    span: range
    draws: Draws
    summary: Summary
    clip: Ranges | None = None
    partial: bool = False
    apart: bool = False

    def project(
        self,
        new: pd.DataFrame,
        source: Array | None = None,
        as_reported: bool = False,
        most_draws: int | None = None,
        copies: int | None = None,
    ) -> "Projection":
        """Rows to forecast: all their claims, or only those that will have been reported.

        With the permanent factor, a large book by default mixes over fewer draws, as its
        parameters are well known.
        """
        most_draws = most_draws or int(
            np.clip(_BUDGET / self.summary.rows, _FEWEST_DRAWS, MIXED_DRAWS)
        )
        history = self.history
        if self.apart:
            risk = np.arange(len(new)) if source is None else source
            future = Future.apart(history, self.span, new, self.clip, risk)
        else:
            future = Future.read(history, self.span, new, self.clip)
        if not as_reported:
            future = replace(future, schema=replace(future.schema, reported={}))
        if not (self.partial or self.apart):
            found = Newcomers.among(future.ids, future.known)
            found.warn_if_many(history.schema.roles.entity, history.ids[:3].tolist())
        self._refuse_wild_rates(future, new.index)
        return Projection(history, self.draws.for_mixing(most_draws), future, source, copies)

    def extrapolated(self, future: Future) -> Array:
        """In the order of the user's table."""
        outside = extrapolated(future.schema.design, future.covariates, self.summary.ranges)
        return future.in_table_order(outside)

    def _refuse_wild_rates(self, future: Future, index: pd.Index) -> None:
        covariates, ranges = future.covariates, self.summary.ranges
        patterns = np.arange(len(covariates.table))
        linear = self.draws.at_mean().linear(covariates, patterns)
        wild = linear[:, 0] + covariates.offset > np.log(largest.RATE)
        if wild.any():
            table, pattern = covariates.table, future.in_table_order(covariates.pattern)

            def distance(name: str) -> float:
                low, high = np.min(ranges.get(name, 0)), np.max(ranges.get(name, 1))
                return np.abs(table[name] - low).max() / (high - low or 1)

            name = max(table.select_dtypes("number"), key=distance)
            problem = f"gives more than {largest.RATE:g} expected claims"
            fix = "Check that it has the same units as in the fitted data."
            refuse(
                pd.Series(table[name].to_numpy()[pattern], index, name=name),
                wild[pattern],
                problem,
                fix,
            )


def extrapolated(design: Design, covariates: Covariates, ranges: Ranges) -> Array:
    """By row: whether a number is outside its fitted range, or a pooled level is unseen."""
    outside = np.zeros(len(covariates.table), bool)
    for name, ends in ranges.items():
        low, high = (end[covariates.line] for end in ends)
        # Ends that were rounded by a trip through a file are not outside.
        slack = 1e-9 * np.maximum(abs(low), abs(high))
        outside |= ~covariates.table[name].between(low - slack, high + slack).to_numpy()
    for levels, group in zip(covariates.groups, design.groups, strict=True):
        outside |= levels.codes >= len(group.labels)
    return outside[covariates.pattern]


def in_turn[R](history: Panel, draws: Draws, function: Callable[[RowForecasts], R]) -> Iterator[R]:
    """`function` of the fitted rows' distributions, each given its entity's earlier periods."""

    def at_once(entities: Array) -> R:
        members, _ = history.holdings.items(entities)
        grid = history.histories.grid(members)
        rates = draws.rates(history, grid.row)
        states = predicted_states(*draws.on(history, grid, history.traits[members], rates))
        state = State(*(values.reshape(grid.step.size, -1)[grid.cell] for values in states))
        owners = history.histories.history[grid.row], history.entity[grid.row]
        return function(
            RowForecasts(grid.row, rates, state, state.mean, state.mean / state.beta, None, *owners)
        )

    if draws.permanent_sd is None:
        yield from threaded(at_once, chunks(history.load, len(draws)))
        return
    for step in np.unique(history.step):  # what is known of U, and so its nodes, differ by period
        earlier = history.select(history.step < step)
        projection = Projection(
            earlier, draws, Future.within(history, history.step == step, earlier)
        )
        yield from projection.each(function)


def one_step(forecaster: Forecaster, function: Callable[[RowForecasts], Columns]) -> Columns:
    """`in_turn`, in the order of the fitted rows."""
    draws = forecaster.draws.for_mixing(RETRACED_DRAWS)
    return collect(
        in_turn(forecaster.history, draws, lambda piece: [(piece.position, function(piece))])
    )


def replicate(
    history: Panel, draws: Draws, rng: np.random.Generator
) -> Iterator[tuple[Grid, Window, Array]]:
    """Whole histories simulated afresh: a grid, what lies on it, and counts (row, draw)."""
    for entities in chunks(history.load, len(draws)):
        members, owner = history.holdings.items(entities)
        grid = history.histories.grid(members)
        rates = draws.rates(history, grid.row)
        window = draws.on(history, grid, history.traits[members], rates)
        if draws.permanent_sd is not None:
            z = rng.standard_normal((len(entities), len(draws)))
            rates = rates * np.exp(log_factor(draws.permanent_sd, z))[owner[grid.column]]
        yield grid, window, draw_counts(rng, grid, rates, window.dynamics)


class Start(NamedTuple):
    """Some future histories on a grid, with what enters it.

    `rates` are the rows' λ, and `state` each history's Θ. All have components on the last axis.
    """

    grid: Grid
    rates: Array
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
        self.traits = Traits(traits, future.traits.line)
        oldest = np.maximum.reduceat(self.age, future.holdings.start) * future.holdings.size
        self.load = np.maximum(oldest, np.r_[history.load, 0][future.known])
        self.copies = copies or max(round(PATHS / len(draws)), 1)
        """How many paths of a simulation each draw has."""
        self._branches = self.copies if draws.permanent_sd is None else -(-self.copies // 4)

    def chunks(self, width: int | None = None, entities: Any = slice(None)) -> Iterator[Array]:
        """Groups of `entities`, small enough for their future to take `width` values a row."""
        components = self.draws.components
        load = self.load + self.future.load * -(-(width or components) // components)
        chosen = np.arange(len(load))[entities]
        # The permanent factor's arrays are mostly the compiled loop's, and need less room.
        size = components if self.draws.permanent_sd is None else components // 3
        return (chosen[part] for part in chunks(load[chosen], size))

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
        rates = self.draws.rates(future, grid.row)
        return Start(grid, mixture.tiled(rates), mixture.tiled_dynamics(dynamics), state)

    def apply[R](self, function: Callable[[RowForecasts], R], entities: Array) -> list[R]:
        return [function(piece) for piece in self._pieces(entities)]

    def each[R](self, function: Callable[[RowForecasts], R]) -> Iterator[R]:
        """`function` of every piece, in no particular order."""
        for found in threaded(partial(self.apply, function), self.chunks(self._width)):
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
        past = np.r_[self.history.distinct(calendar=True)[1], -1][future.known]
        by_row = past[future.entity], future.covariates.pattern, future.at_risk, future.step
        examples, inverse = rows.distinct(*by_row)
        found = collect(threaded(run, self.chunks(width, examples)))
        own_start, twin_start = rows.start[future.entity], rows.start[examples[inverse]]
        twin_row = twin_start[future.entity] + np.arange(len(future)) - own_start
        place = np.unique(future.in_table_order(future.position[twin_row]), return_inverse=True)[1]
        return {name: values[place] for name, values in found.items()}

    def _pieces(self, entities: Array) -> Iterator[RowForecasts]:
        members, mixture = self.mixture(entities)
        grid, rates, dynamics, state = self.start(members, mixture)
        factor, weight, future = mixture.factor, mixture.weight, self.future
        mean, spread = state.mean, np.zeros(state.beta.shape)  # of α / β, over paths
        for t in range(len(grid.step)):
            part, column = grid.period(t)
            if len(column):
                alpha, beta, now = state.alpha[column], state.beta[column], mean[column]
                variance = now / beta + spread[column]
                if factor is not None:
                    lasting = factor[column]
                    beta, now, variance = beta / lasting, now * lasting, variance * lasting**2
                rows = grid.row[part]
                yield RowForecasts(
                    position=future.position[rows],
                    rate=rates[part],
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
                branch = partial(_repeat, copies=self._branches, width=rates.shape[1])
                rates, mean, spread = map(branch, (rates, mean, spread))
                dynamics, state = _each_array(branch, dynamics, state)
                cell_rates = grid.total(rates)
                if factor is not None:
                    factor, weight = branch(factor), mixture.weights(self._branches)
                    cell_rates = cell_rates * factor
            rate = cell_rates[t]
            levels = _shared_uniforms(grid.step[t], rate.shape[1])
            filtered = update(state, nb_quantile(levels, state.alpha, rate / state.beta), rate)
            p, q = dynamics.leave(t, filtered)
            spread = p**2 * (spread + rate * mean / (state.beta * filtered.beta))
            mean, state = p * mean + (1 - p), evolve(filtered, p, q)

    def simulate(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Positions and counts (row, path), with each draw's `copies` side by side.

        On one path, all rows share a parameter draw, and all rows of an entity one U.
        """

        def run(task: tuple[Array, np.random.Generator]) -> tuple[Array, Array]:
            entities, rng = task
            members, owner = self.future.holdings.items(entities)
            mixture = self.draws.mixture(self.history, self.future.known[entities])
            drawn = mixture.drawn(rng, self.copies).of(owner)
            grid, rates, dynamics, state = self.start(members, drawn)
            if drawn.factor is not None:
                rates = rates * drawn.factor[grid.column]
            to_paths = partial(_as_paths, copies=self.copies, draws=len(self.draws))
            counts = draw_counts(
                rng, grid, to_paths(rates), *_each_array(to_paths, dynamics, state)
            )
            return self.future.position[grid.row], counts

        groups = self.chunks(len(self.draws) * self.copies)
        return threaded(run, ((entities, rng.spawn(1)[0]) for entities in groups))


def _repeat(values: Array, copies: int, width: int) -> Array:
    """So many copies of each of `width` values. One value that stands for them all is left."""
    shared = copies == 1 or values.shape[-1] < width
    return values if shared else np.repeat(values, copies, axis=-1)


def _as_paths(values: Array, copies: int, draws: int) -> Array:
    """From one value a draw, or one for each copy of all the draws in turn."""
    if values.shape[-1] < copies * draws:
        return _repeat(values, copies, draws)
    return values.reshape(*values.shape[:-1], copies, draws).swapaxes(-1, -2).reshape(values.shape)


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
