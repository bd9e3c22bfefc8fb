"""Draws of a model's parameters, and the rates and risk factors that follow from them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy.special import ndtri

from bayeshf.core.arrays import Array, evenly, sum_by, threaded
from bayeshf.core.budgets import MIXED_DRAWS, mixture_nodes
from bayeshf.core.layout import Grid, blocks
from bayeshf.core.permanent import Evidence, Mixture
from bayeshf.core.recursion import Dynamics, Window
from bayeshf.data import size_limits
from bayeshf.data.formula.design import Covariates
from bayeshf.data.panel.rows import DispersionRows, Panel
from bayeshf.terms.base import Indicators, Term, Values
from bayeshf.terms.parameters import Parameters
from bayeshf.terms.regression import Terms

_LARGEST_LOG = 300


@dataclass(frozen=True, eq=False)
class Draws:
    """Values by parameter name, each with draws on the first axis. A point estimate is one draw.

    Attributes
    ----------
    stream
        Keeps the noise of `unseen` apart in two models whose blocks have the same name.
    matched
        Whether `thinned` may move the draws that it keeps to the mean of all.
    source
        All the draws, if these are thinned.
    unseen_levels
        How the levels that the fit has not seen get their effects. They are all `"alike"`, so that
        no price depends on a name; or `"apart"`, for simulating several rows together; or each is
        the log of its lognormal `"mean"`.
    """

    values: Values
    parameters: Parameters
    terms: Terms
    stream: str = ""
    matched: bool = False
    source: "Draws | None" = None
    unseen_levels: Literal["alike", "apart", "mean"] = "alike"

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def take(self, which: Array) -> Self:
        return replace(self, values={name: values[which] for name, values in self.values.items()})

    def with_values(self, values: Values) -> Self:
        """The draws with some parameters replaced, as by an update of the walk."""
        return replace(self, values={**self.values, **values}, matched=False) if values else self

    def at_mean(self) -> Self:
        """The mean as one draw, in which a level that the fit has not seen has no effect."""
        means = {name: values.mean(axis=0, keepdims=True) for name, values in self.values.items()}
        return replace(self, values=means, source=None)

    def thinned(self, most: int) -> Self:
        """Evenly spaced draws. If `matched`, they are moved to the unconstrained mean of all."""
        if len(self) <= most:
            return self
        if most not in self._thinned:
            kept = self.take(evenly(len(self), most))
            if self.matched:
                every, some = (self.parameters.unconstrain(each.values) for each in (self, kept))
                moved = some + every.mean(axis=0) - some.mean(axis=0)
                if np.isfinite(moved).all():
                    kept = replace(kept, values=self.parameters.constrain(moved))
            self._thinned[most] = replace(kept, source=self.source or self)
        return self._thinned[most]

    @cached_property
    def _thinned(self) -> dict[int, Self]:
        return {}

    @cached_property
    def jointly(self) -> Self:
        """The draws for simulating rows together, in which unseen levels are independent."""
        return replace(self, unseen_levels="apart")

    @cached_property
    def _for_means(self) -> "Draws":
        return replace(self.source or self, unseen_levels="mean")

    def correction(self, rates: Callable[["Draws"], Array]) -> Array:
        """By row, the posterior mean of `rates` over its mean under these draws.

        The posterior mean takes all draws, and an unseen level's E exp(w b) = exp(w² σ² / 2).
        """
        return rates(self._for_means).mean(axis=1) / (rates(self).mean(axis=1) + 1e-300)

    # The regression

    def part(self, name: str) -> Array:
        """One part of the likelihood's argument that is by line, as (line, value, draw)."""
        lines, names = self.parameters.lines, self.parameters.of_part(name)
        found = [self.values[each].T.reshape(lines, -1, len(self)) for each in names]
        return np.concatenate([np.empty((lines, 0, len(self))), *found], axis=1)

    @cached_property
    def _slopes(self) -> Array:
        return self.part("slopes")

    def scale_of(self, block: str) -> Array:
        """σ of a block whose coefficients are Normal(0, σ)."""
        return self.values[str(self.parameters.declared[block].scale)]

    def unseen(self, block: str, label: object) -> Array:
        """Draw a coefficient of `block` that the fit has not seen, from Normal(0, σ).

        The noise is stratified, and seeded by the label alone. So every row, partition and call
        that meets the label gets the same.
        """
        seed = hashlib.sha256(f"{self.stream}{block} {label}".encode()).digest()
        rank = np.random.default_rng(list(seed)).permutation(len(self))
        found = self.scale_of(block) * ndtri((rank + 0.5) / len(self))
        return found - found.mean() if self.matched else found

    def linear(self, covariates: Covariates, patterns: Array) -> Array:
        """Z b for patterns in rising order, as (pattern, draw). It leaves out the offsets."""
        effects, lognormal = [np.empty((0, len(self)))], []

        def places(term: Term, indicators: Indicators) -> Array:
            """Add the coefficients of the levels that occur to `effects`."""
            codes, place = np.unique(indicators.levels.codes, return_inverse=True)
            seen, start = codes < term.size, sum(map(len, effects))
            new = [self._unseen_level(term, x) for x in indicators.levels.categories[codes[~seen]]]
            effects.append(np.vstack([self.values[term.block][:, codes[seen]].T, *new]))
            if new and self.unseen_levels == "mean":
                weight = np.where(seen[place], 0, indicators.weight)
                lognormal.append(np.outer(weight, self.scale_of(term.block)) ** 2 / 2)
            return start + place

        predictor = self.terms.matrix(covariates, patterns, places)
        linear = sum(lognormal, predictor.linear(self._slopes, np.vstack(effects)))
        return np.minimum(linear, _LARGEST_LOG, out=linear)

    def _unseen_level(self, term: Term, label: str) -> Array:
        """The coefficient of one unseen level. Those of different lines are never alike."""
        if self.unseen_levels == "mean":
            return np.zeros(len(self))
        line = label.partition(": ")[0] if self.terms.design.lines else ""
        return self.unseen(term.block, label if self.unseen_levels == "apart" else line)

    def relativities(self, covariates: Covariates, patterns: Array) -> Array:
        """exp(Z b + offset) as (pattern, draw)."""
        return np.exp(self.linear(covariates, patterns) + covariates.offset[patterns, None])

    # The counts' rates

    def walk_levels(self, last: int) -> Array:
        """The walk's log level from the first period to step `last`, as (line, period, draw)."""
        assert self.terms.walk is not None
        if last not in self._walk_levels:
            self._walk_levels[last] = self.terms.walk.levels(self.values, self.unseen, last)
        return self._walk_levels[last]

    @cached_property
    def _walk_levels(self) -> dict[int, Array]:
        return {}

    def rates(self, rows: Panel, which: Array) -> Array:
        """λ = exposure · exp(offset + Z b + the walk's level) of some rows, as (row, draw)."""
        rates = self._unit_rates(rows, which)
        rates *= rows.at_risk[which, None]
        return rates

    def _unit_rates(self, rows: Panel, which: Array) -> Array:
        used, pattern = np.unique(rows.covariates.pattern[which], return_inverse=True)
        linear = self.linear(rows.covariates, used)
        rates = np.exp(linear, out=linear)[pattern]
        if (walk := self.terms.walk) and len(which):
            steps, period = np.unique(rows.step[which], return_inverse=True)
            levels = self.walk_levels(int(steps[-1]))[:, steps - walk.steps.start]
            rates *= np.exp(levels)[rows.line[which], period]
        return rates

    def rate_correction(self, rows: Panel) -> Array:
        """By row, the factor on λ that gives it the posterior's mean under these draws."""
        if self.source is None and not any(term.size for term in self.terms.pooled):
            return np.ones(len(rows))
        period = rows.step - rows.step.min() if self.terms.walk else 0
        key = rows.covariates.pattern * size_limits.SPAN + period
        _, examples, inverse = np.unique(key, return_index=True, return_inverse=True)

        def of_block(block: Array) -> Array:
            return self.correction(lambda draws: draws._unit_rates(rows, examples[block]))

        parts = blocks(len(examples), len(self._for_means))
        return np.concatenate(list(threaded(of_block, parts)))[inverse]

    def cell_rates(self, rows: Panel, grid: Grid) -> Array:
        """The sum of λ in each cell, as (time, history, draw), from a block of rows at a time."""
        if not grid.shared:
            return grid.total(self.rates(rows, grid.row))
        total = np.zeros((grid.step.size, len(self)))
        for block in blocks(len(grid.row), len(self)):
            total += sum_by(self.rates(rows, grid.row[block]), grid.cell[block], len(total))
        return total.reshape(*grid.step.shape, len(self))

    # The counts' risk factors

    @property
    def permanent_sd(self) -> Array | None:
        name = self.terms.risk.permanent_sd
        return self.values[name] if name else None

    @property
    def nodes(self) -> int:
        """How many values of the permanent factor each draw mixes over."""
        return 1 if self.permanent_sd is None else mixture_nodes(len(self))

    @property
    def components(self) -> int:
        """How many values an entity's forecast mixes over."""
        return len(self) * self.nodes

    def for_mixing(self, most: int = MIXED_DRAWS) -> Self:
        """All draws if each has one node, and otherwise at most so many."""
        return self if self.nodes == 1 else self.thinned(most)

    def beta0(self, histories: DispersionRows) -> Array:
        """beta0 as (history, draw), or as (draw,) where no history differs from the average one."""
        if self.parameters.lines == 1 and "dispersion" not in self.values:
            return self.values["beta0"].ravel()
        typical, term = self.part("beta0")[histories.line, 0], self.terms.dispersion
        if "dispersion" not in self.values:
            return typical
        return term.scaled(typical, term.matrix(histories), self.values["dispersion"].T)

    def dynamics(self, step: Array, histories: DispersionRows, started: Array) -> Dynamics:
        """The dynamics on a grid of calendar steps. A state stands still until it has `started`."""
        dynamics = self.terms.risk.dynamics(self.values, self.beta0(histories), step, started)
        if not self.terms.risk.noise:
            return dynamics
        by_line = self.part("noise")[:, 0]
        return dynamics._replace(noise=by_line[histories.line if len(by_line) > 1 else 0])

    def window(self, panel: Panel, grid: Grid, histories: DispersionRows) -> Window:
        """The counts, rates and dynamics of the part of a panel that lies on `grid`."""
        dynamics = self.dynamics(grid.step, histories, np.cumsum(grid.seen, axis=0) > 0)
        return Window(grid.take(panel.count), self.cell_rates(panel, grid), dynamics)

    def mixture_given(self, window: Window, owner: Array, entities: int) -> Mixture:
        """The permanent factors given a window, whose histories are sorted by their `owner`."""
        if self.permanent_sd is None:
            return Mixture.of_one_node(entities, len(self))
        return Evidence(window, owner, entities, self.permanent_sd).mixture()

    def mixture(self, panel: Panel, entities: Array) -> Mixture:
        """The permanent factors of `entities`, given all their counts.

        An entity of −1 has no counts.
        """
        if self.nodes == 1:
            return Mixture.of_one_node(len(entities), len(self))
        members, owner = panel.entity_histories.items(entities)
        grid = panel.histories.grid(members)
        window = self.window(panel, grid, panel.dispersion_covariates[members])
        return self.mixture_given(window, owner, len(entities))
