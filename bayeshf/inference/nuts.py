"""NUTS on the shared kernel: the sampler that `pm.sample` uses, without its compilation.

nutpie calls a C function, so that chains run in parallel without the GIL. It hands that function
one pointer, which here leads to a table of the arrays' addresses and lengths.
"""

import time
from functools import cache
from typing import Any

import numba
import numpy as np
import xarray as xr
from numba import types
from numba.extending import intrinsic

from bayeshf.core import arrays
from bayeshf.inference.kernel import PanelLikelihood, revision, sum_blocks
from bayeshf.inference.posterior import Space, chain, prepare
from bayeshf.inference.problem import Problem

OPTIONS = {"draws", "tune", "chains", "cores", "random_seed", "target_accept", "progressbar"}
"""The arguments of `pm.sample` that `sample` takes too."""
CAUTIOUS: dict[str, Any] = {"tune": 500, "target_accept": 0.99}
"""For one more run, after the defaults have given divergences."""

_DOUBLES = types.CPointer(types.double)
_ARRAYS = 10
_BAD_POINT = 4
"""nutpie takes a positive status as a point to step back from."""


def defaults(problem: Problem) -> dict[str, Any]:
    """Whitening leaves little to tune, except for two shapes that need shorter steps.

    The pooled q make a funnel, and a level without claims has a wall on one side only.
    """
    levels = problem.summary.claims_by_level.values()
    hard = problem.variance.by_step or any((claims == 0).any() for claims in levels)
    tune, accept = (300, 0.95) if hard else (150, 0.8)
    return {"draws": 1000, "tune": tune, "chains": 4, "target_accept": accept}


@intrinsic
def _pointer(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@numba.njit(inline="always")
def _array(table: Any, i: int, dtype: Any) -> Any:
    return numba.carray(_pointer(table[i, 0]), table[i, 1], dtype)


@cache
def _callbacks(by_step: bool) -> tuple[Any, Any]:
    key = revision()

    @numba.cfunc(types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr), cache=True)
    def logp(size: Any, point: Any, gradient_out: Any, value_out: Any, data: Any) -> int:
        if not len(key):  # Numba's cache is keyed by what a function closes over
            return -1
        n, real = np.int64(size), np.float64
        table = numba.carray(data, (_ARRAYS, 2), np.int64)
        root, (steady, constant) = _array(table, 1, real).reshape((n, n)), _array(table, 2, real)
        x = _array(table, 0, real) + root @ numba.carray(point, n)
        space = Space(
            _array(table, 3, real),
            _array(table, 4, real).reshape((n, n)),
            _array(table, 5, real).reshape((-1, 9)),
            _array(table, 6, real),
        )
        packed = _array(table, 7, real), _array(table, 8, np.uint32), _array(table, 9, np.int64)
        theta, log_prior, gradient, values = prepare(x, space)
        loglik, by_theta = sum_blocks(by_step, theta, steady > 0, packed[0], packed[1], packed[2])
        gradient = chain(x, space, theta, gradient, values, by_theta) @ root
        value_out[0] = loglik + constant + log_prior
        for i in range(n):
            gradient_out[i] = gradient[i]
        return 0 if np.isfinite(value_out[0] + gradient.sum()) else _BAD_POINT

    @numba.cfunc(types.int64(*[types.uint64] * 2, _DOUBLES, _DOUBLES, types.voidptr), cache=True)
    def record(size: Any, _recorded: Any, point: Any, out: Any, _data: Any) -> int:
        for i in range(size):
            out[i] = point[i]
        return 0

    return logp, record


def _for_nutpie(problem: Problem) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    posterior, mode, likelihood = problem.posterior, problem.mode, problem.likelihood
    assert isinstance(likelihood, PanelLikelihood)
    flags = np.array([problem.variance.steady, likelihood.constant])
    given = mode.x, mode.root, flags, *posterior.space, *likelihood.packed
    held = {str(i): np.ascontiguousarray(array) for i, array in enumerate(given)}
    logp, record = _callbacks(likelihood.by_step)
    size = posterior.size
    return CompiledPyMCModel(
        compiled_logp_func=logp,
        compiled_expand_func=record,
        initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
        shared_data=held,  # keeps alive what the table points to
        shared_var_keys={},
        user_data=np.array([(array.ctypes.data, array.size) for array in held.values()], "int64"),
        n_expanded=size,
        shape_info=(["z"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        dims={},
        _n_dim=size,
        _shapes={"z": (size,)},
        _coords={},
    )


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

    if min(draws, chains) < 1 or tune < 0 or not 0 < target_accept < 1:
        raise ValueError("Use draws >= 1, chains >= 1, tune >= 0 and 0 < target_accept < 1.")
    compiled = _for_nutpie(problem)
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
    points = problem.mode.x + trace.posterior["z"].values @ problem.mode.root.T
    values = problem.dataset(problem.posterior.constrain(points))
    values.attrs = {"sampling_time": time.perf_counter() - started, "tuning_steps": tune}
    values.attrs["target_accept"] = target_accept
    tree = xr.DataTree.from_dict({"posterior": values, "sample_stats": trace.sample_stats.dataset})
    tree.attrs = {"method": "nuts"}
    return tree
