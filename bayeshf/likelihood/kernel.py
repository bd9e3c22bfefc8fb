"""One compiled log-likelihood and gradient, for every class, data set and estimator.

The scan takes a rate, a beta0 and a q for each cell. The loops here make those from the
parameters, and carry the gradient back. Numba keeps the machine code on disk, so a later process
loads it without building the graph, or even importing PyTensor.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable
from scipy.special import gammaln, xlogy

from bayeshf.core.arrays import Array, stacked
from bayeshf.core.classes import pooled_q
from bayeshf.core.compiling import compiled_for_threads, made_from, uncollected
from bayeshf.data.panel.rows import Panel
from bayeshf.likelihood import vectormath
from bayeshf.likelihood.blocks import Block, Coding, pack_panel

SOURCES = (
    "core/recursion",
    "core/classes",
    *(f"likelihood/{name}" for name in ("scan", "numba_bridge", "vectormath", "blocks", "kernel")),
)
"""The modules that the machine code is made from."""


class Theta(NamedTuple):
    """The kernel's argument is these arrays end to end. Those that a model lacks are empty.

    `walk` has the step into each period after the first. `q` has one value, or one for each
    step, or is the mean that `q_sd` and `q_offset` spread over the steps.
    """

    slopes: Array
    effects: Array
    walk: Array
    dispersion: Array
    beta0: Array
    p: Array
    q: Array
    q_sd: Array
    q_offset: Array
    steady: Array


class Kernel:
    """The log-likelihood of a panel in this process. `edges` divide θ into the parts of `Theta`."""

    def __init__(self, panel: Panel, coding: Coding) -> None:
        _compile()
        self.packed, self.history = pack_panel(panel, coding)
        fixed = xlogy(panel.count, panel.at_risk) - gammaln(panel.count + 1)
        self.constant = float(np.sort(fixed).sum())
        self.constants = np.bincount(panel.entity, fixed)

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        """The total and its gradient."""
        total, gradient = np.zeros(1), np.zeros(len(theta))
        add_loglik(theta, edges, *self.packed, total, gradient)
        return total[0] + self.constant, gradient

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        return stacked(lambda theta: self(theta, edges), thetas)

    def by_entity(self, theta: Array, edges: Array) -> Array:
        sharing = np.bincount(self.history)
        totals = np.zeros(len(sharing))
        add_loglik(theta, edges, *self.packed, totals, np.zeros(len(theta)))
        return (totals / sharing)[self.history] + self.constants


@cache
def _compile() -> None:
    """Load the machine code, or make it, by a call without data."""
    reals = np.empty(0)
    edges = np.zeros(12, "int64")
    indices = np.empty(0, "uint32")
    bounds, sizes = np.empty((0, 1, 2), "int64"), np.empty((0, 3), "int64")
    with uncollected():
        add_loglik(reals, edges, reals, indices, bounds, sizes, reals, reals)


@compiled_for_threads
@made_from(*SOURCES)
def add_loglik(
    theta: Array,
    edges: Array,
    reals: Array,
    indices: Array,
    bounds: Array,
    sizes: Array,
    totals: Array,
    gradient: Array,
) -> None:
    """Add to `totals`, which is one sum or one for each history, and to `gradient`."""
    given = _parts(theta, edges)
    slope = _parts(gradient, edges)
    first = 0
    q = _q(given)
    by_step = np.zeros(len(q))
    for number in range(len(sizes)):
        depth, patterns, histories = sizes[number, 0], sizes[number, 1], sizes[number, 2]
        block = _unpack(reals, indices, bounds[number])
        shape, weight = (depth, len(block.claims) // depth), block.weight
        rates, beta0 = _rates(given, block, patterns), _beta0(given, block, histories)
        cells = (
            rates.cell.reshape(shape),
            block.claims.reshape(shape),
            block.carry.reshape(shape),
            _spread(beta0, block.owner).reshape(shape),
            given.p.reshape(()),
            _spread(q, block.step).reshape(shape),
            given.steady.reshape(()),
        )
        alpha, beta = _forward(*cells)

        # The terms by cell, and their gradients in α, β and the rate.
        inputs = alpha.ravel(), beta.ravel(), rates.cell
        terms = _period(inputs[0], inputs[1], inputs[2], weight)
        at = block.claim_cell
        early = _claim(*_picked(inputs, at, block.claim_rank, weight))
        large = _many_claims(*_picked(inputs, block.large_cell, block.large_count, weight))
        for k in range(4):
            _add_at(early[k], at, terms[k])
            _add_at(large[k], block.large_cell, terms[k])

        states = alpha, beta, terms[1].reshape(shape), terms[2].reshape(shape)
        by_rate, by_beta0, by_p, by_q = _backward(*(cells + states))
        _add(by_rate.ravel(), terms[3])
        _add_rows(block, rates, terms[3], terms[0], slope)
        _add_beta0(block, beta0, by_beta0.ravel(), given, slope)
        _gather_back(by_p.ravel(), block.step, slope.p)
        _gather_back(by_q.ravel(), block.step, by_step)
        own = totals[first : first + histories] if len(totals) > 1 else totals
        _gather_back(terms[0], block.owner, own)
        first += histories
    _add_q(q, by_step, given, slope)


_inner = register_jitable(error_model="numpy", fastmath={"reassoc", "contract"})


@_inner
def _parts(v: Array, at: Array) -> Theta:
    return Theta(
        v[: at[1]],
        v[at[1] : at[2]],
        v[at[2] : at[3]],
        v[at[3] : at[4]],
        v[at[4] : at[5]],
        v[at[5] : at[6]],
        v[at[6] : at[7]],
        v[at[7] : at[8]],
        v[at[8] : at[9]],
        v[at[9] :],
    )


@_inner
def _part(values: Array, bounds: Array, field: int) -> Array:
    return values[bounds[field, 0] : bounds[field, 1]]


@_inner
def _unpack(reals: Array, indices: Array, at: Array) -> Block:
    """A block, with each of its arrays flat."""
    return Block(
        _part(reals, at, 0),
        _part(reals, at, 1),
        _part(reals, at, 2),
        _part(reals, at, 3),
        _part(reals, at, 4),
        _part(reals, at, 5),
        _part(reals, at, 6),
        _part(reals, at, 7),
        _part(reals, at, 8),
        _part(indices, at, 9),
        _part(indices, at, 10),
        _part(indices, at, 11),
        _part(indices, at, 12),
        _part(indices, at, 13),
        _part(indices, at, 14),
        _part(indices, at, 15),
    )


@_inner
def _combine(slopes: Array, columns: Array, size: int) -> Array:
    """Σ slope × column, for columns of `size` values that lie end to end."""
    total = np.zeros(size)
    for j in range(len(slopes)):
        column, slope = columns[j * size : (j + 1) * size], slopes[j]
        for i in range(size):
            total[i] += slope * column[i]
    return total


@_inner
def _project(by_total: Array, columns: Array, by_slope: Array) -> None:
    """The gradient of `_combine`."""
    size = len(by_total)
    for j in range(len(by_slope)):
        column, product = columns[j * size : (j + 1) * size], 0.0
        for i in range(size):
            product += by_total[i] * column[i]
        by_slope[j] += product


@register_jitable(error_model="numpy")
def _exp(values: Array) -> Array:
    out = np.empty(len(values))
    for i in range(len(values)):
        out[i] = vectormath.exp(values[i])
    return out


@_inner
def _spread(values: Array, index: Array) -> Array:
    """`values[index]`. An index past the end takes the last value."""
    out = np.full(len(index), values[0])
    if len(values) > 1:
        for i in range(len(index)):
            out[i] = values[min(index[i], len(values) - 1)]
    return out


@_inner
def _gather_back(by_cell: Array, index: Array, by_value: Array) -> None:
    """The gradient of `_spread`."""
    if len(by_value) == 1:
        total = 0.0
        for i in range(len(by_cell)):
            total += by_cell[i]
        by_value[0] += total
    else:
        for i in range(len(by_cell)):
            by_value[min(index[i], len(by_value) - 1)] += by_cell[i]


@_inner
def _beta0(given: Theta, block: Block, histories: int) -> Array:
    """One value for each history, or one for all."""
    beta0 = _exp(
        _combine(given.dispersion, block.traits, histories if len(given.dispersion) else 1)
    )
    for i in range(len(beta0)):
        beta0[i] *= given.beta0[0]
    return beta0


@_inner
def _add_beta0(block: Block, beta0: Array, by_cell: Array, given: Theta, slope: Theta) -> None:
    """The gradient of `_beta0`."""
    by_log = np.zeros(len(beta0))
    _gather_back(by_cell, block.owner, by_log)
    for i in range(len(beta0)):
        by_log[i] *= beta0[i]
        slope.beta0[0] += by_log[i] / given.beta0[0]
    _project(by_log, block.traits, slope.dispersion)


@_inner
def _q(given: Theta) -> Array:
    if not len(given.q_offset):
        return given.q
    q = np.empty(len(given.q_offset))
    for t in range(len(q)):
        q[t] = pooled_q(given.q[0], given.q_sd[0], given.q_offset[t])
    return q


@_inner
def _add_q(q: Array, by_q: Array, given: Theta, slope: Theta) -> None:
    """The gradient of `_q`."""
    if not len(given.q_offset):
        _add(by_q, slope.q)
    for t in range(len(given.q_offset)):
        by_logit = by_q[t] * q[t] * (1 - q[t])
        slope.q[0] += by_logit / (given.q[0] * (1 - given.q[0]))
        slope.q_sd[0] += by_logit * given.q_offset[t]
        slope.q_offset[t] += by_logit * given.q_sd[0]


class _Rates(NamedTuple):
    """Log relativities by pattern, log levels by period, and λ by row and by cell."""

    linear: Array
    level: Array
    row: Array
    cell: Array


@_inner
def _rates(given: Theta, block: Block, patterns: int) -> _Rates:
    linear = _combine(given.slopes, block.design, patterns)
    for start in range(0, len(block.levels), patterns):
        for i in range(patterns):
            linear[i] += given.effects[block.levels[start + i]]
    level = np.zeros(len(given.walk) + 1)
    for t in range(len(given.walk)):
        level[t + 1] = level[t] + given.walk[t]
    relativity, factor = _exp(linear), _exp(level)
    row = np.empty(len(block.cell))
    cell = np.zeros(len(block.claims))
    for r in range(len(row)):
        row[r] = block.exposure[r] * relativity[block.pattern[r]]
        if len(given.walk):
            row[r] *= factor[block.step[block.cell[r]]]
        cell[block.cell[r]] += row[r]
    return _Rates(linear, level, row, cell)


@_inner
def _add_rows(block: Block, rates: _Rates, by_rate: Array, terms: Array, slope: Theta) -> None:
    """Add each row's y log λ, without its exposure, and all that flows back through λ."""
    by_linear, by_level = np.zeros(len(rates.linear)), np.zeros(len(rates.level))
    for r in range(len(rates.row)):
        pattern, cell, claims = block.pattern[r], block.cell[r], block.row_claims[r]
        by_log_rate = claims + by_rate[cell] * rates.row[r]
        by_linear[pattern] += by_log_rate
        terms[cell] += claims * rates.linear[pattern]
        if len(slope.walk):
            by_level[block.step[cell]] += by_log_rate
            terms[cell] += claims * rates.level[block.step[cell]]
    _project(by_linear, block.design, slope.slopes)
    for start in range(0, len(block.levels), len(by_linear)):
        for i in range(len(by_linear)):
            slope.effects[block.levels[start + i]] += by_linear[i]
    for t in range(len(slope.walk), 0, -1):
        slope.walk[t - 1] += by_level[t]
        by_level[t - 1] += by_level[t]


