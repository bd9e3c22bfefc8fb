"""Checked claims: a listing, or yearly totals that stand for one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import ndtr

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
from bayeshf.severity import development

ASSUMED_LIMIT = 10
"""Without a limit, claims are cut at this many times the largest one."""
NONPOSITIVE = ("refuse", "drop")
_MOST_LARGE = 0.9
_FIRST_GUESS = 0.5
"""The correlation of a policy's claims, until it is estimated."""
_MOST_PAIRS, _HIGHEST_CORRELATION = 4, 0.95
_CANDIDATES, _BISECTIONS, _SIGMA_RANGE = 48, 50, (1e-3, 3.0)
_UNCUT = 1e30
"""A multiple of the largest mean that no claim reaches, and whose square is still finite."""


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
    def learn(
        cls,
        draft: Design,
        claims: Any,
        *,
        limit: Any,
        nonpositive: str,
        entity: str | None,
        count: str | None,
        time: str | None,
        developed: development.Developed,
    ) -> "Listing":
        """Check the claims, and learn the design from them. The keywords are `Severity`'s."""
        claims = as_table(claims)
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
                stake=float((amount - most)[above] @ number[above] / (amount @ number)),
            )
        row, owner = np.repeat(np.arange(len(claims)), number), None
        if entity is not None:
            owner = labels.codes(find(claims, column_name(entity, "entity"), "the entity"))[row]
        listing = cls(
            design=design,
            covariates=design.encode(claims).of_rows(row),
            amount=np.minimum(final, most)[row],
            limits=most[row],
            weight=np.ones(len(row)) if owner is None else _weights(owner, _FIRST_GUESS),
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
        """The fitted range of each number in the formula, except its own time and `time`."""
        trends = {fold(name) for name in (self.time, time) if name is not None}
        names = [name for name in self.design.measured if fold(name) not in trends]
        return ranges_by_line(extremes(self.covariates, names))

    def shared_out(self, scale: Array) -> "Listing":
        """Split each total into claims, whose means are in proportion to `scale`.

        A limit that is only assumed has cut no claim, so it follows from the split.
        """
        if self.total is None:
            return self
        number = np.bincount(self.total)
        first, mean = np.cumsum(number) - number, np.bincount(self.total, self.amount) / number
        limits = self.limits if self.limit is not None else np.full(len(scale), _UNCUT * mean.max())
        shares = _split(number, mean / scale[first], (limits / scale)[first], self.line[first])
        amount = mean[self.total] * shares
        if self.limit is None:
            limits = np.full(len(amount), ASSUMED_LIMIT * amount.max())
        return replace(self, amount=amount, limits=limits)

    def reweighted(self, size: Array) -> "Listing":
        """The listing with the weights that the intraclass correlation of log `size` gives."""
        if self.owner is None:
            return self
        found = _intraclass(np.log(size), self.owner, self.line, self.weight)
        return replace(self, correlation=found, weight=_weights(self.owner, found or 0))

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


def _intraclass(log_size: Array, owner: Array, line: Array, weight: Array) -> float | None:
    """The intraclass correlation ρ of the log sizes, or `None` if no policy has two claims.

    It is the mean product of a policy's pairs of standardised residuals, averaged over policies
    with the weight min(n − 1, 4), so that no large policy decides it.
    """

    def mean_of_line(values: Array) -> Array:
        return (np.bincount(line, weight * values) / np.bincount(line, weight))[line]

    residual = log_size - mean_of_line(log_size)
    residual /= np.sqrt(mean_of_line(residual**2) + 1e-6)
    number = np.bincount(owner)
    if not (several := number > 1).any():
        return None
    pairs = np.bincount(owner, residual) ** 2 - np.bincount(owner, residual**2)
    n = number[several]
    found = np.average(pairs[several] / (n * (n - 1)), weights=np.minimum(n - 1, _MOST_PAIRS))
    return float(np.clip(found, 0, _HIGHEST_CORRELATION))


def _weights(owner: Array, correlation: float) -> Array:
    """Each claim's weight, 1 / (1 + (n − 1) ρ): one over the design effect of its policy."""
    return 1 / (1 + (np.bincount(owner)[owner] - 1) * correlation)


def _limited_moment(power: int, mu: float, sigma: float, limit: Array) -> Array:
    """E min(X, limit) ** power of a lognormal X."""
    z = (np.log(limit) - mu) / sigma
    whole = np.exp(power * mu + (power * sigma) ** 2 / 2)
    return whole * ndtr(z - power * sigma) + limit**power * ndtr(-z)


def _fit_lognormal(number: Array, mean: Array, limit: Array) -> Array:
    """μ and σ by the method of moments, from the totals' mean and variance under their limits."""
    level = np.average(mean, weights=number)

    def misses(x: Array) -> list[float]:
        first, second = (_limited_moment(power, x[0], x[1], limit) for power in (1, 2))
        seen = number @ (mean - first) ** 2 + 1e-12
        expected = (second - first**2).clip(1e-12).sum()
        return [10 * np.log(number @ first / (number @ mean)), np.log(expected / seen)]

    square_cv = np.mean(number * (mean / level - 1) ** 2)
    sigma = np.sqrt(np.log1p(square_cv)).clip(*_SIGMA_RANGE)
    bounds = [-np.inf, _SIGMA_RANGE[0]], [np.inf, _SIGMA_RANGE[1]]
    return least_squares(misses, [np.log(level) - sigma**2 / 2, sigma], bounds=bounds).x


def _split(number: Array, mean: Array, limit: Array, line: Array) -> Array:
    """Split totals into claims, and return each claim over its total's mean.

    The claims differ as much as the totals say that they do. Of some seeded lognormal splits, each
    total takes the nearest, scaled so that the total stays. The arguments are by total: its
    `number` of claims, and their `mean` and `limit` over its scale.
    """
    owner = np.repeat(np.arange(len(number)), number)
    lines = (line == k for k in range(line.max() + 1))
    fitted = np.array([_fit_lognormal(number[own], mean[own], limit[own]) for own in lines])
    mu, sigma = fitted[line[owner]].T

    def mean_paid(losses: Array) -> Array:
        return np.bincount(owner, np.minimum(losses, limit[owner])) / number

    rng = np.random.default_rng(0)
    best, distance = np.ones(len(owner)), np.full(len(number), np.inf)
    for _ in range(_CANDIDATES):
        losses = np.exp(mu + sigma * rng.standard_normal(len(owner)))
        miss = np.abs(np.log(mean_paid(losses) / mean))
        best, distance = np.where((miss < distance)[owner], losses, best), np.fmin(miss, distance)
    low, high = np.full(len(number), -40.0), np.full(len(number), 40.0)
    for _ in range(_BISECTIONS):  # for the log of the factor on a total's losses
        middle = (low + high) / 2
        short = mean_paid(best * np.exp(middle)[owner]) < mean
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.minimum(best * np.exp(high)[owner], limit[owner]) / mean[owner]
