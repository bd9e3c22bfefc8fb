"""A Gaussian around the posterior mode, corrected by importance sampling."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.core.budgets import laplace_proposals
from bayeshf.core.matching import TargetMoments, antithetic_normals, matrix_power
from bayeshf.inference.importance import GOOD_K, effective_size, smooth
from bayeshf.inference.specification import Specification
from bayeshf.inference.thin import Normalised

POOR_MISFIT = 0.25
POOR_THIN = 0.15
"""The estimated error of a thin level's price beyond which a fit is not trusted."""
RESULTS = (
    "method",
    "pareto_k",
    "importance_ess",
    "proposals",
    "optimum_found",
    "misfit",
    "thin_error",
    "thinning",
)
"""The attributes of the tree. Its posterior has them too, in case it is taken out on its own."""
_ROUNDS = 4
_WIDEN = 1.15
_MANY_POOLED = 50
"""With more pooled coefficients, weights say too little to move the proposal by."""
_PILOT = 24


class _Sample(NamedTuple):
    """Proposals `centre + root @ noise`. The `gradient` is the log posterior's in the noise."""

    centre: Array
    root: Array
    noise: Array
    gradient: Array
    weights: Array
    pareto_k: float
    size: float

    @property
    def share(self) -> float:
        """The effective share of the proposals."""
        return self.size / len(self.noise)


def laplace(
    specification: Specification, draws: int = 1000, random_seed: Any = None
) -> xr.DataTree:
    """Estimate the posterior's moments by importance sampling, and make `draws` that have them.

    The first proposal is the Gaussian approximation, centred by its gradient. While the weights
    are poor, it moves to their mean and covariance, widens a little, and proposes again.

    Over hundreds of pooled levels, errors that are harmless one by one add up to useless weights.
    Then the proposal is kept as it is, and judged by its `misfit`.
    """
    if draws < 50:
        raise ValueError(f"The importance correction needs at least 50 draws, not {draws}.")
    whitened = specification.reparameterised()
    posterior, rows = Normalised(whitened, specification.predictors()), specification.rows
    rng, parameters = np.random.default_rng(random_seed), posterior.parameters
    many = sum(block.size for block in parameters.pooled) > _MANY_POOLED
    proposals = laplace_proposals(rows, draws)
    centre, root = _balanced_centre(posterior, rng), np.eye(parameters.size)
    # Scales and shares have heavier tails than the coefficients have.
    wider = np.where(np.isfinite(parameters.bounds[0]), _WIDEN, 1.02)
    root = root if many else root * wider
    for attempt in range(_ROUNDS):
        sample = _weigh(posterior, centre, root, antithetic_normals(rng, proposals, len(centre)))
        k = sample.pareto_k
        if many or (k <= GOOD_K and sample.share > 0.3) or (attempt and k <= 0.5):
            break
        shift, spread = _next_proposal(sample)
        centre, root = centre + root @ shift, root @ spread * (1 if attempt else wider)
        proposals = max(proposals, min(2 * proposals, draws))
    results = {"pareto_k": k, "importance_ess": sample.size, "proposals": len(sample.noise)}
    if posterior.error_left > POOR_THIN:
        results["thin_error"] = posterior.error_left
    if many and (k > GOOD_K or sample.share < 0.25):
        results["misfit"] = _misfit(sample)
        noise = sample.gradient.mean(axis=0) + antithetic_normals(rng, draws, len(centre))
    else:
        noise = _corrected(sample, draws, rng)
    values = posterior.values(sample.centre + noise @ sample.root.T)
    tree = xr.DataTree.from_dict({"posterior": parameters.dataset(values)})
    tree.attrs = {"method": "laplace", "optimum_found": int(whitened.converged), **results}
    tree["posterior"].attrs = dict(tree.attrs)
    return tree


def _weigh(posterior: Normalised, centre: Array, root: Array, noise: Array) -> _Sample:
    """Give proposals their Pareto-smoothed importance weights."""
    with np.errstate(all="ignore"):
        log_density, gradient = posterior.many(centre + noise @ root.T)
        log_weights, k = smooth(log_density + (noise**2).sum(axis=1) / 2)
        gradient = np.where(np.isfinite(gradient), gradient, 0) @ root
    return _Sample(
        centre, root, noise, gradient, np.exp(log_weights), k, effective_size(log_weights)
    )


def _balanced_centre(posterior: Normalised, rng: np.random.Generator) -> Array:
    """Find the centre at which the mean gradient under the proposal is 0.

    The joint mode can lie far from it, above all in beta0.
    """
    centre = np.zeros(posterior.parameters.size)
    noise = antithetic_normals(rng, _PILOT, len(centre))
    for _ in range(2 * _ROUNDS):
        with np.errstate(all="ignore"):
            step = np.nan_to_num(posterior.many(centre + noise)[1]).mean(axis=0)
        centre = centre + step.clip(-2, 2)
        if np.abs(step).max() < POOR_MISFIT:
            break
    return centre


def _corrected(sample: _Sample, draws: int, rng: np.random.Generator) -> Array:
    """Noise with the posterior's moments. Many good proposals also give it their shape."""
    moments = _posterior_moments(sample)
    if len(sample.noise) < draws or sample.size < 10 * len(moments.mean):
        return moments.draws(rng, draws)
    marks = (rng.random() + np.arange(draws)) / draws
    chosen = np.searchsorted(np.cumsum(sample.weights)[:-1], marks)
    return moments.matched(sample.noise[rng.permutation(chosen)])


def _posterior_moments(sample: _Sample) -> TargetMoments:
    """Weighted moments of the noise, with the gradient g as a control variate.

    By Stein's identity E[g] = 0, E[z gᵀ] = −I and E[z² g] = 0 about the mean. For a standard
    normal posterior z + g is 0, so these estimates have no Monte Carlo error at all.
    """
    weights, noise, gradient = sample.weights, sample.noise, sample.gradient
    # Each coordinate takes the multiple of its gradient that leaves the least variance.
    centred, spread = noise - weights @ noise, gradient - weights @ gradient
    slope = -(weights @ (centred * spread)) / (weights @ spread**2 + 1e-300)
    mean = weights @ (noise + slope * gradient)
    residual = centred + slope * spread
    products = (centred.T * weights) @ residual + np.diag(slope)
    covariance = (products + products.T) / 2
    third = weights @ ((centred**2 - weights @ centred**2) * residual)
    return TargetMoments(mean, covariance, third / np.abs(np.diag(covariance)) ** 1.5)


def _misfit(sample: _Sample) -> float:
    """The worst error of a coordinate's mean or standard deviation, in standard deviations.

    To first order these are moments of the gradient of the log weight, which is 0 for a Gaussian.
    """
    residual = sample.gradient + sample.noise
    errors = np.abs([residual.mean(axis=0), (residual * sample.noise).mean(axis=0) / 2])
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _next_proposal(sample: _Sample) -> tuple[Array, Array]:
    """The mean and a root of the covariance, shrunk to (0, I) when few draws carry the weight.

    The correlations are many, and their errors add up, so they take far more draws to believe.
    """
    mean, covariance, _ = _posterior_moments(sample)
    trust, dimension = sample.size / (sample.size + 10), len(mean)
    variances = np.diag(trust * np.diag(covariance) + 1 - trust)
    correlated = sample.size / (sample.size + dimension**2 / 2)
    shrunk = variances + correlated * (covariance - np.diag(np.diag(covariance)))
    # Narrowing a proposal risks its tails, so an axis may shrink only a little.
    return trust * mean, matrix_power(shrunk, 0.5, least=0.9)
