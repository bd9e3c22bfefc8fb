"""Splitting a row's total into claims, of which those that reach their limit are censored."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from bayeshf.core.arrays import Array

_CANDIDATES, _BISECTIONS = 48, 50
_SIGMA_RANGE = (1e-3, 3.0)


class Totals(NamedTuple):
    """By total: its `number` of claims, and their `mean` and `limit` over their scale."""

    number: Array
    mean: Array
    limit: Array


def _limited_moment(power: int, mu: float, sigma: float, limit: Array) -> Array:
    """E min(X, limit) ** power of a lognormal X."""
    z = (np.log(limit) - mu) / sigma
    whole = np.exp(power * mu + (power * sigma) ** 2 / 2)
    return whole * ndtr(z - power * sigma) + limit**power * ndtr(-z)


def _fit_lognormal(totals: Totals) -> Array:
    """μ and σ by the method of moments, from the totals' mean and variance under their limits."""
    number, mean, limit = totals
    level = np.average(mean, weights=number)

    def misses(x: Array) -> list[float]:
        first, second = (_limited_moment(power, x[0], x[1], limit) for power in (1, 2))
        seen = number @ (mean - first) ** 2 + 1e-12
        expected = (second - first**2).clip(1e-12).sum()
        return [10 * np.log(number @ first / (number @ mean)), np.log(expected / seen)]

    square_cv = np.mean(number * (mean / level - 1) ** 2)
    sigma = np.sqrt(np.log1p(square_cv)).clip(*_SIGMA_RANGE)
    bounds = [-np.inf, _SIGMA_RANGE[0]], [np.inf, _SIGMA_RANGE[1]]
    return least_squares(misses, [np.log(level) - sigma**2 / 2, sigma], bounds=bounds).x


def split(totals: Totals, line: Array) -> Array:
    """Each claim over its total's mean. The claims differ as much as the totals say that they do.

    Of some seeded lognormal splits, each total takes the nearest, scaled so that the total stays.
    """
    number, mean, limit = totals
    owner = np.repeat(np.arange(len(number)), number)
    by_line = [Totals(*(each[line == k] for each in totals)) for k in range(line.max() + 1)]
    mu, sigma = np.array([_fit_lognormal(each) for each in by_line])[line[owner]].T

    def mean_paid(losses: Array) -> Array:
        return np.bincount(owner, np.minimum(losses, limit[owner])) / number

    rng = np.random.default_rng(0)
    best, distance = np.ones(len(owner)), np.full(len(number), np.inf)
    for _ in range(_CANDIDATES):
        losses = np.exp(mu + sigma * rng.standard_normal(len(owner)))
        miss = np.abs(np.log(mean_paid(losses) / mean))
        best, distance = np.where((miss < distance)[owner], losses, best), np.fmin(miss, distance)
    low, high = np.full(len(number), -40.0), np.full(len(number), 40.0)
    for _ in range(_BISECTIONS):  # for the log of the factor on a total's losses
        middle = (low + high) / 2
        short = mean_paid(best * np.exp(middle)[owner]) < mean
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.minimum(best * np.exp(high)[owner], limit[owner]) / mean[owner]
