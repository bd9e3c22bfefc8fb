"""Checked claims: a listing, or yearly totals that stand for one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels, size_limits
from bayeshf.data.book import Partitions
from bayeshf.data.columns import (
    as_table,
    column_name,
    examples,
    find,
    finite,
    fold,
    numbers,
    refuse,
)
from bayeshf.data.formula.design import Covariates, Design, Ranges
from bayeshf.data.formula.learning import learn_design
from bayeshf.data.panel.rows import Roles
from bayeshf.data.panel.summary import extremes, ranges_by_line
from bayeshf.errors import DataError, check_choice, warn
from bayeshf.severity import correlation, development, totals

ASSUMED_LIMIT = 10
"""Without a limit, claims are cut at this many times the largest one."""
NONPOSITIVE = ("refuse", "drop")
_MOST_LARGE = 0.9
_FIRST_GUESS = 0.5
"""Of the correlation of a policy's claims, until it is estimated."""


class ListingOptions(NamedTuple):
    """The arguments of `Severity` that say how to read its claims."""

    limit: Any
    nonpositive: str
    entity: str | None
    number: str | None
    time: str | None
    developed: development.Developed


@dataclass(frozen=True, eq=False)
class Listing:
    """Claims, each with its amount, its limit and its weight in the regressions.

    Attributes
    ----------
    limit, time
        As the user gave them: `limit` is a column's name or a number.
    dropped
        How many claims were left out for an amount of 0 or less.
    correlation
        The intraclass correlation of a policy's log sizes, from which the weights follow.
    total, owner, periods
        Where known, each claim's total, policy and period. They are not saved.
    """

    design: Design
    covariates: Covariates
    amount: Array
    limits: Array
    weight: Array
    limit: str | float | None
    time: str | None
    dropped: int
    developed: development.Developed = field(default_factory=dict)
    correlation: float | None = None
    total: Array | None = None
    owner: Array | None = None
    periods: pd.Series | None = None

    @classmethod
    def learn(cls, draft: Design, claims: Any, options: ListingOptions) -> "Listing":
        claims, (limit, nonpositive, entity, count, time, developed) = as_table(claims), options
        name, number = draft.parsed.response, np.ones(len(claims), int)
        periods = None if time is None else find(claims, column_name(time, "time"), "the time")
        if developed and periods is None:
            raise DataError("`developed` is by period. Name the column of periods as `time`.")
        if periods is not None:
            development.refuse_absent(developed, periods)
        if count is not None:
            claims, number = _with_claims(claims, name, column_name(count, "count"))
        column = find(claims, name, "the amount")
        kept = positive_amounts(column, nonpositive)
        dropped, claims, number = int(number[~kept].sum()), claims[kept], number[kept]
        design, amount = learn_design(Partitions(claims), draft), finite(column[kept]) / number
        limit = _checked_limit(limit)
        periods = None if time is None else find(claims, time, "the time")
        final = amount if periods is None else amount / development.shares(developed, periods)
        most = limits_of(claims, limit, final)
        if (above := amount > most * (1 + 1e-9)).any():
            warn(
                "above-limit",
                f"Column {column.name!r} is above the limit in {examples(column[kept], above)}. "
                "Those claims count as cut at it. Check that the two have the same units.",
            )
        row, owner = np.repeat(np.arange(len(claims)), number), None
        if entity is not None:
            owner = labels.codes(find(claims, column_name(entity, "entity"), "the entity"))[row]
        listing = cls(
            design=design,
            covariates=design.encode(claims).of_rows(row),
            amount=np.minimum(final, most)[row],
            limits=most[row],
            weight=np.ones(len(row)) if owner is None else correlation.weights(owner, _FIRST_GUESS),
            limit=limit,
            time=time,
            dropped=dropped,
            developed=developed,
            total=None if count is None else row,
            owner=owner,
            periods=None if periods is None else periods.iloc[row],
        )
        listing._check_spread()
        return listing

    def _check_spread(self) -> None:
        name = self.design.parsed.response
        if len(self.amount) > 1 and not np.ptp(self.amount):
            raise DataError(
                f"Column {name!r} is {self.amount[0]:,.6g} in every claim, within its limit, so "
                "there is nothing to fit. Give that number as the severity."
            )
        if self.censored.all():
            raise DataError(
                f"Column {name!r} is at the limit in every claim, so there is nothing to fit. "
                "Give the limit as the severity."
            )

    def check_threshold(self, threshold: Array) -> None:
        """Refuse thresholds, by line, that leave next to no claims below them."""
        for line, value in enumerate(threshold.tolist()):
            if (share := (self.amount[self.line == line] > value).mean()) > _MOST_LARGE:
                raise DataError(
                    f"Column {self.design.parsed.response!r} is above the threshold of "
                    f"{value:,.6g} in {share:.0%} of the claims, which leaves no attritional ones "
                    "to fit. Check the threshold's units, or leave it out."
                )

    def limits_of(self, table: pd.DataFrame) -> Array:
        return limits_of(table, self.limit, self.amount)

    @cached_property
    def line(self) -> Array:
        return self.covariates.line[self.covariates.pattern]

    @property
    def censored(self) -> Array:
        """Which claims reached their limit, so that the loss itself may have been larger."""
        return self.amount >= self.limits * (1 - 1e-9)

    @property
    def timeless(self) -> Array:
        """Which columns of η do not involve the time."""
        timed = {f.text for f in self.design.factors if fold(self.time) in map(fold, f.columns)}
        return ~self.design.columns_with(timed if self.time is not None else set(), self.covariates)

    def ranges(self, time: str | None = None) -> Ranges:
        """Of the numbers in the formula. A trend in its own time, or in `time`, has none."""
        trends = {fold(name) for name in (self.time, time) if name is not None}
        names = [name for name in self.design.measured if fold(name) not in trends]
        return ranges_by_line(extremes(self.covariates, names))

    def shared_out(self, scale: Array) -> "Listing":
        """With each total split into claims. `scale` is in proportion to their expected amounts."""
        if self.total is None:
            return self
        number = np.bincount(self.total)
        first, mean = np.cumsum(number) - number, np.bincount(self.total, self.amount) / number
        given = totals.Totals(number, mean / scale[first], (self.limits / scale)[first])
        return replace(self, amount=mean[self.total] * totals.split(given, self.line[first]))

    def reweighted(self, size: Array) -> "Listing":
        """With the weights that follow from how alike each policy's relative sizes are."""
        if self.owner is None:
            return self
        found = correlation.intraclass(np.log(size), self.owner, self.line, self.weight)
        return replace(self, correlation=found, weight=correlation.weights(self.owner, found or 0))

    def final_amounts(self, amount: Array, periods: pd.Series) -> Array:
        """Listed amounts as they will be when fully developed, before any limit."""
        return amount / development.shares(self.developed, periods)


