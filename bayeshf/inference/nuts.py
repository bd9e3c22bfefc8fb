"""NUTS on the shared kernel: the sampler that `pm.sample` uses, without its compilation."""

import time
from typing import Any

import numpy as np
import xarray as xr

from bayeshf.core import arrays
from bayeshf.core.arrays import Array
from bayeshf.inference.problem import Problem

OPTIONS = {"draws", "tune", "chains", "cores", "random_seed", "target_accept", "progressbar"}
"""The arguments of `pm.sample` that `sample` takes too."""
DEFAULTS = {"draws": 1000, "tune": 400, "chains": 4, "target_accept": 0.8}


def sample(
    problem: Problem,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
) -> xr.DataTree:
    """Sample the posterior in coordinates whitened by its mode and curvature."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    if min(draws, chains) < 1 or tune < 0 or not 0 < target_accept < 1:
        raise ValueError("Use draws >= 1, chains >= 1, tune >= 0 and 0 < target_accept < 1.")
    posterior, mode = problem.posterior, problem.mode
    centre, root = mode.x, mode.root

    def logp(z: Array) -> tuple[float, Array]:
        value, gradient = posterior(centre + root.dot(z))
        return value, gradient.dot(root)

    compiled = from_pyfunc(
        posterior.size,
        lambda: logp,
        lambda *_: lambda z: {"z": z},
        [np.dtype("float64")],
        [(posterior.size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, len(centre)),
    )
    started = time.perf_counter()
    with arrays.serial_blas():
        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=max(tune, 1),
            chains=chains,
            cores=cores or min(chains, arrays.cores()),
            seed=int(np.random.default_rng(random_seed).integers(2**62)),
            target_accept=target_accept,
            progress_bar=bool(progressbar),
            save_warmup=False,
            blocking=False,
        )
        try:
            trace = sampler.wait()
        except BaseException:  # left to itself, nutpie answers Ctrl-C with half a trace
            sampler.cancel()
            raise
    values = problem.dataset(posterior.constrain(centre + trace.posterior["z"].values @ root.T))
    values.attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": tune}
    tree = xr.DataTree.from_dict({"posterior": values, "sample_stats": trace.sample_stats.dataset})
    tree.attrs = {"method": "nuts"}
    return tree
