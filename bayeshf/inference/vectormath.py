"""PyTensor's `exp`, `log1p` and `reciprocal`, in versions that make a gradient cheaper.

Numba calls the C library once for each `exp` and `log1p`, which would be half of a gradient.
These are branch-free polynomials that the compiler can vectorise, good to a few units in the last
place. Every other back end sees the ordinary operations.
"""

import math
from typing import Any

import numba
import numpy as np
import pytensor.scalar as ps
from llvmlite import ir
from numba.extending import intrinsic
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.variable import TensorVariable

from bayeshf.core import recursion

# Part of the key of PyTensor's disk cache: raise it with any change to the arithmetic below.
_REVISION = 1
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # their sum is log 2
_HALF_ROOT_TWO_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / k for k in range(19, 0, -2))

_inlined = numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)


@intrinsic
def _bits(_context: Any, _value: Any) -> Any:
    return numba.int64(numba.float64), lambda _, b, __, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def _real(_context: Any, _value: Any) -> Any:
    return numba.float64(numba.int64), lambda _, b, __, args: b.bitcast(args[0], ir.DoubleType())


@_inlined
def _horner(series: tuple[float, ...], x: float) -> float:
    total = series[0]
    for k in range(1, len(series)):
        total = total * x + series[k]
    return total


@_inlined
def _exp(x: float) -> float:
    """2^k exp(r), with |r| <= log(2) / 2."""
    bounded = min(max(x, -708.0), 709.0)
    k = np.floor(bounded / math.log(2) + 0.5)
    r = bounded - k * _LOG2_HIGH - k * _LOG2_LOW
    value = _horner(_EXP_SERIES, r) * _real((np.int64(k) + 1023) << 52)
    return value if x <= 709.0 else x * np.inf


@_inlined
def _log1p(x: float) -> float:
    """k log 2 + 2 atanh(f / (2 + f)), where 1 + x = 2^k (1 + f). For x >= 0."""
    bits = _bits(1.0 + x)
    k = (bits - _HALF_ROOT_TWO_BITS) >> 52
    f = x if k == 0 else _real(bits - (k << 52)) - 1.0
    s = f / (2.0 + f)
    value = k * math.log(2) + 2.0 * s * _horner(_ATANH_SERIES, s * s)
    return value if x < np.inf else x


class VectorExp(ps.Exp):
    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        return [gradients[0] * outputs[0]]


class VectorLog1p(ps.Log1p):
    pass


class Reciprocal(ps.Reciprocal):
    """Its gradient reuses its value. PyTensor's own would divide several times more."""

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        return [-gradients[0] * outputs[0] * outputs[0]]


@_inlined
def _reciprocal(x: float) -> float:
    return 1.0 / x


register_funcify_and_cache_key(VectorExp)(lambda *_, **__: (_exp, f"bayeshf-exp-{_REVISION}"))
register_funcify_and_cache_key(VectorLog1p)(lambda *_, **__: (_log1p, f"bayeshf-log-{_REVISION}"))

register_funcify_and_cache_key(Reciprocal)(lambda *_, **__: (_reciprocal, "bayeshf-reciprocal"))

reciprocal = Elemwise(Reciprocal())
recursion.reciprocal.register(TensorVariable, lambda x: reciprocal(x))
exp = Elemwise(VectorExp())
log1p = Elemwise(VectorLog1p())
