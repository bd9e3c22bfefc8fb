"""A whitened posterior as a nutpie model. Only this module leans on what nutpie does not document.

Given a C function, nutpie runs its chains without the GIL, which more than halves the time of a
small fit. It hands that function one pointer, which here leads to a table of the arrays' addresses
and lengths. `tests/likelihood/test_bridges.py` fails if nutpie changes.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable

from bayeshf.core.arrays import Array
from bayeshf.core.compiling import callback, made_from
from bayeshf.inference.posterior import log_prior
from bayeshf.inference.ridge import curve, straighten
from bayeshf.inference.skew import Skew
from bayeshf.inference.whitening import Reparameterisation, place, pull_back
from bayeshf.likelihood import kernel

_add_loglik = kernel.add_loglik.call
_DOUBLES = types.CPointer(types.double)
_BAD_POINT = 4
"""nutpie takes a positive status as a point to step back from."""
_NUMBERS, _PRIORS, _TEMPLATE, _SOURCES, _TARGETS, _WEIGHTS, _EDGES = range(7)
_REALS, _INDICES, _BOUNDS, _DEPTHS, _SLOPES, _RIDGE = range(7, 13)
_FIXED, _PER_STAGE = _RIDGE + 1, 8
"""The table starts with those arrays, and then has so many for each stage."""


def model(posterior: Reparameterisation) -> Any:
    """The posterior for nutpie: as a C function if all of it is compiled, or else in Python."""
    from nutpie.compile_pymc import CompiledPyMCModel
    from nutpie.compiled_pyfunc import from_pyfunc

    size = posterior.parameters.size
    likelihood = posterior.posterior.likelihood
    prior = posterior.posterior.prior

    def start(seed: int) -> Array:
        return np.random.default_rng(seed).uniform(-2, 2, size)

    if prior.unusual or not isinstance(likelihood.evaluator, kernel.Kernel):
        return from_pyfunc(
            size,
            make_logp_fn=lambda: posterior,
            make_expand_fn=lambda *_: lambda z: {"z": np.array(z)},
            expanded_dtypes=[np.dtype("float64")],
            expanded_shapes=[(size,)],
            expanded_names=["z"],
            make_initial_point_fn=start,
        )
    numbers = np.array([len(posterior.stages), likelihood.evaluator.constant])
    arrays = [numbers, prior.table, likelihood.template, likelihood.sources, likelihood.targets]
    arrays += [likelihood.weights, likelihood.edges, *likelihood.evaluator.packed]
    ridge = posterior.ridge
    arrays += [ridge.slopes, np.array([ridge.at, ridge.mode, ridge.sd, *ridge.skew, *ridge.bounds])]
    for stage in posterior.stages:
        arrays += [*stage[:7], np.array([stage.scale, *stage.skew, *stage.bounds])]
    held = {str(i): np.ascontiguousarray(array) for i, array in enumerate(arrays)}
    logp, record = _callbacks()
    return CompiledPyMCModel(
        compiled_logp_func=logp,
        compiled_expand_func=record,
        initial_point_func=start,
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


@intrinsic
def _pointer(_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@register_jitable
def _array(data: Any, i: int, dtype: Any) -> Array:
    table = numba.carray(data, (i + 1, 2), np.int64)
    return numba.carray(_pointer(table[i, 0]), table[i, 1], dtype)


@register_jitable
def _stage(data: Any, number: int) -> tuple[Any, ...]:
    """The fields of a `Stage`."""
    at, real = _FIXED + _PER_STAGE * number, np.float64
    own, earlier = _array(data, at, np.int64), _array(data, at + 1, np.int64)
    square, rest = (len(own), len(own)), _array(data, at + 7, real)
    return (
        own,
        earlier,
        _array(data, at + 2, real).reshape(square),
        _array(data, at + 3, real).reshape(square),
        _array(data, at + 4, real),
        _array(data, at + 5, real),
        _array(data, at + 6, real).reshape((len(earlier), len(own))),
        np.int64(rest[0]),
        Skew(rest[1], rest[2], rest[3]),
        (rest[4], rest[5]),
    )


@register_jitable
def _ridge(data: Any) -> tuple[Any, ...]:
    """The fields of a `Ridge`."""
    slopes, rest = _array(data, _SLOPES, np.float64), _array(data, _RIDGE, np.float64)
    skew = Skew(rest[3], rest[4], rest[5])
    return slopes, np.int64(rest[0]), rest[1], rest[2], skew, (rest[6], rest[7])


@cache
def _callbacks() -> tuple[Any, Any]:
    modules = "posterior", "ridge", "skew", "whitening"
    steps = [f"inference/{module}" for module in modules]

    @made_from(*kernel.SOURCES, "terms/transforms", *steps)
    def logp(size: Any, point: Any, gradient_out: Any, value_out: Any, data: Any) -> int:
        """What `Reparameterisation`, `Posterior` and `Likelihood` do in turn when called."""
        n, real, whole = np.int64(size), np.float64, np.int64
        z, gradient = numba.carray(point, n), numba.carray(gradient_out, n)
        numbers = _array(data, _NUMBERS, real)
        stages, total = whole(numbers[0]), np.full(1, numbers[1])

        # From z to x, to the parameters' raw values, and to θ.
        x, out = np.empty(n), np.empty((3, n))
        for number in range(stages):
            total[0] += place(z, x, *_stage(data, number))
        ridge = _ridge(data)
        if ridge[1] >= 0:
            total[0] += curve(x, *ridge)
        total[0] += log_prior(x, _array(data, _PRIORS, real).reshape((n, -1)), out)
        theta = _array(data, _TEMPLATE, real).copy()
        sources, targets = _array(data, _SOURCES, whole), _array(data, _TARGETS, whole)
        weights = _array(data, _WEIGHTS, real)
        for i in range(len(sources)):
            theta[targets[i]] += weights[i] * out[0, sources[i]]

        depths = _array(data, _DEPTHS, whole)
        bounds = _array(data, _BOUNDS, whole).reshape((len(depths), -1, 2))
        reals, indices = _array(data, _REALS, real), _array(data, _INDICES, np.uint32)
        edges, d_theta = _array(data, _EDGES, whole), np.zeros(len(theta))
        _add_loglik((theta, edges, reals, indices, bounds, depths, total, d_theta))

        # The gradient goes back the same way.
        for i in range(n):
            gradient[i] = out[2, i]
        for i in range(len(sources)):
            gradient[sources[i]] += weights[i] * out[1, sources[i]] * d_theta[targets[i]]
        if ridge[1] >= 0:
            straighten(x, gradient, *ridge)
        for number in range(stages - 1, -1, -1):
            pull_back(z, x, gradient, *_stage(data, number))
        value_out[0] = total[0]
        return 0 if np.isfinite(total[0] + gradient.sum()) else _BAD_POINT

    def record(size: Any, _recorded: Any, point: Any, out: Any, _data: Any) -> int:
        for i in range(size):
            out[i] = point[i]
        return 0

    return (
        callback(logp, types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)),
        callback(
            record, types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
        ),
    )
