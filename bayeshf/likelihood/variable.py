"""The random variable behind `HarveyFernandes` and `conditional`.

One scan serves both. It takes a row's count from the data where that is given, and draws it where
it is not. The given rows come first, and the variable's value is that of the others.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from bayeshf.core import quadrature
from bayeshf.core.arrays import Tensor
from bayeshf.core.recursion import State
from bayeshf.core.simulation import LARGEST_MEAN
from bayeshf.likelihood import scan
from bayeshf.likelihood.factor_graph import FactorPosterior
from bayeshf.likelihood.keys import Layout, RowKeys


class Inputs(NamedTuple):
    """The variable's parameters. Without a permanent factor, the `rule` has one node.

    `rate` is for all rows and `given` has the counts of the first ones. beta0 is by history, and p
    and q are by history and step, where an axis of length 1 stands for all.
    """

    rate: Tensor
    beta0: Tensor
    p: Tensor
    q: Tensor
    sigma: Tensor
    steady: Tensor
    given: Tensor
    rule: quadrature.Rule
    layout: Layout

    @classmethod
    def of(cls, *flat: Tensor) -> "Inputs":
        rate, beta0, p, q, sigma, steady, given, point, log_weight, *layout = flat
        rule = quadrature.Rule(point, log_weight)
        return cls(rate, beta0, p, q, sigma, steady, given, rule, Layout(*layout))

    @property
    def flat(self) -> list[Tensor]:
        return [pt.as_tensor(value) for value in (*self[:-2], *self.rule, *self.layout)]

    @property
    def permanent(self) -> bool:
        return bool(self.rule.point.type.shape != (1,))

    @property
    def known(self) -> int:
        """How many rows have their count given."""
        return int(self.given.type.shape[0])

    def on_grid(self, by_row: Tensor) -> Tensor:
        """The values of the first rows in their cells, and 0 in all others."""
        cell = self.layout.cell[: by_row.shape[0]]
        flat = pt.zeros(self.layout.owner.size)[cell].set(by_row.astype("float64"))
        return flat.reshape(self.layout.owner.shape)

    def cells(self, rate: Tensor, count: Tensor) -> scan.Cells:
        """Everything on the grid. Rows beyond those of `rate` are not observed."""
        layout = self.layout

        def spread(value: Tensor) -> Tensor:
            if all(value.type.broadcastable):
                return value.squeeze()
            axes = zip((layout.owner, layout.step), value.type.broadcastable, strict=True)
            return value[tuple(0 if single else index for index, single in axes)]

        rate, p, q = self.on_grid(rate), spread(self.p), spread(self.q)
        if not all(layout.hold.type.broadcastable):
            p, q = pt.switch(layout.hold, 1.0, p), pt.switch(layout.hold, 1.0, q)
        # A history starts afresh in every cell up to its first observed one.
        observed = (rate > 0).astype("int64")
        earlier = pt.cumsum(observed, axis=0) - observed
        carry = earlier > earlier.ravel()[layout.head]
        beta0 = spread(self.beta0[:, None])
        return scan.Cells(rate, self.on_grid(count), carry, beta0, p, q, self.steady)

    def factor_posterior(self, cells: scan.Cells) -> FactorPosterior:
        return FactorPosterior(cells, self.layout.owner, self.layout.entity, self.sigma)

    @property
    def given_cells(self) -> scan.Cells:
        return self.cells(self.rate[: self.known], self.given)

    def loglik(self, count: Tensor) -> Tensor:
        """By entity, the log-likelihood of the counts of the first rows."""
        rate, layout = self.rate[: count.shape[0]], self.layout
        cells, entity = self.cells(rate, count), layout.entity[layout.owner.ravel()]
        if self.permanent:
            total = self.factor_posterior(cells).loglik(self.rule)
        else:
            total = pt.zeros(entity.max() + 1)[entity].inc(scan.log_terms(cells))
        y = count.astype("float64")
        by_row = y * pt.log(pt.switch(y > 0, rate, 1.0)) - pt.gammaln(y + 1)
        owner = entity[layout.cell[: count.shape[0]]]
        return total[owner].inc(pt.switch(y < 0, -np.inf, by_row))

    def mean_factor(self) -> Tensor:
        """E(U Θ | given counts) of the other rows. The mean of Θ moves alike, observed or not."""
        cells = self.given_cells
        if self.permanent:
            by_cell = self.factor_posterior(cells).mean_factor(self.rule)
        else:
            by_cell = scan.forward(cells).mean
        return by_cell.ravel()[self.layout.cell[self.known :]]

    def draw(self, rng: Tensor) -> tuple[Tensor, Tensor]:
        """The next generator, and the counts of the rows that are not given."""
        layout, cells = self.layout, self.cells(self.rate, self.given)
        is_given = self.on_grid(pt.ones(self.known))
        if self.permanent:
            rng, factor = self._draw_factor(rng)
            cells = cells._replace(rate=cells.rate * factor[layout.entity[layout.owner]])

        def period(
            t: Tensor, alpha: Tensor, beta: Tensor, rng: Tensor, rate: Tensor
        ) -> list[Tensor]:
            now = cells._replace(rate=rate).at(t)
            alpha, beta = scan.enter(State(alpha, beta), now)
            rng, gamma = pt.random.gamma(alpha, scale=1.0, rng=rng, return_next_rng=True)
            mean = pt.minimum(now.rate * gamma / beta, LARGEST_MEAN)
            rng, drawn = pt.random.poisson(mean, rng=rng, return_next_rng=True)
            count = pt.switch(is_given[t], now.claims, drawn)
            return [*scan.leave(State(alpha, beta), now._replace(claims=count)), rng, drawn]

        first = pt.ones(layout.owner.type.shape[1:])
        *_, next_rng, counts = pytensor.scan(
            period,
            sequences=[pt.arange(layout.owner.shape[0])],
            outputs_info=[first, first, rng, None],
            non_sequences=[cells.rate],  # or the scan would take in the drawing of U
            return_updates=False,
        )
        rows = layout.cell.type.shape[0] - self.known
        return next_rng, pt.specify_shape(counts.ravel()[layout.cell[self.known :]], rows)

    def _draw_factor(self, rng: Tensor) -> tuple[Tensor, Tensor]:
        if self.known:
            return self.factor_posterior(self.given_cells).draw(rng)
        entities = self.layout.entity.max() + 1
        rng, z = pt.random.normal(size=(entities,), rng=rng, return_next_rng=True)
        return rng, pt.exp(quadrature.log_factor(self.sigma, z))


class HarveyFernandesRV(SymbolicRandomVariable):
    """`keys` are those of the rows, for `conditional` to continue them."""

    name = "harvey_fernandes"
    extended_signature = (
        "[rng],[size],(m),(e),(a,b),(c,d),(),(),(g),(k),(k),(m),(h),(t,w),(t,w),(t,w),(u,v)"
        "->[rng],(n)"
    )
    _print_name = ("HarveyFernandes", "\\operatorname{HarveyFernandes}")
    keys: RowKeys

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if getattr(size.type, "shape", (0,)) != (0,):
            raise ValueError("HarveyFernandes has one value a row. Use pm.draw for several draws.")
        inputs = [value.type() for value in (rng, size, *parameters)]
        outputs = Inputs.of(*inputs[2:]).draw(inputs[0])
        return cls(inputs=inputs, outputs=list(outputs))(rng, size, *parameters)

    def dist_params(self, node: Any) -> list[Tensor]:
        """What PyMC prints: the rate, beta0, p, q and any σ, without the layout."""
        inputs = Inputs.of(*node.inputs[2:])
        return list(inputs[: 5 if inputs.permanent else 4])
