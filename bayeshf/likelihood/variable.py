"""The random variable behind `HarveyFernandes` and `conditional`.

One scan serves both. It takes a row's count from the data where that is given, and draws it where
it is not. The given rows come first, and the variable's value is that of the others.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from bayeshf.core import quadrature
from bayeshf.core.arrays import Tensor
from bayeshf.core.layout import Lanes, Runs, lay_in_lanes
from bayeshf.core.quadrature import TINY, Placement, Rule
from bayeshf.core.recursion import State, with_noise
from bayeshf.core.simulation import LARGEST_MEAN
from bayeshf.data.panel.rows import RowIndex
from bayeshf.likelihood import scan
from bayeshf.likelihood.scan import Cells

_NEWTON_STEPS = 6
"""A graph has a fixed number, since JAX cannot stop a scan early."""
_GRID_NODES, _GRID_SPACE = 32, 0.5
"""U is drawn from an even grid of so many nodes, so many posterior standard deviations apart."""


class FactorPosterior:
    """Each entity's U given its counts. Each node is one more set of lanes for the scan.

    `history` and any `noise` are each cell's, and `owner` is each history's entity.
    """

    def __init__(
        self, cells: Cells, history: Tensor, owner: Tensor, sigma: Tensor, noise: Tensor = None
    ) -> None:
        self.noise = noise
        self.cells, self.history, self.owner, self.sigma = cells, history, owner, sigma
        self.entities = owner.max() + 1
        self.claims = self._by_history(cells.claims)

    def loglik(self, rule: Rule) -> Tensor:
        """The sum of `scan.log_terms` by entity, with U integrated out."""
        return pt.logsumexp(self._masses(rule)[1], axis=0)

    def mean_factor(self, rule: Rule) -> Tensor:
        """The mean of U Θ before each cell's count, with U given all counts."""
        z, log_mass = self._masses(rule)
        lanes, noise, place = self._lanes(z, rule.point.type.shape[0])
        factor = pt.exp(quadrature.log_factor(self.sigma, z))
        weighted = (pt.special.softmax(log_mass, axis=0) * factor).ravel()[place]
        by_node = weighted * scan.forward(scan.weighted(lanes, noise)).mean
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
        return pt.zeros(self.owner.shape[0], dtype="float64")[self.history.ravel()].inc(
            values.ravel()
        )

    def _by_entity(self, values: Tensor) -> Tensor:
        return pt.zeros(self.entities, dtype="float64")[self.owner].inc(values)

    def _lanes(self, z: Tensor, nodes: int) -> tuple[Cells, Tensor, Tensor]:
        """The cells and their noise at each z (node, entity) side by side, and their places."""
        lanes = Cells(*(pt.tile(x, (1, nodes)) if x.ndim else x for x in self.cells))
        entity = self.owner[self.history]
        place = entity[:, None] + self.entities * np.arange(nodes)[:, None]
        place = place.reshape((entity.shape[0], -1))
        factor = pt.exp(quadrature.log_factor(self.sigma, z)).ravel()[place]
        noise = None if self.noise is None else pt.tile(self.noise, (1, nodes))
        return lanes._replace(rate=lanes.rate * factor), noise, place

    def _given(self, z: Tensor, nodes: int) -> Tensor:
        """The log-likelihood given z (node, entity), in the same shape."""
        lanes, noise, place = self._lanes(z, nodes)
        sums = pt.zeros(nodes * self.entities, dtype="float64")[place.ravel()].inc(
            scan.log_terms(lanes, noise)
        )
        of_claims = self._by_entity(self.claims) * quadrature.log_factor(self.sigma, z)
        return sums.reshape((nodes, -1)) + of_claims

    @cached_property
    def placement(self) -> Placement:
        """Where each entity's nodes lie. The integral has no gradient in their position."""
        cells, expected = self.cells, self._by_history(self.cells.rate)
        beta0 = self._by_history(cells.beta0 * cells.rate) / (expected + TINY) + TINY
        readings = quadrature.evidence(self.claims, expected, beta0, pt)
        guess = quadrature.first_guess(self.sigma, *map(self._by_entity, readings))

        def step(centre: Tensor, scale: Tensor, left: Tensor, *inputs: Tensor) -> list[Tensor]:
            inner = FactorPosterior(Cells(*inputs[: len(cells)]), *inputs[len(cells) :])

            def loglik_at(points: list[Tensor]) -> list[Tensor]:
                found = inner._given(pt.stack(points), len(points))
                return [found[k] for k in range(len(points))]

            now, left = quadrature.search_step(
                Placement(centre, scale), left, inner.sigma, loglik_at, pt
            )
            return [*now, left]

        inputs = [*cells, self.history, self.owner, self.sigma]
        *paths, _ = pytensor.scan(
            step,
            outputs_info=[*guess, pt.full_like(guess.centre, quadrature.NEWTON_STEPS)],
            non_sequences=inputs if self.noise is None else [*inputs, self.noise],
            n_steps=_NEWTON_STEPS,
            return_updates=False,
        )
        return Placement(*(pytensor.gradient.disconnected_grad(path[-1]) for path in paths))

    def _masses(self, rule: Rule) -> tuple[Tensor, Tensor]:
        """The nodes z and the log of each one's mass, as (node, entity)."""
        centre, scale = self.placement
        z = centre + scale * rule.point[:, None]
        loglik = self._given(z, rule.point.type.shape[0])
        return z, quadrature.log_mass(loglik, z, scale, rule.log_weight[:, None], pt)


