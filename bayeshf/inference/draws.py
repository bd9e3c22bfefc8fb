"""Parameter draws, and the NumPy filter that runs all of them over a panel at once."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.classes import VarianceClass
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.recursion import Dynamics, log_terms
from bayeshf.data.design import Covariates
from bayeshf.data.panel import Panel


@dataclass(frozen=True, eq=False)
class Draws:
    """Values by parameter name, each with draws on the first axis. A point estimate is one draw.

    `first_step` is the calendar step that the first of a time-varying class's `q` leads out of.
    """

    variance: VarianceClass
    values: Mapping[str, Array]
    first_step: int

    def __len__(self) -> int:
        return len(self.values["beta0"])

    def take(self, which: Array) -> "Draws":
        return Draws(self.variance, {k: v[which] for k, v in self.values.items()}, self.first_step)

    @cached_property
    def _eta(self) -> Array:
        return np.ascontiguousarray(self.values["eta"].T)

    def rates(self, covariates: Covariates, exposure: Array, grid: Grid) -> Array:
        """λ as (time, entity, draw), and 0 where the grid has no row."""
        used, pattern = np.unique(covariates.pattern[grid.row], return_inverse=True)
        linear = np.minimum(covariates.matrix[used] @ self._eta, 300)
        rates = np.exp(linear, out=linear)[pattern.reshape(grid.row.shape)]
        rates *= grid.take(exposure)[..., None]
        return rates

    def dynamics(self, step: Array, started: Array | None = None) -> Dynamics:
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
        if started is not None and not started.all():
            q = np.where(started[..., None], q, 1.0)
        return Dynamics(self.values["beta0"], np.reshape(p, (1, 1, -1)), q, self.variance.steady)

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

    def on(self, panel: Panel, grid: Grid) -> tuple[Array, Array, Dynamics]:
        """Counts (time, entity), rates (time, entity, draw) and dynamics of part of a panel."""
        started = np.cumsum(grid.row >= 0, axis=0) > 0
        rates = self.rates(panel.covariates, panel.exposure, grid)
        return grid.take(panel.count), rates, self.dynamics(grid.step, started)


def loglik_chunks(
    panel: Panel, draws: Draws, entities: Array, since: int | None = None
) -> Iterator[tuple[Array, Array]]:
    """Positions in `entities`, with their log-likelihoods (entity, draw), a chunk at a time.

    With `since`, only that step and later ones count, given what came before.
    """

    def run(members: Array) -> tuple[Array, Array]:
        grid = panel.histories.grid(entities[members])
        terms = log_terms(*draws.on(panel, grid))
        if since is not None:
            terms[grid.step < since] = 0
        return members, terms.sum(axis=0)

    return threaded(run, chunks(panel.histories.span[entities], len(draws)))


def entity_loglik(panel: Panel, draws: Draws) -> Array:
    """The log-likelihood of each entity's whole history, as (entity, draw)."""
    examples, inverse = panel.distinct(draws.variance.by_step)
    out = np.empty((len(examples), len(draws)))
    for members, values in loglik_chunks(panel, draws, examples):
        out[members] = values
    return out[inverse]


def total_loglik(panel: Panel, draws: Draws, since: int | None = None) -> Array:
    """The log-likelihood of the whole panel for each draw."""
    examples, inverse = panel.distinct(draws.variance.by_step or since is not None)
    weight = np.bincount(inverse)
    parts = loglik_chunks(panel, draws, examples, since)
    return sum((weight[members] @ values for members, values in parts), np.zeros(len(draws)))
