"""Parameter draws, and the filter that runs all of them over a panel at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, gammaln, logit

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, threaded
from bayeshf.core.classes import VarianceClass
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.permanent import NO_FACTOR, Evidence, Mixture, mixture_nodes
from bayeshf.core.recursion import Dynamics, Window, log_terms
from bayeshf.data.panel.rows import Panel, Rows, Traits
from bayeshf.terms import dispersion
from bayeshf.terms.regression import Regression
from bayeshf.terms.walk import WalkDraws

MIXED_DRAWS = 1000
"""With the permanent factor each draw has several nodes, so forecasts use at most so many."""
_FEW_DRAWS = 8
"""Up to so many draws get the finest quadrature, whatever the fit has used."""


@dataclass(frozen=True, eq=False)
class Draws(Regression):
    """The parameters of the counts.

    `first_step` is that of the first fitted period, `centre` each line's mean of the traits, and
    `nodes` the size of the quadrature that the fit has needed.
    """

    variance: VarianceClass
    first_step: int
    centre: Array
    nodes: int

    @property
    def permanent_sd(self) -> Array | None:
        names = self.wiring.feeds.get("permanent_sd")
        return self.values[names[0]] if names else None

    @property
    def components(self) -> int:
        """How many values an entity's forecast mixes over."""
        return len(self) * (1 if self.permanent_sd is None else mixture_nodes(len(self)))

    def for_mixing(self, most: int = MIXED_DRAWS) -> Self:
        return self if self.permanent_sd is None else self.thinned(most)

    @cached_property
    def walk(self) -> WalkDraws | None:
        return WalkDraws(self, self.first_step) if "walk" in self.wiring.feeds else None

    @cached_property
    def _factors(self) -> dict[int, Array]:
        return {}

    def rates(self, rows: Rows, which: Array) -> Array:
        """λ of some rows, as (row, draw)."""
        used, pattern = np.unique(rows.covariates.pattern[which], return_inverse=True)
        linear = self.linear(rows.covariates, used)
        rates = np.exp(linear, out=linear)[pattern]
        rates *= rows.at_risk[which, None]
        if self.walk is not None and len(which):
            step = rows.step[which]
            if (last := int(step.max())) not in self._factors:
                self._factors[last] = np.exp(self.walk.levels(last))
            rates *= self._factors[last][rows.line[which], step - self.first_step]
        return rates

    def beta0(self, traits: Traits) -> Array:
        """As (history, draw). Where no history differs from the average one, as (draw,)."""
        if self.wiring.lines == 1 and "dispersion" not in self.values:
            return self.values["beta0"].ravel()
        typical = self.part("beta0")[traits.line, 0]
        if "dispersion" not in self.values:
            return typical
        columns = dispersion.columns(traits, dispersion.centring(self.centre))
        return dispersion.beta0(typical, columns, self.values["dispersion"].T)

    def dynamics(self, step: Array, traits: Traits, started: Array | None = None) -> Dynamics:
        """The dynamics on a grid of calendar steps. A state stands still until `started`."""
        p, q = (
            self.values[name] if fixed is None else np.float64(fixed)
            for name, fixed in (("p", self.variance.p), ("q", self.variance.q))
        )
        if self.variance.by_step:
            steps, where = np.unique(step, return_inverse=True)
            by_step = np.reshape([self._q_at(s) for s in steps], (len(steps), len(self)))
            q = by_step[where.reshape(step.shape)]
        else:
            q = np.reshape(q, (1, 1, -1))
        if self.variance.q is None and started is not None and not started.all():
            q = np.where(started[..., None], q, 1.0)
        return Dynamics(self.beta0(traits), np.reshape(p, (1, 1, -1)), q, self.variance.steady)

    def _q_at(self, step: int) -> Array:
        """A fitted step has its own q. Any other takes a fresh one from the pooled distribution.

        The noise is seeded by the step, so that every entity and every call share it.
        """
        fitted, index = self.values["q"], int(step - self.first_step)
        if 0 <= index < fitted.shape[1]:
            return fitted[:, index]
        if "q_sd" not in self.values:
            return fitted.mean(axis=1)
        noise = np.random.default_rng(abs(index)).standard_normal(len(self))
        return expit(logit(self.values["q_mean"]) + self.values["q_sd"] * noise)

    def on(self, panel: Panel, grid: Grid, traits: Traits, rates: Array | None = None) -> Window:
        """Part of a panel, whose histories have `traits` and whose rows have `rates`."""
        rates = self.rates(panel, grid.row) if rates is None else rates
        dynamics = self.dynamics(grid.step, traits, np.cumsum(grid.seen, axis=0) > 0)
        return Window(grid.take(panel.count), grid.total(rates), dynamics)

    def mixture(self, panel: Panel, entities: Array, before: int | None = None) -> Mixture:
        """The permanent factors of `entities`, given their counts `before` a step or all of them.

        An entity of −1 has no counts.
        """
        if self.permanent_sd is None:
            return NO_FACTOR
        members, owner = panel.holdings.items(entities)
        grid = panel.histories.grid(members)
        if before is not None:
            earlier = panel.step[grid.row] < before
            grid = Grid(grid.step, grid.row[earlier], grid.cell[earlier])
        window = self.on(panel, grid, panel.traits[members])
        return Evidence(window, owner, len(entities), self.permanent_sd).mixture()


