"""Does the model describe the data? Each check returns a table, which `hf.plots` can draw.

There are three kinds of check, and they answer different questions.

- **Holdout**: given `new`, rows of later periods are held against their forecasts.
- **One step ahead**: without `new`, each fitted row is held against its distribution given that
  entity's earlier counts. The parameters have seen all rows, so this flatters the fit a little.
- **Whole histories**: `replicated`, `serial_dependence` and `prior_predictive` simulate every
  entity from its first period, and feed the simulated counts back, never the observed ones.
"""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array, evenly
from bayeshf.data.columns import find
from bayeshf.data.future import outcomes
from bayeshf.data.labels import as_labels
from bayeshf.data.panel import Panel
from bayeshf.fit import Fit, Seed
from bayeshf.inference.draws import Draws
from bayeshf.inference.sampling import pooled, sampled_names
from bayeshf.model import Model
from bayeshf.results import replicates
from bayeshf.results.diagnostics import POINT_METHODS
from bayeshf.results.forecast import checked_ahead
from bayeshf.results.predictive import Columns, Piece, one_step, replicate, tails

__all__ = [
    "actual_vs_expected",
    "coverage",
    "gini",
    "holdout",
    "lift",
    "lorenz",
    "pit",
    "prior_predictive",
    "prior_sensitivity",
    "replicated",
    "rootogram",
    "serial_dependence",
]


def _rows(
    fit: Fit, new: pd.DataFrame | None, function: Callable[[Piece, Array], Columns]
) -> pd.DataFrame:
    """`function(piece, counts)` by row, with the count itself as `actual`."""
    beliefs = fit._beliefs
    count = beliefs.history.count if new is None else outcomes(beliefs.history.schema, new)

    def run(piece: Piece) -> Columns:
        return function(piece, count[piece.position])

    if new is None:
        return pd.DataFrame(one_step(beliefs, run) | {"actual": count}, beliefs.history.source)
    return pd.DataFrame(checked_ahead(beliefs, new).map(run) | {"actual": count}, new.index)


def _steps(piece: Piece, count: Array) -> Columns:
    """The predictive distribution function just below the count, and its step there."""
    return {"below": piece.counts.cdf(count - 1), "mass": np.exp(piece.counts.logpmf(count))}


def _means(fit: Fit, new: pd.DataFrame | None) -> pd.DataFrame:
    return _rows(fit, new, lambda piece, _: piece.moments())


def holdout(
    fit: Fit, new: pd.DataFrame, level: float = 0.9, random_seed: Seed = None
) -> pd.DataFrame:
    """Total claims, share of zeros, count frequencies and the largest count of a holdout.

    Each `observed` value stands beside its predictive `mean` and interval. `p_above` is the chance
    of a larger value, counting ties as half: near 0 or 1, the model misses that feature.
    """
    beliefs = fit._beliefs
    count = outcomes(beliefs.history.schema, new)
    simulated = checked_ahead(beliefs, new).simulate(np.random.default_rng(random_seed))
    return replicates.features(count, (counts for _, counts in simulated), level)


