"""Choosing an estimator, and reading parameter draws back out of its result."""

from typing import Any

import xarray as xr

from bayeshf.inference.draws import Draws
from bayeshf.inference.problem import Problem

METHODS = ("nuts", "laplace", "mle", "two-step")


def check_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(METHODS)}.")


def estimate(problem: Problem, method: str, options: dict[str, Any]) -> xr.DataTree:
    """A DataTree with the posterior, whose attributes name the method and its own results."""
    check_method(method)
    if method == "nuts":
        return _nuts(problem, options)
    # Code that loops over methods passes a seed and `progressbar` to all of them.
    allowed = {"random_seed", "progressbar", *(["draws"] if method == "laplace" else [])}
    if unknown := sorted(set(options) - allowed):
        raise TypeError(f"method={method!r} does not take {', '.join(unknown)}.")
    from bayeshf.inference import laplace, point

    if method == "laplace":
        return laplace.laplace(problem, **{k: v for k, v in options.items() if k != "progressbar"})
    return point.joint(problem) if method == "mle" else point.two_step(problem)


def _nuts(problem: Problem, options: dict[str, Any]) -> xr.DataTree:
    from bayeshf.inference import nuts

    problem.source.panel  # noqa: B018 (a cluster refuses here, before any work)
    defaults = nuts.defaults(problem)
    given = {name: value for name, value in options.items() if value is not None}
    if set(given) <= nuts.OPTIONS and problem.posterior.compiled:
        tree = nuts.sample(problem, **defaults | given)
        if "target_accept" not in given and tree["sample_stats/diverging"].any():
            spent = tree["posterior"].attrs["sampling_time"]
            tree = nuts.sample(problem, **defaults | nuts.CAUTIOUS | given)
            tree["posterior"].attrs["sampling_time"] += spent
        return tree
    import pymc as pm

    from bayeshf.inference.pymc_model import build

    del defaults["tune"]  # PyMC knows how long each of its samplers needs
    if {"nuts", "step", "nuts_sampler_kwargs"} & set(given):
        del defaults["target_accept"]
    tree = pm.sample(model=build(problem), **defaults | given)
    tree.attrs["method"] = "nuts"
    return tree


def sampled_names(problem: Problem) -> list[str]:
    """The variables that a posterior of this problem holds."""
    return [
        "eta",
        *problem.priors.scalars,
        *(["q_offset", "q"] if problem.variance.by_step else []),
    ]


def pooled(problem: Problem, tree: xr.DataTree) -> Draws:
    """The posterior with its chains end to end."""
    posterior = tree["posterior"]
    names = [name for name in sampled_names(problem) if name in posterior]
    arrays = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
    return problem.draws({k: v.reshape(-1, *v.shape[2:]) for k, v in arrays.items()})
