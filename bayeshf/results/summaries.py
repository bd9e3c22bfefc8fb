"""Tables of a posterior's parameters, and the reasons to doubt a fit."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayeshf.core.arrays import Array
from bayeshf.core.budgets import QUADRATURE_CHECKS
from bayeshf.core.quadrature import TOLERANCE
from bayeshf.data.columns import listing
from bayeshf.errors import Note
from bayeshf.inference.counts import CountSpecification
from bayeshf.inference.importance import GOOD_K
from bayeshf.inference.laplace import POOR_MISFIT
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.inference.thin import MOST_DIRECTIONS
from bayeshf.results.distributions import tails
from bayeshf.terms.parameters import POSITIVE, Group, Parameter, Parameters

MAX_R_HAT, MIN_ESS = 1.01, 400

POOR_LAPLACE, _USE_NUTS = "poor-laplace", 'Use method="nuts".'


_LARGEST_ERROR = 5 * TOLERANCE
"""At the worst entity in the worst draw. The rule was chosen to meet the tolerance at the mode."""


def _flatten(group: Group, chosen: Iterable[Parameter]) -> Array:
    """The values of some parameters as (chain, draw, parameter)."""
    arrays = [group[each.name].transpose("chain", "draw", ...).values for each in chosen]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)


def summary(tree: xr.DataTree, parameters: Parameters, level: float) -> pd.DataFrame:
    chosen = [parameter for parameter in parameters if parameter.row]
    values, levels = _flatten(tree["posterior"], chosen), tails(level)
    pooled = values.reshape(-1, values.shape[2])
    fixed = np.concatenate([each.fixed for each in chosen])
    if tree.attrs["method"] in POINT_METHODS:
        estimate, error = pooled[0], _flatten(tree["standard_error"], chosen).ravel()
        ends = _wald(estimate, np.outer(ndtri(levels), error), chosen)
        error = np.where(fixed, 0.0, error)
        ends, extra = np.where(fixed, estimate, ends), {"on_boundary": np.isnan(error)}
    else:
        estimate = np.where(fixed, pooled[0], pooled.mean(axis=0))
        error = np.where(fixed, 0.0, pooled.std(axis=0, ddof=int(len(pooled) > 1)))
        ends = np.quantile(pooled, levels, axis=0)
        extra = _mixing(values) if tree.attrs["method"] == "nuts" else {}
    columns = {"estimate": estimate, "std_error": error, "lower": ends[0], "upper": ends[1]}
    rows = [row for parameter in chosen for row in parameter.rows]
    return pd.DataFrame(columns | extra, pd.Index(rows, name="parameter"))


def _wald(estimate: Array, reach: Array, chosen: list[Parameter]) -> Array:
    """Wald intervals: on the log scale for positive parameters, and else cut at their range."""
    support = np.array([each.support for each in chosen for _ in range(each.size)])
    ends, logged = (estimate + reach).clip(*support.T), (support == POSITIVE).all(axis=1)
    ends[:, logged] = estimate[logged] * np.exp((reach[:, logged] / estimate[logged]).clip(-50, 50))
    return ends


def _mixing(values: Array) -> dict[str, Array]:
    from arviz_stats.base import array_stats

    by_parameter = np.moveaxis(values, 2, 0)
    chains, half = by_parameter, values.shape[1] // 2
    if len(values) == 1 and half:  # split R-hat holds the parts of one chain against each other
        chains = by_parameter[..., : 2 * half].reshape(-1, 2, half)
    with np.errstate(all="ignore"):
        return {"ess_bulk": array_stats.ess(by_parameter), "r_hat": array_stats.rhat(chains)}


def divergences(tree: xr.DataTree) -> int:
    stats = tree.children.get("sample_stats", xr.DataTree())
    return int(stats.dataset["diverging"].sum()) if "diverging" in stats else 0


def failures(tree: xr.DataTree, parameters: Parameters) -> Iterator[Note]:
    """Signs that the computation did not reach the answer."""
    results = tree.attrs
    if results["method"] == "nuts":
        if found := "; ".join(_poor_mixing(tree, parameters)):
            yield Note.of(
                "not-converged",
                f"The sampler has not converged: {found}. Do not rely on this fit. "
                "Raise draws, tune or target_accept, or use a simpler model or firmer priors.",
                stake=1,
            )
    elif "thin_error" in results:
        yield Note.of(
            POOR_LAPLACE,
            f"The Laplace approximation is poor: over {MOST_DIRECTIONS} levels have so few events "
            "that their rates are skewed, and it cannot follow them all.",
            _USE_NUTS,
            stake=1,
        )
    elif "misfit" in results:
        if results["misfit"] > POOR_MISFIT:
            yield Note.of(
                POOR_LAPLACE,
                f"The Laplace approximation is poor: its misfit is {results['misfit']:.2f} "
                f"standard deviations (good is up to {POOR_MISFIT}).",
                _USE_NUTS,
                stake=1,
            )
    elif results["method"] == "laplace":
        k, size = results["pareto_k"], results["importance_ess"]
        if k > GOOD_K or size < 0.1 * results.get("proposals", tree["posterior"].sizes["draw"]):
            yield Note.of(
                POOR_LAPLACE,
                f"The Laplace approximation is poor: Pareto k is {k:.2f} (good is up to "
                f"{GOOD_K}) and {size:.0f} draws are effective (good is a tenth or more).",
                _USE_NUTS,
                stake=1,
            )
    elif not results["optimum_found"]:
        yield Note.of(
            "not-converged",
            "The optimiser has not converged. Try a simpler formula or class, or NUTS.",
            stake=1,
        )


def _poor_mixing(tree: xr.DataTree, parameters: Parameters) -> Iterator[str]:
    chosen = [
        parameter
        for parameter in parameters
        if parameter.row or parameter.scale or parameter.part == "effects"
    ]
    values = _flatten(tree["posterior"], chosen)
    table = pd.DataFrame(_mixing(values), [row for parameter in chosen for row in parameter.rows])
    if parameters.code or np.equal(*parameters.bounds).any():  # these can hold a value still
        moving = np.ptp(values, axis=(0, 1)) > 1e-9 * np.abs(values).max(axis=(0, 1)) + 1e-12
        if all(parameter.priors and parameter.fixed.all() for parameter in chosen):
            return
        table = table[moving] if moving.any() else table
    if np.isnan(r_hat := table["r_hat"].max(skipna=False)):
        yield "R-hat cannot be computed from these chains"
    elif r_hat > MAX_R_HAT:
        yield f"R-hat is {r_hat:.3f} for {table['r_hat'].idxmax()} (above {MAX_R_HAT})"
    if (ess := table["ess_bulk"].min()) < MIN_ESS:
        yield f"bulk ESS is {ess:.0f} for {table['ess_bulk'].idxmin()} (below {MIN_ESS})"
    if count := divergences(tree):
        yield f"{count} transitions were divergent"


def weaknesses(spec: CountSpecification, tree: xr.DataTree) -> Iterator[Note]:
    """Note what the data cannot identify, and where the numerical methods fall short."""
    data, draws, point = spec.summary, spec.draws_of(tree), tree.attrs["method"] in POINT_METHODS
    result = "the estimate is arbitrary" if point else "the prior decides"
    counts_claims = "claim" in spec.schema.roles.claims.casefold()
    none = "no claims" if counts_claims else "only counts of 0"
    if data.claims == 0:
        yield Note.of(
            "unidentified",
            f"The data has {none}, so it cannot identify any parameter: {result}.",
        )
        return
    for name, claims in data.claims_by_level.items():
        if len(empty := claims.index[claims == 0]):
            yield Note.of(
                "unidentified",
                f"Column {name!r} has {none} in {listing(map(repr, empty.tolist()))}, so "
                f"the data cannot identify how low that rate is: {result}. Merge it with "
                "another level.",
            )
    moving = " and ".join(spec.variance.free[1:])
    if not data.repeated:
        what = moving or "how much one period says about the next"
        yield Note.of(
            "unidentified",
            f"No entity has more than one period, so the data cannot identify {what}: {result}.",
        )
    if data.entities == 1:
        yield Note.of(
            "unidentified",
            "There is one entity, so the data can barely identify beta0, or tell the intercept "
            "from that entity's own risk factor.",
        )
    if (error := spec.quadrature_error(draws.thinned(QUADRATURE_CHECKS))) > _LARGEST_ERROR:
        yield Note.of(
            "rough-quadrature",
            f"The permanent factor is integrated with an error of up to {error:.2g} in an "
            "entity's log-likelihood, since its scale is very large. Give that scale a firmer "
            "prior, or add the covariates that tell the entities apart.",
        )
    centre = {name: np.median(v, axis=0, keepdims=True) for name, v in draws.values.items()}
    pair = {name: np.repeat(values, 2, axis=0) for name, values in centre.items()}
    pair["beta0"][1] = 1e15
    for name in [*draws.parameters.of_part("permanent_sd"), *draws.parameters.of_part("noise")]:
        pair[name][1] = 0.0
    if "q" in pair:
        pair["q"][1] = 1.0
    spread, poisson = spec.loglik(spec.draws(pair))
    if spread - poisson < 1:
        yield Note.of(
            "no-overdispersion",
            "The counts show no overdispersion beyond a Poisson GLM, so the data cannot "
            "identify "
            f"how large beta0 is{f', nor {moving}' if moving else ''}. "
            "Experience adds little here.",
        )
    if point:
        table = summary(tree, spec.unpooled(), 0.9)
        for name, value in table.loc[table["on_boundary"], "estimate"].items():
            yield Note.of(
                "on-boundary",
                f"{name} = {value:g} lies on its boundary, so it has no standard error. "
                "The other standard errors hold it fixed; AIC and BIC still count it.",
            )
