"""What a claim of each new row costs: a given amount, or what a fitted severity says."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core import pareto
from bayeshf.core.arrays import Array, evenly
from bayeshf.data.formula.design import Covariates
from bayeshf.likelihood.draws import Regression
from bayeshf.pricing.amounts import Listing
from bayeshf.pricing.propensity import Propensity, learn_slope
from bayeshf.results.predictive import extrapolated

_DRAWS = 1000
_PATTERNS_AT_ONCE = 1000


class Moments(NamedTuple):
    """Of one claim, as (row, draw): the means of its two parts, and its mean square."""

    ordinary: Array
    large: Array
    square: Array


@dataclass(frozen=True, eq=False)
class GivenCosts:
    """A known mean for each row. With a coefficient of variation, claims are gamma."""

    mean: Array
    cv: float
    extrapolated = False

    def moments(self, rows: Array) -> Moments:
        mean = self.mean[rows, None]
        return Moments(mean, 0 * mean, mean**2 * (1 + self.cv**2))

    def draw(self, rng: np.random.Generator, rows: Array, counts: Array) -> tuple[Array, Array]:
        """The ordinary and the large losses of `counts` (row, path) claims."""
        units = rng.gamma(counts / self.cv**2, self.cv**2) if self.cv else counts
        return units * self.mean[rows, None], np.zeros((len(rows), 1))


@dataclass(frozen=True, eq=False)
class CostModel:
    """A listing with the draws of its parameters. `slope` is that of its `propensity`."""

    listing: Listing
    every_draw: Regression
    slope: float = 0.0

    @cached_property
    def draws(self) -> Regression:
        return self.every_draw.take(evenly(len(self.every_draw), _DRAWS))

    def unbalanced(self, covariates: Covariates, patterns: Array) -> Array:
        return np.exp(self.draws.linear(covariates, patterns) + covariates.offset[patterns, None])

    def _over_draws(self, covariates: Covariates) -> tuple[Array, Array]:
        """By row, the mean of the unbalanced ordinary cost, and the variance of its log."""
        patterns = np.arange(len(covariates.table))
        parts = np.array_split(patterns, len(patterns) // _PATTERNS_AT_ONCE + 1)
        costs = (self.unbalanced(covariates, part) for part in parts)
        mean, variance = np.hstack([[c.mean(axis=1), np.log(c).var(axis=1)] for c in costs])
        return mean[covariates.pattern], variance[covariates.pattern]

    @cached_property
    def _fitted(self) -> tuple[Array, Array]:
        return self._over_draws(self.listing.covariates)

    @cached_property
    def balance(self) -> float:
        """The factor that makes the fitted claims' expected ordinary cost equal the actual one.

        A gamma regression with a log link matches the mean of amount / fitted, and not the total.
        """
        listing, mean, factor = self.listing, self._fitted[0], 1.0
        for _ in range(20):  # a limit below the mean holds some claims back
            factor *= listing.ordinary.sum() / np.minimum(factor * mean, listing.limits).sum()
        return factor

    def actual_vs_expected(self, by: Array) -> pd.DataFrame:
        """For groups of the fitted claims: their number, and ordinary cost over the expected."""
        listing = self.listing
        expected = np.minimum(self.balance * self._fitted[0], listing.limits)
        claims = pd.DataFrame({"claims": 1, "actual": listing.ordinary, "expected": expected})
        sums = claims.groupby(by).sum()
        return sums.assign(ratio=sums["actual"] / sums["expected"])

    def with_learned_slope(self) -> "CostModel":
        """A large claim lifts its own fitted cost, so each is judged by the cost without it."""
        listing, (mean, variance) = self.listing, self._fitted
        leverage = np.minimum(variance * self.draws.values["shape"].mean(), 1)
        left_out = np.log(mean) - leverage * (listing.ordinary / mean - 1)
        rows = listing.could_be_large
        return replace(self, slope=learn_slope(left_out[rows], listing.large[rows]))

    @cached_property
    def propensity(self) -> Propensity:
        rows, log_cost = self.listing.could_be_large, np.log(self.balance * self._fitted[0])
        return Propensity.of(self.slope, log_cost[rows], self.listing.large[rows])

    def tail(self, limits: Array) -> Array:
        """The mean and the mean square of an average claim's excess, as (2, limit, draw)."""
        values, room = self.draws.values, np.maximum(limits - self.listing.threshold, 0)
        distinct, which = np.unique(room, return_inverse=True)
        moments = pareto.cut_moments(distinct[:, None], values["tail_scale"], values["tail_shape"])
        return (values["tail_share"] * np.array(moments))[:, which]

    def of(self, new: pd.DataFrame, clip: bool) -> "FittedCosts":
        listing = self.listing
        covariates = listing.design.encode(new, listing.ranges if clip else None)
        propensity = self.propensity(self.balance * self._over_draws(covariates)[0])
        return FittedCosts(self, covariates, listing.limits_of(new), propensity)


@dataclass(frozen=True, eq=False)
class FittedCosts:
    model: CostModel
    covariates: Covariates
    limits: Array
    propensity: Array

    @property
    def extrapolated(self) -> Array:
        return extrapolated(self.model.listing.design, self.covariates, self.model.listing.ranges)

    def _ordinary(self, rows: Array) -> Array:
        used, which = np.unique(self.covariates.pattern[rows], return_inverse=True)
        mean = self.model.balance * self.model.unbalanced(self.covariates, used)
        return np.minimum(mean[which], self.limits[rows, None])

    def _relative_chance(self, rows: Array) -> Array:
        """The propensity as (row, draw), held where it would take the chance above 1."""
        return np.minimum(self.propensity[rows, None], 1 / self.model.draws.values["tail_share"])

    def moments(self, rows: Array) -> Moments:
        ordinary = self._ordinary(rows)
        large, large_square = self.model.tail(self.limits[rows]) * self._relative_chance(rows)
        square = ordinary**2 * (1 + 1 / self.model.draws.values["shape"])
        return Moments(ordinary, large, square + 2 * ordinary * large + large_square)

    def draw(self, rng: np.random.Generator, rows: Array, counts: Array) -> tuple[Array, Array]:
        """The ordinary and the large losses of `counts`. All rows of a path share one draw."""
        row, path = np.nonzero(counts)
        claims, draw = counts[row, path], path % len(self.model.draws)
        values = {
            name: each[draw] for name, each in self.model.draws.values.items() if each.ndim == 1
        }
        ordinary, large = np.zeros((2, *counts.shape))
        mean = self._ordinary(rows)[row, draw]
        ordinary[row, path] = rng.gamma(claims * values["shape"], mean / values["shape"])
        chance = np.minimum(self.propensity[rows][row] * values["tail_share"], 1)
        each = np.repeat(np.arange(len(row)), rng.binomial(claims, chance))
        room = np.maximum(self.limits[rows] - self.model.listing.threshold, 0)[row[each]]
        excess = pareto.draw(rng, room, values["tail_scale"][each], values["tail_shape"][each])
        np.add.at(large, (row[each], path[each]), excess)
        return ordinary, large


type Costs = GivenCosts | FittedCosts
