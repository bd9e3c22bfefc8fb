"""The matrix Z, and the linear predictor Z b of counts and of amounts, for NumPy and PyTensor."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, Tensor


class Predictor(NamedTuple):
    """Z for distinct rows that are sorted by line: dense columns, and indicators as indices.

    Attributes
    ----------
    columns
        By row: the columns of η, and those of the dense terms. Each line has its own slopes.
    levels, weights
        By indicator term and row: the place of its coefficient, and what multiplies that.
    starts
        Where each line's rows start, and where the last one's stop.
    """

    columns: Array
    levels: Array
    weights: Array
    starts: Array

    def take(self, rows: Array) -> "Predictor":
        """Some rows, in rising order."""
        starts = np.searchsorted(rows, self.starts)
        return Predictor(self.columns[rows], self.levels[:, rows], self.weights[:, rows], starts)

    @property
    def by_line(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]

    def linear(self, slopes: Tensor, effects: Tensor, xp: Tensor = np) -> Tensor:
        """From `slopes` as (line, column) and `effects`. Both may have a last axis of draws."""
        parts = [self.columns[rows] @ slopes[line] for line, rows in enumerate(self.by_line)]
        linear = xp.concatenate(parts) if len(parts) > 1 else parts[0]
        for level, weight in zip(self.levels, self.weights, strict=True):
            linear = linear + (effects[level].T * weight).T
        return linear

    def pull_back(self, d_linear: Array, effects: int) -> Array:
        """The gradient in the slopes and then in so many `effects`, from that in `linear`."""
        d_slope = [d_linear[rows] @ self.columns[rows] for rows in self.by_line]
        d_effect = np.bincount(self.levels.ravel(), (self.weights * d_linear).ravel(), effects)
        return np.concatenate([*d_slope, d_effect])

    def information(self, weight: Array, effects: int) -> list[Array]:
        """Diagonal blocks of a weighted regression's curvature, in the order of `pull_back`."""
        slopes = [(self.columns[r].T * weight[r]) @ self.columns[r] for r in self.by_line]
        d_effect = np.bincount(self.levels.ravel(), (self.weights**2 * weight).ravel(), effects)
        return [*slopes, d_effect]


def line_starts(line: Array, lines: int) -> Array:
    return np.searchsorted(line, np.arange(lines + 1))
