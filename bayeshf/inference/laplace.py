"""A Gaussian around the posterior mode, corrected by importance resampling."""

from typing import Any

import numpy as np
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.inference.importance import GOOD_K, effective_size, smooth
from bayeshf.inference.problem import Problem

_ROUNDS = 4
_WIDEN = 1.15


def laplace(problem: Problem, draws: int = 1000, random_seed: Any = None) -> xr.DataTree:
    """Propose `draws` points on the unconstrained scale, and resample them by their weights.

    The first Gaussian has the mode and curvature of the posterior. While its weights are poor,
    it moves to their weighted mean and covariance, widens a little, and proposes again.
    """
    if draws < 50:
        raise ValueError(f"The importance correction needs at least 50 draws, not {draws}.")
    rng = np.random.default_rng(random_seed)
    mode, posterior = problem.mode, problem.posterior
    centre, root = mode.x, mode.root
    for attempt in range(_ROUNDS):
        # Mirrored pairs cancel the odd part of the noise in posterior means.
        half = rng.standard_normal((-(-draws // 2), posterior.size))
        noise = np.vstack([half, -half])[:draws]
        proposals = centre + noise @ root.T
        with np.errstate(all="ignore"):
            log_weights, k = smooth(posterior.many(proposals)[0] + (noise**2).sum(axis=1) / 2)
        weights, size = np.exp(log_weights), effective_size(log_weights)
        if (k <= GOOD_K and size > 0.4 * draws) or (attempt and k <= 0.5):
            break
        shift, stretch = _weighted_moments(noise, weights, size)
        centre, root = centre + root @ shift, root @ stretch * (1 if attempt else _WIDEN)
    marks = (rng.random() + np.arange(draws)) / draws
    chosen = np.searchsorted(np.cumsum(weights)[:-1], marks)
    values = posterior.constrain(proposals[rng.permutation(chosen)][None])
    tree = xr.DataTree.from_dict({"posterior": problem.dataset(values)})
    tree.attrs = {
        "method": "laplace",
        "pareto_k": k,
        "importance_ess": size,
        "optimum_found": int(mode.converged),
    }
    return tree


def _weighted_moments(noise: Array, weights: Array, size: float) -> tuple[Array, Array]:
    """The mean and a root of the covariance, shrunk to (0, I) when few draws carry the weight."""
    dimension = noise.shape[1]
    trust = size / (size + 5 * dimension)
    mean = weights @ noise
    covariance = ((noise - mean).T * weights) @ (noise - mean)
    values, axes = np.linalg.eigh(trust * covariance + (1 - trust) * np.eye(dimension))
    # Narrowing a proposal risks its tails, so an axis may shrink only a little.
    return trust * mean, axes * np.sqrt(np.maximum(values, 0.9)) @ axes.T
