"""The paper's model as a plain scan, to hold against its equations.

No fit runs it: `scan.py` is several times as fast, and a test holds the two together.
"""

import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayeshf.core.arrays import Tensor


def loglik(y: Tensor, rate: Tensor, beta0: Tensor, p: Tensor, q: Tensor, constant: bool) -> Tensor:
    """Each entity's log-likelihood, from counts and rates of shape (period, entity)."""

    def period(y: Tensor, rate: Tensor, alpha: Tensor, beta: Tensor) -> list[Tensor]:
        predictive = pm.NegativeBinomial.dist(mu=rate * alpha / beta, alpha=alpha)
        alpha, beta = alpha + y, beta + rate  # Bayes' rule
        kept = beta0 / (p**2 * beta0 + (1 - p**2) * beta) if constant else q
        alpha, beta = kept * (p * alpha + (1 - p) * beta), kept * beta  # on to the next period
        return [alpha, beta, pm.logp(predictive, y)]

    prior = pt.full(y.shape[1:], beta0, dtype="float64")
    *_, terms = pytensor.scan(period, [y, rate], [prior, prior, None], return_updates=False)
    return terms.sum(axis=0)
