"""Each entity's permanent factor U given its counts, for many parameter draws at once."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayeshf.core import quadrature, vectormath
from bayeshf.core.arrays import Array
from bayeshf.core.compiling import compiled_for_threads, made_from
from bayeshf.core.quadrature import Placement, Rule, by_entity, log_factor
from bayeshf.core.recursion import Dynamics, State, Window, advance, as_arrays

_FEWEST_NODES, _FEWEST_COMPONENTS = 10, 300


class Mixture(NamedTuple):
    """U and its probability as (entity, component). Components run over nodes, then over draws.

    `NO_FACTOR` stands for U = 1, where the components are the draws and weigh the same.
    """

    factor: Array | None
    weight: Array | None
    nodes: int

    def of(self, entities: Array) -> "Mixture":
        if self.factor is None or self.weight is None:
            return self
        return Mixture(self.factor[entities], self.weight[entities], self.nodes)

    def tiled(self, values: Array) -> Array:
        """From one value a draw to one a component."""
        return values if self.nodes == 1 else np.tile(values, self.nodes)

    def tiled_dynamics(self, dynamics: Dynamics) -> Dynamics:
        beta0, p, q = (v if v.shape[-1] == 1 else self.tiled(v) for v in dynamics[:3])
        return Dynamics(beta0, p, q, dynamics.steady)

    def weights(self, copies: int) -> Array | None:
        """Once each component is repeated so many times."""
        return None if self.weight is None else np.repeat(self.weight / copies, copies, axis=1)

    def times(self, rates: Array) -> Array:
        """λ U as (..., entity, component), from λ as (..., entity, draw)."""
        if self.factor is None:
            return rates
        by_node = self.factor.reshape(len(self.factor), self.nodes, rates.shape[-1])
        return (rates[..., None, :] * by_node).reshape(*rates.shape[:-1], self.factor.shape[1])

    def given(self, window: Window) -> Window:
        """The paper's model that holds in each component."""
        return Window(window.counts, self.times(window.rates), self.tiled_dynamics(window.dynamics))

    def drawn(self, rng: np.random.Generator, copies: int) -> "Mixture":
        """One U for each of so many `copies` of each draw, as nodes that weigh the same."""
        if self.factor is None or self.weight is None:
            return self
        entities = len(self.factor)
        factor, weight = (v.reshape(entities, self.nodes, -1) for v in (self.factor, self.weight))
        level = rng.random((entities, copies, weight.shape[-1])) / weight.shape[-1]
        below = np.cumsum(weight, axis=1)
        node = sum(level > below[:, [k]] for k in range(self.nodes - 1))
        chosen = np.take_along_axis(factor, np.asarray(node), axis=1).reshape(entities, -1)
        return Mixture(chosen, np.full(chosen.shape, 1 / chosen.shape[1]), copies)


NO_FACTOR = Mixture(None, None, 1)


def mixture_nodes(draws: int) -> int:
    return max(_FEWEST_NODES, _FEWEST_COMPONENTS // draws)


class Evidence:
    """The histories on a `window`, sorted by their `owner` among so many `entities`."""

    def __init__(self, window: Window, owner: Array, entities: int, sigma: Array) -> None:
        self.window, self.owner, self.entities, self.sigma = window, owner, entities, sigma
        self.claims = window.counts.sum(axis=0)[:, None, None]
        self.arrays = as_arrays(*window)

    def loglik(self, rule: Rule) -> Array:
        """With U integrated out, as (entity, draw), and without the rows' y log λ − log y!."""
        return logsumexp(self._masses(Rule(*(part[:, None] for part in rule)))[1], axis=1)

    def mixture(self) -> Mixture:
        draws = len(self.sigma)
        nodes = mixture_nodes(draws)
        z, log_mass = self._masses(quadrature.even_rule(nodes, draws))
        factor, weight = np.exp(log_factor(self.sigma, z)), softmax(log_mass, axis=1)
        # Without any history the mean is 1, which the nodes give only to within their error.
        unseen = self._summed(self.window.rates[..., 0].sum(axis=0)) == 0
        factor[unseen] /= (weight[unseen] * factor[unseen]).sum(axis=1, keepdims=True)
        flat = self.entities, nodes * draws
        return Mixture(factor.reshape(flat), weight.reshape(flat) / draws, nodes)

    def _masses(self, rule: Rule) -> tuple[Array, Array]:
        """z and its log mass, as (entity, node, draw)."""
        centre, scale = self._placement()
        z = centre + scale * rule.point
        return z, quadrature.log_mass(self._at(z), z, scale, rule.log_weight, np)

    def _placement(self) -> Placement:
        expected, beta0 = self.window.rates.sum(axis=0)[:, None], self.arrays[2][:, None]
        readings = quadrature.evidence(self.claims, expected, beta0, np)
        now = quadrature.first_guess(self.sigma, *map(self._summed, readings))
        for _ in range(quadrature.NEWTON_STEPS):
            z = now.centre + now.scale * np.array(quadrature.STENCIL)[:, None]
            low, middle, high = np.split(self._at(z), 3, axis=1)
            now = quadrature.newton_step(now, self.sigma, low, middle, high, np)
        return now

    def _at(self, z: Array) -> Array:
        logliks = np.zeros(z.shape)
        _add_logliks(logliks, z, np.array(self.sigma), self.owner.astype("int64"), *self.arrays)
        return logliks

    def _summed(self, values: Array) -> Array:
        return by_entity(values, self.owner, self.entities)


@compiled_for_threads
@made_from("core/quadrature", "core/recursion", "core/vectormath")
def _add_logliks(
    logliks: Array,
    z: Array,
    sigma: Array,
    owner: Array,
    counts: Array,
    rates: Array,
    beta0: Array,
    p: Array,
    q: Array,
    steady: float,
) -> None:
    """Filter each history at each node. `logliks` and `z` are (entity, node, draw)."""
    periods, histories, draws = rates.shape
    alpha, beta, lasting = np.empty(draws), np.empty(draws), np.empty(draws)
    for i in range(histories):
        prior, claims = beta0[i % len(beta0)], counts[:, i].sum()
        for node in range(z.shape[1]):
            total, point = logliks[owner[i], node], z[owner[i], node]
            for d in range(draws):
                logged = log_factor(sigma[d], point[d])
                lasting[d] = vectormath.exp(logged)
                total[d] += claims * logged
            for d in range(draws):
                alpha[d] = beta[d] = prior[d]
            for t in range(periods):
                count, rate = counts[t, i], rates[t, i]
                p_now, q_now = p[t % len(p), i % p.shape[1]], q[t % len(q), i % q.shape[1]]
                for d in range(draws if count else 0):
                    after = beta[d] + rate[d] * lasting[d]
                    total[d] += vectormath.first_claims_term(alpha[d], after, count)
                for d in range(draws if count > vectormath.FACTORS else 0):
                    after = beta[d] + rate[d] * lasting[d]
                    total[d] += vectormath.further_claims_term(alpha[d], after, count)
                for d in range(draws):
                    total[d] -= alpha[d] * vectormath.log1p(rate[d] * lasting[d] / beta[d])
                for d in range(draws):
                    state, mean = State(alpha[d], beta[d]), rate[d] * lasting[d]
                    alpha[d], beta[d] = advance(
                        state, count, mean, prior[d], p_now[d], q_now[d], steady
                    )
