"""NUTS by the sampler that `pm.sample` uses, on code that is compiled already."""

import time
from typing import Any

import numpy as np
import xarray as xr

from bayeshf.core import arrays
from bayeshf.inference import nutpie_bridge
from bayeshf.inference.whitening import Reparameterisation
from bayeshf.likelihood.kernel import Kernel

OPTIONS = {"draws", "tune", "chains", "cores", "random_seed", "target_accept", "progressbar"}
"""The arguments of `pm.sample` that `sample` takes too."""


def sample(
    posterior: Reparameterisation,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    maxdepth: int = 10,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
) -> xr.DataTree:
    import nutpie

    if min(draws, chains) < 1 or tune < 0 or not 0 < target_accept < 1:
        raise ValueError("Use draws >= 1, chains >= 1, tune >= 0 and 0 < target_accept < 1.")
    model = nutpie_bridge.model(posterior)
    # Chains that call a likelihood in NumPy only queue for the GIL, and take longer side by side.
    threads_help = isinstance(posterior.posterior.likelihood.evaluator, Kernel)
    started = time.perf_counter()
    with arrays.serial_blas():
        sampler = nutpie.sample(
            model,
            draws=draws,
            tune=max(tune, 1),
            chains=chains,
            cores=cores or (min(chains, arrays.cores()) if threads_help else 1),
            seed=int(np.random.default_rng(random_seed).integers(2**62)),
            target_accept=target_accept,
            maxdepth=maxdepth,
            progress_bar=bool(progressbar),
            save_warmup=False,
            blocking=False,
        )
        try:
            trace = sampler.wait()
        except BaseException:  # left to itself, nutpie answers Ctrl-C with half a trace
            sampler.cancel()
            raise
    values = posterior.parameters.dataset(posterior.values(trace.posterior["z"].values))
    values.attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": tune}
    values.attrs["target_accept"] = target_accept
    tree = xr.DataTree.from_dict({"posterior": values, "sample_stats": trace.sample_stats.dataset})
    tree.attrs = {"method": "nuts"}
    return tree
