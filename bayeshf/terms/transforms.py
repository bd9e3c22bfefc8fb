"""From an unconstrained coordinate to a value within bounds, for Numba, NumPy and PyTensor alike.

A positive value is on the log scale. A bounded one is on the probit scale, where a uniform prior is
exactly normal: p and q often lie near 1, and the logit's long tail there slows NUTS and spoils a
Gaussian approximation. Each function takes its special functions from the caller's library.
"""

import math
from collections.abc import Callable

from numba.extending import register_jitable

from bayeshf.core.arrays import Tensor

type Function = Callable[[Tensor], Tensor]

_ROOT_TWO = math.sqrt(2)
_LOG_RANGE, _PROBIT_RANGE = (-300.0, 300.0), (-11.0, 8.0)
"""Beyond these a value would overflow, or round to its bound. The Jacobian alone goes on."""

_also_in_numba = register_jitable(error_model="numpy")


@_also_in_numba
def constrain(x: Tensor, lower: float, upper: float, exp: Function, erfc: Function) -> Tensor:
    if lower == -math.inf:
        return x
    if upper == math.inf:
        return lower + exp(x)
    return lower + (upper - lower) * erfc(-x / _ROOT_TWO) / 2


def unconstrain(
    value: Tensor, lower: float, upper: float, log: Function, erfcinv: Function
) -> Tensor:
    if lower == -math.inf:
        return value
    if upper == math.inf:
        return log(value - lower)
    return -_ROOT_TWO * erfcinv(2 * (value - lower) / (upper - lower))


@_also_in_numba
def log_slope(x: Tensor, lower: float, upper: float) -> tuple[Tensor, Tensor]:
    """The log of the derivative of `constrain`, and the derivative of that log."""
    if lower == -math.inf:
        return 0.0, 0.0
    if upper == math.inf:
        return x, 1.0
    width = upper - lower if upper > lower else 1.0  # a fixed value's coordinate is standard normal
    return math.log(width / math.sqrt(2 * math.pi)) - x * x / 2, -x


@_also_in_numba
def safe_range(lower: float, upper: float) -> tuple[float, float]:
    if lower == -math.inf:
        return -math.inf, math.inf
    return _LOG_RANGE if upper == math.inf else _PROBIT_RANGE


@_also_in_numba
def transform(x: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """A coordinate's value, its slope, the log of that slope, and the derivative of the log."""
    least, most = safe_range(lower, upper)
    value = constrain(min(max(x, least), most), lower, upper, math.exp, math.erfc)
    logged, bend = log_slope(x, lower, upper)
    return value, math.exp(min(logged, _LOG_RANGE[1])) if upper > lower else 0.0, logged, bend
