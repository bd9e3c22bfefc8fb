"""Parameter draws, and the filter that runs all of them over a panel at once."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, gammaln, logit, ndtri

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.classes import VarianceClass
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.recursion import Dynamics, log_terms
from bayeshf.data.formula.design import Covariates
from bayeshf.data.panel.rows import Panel, Rows


class Wiring(NamedTuple):
    """The parameters that feed each part of a likelihood, and the scale of each pooled block."""

    feeds: Mapping[str, list[str]]
    scales: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Regression:
    """Values by parameter name, each with draws on the first axis. A point estimate is one draw."""

    values: Mapping[str, Array]
    wiring: Wiring

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def take(self, which: Array) -> Self:
        return replace(self, values={name: values[which] for name, values in self.values.items()})

    def part(self, name: str) -> Array:
        """All that feeds one part of the likelihood, as (value, draw)."""
        names = self.wiring.feeds.get(name, [])
        return np.vstack([np.empty((0, len(self))), *(self.values[each].T for each in names)])

    @cached_property
    def _slopes(self) -> Array:
        return self.part("slopes")

    def fresh(self, block: str, label: object) -> Array:
        """In each draw, a coefficient of `block` that the fit has not seen.

        The noise is stratified, and seeded by the label alone. So every row, partition and call
        that meets the label gets the same.
        """
        seed = hashlib.sha256(f"{block} {label}".encode()).digest()
        rank = np.random.default_rng(list(seed)).permutation(len(self))
        return self.values[self.wiring.scales[block]] * ndtri((rank + 0.5) / len(self))

    def linear(self, covariates: Covariates, patterns: Array) -> Array:
        """The log relativity of some patterns, without any offset, as (pattern, draw)."""
        columns = np.hstack([covariates.matrix[patterns], covariates.curves[patterns]])
        linear = columns @ self._slopes
        for block, levels in zip(
            self.wiring.feeds.get("effects", []), covariates.groups, strict=True
        ):
            fitted = self.values[block]
            codes, which = np.unique(levels.codes[patterns], return_inverse=True)
            seen = codes < fitted.shape[1]
            unseen = [self.fresh(block, label) for label in levels.categories[codes[~seen]]]
            linear += np.vstack([fitted[:, codes[seen]].T, *unseen])[which]
        return np.minimum(linear, 300, out=linear)


class Window(NamedTuple):
    """What the filter reads on a grid: by cell, with draws on the last axis."""

    counts: Array
    rates: Array
    dynamics: Dynamics


@dataclass(frozen=True, eq=False)
class Draws(Regression):
    """`first_step` is that of the first fitted period, and `centre` the mean of the traits."""

    variance: VarianceClass
    first_step: int
    centre: Array

    @property
    def walk(self) -> str | None:
        """The name of the calendar walk's steps, if there is one."""
        return self.wiring.feeds.get("walk", [None])[0]

    def steps(self, number: int) -> Array:
        """The walk's first steps as (draw, step): those that are learned, and then fresh ones."""
        assert self.walk is not None
        learned = self.values[self.walk][:, :number]
        later = [self.fresh(self.walk, step) for step in range(learned.shape[1], number)]
        return np.column_stack([learned, *later])

    def levels(self, last: int) -> Array:
        """The walk's log level of each period from the first to step `last`, as (period, draw)."""
        return np.cumsum(
            np.vstack([np.zeros(len(self)), self.steps(last - self.first_step).T]), axis=0
        )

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
                self._factors[last] = np.exp(self.levels(last))
            rates *= self._factors[last][step - self.first_step]
        return rates

    def beta0(self, traits: Array | None = None) -> Array:
        """As (entity, draw). Where no entity differs from the average one, as (draw,)."""
        if traits is None or traits.shape[1] == 1:
            return self.values["beta0"]
        shift = (traits - self.centre)[:, 1:] @ self.part("dispersion")
        return self.values["beta0"] * np.exp(shift.clip(-40, 40))

    def dynamics(
        self, step: Array, started: Array | None = None, traits: Array | None = None
    ) -> Dynamics:
        """The dynamics on a grid of calendar steps. A state stands still until `started`."""
        p, q = (
            self.values[name] if fixed is None else np.float64(fixed)
            for name, fixed in (("p", self.variance.p), ("q", self.variance.q))
        )
        if self.variance.by_step:
            steps, where = np.unique(step, return_inverse=True)
            q = np.stack([self._q_at(s) for s in steps])[where.reshape(step.shape)]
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

    def on(self, panel: Panel, grid: Grid, traits: Array, rates: Array | None = None) -> Window:
        """Part of a panel, whose entities have `traits` and whose rows have `rates`."""
        rates = self.rates(panel, grid.row) if rates is None else rates
        dynamics = self.dynamics(grid.step, np.cumsum(grid.seen, axis=0) > 0, traits)
        return Window(grid.take(panel.count), grid.total(rates), dynamics)


def loglik_chunks(panel: Panel, draws: Draws, entities: Array) -> Iterator[Array]:
    """Groups of positions in `entities` that are small enough for `chunk_loglik`."""
    return chunks(panel.histories.load[entities], len(draws))


def chunk_loglik(panel: Panel, draws: Draws, entities: Array) -> Array:
    """The log-likelihood of a few entities' whole histories, as (entity, draw)."""
    grid = panel.histories.grid(entities)
    rates = draws.rates(panel, grid.row)
    window = draws.on(panel, grid, panel.traits[entities], rates)
    terms = log_terms(*window)
    if grid.shared:  # a period's claims fall on its rows as a multinomial
        count = panel.count[grid.row]
        share = rates / window.rates.reshape(grid.step.size, -1)[grid.cell]
        by_row = count[:, None] * np.log(np.where(count[:, None] > 0, share, 1))
        terms += grid.total(by_row - gammaln(count + 1)[:, None])
        terms += gammaln(window.counts + 1)[..., None]
    return terms.sum(axis=0)


def distinct_histories(panel: Panel, draws: Draws) -> tuple[Array, Array]:
    return panel.distinct(calendar=draws.variance.by_step or draws.walk is not None)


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
