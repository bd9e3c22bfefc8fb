"""Moments of a design's columns, which standardise them and show whether they are collinear."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.columns import listing
from bayeshf.errors import DataError

type Weighted = Callable[[Any], tuple[Array, Array]]
"""A function that gives a partition's distinct rows of a matrix, and how often each occurs."""


@dataclass(frozen=True, eq=False)
class ColumnMoments:
    mean: Array
    low: Array
    high: Array
    covariance: Array

    @classmethod
    def of(cls, book: Partitions, weighted: Weighted, names: tuple[str, ...]) -> "ColumnMoments":
        """Describe the columns in two passes, and refuse any that follows from the others."""
        sizes, sums, lows, highs = zip(*book(_sums, weighted), strict=True)
        low, high = np.min(lows, axis=0), np.max(highs, axis=0)
        mean = np.where(low == high, low, np.sum(sums, axis=0) / sum(sizes))
        covariance = np.sum(book(_scatter, weighted, mean), axis=0) / sum(sizes)
        if names:
            _refuse_collinear(names, mean, covariance)
        return cls(mean, low, high, covariance)

    @property
    def intercept(self) -> Array:
        """Which column, if any, is constant."""
        return self.low == self.high

    @cached_property
    def standardise(self) -> Array:
        """The matrix M for which `design @ M` is standardised, and η = M b."""
        return self.centred_at(self.mean)

    def centred_at(self, centre: Array) -> Array:
        """The matrix `standardise` about another `centre`, such as one line's mean."""
        mean, low, high, constant = self.mean, self.low, self.high, self.intercept
        variance = np.diag(self.covariance)
        scale = np.sqrt(variance)
        # A rare indicator has a tiny standard deviation, which would make its prior absurdly wide.
        two_valued = np.isclose(variance, (high - mean) * (mean - low), rtol=1e-9, atol=0)
        scale = np.where(two_valued, np.maximum(scale, 0.2 * (high - low)), scale)
        if not constant.any():
            return np.diag(1 / np.hypot(scale, mean))
        matrix = np.diag(1 / np.where(constant, mean, scale))
        matrix[np.ix_(constant, ~constant)] = -(centre / np.where(constant, 1, scale))[~constant]
        matrix[np.ix_(constant, ~constant)] /= mean[constant]
        return matrix

    def constant(self, level: float) -> Array:
        """The least-squares fit of a constant `level`, which needs no intercept column."""
        mean = self.mean @ self.standardise
        spread = self.standardise.T @ self.covariance @ self.standardise
        return self.standardise @ np.linalg.solve(spread + np.outer(mean, mean), level * mean)


def _sums(part: Any, weighted: Weighted) -> tuple[float, Array, Array, Array]:
    matrix, weight = weighted(part)
    return weight.sum(), weight @ matrix, matrix.min(axis=0), matrix.max(axis=0)


def _scatter(part: Any, weighted: Weighted, mean: Array) -> Array:
    matrix, weight = weighted(part)
    centred = matrix - mean
    return (centred.T * weight) @ centred


def _refuse_collinear(names: tuple[str, ...], mean: Array, covariance: Array) -> None:
    """Refuse the first redundant column, which a Cholesky factorisation by columns finds."""
    constant = np.diag(covariance) == 0
    centred = bool(constant[0] and mean[0] != 0)
    gram = covariance.copy() if centred else covariance + np.outer(mean, mean)
    gram[0, 0] += centred
    size = np.sqrt(np.diag(gram))
    factor = np.zeros_like(gram)
    for j, name in enumerate(names):
        if size[j] <= 1e-13 * abs(mean[j]):
            raise DataError(
                f"Column {name!r} of the design is {mean[j]:g} in every observed row, so it is "
                "collinear with the intercept. Remove it from the formula."
            )
        row = solve_triangular(factor[:j, :j], gram[j, :j] / size[:j] / size[j], lower=True)
        if (left := 1 - row @ row) < 1e-11:
            weights = solve_triangular(factor[:j, :j].T, row)
            others = listing((repr(names[i]) for i in np.flatnonzero(np.abs(weights) > 1e-5)), 8)
            raise DataError(
                f"Column {name!r} of the design is collinear with {others}: in every observed "
                "row it follows from them. Remove one from the formula, or merge the levels."
            )
        factor[j, :j], factor[j, j] = row, np.sqrt(left)
