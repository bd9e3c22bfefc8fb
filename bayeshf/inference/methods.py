"""Choosing an estimator, and its settings."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import xarray as xr

from bayeshf.errors import DataError
from bayeshf.inference import laplace, nuts, point
from bayeshf.inference.counts import CountSpecification
from bayeshf.inference.quiet import quiet_pymc
from bayeshf.inference.specification import MATCHED, POINT_METHODS, Specification

METHODS = ("nuts", "laplace", *POINT_METHODS)
_FEW_DIVERGENCES = 3
_USE_NUTS = 'Use method="nuts", or pm.sample() on pymc_model.'


def check_method(method: str, known: tuple[str, ...] = METHODS) -> None:
    if method not in known:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(known)}.")


def check_sampler(method: str, options: Mapping[str, Any]) -> None:
    check_method(method)
    allowed = {"nuts": list(options), "laplace": ["draws"]}.get(method, [])
    if unused := [name for name in options if name not in allowed]:
        raise DataError(f"The method {method} takes no {' or '.join(unused)}. Leave it out.")


def estimate(spec: CountSpecification, method: str, options: dict[str, Any]) -> xr.DataTree:
    """A DataTree with the posterior, whose attributes name the method and its own results."""
    check_method(method)
    if method in POINT_METHODS:
        _refuse_options(method, options)
        spec.parameters.refuse_code(f"method={method!r}", _USE_NUTS)
        return point.joint(spec) if method == "mle" else point.two_step(spec)
    if method == "nuts":
        _ = spec.panel  # which refuses rows on a cluster
    return draw(spec, method, options)


def draw(specification: Specification, method: str, options: dict[str, Any]) -> xr.DataTree:
    """Draws by Laplace or NUTS, marked so that forecasts may thin them by moment matching.

    Draws without the mark, a user's own or those of an earlier release, are used as they are.
    """
    tree = _draw(specification, method, options)
    tree.attrs["thinning"] = tree["posterior"].attrs["thinning"] = MATCHED
    return tree


def _draw(specification: Specification, method: str, options: dict[str, Any]) -> xr.DataTree:
    """Run Laplace or NUTS. Whitening leaves NUTS little to tune, unless the shape is hard."""
    if method == "laplace":
        _refuse_options(method, options, "draws")
        specification.parameters.refuse_code("Laplace", _USE_NUTS)
        return laplace.laplace(
            specification,
            **{k: v for k, v in options.items() if k != "progressbar"},
        )
    hard = specification.hard_to_sample
    accept = (
        0.95
        if hard or specification.parameters.code
        else 0.9
        if specification.parameters.pooled
        else 0.8
    )
    defaults: dict[str, Any] = {
        "draws": 1000,
        "tune": 300 if hard else 150,
        "chains": 4,
        "target_accept": accept,
    }
    given = {name: value for name, value in options.items() if value is not None}
    coded = bool(specification.parameters.code)
    if set(given) <= {*nuts.OPTIONS, "quiet"} and not coded:
        given |= {"progressbar": False} if given.pop("quiet", False) else {}
        defaults["maxdepth"] = specification.deepest_tree
        if "target_accept" in given:
            return nuts.sample(specification.reparameterised(), **defaults | given)
        return _until_none_diverge(specification, defaults, given)
    import pymc as pm

    from bayeshf.inference.pymc_model import build

    del defaults["tune"]  # PyMC knows how long each of its samplers needs
    if {"nuts", "step", "nuts_sampler_kwargs"} & set(given):
        del defaults["target_accept"]
    with nullcontext() if given.get("progressbar", True) else quiet_pymc():
        tree = pm.sample(model=build(specification), **defaults | given)
    tree.attrs["method"] = "nuts"
    return tree


def _until_none_diverge(
    specification: Specification, defaults: dict[str, Any], given: dict[str, Any]
) -> xr.DataTree:
    """Sample, and after a divergence sample again with smaller steps."""
    settings, spent = dict(defaults), 0.0
    while True:
        tree = nuts.sample(specification.reparameterised(), **settings | given)
        spent += tree["posterior"].attrs["sampling_time"]
        divergences = int(tree["sample_stats/diverging"].sum())
        if not divergences or settings["target_accept"] >= 0.99:
            tree["posterior"].attrs["sampling_time"] = spent
            return tree
        specification.refine(tree)
        stray = divergences <= _FEW_DIVERGENCES and settings["target_accept"] < 0.95
        settings |= {"target_accept": 0.95} if stray else {"target_accept": 0.99, "tune": 500}


def _refuse_options(method: str, options: dict[str, Any], *allowed: str) -> None:
    # Code that loops over methods passes a seed and `progressbar` to all of them.
    if unknown := sorted(set(options) - {"random_seed", "progressbar", *allowed}):
        raise TypeError(f"method={method!r} does not take {', '.join(unknown)}.")
