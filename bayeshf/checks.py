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
from bayeshf.data.columns import as_table, find
from bayeshf.data.panel.future import outcomes
from bayeshf.data.panel.rows import Panel
from bayeshf.fit import Fit, Seed, fitted_of
from bayeshf.likelihood.draws import Draws
from bayeshf.model import Model, problem_of
from bayeshf.pricing import changes
from bayeshf.results import periods, replicates, rowchecks
from bayeshf.results.distributions import Columns, Piece, tails
from bayeshf.results.predictive import replicate

__all__ = [
    "actual_vs_expected",
    "coverage",
    "gini",
    "holdout",
    "lift",
    "lorenz",
    "loss_ratios",
    "period_totals",
    "pit",
    "price_changes",
    "prior_predictive",
    "prior_sensitivity",
    "replicated",
    "rootogram",
    "serial_dependence",
]


def _rows(
    fit: Fit, new: Any, extrapolation: str, function: Callable[[Piece, Array], Columns]
) -> pd.DataFrame:
    return rowchecks.rows(fitted_of(fit).beliefs(extrapolation), new, function)


def _means(fit: Fit, new: Any, extrapolation: str) -> pd.DataFrame:
    return _rows(fit, new, extrapolation, lambda piece, _: piece.moments())


def holdout(
    fit: Fit,
    new: pd.DataFrame,
    level: float = 0.9,
    random_seed: Seed = None,
    *,
    extrapolation: str = "flag",
) -> pd.DataFrame:
    """Total claims, share of zeros, count frequencies and the largest count of a holdout.

    Each `observed` value stands beside its predictive `mean` and interval. `p_above` is the chance
    of a larger value, counting ties as half: near 0 or 1, the model misses that feature.
    """
    beliefs, new = fitted_of(fit).beliefs(extrapolation), as_table(new)
    count = outcomes(beliefs.history.schema, new)
    simulated = beliefs.ahead(new, as_reported=True).simulate(np.random.default_rng(random_seed))
    return replicates.features(count, (counts for _, counts in simulated), level)


def period_totals(fit: Fit, level: float = 0.9) -> pd.DataFrame:
    """Each fitted period's claims, beside their one-step-ahead `mean` and interval.

    Far fewer periods `held` than `level` means that something hits all policies at once, which is
    what `calendar="random-walk"` is for. With the walk, each period's own step counts as unknown.
    """
    return periods.period_totals(fitted_of(fit).beliefs(), level)


