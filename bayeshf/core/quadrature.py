"""Adaptive quadrature over the permanent factor U = exp(σ z − σ² / 2), where z is standard normal.

An entity's nodes follow its posterior of z. They start from a closed-form guess, and move by Newton
steps on parabolas through three of them. The steps are plain arithmetic that Numba, NumPy and
PyTensor share; `xp` is NumPy or `pytensor.tensor`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.polynomial.hermite_e import hermegauss

from bayeshf.core.arrays import Array, Tensor, sum_by

NEWTON_STEPS, MOST_NEWTON_STEPS = 2, 20
"""Every entity takes the first number, and only one whose guess was far out takes more."""
STENCIL = (-1.25, 0.0, 1.25)
"""Where a parabola is fitted, in standard deviations from the centre."""
NODES = (5, 9, 17, 41)
"""The sizes of rule that a fit tries in turn, for each entity."""
TOLERANCE = 1e-3
"""The largest error to accept in an entity's log-likelihood."""
TINY = np.float64(1e-300)
"""Keeps a divisor above 0. It is typed, so that a graph never rounds it to single precision."""
_LONGEST_STEP = 2.0

_also_in_numba = register_jitable(error_model="numpy", forceinline=True)


class Rule(NamedTuple):
    """∫ f(x) dx / √(2π) ≈ Σ exp(`log_weight`) f(`point`), for an f that is close to normal."""

    point: Tensor
    log_weight: Tensor


class Placement(NamedTuple):
    """Roughly the mean and the standard deviation of z given an entity's counts."""

    centre: Tensor
    scale: Tensor


@cache
def gauss_hermite(nodes: int) -> Rule:
    """The Gauss-Hermite rule with so many nodes."""
    point, weight = hermegauss(nodes)
    return Rule(point, np.log(weight / weight.sum()) + point**2 / 2)


def even_rule(nodes: int, draws: int) -> Rule:
    """Evenly spaced points as (node, draw), which each draw shifts by its own part of a space.

    A forecast that is narrow given U would have a lump at each node. Over all draws these fill the
    line. They reach further up than down, where U and its square have their weight.
    """
    space = min(1.05, 16 / nodes)
    shift = (np.arange(draws) * (5**0.5 - 1) / 2 + 0.5) % 1
    point = space * (np.arange(nodes)[:, None] + shift - nodes / 2) + 0.5
    return Rule(point, np.log(space / np.sqrt(2 * np.pi)))


@_also_in_numba
def log_factor(sigma: Tensor, z: Tensor) -> Tensor:
    """log U = σ z − σ² / 2."""
    return sigma * (z - sigma / 2)


@_also_in_numba
def evidence(claims: Tensor, expected: Tensor, beta0: Tensor, xp: Tensor) -> tuple[Tensor, Tensor]:
    """Take a history's totals as a normal observation of log U.

    Returns that observation's precision, and the precision times its value.
    """
    ratio = claims / (expected + TINY) + 1 / (expected + 1)
    fitted = expected * ratio
    weight = 1 / (1 + fitted / beta0)
    return weight * fitted, weight * (fitted * xp.log(ratio) + claims - fitted)


@_also_in_numba
def first_guess(sigma: Tensor, precision: Tensor, weighted_sum: Tensor) -> Placement:
    """The normal posterior of z, from the sums of `evidence` over an entity's histories."""
    variance = 1 / (1 + sigma * sigma * precision)
    return Placement(
        variance * sigma * (weighted_sum + precision * sigma * sigma / 2), variance**0.5
    )


@_also_in_numba
def newton_step(
    now: Placement, sigma: Tensor, low: Tensor, middle: Tensor, high: Tensor, xp: Tensor
) -> Placement:
    """Take a Newton step on the parabola through the log-likelihood at the `STENCIL`.

    The posterior is never taken as flatter than the prior.
    """
    reach = STENCIL[2] * now.scale
    slope = (high - low) / (2 * reach) - now.centre
    precision = 1 + xp.maximum((2 * middle - low - high) / (reach * reach), 0.0)
    longest = _LONGEST_STEP / (sigma + 1e-12)
    step = xp.minimum(xp.maximum(slope / precision, -longest), longest)
    return Placement(now.centre + step, precision**-0.5)


@_also_in_numba
def log_mass(loglik: Tensor, z: Tensor, scale: Tensor, log_weight: Tensor, xp: Tensor) -> Tensor:
    """What the node at z adds to an entity's likelihood, on the log scale."""
    return loglik - z * z / 2 + log_weight + xp.log(scale)


def by_entity(values: Array, owner: Array, entities: int) -> Array:
    """Sum over the histories on the first axis, by their `owner`."""
    if np.array_equal(owner, np.arange(entities)):
        return values
    return sum_by(values, owner, entities)


@_also_in_numba
def steps_left(left: Tensor, before: Placement, after: Placement, xp: Tensor) -> Tensor:
    """Count the Newton steps down. One of over a standard deviation always earns another."""
    return xp.maximum(left - 1, xp.abs(after.centre - before.centre) > after.scale)


def search_step(
    now: Placement, left: Tensor, sigma: Tensor, loglik_at: Callable[..., Any], xp: Tensor
) -> tuple[Placement, Tensor]:
    """Take a Newton step where any are `left`, for arrays or in a graph.

    `loglik_at` gives the log-likelihood at each of three values of z.
    """
    low, middle, high = loglik_at([now.centre + now.scale * point for point in STENCIL])
    moved = newton_step(now, sigma, low, middle, high, xp)
    after = Placement(*(xp.where(left > 0, *pair) for pair in zip(moved, now, strict=True)))
    return after, steps_left(left, now, after, xp)
