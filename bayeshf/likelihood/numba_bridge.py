"""The scan as Numba functions. Like `op`, it leans on how PyTensor talks to Numba.

It is imported on a cache miss alone, and `tests/likelihood/test_bridges.py` guards it.
"""

import sys
from functools import cache
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.link.numba.dispatch import numba_funcify

from bayeshf.core.arrays import Tensor
from bayeshf.core.recursion import State
from bayeshf.likelihood import scan

_NOTICE = (
    "bayeshf is compiling its likelihood, which takes up to a minute. The result is kept on disk "
    "and serves every later model."
)


@cache
def functions() -> dict[str, Any]:
    """Graphs that hold no data and no fixed shape, so that they serve every class and data set."""
    print(_NOTICE, file=sys.stderr, flush=True)
    rate, claims, carry, beta0, q, alpha, beta, d_alpha, d_beta = pt.dmatrices(9)
    cells = scan.Cells(rate, claims, carry, beta0, pt.dscalar(), q, pt.dscalar())
    gradients = scan.backward(cells, State(alpha, beta), State(d_alpha, d_beta))
    return {
        "forward": _function([*cells], [*scan.forward(cells)]),
        "backward": _function([*cells, alpha, beta, d_alpha, d_beta], gradients),
    }


def _function(inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    # Work that is moved out of the scan, or cached piece by piece, only takes longer to compile.
    mode = get_mode("NUMBA").excluding("scan_pushout")
    with pytensor.config.change_flags(numba__cache=False):
        views = [pytensor.Out(output, borrow=True) for output in outputs]
        return numba_funcify(pytensor.function(inputs, views, mode=mode).maker.fgraph).py_func
