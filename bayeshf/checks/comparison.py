"""Which class is better: on policyholders left out, and on periods left out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.sharing import keeping_filters
from bayeshf.data.book import Partitions
from bayeshf.data.columns import listing
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.errors import FROM_IDATA, DataError, Note, about, collected, pass_on, warn
from bayeshf.fit import Fit, Seed
from bayeshf.inference.counts import CountSpecification
from bayeshf.model import Model, model_of
from bayeshf.results import forecast
from bayeshf.results.loo import as_elpd, ranking, unreliable


@keeping_filters
def compare(
    fits: Mapping[str, Fit], correct: str | None = None, random_seed: Seed = None
) -> pd.DataFrame:
    """Rank fits of the same data by leave-one-entity-out cross-validation.

    Parameters
    ----------
    fits : dict of Fit
        By name. They are fitted by NUTS or Laplace.
    correct : {"moment-match", "refit"}, optional
        How to compute again the entities whose Pareto k is too high.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `az.compare`'s table, best first: `elpd`, its difference from the best (`elpd_diff`) with
        that one's standard error (`dse`), and a stacking `weight`. `high_k` lists the entities
        whose terms are still unreliable.

    Examples
    --------
    >>> data = hf.datasets.simulated_portfolio(300)
    >>> roles = {"entity": "Policy", "time": "Year"}
    >>> models = {
    ...     name: hf.Model("Claims ~ log(Coverage)", data, **roles, variance=name)
    ...     for name in ("independent", "constant")
    ... }
    >>> hf.compare({name: m.fit("laplace", random_seed=1) for name, m in models.items()}).index[0]
    'constant'
    """
    if not isinstance(fits, Mapping) or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError(
            'Give a dict of fits by name, such as {"constant": fit, "shared": other}. ' + FROM_IDATA
        )
    _same_data({name: fit.model for name, fit in fits.items()})
    loos = {name: fit.loo(correct, random_seed) for name, fit in fits.items()}
    table = ranking(loos)
    table["high_k"] = pd.Series({name: unreliable(loo) for name, loo in loos.items()}, dtype=object)
    if next(iter(loos.values())).n_data_points < 2:
        warn(
            "loo-of-one-series",
            "LOO leaves out whole entities, so it says nothing about one series. Use hf.backtest.",
        )
    elif doubtful := [f"{name}: {listing(ids)}" for name, ids in table["high_k"].items() if ids]:
        offer = 'correct="refit"' if correct else 'correct="moment-match" or correct="refit"'
        warn(
            "unreliable-loo",
            f"Pareto k is too high for some entities ({'; '.join(doubtful)}), so their part of "
            f"the LOO score may be too good. Pass {offer} to compute it again.",
        )
    return table


def _same_data(models: Mapping[str, Model]) -> None:
    if not models:
        raise ValueError("There is nothing to compare: the dict is empty.")
    (first, panel), *others = ((name, m.spec.panel) for name, m in models.items())
    for name, other in others:
        if other.fingerprint != panel.fingerprint:
            sizes = [
                f"{len(p):,} rows, {len(p.ids):,} entities, {p.count.sum():,.0f} claims"
                for p in (panel, other)
            ]
            raise DataError(
                f"{first!r} ({sizes[0]}) and {name!r} ({sizes[1]}) were fitted to different data, "
                "so their scores cannot be compared. Use the same entities, periods and counts."
            )


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    scores
        `Fit.score` for each model and forecast period.
    comparison
        `az.compare`'s table of the summed log scores: `elpd`, `elpd_diff` and its standard error
        `dse`. The unit is the entity, or the period for a single series.
    differences
        For each model and score, the mean difference a row from the first model of `comparison`,
        with its standard error over the same units.
    """

    scores: pd.DataFrame
    comparison: pd.DataFrame
    differences: pd.DataFrame


@keeping_filters
def backtest(
    models: Mapping[str, Model],
    periods: int | Iterable[Any] = 3,
    method: str = "nuts",
    *,
    extrapolation: str = "flag",
    **kwargs: Any,
) -> Backtest:
    """Leave-future-out: for each period, refit on all earlier ones and score its forecast.

    Parameters
    ----------
    models : dict of Model
        Models of the same data, by name. Each fold learns its transforms and priors afresh.
    periods : int or list
        The periods to forecast, or how many of the last ones.
    method : str
        As for `Model.fit`.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.
    **kwargs
        The method's options.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> data = hf.datasets.simulated_portfolio(300)
    >>> roles = {"entity": "Policy", "time": "Year"}
    >>> models = {
    ...     name: hf.Model("Claims ~ log(Coverage)", data, **roles, variance=name)
    ...     for name in ("independent", "constant")
    ... }
    >>> hf.backtest(models, periods=2, method="mle").comparison.index[0]
    'constant'
    """
    _same_data(models)
    panel = next(iter(models.values())).spec.panel
    time_axis, steps = panel.schema.time_axis, np.unique(panel.step)
    if isinstance(periods, int):
        targets = steps[-periods:] if periods > 0 else steps[:0]
    else:
        targets = np.unique(time_axis.steps(pd.Series(list(periods), name="periods")))
    if not len(targets) or not np.isin(targets, steps[1:]).all():
        raise DataError(
            "A backtest forecasts periods that have rows, and earlier ones to fit to. "
            "Choose from "
            f"{listing(time_axis.labels(steps[1:]), 10) or 'none: there is one period'}."
        )
    options = {"progressbar": False, **kwargs}
    rows = pd.concat(
        {
            (name, time_axis.label(step)): _fold(
                name, model.spec, step, method, extrapolation, options
            )
            for name, model in models.items()
            for step in targets
        },
        names=["model", panel.schema.roles.time, "unit"],
    )
    scores = rows.groupby(level=[0, 1], sort=False).apply(
        lambda r: forecast.overall(r.sum(), len(r))
    )
    units = rows.assign(rows=1).groupby(level=[0, 2]).sum()
    comparison = ranking(
        {name: as_elpd(units.loc[name, "log_score"].to_numpy()) for name in models}
    )
    best, differences = units.loc[comparison.index[0]], {}
    for name in comparison.index:
        gap = (units.loc[name] - best).drop(columns="rows")
        mean = gap.sum() / best["rows"].sum()
        error = np.sqrt(((gap - np.outer(best["rows"], mean)) ** 2).sum()) / best["rows"].sum()
        differences[name] = pd.DataFrame({"difference": mean, "std_error": error})
    return Backtest(
        scores,
        comparison.drop(columns=["p", "diag_elpd"]),
        pd.concat(differences, names=["model", "score"]),
    )


def _fold(
    name: str,
    spec: CountSpecification,
    step: int,
    method: str,
    extrapolation: str,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Row scores of one period, indexed by the unit of comparison."""
    panel = spec.panel
    data, context = panel.to_frame(), f"{name}, forecasting {panel.schema.time_axis.label(step)}"
    with about(context), collected():
        earlier = learn_panel(Request.of(panel.schema), data[panel.step < step])
        fold = CountSpecification(Partitions(earlier), spec.variance, spec.given, spec.calendar)
        fit = model_of(fold).fit(method, **options)
        rows = forecast.row_scores(
            fit.forecaster.extrapolating(extrapolation), data[panel.step == step]
        )
    for note in fit.warnings:
        pass_on([Note.of(note.code, f"{context}: {note}")])
    return rows.set_axis((panel.entity if len(panel.ids) > 1 else panel.step)[panel.step == step])
