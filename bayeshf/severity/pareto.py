"""The generalised Pareto distribution of an excess, for shapes above 0, cut at some `room`."""

import numpy as np
from scipy.special import exprel

from bayeshf.core.arrays import Array, Tensor
from bayeshf.severity.sums import ClaimLaw


def hazard(excess: Tensor, scale: Tensor, shape: Tensor, xp: Tensor = np) -> Tensor:
    """The cumulative hazard −log P(Z > excess) = log(1 + shape · excess / scale) / shape.

    `xp` is NumPy or `pytensor.tensor`.
    """
    return xp.log1p(shape * excess / scale) / shape


def log_terms(
    excess: Tensor, whole: Tensor, scale: Tensor, shape: Tensor, xp: Tensor = np
) -> Tensor:
    """The log density where an excess is `whole`, and else the log chance of reaching it.

    With σ the scale and ξ the shape, it is −(1 / ξ + whole) · log(1 + ξ · excess / σ) − whole · log
    σ.
    """
    return -(1 + whole * shape) * hazard(excess, scale, shape, xp) - whole * xp.log(scale)


def log_terms_gradient(excess: Array, whole: Array, scale: Tensor, shape: float) -> Array:
    """The derivatives of each of the `log_terms` in the scale and in the shape."""
    power, ratio = 1 / shape + whole, excess / (scale + shape * excess)
    d_scale = (power * shape * ratio - whole) / scale
    return np.array([d_scale, hazard(excess, scale, shape) / shape - power * ratio])


def cut_moments(room: Array, scale: Array, shape: Array) -> tuple[Array, Array]:
    """E min(Z, room) and E min(Z, room)². Both are finite for every shape."""
    reach = hazard(room, scale, shape)
    first, second = (reach * exprel((k * shape - 1) * reach) for k in (1, 2))
    return scale * first, 2 * scale**2 / shape * (second - first)


def excess_at(hazard: Array, scale: Tensor, shape: Tensor) -> Array:
    """The excess that has this cumulative `hazard`: scale · (exp(shape · hazard) − 1) / shape."""
    return scale * np.expm1(shape * hazard) / shape


def law(scale: Array, shape: Array) -> ClaimLaw:
    """The law of the excess, with a scale and a shape for each cell."""
    return ClaimLaw(
        survival=lambda at, excess: np.exp(-hazard(excess, scale[at], shape[at])),
        inverse=lambda at, level: excess_at(-np.log(level), scale[at], shape[at]),
        limited=lambda at, room: cut_moments(room, scale[at], shape[at]),
    )
