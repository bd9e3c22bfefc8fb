"""The specification of the amounts: a gamma regression for the scale, and a Pareto tail.

A claim's size is its amount over its row's relativity, so it is in the money of a typical row. The
regression is of the size up to a threshold, a cap that therefore moves with the row. `settled`
finds the relativities by fitting in turn, and the posterior then takes each claim's cap as given.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import digamma, gammaln

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.book import Partitions
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.data.panel.summary import LineMeans
from bayeshf.inference.gaussian import Guess
from bayeshf.inference.specification import Specification, checksums_of, regression_guess
from bayeshf.likelihood.packing import Likelihood
from bayeshf.severity import pareto
from bayeshf.severity.listing import Listing
from bayeshf.severity.sizes import SizeLaw, default_threshold
from bayeshf.terms.base import Choices, Context
from bayeshf.terms.draws import Draws
from bayeshf.terms.parameters import POSITIVE, SHARE, Parameter, Parameters, variable_name
from bayeshf.terms.priors import AnyPrior, Prior
from bayeshf.terms.regression import Terms

_LEAST_DEVIANCE = 1e-5
"""Added for each claim, so that attritional amounts that are all alike leave the shape finite."""
_ROUNDS, _SETTLED, _SPLITS = 25, 0.002, 3
_QUANTILES = 1000


class Parts(NamedTuple):
    """The likelihood's argument. All but `effects` have each line's values in turn."""

    slopes: Any
    effects: Any
    shape: Any
    tail_share: Any
    tail_scale: Any
    tail_shape: Any


class Sizes(NamedTuple):
    """A listing's claims in the money of a typical row of their line, whose scale is `typical`.

    `capped` is the size up to the threshold, and `large` the chance that it lies beyond.
    """

    typical: Array
    relativity: Array
    size: Array
    laws: list[SizeLaw]
    capped: Array
    large: Array

    @classmethod
    def of(
        cls, listing: Listing, log_scale: Array, thresholds: Array, ties_apart: bool = False
    ) -> "Sizes":
        """Size the claims by each pattern's `log_scale`. A threshold of NaN means the default."""
        line, by_claim = listing.line, log_scale[listing.covariates.pattern]
        log_typical = np.bincount(line, by_claim) / np.bincount(line)
        relativity = np.exp(by_claim - log_typical[line])
        size, laws = listing.amount / relativity, []
        capped, large = np.empty((2, len(size)))
        for number, given in enumerate(thresholds.tolist()):
            own = size[line == number], listing.censored[line == number]
            threshold = default_threshold(*own) if np.isnan(given) else min(given, 1e300)
            laws.append(
                SizeLaw.of(*own, own[0].max() if np.isinf(given) else threshold, ties_apart)
            )
            capped[line == number], large[line == number] = laws[-1].completed(*own)
        return cls(np.exp(log_typical), relativity, size, laws, capped, large)

    @property
    def thresholds(self) -> Array:
        return np.array([law.threshold for law in self.laws])


