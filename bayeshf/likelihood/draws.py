"""Parameter draws, and the filter that runs all of them over a panel at once."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, gammaln, logit, ndtri

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, evenly, threaded
from bayeshf.core.classes import VarianceClass
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.permanent import NO_FACTOR, Evidence, Mixture, mixture_nodes
from bayeshf.core.recursion import Dynamics, Window, log_terms
from bayeshf.data.formula.design import Covariates
from bayeshf.data.panel.rows import Panel, Rows, Traits
from bayeshf.likelihood.predictor import Predictor, line_starts

MIXED_DRAWS = 1000
"""With the permanent factor each draw has several nodes, so forecasts use at most so many."""
_FEW_DRAWS = 8
"""Up to so many draws get the finest quadrature, whatever the fit has used."""


class Wiring(NamedTuple):
    """The parameters that feed each part of a likelihood, and the scale of each pooled block."""

    feeds: Mapping[str, list[str]]
    scales: Mapping[str, str]
    lines: int


@dataclass(frozen=True, eq=False)
class Regression:
    """Values by parameter name, each with draws on the first axis. A point estimate is one draw."""

    values: Mapping[str, Array]
    wiring: Wiring
    stream: str = field(default="", kw_only=True)
    """Keeps the `fresh` noise of two models apart where their blocks have the same name."""

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def take(self, which: Array) -> Self:
        return replace(self, values={name: values[which] for name, values in self.values.items()})

    def at_mean(self) -> Self:
        """One draw, in which a level that the fit has not seen has no effect."""
        return replace(
            self, values={k: v.mean(axis=0, keepdims=True) for k, v in self.values.items()}
        )

    def thinned(self, most: int) -> Self:
        return self if len(self) <= most else self.take(evenly(len(self), most))

    def part(self, name: str) -> Array:
        """All that feeds a part of the likelihood that is by line, as (line, value, draw)."""
        shape = self.wiring.lines, -1, len(self)
        found = [self.values[each].T.reshape(shape) for each in self.wiring.feeds.get(name, [])]
        return np.concatenate([np.empty((self.wiring.lines, 0, len(self))), *found], axis=1)

    @cached_property
    def _slopes(self) -> Array:
        return self.part("slopes")

    def fresh(self, block: str, label: object) -> Array:
        """In each draw, a coefficient of `block` that the fit has not seen.

        The noise is stratified, and seeded by the label alone. So every row, partition and call
        that meets the label gets the same.
        """
        seed = hashlib.sha256(f"{self.stream}{block} {label}".encode()).digest()
        rank = np.random.default_rng(list(seed)).permutation(len(self))
        return self.values[self.wiring.scales[block]] * ndtri((rank + 0.5) / len(self))

    def linear(self, covariates: Covariates, patterns: Array) -> Array:
        """The log relativity of patterns in rising order, without offsets, as (pattern, draw)."""
        effects, numbered = [np.empty((0, len(self)))], []
        for block, levels in zip(
            self.wiring.feeds.get("effects", []), covariates.groups, strict=True
        ):
            fitted = self.values[block]
            codes, which = np.unique(levels.codes[patterns], return_inverse=True)
            seen = codes < fitted.shape[1]
            unseen = [self.fresh(block, label) for label in levels.categories[codes[~seen]]]
            numbered.append(which + sum(map(len, effects)))
            effects.append(np.vstack([fitted[:, codes[seen]].T, *unseen]))
        predictor = Predictor(
            columns=np.hstack([covariates.matrix[patterns], covariates.curves[patterns]]),
            levels=np.array(numbered),
            starts=line_starts(covariates.line[patterns], self.wiring.lines),
        )
        linear = predictor.linear(self._slopes, np.vstack(effects))
        return np.minimum(linear, 300, out=linear)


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

    @property
    def walks(self) -> list[str]:
        """The names of the steps that all lines share, and of each line's own."""
        return [name for part in ("walk", "line_walk") for name in self.wiring.feeds.get(part, [])]

    @property
    def walk(self) -> str | None:
        """The name of the calendar walk's steps, if there is one."""
        return self.wiring.feeds.get("walk", [None])[0]

    def steps(self, walk: str, number: int) -> Array:
        """A walk's first steps as (draw, line, step): those that are learned, then fresh ones.

        The walk that all lines share has one line.
        """
        lines = 1 if walk == self.walk else self.wiring.lines
        learned = self.values[walk].reshape(len(self), lines, -1)[..., :number]
        later = [self.fresh_step(walk, step) for step in range(learned.shape[2], number)]
        return np.dstack([learned, *later])

    def fresh_step(self, walk: str, step: int) -> Array:
        """As (draw, line)."""
        own = [f"{line} {step}" for line in range(self.wiring.lines)]
        return np.column_stack(
            [self.fresh(walk, x) for x in ([step] if walk == self.walk else own)]
        )

    def levels(self, last: int, walks: list[str] | None = None) -> Array:
        """The log level of each period from the first to step `last`, as (line, period, draw)."""
        steps = sum(self.steps(walk, last - self.first_step) for walk in walks or self.walks)
        return np.cumsum(np.pad(steps, ((0, 0), (0, 0), (1, 0))), axis=2).transpose(1, 2, 0)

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
            rates *= self._factors[last][rows.line[which], step - self.first_step]
        return rates

    def beta0(self, traits: Traits) -> Array:
        """As (history, draw). Where no history differs from the average one, as (draw,)."""
        varies = traits.values.shape[1] > 1
        if self.wiring.lines == 1 and not varies:
            return self.values["beta0"].ravel()
        beta0 = self.part("beta0")[traits.line, 0]
        if not varies:
            return beta0
        centred = (traits.values - self.centre[traits.line])[:, 1:]
        shift = np.einsum("hc,hcd->hd", centred, self.part("dispersion")[traits.line])
        return beta0 * np.exp(shift.clip(-40, 40))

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
