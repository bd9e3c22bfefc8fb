"""Predictive distributions by row, made a chunk of entities at a time so that memory is bounded."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.mixture import Counts, nb_quantile
from bayeshf.core.recursion import Dynamics, Period, State, evolve, run_filter, update
from bayeshf.core.simulation import draw_counts
from bayeshf.data.future import Future
from bayeshf.data.panel import Panel
from bayeshf.data.summary import Summary
from bayeshf.inference.draws import Draws

PATHS = 4000
"""Simulations repeat the parameter draws until there are about this many paths."""

type Columns = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Beliefs:
    """What a fit knows: the rows it has seen over the steps `span`, and the parameter draws."""

    history: Panel
    span: range
    draws: Draws
    summary: Summary

    def ahead(self, new: pd.DataFrame) -> "Ahead":
        return Ahead(self, Future.read(self.history.schema, self.history.ids, self.span, new))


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
        prior_mean, means = self.rate.mean(axis=1), self.rate * self.theta_mean
        mean = means.mean(axis=1)
        variance = mean + (self.rate**2 * self.theta_variance).mean(axis=1) + means.var(axis=1)
        factor = np.divide(mean, prior_mean, out=self.theta_mean.mean(axis=1), where=prior_mean > 0)
        return {"prior_mean": prior_mean, "factor": factor, "mean": mean, "sd": np.sqrt(variance)}


def collect(parts: Iterator[list[tuple[Array, Columns]]]) -> Columns:
    """Join results that come with the positions of their rows."""
    positions, results = zip(*(each for part in parts for each in part), strict=True)
    order = np.argsort(np.concatenate(positions))
    return {name: np.concatenate([r[name] for r in results])[order] for name in results[0]}


def one_step(beliefs: Beliefs, function: Callable[[Piece], Columns]) -> Columns:
    """`function` of each fitted row's distribution, given only that entity's earlier counts."""
    history, draws = beliefs.history, beliefs.draws

    def run(members: Array) -> list[tuple[Array, Columns]]:
        grid = history.histories.grid(members)
        counts, rates, dynamics = draws.on(history, grid)
        out = []
        periods = run_filter(counts[..., None], rates, dynamics)
        for row, rate, period in zip(grid.row, rates, periods, strict=True):
            if (here := row >= 0).any():
                state = State(*(x[here] for x in period.predicted))
                piece = Piece(row[here], rate[here], state, state.mean, state.mean / state.beta)
                out.append((piece.position, function(piece)))
        return out

    return collect(threaded(run, chunks(history.histories.span, len(draws))))


def replicate(
    history: Panel, draws: Draws, rng: np.random.Generator
) -> Iterator[tuple[Grid, Array, Array]]:
    """Whole histories simulated afresh: a grid with its rates and counts (time, entity, draw)."""
    for members in chunks(history.histories.span, len(draws)):
        grid = history.histories.grid(members)
        _, rates, dynamics = draws.on(history, grid)
        yield grid, rates, draw_counts(rng, rates, dynamics)


class Ahead:
    """The rows of a future table, each starting from its entity's state at the end of the fit."""

    def __init__(self, beliefs: Beliefs, future: Future) -> None:
        self.history, self.draws, self.future = beliefs.history, beliefs.draws, future
        began = np.r_[self.history.histories.first, 0][future.known]
        self.age = np.where(future.known >= 0, future.histories.first - began, 0)
        self.copies = max(round(PATHS / len(self.draws)), 1)

    def chunks(self, copies: int = 1) -> Iterator[Array]:
        return chunks(self.age + self.future.histories.span * copies, len(self.draws))

    def past(self, members: Array) -> tuple[Grid, Array, Array, Iterator[Period]]:
        """The filter up to the first future row: grid, counts, rates and periods."""
        depth = max(int(self.age[members].max()), 1)
        origin = self.future.histories.first[members] - depth
        grid = self.history.histories.grid(self.future.known[members], origin, depth)
        counts, rates, dynamics = self.draws.on(self.history, grid)
        return grid, counts, rates, run_filter(counts[..., None], rates, dynamics)

    def start(self, members: Array) -> tuple[Grid, Array, Dynamics, State]:
        """The future grid with its rates and dynamics, and the state that enters it."""
        _, filtered, p, q = deque(self.past(members)[3], maxlen=1)[0]
        future = self.future
        grid = future.histories.grid(members)
        started = (np.cumsum(grid.take(future.exposure), axis=0) > 0) | (future.known[members] >= 0)
        rates = self.draws.rates(future.covariates, future.exposure, grid)
        return grid, rates, self.draws.dynamics(grid.step, started), evolve(filtered, p, q)

    def map(self, function: Callable[[Piece], Columns]) -> Columns:
        """`function` of every row's distribution, in the order of the user's table."""

        def run(members: Array) -> list[tuple[Array, Columns]]:
            return [(piece.position, function(piece)) for piece in self._pieces(members)]

        several = self.future.histories.span.max() > 1
        return collect(threaded(run, self.chunks(self.copies if several else 1)))

    def _pieces(self, members: Array) -> Iterator[Piece]:
        grid, rates, dynamics, state = self.start(members)
        mean, spread = state.mean, np.zeros(state.beta.shape)  # of α / β, over paths
        for t, row in enumerate(grid.row):
            if (here := row >= 0).any():
                variance = mean[here] / state.beta[here] + spread[here]
                now = State(state.alpha[here], state.beta[here])
                position = self.future.position[row[here]]
                yield Piece(position, rates[t, here], now, mean[here], variance)
            if t + 1 == len(grid.row):
                return
            if t == 0:
                rates, mean, spread = (self._repeat(x) for x in (rates, mean, spread))
                dynamics, state = self._repeat_model(dynamics, state)
            rate = rates[t]
            levels = _shared_uniforms(grid.step[t], rate.shape[1])
            filtered = update(state, nb_quantile(levels, state.alpha, rate / state.beta), rate)
            p, q = dynamics.leave(t, filtered)
            spread = p**2 * (spread + rate * mean / (state.beta * filtered.beta))
            mean, state = p * mean + (1 - p), evolve(filtered, p, q)

    def simulate(self, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Positions and counts (row, path). On one path, all rows share a parameter draw."""

        def run(task: tuple[Array, np.random.Generator]) -> tuple[Array, Array]:
            grid, rates, dynamics, state = self.start(task[0])
            counts = draw_counts(task[1], self._repeat(rates), *self._repeat_model(dynamics, state))
            return self.future.position[grid.row[grid.row >= 0]], counts[grid.row >= 0]

        return threaded(run, ((members, rng.spawn(1)[0]) for members in self.chunks(self.copies)))

    def _repeat(self, values: Array) -> Array:
        shared = self.copies == 1 or values.shape[-1] < len(self.draws)
        return values if shared else np.repeat(values, self.copies, axis=-1)

    def _repeat_model(self, dynamics: Dynamics, state: State) -> tuple[Dynamics, State]:
        beta0, p, q = map(self._repeat, dynamics[:3])
        return Dynamics(beta0, p, q, dynamics.steady), State(*map(self._repeat, state))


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
