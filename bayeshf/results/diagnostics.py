"""What the data of a fit cannot identify, and whether draws belong to their model."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayeshf.data.columns import listing
from bayeshf.errors import DataError
from bayeshf.inference import checksums
from bayeshf.inference.problem import Problem
from bayeshf.results.fitted import Fitted
from bayeshf.results.summaries import summary


def check_origin(problem: Problem, tree: xr.DataTree) -> None:
    """Refuse draws whose tree shows that they came from other data or another class."""
    observed = tree.children.get("observed_data", xr.DataTree()).get(problem.observed_name)
    if observed is not None and not np.array_equal(observed, problem.source.panel.count):
        raise DataError("The draws were sampled from other counts.")
    if checksums.differ(problem.checksums(), tree):
        raise DataError(
            "The draws were sampled from other covariate values, exposures or periods, or in "
            "another class."
        )


def weaknesses(fitted: Fitted) -> Iterator[str]:
    problem, draws = fitted.problem, fitted.draws
    data, point = problem.summary, fitted.point
    result = "the estimate is arbitrary" if point else "the prior decides"
    if data.claims == 0:
        yield f"The data has no claims, so it cannot identify any parameter: {result}."
        return
    for name, claims in data.claims_by_level.items():
        if len(empty := claims.index[claims == 0]):
            yield (
                f"Column {name!r} has no claims in {listing(map(repr, empty.tolist()))}, so the "
                f"data cannot identify how low that rate is: {result}. Merge it with another level."
            )
    moving = " and ".join(problem.variance.free[1:])
    if not data.repeated:
        what = moving or "how much one period says about the next"
        yield f"No entity has more than one period, so the data cannot identify {what}: {result}."
    if data.entities == 1:
        yield (
            "There is one entity, so the data can barely identify beta0, or tell the intercept "
            "from that entity's own risk factor."
        )
    centre = {name: np.median(v, axis=0, keepdims=True) for name, v in draws.values.items()}
    pair = {name: np.repeat(values, 2, axis=0) for name, values in centre.items()}
    pair["beta0"][1] = 1e15
    if "q" in pair:
        pair["q"][1] = 1.0
    spread, poisson = problem.loglik(problem.draws(pair))
    if spread - poisson < 1:
        yield (
            "The counts show no overdispersion beyond a Poisson GLM, so the data cannot identify "
            f"how large beta0 is{f', nor {moving}' if moving else ''}. Experience adds little here."
        )
    if point:
        table = summary(fitted.tree, fitted.parameters, 0.9)
        for name, value in table.loc[table["on_boundary"], "estimate"].items():
            yield (
                f"{name} = {value:g} lies on its boundary, so it has no standard error. "
                "The other standard errors hold it fixed; AIC and BIC still count it."
            )
