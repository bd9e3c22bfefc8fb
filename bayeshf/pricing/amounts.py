"""The model of claim amounts: its checked rows, its parameters and its likelihood.

Each claim is an ordinary part, up to a threshold, and an excess over it. The ordinary part is gamma
with a log link. An excess is generalised Pareto, and `tail_share` is its chance over all claims.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import digamma, gammaln

from bayeshf.core import pareto
from bayeshf.core.arrays import Array
from bayeshf.data.book import Whole
from bayeshf.data.columns import as_table, column_name, examples, find, finite, refuse
from bayeshf.data.formula.design import Covariates, Design, Ranges
from bayeshf.data.formula.learning import learn_design
from bayeshf.data.formula.moments import Moments
from bayeshf.data.formula.parser import parse
from bayeshf.errors import DataError, check_choice, warn
from bayeshf.inference import checksums
from bayeshf.inference.declaration import Choices, regression
from bayeshf.inference.gaussian import Gaussian, Guess, approximate
from bayeshf.inference.parameters import POSITIVE, SHARE, Parameters
from bayeshf.inference.posterior import Likelihood, Posterior
from bayeshf.inference.priors import Prior
from bayeshf.likelihood.blocks import dense_design, pooled_levels

THRESHOLD_QUANTILE = 0.95
ASSUMED_LIMIT = 10
"""Without a limit, claims are cut at this many times the largest one."""
_MOST_LARGE = 0.9
NONPOSITIVE = ("refuse", "drop")


class Parts(NamedTuple):
    """The likelihood's argument."""

    slopes: Any
    effects: Any
    shape: Any
    tail_share: Any
    tail_scale: Any
    tail_shape: Any


@dataclass(frozen=True, eq=False)
class Listing:
    """Checked claims. `limit` is a column's name or a number, and `limits` each claim's."""

    design: Design
    covariates: Covariates
    amount: Array
    limits: Array
    limit: str | float | None
    threshold: float
    dropped: int

    @classmethod
    def learn(
        cls, formula: str, claims: Any, limit: Any, threshold: Any, nonpositive: str
    ) -> "Listing":
        claims = as_table(claims)
        column = find(claims, parse(formula).response, "the amount")
        kept = positive_amounts(column, nonpositive)
        claims, amount = claims[kept], finite(column[kept])
        if threshold is None:
            threshold = np.quantile(amount, THRESHOLD_QUANTILE)
        limit = limit if limit is None or isinstance(limit, Real) else column_name(limit, "limit")
        _check_amount("threshold", threshold)
        if isinstance(limit, Real):
            _check_amount("limit", limit)
        design = learn_design(Whole(claims), formula)
        limit = float(limit) if isinstance(limit, Real) else limit
        covariates, dropped = design.encode(claims), int((~kept).sum())
        draft = cls(design, covariates, amount, amount, limit, float(threshold), dropped)
        limits = draft.limits_of(claims)
        if (above := amount > limits * (1 + 1e-9)).any():
            warn(
                f"Column {column.name!r} is above the limit in {examples(column[kept], above)}. "
                "Those claims count as cut at it. Check that the two have the same units."
            )
        listing = replace(draft, amount=np.minimum(amount, limits), limits=limits)
        listing._check_spread(column.name)
        return listing

    def _check_spread(self, name: str) -> None:
        """Ordinary parts that are all alike would drive the gamma's shape to infinity."""
        if self.large.mean() > _MOST_LARGE:
            raise DataError(
                f"Column {name!r} is above the threshold of {self.threshold:,.6g} in "
                f"{self.large.mean():.0%} of the claims, which leaves no ordinary ones to fit. "
                "Check the threshold's units, or leave it out."
            )
        if len(self.amount) > 1 and not np.ptp(self.amount):
            raise DataError(
                f"Column {name!r} is {self.amount[0]:,.6g} in every claim, within its limit, so "
                "there is nothing to fit. Give that number as the severity."
            )

    def limits_of(self, table: pd.DataFrame) -> Array:
        if not isinstance(self.limit, str):
            return np.full(len(table), self.limit or ASSUMED_LIMIT * self.amount.max())
        column = find(table, self.limit, "the limit")
        limits = finite(column, "Give each row the most that one claim can cost.")
        refuse(column, limits <= 0, "is not above 0", "Remove the rows that have no cover.")
        return limits

    @property
    def ordinary(self) -> Array:
        return np.minimum(self.amount, self.threshold)

    @property
    def large(self) -> Array:
        return self.amount > self.threshold

    @property
    def could_be_large(self) -> Array:
        return self.limits > self.threshold

    @cached_property
    def ranges(self) -> Ranges:
        table = self.covariates.table
        return {name: (table[name].min(), table[name].max()) for name in self.design.measured}


