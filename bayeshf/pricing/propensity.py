"""Which rows get the large claims: a logistic curve in the log of their mean ordinary cost.

It shares out the large-loss loading between rows, and leaves the number of large claims as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import expit, logit

from bayeshf.core.arrays import Array


def learn_slope(log_cost: Array, large: Array) -> float:
    """The slope's mode under a HalfNormal(1) prior, so that without evidence the curve is flat."""
    if large.all() or not large.any():
        return 0.0
    columns = np.column_stack([np.ones(len(large)), log_cost - log_cost.mean()])

    def loss(coefficients: Array) -> tuple[float, Array]:
        odds, slope = columns @ coefficients, coefficients[1]
        value = np.logaddexp(0, odds).sum() - odds[large].sum() + slope**2 / 2
        return value, (expit(odds) - large) @ columns + [0, slope]

    found = minimize(loss, [logit(large.mean()), 0], jac=True, bounds=[(None, None), (0, None)])
    return float(found.x[1])


class Propensity(NamedTuple):
    """The chance of a large claim over its mean `share`. Beyond the fitted costs it is level."""

    intercept: float = 0.0
    slope: float = 0.0
    share: float = 0.5
    log_range: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, slope: float, log_cost: Array, large: Array) -> "Propensity":
        """The curve with this slope that averages 1 over the claims."""
        if not slope:
            return cls()
        share = large.mean()
        low = log_cost.min()
        high = log_cost.max()
        bracket = logit(share) - slope * high - 1, logit(share) - slope * low + 1
        intercept = brentq(lambda a: expit(a + slope * log_cost).mean() - share, *bracket)
        return cls(intercept, slope, share, (low, high))

    def __call__(self, cost: Array) -> Array:
        log_cost = np.log(cost.clip(*np.exp(self.log_range)))
        return expit(self.intercept + self.slope * log_cost) / self.share