def _checked_limit(limit: Any) -> str | float | None:
    if isinstance(limit, Real):
        check_amount("limit", limit)
        return float(limit)
    return None if limit is None else column_name(limit, "limit")


def limits_of(table: pd.DataFrame, limit: str | float | None, amount: Array) -> Array:
    if not isinstance(limit, str):
        return np.full(len(table), limit or ASSUMED_LIMIT * amount.max())
    column = find(table, limit, "the limit")
    most = finite(column, "Give each row the most that one claim can cost.")
    refuse(column, most <= 0, "is not above 0", "Remove the rows that have no cover.")
    return most


def _with_claims(rows: pd.DataFrame, amount: str, count: str) -> tuple[pd.DataFrame, Array]:
    """The rows that have claims, and how many each has."""
    number = np.nan_to_num(Roles(count, None, "", None).outcomes(rows)[0])
    paid = find(rows, amount, "the amount")
    problem = f"has an amount although {count!r} has no claim"
    stray = (number == 0) & (np.nan_to_num(numbers(paid)) != 0)
    refuse(paid, stray, problem, "Give those rows their number of claims, or remove them.")
    if not 0 < number.sum() <= size_limits.CLAIMS:
        raise DataError(
            f"Column {count!r} has {number.sum():,.0f} claims. A severity needs at least one, and "
            f"takes at most {size_limits.CLAIMS:,}."
        )
    return rows[number > 0], number[number > 0].astype(int)


def check_amount(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DataError(f"The {name} must be an amount above 0, not {value!r}.")


def positive_amounts(column: pd.Series, nonpositive: str) -> Array:
    """Which claims cost something. The others are refused, or counted in a warning."""
    check_choice("nonpositive", nonpositive, NONPOSITIVE)
    wrong = finite(column) <= 0
    if nonpositive == "refuse" or wrong.all():
        fix = (
            "If the lines are payments, name the claim's number as `claim`, which nets them. Or "
            'leave such claims out with nonpositive="drop", and then out of the counts as well.'
        )
        refuse(column, wrong, "is 0 or less", fix)
    elif wrong.any():
        warn(
            "nonpositive-amounts",
            f"{wrong.sum():,} of {len(wrong):,} claims are left out, as column {column.name!r} is "
            f"0 or less in {examples(column, wrong)}. A cost is then that of a claim that costs "
            "something, so the counts must leave them out too.",
        )
    return ~wrong