def _check_amount(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DataError(f"The {name} must be an amount above 0, not {value!r}.")


def positive_amounts(column: pd.Series, nonpositive: str) -> Array:
    """Which claims cost something. The others are refused, or counted in a warning."""
    check_choice("nonpositive", nonpositive, NONPOSITIVE)
    wrong = finite(column) <= 0
    if nonpositive == "refuse" or wrong.all():
        mend = (
            "Net each recovery against its claim, or leave such claims out with "
            'nonpositive="drop", and then out of the counts as well.'
        )
        refuse(column, wrong, "is 0 or less", mend)
    elif wrong.any():
        warn(
            f"{wrong.sum():,} of {len(wrong):,} claims are left out, as column {column.name!r} is "
            f"0 or less in {examples(column, wrong)}. A cost is then that of a claim that costs "
            "something, so the counts must leave them out too."
        )
    return ~wrong


class AmountProblem:
    """A listing with its priors, and the posterior that follows."""

    def __init__(self, listing: Listing, given: Mapping[str, Prior]) -> None:
        self.listing, self.given = listing, dict(given)
        covariates, choose = listing.covariates, Choices(given)
        self.claims = np.bincount(covariates.pattern, minlength=len(covariates.table))
        self.moments = Moments.of(
            Whole(self), lambda _: (covariates.matrix, self.claims), listing.design.coefficients
        )
        self.relative = listing.ordinary / np.exp(covariates.offset[covariates.pattern])
        self.level = float(np.log(self.relative.mean()))
        eta, *pooled = regression(listing.design, self.moments, self.level, choose)
        defaults = {
            "shape": (Prior("LogNormal", mu=0, sigma=1.5), POSITIVE),
            "tail_share": (Prior("Uniform", lower=0, upper=1), SHARE),
            "tail_scale": (Prior("LogNormal", mu=np.log(listing.threshold), sigma=1.5), POSITIVE),
            "tail_shape": (Prior("TruncatedNormal", mu=0.5, sigma=0.3, lower=0), POSITIVE),
        }
        scalars = [choose.scalar(name, *default, feeds=name) for name, default in defaults.items()]
        choose.refuse_unknown()
        self.parameters = Parameters([eta, *scalars, *pooled])
        assert eta.basis is not None
        self.basis = eta.basis
        self.design = dense_design(covariates, eta.basis)
        self.levels = pooled_levels(listing.design, covariates)
        self.excess = listing.amount[listing.large] - listing.threshold
        self.whole = (listing.amount < listing.limits)[listing.large] * 1.0
        self.could_be_large = int(listing.could_be_large.sum())
        self._sums = np.bincount(covariates.pattern, self.relative, len(self.claims))
        self._log_sum = np.log(self.relative).sum()

    def linear(self, given: Parts) -> Any:
        """By pattern, the log mean of the ordinary part without its offset."""
        linear = self.design @ given.slopes
        return linear + given.effects[self.levels].sum(axis=0) if len(self.levels) else linear

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        """The log-likelihood, up to a constant, and its gradient."""
        given = Parts(*np.split(theta, edges[1:-1]))
        shape, share, scale, tail_shape = theta[edges[2] :]
        linear = self.linear(given)
        claims = len(self.relative)
        large = len(self.excess)
        over_mean = self._sums * np.exp(-linear)
        fit = self._log_sum - self.claims @ linear - over_mean.sum()
        small = self.could_be_large - large
        value = claims * (shape * np.log(shape) - gammaln(shape)) + shape * fit
        value += large * np.log(share) + small * np.log1p(-share)
        value += pareto.log_terms(self.excess, self.whole, scale, tail_shape).sum()
        by_linear = shape * (over_mean - self.claims)
        by_effect = np.bincount(
            self.levels.ravel(), np.tile(by_linear, len(self.levels)), len(given.effects)
        )
        by_scalars = [
            claims * (np.log(shape) + 1 - digamma(shape)) + fit,
            large / share - small / (1 - share),
            *pareto.log_terms_gradient(self.excess, self.whole, scale, tail_shape),
        ]
        return value, np.concatenate([by_linear @ self.design, by_effect, by_scalars])

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        values, gradients = zip(*(self(theta, edges) for theta in thetas), strict=True)
        return np.array(values), np.array(gradients)

    @property
    def posterior(self) -> Posterior:
        return Posterior(Likelihood(self, self.parameters, Parts._fields, {}))

    @cached_property
    def gaussian(self) -> Gaussian:
        parameters, listing = self.parameters, self.listing
        start, information = np.zeros(parameters.size), np.eye(parameters.size)
        start[: len(self.basis)] = np.linalg.solve(self.basis, self.moments.constant(self.level))
        tail_scale = parameters.place["tail_scale"].start
        if np.isinf(parameters.bounds[1, tail_scale]):  # its coordinate is then a logarithm
            start[tail_scale] = np.log(listing.threshold)
        at = parameters.coordinates(*parameters.wiring.feeds.get("slopes", []))
        information[np.ix_(at, at)] = (self.design.T * self.claims) @ self.design
        information[parameters.place["shape"], parameters.place["shape"]] = len(listing.amount)
        return approximate(self.posterior, Guess(start, information))

    def checksums(self) -> xr.Dataset:
        listing = self.listing
        by_row = [self.relative, listing.amount, listing.limits]
        return checksums.of(listing.covariates, by_row, listing.threshold)

    def pymc_model(self) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        from bayeshf.inference.pymc_priors import add_variables, part

        listing, parameters = self.listing, self.parameters
        coords = {**parameters.coords, "claim": np.arange(len(listing.amount))}
        with pm.Model(coords=coords, model=None) as model:
            raw = add_variables(parameters, self.gaussian)
            pieces = [part(parameters, raw, name) or [np.empty(0)] for name in Parts._fields]
            given = Parts(*map(pt.concatenate, pieces))
            shape, share, scale, tail_shape = (value[0] for value in given[2:])
            covariates = listing.covariates
            mean = pt.exp(self.linear(given) + covariates.offset)[covariates.pattern]
            pm.Gamma(
                "ordinary", alpha=shape, beta=shape / mean, observed=listing.ordinary, dims="claim"
            )
            pm.Binomial("large", self.could_be_large, share, observed=len(self.excess))
            pm.Potential("excess", pareto.log_terms(self.excess, self.whole, scale, tail_shape, pt))
            checksums.add_to_model(self.checksums())
        return model
