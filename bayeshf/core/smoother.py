"""The backward smoother of Θ, and the credibility weight of each period in a forecast."""

from collections.abc import Sequence

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.core.recursion import Period
from bayeshf.core.simulation import beta_share


def _backward_shapes(period: Period) -> tuple[Array, Array, Array]:
    """Θ_t = q Θ_{t+1} Beta(kept, noise) + Gamma(lost, β_t): the three shapes."""
    (alpha, beta), p, q = period.filtered, period.p, np.minimum(period.q, 1.0)
    return p * q * alpha, q * (1 - p) * beta, (1 - p * q) * alpha


def smoothed_moments(periods: Sequence[Period]) -> tuple[Array, Array]:
    """The exact mean and variance of every Θ_t given all counts, each (time, ...)."""
    last = periods[-1].filtered
    means, variances = [last.mean], [last.mean / last.beta]
    for period in reversed(periods[:-1]):
        kept, noise, lost = _backward_shapes(period)
        share = kept / (kept + noise)
        spread = share * (1 - share) / (kept + noise + 1)
        mean, variance = period.q * means[-1], period.q**2 * variances[-1]
        beta = period.filtered.beta
        means.append(mean * share + lost / beta)
        variances.append(variance * share**2 + (variance + mean**2) * spread + lost / beta**2)
    return np.stack(means[::-1]), np.stack(variances[::-1])


def smoothed_draws(rng: np.random.Generator, periods: Sequence[Period]) -> Array:
    """One joint draw of the path of Θ given all counts, (time, ...)."""
    last = periods[-1].filtered
    path = [rng.standard_gamma(last.alpha) / last.beta]
    for period in reversed(periods[:-1]):
        kept, noise, lost = _backward_shapes(period)
        carried = period.q * path[-1] * beta_share(rng, kept, noise)
        path.append(carried + rng.standard_gamma(lost) / period.filtered.beta)
    return np.stack(path[::-1])


def credibility_weights(periods: Sequence[Period]) -> tuple[Array, Array]:
    """Weights on each period's count / rate, and on the prior mean of 1, after the last step.

    An update mixes in count / rate with credibility rate / β, and a step mixes in 1 with weight
    1 − p. So the weights add up to 1, and the weighted sum is the next predicted mean of Θ.
    """
    weights = []
    reach, prior = np.ones(periods[0].filtered.beta.shape), 0.0
    for predicted, filtered, p, _ in reversed(periods):
        prior, reach = prior + reach * (1 - p), reach * p
        weights.append(reach * (filtered.beta - predicted.beta) / filtered.beta)
        reach = reach * predicted.beta / filtered.beta
    return np.stack(weights[::-1]), prior + reach
