"""One compiled log-likelihood and gradient, for every class, data set and estimator.

`inputs` makes a rate, a beta0 and a q for each cell from the parameters, and `passes` runs the scan
on them, once or at each of the `nodes`. Numba keeps the machine code on disk, so a later process
loads it without building the graph, or even importing PyTensor.
"""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, stacked
from bayeshf.core.compiling import compiled_for_threads, made_from
from bayeshf.core.garbage import uncollected
from bayeshf.core.linking import linked
from bayeshf.data.book import Partitions
from bayeshf.data.panel.rows import Panel
from bayeshf.likelihood import inputs, nodes, passes
from bayeshf.likelihood.blocks import Block, Packed, pack_panel
from bayeshf.likelihood.entities import quadrature_errors
from bayeshf.likelihood.inputs import KernelInput, gather_back, inner, spread
from bayeshf.likelihood.passes import ANY_INDICES, ANY_REALS
from bayeshf.terms.draws import Draws
from bayeshf.terms.parameters import Parameters
from bayeshf.terms.regression import Terms

SOURCES = (*nodes.SOURCES, "likelihood/kernel")
"""The modules that the machine code is made from."""
_ANY_PLACES = np.zeros(0, "int64")
_ANY_PACKED = Packed(ANY_REALS, ANY_INDICES, np.zeros((0, 0, 0), "int64"), _ANY_PLACES)
_one_pass, _integrated = passes.one_pass.call, nodes.integrated.call


_MARGIN = 2
"""The quadrature is chosen at the mode, with this much room for the draws around it."""


