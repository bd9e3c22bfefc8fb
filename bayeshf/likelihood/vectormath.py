"""`exp` and `log1p` as branch-free polynomials, which the compiler can vectorise.

Numba would call the C library once for each value. These are good to a few units in the last
place, and `docs/performance.md` gives what they save.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # their sum is log 2
_HALF_ROOT_TWO_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / k for k in range(19, 0, -2))

_inlined = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


@intrinsic
def _bits(_context: Any, _value: Any) -> Any:
    return numba.int64(numba.float64), lambda c, b, __, args: b.bitcast(
        args[0], c.get_value_type(numba.int64)
    )


@intrinsic
def _real(_context: Any, _value: Any) -> Any:
    return numba.float64(numba.int64), lambda c, b, __, args: b.bitcast(
        args[0], c.get_value_type(numba.float64)
    )


@_inlined
def _horner(series: tuple[float, ...], x: float) -> float:
    total = series[0]
    for k in range(1, len(series)):
        total = total * x + series[k]
    return total


@_inlined
def exp(x: float) -> float:
    """2^k exp(r), with |r| <= log(2) / 2."""
    bounded = min(max(x, -708.0), 709.0)
    k = np.floor(bounded / math.log(2) + 0.5)
    r = bounded - k * _LOG2_HIGH - k * _LOG2_LOW
    value = _horner(_EXP_SERIES, r) * _real((np.int64(k) + 1023) << 52)
    return value if x <= 709.0 else x * np.inf


@_inlined
def log1p(x: float) -> float:
    """k log 2 + 2 atanh(f / (2 + f)), where 1 + x = 2^k (1 + f). For x >= 0."""
    bits = _bits(1.0 + x)
    k = (bits - _HALF_ROOT_TWO_BITS) >> 52
    f = x if k == 0 else _real(bits - (k << 52)) - 1.0
    s = f / (2.0 + f)
    value = k * math.log(2) + 2.0 * s * _horner(_ATANH_SERIES, s * s)
    return value if x < np.inf else x