class AmountSpecification(Specification):
    """A listing with its priors, where each pattern's cap follows its `log_scale`.

    `anchor` has the unconstrained parameters that give that scale. Formats up to 3 lack it, and
    keep the bands that they had, which set no ties apart.
    """

    other_data = "amounts, covariate values or limits"

    def __init__(
        self,
        listing: Listing,
        given: Mapping[str, AnyPrior],
        log_scale: Array,
        thresholds: Array,
        anchor: Array | None = None,
    ) -> None:
        self.listing, self.given, self.log_scale = listing, dict(given), log_scale
        self.anchor = anchor
        self.sizes = sizes = Sizes.of(listing, log_scale, thresholds, anchor is not None)
        covariates, line = listing.covariates, listing.line
        rows = np.bincount(covariates.pattern)
        self.moments = ColumnMoments.of(
            Partitions(self), lambda _: (covariates.matrix, rows), listing.design.coefficients
        )
        self.relative = (
            sizes.capped * sizes.relativity / np.exp(covariates.offset)[covariates.pattern]
        )
        in_line = (covariates.line == np.arange(len(sizes.laws))[:, None]) * rows
        self.means = LineMeans(
            level=np.log(np.bincount(line, self.relative) / np.bincount(line)),
            design=in_line @ covariates.matrix / in_line.sum(axis=1, keepdims=True),
            dispersion_covariates=np.empty((len(in_line), 0)),
        )
        self.terms = Terms(listing.design)
        self.parameters = self._declare(Choices(given))
        self.predictor = self.terms.predictor(covariates, self.parameters)

        # What the likelihood needs of the claims: sums by pattern and by line, and the excesses.
        self.claims = np.bincount(covariates.pattern, listing.weight)
        self._sums = np.bincount(covariates.pattern, listing.weight * self.relative)
        self._logs = np.bincount(line, listing.weight * (np.log(self.relative) - _LEAST_DEVIANCE))
        self._large, self._small = (np.bincount(line, v) for v in (sizes.large, 1 - sizes.large))
        excess = sizes.size - sizes.thresholds[line]
        tails = ((line == number) & (excess > 0) for number in range(len(sizes.laws)))
        self._tails = [(excess[own], 1.0 * ~listing.censored[own]) for own in tails]

    def _declare(self, choose: Choices) -> Parameters:
        design, thresholds = self.listing.design, self.sizes.thresholds
        eta, *pooled = self.terms.parameters(
            Context(choose, self.moments, self.means, Partitions(self.listing))
        )

        def by_line(name: str, support: tuple[float, float], *defaults: Prior) -> Parameter:
            priors = tuple(choose(name, prior, support) for prior in defaults)
            one = Parameter(name, priors * (len(thresholds) // len(priors)), name, support=support)
            lines: dict[str, Any] = {"dim": "line", "labels": design.line_labels}
            return replace(one, **lines, row="{name}[{label}]") if design.lines else one

        scales = (Prior("LogNormal", mu=np.log(value), sigma=1.5) for value in thresholds)
        own = [
            by_line("shape", POSITIVE, Prior("LogNormal", mu=0, sigma=1.5)),
            by_line("tail_share", SHARE, Prior("Uniform", lower=0, upper=1)),
            by_line("tail_scale", POSITIVE, *scales),
            by_line("tail_shape", POSITIVE, Prior("TruncatedNormal", mu=0.5, sigma=0.3, lower=0)),
        ]
        choose.refuse_unknown()
        return Parameters([eta, *own, *pooled], design.line_count)

    @classmethod
    def uncapped(cls, listing: Listing, given: Mapping[str, AnyPrior]) -> "AmountSpecification":
        """A plain gamma regression, from which `settled` sets out."""
        no_caps = np.full(listing.design.line_count, np.inf)
        return cls(listing, given, listing.covariates.offset, no_caps)

    def settled(self, thresholds: Array) -> "AmountSpecification":
        """Iterate the gamma GLM, the thresholds and the claims' weights to a fixed point."""
        listing, anchor = self.listing, self.gaussian.centre
        log_scale = self._scale_at(anchor)
        for number in range(_ROUNDS):
            if number < _SPLITS:
                listing = listing.shared_out(np.exp(log_scale)[listing.covariates.pattern])
            sizes = Sizes.of(listing, log_scale, thresholds)
            listing = listing.reweighted(np.maximum(sizes.size, sizes.capped))
            found = AmountSpecification(listing, self.given, log_scale, thresholds, anchor)
            anchor = found.gaussian.centre
            before, log_scale = log_scale, found._scale_at(anchor)
            if np.abs(log_scale - before).max() < _SETTLED and (number or listing.total is None):
                break
        return found

    def _scale_at(self, x: Array) -> Array:
        return log_scales(self.listing, self.draws(self.parameters.constrain(x[None])))

    def draws(self, values: Mapping[str, Array]) -> Draws:
        return Draws(values, self.parameters, self.terms, stream="amounts ")

    def _parts(self, theta: Tensor, edges: Array) -> Parts:
        given = Parts(*(theta[start:stop] for start, stop in pairwise(edges.tolist())))
        return given._replace(slopes=given.slopes.reshape((len(self._tails), -1)))

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        """The log-likelihood, up to a constant, and its gradient."""
        given, line = self._parts(theta, edges), self.listing.covariates.line
        shape, share = given.shape, given.tail_share
        linear = self.predictor.linear(given.slopes, given.effects)
        over_mean, claims = self._sums * np.exp(-linear), np.bincount(line, self.claims)
        fit = self._logs - np.bincount(line, self.claims * linear + over_mean)
        value = claims @ (shape * np.log(shape) - gammaln(shape)) + shape @ fit
        value += self._large @ np.log(share) + self._small @ np.log1p(-share)
        d_tail = []
        for tail, *parameters in zip(self._tails, given.tail_scale, given.tail_shape, strict=True):
            value += pareto.log_terms(*tail, parameters[0], parameters[1]).sum()
            d_tail.append(pareto.log_terms_gradient(*tail, *parameters).sum(axis=1))
        gradients = [
            self.predictor.pull_back(shape[line] * (over_mean - self.claims), len(given.effects)),
            claims * (np.log(shape) + 1 - digamma(shape)) + fit,
            self._large / share - self._small / (1 - share),
            *np.transpose(d_tail),
        ]
        return value, np.concatenate(gradients)

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        values, gradients = zip(*(self(theta, edges) for theta in thetas), strict=True)
        return np.array(values), np.array(gradients)

    @property
    def rows(self) -> int:
        return len(self.listing.amount)

    def likelihood(self) -> Likelihood:
        return Likelihood(self, self.parameters, Parts._fields, {})

    def predictors(self) -> Partitions:
        return Partitions(self.predictor)

    def guess(self, likelihood: Likelihood) -> Guess:
        blocks = self.predictor.information(self.claims + 1e-3, self.terms.levels)
        blocks[:-1] = [block + 0.1 * np.eye(len(block)) for block in blocks[:-1]]
        eta = np.concatenate([self.moments.constant(level) for level in self.means.level])
        claims = np.bincount(self.listing.covariates.line, self.claims)
        guess = regression_guess(likelihood, blocks, eta, 1.0, {"shape": np.diag(claims)})
        tail_scale = self.parameters.place["tail_scale"]
        if np.isinf(self.parameters.bounds[1, tail_scale.start]):  # its coordinate is a logarithm
            guess.start[tail_scale] = np.log(self.sizes.thresholds)
        return guess

    def checksums(self) -> xr.Dataset:
        listing = self.listing
        by_row = [listing.amount, listing.limits, listing.weight]
        return checksums_of(listing.covariates, by_row, float(f"{self.sizes.thresholds.sum():.5g}"))

    @property
    def observed_name(self) -> str:
        name = variable_name(self.listing.design.parsed.response)
        taken = {*self.parameters.declared, *self.parameters.coords, "claim", "chain", "draw"}
        return f"{name}_amount" if name in taken else name

    def observe(self, raw: Mapping[str, Tensor]) -> None:
        """Add the observed variable of the amounts, with its log density and its simulation."""
        import pymc as pm
        import pytensor.tensor as pt

        listing, sizes = self.listing, self.sizes
        covariates, line = listing.covariates, listing.line
        threshold = sizes.thresholds[line]

        linear = self.predictor.graph(self.parameters, raw, pt) + covariates.offset
        by_line = ("shape", "tail_share", "tail_scale", "tail_shape")
        by_claim = [pt.atleast_1d(raw[name])[line] for name in by_line]

        def logp(amount: Tensor, *parameters: Tensor) -> Tensor:
            mean, shape, share, tail_scale, tail_shape = parameters
            size, whole = amount / sizes.relativity, amount < listing.limits * (1 - 1e-9)
            hidden = ~whole & listing.censored
            capped = pt.switch(hidden, sizes.capped, pt.minimum(size, threshold))
            large = pt.switch(hidden, sizes.large, size > threshold)
            attritional = pm.logp(pm.Gamma.dist(shape, shape / mean), capped * sizes.relativity)
            over = pt.maximum(size - threshold, 0)
            excess = pareto.log_terms(over, 1.0 * whole, tail_scale, tail_shape, pt)
            beyond = large * pt.log(share) + (1 - large) * pt.log1p(-share)
            weighted = listing.weight * (attritional - shape * _LEAST_DEVIANCE)
            return weighted + beyond + (size > threshold) * excess

        def draw(*parameters_and_size: Tensor) -> Tensor:
            mean, _, share, scale, tail_shape, _ = parameters_and_size
            levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
            body = pt.as_tensor(np.array([law.quantile(levels) for law in sizes.laws]))
            level = pm.Uniform.dist(0, 1, shape=len(line))
            rank = pt.clip(level / (1 - share) * _QUANTILES, 0, _QUANTILES - 1).astype("int64")
            excess = scale / tail_shape * (((1 - level) / share) ** -tail_shape - 1)
            size = pt.switch(level < 1 - share, body[line, rank], threshold + excess)
            return pt.minimum(size * mean / sizes.typical[line], listing.limits)

        pm.modelcontext(None).add_coord("claim", np.arange(len(line)))
        pm.CustomDist(
            self.observed_name,
            pt.exp(linear)[covariates.pattern],
            *by_claim,
            dist=draw,
            logp=logp,
            support_point=lambda *_: pt.as_tensor(listing.amount),
            signature="(n),(n),(n),(n),(n)->(n)",
            observed=listing.amount,
            dims="claim",
            class_name="Amounts",
        )


def log_scales(listing: Listing, draws: Draws) -> Array:
    """Each pattern's log scale, at the mean of the draws."""
    covariates = listing.covariates
    linear = draws.at_mean().linear(covariates, np.arange(len(covariates.table)))
    return linear[:, 0] + covariates.offset
