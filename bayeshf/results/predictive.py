"""Predictive distributions by row, made a chunk of entities at a time so that memory is bounded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.mixture import Counts, nb_quantile
from bayeshf.core.recursion import (
    Dynamics,
    State,
    evolve,
    last_predicted_state,
    predicted_states,
    update,
)
from bayeshf.core.simulation import draw_counts
from bayeshf.data import limits
from bayeshf.data.columns import refuse
from bayeshf.data.formula.design import Covariates, Design, Ranges
from bayeshf.data.panel.future import Future, Newcomers
from bayeshf.data.panel.rows import Panel
from bayeshf.data.panel.summary import Summary
from bayeshf.errors import check_choice
from bayeshf.likelihood.draws import Draws, Window

PATHS = 4000
"""Simulations repeat the parameter draws until there are about this many paths."""
_WORTH_A_PASS = 20
EXTRAPOLATIONS = ("flag", "clip")

type Columns = dict[str, Array]


def clip_to(ranges: Ranges, extrapolation: str) -> Ranges | None:
    check_choice("extrapolation", extrapolation, EXTRAPOLATIONS)
    return ranges if extrapolation == "clip" else None


@dataclass(frozen=True, eq=False)
class Beliefs:
    """What a fit knows: the rows it has seen over the steps `span`, and the parameter draws.

    `clip` holds the ranges to keep new rows within. A `partial` history is one of a cluster's.
    """

    history: Panel
    span: range
    draws: Draws
    summary: Summary
    clip: Ranges | None = None
    partial: bool = False

    def ahead(self, new: pd.DataFrame, as_reported: bool = False) -> "Ahead":
        """Rows to forecast: all their claims, or only those that will have been reported."""
        history = self.history
        future = Future.read(history, self.span, new, self.clip)
        if not as_reported:
            future = replace(future, schema=replace(future.schema, reported={}))
        if not self.partial:
            found = Newcomers.among(future.ids, future.known)
            found.warn_if_many(history.schema.roles.entity, history.ids[:3].tolist())
        self._refuse_wild_rates(future, new.index)
        return Ahead(self, future)

    def _refuse_wild_rates(self, future: Future, index: pd.Index) -> None:
        covariates, ranges = future.covariates, self.summary.ranges
        means = {name: v.mean(axis=0, keepdims=True) for name, v in self.draws.values.items()}
        patterns = np.arange(len(covariates.table))
        linear = replace(self.draws, values=means).linear(covariates, patterns)
        wild = linear[:, 0] + covariates.offset > np.log(limits.RATE)
        if wild.any():
            table, pattern = covariates.table, future.in_table_order(covariates.pattern)

            def distance(name: str) -> float:
                low, high = ranges.get(name, (0, 1))
                return np.abs(table[name] - low).max() / (high - low or 1)

            name = max(table.select_dtypes("number"), key=distance)
            problem = f"gives more than {limits.RATE:g} expected claims"
            mend = "Check that it has the same units as in the fitted data."
            refuse(
                pd.Series(table[name].to_numpy()[pattern], index, name=name),
                wild[pattern],
                problem,
                mend,
            )


def extrapolated(design: Design, covariates: Covariates, ranges: Ranges) -> Array:
    """By row: whether a number is outside its fitted range, or a pooled level is unseen."""
    outside = np.zeros(len(covariates.table), bool)
    for name, (low, high) in ranges.items():
        # Ends that were rounded by a trip through a file are not outside.
        slack = 1e-9 * max(abs(low), abs(high))
        outside |= ~covariates.table[name].between(low - slack, high + slack).to_numpy()
    for levels, group in zip(covariates.groups, design.groups, strict=True):
        outside |= levels.codes >= len(group.labels)
    return outside[covariates.pattern]


class Piece(NamedTuple):
    """Some rows, each array being (row, component).

    `state` mixes over draws and, further than a step ahead, over simulated counts in between.
    `theta_mean` and `theta_variance` are exact given each draw.
    """

    position: Array
    rate: Array
    state: State
    theta_mean: Array
    theta_variance: Array

    @property
    def counts(self) -> Counts:
        return Counts(self.state.alpha, self.rate / self.state.beta)

    def moments(self) -> Columns:
        components, means = self.rate.shape[1], self.rate * self.theta_mean
        prior_mean, mean = self.rate.mean(axis=1), means.mean(axis=1)
        means -= mean[:, None]
        between = np.einsum("rc,rc->r", means, means) / components
        within = np.einsum("rc,rc,rc->r", self.rate, self.rate, self.theta_variance) / components
        factor = np.divide(mean, prior_mean, out=self.theta_mean.mean(axis=1), where=prior_mean > 0)
        sd = np.sqrt(mean + within + between)
        return {"prior_mean": prior_mean, "factor": factor, "mean": mean, "sd": sd}


def collect(parts: Iterator[list[tuple[Array, Columns]]]) -> Columns:
    """Join results that come with the positions of their rows."""
    positions, results = zip(*(each for part in parts for each in part), strict=True)
    order = np.argsort(np.concatenate(positions))
    return {name: np.concatenate([r[name] for r in results])[order] for name in results[0]}


def one_step(beliefs: Beliefs, function: Callable[[Piece], Columns]) -> Columns:
    """`function` of each fitted row's distribution, given only that entity's earlier periods."""
    history, draws = beliefs.history, beliefs.draws

    def run(members: Array) -> list[tuple[Array, Columns]]:
        grid = history.histories.grid(members)
        rates = draws.rates(history, grid.row)
        states = predicted_states(*draws.on(history, grid, history.traits[members], rates))
        state = State(*(values.reshape(grid.step.size, -1)[grid.cell] for values in states))
        return [
            (grid.row, function(Piece(grid.row, rates, state, state.mean, state.mean / state.beta)))
        ]

    return collect(threaded(run, chunks(history.histories.load, len(draws))))


def replicate(
    history: Panel, draws: Draws, rng: np.random.Generator
) -> Iterator[tuple[Grid, Window, Array]]:
    """Whole histories simulated afresh: a grid, what lies on it, and counts (row, draw)."""
    for members in chunks(history.histories.load, len(draws)):
        grid = history.histories.grid(members)
        rates = draws.rates(history, grid.row)
        window = draws.on(history, grid, history.traits[members], rates)
        yield grid, window, draw_counts(rng, grid, rates, window.dynamics)


class Start(NamedTuple):
    """A future grid, its rows' rates (row, draw), its dynamics, and the state that enters it."""

    grid: Grid
    rates: Array
    dynamics: Dynamics
    state: State


