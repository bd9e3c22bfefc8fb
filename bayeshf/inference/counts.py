"""The specification of the counts: their rows, class and priors, and what follows from those."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.budgets import QUADRATURE_REFINEMENTS
from bayeshf.core.classes import NO_NOISE_IF_INDEPENDENT, VarianceClass
from bayeshf.data import size_limits
from bayeshf.data.book import Partitions
from bayeshf.data.panel.coords import panel_keys
from bayeshf.data.panel.rows import Panel, Schema, steps_within
from bayeshf.data.panel.summary import Summary, by_pattern, refuse_changing_rate, summarise
from bayeshf.errors import DataError, check_choice, warn
from bayeshf.inference.gaussian import Guess, LaplaceApproximation, approximate
from bayeshf.inference.specification import (
    POINT_METHODS,
    Specification,
    checksums_of,
    is_matched,
    regression_guess,
)
from bayeshf.likelihood.entities import total_loglik
from bayeshf.likelihood.inputs import KernelInput
from bayeshf.likelihood.kernel import Kernel, SummedKernels
from bayeshf.likelihood.packing import Likelihood
from bayeshf.terms.base import DYNAMICS, Choices, Context, Values
from bayeshf.terms.draws import Draws
from bayeshf.terms.parameters import Parameters, variable_name
from bayeshf.terms.priors import AnyPrior
from bayeshf.terms.regression import Predictor, Terms
from bayeshf.terms.risk import Dispersion, RiskFactor
from bayeshf.terms.walk import Walk

WALK = "random-walk"
_TAKEN = {"chain", "draw", "row", "entity", "coefficient", "step", "eta", "q_mean", "q_offset"}
"""Names that the count's variable has given way to in every class, since the first saved fits."""


