"""Pareto-smoothed importance weights, through ArviZ."""

import numpy as np
from scipy.special import logsumexp

from bayeshf.core.arrays import Array

GOOD_K = 0.7


def smooth(log_ratios: Array, efficiency: float = 1.0) -> tuple[Array, float]:
    """Normalised log weights, and the Pareto k of their tail.

    `efficiency` is the effective sample size of the draws over their number.
    """
    from arviz_stats.base import array_stats

    log_ratios = np.where(np.isfinite(log_ratios), log_ratios, -1e300)
    raw = log_ratios - logsumexp(log_ratios)
    try:
        with np.errstate(all="ignore"):
            # ArviZ takes log-likelihoods, and negates them to leave an observation out.
            weights, k = array_stats.psislw(-log_ratios, r_eff=efficiency)
    except (ValueError, IndexError):  # too few draws, or a tail of equal values
        weights, k = raw, np.nan
    if np.isfinite(k) and np.isfinite(logsumexp(weights)):
        return weights, float(k)
    return raw, 0.0 if np.ptp(log_ratios) < 1 else np.inf


def effective_size(log_weights: Array) -> float:
    return float(np.exp(-logsumexp(2 * log_weights)))
