"""The scan as Numba functions. Only this module leans on how PyTensor talks to Numba.

It is imported on a cache miss alone, and `tests/likelihood/test_bridges.py` guards it.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor.elemwise import Elemwise

from bayeshf.core.arrays import Tensor
from bayeshf.core.recursion import State
from bayeshf.likelihood import scan, vectormath


class VectorLog1p(ps.Log1p):
    """An ordinary `log1p` to every back end but Numba."""


numba_funcify.register(VectorLog1p, lambda *_, **__: vectormath.log1p)


class Functions(NamedTuple):
    """Each term comes with its gradient in α, β and the rate."""

    forward: Any
    period: Any
    claim: Any
    many_claims: Any
    backward: Any


@cache
def functions() -> Functions:
    """Graphs that hold no data and no fixed shape, so that they serve every class and data set."""
    rate, claims, carry, beta0, q, alpha, beta, by_alpha, by_beta = pt.dmatrices(9)
    cells = scan.Cells(rate, claims, carry, beta0, pt.dscalar(), q, pt.dscalar())
    gradients = scan.backward(cells, State(alpha, beta), State(by_alpha, by_beta))
    return Functions(
        forward=_function([*cells], [*scan.forward(cells)]),
        period=_with_gradient(partial(scan.period_term, log1p=Elemwise(VectorLog1p())), 3),
        claim=_with_gradient(scan.claim_term, 4),
        many_claims=_with_gradient(scan.many_claims_term, 4),
        backward=_function([*cells, alpha, beta, by_alpha, by_beta], gradients),
    )


def _with_gradient(term: Callable[..., Tensor], arguments: int) -> Any:
    """The weighted term and its gradient, from its arguments and then the weight."""
    *inputs, weight = pt.dvectors(arguments + 1)
    value = term(*inputs)
    slopes = pytensor.grad(None, inputs[:3], known_grads={value: weight})
    return _function([*inputs, weight], [weight * value, *slopes])


def _function(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    # Work that is moved out of the scan, or cached piece by piece, only takes longer to compile.
    mode = get_mode("NUMBA").excluding("scan_pushout")
    with pytensor.config.change_flags(numba__cache=False):
        views = [pytensor.Out(output, borrow=True) for output in outputs]
        return numba_funcify(pytensor.function(inputs, views, mode=mode).maker.fgraph).py_func