class CountSpecification(Specification):
    """The counts' `panels`, in this process or on a cluster, with their terms and priors."""

    other_data = "covariate values, exposures or periods, or in another class"

    def __init__(
        self,
        panels: Partitions,
        variance: VarianceClass,
        given: Mapping[str, AnyPrior],
        calendar: str | None = None,
        summary: Summary | None = None,
        noise: bool = False,
    ) -> None:
        check_choice("calendar", calendar, (None, WALK))
        check_choice("noise", noise, (False, True))
        if noise and variance.name == "independent":
            raise DataError(NO_NOISE_IF_INDEPENDENT)
        self.panels, self.variance, self.calendar, self.noise = panels, variance, calendar, noise
        self.schema: Schema = panels(attrgetter("schema"))[0]
        self.summary, self.given = summary or summarise(self.schema, panels), dict(given)
        # Pooled q make a funnel, and the coefficient of a level without claims is skewed.
        levels = self.summary.claims_by_level.values()
        self.hard_to_sample = variance.by_step or any((claims == 0).any() for claims in levels)
        if self.schema.design.permanent:
            # No step is small enough to undo the quadrature's error, so tuning can run away.
            self.deepest_tree = 6
        if variance.constant_rate:
            panels(refuse_changing_rate)
        self.terms, choices = self._terms(), Choices(given)
        self.parameters = self._declare(self.terms, choices)
        choices.refuse_unknown(harmless=DYNAMICS)
        for key in set(given) - set(choices.asked):
            warn(
                "unused-prior",
                f"The {variance.name} class does not estimate {key}, so its prior has no effect.",
            )

    def _terms(self) -> Terms:
        schema, summary, steps = self.schema, self.summary, steps_within(self.summary.span)
        if (self.variance.by_step or self.calendar) and len(steps) > size_limits.STEPS:
            raise DataError(
                f"Column {schema.roles.time!r} has {len(steps):,} steps, and the "
                f"time-varying class and the walk allow {size_limits.STEPS:,}. Use longer periods, "
                "or another class and no `calendar`."
            )
        return Terms(
            schema.design,
            RiskFactor(schema, self.variance, steps, self.noise),
            Dispersion(
                schema.design, summary.dispersion_covariates, summary.lines.dispersion_covariates
            ),
            *([Walk(schema, steps)] if self.calendar else []),
        )

    def _declare(self, terms: Terms, choices: Choices) -> Parameters:
        context = Context(choices, self.summary.design, self.summary.lines, self.panels)
        return Parameters(terms.parameters(context), self.schema.design.line_count)

    @property
    def panel(self) -> Panel:
        """All rows. They are refused if they are on a cluster."""
        return self.panels.whole

    @property
    def rows(self) -> int:
        return self.summary.rows

    def on(self, panel: Panel) -> "CountSpecification":
        """The same design, scaling and priors, with only some of the rows."""
        other = copy(self)
        other.panels = Partitions(panel)
        return other

    def unpooled(self, variance: VarianceClass | None = None) -> Parameters:
        """The parameters of a point estimate, in this class or another."""
        terms = self.terms.with_risk(variance=variance or self.variance, pool_q=False)
        return self._declare(terms, Choices(self.given))

    def parameters_of(self, tree: xr.DataTree) -> Parameters:
        """The parameters that an estimator's result has."""
        return self.unpooled() if tree.attrs["method"] in POINT_METHODS else self.parameters

    def draws(self, values: Values, variance: VarianceClass | None = None) -> Draws:
        terms = self.terms if variance is None else self.terms.with_risk(variance=variance)
        return Draws(values, self.parameters, terms)

    def draws_of(self, tree: xr.DataTree) -> Draws:
        """An estimator's posterior, with its chains end to end."""
        draws = self.draws(self.parameters_of(tree).pool(tree["posterior"]))
        return replace(draws, matched=is_matched(tree))

    def loglik(self, draws: Draws) -> Array:
        """The log-likelihood of all rows for each draw."""
        return np.sum(self.panels(total_loglik, draws), axis=0)

    @cached_property
    def kernels(self) -> Partitions:
        return self.panels.keep(Kernel, self.terms, self.parameters)

    def predictors(self) -> Partitions:
        return self.panels.keep(_predictor, self.terms, self.parameters)

    def likelihood(
        self, parameters: Parameters | None = None, variance: VarianceClass | None = None
    ) -> Likelihood:
        variance = variance or self.variance
        fixed: dict[str, Any] = {"p": variance.p, "q": variance.q, "steady": float(variance.steady)}
        known = {part: value for part, value in fixed.items() if value is not None}
        kernel = self.kernels.whole if self.kernels.local else SummedKernels(self.kernels)
        return Likelihood(kernel, parameters or self.parameters, KernelInput._fields, known)

    def approximate(self) -> LaplaceApproximation:
        """Find the mode, and go on from there for as long as the quadrature needs refining."""
        guess = self.guess(self.posterior.likelihood)
        while True:
            found = approximate(self.posterior, guess)
            if not self.refine_quadrature(
                self.draws(self.parameters.constrain(found.centre[None]))
            ):
                return found
            guess = guess._replace(start=found.centre, extra_starts=())

    def quadrature_error(self, draws: Draws) -> float:
        permanent = self.schema.design.permanent
        return max(self.kernels(Kernel.quadrature_error, draws)) if permanent else 0.0

    def refine_quadrature(self, draws: Draws) -> bool:
        """Give more nodes to the entities that need them near `draws`, and say whether any did."""
        if not self.schema.design.permanent:
            return False
        refined = self.kernels.keep(Kernel.refined, draws)
        before, after = (np.concatenate(k(attrgetter("nodes"))) for k in (self.kernels, refined))
        if np.array_equal(before, after):
            return False
        self.kernels, self.terms = refined, self.terms.with_risk(nodes=int(after.max()))
        vars(self).pop("posterior", None)
        return True

    def refine(self, tree: xr.DataTree) -> None:
        self.refine_quadrature(
            self.draws(self.parameters.pool(tree["posterior"])).thinned(QUADRATURE_REFINEMENTS)
        )

    def guess(self, likelihood: Likelihood) -> Guess:
        """Start from a constant rate in each line."""
        summary, parameters = self.summary, likelihood.parameters
        mean_count = (summary.claims + 1) / summary.rows
        parts = self.panels(_information, self.terms, self.parameters, mean_count)
        *blocks, by_step = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        eta, typical, bases = [], [], self.parameters.bases("eta")
        for slopes, basis, level in zip(blocks, bases, summary.lines.level, strict=False):
            to_standard, width = np.linalg.solve(summary.design.standardise, basis), len(basis)
            typical += list(np.diag(slopes)[:width] / (to_standard**2).sum(axis=0))
            slopes[:width, :width] += 0.1 * to_standard.T @ to_standard
            eta += list(summary.design.constant(level))
        if walk := self.terms.walk:
            blocks += [by_step.sum(axis=0), by_step.ravel()][: len(walk.blocks)]
        others = 1 + np.mean(typical or [10.0]) / 10
        guess = regression_guess(likelihood, blocks, np.array(eta), float(others), {})
        if self.noise:
            guess.start[parameters.place["noise"]] = -2
        sigma = self.terms.risk.permanent_sd
        if sigma is None or "p" not in parameters.declared:
            return guess
        # Lasting differences can be put down to U, or to a Θ that hardly moves.
        return guess._replace(extra_starts=[{sigma: -1.2, "p": 1.3}, {sigma: 0.0, "p": -0.5}])

    @property
    def observed_name(self) -> str:
        """The count column's name, changed only if PyMC or NetCDF could not use it."""
        name = variable_name(self.schema.roles.claims)
        taken = {*_TAKEN, "beta0", *DYNAMICS, *self.parameters.declared, *self.parameters.coords}
        taken |= {"period", "checksum", "checksums"}
        return f"{name}_count" if name in taken else name

    def checksums(self) -> xr.Dataset:
        panel = self.panel
        by_row = [panel.at_risk, panel.step - self.summary.span.start]
        return checksums_of(panel.covariates, by_row, self.variance.steady)

    def constant_data(self) -> xr.Dataset:
        return panel_keys(self.panel).merge(self.checksums())

    def check_origin(self, tree: xr.DataTree) -> None:
        observed = tree.children.get("observed_data", xr.DataTree()).get(self.observed_name)
        if observed is not None and not np.array_equal(observed, self.panel.count):
            raise DataError("The draws were sampled from other counts.")
        super().check_origin(tree)

    def foreign_terms(self, further: list[str], tree: xr.DataTree) -> list[str]:
        """Where a tree's own log-likelihood is not this model's, all further variables count."""
        ours = {"dispersion", "noise", f"{variable_name(str(self.schema.roles.entity))}_sd"}
        found = super().foreign_terms(further, tree) + [name for name in further if name in ours]
        return found or (further if further and self._other_loglik(tree) else [])

    def _other_loglik(self, tree: xr.DataTree) -> bool:
        """Whether the tree has a log-likelihood of the counts that differs from ours at a draw."""
        stored = tree.children.get("log_likelihood", xr.DataTree()).get(self.observed_name)
        posterior = tree["posterior"].to_dataset()
        if stored is None or not set(self.parameters.declared) <= set(posterior):
            return False
        self.parameters.check(posterior)
        first = posterior.isel(chain=[0], draw=[0])
        theirs = stored.reindex(chain=first["chain"], draw=first["draw"]).values.sum()
        ours = self.loglik(self.draws(self.parameters.pool(first)))[0]
        return bool(
            abs(theirs - ours) > 0.01 + quadrature.TOLERANCE * np.sqrt(self.summary.entities)
        )

    def observe(self, raw: Mapping[str, Tensor]) -> None:
        from bayeshf.likelihood.observed import observe_counts  # PyMC takes long to import

        observe_counts(self.observed_name, self.panel, self.terms, self.posterior.likelihood, raw)


def _predictor(panel: Panel, terms: Terms, parameters: Parameters) -> Predictor:
    return terms.predictor(panel.covariates, parameters)


def _information(
    panel: Panel, terms: Terms, parameters: Parameters, mean_count: float
) -> list[Array]:
    """Roughly the information of each line's slopes, of pooled levels, and of each line's steps."""
    expected = 0.9 * panel.count + 0.1 * mean_count
    weight, steps = expected / (1 + expected / 2), terms.risk.steps
    by_period = np.zeros((parameters.lines, len(steps) + 1))
    np.add.at(by_period, (panel.line, panel.step - steps.start), weight)
    by_step = np.cumsum(by_period[:, ::-1], axis=1)[:, -2::-1] / 2
    predictor = terms.predictor(panel.covariates, parameters)
    return [*predictor.information(by_pattern(panel, weight), terms.levels), by_step]
