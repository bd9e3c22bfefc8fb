"""Checked claims: a listing, or yearly totals that stand for one."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, ranges
from bayeshf.data import labels, largest
from bayeshf.data.book import Whole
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

ASSUMED_LIMIT = 10
"""Without a limit, claims are cut at this many times the largest one."""
NONPOSITIVE = ("refuse", "drop")
_MOST_LARGE = 0.9
_CANDIDATES = 48


@dataclass(frozen=True, eq=False)
class Listing:
    """Claims, each with its amount, its limit and its weight in the regressions.

    Attributes
    ----------
    limit, time
        As the user gave them: `limit` is a column's name or a number.
    dropped
        How many claims were left out for an amount of 0 or less.
    total
        If the claims come from totals, which total each is a part of.
    """

    design: Design
    covariates: Covariates
    amount: Array
    limits: Array
    weight: Array
    limit: str | float | None
    time: str | None
    dropped: int
    total: Array | None = None

    @classmethod
    def learn(
        cls,
        draft: Design,
        claims: Any,
        limit: Any,
        nonpositive: str,
        entity: str | None,
        count: str | None,
        time: str | None,
    ) -> "Listing":
        claims = as_table(claims)
        name, number = draft.parsed.response, np.ones(len(claims), int)
        if count is not None:
            claims, number = _with_claims(claims, name, column_name(count, "count"))
        column = find(claims, name, "the amount")
        kept = positive_amounts(column, nonpositive)
        dropped, claims, number = int(number[~kept].sum()), claims[kept], number[kept]
        if isinstance(limit, Real):
            check_amount("limit", limit)
        if time is not None:
            find(claims, column_name(time, "time"), "the time")
        limit = float(limit) if isinstance(limit, Real) else limit
        limit = limit if limit is None or isinstance(limit, float) else column_name(limit, "limit")
        design, amount = learn_design(Whole(claims), draft), finite(column[kept]) / number
        row = np.repeat(np.arange(len(claims)), number)
        most = limits_of(claims, limit, amount)
        if (above := amount > most * (1 + 1e-9)).any():
            warn(
                "above-limit",
                f"Column {column.name!r} is above the limit in {examples(column[kept], above)}. "
                "Those claims count as cut at it. Check that the two have the same units.",
            )
        listing = cls(
            design=design,
            covariates=design.encode(claims).of_rows(row),
            amount=np.minimum(amount, most)[row],
            limits=most[row],
            weight=_weights(claims, entity, number)[row],
            limit=limit,
            time=time,
            dropped=dropped,
            total=None if count is None else row,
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

    def ranges(self, time: str | None = None) -> Ranges:
        """Of the numbers in the formula. A trend in its own time, or in `time`, has none."""
        trends = {fold(name) for name in (self.time, time) if name is not None}
        names = [name for name in self.design.measured if fold(name) not in trends]
        return ranges_by_line(extremes(self.covariates, names))

    def shared_out(self, scale: Array) -> "Listing":
        """With each total split into claims that differ as much as the totals say that they do.

        `scale` is each claim's expected amount. The split is the nearest in total of some seeded
        lognormal ones, scaled to fit, so every total stays as it is.
        """
        if self.total is None:
            return self
        number = np.bincount(self.total)
        starts = np.cumsum(number) - number
        relative, line = (self.amount / scale)[starts], self.line[starts]
        square_cv = np.bincount(line, number * (relative - 1) ** 2) / np.bincount(line)
        sigma = np.sqrt(np.log1p(square_cv))[self.line]
        rng, best = np.random.default_rng(0), np.ones(len(self.amount))
        distance = np.full(len(number), np.inf)
        for _ in range(_CANDIDATES):
            sizes = np.exp(sigma * (rng.standard_normal(len(best)) - sigma / 2))
            mean = np.add.reduceat(sizes, starts) / number
            shares, miss = sizes / mean[self.total], np.abs(np.log(mean / relative))
            within = np.maximum.reduceat(shares * self.amount / self.limits, starts) <= 1
            better = within & (miss < distance)
            distance[better] = miss[better]
            parts = ranges(starts[better], number[better])
            best[parts] = shares[parts]
        return replace(self, amount=self.amount * best)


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
    if not 0 < number.sum() <= largest.CLAIMS:
        raise DataError(
            f"Column {count!r} has {number.sum():,.0f} claims. A severity needs at least one, and "
            f"takes at most {largest.CLAIMS:,}."
        )
    return rows[number > 0], number[number > 0].astype(int)


def _weights(claims: pd.DataFrame, entity: str | None, number: Array) -> Array:
    """An entity's claims are alike, so however many it has, they count as less than two."""
    if entity is None:
        return np.ones(len(claims))
    owner = labels.as_labels(find(claims, column_name(entity, "entity"), "the entity"))[0]
    return 1 / (1 + (np.bincount(owner, number)[owner] - 1) / 2)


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
