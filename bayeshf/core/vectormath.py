"""Special functions for compiled loops.

`exp`, `log` and `log1p` are branch-free polynomials, which the compiler can vectorise where it
would call the C library once for each value. They are good to a few units in the last place, and
`docs/performance.md` gives what they save.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # their sum is log 2
_HALF_ROOT_TWO_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = float(np.finfo(float).smallest_normal)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / k for k in range(19, 0, -2))

_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_DIGAMMA_SERIES = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)
FACTORS = 8
"""A rising factorial has so many factors multiplied out. Stirling's series is exact from there."""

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
    """e^x as 2^k exp(r), with |r| <= log(2) / 2."""
    bounded = min(max(x, -708.0), 709.0)
    k = np.floor(bounded / math.log(2) + 0.5)
    r = bounded - k * _LOG2_HIGH - k * _LOG2_LOW
    value = _horner(_EXP_SERIES, r) * _real((np.int64(k) + 1023) << 52)
    return value if x <= 709.0 else x * np.inf


@_inlined
def _reduced(x: float) -> tuple[int, float]:
    """k and f, where x = 2^k (1 + f) and 1 + f lies between √½ and √2."""
    bits = _bits(x)
    k = (bits - _HALF_ROOT_TWO_BITS) >> 52
    return k, _real(bits - (k << 52)) - 1.0


@_inlined
def _log_of_reduced(k: int, f: float) -> float:
    """k log 2 + 2 atanh(f / (2 + f))."""
    s = f / (2.0 + f)
    return k * math.log(2) + 2.0 * s * _horner(_ATANH_SERIES, s * s)


@_inlined
def log1p(x: float) -> float:
    """log(1 + x) for x >= 0."""
    k, f = _reduced(1.0 + x)
    value = _log_of_reduced(k, x if k == 0 else f)
    return value if x < np.inf else x


@_inlined
def log(x: float) -> float:
    """log x for x >= 0. A value that has underflowed counts as 0."""
    k, f = _reduced(x)
    value = _log_of_reduced(k, f) if x >= _SMALLEST_NORMAL else -np.inf
    return value if x < np.inf else x


@_inlined
def first_claims_term(alpha: float, total: float, count: float) -> float:
    """log(Γ(α + y) / Γ(α) / total^y), for a `count` y that is cut off at `FACTORS`.

    That is what the claims add to a log-likelihood. The loop's length is fixed, so it vectorises.
    """
    product, inverse = 1.0, 1 / total
    for k in range(FACTORS):
        product *= (alpha + k) * inverse if k < count else 1.0
    return log(product)


@_inlined
def further_claims_term(alpha: float, total: float, count: float) -> float:
    """What a `count` above `FACTORS` adds to `first_claims_term`, by Stirling's series."""
    low, high, more = alpha + FACTORS, alpha + count, count - FACTORS
    value = (low - 0.5) * math.log1p(more / low) + more * (math.log(high / total) - 1)
    value += _horner(_STIRLING_SERIES, high**-2) / high
    return value - _horner(_STIRLING_SERIES, low**-2) / low


@_inlined
def claims_slope(alpha: float, count: float) -> float:
    """The derivative of the claims' terms in α: ψ(α + y) − ψ(α)."""
    slope = 0.0
    for k in range(int(min(count, FACTORS))):
        slope += 1 / (alpha + k)
    if count > FACTORS:
        low, high = alpha + FACTORS, alpha + count
        slope += math.log1p((count - FACTORS) / low) + 0.5 / low - 0.5 / high
        slope += _horner(_DIGAMMA_SERIES, low**-2) / low**2
        slope -= _horner(_DIGAMMA_SERIES, high**-2) / high**2
    return slope
