"""What the data of a fit cannot identify, and where its numerical methods fall short."""

from collections.abc import Iterator

import numpy as np

from bayeshf.core.quadrature import TOLERANCE
from bayeshf.data.columns import listing
from bayeshf.errors import Note
from bayeshf.results.fitted import FittedCounts
from bayeshf.results.summaries import summary

_CHECKED_DRAWS = 12
_LARGEST_ERROR = 5 * TOLERANCE
"""At the worst entity in the worst draw. The rule was chosen to meet the tolerance at the mode."""


def weaknesses(fitted: FittedCounts) -> Iterator[Note]:
    spec, draws = fitted.spec, fitted.draws
    data, point = spec.summary, fitted.point
    result = "the estimate is arbitrary" if point else "the prior decides"
    if data.claims == 0:
        yield Note.of(
            "unidentified",
            f"The data has no claims, so it cannot identify any parameter: {result}.",
        )
        return
    for name, claims in data.claims_by_level.items():
        if len(empty := claims.index[claims == 0]):
            yield (
                Note.of(
                    "unidentified",
                    f"Column {name!r} has no claims in {listing(map(repr, empty.tolist()))}, so "
                    f"the data cannot identify how low that rate is: {result}. Merge it with "
                    "another level.",
                )
            )
    moving = " and ".join(spec.variance.free[1:])
    if not data.repeated:
        what = moving or "how much one period says about the next"
        yield Note.of(
            "unidentified",
            f"No entity has more than one period, so the data cannot identify {what}: {result}.",
        )
    if data.entities == 1:
        yield (
            Note.of(
                "unidentified",
                "There is one entity, so the data can barely identify beta0, or tell the intercept "
                "from that entity's own risk factor.",
            )
        )
    if (error := spec.quadrature_error(draws.thinned(_CHECKED_DRAWS))) > _LARGEST_ERROR:
        yield (
            Note.of(
                "rough-quadrature",
                f"The permanent factor is integrated with an error of up to {error:.2g} in an "
                "entity's log-likelihood, since its scale is very large. Give that scale a firmer "
                "prior, or add the covariates that tell the entities apart.",
            )
        )
    centre = {name: np.median(v, axis=0, keepdims=True) for name, v in draws.values.items()}
    pair = {name: np.repeat(values, 2, axis=0) for name, values in centre.items()}
    pair["beta0"][1] = 1e15
    for name in draws.parameter_map.feeds.get("permanent_sd", []):
        pair[name][1] = 0.0
    if "q" in pair:
        pair["q"][1] = 1.0
    spread, poisson = spec.loglik(spec.draws(pair))
    if spread - poisson < 1:
        yield (
            Note.of(
                "no-overdispersion",
                "The counts show no overdispersion beyond a Poisson GLM, so the data cannot "
                "identify "
                f"how large beta0 is{f', nor {moving}' if moving else ''}. "
                "Experience adds little here.",
            )
        )
    if point:
        table = summary(fitted.tree, fitted.parameters, 0.9)
        for name, value in table.loc[table["on_boundary"], "estimate"].items():
            yield (
                Note.of(
                    "on-boundary",
                    f"{name} = {value:g} lies on its boundary, so it has no standard error. "
                    "The other standard errors hold it fixed; AIC and BIC still count it.",
                )
            )
