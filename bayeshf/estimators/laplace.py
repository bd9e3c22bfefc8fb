"""A Gaussian around the posterior mode, corrected by importance resampling."""

from typing import Any

import numpy as np
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.estimators.importance import GOOD_K, effective_size, smooth
from bayeshf.inference.whitening import Reparameterisation

POOR_MISFIT = 0.25
RESULTS = ("method", "pareto_k", "importance_ess", "optimum_found", "misfit")
"""The attributes of the tree. Its posterior has them too, in case it is taken out on its own."""
_ROUNDS = 4
_WIDEN = 1.15
_MANY_POOLED = 50
"""With more pooled coefficients, weights say too little to move the proposal by."""


def laplace(
    posterior: Reparameterisation, draws: int = 1000, random_seed: Any = None
) -> xr.DataTree:
    """Propose `draws` points in whitened coordinates, and resample them by their weights.

    The first proposal is the Gaussian approximation. While its weights are poor, it moves to
    their weighted mean and covariance, widens a little, and proposes again.

    Over hundreds of pooled levels, errors that are harmless one by one add up to useless weights.
    Then the proposal is centred by its gradient, kept as it is, and judged by its `misfit`.
    """
    if draws < 50:
        raise ValueError(f"The importance correction needs at least 50 draws, not {draws}.")
    rng, parameters = np.random.default_rng(random_seed), posterior.parameters
    many = sum(block.size for block in parameters.pooled) > _MANY_POOLED
    centre = _balanced_centre(posterior, rng) if many else np.zeros(parameters.size)
    root = np.eye(parameters.size)
    for attempt in range(_ROUNDS):
        noise = _mirrored(rng, draws, parameters.size)
        proposals = centre + noise @ root.T
        with np.errstate(all="ignore"):
            log_density, gradient = posterior.many(proposals)
            log_weights, k = smooth(log_density + (noise**2).sum(axis=1) / 2)
        weights, size = np.exp(log_weights), effective_size(log_weights)
        if many or (k <= GOOD_K and size > 0.4 * draws) or (attempt and k <= 0.5):
            break
        shift, stretch = _weighted_moments(noise, weights, size)
        centre, root = centre + root @ shift, root @ stretch * (1 if attempt else _WIDEN)
    results = {"pareto_k": k, "importance_ess": size, "optimum_found": int(posterior.converged)}
    if many and (k > GOOD_K or size < 0.25 * draws):
        results["misfit"], weights = _misfit(noise, gradient), np.full(draws, 1 / draws)
    marks = (rng.random() + np.arange(draws)) / draws
    chosen = np.searchsorted(np.cumsum(weights)[:-1], marks)
    values = posterior.values(proposals[rng.permutation(chosen)][None])
    tree = xr.DataTree.from_dict({"posterior": parameters.dataset(values)})
    tree.attrs = {"method": "laplace", **results}
    tree["posterior"].attrs = dict(tree.attrs)
    return tree


def _mirrored(rng: np.random.Generator, draws: int, size: int) -> Array:
    """Standard normal draws in mirrored pairs, which cancel the odd part of the noise in a mean."""
    half = rng.standard_normal((-(-draws // 2), size))
    return np.vstack([half, -half])[:draws]


def _balanced_centre(posterior: Reparameterisation, rng: np.random.Generator) -> Array:
    """Where the mean gradient is 0. The joint mode can lie far from it, above all in beta0."""
    centre = np.zeros(posterior.parameters.size)
    noise = _mirrored(rng, 60, posterior.parameters.size)
    for _ in range(2 * _ROUNDS):
        with np.errstate(all="ignore"):
            step = np.nan_to_num(posterior.many(centre + noise)[1]).mean(axis=0)
        centre = centre + step.clip(-2, 2)
        if np.abs(step).max() < POOR_MISFIT / 2:
            break
    return centre


def _misfit(noise: Array, gradient: Array) -> float:
    """The worst error of a coordinate's mean or standard deviation, in standard deviations.

    To first order these are moments of the gradient of the log weight, which is 0 for a Gaussian.
    """
    residual = gradient + noise
    errors = np.abs([residual.mean(axis=0), (residual * noise).mean(axis=0) / 2])
    return float(np.nan_to_num(errors, nan=np.inf).max())


def _weighted_moments(noise: Array, weights: Array, size: float) -> tuple[Array, Array]:
    """The mean and a root of the covariance, shrunk to (0, I) when few draws carry the weight."""
    dimension = noise.shape[1]
    trust = size / (size + 5 * dimension)
    mean = weights @ noise
    covariance = ((noise - mean).T * weights) @ (noise - mean)
    values, axes = np.linalg.eigh(trust * covariance + (1 - trust) * np.eye(dimension))
    # Narrowing a proposal risks its tails, so an axis may shrink only a little.
    return trust * mean, axes * np.sqrt(np.maximum(values, 0.9)) @ axes.T
