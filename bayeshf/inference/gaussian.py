"""The Laplace approximation given the hierarchical scales, and those scales' marginals.

The joint mode of a block of coefficients and its scale σ is at σ = 0, so it is of no use. Here the
mode is found with each σ held, and σ then comes from its marginal under the approximation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.core.optimise import maximise
from bayeshf.inference.posterior import Posterior
from bayeshf.inference.skew import Skew, normal_quantiles
from bayeshf.terms.parameters import Parameters

_GRID = np.linspace(-16, 8, 2401)
"""Values of a scale's unconstrained coordinate."""
_ROUNDS, _SWEEPS = 3, 3
_SETTLED = 1.5
"""The mode is found again while any σ moves by more than this factor."""
_WILDEST = 5
"""The most standard errors from 0 that an estimate is believed at, where the data is weak."""


class Guess(NamedTuple):
    """Where to start a search, and roughly the likelihood's curvature there.

    Each of the `extra_starts` gives coordinates that lead to a different mode, by parameter.
    """

    start: Array
    information: Array
    extra_starts: Sequence[Mapping[str, float]] = ()

    def scale(self, precision: Array | float = 0.0) -> Array:
        """A matrix that roughly whitens the likelihood with a diagonal prior `precision`."""
        curvature = self.information + precision * np.eye(len(self.start))
        return np.linalg.inv(np.linalg.cholesky(curvature)).T


class Marginal(NamedTuple):
    """A scale's posterior: its coordinate at −2, 0 and 2 normal deviates, and its median."""

    quantiles: Array
    median: float

    @property
    def skew(self) -> Skew:
        return Skew.through(self.quantiles)


@dataclass(frozen=True, eq=False)
class LaplaceApproximation:
    """The posterior of the coordinates other than scales, with each scale at its `held` value.

    `root @ root.T` is the covariance, and is 0 for the scales themselves.
    """

    centre: Array
    root: Array
    held: dict[str, float]
    marginals: dict[str, Marginal]
    converged: bool


class _Held:
    """The posterior as a function of the `free` coordinates, with the others as they are in x."""

    def __init__(self, posterior: Posterior, x: Array, free: Array) -> None:
        self.posterior, self.x, self.free = posterior, x, free

    def __call__(self, values: Array) -> tuple[float, Array]:
        x = self.x.copy()
        x[self.free] = values
        value, gradient = self.posterior(x)
        return value, gradient[self.free]

    def many(self, points: Array) -> tuple[Array, Array]:
        xs = np.tile(self.x, (len(points), 1))
        xs[:, self.free] = points
        values, gradients = self.posterior.many(xs)
        return values, gradients[:, self.free]


def approximate(posterior: Posterior, guess: Guess) -> LaplaceApproximation:
    """Alternate between the mode given the scales, and the scales' marginals given it."""
    parameters, x = posterior.parameters, guess.start.copy()
    scales = [str(block.scale) for block in parameters.pooled]
    free = np.setdiff1d(np.arange(parameters.size), parameters.coordinates(*scales))
    priors = {name: posterior.prior.on_grid(name, _GRID) for name in scales}
    marginals = {name: _summarise(*prior) for name, prior in priors.items()}
    extra_starts = [_changes(parameters, start) for start in guess.extra_starts]
    found = None
    for _ in range(_ROUNDS):
        held = {name: marginal.median for name, marginal in marginals.items()}
        x[parameters.coordinates(*scales)] = [marginals[name].quantiles[1] for name in scales]
        precision = posterior.prior.precision + _prior_precision(parameters, held)
        within = Guess(x[free], guess.information[np.ix_(free, free)])
        starts = [np.where(np.isnan(start), x, start)[free] for start in extra_starts] or [
            within.start
        ]
        scale = within.scale(precision[free]) if found is None else found.root
        found = maximise(_Held(posterior, x, free), starts, scale, rough=True)
        extra_starts = []
        x[free], root = found.x, np.zeros((len(x), len(x)))
        root[np.ix_(free, free)] = found.root
        if not scales:
            break
        marginals = _marginals(parameters, x, root @ root.T, held, priors)
        if all(1 / _SETTLED < marginals[name].median / held[name] < _SETTLED for name in scales):
            break
    assert found is not None
    return LaplaceApproximation(x, root, held, marginals, found.converged)


