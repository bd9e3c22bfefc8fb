"""What a fit needs to forecast: the rows that it has seen, and its draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.core.budgets import forecast_draws, retraced_draws
from bayeshf.data import size_limits
from bayeshf.data.book import Partitions
from bayeshf.data.columns import refuse
from bayeshf.data.formula.design import Covariates, Design, Ranges
from bayeshf.data.panel.future import Future, Newcomers
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.data.panel.summary import Summary
from bayeshf.errors import check_choice
from bayeshf.inference.counts import CountSpecification
from bayeshf.results.distributions import Columns, RowForecasts, collect
from bayeshf.results.filtering import in_turn
from bayeshf.results.skips import warn_of_skips
from bayeshf.terms.base import Values
from bayeshf.terms.draws import Draws

EXTRAPOLATIONS = ("flag", "clip")


def clip_to(ranges: Ranges, extrapolation: str) -> Ranges | None:
    check_choice("extrapolation", extrapolation, EXTRAPOLATIONS)
    return ranges if extrapolation == "clip" else None


@dataclass(frozen=True, eq=False)
class Forecaster:
    """What a fit knows: the rows that it has seen over the steps `span`, and its draws.

    Attributes
    ----------
    summary
        That of the rows which the parameters were estimated from, without those of any update.
    clip
        The ranges to hold new rows within, if any.
    partial
        The rows are one bucket of a cluster's.
    apart
        New rows are quotes, of which none bears on another.
    """

    panels: Partitions
    schema: Schema
    span: range
    draws: Draws
    summary: Summary
    clip: Ranges | None = None
    partial: bool = False
    apart: bool = False

    @classmethod
    def of(cls, spec: CountSpecification, tree: xr.DataTree) -> "Forecaster":
        """The forecaster of an estimator's result."""
        return cls(spec.panels, spec.schema, spec.summary.span, spec.draws_of(tree), spec.summary)

    def updated(self, history: Panel, walk_steps: Values) -> "Forecaster":
        """The forecaster of a longer `history`, with the walk's steps through its periods."""
        draws = self.draws.with_values(walk_steps)
        return Forecaster(Partitions(history), history.schema, history.span, draws, self.summary)

    def extrapolating(self, extrapolation: str) -> "Forecaster":
        """The forecaster that flags or clips covariates beyond their fitted range."""
        return replace(self, clip=clip_to(self.summary.ranges, extrapolation))

    @property
    def history(self) -> Panel:
        """All rows that the fit has seen. They are refused if they are on a cluster."""
        return self.panels.whole

    @property
    def mixed(self) -> Draws:
        """The draws that a forecast mixes over."""
        return self.draws.for_mixing(forecast_draws(self.summary.rows, self.draws.matched))

    @property
    def retraced(self) -> int:
        """How many draws go back over every fitted period."""
        return retraced_draws(self.summary.rows, self.draws.matched)

    def future(
        self, new: pd.DataFrame, user_row: Array | None = None, as_reported: bool = False
    ) -> Future:
        """Check rows to forecast: for all their claims, or only those that will be reported."""
        history = self.history
        if self.apart:
            risk = np.arange(len(new)) if user_row is None else user_row
            future = Future.apart(history, self.span, new, self.clip, risk)
        else:
            future = Future.after(history, self.span, new, self.clip)
        schema = future.schema if as_reported else replace(future.schema, reported={})
        if not (self.partial or self.apart):
            found = Newcomers.among(future.ids, future.known)
            found.warn_if_many(schema.roles.entity, history.ids[:3].tolist())
        self._refuse_wild_rates(future, new.index)
        if not (self.apart or as_reported):
            warn_of_skips(future, self.draws, self.span, self.partial)
        return replace(future, schema=schema, user_row=user_row)

    def one_step(self, function: Callable[[RowForecasts], Columns]) -> Columns:
        """`function` of each fitted row's distribution, given its entity's earlier periods."""
        draws = self.draws.for_mixing(self.retraced)
        correction = draws.rate_correction(self.history)[:, None]

        def corrected(rows: RowForecasts) -> list[tuple[Array, Columns]]:
            at = rows.position
            return [(at, function(rows._replace(rate=rows.rate * correction[at])))]

        return collect(in_turn(self.history, draws, corrected))

    def extrapolated(self, future: Future) -> Array:
        """Which rows lie beyond the fitted data, in the order of the user's table."""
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
            problem = f"gives an expected count above {size_limits.RATE:g}"
            fix = "Check that it has the same units as in the fitted data."
            refuse(
                pd.Series(table[name].to_numpy()[pattern], index, name=name),
                wild[pattern],
                problem,
                fix,
            )


def extrapolated(design: Design, covariates: Covariates, ranges: Ranges) -> Array:
    """Whether each row has a number outside its fitted range, or an unseen pooled level."""
    outside = np.zeros(len(covariates.table), bool)
    for name, ends in ranges.items():
        low, high = (end[covariates.line] for end in ends)
        # Ends that were rounded by a trip through a file are not outside.
        slack = 1e-9 * np.maximum(abs(low), abs(high))
        outside |= ~covariates.table[name].between(low - slack, high + slack).to_numpy()
    for levels, group in zip(covariates.groups, design.groups, strict=True):
        outside |= levels.codes >= len(group.labels)
    return (outside | design.beyond_knots(covariates))[covariates.pattern]
