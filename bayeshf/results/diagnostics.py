"""Parameter summaries, and the reasons not to trust a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing
from bayeshf.inference.draws import Draws, total_loglik
from bayeshf.inference.importance import GOOD_K, effective_size, smooth
from bayeshf.inference.problem import Problem
from bayeshf.results.predictive import Beliefs, Piece, one_step, tails

POINT_METHODS = ("mle", "two-step")
MAX_R_HAT, MIN_ESS = 1.01, 400


def flatten(group: xr.DataTree | xr.DataArray) -> tuple[list[str], Array]:
    """The reported parameters' names, and their values as (chain, draw, parameter)."""
    names: list[str] = []
    values = []
    for name in ("eta", "beta0", "p", "q", "q_mean", "q_sd"):
        if name in group:
            array = group[name].transpose("chain", "draw", ...)
            keys = array[array.dims[2]].values if array.ndim > 2 else None
            names += [name] if keys is None else [k if name == "eta" else f"q[{k}]" for k in keys]
            values.append(array.values.reshape(*array.shape[:2], -1))
    return [str(name) for name in names], np.concatenate(values, axis=2)


def summary(tree: xr.DataTree, level: float) -> pd.DataFrame:
    names, values = flatten(tree["posterior"])
    pooled, levels = values.reshape(-1, len(names)), tails(level)
    if tree.attrs["method"] in POINT_METHODS:
        estimate, error = pooled[0], flatten(tree["standard_error"])[1].ravel()
        reach = np.outer(ndtri(levels), error)
        ends, at = estimate + reach, tree["posterior"].sizes["coefficient"]
        ends[:, at] = estimate[at] * np.exp(np.clip(reach[:, at] / estimate[at], -50, 50))
        ends[:, at + 1 :] = ends[:, at + 1 :].clip(0, 1)
        extra = {"on_boundary": np.isnan(error)}
    else:
        estimate, error = pooled.mean(axis=0), pooled.std(axis=0, ddof=int(len(pooled) > 1))
        ends = np.quantile(pooled, levels, axis=0)
        extra = _mixing(values) if tree.attrs["method"] == "nuts" else {}
    columns = {"estimate": estimate, "std_error": error, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns | extra, pd.Index(names, name="parameter"))


def _mixing(values: Array) -> dict[str, Array]:
    from arviz_stats.base import array_stats

    by_parameter = np.moveaxis(values, 2, 0)
    with np.errstate(all="ignore"):
        return {"ess_bulk": array_stats.ess(by_parameter), "r_hat": array_stats.rhat(by_parameter)}


def divergences(tree: xr.DataTree) -> int:
    stats = tree.children.get("sample_stats", xr.DataTree())
    return int(stats.dataset["diverging"].sum()) if "diverging" in stats else 0


def failures(tree: xr.DataTree) -> Iterator[str]:
    """Signs that the computation did not reach the answer."""
    if tree.attrs["method"] == "nuts":
        table, found = summary(tree, 0.9), []
        if np.isnan(r_hat := table["r_hat"].max(skipna=False)):
            found.append("R-hat cannot be computed from these chains")
        elif r_hat > MAX_R_HAT:
            found.append(f"R-hat is {r_hat:.3f} for {table['r_hat'].idxmax()} (above {MAX_R_HAT})")
        if (ess := table["ess_bulk"].min()) < MIN_ESS:
            found.append(
                f"bulk ESS is {ess:.0f} for {table['ess_bulk'].idxmin()} (below {MIN_ESS})"
            )
        if count := divergences(tree):
            found.append(f"{count} transitions were divergent")
        if found:
            yield (
                f"The sampler has not converged: {'; '.join(found)}. Do not rely on this fit. "
                "Raise draws, tune or target_accept, or use a simpler model or firmer priors."
            )
    elif tree.attrs["method"] == "laplace":
        k, size = tree.attrs["pareto_k"], tree.attrs["importance_ess"]
        if k > GOOD_K or size < 0.1 * tree["posterior"].sizes["draw"]:
            yield (
                f"The Laplace approximation is poor: Pareto k is {k:.2f} (good is up to {GOOD_K}) "
                f'and {size:.0f} draws are effective. Use method="nuts".'
            )
    elif not tree.attrs["optimum_found"]:
        yield "The optimiser has not converged. Try a simpler formula or class, or NUTS."


def weaknesses(problem: Problem, tree: xr.DataTree, draws: Draws) -> Iterator[str]:
    """What the data cannot identify."""
    data, point = problem.summary, tree.attrs["method"] in POINT_METHODS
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
    fitted, poisson = problem.loglik(problem.draws(pair))
    if fitted - poisson < 1:
        yield (
            "The counts show no overdispersion beyond a Poisson GLM, so the data cannot identify "
            f"how large beta0 is{f', nor {moving}' if moving else ''}. Experience adds little here."
        )
    if point:
        table = summary(tree, 0.9)
        for name, value in table.loc[table["on_boundary"], "estimate"].items():
            yield (
                f"{name} = {value:g} lies on its boundary, so it has no standard error. "
                "The other standard errors hold it fixed; AIC and BIC still count it."
            )


def staleness(beliefs: Beliefs, fitted: Problem) -> Iterator[str]:
    """Signs that rows taken in after the fit would move the parameters."""
    history, draws = beliefs.history, beliefs.draws
    added = len(history) - fitted.summary.rows
    if added > fitted.summary.rows / 2:
        yield (
            f"A refit is due: {added:,} rows have been added to the {fitted.summary.rows:,} that "
            "the parameters were estimated from."
        )
    elif len(draws) > 1:
        log_weights, k = smooth(total_loglik(history, draws, since=fitted.summary.span.stop))
        share = effective_size(log_weights) / len(draws)
        if k > 1 or share < 0.05:
            yield (
                f"A refit is due: the new rows would move the parameters. Reweighting the draws "
                f"by them leaves {share:.1%} effective, with Pareto k {k:.2f}."
            )
    else:
        rows = one_step(beliefs, Piece.moments)
        new = history.step >= fitted.summary.span.stop
        actual, expected = history.count[new].sum(), rows["mean"][new].sum()
        if abs(actual - expected) > 3 * np.sqrt((rows["sd"][new] ** 2).sum()):
            yield (
                f"A refit is due: the new rows have {actual:,.0f} claims, more than three "
                f"standard deviations from the {expected:,.1f} expected."
            )
