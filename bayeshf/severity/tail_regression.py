"""Log-linear regression for the generalised Pareto scale of the large claims.

Large claims can cost the same in a cheap segment as in a dear one. So the tail's scale has a
regression of its own, which is shrunk to no effect unless the large claims show one.
"""

from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, stacked
from bayeshf.core.optimise import Optimum, maximise
from bayeshf.severity import pareto
from bayeshf.severity.band_logit import by_evidence

_FEWEST = 20


class TailRegression(NamedTuple):
    """What to add to the log scale, by column with the intercept first, and to the log shape.

    `root @ root.T` is the covariance of the slopes.
    """

    scale: Array
    shape: float
    root: Array

    def draws(self, number: int) -> Array:
        """As (column, draw). The intercept stays, as the tail's own draws cover it."""
        half = np.random.default_rng(1).standard_normal((self.root.shape[1], -(-number // 2)))
        noise = self.root @ np.hstack([half, -half])[:, :number]
        return self.scale[:, None] + np.pad(noise, ((1, 0), (0, 0)))


class Excesses(NamedTuple):
    """The large claims' standardised `columns`, which begin with the intercept, and their data."""

    columns: Array
    excess: Array
    whole: Array
    weight: Array


class _Posterior:
    """Of the changes to the log scale by column, and last of the change to the log shape."""

    def __init__(self, large: Excesses, scale: float, shape: float, spreads: Array) -> None:
        self.large, self.scale, self.shape, self.precision = large, scale, shape, spreads**-2

    def __call__(self, x: Array) -> tuple[float, Array]:
        columns, excess, whole, weight = self.large
        scale, shape = self.scale * np.exp(columns @ x[:-1]), self.shape * np.exp(x[-1])
        d_scale, d_shape = pareto.log_terms_gradient(excess, whole, scale, shape)
        value = weight @ pareto.log_terms(excess, whole, scale, shape) - self.precision @ x**2 / 2
        gradient = np.r_[(weight * scale * d_scale) @ columns, shape * weight @ d_shape]
        return value, gradient - self.precision * x

    def many(self, xs: Array) -> tuple[Array, Array]:
        return stacked(self, xs)


def fit_tail_regression(
    large: Excesses, scale: float, shape: float, hold_shape: bool
) -> TailRegression:
    """From the `scale` and `shape` of a tail that is the same for all rows.

    Differences between rows make that tail look heavier than it is, so the shape moves too.
    """
    width = large.columns.shape[1]
    if width == 1 or len(large.excess) < _FEWEST:
        return TailRegression(np.zeros(width), 0.0, np.zeros((width - 1, 1)))

    def fit(spread: float) -> tuple[Optimum, float]:
        spreads = np.r_[1.5, np.full(width - 1, spread), 1e-3 if hold_shape else 1.0]
        rough = np.diag((spreads**-2 + large.weight.sum() / 2) ** -0.5)
        found = maximise(_Posterior(large, scale, shape, spreads), [np.zeros(width + 1)], rough)
        return found, found.value + np.linalg.slogdet(found.root / spreads[:, None])[1]

    best = by_evidence(fit)
    change = best.x - fit(1e-4)[0].x
    return TailRegression(change[:-1], float(change[-1]), best.root[1:-1])
