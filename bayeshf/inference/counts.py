"""The specification of the counts: their rows, class and priors, and what follows from those."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.classes import VarianceClass
from bayeshf.data import size_limits
from bayeshf.data.panel.keys import panel_keys
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.data.panel.summary import Summary, by_pattern, refuse_changing_rate, summarise
from bayeshf.errors import DataError, check_choice, warn
from bayeshf.inference import checksums
from bayeshf.inference.declaration import declare
from bayeshf.inference.gaussian import Gaussian, Guess
from bayeshf.inference.posterior import Likelihood, LogLikelihood
from bayeshf.inference.specification import Specification, regression_guess
from bayeshf.likelihood.blocks import Coding
from bayeshf.likelihood.draws import Draws, quadrature_error, total_loglik
from bayeshf.likelihood.inputs import KernelInput
from bayeshf.likelihood.kernel import Kernel
from bayeshf.terms import dispersion
from bayeshf.terms.base import Context
from bayeshf.terms.choices import DYNAMICS, Choices
from bayeshf.terms.parameters import Parameters, variable_name
from bayeshf.terms.priors import Prior
from bayeshf.terms.regression import RegressionTerms

WALK = "random-walk"
_TAKEN = {"chain", "draw", "row", "entity", "coefficient", "step", "eta", "q_mean", "q_offset"}
"""Names that the count's variable has given way to in every class, since the first saved fits."""
_MARGIN = 2
"""The quadrature is chosen at the mode, with this much room for the draws around it."""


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

    def kernel(self, coding: Coding) -> LogLikelihood: ...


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


