"""A Gaussian at the posterior mode, corrected by importance resampling."""

from typing import Any

import numpy as np
import xarray as xr

from bayeshf.inference.importance import effective_size, smooth
from bayeshf.inference.problem import Problem


def laplace(problem: Problem, draws: int = 1000, random_seed: Any = None) -> xr.DataTree:
    """Propose `draws` points on the unconstrained scale, and resample them by their weights."""
    if draws < 50:
        raise ValueError(f"The importance correction needs at least 50 draws, not {draws}.")
    rng = np.random.default_rng(random_seed)
    mode, posterior = problem.mode, problem.posterior
    # Mirrored pairs cancel the odd part of the noise in posterior means.
    half = rng.standard_normal((-(-draws // 2), posterior.size))
    noise = np.vstack([half, -half])[:draws]
    proposals = mode.x + noise @ mode.root.T
    with np.errstate(all="ignore"):
        log_ratios = posterior.many(proposals)[0] + (noise**2).sum(axis=1) / 2
    log_weights, k = smooth(log_ratios)
    marks = (rng.random() + np.arange(draws)) / draws
    chosen = np.searchsorted(np.cumsum(np.exp(log_weights))[:-1], marks)
    values = posterior.constrain(proposals[rng.permutation(chosen)][None])
    tree = xr.DataTree.from_dict({"posterior": problem.dataset(values)})
    tree.attrs = {
        "method": "laplace",
        "pareto_k": k,
        "importance_ess": effective_size(log_weights),
        "optimum_found": int(mode.converged),
    }
    return tree
