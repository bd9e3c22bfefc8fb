"""Everything that the estimators need: data, class and priors, with what follows from them."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array
from bayeshf.core.classes import VarianceClass
from bayeshf.data import limits
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.data.panel.summary import Summary, by_pattern, refuse_changing_rate, summarise
from bayeshf.errors import DataError, check_choice, warn
from bayeshf.inference import checksums
from bayeshf.inference.declaration import DYNAMICS, Choices, declare, variable_name
from bayeshf.inference.gaussian import Gaussian, Guess, approximate
from bayeshf.inference.parameters import Parameters
from bayeshf.inference.posterior import Evaluator, Likelihood, Posterior
from bayeshf.inference.priors import Prior
from bayeshf.likelihood.blocks import Coding, dense_design
from bayeshf.likelihood.draws import Draws, total_loglik
from bayeshf.likelihood.kernel import Kernel, Theta

WALK = "random-walk"
_TAKEN = {"chain", "draw", "row", "entity", "coefficient", "step", "eta", "q_mean", "q_offset"}
"""Names that the count's variable has given way to in every class, since the first saved fits."""


class Source(Protocol):
    """Where the rows are: in this process, or on a cluster."""

    schema: Schema

    @property
    def panel(self) -> Panel:
        """All rows in this process. A cluster refuses."""

    def require_local(self) -> None:
        """Refuse if the rows are on a cluster."""

    def gather(self) -> Panel:
        """All rows, brought to this process if they are not in it."""

    def each[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        """`function(panel, *args)` for each partition."""

    def kernel(self, coding: Coding) -> Evaluator: ...


class InMemory:
    def __init__(self, panel: Panel) -> None:
        self.panel, self.schema = panel, panel.schema

    def require_local(self) -> None:
        pass

    def gather(self) -> Panel:
        return self.panel

    def each[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        return [function(self.panel, *args)]

    def kernel(self, coding: Coding) -> Kernel:
        return Kernel(self.panel, coding)


class Problem:
    """Nothing is compiled, and PyTensor is not imported, until an estimator asks."""

    _CACHES = ("kernel", "posterior", "gaussian")

    def __init__(
        self,
        source: Source,
        variance: VarianceClass,
        given: Mapping[str, Prior],
        calendar: str | None = None,
        summary: Summary | None = None,
    ) -> None:
        check_choice("calendar", calendar, (None, WALK))
        self.source, self.schema, self.variance = source, source.schema, variance
        self.summary = summary or summarise(source.schema, source.each)
        self.given, self.calendar = dict(given), calendar
        span = self.summary.span
        self.steps = range(span.start, max(span[-1], span.start + 1))
        """The steps between the fitted periods. A single period has the one that follows it."""
        if variance.constant_rate:
            source.each(refuse_changing_rate)
        if (variance.by_step or calendar) and len(self.steps) > limits.STEPS:
            raise DataError(
                f"Column {self.schema.roles.time!r} has {len(self.steps):,} steps, and the "
                f"time-varying class and the walk allow {limits.STEPS:,}. Use longer periods."
            )
        choices = Choices(given)
        self.parameters = self._declare(variance, choices, pool_q=True)
        choices.refuse_unknown(harmless=DYNAMICS)
        for key in set(given) - set(choices.asked):
            warn(f"The {variance.name} class does not estimate {key}, so its prior has no effect.")

    def _declare(self, variance: VarianceClass, choices: Choices, pool_q: bool) -> Parameters:
        walk = self.calendar is not None
        return Parameters(
            declare(self.schema, self.summary, variance, self.steps, walk, choices, pool_q)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._CACHES}

    def on(self, panel: Panel) -> "Problem":
        """The same design, scaling and priors, with only some of the rows."""
        other = copy(self)
        other.source = InMemory(panel)
        return other

    def unpooled(self, variance: VarianceClass | None = None) -> Parameters:
        """The parameters of a point estimate, in this class or another."""
        return self._declare(variance or self.variance, Choices(self.given), pool_q=False)

    @property
    def coding(self) -> Coding:
        def basis(name: str) -> Array:
            found = self.parameters.declared.get(name)
            return np.empty((0, 0)) if found is None or found.basis is None else found.basis

        centred = np.vstack([-self.summary.traits.mean[1:], np.eye(len(basis("dispersion")))])
        steps = self.steps if self.variance.by_step or self.calendar else None
        return Coding(basis("eta"), centred @ basis("dispersion"), steps)

    @cached_property
    def kernel(self) -> Evaluator:
        return self.source.kernel(self.coding)

    def likelihood(self, parameters: Parameters, variance: VarianceClass) -> Likelihood:
        fixed = {"p": variance.p, "q": variance.q, "steady": float(variance.steady)}
        known = {part: value for part, value in fixed.items() if value is not None}
        return Likelihood(self.kernel, parameters, Theta._fields, known)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.likelihood(self.parameters, self.variance))

    @cached_property
    def gaussian(self) -> Gaussian:
        return approximate(self.posterior, self.guess(self.parameters))

    def guess(self, parameters: Parameters) -> Guess:
        """Start from a constant rate, with the curvature of a weighted regression."""
        summary, coding = self.summary, self.coding
        mean_count = (summary.claims + 1) / summary.rows
        parts = self.source.each(_information, coding, mean_count, self.calendar is not None)
        slopes, pooled = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        width = len(coding.basis)
        to_standard = np.linalg.solve(summary.design.standardise, coding.basis)
        typical = np.mean(np.diag(slopes)[:width] / (to_standard**2).sum(axis=0)) if width else 10
        slopes[:width, :width] += 0.1 * to_standard.T @ to_standard
        information = (1 + typical / 10) * np.eye(parameters.size)
        feeds = parameters.wiring.feeds
        at = parameters.coordinates(
            *(n for p in ("slopes", "effects", "walk") for n in feeds.get(p, []))
        )
        information[np.ix_(at, at)] = block_diag(slopes, np.diag(pooled))
        start = np.zeros(parameters.size)
        start[:width] = np.linalg.solve(coding.basis, summary.design.constant(summary.level))
        return Guess(start, information)

    @property
    def observed_name(self) -> str:
        """The count column's name, changed only if PyMC or NetCDF could not use it."""
        name = variable_name(self.schema.roles.claims)
        taken = {*_TAKEN, "beta0", *DYNAMICS, *self.parameters.declared, *self.parameters.coords}
        return f"{name}_count" if name in taken else name

    def draws(self, values: Mapping[str, Array], variance: VarianceClass | None = None) -> Draws:
        wiring, centre = self.parameters.wiring, self.summary.traits.mean
        return Draws(values, wiring, variance or self.variance, self.steps.start, centre)

    def loglik(self, draws: Draws) -> Array:
        return np.sum(self.source.each(total_loglik, draws), axis=0)

    def checksums(self) -> xr.Dataset:
        """Sums that tell the draws of this model from those of other covariates or dynamics."""
        panel = self.source.panel
        by_row = [panel.at_risk, panel.step - self.steps.start]
        return checksums.of(panel.covariates, by_row, self.variance.steady)


def _information(
    panel: Panel, coding: Coding, mean_count: float, walk: bool
) -> tuple[Array, Array]:
    """Roughly the information of the slopes, and its diagonal for pooled levels and the walk."""
    expected = 0.9 * panel.count + 0.1 * mean_count
    weight = expected / (1 + expected / 2)
    x, by_row = dense_design(panel.covariates, coding.basis), by_pattern(panel, weight)
    groups = zip(panel.covariates.groups, panel.schema.design.groups, strict=True)
    pooled = [np.bincount(codes.codes, by_row, len(group.labels)) for codes, group in groups]
    if walk and coding.steps:
        by_period = np.bincount(panel.step - coding.steps.start, weight, len(coding.steps) + 1)
        pooled.append(np.cumsum(by_period[::-1])[-2::-1] / 2)
    return (x.T * by_row) @ x, np.concatenate([np.empty(0), *pooled])