def replicated(
    fit: Fit, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The table of `holdout` for the fitted rows, against whole simulated histories."""
    return _whole_histories(fit._beliefs.history, _thinned(fit, draws), level, random_seed)


def prior_predictive(
    model: Model, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The table of `holdout` for the model's rows, against whole histories from the priors."""
    import pymc as pm

    problem, rng = model._problem, np.random.default_rng(random_seed)
    names = sampled_names(problem)
    tree = pm.sample_prior_predictive(draws, model.pymc_model, var_names=names, random_seed=rng)
    prior = pooled(problem, xr.DataTree.from_dict({"posterior": tree["prior"].to_dataset()}))
    return _whole_histories(problem.source.panel, prior, level, rng)


def _thinned(fit: Fit, draws: int) -> Draws:
    return fit._draws.take(np.resize(evenly(len(fit._draws), draws), draws))


def _whole_histories(panel: Panel, draws: Draws, level: float, random_seed: Seed) -> pd.DataFrame:
    parts = replicate(panel, draws, np.random.default_rng(random_seed))
    return replicates.features(panel.count, (y[grid.row >= 0] for grid, _, y in parts), level)


def serial_dependence(
    fit: Fit, lags: int = 4, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The autocovariance of Θ that the counts show, against whole histories from the fitted class.

    At each lag it is Σ w (y − λ)(y' − λ') / Σ w λ λ' over an entity's pairs of rows, with
    w = 1 / ((1 + λ / beta0)(1 + λ' / beta0)). Lag 0 is Var(Θ), with the Poisson part taken out.
    """
    rng = np.random.default_rng(random_seed)
    return replicates.autocovariance(fit._beliefs.history, _thinned(fit, draws), lags, level, rng)


def pit(fit: Fit, new: pd.DataFrame | None = None, random_seed: Seed = None) -> pd.Series:
    """Randomised probability integral transforms: uniform if the forecasts are calibrated."""
    rows = _rows(fit, new, _steps)
    values = rows["below"] + np.random.default_rng(random_seed).random(len(rows)) * rows["mass"]
    return values.clip(0, 1).rename("pit")


def coverage(
    fit: Fit, new: pd.DataFrame | None = None, levels: Iterable[float] = (0.5, 0.8, 0.9, 0.95)
) -> pd.DataFrame:
    """How often central intervals held the count.

    An interval of whole numbers holds more than its level, so compare `observed` with `expected`,
    the probability that the intervals really have.
    """
    levels = list(levels)
    ends = [end for level in levels for end in tails(level)]

    def judge(piece: Piece, count: Array) -> Columns:
        bounds, out = piece.counts.quantiles(ends)[0].reshape(len(levels), 2, -1), {}
        for level, (lower, upper) in zip(levels, bounds, strict=True):
            out[f"held {level}"] = (lower <= count) & (count <= upper)
            out[f"mass {level}"] = piece.counts.between(lower, upper)
        return out

    rows = _rows(fit, new, judge)
    held, mass = (
        rows[[f"{key} {level}" for level in levels]].to_numpy() for key in ("held", "mass")
    )
    error = np.sqrt((mass * (1 - mass)).clip(0).sum(axis=0)) / len(rows)
    columns = {"observed": held.mean(axis=0), "expected": mass.mean(axis=0), "std_error": error}
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def rootogram(fit: Fit, new: pd.DataFrame | None = None, largest: int = 8) -> pd.DataFrame:
    """How many rows have each count, observed and expected. The last line is `largest` or more."""
    if not 0 < largest <= 500:
        raise ValueError(f"`largest` is between 1 and 500, not {largest}.")

    def masses(piece: Piece, _: Array) -> Columns:
        table = piece.counts.table(0.0, largest)
        table = np.pad(table, ((0, 0), (0, largest + 1 - table.shape[1])), constant_values=1)
        return {str(k): mass for k, mass in enumerate(np.diff(table, prepend=0).T)}

    rows = _rows(fit, new, masses)
    observed = np.bincount(np.minimum(rows.pop("actual"), largest).astype(int), None, largest + 1)
    sd = np.sqrt((rows * (1 - rows)).clip(lower=0).sum().to_numpy())
    columns = {"observed": observed, "expected": rows.sum().to_numpy(), "sd": sd}
    return pd.DataFrame(columns, pd.RangeIndex(largest + 1, name="count"))


def _by_group(rows: pd.DataFrame, group: Any) -> pd.DataFrame:
    parts = rows.assign(rows=1, expected=rows["mean"], sd=rows["sd"] ** 2)
    table = parts[["rows", "actual", "expected", "sd"]].groupby(group).sum()
    return table.assign(sd=np.sqrt(table["sd"]), ratio=table["actual"] / table["expected"])


def actual_vs_expected(fit: Fit, new: pd.DataFrame | None = None, *, by: str) -> pd.DataFrame:
    """Claims against their expectation for each value of column `by`.

    Without `new`, `by` is a column that the model uses. `sd` takes the rows as independent;
    `Fit.total` gives a holdout segment's full distribution.
    """
    data = fit._beliefs.history.to_frame() if new is None else new
    codes, names = as_labels(find(data, by, "the segment"))
    return _by_group(_means(fit, new), codes).set_axis(names.rename(by))


def lift(fit: Fit, new: pd.DataFrame | None = None, bins: int = 5) -> pd.DataFrame:
    """Claims by experience factor, in groups of about equal a priori expected claims.

    `actual_factor` and `forecast_factor` are actual and expected claims over the a priori ones.
    If experience predicts, the first rises with the second.
    """
    rows = _means(fit, new)
    # One extrapolated row can outweigh all the others, and would leave the other groups empty.
    capped = rows["prior_mean"].clip(upper=rows["prior_mean"].quantile(0.99))
    weight = capped.groupby(rows["factor"].to_numpy()).sum()
    middle = (weight.cumsum() - weight / 2) / weight.sum()
    group = np.minimum(middle[rows["factor"]].to_numpy() * bins, bins - 1).astype(int) + 1
    table, prior = _by_group(rows, group), rows["prior_mean"].groupby(group).sum()
    factors = {
        "actual_factor": table["actual"] / prior,
        "forecast_factor": table["expected"] / prior,
    }
    return table.assign(**factors).rename_axis("group")


def lorenz(fit: Fit, new: pd.DataFrame | None = None) -> pd.DataFrame:
    """Ordered Lorenz curves: the share of `claims` against the share of a `base`, for each `order`.

    `prior_mean` and `mean` order the rows by that forecast, against the share of rows. `factor`
    orders them by the experience factor, against the share of a priori expected claims: it is
    what experience adds to the tariff.
    """
    rows, curves = _means(fit, new).assign(rows=1.0), []
    for order, base in {"prior_mean": "rows", "mean": "rows", "factor": "prior_mean"}.items():
        sums = rows[[base, "actual"]].groupby(rows[order].to_numpy()).sum().cumsum()
        x, y = (np.r_[0, share / share.iloc[-1]] for _, share in sums.items())
        curves.append(pd.DataFrame({"order": order, "base": x, "claims": y}))
    return pd.concat(curves, ignore_index=True)


def gini(fit: Fit, new: pd.DataFrame | None = None) -> pd.Series:
    """The Gini index of each curve of `lorenz`. Higher separates risks better; 0 is chance."""
    curves = lorenz(fit, new).groupby("order", sort=False)
    areas = {order: np.trapezoid(curve["claims"], curve["base"]) for order, curve in curves}
    return 1 - 2 * pd.Series(areas, name="gini")


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How far each parameter moves when the prior or the likelihood is raised to a power.

    This is `az.psense_summary`. Above 0.05 in `prior`, the prior matters: it either conflicts with
    the data or stands in for it.
    """
    import arviz as az

    if fit.method in POINT_METHODS:
        raise ValueError(f"A fit by {fit.method} uses no priors. Fit with NUTS or Laplace.")
    problem, posterior = fit._problem, fit._tree["posterior"].to_dataset()
    points = problem.posterior.unconstrain(fit._draws.values)
    totals = {
        "log_prior": np.array([problem.posterior.stated_prior(x) for x in points]),
        "log_likelihood": problem.loglik(fit._draws),
    }
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    groups = {
        group: xr.DataArray(values.reshape(len(coords["chain"]), -1), coords).to_dataset(name="all")
        for group, values in totals.items()
    }
    tree = xr.DataTree.from_dict({"posterior": posterior, **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*DataTree.ds")  # about ArviZ's own use of xarray
        return az.psense_summary(tree, var_names=["eta", *problem.priors.scalars])