def replicated(
    fit: Fit, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The table of `holdout` for the fitted rows, against whole simulated histories."""
    return _whole_histories(fitted_of(fit).history, _thinned(fit, draws), level, random_seed)


def prior_predictive(
    model: Model, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The table of `holdout` for the model's rows, against whole histories from the priors."""
    import pymc as pm

    problem, rng = problem_of(model), np.random.default_rng(random_seed)
    names = list(problem.parameters.declared)
    tree = pm.sample_prior_predictive(draws, model.pymc_model, var_names=names, random_seed=rng)
    prior = problem.draws(problem.parameters.pool(tree["prior"]))
    return _whole_histories(problem.source.panel, prior, level, rng)


def _thinned(fit: Fit, draws: int) -> Draws:
    every = fitted_of(fit).beliefs().draws
    return every.take(np.resize(evenly(len(every), draws), draws))


def _whole_histories(panel: Panel, draws: Draws, level: float, random_seed: Seed) -> pd.DataFrame:
    parts = replicate(panel, draws, np.random.default_rng(random_seed))
    return replicates.features(panel.count, (counts for _, _, counts in parts), level)


def serial_dependence(
    fit: Fit, lags: int = 4, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The autocovariance of Θ that the counts show, against whole histories from the fitted class.

    At each lag it is Σ w (y − λ)(y' − λ') / Σ w λ λ' over an entity's pairs of rows, with
    w = 1 / ((1 + λ / beta0)(1 + λ' / beta0)). Lag 0 is Var(Θ), with the Poisson part taken out.
    """
    rng = np.random.default_rng(random_seed)
    return replicates.autocovariance(fitted_of(fit).history, _thinned(fit, draws), lags, level, rng)


def pit(
    fit: Fit,
    new: pd.DataFrame | None = None,
    random_seed: Seed = None,
    *,
    extrapolation: str = "flag",
) -> pd.Series:
    """Randomised probability integral transforms: uniform if the forecasts are calibrated."""
    return rowchecks.pit(_rows(fit, new, extrapolation, rowchecks.steps), random_seed)


def coverage(
    fit: Fit,
    new: pd.DataFrame | None = None,
    levels: Iterable[float] = (0.5, 0.8, 0.9, 0.95),
    *,
    extrapolation: str = "flag",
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

    rows = _rows(fit, new, extrapolation, judge)
    held, mass = (
        rows[[f"{key} {level}" for level in levels]].to_numpy() for key in ("held", "mass")
    )
    error = np.sqrt((mass * (1 - mass)).clip(0).sum(axis=0)) / len(rows)
    columns = {"observed": held.mean(axis=0), "expected": mass.mean(axis=0), "std_error": error}
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def rootogram(
    fit: Fit, new: pd.DataFrame | None = None, largest: int = 8, *, extrapolation: str = "flag"
) -> pd.DataFrame:
    """How many rows have each count, observed and expected. The last line is `largest` or more."""
    if not 0 < largest <= 500:
        raise ValueError(f"`largest` is between 1 and 500, not {largest}.")
    rows = _rows(fit, new, extrapolation, lambda piece, _: rowchecks.masses(piece, largest))
    return rowchecks.rootogram(rows, largest)


def actual_vs_expected(
    fit: Fit, new: pd.DataFrame | None = None, *, by: str, extrapolation: str = "flag"
) -> pd.DataFrame:
    """Claims against their expectation for each value of column `by`.

    Without `new`, `by` is a column that the model uses. `sd` takes the rows as independent;
    `Fit.total` gives a holdout segment's full distribution.
    """
    data = fitted_of(fit).history.to_frame() if new is None else as_table(new)
    segment = find(data, by, "the segment")
    return rowchecks.by_segment(_means(fit, new, extrapolation), segment)


def lift(
    fit: Fit, new: pd.DataFrame | None = None, bins: int = 5, *, extrapolation: str = "flag"
) -> pd.DataFrame:
    """Claims by experience factor, in groups of about equal a priori expected claims.

    `actual_factor` and `forecast_factor` are actual and expected claims over the a priori ones.
    If experience predicts, the first rises with the second.
    """
    return rowchecks.lift(_means(fit, new, extrapolation), bins)


def lorenz(
    fit: Fit, new: pd.DataFrame | None = None, *, extrapolation: str = "flag"
) -> pd.DataFrame:
    """Ordered Lorenz curves: the share of `claims` against the share of a `base`, for each `order`.

    `prior_mean` and `mean` order the rows by that forecast, against the share of rows. `factor`
    orders them by the experience factor, against the share of a priori expected claims: it is
    what experience adds to the tariff.
    """
    return rowchecks.lorenz(_means(fit, new, extrapolation))


def gini(fit: Fit, new: pd.DataFrame | None = None, *, extrapolation: str = "flag") -> pd.Series:
    """The Gini index of each curve of `lorenz`. Higher separates risks better; 0 is chance."""
    curves = lorenz(fit, new, extrapolation=extrapolation).groupby("order", sort=False)
    areas = {order: np.trapezoid(curve["claims"], curve["base"]) for order, curve in curves}
    return 1 - 2 * pd.Series(areas, name="gini")


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How far each parameter moves when the prior or the likelihood is raised to a power.

    This is `az.psense_summary`. Above 0.05 in `prior`, the prior matters: it either conflicts with
    the data or stands in for it.
    """
    import arviz as az

    fitted = fitted_of(fit)
    if fitted.point:
        raise ValueError(f"A fit by {fit.method} uses no priors. Fit with NUTS or Laplace.")
    problem, posterior = fitted.problem, fitted.tree["posterior"].to_dataset()
    totals = {
        "log_prior": problem.posterior.stated_prior(fitted.draws.values),
        "log_likelihood": problem.loglik(fitted.draws),
    }
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    groups = {
        group: xr.DataArray(values.reshape(len(coords["chain"]), -1), coords).to_dataset(name="all")
        for group, values in totals.items()
    }
    tree = xr.DataTree.from_dict({"posterior": posterior, **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*DataTree.ds")  # about ArviZ's own use of xarray
        return az.psense_summary(tree, var_names=[p.name for p in problem.parameters.free if p.row])


def price_changes(premiums: pd.DataFrame) -> pd.DataFrame:
    """How many rows of `Fit.premiums` move by how much from their `current` premium."""
    return changes.by_size(premiums)


def loss_ratios(premiums: pd.DataFrame, by: pd.Series | None = None) -> pd.DataFrame:
    """Expected loss over premium, `before` at the current ones and `after` at the new.

    `by` gives each row of `Fit.premiums` its segment, as `renewals["Region"]` does. Rows without a
    current premium are left out.
    """
    return changes.loss_ratios(premiums, by)