@_inner
def _picked(
    inputs: tuple[Array, ...], cells: Array, own: Array, weight: Array
) -> tuple[Array, ...]:
    """The arguments of a claim's term: α, β and the rate of its cell, its `own`, and its weight."""
    out = np.empty((4, len(cells)))
    for i in range(len(cells)):
        for k in range(3):
            out[k, i] = inputs[k][cells[i]]
        out[3, i] = weight[cells[i]]
    return out[0], out[1], out[2], own, out[3]


@_inner
def _add_at(values: Array, cells: Array, sums: Array) -> None:
    for i in range(len(cells)):
        sums[cells[i]] += values[i]


@_inner
def _add(values: Array, sums: Array) -> None:
    for i in range(len(sums)):
        sums[i] += values[i]


def _from_graph(name: str) -> Callable[..., Any]:
    """A function of `numba_bridge`. Its graph is made only when Numba comes to compile a call."""

    def placeholder(*arguments: Any) -> Any:
        raise NotImplementedError("Only compiled code calls this.")

    def build(*arguments: Any) -> Any:
        from bayeshf.likelihood.numba_bridge import functions

        return getattr(functions(), name)

    overload(placeholder, strict=False)(build)
    return placeholder


_forward, _backward = _from_graph("forward"), _from_graph("backward")
_period, _claim, _many_claims = map(_from_graph, ("period", "claim", "many_claims"))