class Arguments(NamedTuple):
    """The variable's parameters. Without a permanent factor, the `rule` has one node.

    `rate` is for all rows and `given` has the counts of the first ones. beta0 is by history, and p
    and q are by history and step, where an axis of length 1 stands for all. `entity` is by history.
    So is `noise`, which is empty without one. `slots` lists the rows at each depth of the `lanes`.
    `compiled` is the kernel's log-likelihood of the observed counts, or else empty.
    """

    rate: Tensor
    beta0: Tensor
    p: Tensor
    q: Tensor
    sigma: Tensor
    steady: Tensor
    given: Tensor
    noise: Tensor
    compiled: Tensor
    entity: Tensor
    slots: Tensor
    rule: quadrature.Rule
    lanes: Lanes

    @classmethod
    def of(cls, *flat: Tensor) -> "Arguments":
        """The inverse of `flat`."""
        *own, point, log_weight, cell, history, step, head = flat
        return cls._make(
            [*own, quadrature.Rule(point, log_weight), Lanes(cell, history, step, head)]
        )

    @property
    def flat(self) -> list[Tensor]:
        return [pt.as_tensor(value) for value in (*self[:-2], *self.rule, *self.lanes)]

    @property
    def permanent(self) -> bool:
        return bool(self.rule.point.type.shape != (1,))

    @property
    def known(self) -> int:
        """How many rows have their count given."""
        return int(self.given.type.shape[0])

    def on_grid(self, by_row: Tensor) -> Tensor:
        """The sum in each cell of the values of the first rows."""
        cell = self.lanes.cell[: by_row.shape[0]]
        flat = pt.zeros(self.lanes.history.size, dtype="float64")[cell].inc(
            by_row.astype("float64")
        )
        return flat.reshape(self.lanes.history.shape)

    def cells(self, rate: Tensor, count: Tensor) -> scan.Cells:
        """Lay the rates, counts and parameters in the lanes. Later rows are not observed."""
        lanes = self.lanes

        def spread(value: Tensor) -> Tensor:
            if all(value.type.broadcastable):
                return value.squeeze()
            axes = zip((lanes.history, lanes.step), value.type.broadcastable, strict=True)
            return value[tuple(0 if single else index for index, single in axes)]

        rate, p, q = self.on_grid(rate), spread(self.p), spread(self.q)
        # A history starts afresh in every cell up to its first observed one.
        observed = (rate > 0).astype("int64")
        earlier = pt.cumsum(observed, axis=0) - observed
        carry = earlier > earlier.ravel()[lanes.head]
        beta0 = spread(self.beta0[:, None])
        return scan.Cells(rate, self.on_grid(count), carry, beta0, p, q, self.steady)

    @property
    def cell_noise(self) -> Tensor | None:
        """The variance of each cell's noise, if the model has one."""
        if self.noise.type.shape == (0,):
            return None
        single = self.noise.type.shape == (1,)
        return self.noise[pt.zeros_like(self.lanes.history) if single else self.lanes.history]

    def factor_posterior(self, cells: scan.Cells) -> FactorPosterior:
        return FactorPosterior(cells, self.lanes.history, self.entity, self.sigma, self.cell_noise)

    @property
    def given_cells(self) -> scan.Cells:
        return self.cells(self.rate[: self.known], self.given)

    def loglik(self, count: Tensor) -> Tensor:
        """The log-likelihood of the counts of the first rows, by entity."""
        rate, lanes = self.rate[: count.shape[0]], self.lanes
        cells, entity = self.cells(rate, count), self.entity[lanes.history.ravel()]
        if self.permanent:
            total = self.factor_posterior(cells).loglik(self.rule)
        else:
            total = pt.zeros(entity.max() + 1, dtype="float64")[entity].inc(
                scan.log_terms(cells, self.cell_noise)
            )
        y = count.astype("float64")
        by_row = y * pt.log(pt.switch(y > 0, rate, 1.0)) - pt.gammaln(y + 1)
        owner = entity[lanes.cell[: count.shape[0]]]
        return total[owner].inc(pt.switch(y < 0, -np.inf, by_row))

    def mean_factor(self) -> Tensor:
        """E(U Θ | given counts) of the other rows. The mean of Θ moves alike, observed or not."""
        cells = self.given_cells
        if self.permanent:
            by_cell = self.factor_posterior(cells).mean_factor(self.rule)
        else:
            by_cell = scan.forward(scan.weighted(cells, self.cell_noise)).mean
        return by_cell.ravel()[self.lanes.cell[self.known :]]

    def draw(self, rng: Tensor) -> tuple[Tensor, Tensor]:
        """Draw the counts of the rows that are not given. The next generator comes first."""
        lanes, rate, noise = self.lanes, self.rate, self.cell_noise
        if self.permanent:
            rng, factor = self._draw_factor(rng)
            rate = rate * factor[self.entity[lanes.history.ravel()[lanes.cell]]]
        cells, is_given = self.cells(rate, self.given), self.on_grid(pt.ones(self.known))
        rows, width = lanes.cell.type.shape[0], lanes.history.type.shape[1]
        # An unused slot names one more row, whose rate is 0.
        slot_rate = pt.concatenate([rate, [0]])[self.slots]
        slot_lane = pt.concatenate([lanes.cell % width, [0]])[self.slots]

        def period(
            t: Tensor, alpha: Tensor, beta: Tensor, rng: Tensor, *inputs: Tensor
        ) -> list[Tensor]:
            now, own_rate = Cells(*inputs[:-1]).at(t), inputs[-1][t]
            state = seen = scan.enter(State(alpha, beta), now)
            if noise is not None:
                seen = with_noise(state, noise[t])
            rng, gamma = pt.random.gamma(seen.alpha, scale=1.0, rng=rng, return_next_rng=True)
            mean = pt.minimum(own_rate * (gamma / seen.beta)[slot_lane[t]], LARGEST_MEAN)
            rng, drawn = pt.random.poisson(mean, rng=rng, return_next_rng=True)
            total = pt.zeros_like(now.rate)[slot_lane[t]].inc(drawn)
            now = now._replace(claims=pt.switch(is_given[t], now.claims, total))
            return [
                *scan.leave(state, scan.weighted(now, None if noise is None else noise[t])),
                rng,
                drawn,
            ]

        first = pt.ones(width, dtype="float64")
        *_, next_rng, counts = pytensor.scan(
            period,
            sequences=[pt.arange(lanes.history.shape[0])],
            outputs_info=[first, first, rng, None],
            non_sequences=[*cells, slot_rate],  # or the scan would take in the drawing of U
            return_updates=False,
        )
        by_row = pt.zeros(rows + 1, dtype="int64")[self.slots.ravel()].set(counts.ravel())
        return next_rng, pt.specify_shape(by_row[self.known : rows], rows - self.known)

    def _draw_factor(self, rng: Tensor) -> tuple[Tensor, Tensor]:
        if self.known:
            return self.factor_posterior(self.given_cells).draw(rng)
        entities = self.entity.max() + 1
        rng, z = pt.random.normal(size=(entities,), rng=rng, return_next_rng=True)
        return rng, pt.exp(quadrature.log_factor(self.sigma, z))