class CountSpecification(Specification):
    """`nodes` is the size of the permanent factor's quadrature, which grows if a fit needs it."""

    other_data = "covariate values, exposures or periods, or in another class"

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
        self.terms, self.nodes = RegressionTerms(source.schema.design), quadrature.NODES[0]
        # The pooled q make a funnel, and a level without claims has a wall on one side only.
        levels = self.summary.claims_by_level.values()
        self.hard_to_sample = variance.by_step or any((claims == 0).any() for claims in levels)
        if self.schema.design.permanent:
            # No step is small enough to undo the quadrature's error, so tuning can run away.
            self.deepest_tree = 6
        span = self.summary.span
        self.steps = range(span.start, max(span[-1], span.start + 1))
        """The steps between the fitted periods. A single period has the one that follows it."""
        if variance.constant_rate:
            source.each(refuse_changing_rate)
        if (variance.by_step or calendar) and len(self.steps) > size_limits.STEPS:
            raise DataError(
                f"Column {self.schema.roles.time!r} has {len(self.steps):,} steps, and the "
                f"time-varying class and the walk allow {size_limits.STEPS:,}. Use longer periods."
            )
        choices = Choices(given)
        self.parameters = self._declare(variance, choices, pool_q=True)
        choices.refuse_unknown(harmless=DYNAMICS)
        for key in set(given) - set(choices.asked):
            warn(
                "unused-prior",
                f"The {variance.name} class does not estimate {key}, so its prior has no effect.",
            )

    def _declare(self, variance: VarianceClass, choices: Choices, pool_q: bool) -> Parameters:
        summary, walk = self.summary, self.calendar is not None
        context = Context(choices, summary.design, summary.lines, self.source.each)
        eta, *pooled = self.terms.parameters(context)
        own = declare(self.schema, summary, variance, self.steps, walk, choices, pool_q)
        return Parameters([eta, *own, *pooled], self.schema.design.line_count)

    def on(self, panel: Panel) -> "CountSpecification":
        """The same design, scaling and priors, with only some of the rows."""
        other = copy(self)
        other.source = InMemory(panel)
        return other

    def unpooled(self, variance: VarianceClass | None = None) -> Parameters:
        """The parameters of a point estimate, in this class or another."""
        return self._declare(variance or self.variance, Choices(self.given), pool_q=False)

    @property
    def coding(self) -> Coding:
        centred = dispersion.centring(self.summary.lines.traits) @ self.bases("dispersion")
        steps = self.steps if self.variance.by_step or self.calendar else None
        return Coding(self.terms, self.bases("eta"), centred, steps)

    @cached_property
    def kernel(self) -> LogLikelihood:
        return self.source.kernel(self.coding)

    def likelihood(
        self, parameters: Parameters | None = None, variance: VarianceClass | None = None
    ) -> Likelihood:
        variance = variance or self.variance
        fixed: dict[str, Any] = {"p": variance.p, "q": variance.q, "steady": float(variance.steady)}
        fixed["rule"] = (
            quadrature.gauss_hermite(self.nodes) if self.schema.design.permanent else None
        )
        known = {part: value for part, value in fixed.items() if value is not None}
        return Likelihood(self.kernel, parameters or self.parameters, KernelInput._fields, known)

    @property
    def rows(self) -> int:
        return self.summary.rows

    def approximate(self) -> Gaussian:
        found = super().approximate()
        at_mode = self.draws(self.parameters.constrain(found.centre[None]))
        return self.approximate() if self.refine_quadrature(at_mode) else found

    def quadrature_error(self, draws: Draws) -> float:
        permanent = self.schema.design.permanent
        return max(self.source.each(quadrature_error, draws)) if permanent else 0.0

    def refine_quadrature(self, draws: Draws) -> bool:
        """Take a finer rule if this one would miss its tolerance near `draws`, and say whether."""
        finer = [nodes for nodes in quadrature.NODES if nodes > self.nodes]
        if not finer or self.quadrature_error(draws) <= quadrature.TOLERANCE / _MARGIN:
            return False
        self.nodes = finer[0]
        vars(self).pop("posterior", None)
        return True

    def refine(self, tree: xr.DataTree) -> None:
        self.refine_quadrature(self.draws(self.parameters.pool(tree["posterior"])).thinned(50))

    def guess(self, likelihood: Likelihood) -> Guess:
        """Start from a constant rate in each line."""
        summary, coding, feeds = (
            self.summary,
            self.coding,
            likelihood.parameters.parameter_map.feeds,
        )
        mean_count = (summary.claims + 1) / summary.rows
        parts = self.source.each(_information, coding, mean_count)
        *blocks, by_step = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        eta, typical, width = [], [], coding.basis.shape[1]
        for slopes, basis, level in zip(blocks, coding.basis, summary.lines.level, strict=False):
            to_standard = np.linalg.solve(summary.design.standardise, basis)
            typical += list(np.diag(slopes)[:width] / (to_standard**2).sum(axis=0))
            slopes[:width, :width] += 0.1 * to_standard.T @ to_standard
            eta += list(summary.design.constant(level))
        blocks += [by_step.sum(axis=0)] * ("walk" in feeds)
        blocks += [by_step.ravel()] * ("line_walk" in feeds)
        others = 1 + np.mean(typical or [10.0]) / 10
        guess = regression_guess(likelihood, blocks, np.array(eta), float(others), {})
        if "permanent_sd" not in feeds or "p" not in feeds:
            return guess
        # Lasting differences can be put down to U, or to a Θ that hardly moves.
        (sigma,) = feeds["permanent_sd"]
        return guess._replace(rivals=[{sigma: -1.2, "p": 1.3}, {sigma: 0.0, "p": -0.5}])

    @property
    def observed_name(self) -> str:
        """The count column's name, changed only if PyMC or NetCDF could not use it."""
        name = variable_name(self.schema.roles.claims)
        taken = {*_TAKEN, "beta0", *DYNAMICS, *self.parameters.declared, *self.parameters.coords}
        return f"{name}_count" if name in taken else name

    def draws(self, values: Mapping[str, Array], variance: VarianceClass | None = None) -> Draws:
        parameter_map, centre = self.parameters.parameter_map, self.summary.lines.traits
        return Draws(
            values,
            parameter_map,
            self.terms,
            variance or self.variance,
            self.steps.start,
            centre,
            self.nodes,
        )

    def loglik(self, draws: Draws) -> Array:
        return np.sum(self.source.each(total_loglik, draws), axis=0)

    def checksums(self) -> xr.Dataset:
        panel = self.source.panel
        by_row = [panel.at_risk, panel.step - self.steps.start]
        return checksums.of(panel.covariates, by_row, self.variance.steady)

    def constant_data(self) -> xr.Dataset:
        return panel_keys(self.source.panel).merge(self.checksums())

    def check_origin(self, tree: xr.DataTree) -> None:
        observed = tree.children.get("observed_data", xr.DataTree()).get(self.observed_name)
        if observed is not None and not np.array_equal(observed, self.source.panel.count):
            raise DataError("The draws were sampled from other counts.")
        super().check_origin(tree)

    def observe(self, theta: Tensor) -> None:
        from bayeshf.likelihood.observed import observe_counts  # PyMC takes long to import

        panel, kernel, edges = self.source.panel, self.kernel, self.posterior.likelihood.edges
        assert isinstance(kernel, Kernel)
        observe_counts(self.observed_name, panel, self.coding, self.variance, kernel, edges, theta)


def _information(panel: Panel, coding: Coding, mean_count: float) -> list[Array]:
    """Roughly the information of each line's slopes, of pooled levels, and of each line's steps."""
    expected = 0.9 * panel.count + 0.1 * mean_count
    weight = expected / (1 + expected / 2)
    levels = coding.terms.levels
    by_period = np.zeros((len(coding.basis), len(coding.steps or ()) + 1))
    if coding.steps:
        np.add.at(by_period, (panel.line, panel.step - coding.steps.start), weight)
    by_step = np.cumsum(by_period[:, ::-1], axis=1)[:, -2::-1] / 2
    return [*coding.predictor(panel).information(by_pattern(panel, weight), levels), by_step]
