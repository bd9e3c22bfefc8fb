"""A smooth map from a standard normal z to a coordinate whose posterior leans to one side."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.special import ndtr

from bayeshf.core.arrays import Array, Tensor


class Skew(NamedTuple):
    """x = middle + slope z + bend (√(z² + 1) − 1): a line whose slope differs on its two sides."""

    middle: float
    slope: float
    bend: float

    @classmethod
    def through(cls, quantiles: Array) -> "Skew":
        """The map that takes −2, 0 and 2 to the `normal_quantiles` of a coordinate."""
        low, middle, high = quantiles.tolist()
        slope, bend = (high - low) / 4, ((high + low) / 2 - middle) / (5**0.5 - 1)
        return cls(middle, slope, min(max(bend, -0.75 * slope), 0.75 * slope))


def normal_quantiles(grid: Array, log_density: Array) -> Array:
    """The quantiles of a density on an even grid, at the levels Φ(−2), ½ and Φ(2)."""
    mass = np.nan_to_num(np.exp(log_density - np.nanmax(log_density)))
    below = (np.cumsum(mass) - mass / 2) / mass.sum()
    return np.interp(ndtr([-2, 0, 2]), below, grid)


@register_jitable
def skewed(skew: Skew, z: Tensor) -> tuple[Tensor, Tensor]:
    """The coordinate x at z, and dx / dz."""
    root = (z * z + 1) ** 0.5
    return skew.middle + skew.slope * z + skew.bend * (root - 1), skew.slope + skew.bend * z / root


@register_jitable
def unskewed(skew: Skew, x: Tensor) -> Tensor:
    """The inverse of `skewed`."""
    gap, room = x - skew.middle + skew.bend, skew.slope * skew.slope - skew.bend * skew.bend
    return (skew.slope * gap - skew.bend * (gap * gap + room) ** 0.5) / room


@register_jitable
def log_slope_gradient(skew: Skew, z: float) -> float:
    """The derivative of the log Jacobian."""
    return skew.bend / (z * z + 1) ** 1.5 / skewed(skew, z)[1]
