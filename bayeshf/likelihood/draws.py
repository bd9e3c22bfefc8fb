"""Parameter draws, and the filter that runs all of them over a panel at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, gammaln, logit

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, sum_by, threaded
from bayeshf.core.classes import VarianceClass
from bayeshf.core.layout import Grid, blocks, chunks
from bayeshf.core.permanent import NO_FACTOR, Evidence, Mixture, mixture_nodes
from bayeshf.core.recursion import Dynamics, Window, log_terms
from bayeshf.data.panel.rows import DispersionRows, Panel, Rows
from bayeshf.terms import dispersion
from bayeshf.terms.regression import Regression
from bayeshf.terms.walk import WalkDraws

MIXED_DRAWS = 1000
"""With the permanent factor each draw has several nodes, so forecasts use at most so many."""
_BUDGET, _FEWEST = 10_000_000, 150
"""The fitted rows times the draws that a forecast aims at, and its fewest draws."""
_MATCHED_BUDGET, _FEWEST_MATCHED = 1_300_000, 64
"""The same where the draws are matched to the posterior's mean."""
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
        names = self.parameter_map.feeds.get("permanent_sd")
        return self.values[names[0]] if names else None

    @property
    def components(self) -> int:
        """How many values an entity's forecast mixes over."""
        return len(self) * (1 if self.permanent_sd is None else mixture_nodes(len(self)))

    def for_mixing(self, most: int = MIXED_DRAWS) -> Self:
        return self if self.permanent_sd is None else self.thinned(most)

    def enough(self, rows: int) -> int:
        """How many draws to mix over. A book of many `rows` knows its parameters well."""
        if self.matching is None:
            return int(np.clip(_BUDGET / rows, _FEWEST, MIXED_DRAWS))
        pairs = int(np.clip(_MATCHED_BUDGET / rows, _FEWEST_MATCHED, MIXED_DRAWS)) // 2
        return 2 * pairs

    @cached_property
    def walk(self) -> WalkDraws | None:
        return WalkDraws(self, self.first_step) if "walk" in self.parameter_map.feeds else None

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

    def cell_rates(self, rows: Rows, grid: Grid) -> Array:
        """The sum of λ in each cell, as (time, history, draw), from a block of rows at a time."""
        if not grid.shared:
            return grid.total(self.rates(rows, grid.row))
        total = np.zeros((grid.step.size, len(self)))
        for block in blocks(len(grid.row), len(self)):
            total += sum_by(self.rates(rows, grid.row[block]), grid.cell[block], len(total))
        return total.reshape(*grid.step.shape, len(self))

    def beta0(self, traits: DispersionRows) -> Array:
        """As (history, draw). Where no history differs from the average one, as (draw,)."""
        if self.parameter_map.lines == 1 and "dispersion" not in self.values:
            return self.values["beta0"].ravel()
        typical = self.part("beta0")[traits.line, 0]
        if "dispersion" not in self.values:
            return typical
        columns = dispersion.columns(traits, dispersion.centring(self.centre))
        return dispersion.beta0(typical, columns, self.values["dispersion"].T)

    def dynamics(
        self, step: Array, traits: DispersionRows, started: Array | None = None
    ) -> Dynamics:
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

    def on(self, panel: Panel, grid: Grid, traits: DispersionRows) -> Window:
        """Part of a panel, whose histories have `traits`."""
        dynamics = self.dynamics(grid.step, traits, np.cumsum(grid.seen, axis=0) > 0)
        return Window(grid.take(panel.count), self.cell_rates(panel, grid), dynamics)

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
    window = draws.on(panel, grid, panel.traits[members])

    def summed(by_cell: Array) -> Array:
        return quadrature.by_entity(by_cell.sum(axis=0), owner, len(entities))

    def of_rows(over_cell: bool) -> Array:
        """Each entity's sum of y log λ − log y!, where λ may be taken over that of its cell."""
        total, claimed = np.zeros((len(entities), len(draws))), panel.count[grid.row] > 0
        for block in blocks(int(claimed.sum()), len(draws)):
            rows, cell = grid.row[claimed][block], grid.cell[claimed][block]
            means, y = draws.rates(panel, rows), panel.count[rows, None]
            if over_cell:
                means /= window.rates.reshape(grid.step.size, -1)[cell]
            terms = y * np.log(means) - gammaln(y + 1)
            total += sum_by(terms, owner[cell % len(members)], len(entities))
        return total

    if draws.permanent_sd is not None:
        evidence = Evidence(window, owner, len(entities), draws.permanent_sd)
        rule = quadrature.gauss_hermite(nodes or _nodes(draws))
        return evidence.loglik(rule) + of_rows(over_cell=False)
    terms = log_terms(*window)
    if not grid.shared:
        return summed(terms)
    # A period's claims fall on its rows as a multinomial.
    return summed(terms + gammaln(window.counts + 1)[..., None]) + of_rows(over_cell=True)


def distinct_histories(panel: Panel, draws: Draws) -> tuple[Array, Array]:
    return panel.distinct(dated=draws.variance.by_step or draws.walk is not None)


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
