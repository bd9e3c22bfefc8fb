"""The likelihood as a PyTensor graph: a scan over periods, vectorised across entities.

Histories lie end to end in the lanes of a (depth, width) rectangle; see `core.layout.Lanes`. Read
`paper.py` first: it is the same model without the lanes and the hand-written reverse pass.
"""

from collections.abc import Callable
from typing import NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from bayeshf.core.arrays import Tensor
from bayeshf.core.recursion import State, advance, credibility, with_noise

SINGLE_CLAIMS = 8
"""Γ(α + y) / Γ(α) is a product. Its first factors cost a `log` each; `gammaln` does the rest."""


class PositiveCounts(NamedTuple):
    """Where the positive counts are: cell and rank of each early claim; cells that have more."""

    cell: Tensor
    rank: Tensor
    large: Tensor


def find_claims(count: Tensor) -> PositiveCounts:
    """Index a flat vector of counts."""
    positive = pt.nonzero(count > 0)[0]
    which, rank = pt.nonzero(count[positive][:, None] > pt.arange(SINGLE_CLAIMS))
    large = pt.nonzero(count > SINGLE_CLAIMS)[0]
    return PositiveCounts(positive[which], rank.astype("float64"), large)


class Cells(NamedTuple):
    """What the recursion reads. Each is a (depth, width) rectangle, or a scalar for all cells.

    `carry` is 0 in the first period of a history, which starts afresh from `beta0`.
    """

    rate: Tensor
    claims: Tensor
    carry: Tensor
    beta0: Tensor
    p: Tensor
    q: Tensor
    steady: Tensor

    def at(self, t: Tensor) -> "Cells":
        return Cells(*(value[t] if value.ndim else value for value in self))


def leave(predicted: State, now: Cells) -> State:
    """Take in a period's count, and step to the next period."""
    return advance(predicted, now.claims, now.rate, now.beta0, now.p, now.q, now.steady)


def enter(carried: State, now: Cells) -> State:
    """Θ before a period's count."""
    return State(*(pt.switch(now.carry, value, now.beta0) for value in carried))


def forward(cells: Cells) -> State:
    """Θ before each cell's count. The top row starts afresh, so what precedes it is never used."""

    def period(t: Tensor, *before: Tensor) -> State:
        return enter(leave(State(*before), cells.at(t - 1)), cells.at(t))

    return _scan(period, pt.arange(cells.rate.shape[0]), cells)


def weighted(cells: Cells, noise: Tensor | None) -> Cells:
    """The cells with w λ and w y, which are all that the recursion needs to know of a noise."""
    if noise is None:
        return cells
    weight = credibility(cells.rate, noise)
    return cells._replace(rate=weight * cells.rate, claims=weight * cells.claims)


def log_terms(cells: Cells, noise: Tensor | None = None) -> Tensor:
    """Each cell's negative binomial log-likelihood, flat.

    It lacks y log λ − log y!, which belongs to the rows of a period and not to its Θ.
    """
    given = [pt.as_tensor(value).astype("float64") for value in weighted(cells, noise)]
    inputs = [pt.tensor(dtype="float64", shape=(None,) * value.ndim) for value in given]
    recursion = OpFromGraph(inputs, [*forward(Cells(*inputs))], pullback=_pullback, inline=True)
    state = State(*recursion(*given))
    state = state if noise is None else with_noise(state, noise)
    alpha, beta, rate, count = (x.ravel() for x in (*state, cells.rate, cells.claims))
    early, rank, large = find_claims(count)
    after = beta + rate
    terms = (-alpha * pt.log1p(rate / beta))[early].inc(
        pt.log((alpha[early] + rank) / after[early])
    )
    ways = pt.gammaln(alpha[large] + count[large]) - pt.gammaln(alpha[large] + SINGLE_CLAIMS)
    return terms[large].inc(ways - (count[large] - SINGLE_CLAIMS) * pt.log(after[large]))


def backward(cells: Cells, predicted: State, direct: State) -> list[Tensor]:
    """Each cell's gradients in its rate, count, beta0, p and q, from those in its state.

    This scan carries only the two adjoints of the state. PyTensor's own gradient of `forward`
    carries every parameter, and takes three times as long. Both are derived from `leave`.
    """

    def period(t: Tensor, *later: Tensor) -> State:
        """The gradient in the state that leaves period t − 1."""
        now, state = cells.at(t), State(predicted.alpha[t], predicted.beta[t])
        through = _through(state, now, State(*later))
        return State(*(pt.switch(now.carry, through[k] + direct[k][t], 0) for k in range(2)))

    # It sets out from the top row, whose carry of 0 stands for the end of every lane.
    depth = cells.rate.shape[0]
    upwards = _scan(period, pt.arange(0, -depth, -1), cells)
    later = State(*(path[pt.arange(depth - 1, -1, -1)] for path in upwards))
    d_alpha, d_beta, d_rate, d_beta0, d_p, d_q = _through(predicted, cells, later)
    afresh = pt.switch(cells.carry, 0, d_alpha + d_beta + direct.alpha + direct.beta)
    return [d_rate, d_alpha, d_beta0 + afresh, d_p, d_q]  # a count adds to α


def _through(state: State, now: Cells, later: State) -> list[Tensor]:
    """The gradients of `leave` in α, β, the rate, beta0, p and q, by cell."""
    by_cell = {name: pt.second(now.rate, getattr(now, name)) for name in ("beta0", "p", "q")}
    moved = leave(state, now._replace(**by_cell))
    wanted = [*state, now.rate, *by_cell.values()]
    known = dict(zip(moved, later, strict=True))
    return pytensor.grad(None, wanted, known_grads=known, consider_constant=wanted)


def _pullback(inputs: list[Tensor], outputs: list[Tensor], direct: list[Tensor]) -> list[Tensor]:
    cells = Cells(*inputs)
    rate, claims, beta0, p, q = backward(cells, State(*outputs), State(*direct))
    gradients = Cells(
        rate, claims, pt.zeros_like(cells.carry), beta0, p, q, pt.zeros_like(cells.steady)
    )
    return [g if value.ndim else g.sum() for g, value in zip(gradients, cells, strict=True)]


def _scan(period: Callable[..., State], times: Tensor, cells: Cells) -> State:
    start = pt.ones(cells.rate.shape[1:], dtype="float64")
    paths = pytensor.scan(
        lambda *args: [*period(*args)], [times], [start, start], return_updates=False
    )
    return State(*paths)
