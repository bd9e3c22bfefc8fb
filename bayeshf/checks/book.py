"""Checks of the book as a whole: its totals, its simulated histories, and the priors."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array, evenly, sum_by
from bayeshf.core.layout import Grid, chunks
from bayeshf.core.quadrature import log_factor
from bayeshf.core.recursion import Window
from bayeshf.core.sharing import silenced
from bayeshf.core.simulation import draw_counts
from bayeshf.data.columns import as_table
from bayeshf.data.panel.future import outcomes
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import refuse_tree
from bayeshf.fit import Fit, Seed
from bayeshf.inference.quiet import quiet_pymc
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.model import Model
from bayeshf.results import periods
from bayeshf.results.distributions import tails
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
    refuse_tree("fit", fit)
    forecaster, new = fit.forecaster.extrapolating(extrapolation), as_table(new)
    count = outcomes(forecaster.schema, new)
    simulated = simulate_rows(
        forecaster.future(new, as_reported=True),
        forecaster.mixed,
        np.random.default_rng(random_seed),
        lambda _, counts, __: tally(counts),
    )
    return features(count, simulated, level)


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
    refuse_tree("fit", fit)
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
    refuse_tree("fit", fit)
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
    with quiet_pymc():
        tree = pm.sample_prior_predictive(draws, model.pymc_model, var_names=names, random_seed=rng)
    prior = spec.draws(spec.parameters.pool(tree["prior"]))
    return _whole_histories(spec.panel, prior, level, rng)


def _thinned(fit: Fit, draws: int) -> Draws:
    every = fit.forecaster.draws
    return every.jointly.take(np.resize(evenly(len(every), draws), draws))


def _whole_histories(panel: Panel, draws: Draws, level: float, random_seed: Seed) -> pd.DataFrame:
    parts = replicate(panel, draws, np.random.default_rng(random_seed))
    tallies = (tally(counts) for _, _, drawn in parts for _, counts in drawn)
    return features(panel.count, tallies, level)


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
    refuse_tree("fit", fit)
    rng = np.random.default_rng(random_seed)
    return autocovariance(fit.forecaster.history, _thinned(fit, draws), lags, level, rng)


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

    refuse_tree("fit", fit)
    if fit.method in POINT_METHODS:
        raise ValueError(f"A fit by {fit.method} uses no priors. Fit with NUTS or Laplace.")
    way = "Call pm.stats.compute_log_prior on the draws of pymc_model, then az.psense_summary."
    fit.spec.parameters.refuse_code("this check", way)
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
    names = [each.name for each in spec.parameters.free if each.row and not each.fixed.all()]
    with silenced():  # about ArviZ's own use of xarray
        return az.psense_summary(tree, var_names=names)


_FREQUENCIES = 5


def replicate(
    history: Panel, draws: Draws, rng: np.random.Generator
) -> Iterator[tuple[Grid, Window, Iterator[tuple[Array, Array]]]]:
    """Whole histories simulated afresh: a grid, what lies on it, and its blocks of counts."""

    def run(entities: Array) -> tuple[Grid, Window, Iterator[tuple[Array, Array]]]:
        members, owner = history.entity_histories.items(entities)
        grid, factor = history.histories.grid(members), np.ones((len(entities), 1))
        window = draws.window(history, grid, history.dispersion_covariates[members])
        if draws.permanent_sd is not None:
            z = rng.standard_normal((len(entities), len(draws)))
            factor = np.exp(log_factor(draws.permanent_sd, z))

        def rates(at: Array) -> Array:
            return draws.rates(history, grid.row[at]) * factor[owner[grid.column[at]]]

        return grid, window, draw_counts(rng, grid, rates, len(draws), window.dynamics)

    return map(run, chunks(history.load, len(draws)))


def _against(observed: Array, simulated: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """Set observed statistics against their simulations, which are (statistic, draw)."""
    lower, upper = np.quantile(simulated, tails(level), axis=1, method="inverted_cdf")
    columns = {
        "observed": observed.mean(axis=1),
        "mean": simulated.mean(axis=1),
        "median": np.median(simulated, axis=1),
        "lower": lower,
        "upper": upper,
        "p_above": ((simulated > observed) + (simulated == observed) / 2).mean(axis=1),
    }
    return pd.DataFrame(columns, index)


def tally(counts: Array) -> Array:
    """The total of counts (row, draw), how many rows have each small count, and the largest."""
    row, draw = np.nonzero(counts)
    claims, draws = counts[row, draw], counts.shape[1]
    kind = np.minimum(claims, _FREQUENCIES) * draws + draw
    rows = np.bincount(kind, minlength=(_FREQUENCIES + 1) * draws).reshape(-1, draws)
    rows[0] = len(counts) - rows.sum(axis=0)
    return np.vstack([np.bincount(draw, claims, draws), rows, counts.max(axis=0)])


def features(count: Array, simulated: Iterable[Array], level: float) -> pd.DataFrame:
    """The table of `checks.holdout`. `simulated` has the `tally` of each block of rows."""

    def measure(tallies: Iterable[Array]) -> Array:
        sums, largest = np.zeros((_FREQUENCIES + 2, 1)), np.zeros(1)
        for each in tallies:
            sums, largest = sums + each[:-1], np.maximum(largest, each[-1])
        sums[1] /= len(count)
        return np.vstack([sums, largest])

    names = [
        "total claims",
        "share of zeros",
        *(f"rows with {k}" for k in range(1, _FREQUENCIES)),
        f"rows with {_FREQUENCIES} or more",
        "largest count",
    ]
    index = pd.Index(names, name="statistic")
    return _against(
        measure([tally(count[:, None].astype("int64"))]), measure(simulated), index, level
    )


def autocovariance(
    panel: Panel, draws: Draws, lags: int, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The table of `checks.serial_dependence`."""
    sums, pairs = np.zeros((3, lags + 1, len(draws))), np.zeros(lags + 1, int)
    for grid, (counts, rates, dynamics), simulated in replicate(panel, draws, rng):
        weight, seen = 1 / (1 + rates / dynamics.beta0), grid.seen
        by_cell = sum(sum_by(y, grid.cell[at], grid.step.size) for at, y in simulated)
        both = counts[..., None], np.reshape(by_cell, rates.shape)
        series = [*(weight * (y - rates) for y in both), weight * rates]
        for lag in range(min(lags + 1, len(rates))):
            early = slice(len(rates) - lag)
            sums[:, lag] += [(x[early] * x[lag:]).sum(axis=(0, 1)) for x in series]
            pairs[lag] += (seen[early] & seen[lag:]).sum()
        sums[:2, 0] -= [(weight**2 * y).sum(axis=(0, 1)) for y in both]
    observed, simulated, scale = sums[:, pairs > 0]
    index = pd.Index(np.flatnonzero(pairs), name="lag")
    table = _against(observed / scale, simulated / scale, index, level)
    return table.assign(pairs=pairs[pairs > 0])
