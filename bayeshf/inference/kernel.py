"""One compiled log-likelihood and gradient, for every class, data set and estimator.

The graph holds no data and no fixed shape, so PyTensor's disk cache serves it to every process.
Its argument θ is (standardised coefficients, beta0, p, q), with one q a step if the class says so.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.special import gammaln

from bayeshf.core.arrays import Array, Tensor, cores, threaded
from bayeshf.core.layout import pack
from bayeshf.data.panel import Panel
from bayeshf.inference import scan, vectormath

BLOCK_CELLS = 8192
"""A block's temporaries stay in the CPU's cache, and the allocator reuses their memory."""
BLOCK_LANES = 64

_compiling = threading.Lock()


class Block(NamedTuple):
    """Some distinct histories, packed into lanes. `weight` is how many entities share each."""

    design: Tensor
    pattern: Tensor
    exposure: Tensor
    claims: Tensor
    carry: Tensor
    weight: Tensor
    step: Tensor
    claim_cell: Tensor
    claim_rank: Tensor
    claim_large: Tensor


class Likelihood(Protocol):
    def __call__(self, theta: Array, steady: bool) -> tuple[float, Array]:
        """The log-likelihood and its gradient at one θ."""

    def many(self, thetas: Array, steady: bool) -> tuple[Array, Array]:
        """The same for each row of `thetas`."""


@cache
def _compile(by_step: bool) -> Callable[..., tuple[Array, Array]]:
    def index() -> Tensor:
        return pt.vector(dtype="uint32")

    theta, steady = pt.dvector(), pt.dscalar()
    block = Block(pt.dmatrix(), index(), *pt.dmatrices(4), index(), index(), pt.dvector(), index())
    shape = block.exposure.shape
    if by_step:
        size = block.design.shape[0]
        coefficients, beta0, p = theta[:size], theta[size], theta[size + 1]
        q = theta[size + 2 :][block.step].reshape(shape)
    else:
        coefficients, beta0, p, q = theta[:-3], theta[-3], theta[-2], theta[-1]
    rate = vectormath.exp(coefficients @ block.design)[block.pattern].reshape(shape)
    rate *= block.exposure
    cells = scan.Cells(rate, block.claims, block.carry, beta0, beta0, p, q, steady)
    state = scan.predicted_states(pt.full((shape[1],), beta0), cells)
    claims = scan.Claims(*block[-3:])
    terms = scan.log_terms(state, rate, block.claims, claims)
    weights = block.weight, block.weight.ravel()[claims.cell], block.weight.ravel()[claims.large]
    total = sum((term * weight).sum() for term, weight in zip(terms, weights, strict=True))
    function = pytensor.function(
        [theta, steady, *block],
        [total, pt.grad(total, theta)],
        mode="NUMBA",
        on_unused_input="ignore",
    )
    # The bare Numba function keeps no state, so without the GIL many chains can run it at once.
    function.vm.jit_fn.targetoptions["nogil"] = True
    return function.vm.jit_fn


def kernel(by_step: bool) -> Callable[..., tuple[Array, Array]]:
    with _compiling:
        return _compile(by_step)


class PanelLikelihood:
    """The likelihood of a panel in memory. `steps` are those with a q of their own, if any."""

    def __init__(self, panel: Panel, standardise: Array, steps: range | None) -> None:
        histories = panel.histories
        examples, inverse = panel.distinct(calendar=steps is not None)
        weight = np.bincount(inverse)
        design = panel.covariates.matrix @ standardise
        self.by_step = steps is not None
        self.constant = -float(gammaln(np.sort(panel.count) + 1).sum())
        self.blocks = [
            _block(panel, examples[members], weight[members], design, steps)
            for members in _divide(histories.span[examples])
        ]
        self._flags = np.array(0.0), np.array(1.0)

    def __call__(self, theta: Array, steady: bool) -> tuple[float, Array]:
        function, flag = kernel(self.by_step), self._flags[steady]
        value, gradient = function(theta, flag, *self.blocks[0])
        total = float(value) + self.constant
        for block in self.blocks[1:]:
            value, part = function(theta, flag, *block)
            total += float(value)
            gradient += part
        return total, gradient

    def many(self, thetas: Array, steady: bool) -> tuple[Array, Array]:
        def run(part: Array) -> list[tuple[float, Array]]:
            return [self(np.array(theta), steady) for theta in part]

        parts = np.array_split(thetas, min(cores(), len(thetas)))
        values, gradients = zip(*(r for part in threaded(run, parts) for r in part), strict=True)
        return np.array(values), np.array(gradients)


def _divide(span: Array) -> list[Array]:
    """Split histories into blocks, longest first, so that short ones are not made deep."""
    order = np.argsort(-span, kind="stable")
    filled = np.cumsum(span[order])
    blocks, start = [], 0
    while start < len(order):
        depth = span[order[start]]
        room = filled[start] - depth + max(BLOCK_CELLS, BLOCK_LANES * depth)
        stop = int(np.searchsorted(filled, room, side="right"))
        blocks.append(order[start:stop])
        start = stop
    return blocks


def _block(
    panel: Panel, members: Array, weight: Array, design: Array, steps: range | None
) -> Block:
    histories = panel.histories
    span, first = histories.span[members], histories.first[members]
    lanes = pack(span)
    rows, owner = histories.rows(members)
    cell = lanes.cell(owner, panel.step[rows] - first[owner])
    used, pattern = np.unique(panel.covariates.pattern[rows], return_inverse=True)
    every, entity, age = lanes.occupants(span)
    count = lanes.place(cell, panel.count[rows])
    claims = scan.find_claims(count.ravel(), np)
    step = np.minimum(first[entity] + age, steps.stop - 1) - steps.start if steps else 0

    def index(values: Array) -> Array:
        return values.astype("uint32").ravel()

    return Block(
        design=np.ascontiguousarray(design[used].T),
        pattern=index(lanes.place(cell, pattern)),
        exposure=lanes.place(cell, panel.exposure[rows]),
        claims=count,
        carry=lanes.place(every, age < span[entity] - 1),
        weight=lanes.place(cell, weight[owner]),
        step=index(lanes.place(every, step)),
        claim_cell=index(claims.cell),
        claim_rank=claims.rank,
        claim_large=index(claims.large),
    )
