"""The permanent factor U in a PyTensor graph, by the adaptive quadrature of `core.quadrature`."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeshf.core import quadrature
from bayeshf.core.arrays import Tensor
from bayeshf.core.quadrature import Placement, Rule
from bayeshf.likelihood import scan
from bayeshf.likelihood.scan import Cells

_GRID_NODES, _GRID_SPACE = 32, 0.5
"""U is drawn from an even grid of so many nodes, so many posterior standard deviations apart."""


class FactorPosterior:
    """Each entity's U given its counts. Each node is one more set of lanes for the scan.

    `history` is each cell's, and `owner` each history's entity.
    """

    def __init__(self, cells: Cells, history: Tensor, owner: Tensor, sigma: Tensor) -> None:
        self.cells, self.history, self.owner, self.sigma = cells, history, owner, sigma
        self.entities = owner.max() + 1
        self.claims = self._by_history(cells.claims)
        self.placement = self._place_nodes()

    def loglik(self, rule: Rule) -> Tensor:
        """The sum of `scan.log_terms` by entity, with U integrated out."""
        return pt.logsumexp(self._masses(rule)[1], axis=0)

    def mean_factor(self, rule: Rule) -> Tensor:
        """By cell, the mean of U Θ before its count. U is given all the entity's counts."""
        z, log_mass = self._masses(rule)
        lanes, place = self._lanes(z, rule.point.type.shape[0])
        factor = pt.exp(quadrature.log_factor(self.sigma, z))
        weighted = (pt.special.softmax(log_mass, axis=0) * factor).ravel()[place]
        by_node = weighted * scan.forward(lanes).mean
        return by_node.reshape((by_node.shape[0], z.shape[0], -1)).sum(axis=1)

    def draw(self, rng: Tensor) -> tuple[Tensor, Tensor]:
        """The next generator, and one U for each entity.

        The grid is shifted at random, so that the draws fill the line and do not lie on its nodes.
        """
        rng, uniform = pt.random.uniform(size=(2, self.entities), rng=rng, return_next_rng=True)
        shift, level = uniform[0], uniform[1]
        points = _GRID_SPACE * (np.arange(_GRID_NODES)[:, None] - _GRID_NODES / 2 + shift)
        z = self.placement.centre + self.placement.scale * points
        weight = pt.special.softmax(self._given(z, _GRID_NODES) - z * z / 2, axis=0)
        node = (level > pt.cumsum(weight, axis=0)[:-1]).sum(axis=0)
        return rng, pt.exp(quadrature.log_factor(self.sigma, z[node, pt.arange(self.entities)]))

    def _by_history(self, values: Tensor) -> Tensor:
        return pt.zeros(self.owner.shape[0])[self.history.ravel()].inc(values.ravel())

    def _by_entity(self, values: Tensor) -> Tensor:
        return pt.zeros(self.entities)[self.owner].inc(values)

    def _lanes(self, z: Tensor, nodes: int) -> tuple[Cells, Tensor]:
        """The cells at each z (node, entity) side by side, and each one's flat place in z."""
        lanes = Cells(*(pt.tile(x, (1, nodes)) if x.ndim else x for x in self.cells))
        entity = self.owner[self.history]
        place = entity[:, None] + self.entities * np.arange(nodes)[:, None]
        place = place.reshape((entity.shape[0], -1))
        factor = pt.exp(quadrature.log_factor(self.sigma, z)).ravel()[place]
        return lanes._replace(rate=lanes.rate * factor), place

    def _given(self, z: Tensor, nodes: int) -> Tensor:
        """The log-likelihood given z (node, entity), in the same shape."""
        lanes, place = self._lanes(z, nodes)
        sums = pt.zeros(nodes * self.entities)[place.ravel()].inc(scan.log_terms(lanes))
        of_claims = self._by_entity(self.claims) * quadrature.log_factor(self.sigma, z)
        return sums.reshape((nodes, -1)) + of_claims

    def _place_nodes(self) -> Placement:
        """Newton's method for the mode and curvature. The integral has no gradient in them."""
        cells, expected = self.cells, self._by_history(self.cells.rate)
        beta0 = self._by_history(cells.beta0 * cells.rate) / (expected + 1e-300) + 1e-300
        readings = quadrature.evidence(self.claims, expected, beta0, pt)
        now = quadrature.first_guess(self.sigma, *map(self._by_entity, readings))
        for _ in range(quadrature.NEWTON_STEPS):
            at = self._given(now.centre + now.scale * np.array(quadrature.STENCIL)[:, None], 3)
            now = quadrature.newton_step(now, self.sigma, at[0], at[1], at[2], pt)
        return Placement(*map(pytensor.gradient.disconnected_grad, now))

    def _masses(self, rule: Rule) -> tuple[Tensor, Tensor]:
        """z and its log mass, as (node, entity)."""
        centre, scale = self.placement
        z = centre + scale * rule.point[:, None]
        loglik = self._given(z, rule.point.type.shape[0])
        return z, quadrature.log_mass(loglik, z, scale, rule.log_weight[:, None], pt)
