"""The linear predictor of counts and of amounts, for NumPy and for PyTensor."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.formula.design import Covariates, Design


class Predictor(NamedTuple):
    """What the slopes and the pooled effects act on, for distinct rows that are sorted by line.

    Attributes
    ----------
    columns
        By row: the columns of η, and those of the smooths.
    levels
        By pooled factor and row: the level, numbered on from one factor to the next.
    starts
        Where each line's rows start, and where the last one's stop.
    """

    columns: Array
    levels: Array
    starts: Array

    @classmethod
    def of(cls, design: Design, covariates: Covariates, basis: Array) -> "Predictor":
        """Each line's `basis` puts the columns of η on the scale of their priors."""
        starts = line_starts(covariates.line, len(basis))
        by_line = zip(np.split(covariates.matrix, starts[1:-1]), basis, strict=True)
        matrix = np.vstack([rows @ own for rows, own in by_line])
        sizes = [len(group.labels) for group in design.groups]
        codes = np.reshape([group.codes for group in covariates.groups], (len(sizes), len(matrix)))
        levels = codes.astype("int64") + np.cumsum([0, *sizes])[:-1, None]
        return cls(np.hstack([matrix, covariates.curves]), levels, starts)

    def take(self, rows: Array) -> "Predictor":
        """Some rows, in rising order."""
        starts = np.searchsorted(rows, self.starts)
        return Predictor(self.columns[rows], self.levels[:, rows], starts)

    @property
    def by_line(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]

    def linear(self, slopes: Tensor, effects: Tensor, xp: Tensor = np) -> Tensor:
        """From `slopes` as (line, column) and `effects`. Both may have a last axis of draws."""
        parts = [self.columns[rows] @ slopes[line] for line, rows in enumerate(self.by_line)]
        linear = xp.concatenate(parts) if len(parts) > 1 else parts[0]
        for level in self.levels:
            linear = linear + effects[level]
        return linear

    def pull_back(self, by_linear: Array, effects: int) -> Array:
        """The gradient in the slopes and then in so many `effects`, from that in `linear`."""
        by_slope = [by_linear[rows] @ self.columns[rows] for rows in self.by_line]
        by_effect = np.bincount(self.levels.ravel(), np.tile(by_linear, len(self.levels)), effects)
        return np.concatenate([*by_slope, by_effect])

    def information(self, weight: Array, effects: int) -> list[Array]:
        """Diagonal blocks of a weighted regression's curvature, in the order of `pull_back`."""
        slopes = [(self.columns[r].T * weight[r]) @ self.columns[r] for r in self.by_line]
        by_effect = np.bincount(self.levels.ravel(), np.tile(weight, len(self.levels)), effects)
        return [*slopes, by_effect]


def line_starts(line: Array, lines: int) -> Array:
    return np.searchsorted(line, np.arange(lines + 1))