def _changes(parameters: Parameters, start: Mapping[str, float]) -> Array:
    """The coordinates that an extra `start` sets, with NaN for those that it leaves alone."""
    x = np.full(parameters.size, np.nan)
    for name, value in start.items():
        x[parameters.place[name]] = value
    return x


def _prior_precision(parameters: Parameters, scales: dict[str, float]) -> Array:
    """The precision 1 / σ² that the scales give to each coordinate."""
    precision = np.zeros(parameters.size)
    for block in parameters.pooled:
        precision[parameters.place[block.name]] = scales[str(block.scale)] ** -2
    return precision


def _summarise(sigma: Array, log_density: Array) -> Marginal:
    """Summarise a scale's density, which is given on the `_GRID`."""
    quantiles = normal_quantiles(_GRID, log_density)
    return Marginal(quantiles, float(np.interp(quantiles[1], _GRID, sigma)))


def _marginals(
    parameters: Parameters,
    centre: Array,
    covariance: Array,
    held: dict[str, float],
    priors: dict[str, tuple[Array, Array]],
) -> dict[str, Marginal]:
    """Each scale's marginal in turn, with the Gaussian moved to the medians of the others."""
    held, marginals, blocks = dict(held), {}, parameters.pooled
    if len(blocks) > 1:
        covariance = _within_prior(covariance, _prior_precision(parameters, held))
    for block in blocks * (_SWEEPS if len(blocks) > 1 else 1):
        name, at = str(block.scale), parameters.place[block.name]
        marginals[name] = _marginal(centre[at], covariance[at, at], held[name], *priors[name])
        if len(blocks) > 1:
            added = marginals[name].median ** -2 - held[name] ** -2
            inner = np.eye(block.size) + added * covariance[at, at]
            gain = added * np.linalg.solve(inner, covariance[at]).T
            centre, covariance = centre - gain @ centre[at], covariance - gain @ covariance[at]
            held[name] = marginals[name].median
    return marginals


def _within_prior(covariance: Array, prior_precision: Array) -> Array:
    """The pooled coordinates' covariance, nowhere wider than their prior. The rest is left as 0.

    Where the likelihood curves the wrong way, loosening a scale would give a negative variance.
    """
    pooled = np.ix_(prior_precision > 0, prior_precision > 0)
    unit = np.sqrt(np.outer(prior_precision, prior_precision)[pooled])
    relative, axes = np.linalg.eigh(covariance[pooled] * unit)
    bounded = np.zeros_like(covariance)
    bounded[pooled] = axes * relative.clip(max=1) @ axes.T / unit
    return bounded


def _marginal(
    mean: Array, covariance: Array, held: float, sigma: Array, log_prior: Array
) -> Marginal:
    """A scale's marginal posterior, with its block of coefficients integrated out.

    Along each of the block's independent axes the data gives a precision s and a precision-weighted
    mean g. Then p(σ) ∝ prior(σ) Π exp(g² / (2 (s + 1 / σ²))) / √(1 + s σ²).
    """
    variance, axes = np.linalg.eigh(covariance)
    variance = np.clip(variance, 1e-300, held**2)
    information, weighted_mean = 1 / variance - held**-2, mean @ axes / variance
    # Floor the curvature, so that the evidence stays bounded.
    least = np.minimum((weighted_mean / _WILDEST) ** 2, 1)
    shrinkage = 1 + np.outer(sigma**2, np.maximum(information, least))
    log_evidence = (weighted_mean**2 * sigma[:, None] ** 2 / shrinkage - np.log(shrinkage)).sum(
        axis=1
    ) / 2
    return _summarise(sigma, log_prior + log_evidence)
