"""A fit's forecaster, and the one-step-ahead distributions of its fitted rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import chunks
from bayeshf.core.recursion import (
    State,
    predicted_states,
)
from bayeshf.data import size_limits
from bayeshf.data.columns import refuse
from bayeshf.data.formula.design import Covariates, Design, Ranges
from bayeshf.data.panel.future import Future, Newcomers
from bayeshf.data.panel.rows import Panel
from bayeshf.data.panel.summary import Summary
from bayeshf.errors import check_choice
from bayeshf.likelihood.draws import Draws
from bayeshf.results.distributions import Columns, RowForecasts, collect
from bayeshf.results.projection import Projection, Split, split_rates

RETRACED_DRAWS = 200
"""With the permanent factor, what goes back over every fitted period uses at most so many draws."""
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
    ) -> Projection:
        """Rows to forecast: all their claims, or only those that will have been reported.

        With the permanent factor, a large book by default mixes over fewer draws, as its
        parameters are well known.
        """
        most_draws = most_draws or self.draws.enough(self.summary.rows)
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

    @property
    def retraced(self) -> int:
        """How many draws go back over every fitted period."""
        if self.draws.matching is None:
            return RETRACED_DRAWS
        return min(RETRACED_DRAWS, self.draws.enough(4 * self.summary.rows))

    def extrapolated(self, future: Future) -> Array:
        """In the order of the user's table."""
        outside = extrapolated(future.schema.design, future.covariates, self.summary.ranges)
        return future.in_table_order(outside)

    def _refuse_wild_rates(self, future: Future, index: pd.Index) -> None:
        covariates, ranges = future.covariates, self.summary.ranges
        patterns = np.arange(len(covariates.table))
        linear = self.draws.at_mean().linear(covariates, patterns)
        wild = linear[:, 0] + covariates.offset > np.log(size_limits.RATE)
        if wild.any():
            table, pattern = covariates.table, future.in_table_order(covariates.pattern)

            def distance(name: str) -> float:
                low, high = np.min(ranges.get(name, 0)), np.max(ranges.get(name, 1))
                return np.abs(table[name] - low).max() / (high - low or 1)

            name = max(table.select_dtypes("number"), key=distance)
            problem = f"gives more than {size_limits.RATE:g} expected claims"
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


def in_turn[R](
    history: Panel, draws: Draws, function: Callable[[RowForecasts], R], how: Split = "blocks"
) -> Iterator[R]:
    """`function` of the fitted rows' distributions, each given its entity's earlier periods."""

    def at_once(entities: Array) -> list[R]:
        members, _ = history.holdings.items(entities)
        grid, found = history.histories.grid(members), []
        states = predicted_states(*draws.on(history, grid, history.traits[members]))
        for at, rates in split_rates(draws, history, grid, how, len(draws)):
            rows = grid.row[at]
            state = State(*(values.reshape(grid.step.size, -1)[grid.cell[at]] for values in states))
            moments = state.mean, state.mean / state.beta
            owners = history.histories.history[rows], history.entity[rows]
            found.append(function(RowForecasts(rows, rates, state, *moments, None, *owners)))
        return found

    if draws.permanent_sd is None:
        for found in threaded(at_once, chunks(history.load, len(draws))):
            yield from found
        return
    for step in np.unique(history.step):  # what is known of U, and so its nodes, differ by period
        earlier = history.select(history.step < step)
        projection = Projection(
            earlier, draws, Future.within(history, history.step == step, earlier)
        )
        yield from projection.each(function, how)


def one_step(forecaster: Forecaster, function: Callable[[RowForecasts], Columns]) -> Columns:
    """`in_turn`, in the order of the fitted rows."""
    draws = forecaster.draws.for_mixing(forecaster.retraced)
    return collect(
        in_turn(forecaster.history, draws, lambda piece: [(piece.position, function(piece))])
    )
