"""Pareto-smoothed importance weights."""

import numpy as np
from scipy.special import logsumexp, softmax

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


def leave_out(loglik: Array, efficiency: float) -> tuple[Array, Array, Array]:
    """Each unit's PSIS-LOO score, its score in the fit, and its Pareto k, from (unit, draw).

    This is `smooth` for many units at once, which takes a fraction of ArviZ's time for each in
    turn. Only the tail is sorted, and outside it a weight times the likelihood is a constant.
    """
    draws = loglik.shape[1]
    length = int(3 * (draws / efficiency) ** 0.5 if draws * efficiency > 225 else draws / 5)
    worst = loglik.min(axis=1)
    with np.errstate(all="ignore"):
        ratios = np.exp(worst[:, None] - loglik)
        fitted = worst + np.log((1 / ratios).mean(axis=1))
        total, k = ratios.sum(axis=1), np.full(len(loglik), np.nan)
        elpd = k.copy()
        if 5 <= length < draws:
            ratios.partition(draws - length - 1, axis=1)
            largest = np.sort(ratios[:, draws - length - 1 :], axis=1)
            cutoff, tail = largest[:, :1], largest[:, 1:]
            k, scale = _fit_pareto(tail - cutoff)
            levels = np.log1p(-(np.arange(length) + 0.5) / length)
            quantiles = cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * levels)
            smoothed = np.minimum(quantiles, 1)
            weighted = draws - length + (smoothed / tail).sum(axis=1)
            elpd = worst + np.log(weighted / (total + (smoothed - tail).sum(axis=1)))
    for row in np.flatnonzero(~np.isfinite(elpd + fitted + k)):
        log_weights, k[row] = smooth(-loglik[row], efficiency)
        elpd[row] = logsumexp(loglik[row] + log_weights)
        fitted[row] = logsumexp(loglik[row]) - np.log(draws)
    return elpd, fitted, k


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens' estimate of the shape and scale of each sorted row.

    The shape is drawn towards 0.5 by a prior worth ten values, as Vehtari and others advise.
    """
    size = excess.shape[1]
    points = 30 + int(size**0.5)
    quartile = excess[:, [int(size / 4 + 0.5) - 1]]
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[:, -1:] + spread / (3 * quartile)
    products = -grid[:, :, None] * excess[:, None]
    shapes = np.log1p(products, out=products).mean(axis=2)
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    best = (grid * softmax(profile, axis=1)).sum(axis=1)
    shape = np.log1p(-best[:, None] * excess).mean(axis=1)
    shape[quartile[:, 0] <= excess[:, 0]] = np.nan  # a tail of ties is no Pareto tail
    return (size * shape + 5) / (size + 10), -shape / best


def effective_size(log_weights: Array) -> float:
    """Kish's effective sample size 1 / Σ w², from normalised log weights."""
    return float(np.exp(-logsumexp(2 * log_weights)))
