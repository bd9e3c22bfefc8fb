"""The compiled kernel as one PyTensor Op, so that PyMC has only a tiny graph left to compile.

Where the kernel cannot serve, as under JAX or for a second derivative, the Op gives way to the
scan's own graph.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, Op, graph_replace, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayeshf.core.arrays import Array, Tensor
from bayeshf.likelihood.kernel import Kernel


@dataclass(frozen=True, eq=False)
class Compiled:
    """A kernel with the `edges` of its θ and the `counts` that it holds.

    `graph` gives the same log-likelihood by entity from θ, as the scan's graph.
    """

    kernel: Kernel
    edges: Array
    counts: Array
    graph: Callable[[Tensor], Tensor]

    @cached_property
    def digest(self) -> bytes:
        """Equal for two that compute the same."""
        kernel = self.kernel
        arrays = self.edges, *kernel.packed, kernel.place, kernel.constants
        return b"".join(hashlib.sha256(np.ascontiguousarray(array)).digest() for array in arrays)


class _KernelOp(Op):
    """An Op of θ that `run`s the kernel, and can give the same result as a `graph`."""

    __props__ = ("compiled",)

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.twin: _KernelOp | None = None

    def __str__(self) -> str:
        return type(self).__name__

    def shape(self) -> int:
        raise NotImplementedError

    def run(self, theta: Array) -> Array:
        raise NotImplementedError

    def graph(self, theta: Tensor) -> Tensor:
        raise NotImplementedError

    def make_node(self, theta: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(theta)], [pt.dvector(shape=(self.shape(),))])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.run(np.array(inputs[0], float))

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], later: list[Tensor]
    ) -> list[Tensor]:
        theta = inputs[0].type()
        gradient = pytensor.grad(None, theta, known_grads={self.graph(theta): later[0]})
        return [graph_replace(gradient, {theta: inputs[0]})]


class EntityLoglik(_KernelOp):
    """The log-likelihood with one term for each entity."""

    def shape(self) -> int:
        return len(self.compiled.kernel.place)

    def run(self, theta: Array) -> Array:
        return self.compiled.kernel.by_entity(theta, self.compiled.edges)

    def graph(self, theta: Tensor) -> Tensor:
        return self.compiled.graph(theta)


class TotalAndGradient(_KernelOp):
    """The sum over entities, followed by its gradient."""

    def shape(self) -> int:
        return 1 + int(self.compiled.edges[-1])

    def run(self, theta: Array) -> Array:
        value, gradient = self.compiled.kernel(theta, self.compiled.edges)
        return np.concatenate(([value], gradient))

    def graph(self, theta: Tensor) -> Tensor:
        own = theta.type()
        total = self.compiled.graph(own).sum()
        both = pt.concatenate([total[None], pytensor.grad(total, own)])
        return graph_replace(both, {own: theta})


class Total(_KernelOp):
    """The sum over entities. It stands until its gradient has been taken."""

    def make_node(self, theta: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(theta)], [pt.dscalar()])

    def run(self, theta: Array) -> Array:
        return np.asarray(self.compiled.kernel(theta, self.compiled.edges)[0])

    def graph(self, theta: Tensor) -> Tensor:
        return self.compiled.graph(theta).sum()

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], later: list[Tensor]
    ) -> list[Tensor]:
        return [later[0] * TotalAndGradient(self.compiled)(inputs[0])[1:]]


def is_loglik_of(terms: Tensor, counts: Tensor) -> bool:
    """Whether `terms` is a kernel's log-likelihood of exactly these `counts`."""
    op = terms.owner.op if terms.owner else None
    known = isinstance(op, EntityLoglik) and isinstance(counts, pt.TensorConstant)
    return known and np.array_equal(counts.data, terms.owner.op.compiled.counts)


@register_canonicalize
@node_rewriter([Sum])
def sum_in_the_kernel(_: Any, node: Apply) -> list[Tensor] | None:
    """Rewrite a sum of the entities' terms as `Total`, which has a compiled gradient."""
    terms = node.inputs[0].owner
    if terms is not None and isinstance(terms.op, EntityLoglik) and not node.outputs[0].ndim:
        return [Total(terms.op.compiled)(*terms.inputs)]
    return None


@node_rewriter([Total])
def share_one_call(_: Any, node: Apply) -> list[Tensor]:
    """Take the total from the call that gives its gradient, so that one pass does both."""
    return [TotalAndGradient(node.op.compiled)(*node.inputs)[0]]


@node_rewriter([EntityLoglik, Total, TotalAndGradient])
def give_way_to_the_scan(_: Any, node: Apply) -> list[Tensor]:
    """Replace the kernel by the scan's graph, for a backend that cannot call it."""
    return [pt.specify_shape(node.op.graph(*node.inputs), node.outputs[0].type.shape)]


optdb.register("bayeshf_scan", in2out(give_way_to_the_scan), "jax", position=-10)
optdb.register("bayeshf_call", in2out(share_one_call), "fast_run", "numba", position=1.9)

_OPS: WeakValueDictionary[int, _KernelOp] = WeakValueDictionary()
"""Machine code names its Op by a number, so it holds no data and can be kept on disk.

The number follows from what the Op computes, so a model that is made again finds that code.
"""
_VECTOR = numba.types.float64[::1]


def _run(number: int, theta: Array) -> Array:
    return _OPS[number].run(np.array(theta))


def _for_numba(op: _KernelOp, **_: Any) -> tuple[Any, str]:
    number = int.from_bytes(hashlib.sha256(str(op).encode() + op.compiled.digest).digest()[:7])
    op.twin = _OPS.setdefault(number, op)  # an equal Op that has the number must live as long

    @numba.njit
    def call(theta: Array) -> Array:
        with numba.objmode(result=_VECTOR):
            result = _run(number, theta)
        return result

    return call, f"bayeshf-kernel-2-{number}"


register_funcify_and_cache_key(EntityLoglik)(_for_numba)
register_funcify_and_cache_key(TotalAndGradient)(_for_numba)