class Kernel:
    """The log-likelihood of a panel in this process. `edges` divide θ into a `KernelInput`."""

    def __init__(
        self, panel: Panel, terms: Terms, parameters: Parameters, nodes: Array | None = None
    ) -> None:
        self.panel, self.terms, self.parameters = panel, terms, parameters
        self.permanent = bool(panel.schema.design.permanent)
        _load(self.permanent)
        examples = panel.distinct(terms.dated)[0]
        self.nodes = np.full(len(examples), terms.risk.nodes) if nodes is None else nodes
        """By distinct entity, the size of the quadrature over its permanent factor."""
        self.packed, self.place = pack_panel(panel, terms, parameters, self.nodes)
        fixed = xlogy(panel.count, panel.at_risk) - gammaln(panel.count + 1)
        self.constant = float(np.sort(fixed).sum())
        self.constants = np.bincount(panel.entity, fixed)

    def quadrature_error(self, draws: Draws) -> float:
        """The largest error of any entity's log-likelihood at these draws."""
        sizes = np.unique(self.nodes).tolist()
        errors = [quadrature_errors(self.panel, draws, self.nodes == n, n) for n in sizes]
        return float(np.concatenate(errors).max())

    def refined(self, draws: Draws) -> "Kernel":
        """The kernel in which each entity has the nodes that it needs near `draws`."""
        nodes = self.nodes.copy()
        for size, finer in pairwise(quadrature.NODES):
            if (own := nodes == size).any():
                errors = quadrature_errors(self.panel, draws, own, size)
                nodes[own] = np.where(errors > quadrature.TOLERANCE / _MARGIN, finer, size)
        same = np.array_equal(nodes, self.nodes)
        return self if same else Kernel(self.panel, self.terms, self.parameters, nodes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _load(self.permanent)  # in the process that it has come to

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        """The total log-likelihood and its gradient in θ."""
        total, gradient = np.zeros(1), np.zeros(len(theta))
        add_loglik.function(theta, edges, *self.packed, total, gradient)
        return total[0] + self.constant, gradient

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        return stacked(lambda theta: self(theta, edges), thetas)

    def by_entity(self, theta: Array, edges: Array) -> Array:
        """The log-likelihood of each entity."""
        sharing = np.bincount(self.place)
        totals = np.zeros(len(sharing))
        add_loglik.function(theta, edges, *self.packed, totals, np.zeros(len(theta)))
        return (totals / sharing)[self.place] + self.constants


class SummedKernels:
    """The kernels of a cluster. θ goes out, and each one's value and gradient come back."""

    def __init__(self, kernels: Partitions) -> None:
        self.kernels = kernels

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        values, gradients = self.many(theta[None], edges)
        return values[0], gradients[0]

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        values, gradients = zip(*self.kernels(_serially, thetas, edges), strict=True)
        return np.sum(values, axis=0), np.sum(gradients, axis=0)


def _serially(kernel: Kernel, thetas: Array, edges: Array) -> tuple[Array, Array]:
    values, gradients = zip(
        *(kernel(np.array(theta), np.array(edges)) for theta in thetas), strict=True
    )
    return np.array(values), np.array(gradients)


@cache
def _load(permanent: bool) -> None:
    """Read the machine code from disk, or make it. The quadrature's waits until it is needed."""
    with uncollected():
        passes.one_pass.load()
        add_loglik.load()
        if permanent:
            nodes.integrated.load()


@linked(ANY_REALS, _ANY_PLACES, *_ANY_PACKED, ANY_REALS, ANY_REALS)
@compiled_for_threads
@made_from(*SOURCES)
def add_loglik(
    theta: Array,
    edges: Array,
    reals: Array,
    indices: Array,
    bounds: Array,
    depths: Array,
    totals: Array,
    gradient: Array,
) -> None:
    """Add the log-likelihood to `totals`, in one sum or by entity, and to the `gradient`."""
    given, grad = _parts(theta, edges), _parts(gradient, edges)
    q = inputs.q_of(given)
    d_step = inputs.filled(len(q), 0.0)
    first, noisy = 0, len(given.noise) > 0
    for number in range(len(depths)):
        block = _unpack(reals, indices, bounds[number])
        shape = depths[number], len(block.claims) // depths[number]
        own = totals[first : first + len(block.sharing)] if len(totals) > 1 else totals
        first += len(block.sharing)

        rates, beta0 = inputs.rates_of(given, block), inputs.beta0_of(given, block)
        lanes = passes.PassInput(
            block.claims.reshape(shape),
            block.carry.reshape(shape),
            spread(beta0, block.history).reshape(shape),
            spread(q, block.step).reshape(shape),
            given.p.reshape(()),
            given.steady.reshape(()),
            spread(spread(given.noise, block.line), block.history) if noisy else given.noise,
            block.weight,
            block.claimed,
        )
        if len(given.permanent_sd):
            cells, by_entity = _integrated((block, lanes, rates.cell, beta0, given, grad))
            for e in range(len(by_entity)):
                own[min(e, len(own) - 1)] += by_entity[e]
        else:
            cells = _one_pass((lanes, rates.cell, np.bool_(True)))

        inputs.add_rates(block, rates, cells.d_rate, cells.terms, grad)
        inputs.add_beta0(block, beta0, cells.d_beta0, given, grad)
        gather_back(cells.d_p, block.step, grad.p)
        gather_back(cells.d_q, block.step, d_step)
        gather_back(cells.terms, block.owner, own)
        for i in range(len(cells.d_noise)):
            grad.noise[block.line[block.history[i]]] += cells.d_noise[i]
    inputs.add_q(q, d_step, given, grad)


@inner
def _parts(v: Array, at: Array) -> KernelInput:
    """Cut θ, or its gradient, into views at the edges `at`."""
    return KernelInput(
        v[: at[1]],
        v[at[1] : at[2]],
        v[at[2] : at[3]],
        v[at[3] : at[4]],
        v[at[4] : at[5]],
        v[at[5] : at[6]],
        v[at[6] : at[7]],
        v[at[7] : at[8]],
        v[at[8] : at[9]],
        v[at[9] : at[10]],
        v[at[10] : at[11]],
        v[at[11] : at[12]],
        v[at[12] :],
    )


@inner
def _part(values: Array, bounds: Array, field: int) -> Array:
    return values[bounds[field, 0] : bounds[field, 1]]


@inner
def _unpack(reals: Array, indices: Array, at: Array) -> Block:
    """Read one block from the packed arrays. Each of its arrays is flat."""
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
        _part(reals, at, 9),
        _part(indices, at, 10),
        _part(indices, at, 11),
        _part(indices, at, 12),
        _part(indices, at, 13),
        _part(indices, at, 14),
        _part(indices, at, 15),
        _part(indices, at, 16),
        _part(indices, at, 17),
        _part(indices, at, 18),
        _part(indices, at, 19),
        _part(indices, at, 20),
    )
