"""Each entity's permanent factor U given its counts, for many parameter draws at once."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayeshf.core import quadrature, vectormath
from bayeshf.core.arrays import Array
from bayeshf.core.budgets import mixture_nodes
from bayeshf.core.compiling import compiled_for_threads, made_from
from bayeshf.core.mixture import equal_weights
from bayeshf.core.quadrature import Placement, Rule, by_entity, log_factor
from bayeshf.core.recursion import (
    Dynamics,
    State,
    Window,
    advance,
    as_arrays,
    credibility,
    with_noise,
)


class Mixture(NamedTuple):
    """U and its probability as (entity, component). Components run over nodes, then over draws.

    A model without the permanent factor has a mixture of one node, where U is 1.
    """

    factor: Array
    weight: Array
    nodes: int

    @classmethod
    def of_one_node(cls, entities: int, draws: int) -> "Mixture":
        return cls(np.broadcast_to(1.0, (entities, draws)), equal_weights((entities, draws)), 1)

    @property
    def is_one(self) -> bool:
        """Whether U is 1 throughout, as `of_one_node` makes it."""
        return not any(self.factor.strides) and bool((self.factor[:1, :1] == 1).all())

    def of(self, entities: Array) -> "Mixture":
        """The mixtures of some of the entities, which may repeat."""
        if self.is_one:
            return Mixture.of_one_node(len(entities), self.factor.shape[1])
        return Mixture(self.factor[entities], self.weight[entities], self.nodes)

    def tiled(self, values: Array) -> Array:
        """Repeat one value a draw, to give one value a component."""
        return values if self.nodes == 1 else np.tile(values, self.nodes)

    def tiled_dynamics(self, dynamics: Dynamics) -> Dynamics:
        return dynamics.map(lambda values: values if values.shape[-1] == 1 else self.tiled(values))

    def times(self, rates: Array) -> Array:
        """λ U as (..., entity, component), from λ as (..., entity, draw)."""
        if self.is_one:
            return rates
        by_node = self.factor.reshape(len(self.factor), self.nodes, rates.shape[-1])
        return (rates[..., None, :] * by_node).reshape(*rates.shape[:-1], self.factor.shape[1])

    def given(self, window: Window) -> Window:
        """The window given U, in which each component follows the paper's model."""
        return Window(window.counts, self.times(window.rates), self.tiled_dynamics(window.dynamics))

    def drawn(self, rng: np.random.Generator, copies: int) -> "Mixture":
        """Sample one U for each of so many `copies` of each draw, as nodes that weigh the same."""
        if self.nodes == 1:
            return self
        entities = len(self.factor)
        factor, weight = (v.reshape(entities, self.nodes, -1) for v in (self.factor, self.weight))
        level = rng.random((entities, copies, weight.shape[-1])) / weight.shape[-1]
        below = np.cumsum(weight, axis=1)
        node = sum(level > below[:, [k]] for k in range(self.nodes - 1))
        chosen = np.take_along_axis(factor, np.asarray(node), axis=1).reshape(entities, -1)
        return Mixture(chosen, equal_weights(chosen.shape), copies)


class Evidence:
    """The likelihood of U from the histories on a `window`, sorted by their `owner`."""

    def __init__(self, window: Window, owner: Array, entities: int, sigma: Array) -> None:
        self.window, self.owner, self.entities, self.sigma = window, owner, entities, sigma
        self.claims = window.counts.sum(axis=0)[:, None, None]
        self.arrays = as_arrays(*window)

    def loglik(self, rule: Rule) -> Array:
        """log ∫ p(counts | U) p(U) dU as (entity, draw), less the rows' y log λ − log y!."""
        return logsumexp(self._masses(Rule(*(part[:, None] for part in rule)))[1], axis=1)

    def mixture(self) -> Mixture:
        """The posterior of each entity's U, on evenly spaced nodes."""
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
        """The nodes z and the log of each one's mass, as (entity, node, draw)."""
        centre, scale = self._placement()
        z = centre + scale * rule.point
        return z, quadrature.log_mass(self._at(z), z, scale, rule.log_weight, np)

    def _placement(self) -> Placement:
        def loglik_at(points: list[Array]) -> list[Array]:
            return np.split(self._at(np.concatenate(points, axis=1)), len(points), axis=1)

        expected, beta0 = self.window.rates.sum(axis=0)[:, None], self.arrays[2][:, None]
        readings = quadrature.evidence(self.claims, expected, beta0, np)
        now = quadrature.first_guess(self.sigma, *map(self._summed, readings))
        left = np.full(now.centre.shape, quadrature.NEWTON_STEPS)
        for _ in range(quadrature.MOST_NEWTON_STEPS):
            if left.any():
                now, left = quadrature.search_step(now, left, self.sigma, loglik_at, np)
        return now

    def _at(self, z: Array) -> Array:
        """The log-likelihood given each z, in the shape of z."""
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
    noise: Array,
) -> None:
    """Filter each history at each node. `logliks` and `z` are (entity, node, draw)."""
    periods, histories, draws = rates.shape
    alpha, beta, lasting = np.empty(draws), np.empty(draws), np.empty(draws)
    for i in range(histories):
        prior, claims, variance = beta0[i % len(beta0)], counts[:, i].sum(), noise[i % len(noise)]
        noisy = variance.any()
        size, scale = (np.empty(draws), np.empty(draws)) if noisy else (alpha, beta)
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
                for d in range(draws if noisy else 0):
                    size[d], scale[d] = with_noise(State(alpha[d], beta[d]), variance[d])
                for d in range(draws if count else 0):
                    after = scale[d] + rate[d] * lasting[d]
                    total[d] += vectormath.first_claims_term(size[d], after, count)
                for d in range(draws if count > vectormath.FACTORS else 0):
                    after = scale[d] + rate[d] * lasting[d]
                    total[d] += vectormath.further_claims_term(size[d], after, count)
                for d in range(draws):
                    total[d] -= size[d] * vectormath.log1p(rate[d] * lasting[d] / scale[d])
                for d in range(draws):
                    state, mean = State(alpha[d], beta[d]), rate[d] * lasting[d]
                    w = credibility(mean, variance[d]) if noisy else 1.0
                    alpha[d], beta[d] = advance(
                        state, w * count, w * mean, prior[d], p_now[d], q_now[d], steady
                    )