class Ahead:
    """The rows of a future table, each starting from its entity's state at the end of the fit."""

    def __init__(self, beliefs: Beliefs, future: Future) -> None:
        self.history, self.draws, self.future = beliefs.history, beliefs.draws, future
        self.ranges = beliefs.summary.ranges
        known, past = future.known >= 0, self.history.histories
        self.age = np.where(known, future.histories.first - past.first[future.known], 0)
        self.load = np.maximum(self.age, known * past.size[future.known])
        self.traits = np.where(known[:, None], self.history.traits[future.known], future.traits)
        self.copies = max(round(PATHS / len(self.draws)), 1)

    @property
    def extrapolated(self) -> Array:
        """In the order of the user's table."""
        future = self.future
        return future.in_table_order(
            extrapolated(future.schema.design, future.covariates, self.ranges)
        )

    def chunks(self, copies: int = 1) -> Iterator[Array]:
        return chunks(self.load + self.future.histories.load * copies, len(self.draws))

    def past(self, members: Array) -> tuple[Grid, Window]:
        """The history of `members`, and then an empty cell for the first future period."""
        depth = int(self.age[members].max()) + 1
        origin = self.future.histories.first[members] + 1 - depth
        grid = self.history.histories.grid(self.future.known[members], origin, depth)
        return grid, self.draws.on(self.history, grid, self.traits[members])

    def start(self, members: Array) -> Start:
        state = last_predicted_state(*self.past(members)[1])
        future = self.future
        grid = future.histories.grid(members)
        started = (np.cumsum(grid.take(future.exposure), axis=0) > 0) | (future.known[members] >= 0)
        dynamics = self.draws.dynamics(grid.step, started, self.traits[members])
        return Start(grid, self.draws.rates(future, grid.row), dynamics, state)

    def map(self, function: Callable[[Piece], Columns], alike: bool = False) -> Columns:
        """`function` of every row's distribution, in the order of the user's table.

        If it treats `alike` all rows of one distribution, equal entities are worked out once.
        """

        def run(members: Array) -> list[tuple[Array, Columns]]:
            return [(piece.position, function(piece)) for piece in self._pieces(members)]

        future, rows = self.future, self.future.histories
        copies = self.copies if rows.span.max() > 1 else 1
        # Telling histories apart takes a pass over them all, which a few rows do not repay.
        if not alike or len(self.draws) * len(future.ids) < _WORTH_A_PASS * len(self.history):
            return collect(threaded(run, self.chunks(copies)))
        examples, inverse = self._distinct()
        load = (self.load + rows.load * copies)[examples]
        found = collect(threaded(run, (examples[part] for part in chunks(load, len(self.draws)))))
        own_start, twin_start = rows.start[future.entity], rows.start[examples[inverse]]
        twin_row = twin_start[future.entity] + np.arange(len(future)) - own_start
        place = np.unique(future.in_table_order(future.position[twin_row]), return_inverse=True)[1]
        return {name: values[place] for name, values in found.items()}

    def _distinct(self) -> tuple[Array, Array]:
        """One entity for each distinct history with its future rows, and each one's place."""
        future = self.future
        past = np.r_[self.history.distinct(calendar=True)[1], -1][future.known]
        by_row = past[future.entity], future.covariates.pattern, future.at_risk, future.step
        return future.histories.distinct(*by_row)

    def _pieces(self, members: Array) -> Iterator[Piece]:
        grid, rates, dynamics, state = self.start(members)
        mean, spread = state.mean, np.zeros(state.beta.shape)  # of α / β, over paths
        for t in range(len(grid.step)):
            part, column = grid.period(t)
            if len(column):
                now = State(state.alpha[column], state.beta[column])
                variance = mean[column] / now.beta + spread[column]
                yield Piece(
                    self.future.position[grid.row[part]], rates[part], now, mean[column], variance
                )
            if t + 1 == len(grid.step):
                return
            if t == 0:
                rates, mean, spread = (self.repeat(x) for x in (rates, mean, spread))
                dynamics, state = self._repeat_model(dynamics, state)
                cell_rates = grid.total(rates)
            rate = cell_rates[t]
            levels = _shared_uniforms(grid.step[t], rate.shape[1])
            filtered = update(state, nb_quantile(levels, state.alpha, rate / state.beta), rate)
            p, q = dynamics.leave(t, filtered)
            spread = p**2 * (spread + rate * mean / (state.beta * filtered.beta))
            mean, state = p * mean + (1 - p), evolve(filtered, p, q)

    def simulate(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Positions and counts (row, path). On one path, all rows share a parameter draw."""

        def run(task: tuple[Array, np.random.Generator]) -> tuple[Array, Array]:
            grid, rates, dynamics, state = self.start(task[0])
            model = self._repeat_model(dynamics, state)
            counts = draw_counts(task[1], grid, self.repeat(rates), *model)
            return self.future.position[grid.row], counts

        return threaded(run, ((members, rng.spawn(1)[0]) for members in self.chunks(self.copies)))

    def repeat(self, values: Array) -> Array:
        """From one value a draw to one a path."""
        shared = self.copies == 1 or values.shape[-1] < len(self.draws)
        return values if shared else np.repeat(values, self.copies, axis=-1)

    def _repeat_model(self, dynamics: Dynamics, state: State) -> tuple[Dynamics, State]:
        beta0, p, q = map(self.repeat, dynamics[:3])
        return Dynamics(beta0, p, q, dynamics.steady), State(*map(self.repeat, state))


def _shared_uniforms(step: Array, paths: int) -> Array:
    """Stratified uniforms (entity, path) that depend on the calendar step alone.

    A row's forecast is then the same whatever other rows, ids or order the table has, and two
    scenarios differ only by their covariates.
    """
    steps, which = np.unique(step, return_inverse=True)
    ranks = [np.random.default_rng([1, abs(int(s))]).permutation(paths) for s in steps]
    return ((np.array(ranks) + 0.5) / paths)[which]


def tails(level: float) -> list[float]:
    """The probabilities at the two ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability between 0 and 1, such as 0.9, not {level}.")
    return [(1 - level) / 2, (1 + level) / 2]