def lanes_of(index: RowIndex, first_step: int) -> dict[str, Any]:
    """The `Arguments` that place some rows. Parameters by step count from `first_step`."""
    step = index.step - first_step
    # PyTensor takes an axis of length 1 to broadcast, which breaks its rewrites of the scan.
    lanes = lay_in_lanes(index.histories.history, step, least=2)
    cell, (depth, width) = index.in_table_order(lanes.cell), lanes.history.shape
    order = np.argsort(cell, kind="stable")
    at_depth = Runs(cell[order] // width, depth)
    slots = np.full((depth, max(int(at_depth.size.max()), 2)), len(cell))
    slots[np.arange(slots.shape[1]) < at_depth.size[:, None]] = order
    return {
        "entity": np.unique(index.owner, return_inverse=True)[1],
        "slots": slots,
        "lanes": lanes._replace(cell=cell, step=lanes.step.clip(0, max(step.max() - 1, 0))),
    }


class HarveyFernandesRV(SymbolicRandomVariable):
    """The Op of the variable. `index` has its rows, for `conditional` to continue them."""

    name = "harvey_fernandes"
    extended_signature = (
        "[rng],[size],(m),(e),(a,b),(c,d),(),(),(g),(i),(j),(h),(u,v),(k),(k),(m),(t,w),(t,w),(t,w)"
        "->[rng],(n)"
    )
    _print_name = ("HarveyFernandes", "\\operatorname{HarveyFernandes}")

    def __init__(self, *args: Any, index: RowIndex, **kwargs: Any) -> None:
        self.index = index
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(
        cls,
        *parameters: Tensor,
        index: RowIndex,
        size: Any = None,
        rng: Any = None,
    ) -> Tensor:
        """Make the variable from its `Arguments.flat`."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if getattr(size.type, "shape", (0,)) != (0,):
            raise ValueError("HarveyFernandes has one value a row. Use pm.draw for several draws.")
        inputs = [value.type() for value in (rng, size, *parameters)]
        outputs = list(Arguments.of(*inputs[2:]).draw(inputs[0]))
        op = cls(inputs=inputs, outputs=outputs, index=index)
        return op(rng, size, *parameters)

    def rebuild_rv(self, *parameters: Tensor, **kwargs: Any) -> Tensor:
        return self.rv_op(*parameters, index=self.index, **kwargs)

    def dist_params(self, node: Any) -> list[Tensor]:
        """The rate, beta0, p, q and any σ and noise, without the constants that place the rows."""
        arguments = Arguments.of(*node.inputs[2:])
        shown = list(arguments[: 5 if arguments.permanent else 4])
        return shown if arguments.cell_noise is None else [*shown, arguments.noise]
