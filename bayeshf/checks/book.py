"""Checks of the book as a whole: its totals, its simulated histories, and the priors."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import evenly
from bayeshf.data.columns import as_table
from bayeshf.data.panel.future import outcomes
from bayeshf.data.panel.rows import Panel
from bayeshf.fit import Fit, Seed
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.model import Model
from bayeshf.results import periods, replicates
from bayeshf.results.projection import simulate_rows
from bayeshf.terms.draws import Draws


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

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame
        Rows of later periods, with their counts.
    level : float
        The probability that each interval holds.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    DataFrame
        By statistic: `observed`, the simulated `mean`, `median`, `lower` and `upper`, and
        `p_above`.

    Examples
    --------
    >>> hf.checks.holdout(fit, later, random_seed=1).index[0]
    'total claims'
    """
    forecaster, new = fit.forecaster.extrapolating(extrapolation), as_table(new)
    count = outcomes(forecaster.schema, new)
    simulated = simulate_rows(
        forecaster.future(new, as_reported=True),
        forecaster.mixed,
        np.random.default_rng(random_seed),
        lambda _, counts, __: replicates.tally(counts),
    )
    return replicates.features(count, simulated, level)


def period_totals(fit: Fit, level: float = 0.9) -> pd.DataFrame:
    """Each fitted period's claims, beside their one-step-ahead `mean` and interval.

    Far fewer periods `held` than `level` means that something hits all policies at once, which is
    what `calendar="random-walk"` is for. With the walk, each period's own step counts as unknown.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    level : float
        The probability that each interval holds.

    Returns
    -------
    DataFrame
        By period: `observed`, `mean`, `lower`, `upper`, and whether the interval `held` the claims.

    Examples
    --------
    >>> hf.checks.period_totals(fit).index.tolist()
    [2006, 2007, 2008, 2009, 2010]
    """
    return periods.period_totals(fit.forecaster, level)


def replicated(
    fit: Fit, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The table of `holdout` for the fitted rows, against whole simulated histories.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    level : float
        The probability that each interval holds.
    draws : int
        How many histories to simulate.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        By statistic: `observed`, the simulated `mean`, `median`, `lower` and `upper`, and
        `p_above`.

    Examples
    --------
    >>> table = hf.checks.replicated(fit, draws=100, random_seed=1)
    >>> bool(0.05 < table.loc["total claims", "p_above"] < 0.95)
    True
    """
    return _whole_histories(fit.forecaster.history, _thinned(fit, draws), level, random_seed)


def prior_predictive(
    model: Model, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The table of `holdout` for the model's rows, against whole histories from the priors.

    Parameters
    ----------
    model : Model
        The model whose priors are checked.
    level : float
        The probability that each interval holds.
    draws : int
        How many histories to simulate.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        By statistic: `observed`, the simulated `mean`, `median`, `lower` and `upper`, and
        `p_above`.

    Examples
    --------
    >>> hf.checks.prior_predictive(fit.model, draws=50, random_seed=1).index[0]
    'total claims'
    """
    import pymc as pm

    spec, rng = model.spec, np.random.default_rng(random_seed)
    names = list(spec.parameters.declared)
    tree = pm.sample_prior_predictive(draws, model.pymc_model, var_names=names, random_seed=rng)
    prior = spec.draws(spec.parameters.pool(tree["prior"]))
    return _whole_histories(spec.panel, prior, level, rng)


def _thinned(fit: Fit, draws: int) -> Draws:
    every = fit.forecaster.draws
    return every.take(np.resize(evenly(len(every), draws), draws))


def _whole_histories(panel: Panel, draws: Draws, level: float, random_seed: Seed) -> pd.DataFrame:
    parts = replicates.replicate(panel, draws, np.random.default_rng(random_seed))
    tallies = (replicates.tally(counts) for _, _, drawn in parts for _, counts in drawn)
    return replicates.features(panel.count, tallies, level)


def serial_dependence(
    fit: Fit, lags: int = 4, level: float = 0.9, draws: int = 500, random_seed: Seed = None
) -> pd.DataFrame:
    """The autocovariance of Θ that the counts show, against whole histories from the fitted class.

    At each lag it is Σ w (y − λ)(y' − λ') / Σ w λ λ' over an entity's pairs of rows, with
    w = 1 / ((1 + λ / beta0)(1 + λ' / beta0)). Lag 0 is Var(Θ), with the Poisson part taken out.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    lags : int
        The longest lag, in periods.
    level : float
        The probability that each interval holds.
    draws : int
        How many histories to simulate.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        By lag: the `observed` value, and the simulated `median`, `lower` and `upper`.

    Examples
    --------
    >>> hf.checks.serial_dependence(fit, lags=2, draws=100).index.tolist()
    [0, 1, 2]
    """
    rng = np.random.default_rng(random_seed)
    return replicates.autocovariance(fit.forecaster.history, _thinned(fit, draws), lags, level, rng)


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How far each parameter moves when the prior or the likelihood is raised to a power.

    This is `az.psense_summary`. Above 0.05 in `prior`, the prior matters: it either conflicts with
    the data or stands in for it.

    Parameters
    ----------
    fit : Fit
        The fitted counts.

    Returns
    -------
    DataFrame
        By parameter: its sensitivity to the `prior` and to the `likelihood`, and a `diagnosis`.

    Examples
    --------
    >>> hf.checks.prior_sensitivity(fit).columns.tolist()
    ['prior', 'likelihood', 'diagnosis']
    """
    import arviz as az

    if fit.method in POINT_METHODS:
        raise ValueError(f"A fit by {fit.method} uses no priors. Fit with NUTS or Laplace.")
    spec, posterior = fit.spec, fit.tree["posterior"].to_dataset()
    draws = spec.draws_of(fit.tree)
    totals = {
        "log_prior": spec.posterior.stated_prior(draws.values),
        "log_likelihood": spec.loglik(draws),
    }
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    groups = {
        group: xr.DataArray(values.reshape(len(coords["chain"]), -1), coords).to_dataset(name="all")
        for group, values in totals.items()
    }
    tree = xr.DataTree.from_dict({"posterior": posterior, **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*DataTree.ds")  # about ArviZ's own use of xarray
        return az.psense_summary(tree, var_names=[p.name for p in spec.parameters.free if p.row])
