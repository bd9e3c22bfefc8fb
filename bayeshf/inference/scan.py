"""The likelihood as a PyTensor graph: a scan over periods, vectorised across entities.

Histories lie end to end in the lanes of a (depth, width) rectangle; see `core.layout.pack`.
"""

from typing import Any, NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import graph_replace

from bayeshf.core.arrays import Tensor
from bayeshf.core.recursion import State, discount, evolve, update
from bayeshf.inference.blocks import SINGLE_CLAIMS, Block, Claims
from bayeshf.inference.vectormath import exp, log1p, reciprocal


class Cells(NamedTuple):
    """What the recursion reads. Each is a (depth, width) rectangle, or a scalar for all cells.

    `carry` is 0 in the last period of a history, so that the next one starts afresh at `restart`.
    """

    rate: Tensor
    claims: Tensor
    carry: Tensor
    restart: Tensor
    beta0: Tensor
    p: Tensor
    q: Tensor
    steady: Tensor


def advance(state: State, cells: Cells) -> State:
    state = update(state, cells.claims, cells.rate)
    q = discount(state.beta, cells.beta0, cells.p, cells.q, cells.steady)
    moved = evolve(state, cells.p, q)
    return State(*(pt.switch(cells.carry, value, cells.restart) for value in moved))


def at(cells: Cells, t: Tensor) -> Cells:
    return Cells(*(value[t] if value.ndim else value for value in cells))


def _scan(step: Tensor, periods: Tensor, first: list[Tensor]) -> State:
    """The states that enter each of `periods`, as two (depth, width) arrays."""
    paths = pytensor.scan(step, sequences=[periods], outputs_info=first, return_updates=False)
    # Scan returns `buffer[1:]`, and `buffer[0]` is the first state. Slicing it saves a copy.
    return State(*(path.owner.inputs[0][:-1] for path in paths))


def _forward(first: Tensor, cells: Cells) -> State:
    def step(t: Tensor, alpha: Tensor, beta: Tensor) -> list[Tensor]:
        return list(advance(State(alpha, beta), at(cells, t)))

    return _scan(step, pt.arange(cells.rate.shape[0]), [first, first])


def _pull(state: State, cells: Cells, later: State) -> tuple[State, Cells]:
    """Gradients of one `advance` for each cell, given those of its result."""
    given = [*state, *cells]
    free = [state.alpha.type() for _ in given]
    moved = advance(State(*free[:2]), Cells(*free[2:]))
    gradients = pytensor.grad(
        None, free, known_grads=dict(zip(moved, later, strict=True)), disconnected_inputs="ignore"
    )
    actual = {
        dummy: pt.second(state.alpha, value) for dummy, value in zip(free, given, strict=True)
    }
    gradients = graph_replace(gradients, actual, strict=False)
    return State(*gradients[:2]), Cells(*gradients[2:])


def _backward(inputs: list[Tensor], outputs: list[Tensor], direct: list[Tensor]) -> list[Tensor]:
    """The gradient of `_forward`, as a scan that carries only the two adjoints.

    PyTensor's own gradient of a scan carries every parameter through the loop, which takes three
    times as long. Both are derived from `advance`.
    """
    cells, states = Cells(*inputs[1:]), State(*outputs)

    def entering(t: Tensor, *later: Tensor) -> list[Tensor]:
        through, _ = _pull(State(states.alpha[t], states.beta[t]), at(cells, t), State(*later))
        return [through.alpha + direct[0][t], through.beta + direct[1][t]]

    zero = pt.zeros_like(inputs[0])
    reverse = pt.arange(cells.rate.shape[0] - 1, -1, -1)
    paths = pytensor.scan(entering, [reverse], [zero, zero], return_updates=False)
    later = State(*(path.owner.inputs[0][reverse] for path in paths))
    _, gradients = _pull(states, cells, later)
    return [
        paths[0][-1] + paths[1][-1],
        *(g if value.ndim else g.sum() for g, value in zip(gradients, cells, strict=True)),
    ]


def predicted_states(first: Tensor, cells: Cells) -> State:
    """Θ before each cell's count. `first` (width,) is beta0 at the top of each lane."""
    given = [pt.as_tensor(value).astype("float64") for value in (first, *cells)]
    inputs = [pt.tensor(dtype="float64", shape=(None,) * value.ndim) for value in given]
    outputs = list(_forward(inputs[0], Cells(*inputs[1:])))
    return State(*OpFromGraph(inputs, outputs, pullback=_backward, inline=True)(*given))


def log_terms(state: State, rate: Tensor, count: Tensor, claims: Claims) -> list[Tensor]:
    """The NB log-likelihood without its log y!, in three parts.

    They belong to every cell (as a rectangle), to `claims.cell` and to `claims.large`.
    """
    every = -state.alpha * log1p(rate * reciprocal(state.beta))

    def pick(cell: Tensor) -> list[Tensor]:
        return [value.ravel()[cell] for value in (*state, rate)]

    alpha, beta, lam = pick(claims.cell)
    early = pt.log((alpha + claims.rank) * (lam / (lam + beta)))
    alpha, beta, lam = pick(claims.large)
    y = count.ravel()[claims.large]
    rest = pt.gammaln(alpha + y) - pt.gammaln(alpha + SINGLE_CLAIMS)
    return [every, early, rest - (y - SINGLE_CLAIMS) * log1p(beta / lam)]


def block_function(by_step: bool) -> Any:
    """A Numba function that gives a block's log-likelihood, and its gradient in two parts.

    It takes (beta0, p, q), `steady`, and the block with x η in place of its design. The caller
    does those products, because PyTensor would hand them to BLAS as slow matrix products.
    """
    dynamics, steady, linear = pt.dvector(), pt.dscalar(), pt.dvector()
    indices = [pt.vector(dtype="uint32") for _ in range(4)]
    block = Block._make([linear, *pt.dmatrices(4), pt.dvector(), *indices])
    shape = block.exposure.shape
    beta0, p = dynamics[0], dynamics[1]
    q = dynamics[2:][block.step].reshape(shape) if by_step else dynamics[2]
    rate = exp(linear)[block.pattern].reshape(shape) * block.exposure
    cells = Cells(rate, block.claims, block.carry, beta0, beta0, p, q, steady)
    state = predicted_states(pt.full((shape[1],), beta0), cells)
    claims = Claims(block.claim_cell, block.claim_rank, block.claim_large)
    terms = log_terms(state, rate, block.claims, claims)
    weights = block.weight, block.weight.ravel()[claims.cell], block.weight.ravel()[claims.large]
    total = sum((term * weight).sum() for term, weight in zip(terms, weights, strict=True))
    outputs = [total, *pt.grad(total, [linear, dynamics])]
    inputs = [dynamics, steady, *block]
    return pytensor.function(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
