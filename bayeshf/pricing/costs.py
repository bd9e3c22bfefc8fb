"""What a claim of each new row costs: a given amount, or what a fitted severity says."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core import pareto
from bayeshf.core.arrays import Array, evenly
from bayeshf.data.formula.design import Covariates
from bayeshf.likelihood.draws import Regression
from bayeshf.pricing.amounts import Listing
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
    """A listing with the draws of its parameters."""

    listing: Listing
    every_draw: Regression

    @cached_property
    def draws(self) -> Regression:
        return self.every_draw.take(evenly(len(self.every_draw), _DRAWS))

    def unbalanced(self, covariates: Covariates, patterns: Array) -> Array:
        return np.exp(self.draws.linear(covariates, patterns) + covariates.offset[patterns, None])

    @cached_property
    def balance(self) -> float:
        """The factor that makes the fitted claims' expected ordinary cost equal the actual one.

        A gamma regression with a log link matches the mean of amount / fitted, and not the total.
        """
        listing, covariates = self.listing, self.listing.covariates
        patterns = np.arange(len(covariates.table))
        parts = np.array_split(patterns, len(patterns) // _PATTERNS_AT_ONCE + 1)
        mean = np.concatenate([self.unbalanced(covariates, part).mean(axis=1) for part in parts])
        factor = 1.0
        for _ in range(20):  # a limit below the mean holds some claims back
            expected = np.minimum(factor * mean[covariates.pattern], listing.limits)
            factor *= listing.ordinary.sum() / expected.sum()
        return factor

    def tail(self, limits: Array) -> tuple[Array, Array]:
        """The mean and the mean square of a claim's excess, as (limit, draw)."""
        values, room = self.draws.values, np.maximum(limits - self.listing.threshold, 0)
        distinct, which = np.unique(room, return_inverse=True)
        first, second = pareto.cut_moments(
            distinct[:, None], values["tail_scale"], values["tail_shape"]
        )
        return (values["tail_share"] * first)[which], (values["tail_share"] * second)[which]

    def of(self, new: pd.DataFrame, clip: bool) -> "FittedCosts":
        listing = self.listing
        covariates = listing.design.encode(new, listing.ranges if clip else None)
        return FittedCosts(self, covariates, listing.limits_of(new))


@dataclass(frozen=True, eq=False)
class FittedCosts:
    model: CostModel
    covariates: Covariates
    limits: Array

    @property
    def extrapolated(self) -> Array:
        return extrapolated(self.model.listing.design, self.covariates, self.model.listing.ranges)

    def _ordinary(self, rows: Array) -> Array:
        used, which = np.unique(self.covariates.pattern[rows], return_inverse=True)
        mean = self.model.balance * self.model.unbalanced(self.covariates, used)
        return np.minimum(mean[which], self.limits[rows, None])

    def moments(self, rows: Array) -> Moments:
        ordinary, (large, large_square) = self._ordinary(rows), self.model.tail(self.limits[rows])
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
        each = np.repeat(np.arange(len(row)), rng.binomial(claims, values["tail_share"]))
        room = np.maximum(self.limits[rows] - self.model.listing.threshold, 0)[row[each]]
        excess = pareto.draw(rng, room, values["tail_scale"][each], values["tail_shape"][each])
        np.add.at(large, (row[each], path[each]), excess)
        return ordinary, large


type Costs = GivenCosts | FittedCosts