def loglik_chunks(panel: Panel, draws: Draws, entities: Array) -> Iterator[Array]:
    """Groups of positions in `entities` that are small enough for `chunk_loglik`."""
    nodes = 0 if draws.permanent_sd is None else _nodes(draws)
    return chunks(panel.load[entities] + nodes * panel.holdings.size[entities], len(draws))


def _nodes(draws: Draws) -> int:
    return quadrature.NODES[-1] if len(draws) <= _FEW_DRAWS else draws.nodes


def chunk_loglik(panel: Panel, draws: Draws, entities: Array, nodes: int | None = None) -> Array:
    """The log-likelihood of all of a few entities' counts, as (entity, draw)."""
    members, owner = panel.holdings.items(entities)
    grid = panel.histories.grid(members)
    rates, count = draws.rates(panel, grid.row), panel.count[grid.row]
    window = draws.on(panel, grid, panel.traits[members], rates)

    def summed(by_cell: Array) -> Array:
        return quadrature.by_entity(by_cell.sum(axis=0), owner, len(entities))

    def of_rows(means: Array) -> Array:
        """Each cell's sum of y log mean − log y!."""
        claimed = count > 0
        part, y = Grid(grid.step, grid.row[claimed], grid.cell[claimed]), count[claimed, None]
        return part.total(y * np.log(means[claimed]) - gammaln(y + 1))

    if draws.permanent_sd is not None:
        evidence = Evidence(window, owner, len(entities), draws.permanent_sd)
        rule = quadrature.gauss_hermite(nodes or _nodes(draws))
        return evidence.loglik(rule) + summed(of_rows(rates))
    terms = log_terms(*window)
    if grid.shared:  # a period's claims fall on its rows as a multinomial
        terms += of_rows(rates / window.rates.reshape(grid.step.size, -1)[grid.cell])
        terms += gammaln(window.counts + 1)[..., None]
    return summed(terms)


def distinct_histories(panel: Panel, draws: Draws) -> tuple[Array, Array]:
    return panel.distinct(calendar=draws.variance.by_step or draws.walk is not None)


def quadrature_error(panel: Panel, draws: Draws) -> float:
    """The largest error of the draws' quadrature in any entity's log-likelihood."""
    examples = distinct_histories(panel, draws)[0]

    def error(members: Array) -> float:
        sizes = draws.nodes, 2 * draws.nodes + 1
        used, finer = (chunk_loglik(panel, draws, examples[members], size) for size in sizes)
        return float(np.nan_to_num(np.abs(used - finer)).max())

    return max(threaded(error, loglik_chunks(panel, draws, examples)))


def entity_loglik(panel: Panel, draws: Draws) -> Array:
    """The log-likelihood of each entity's whole history, as (entity, draw)."""
    examples, inverse = distinct_histories(panel, draws)
    out = np.empty((len(examples), len(draws)))

    def fill(members: Array) -> None:
        out[members] = chunk_loglik(panel, draws, examples[members])

    list(threaded(fill, loglik_chunks(panel, draws, examples)))
    return out[inverse]


def total_loglik(panel: Panel, draws: Draws) -> Array:
    """The log-likelihood of the whole panel for each draw."""
    examples, inverse = distinct_histories(panel, draws)
    weight = np.bincount(inverse)

    def weighted(members: Array) -> Array:
        return weight[members] @ chunk_loglik(panel, draws, examples[members])

    return sum(threaded(weighted, loglik_chunks(panel, draws, examples)), np.zeros(len(draws)))
