"""Which class is better: on policyholders left out, and on periods left out."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.sharing import keeping_filters
from bayeshf.data.book import Partitions
from bayeshf.data.columns import listing
from bayeshf.data.panel.future import extend
from bayeshf.data.panel.horizon import check_horizon
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.errors import (
    FROM_IDATA,
    DataError,
    Note,
    about,
    check_choice,
    collected,
    pass_on,
    warn,
)
from bayeshf.fit import Fit, Seed
from bayeshf.inference.counts import CountSpecification
from bayeshf.model import Model, model_of
from bayeshf.results import forecast
from bayeshf.results.loo import as_elpd, ranking, unreliable
from bayeshf.results.updating import carried_through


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
                f"{len(p):,} rows, {len(p.ids):,} entities, a total of {p.count.sum():,.0f}"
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
    horizon: int = 1,
    refit: bool = True,
    **kwargs: Any,
) -> Backtest:
    """Leave-future-out: forecast each period from earlier ones alone, and score that forecast.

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
    horizon : int
        Each period is forecast from the data that ends so many periods before it.
    refit : bool
        If false, the parameters are fitted once, before the first forecast. Each entity's state
        still takes in the later counts, as in `Fit.update`.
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
    check_horizon(horizon, range(0))
    check_choice("refit", refit, (True, False))
    possible = steps[steps - horizon >= steps[0]]
    if isinstance(periods, int | np.integer):
        targets = steps[-periods:] if periods > 0 else steps[:0]
    else:
        targets = np.unique(time_axis.steps(pd.Series(list(periods), name="periods")))
    if not len(targets) or not np.isin(targets, possible).all():
        raise DataError(
            "A backtest forecasts periods that have rows, and earlier ones to fit to. "
            "Choose from "
            f"{listing(time_axis.labels(possible), 10) or 'none: there are too few periods'}."
        )
    plan = _Plan(method, {"progressbar": False, **kwargs}, extrapolation, horizon, refit)
    rows = pd.concat(
        {
            (name, time_axis.label(step)): scores
            for name, model in models.items()
            for step, scores in _folds(name, model.spec, targets, plan)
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


class _Plan(NamedTuple):
    """The arguments of a backtest that every fold shares."""

    method: str
    options: dict[str, Any]
    extrapolation: str
    horizon: int
    refit: bool


def _folds(
    name: str, spec: CountSpecification, targets: Array, plan: _Plan
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Each target step with its rows' scores, indexed by the unit of comparison."""
    panel, fit = spec.panel, None
    data, step = panel.to_frame(), panel.step
    unit = panel.entity if len(panel.ids) > 1 else step
    for target in targets:
        context = f"{name}, forecasting {panel.schema.time_axis.label(target)}"
        known = step <= target - plan.horizon
        with about(context), collected():
            notes: list[Note] = []
            if plan.refit or fit is None:
                fit = _refitted(spec, data[known], plan)
                notes = fit.warnings
            forecaster = fit.forecaster.extrapolating(plan.extrapolation)
            if (since := known & (step >= forecaster.span.stop)).any():
                history = extend(forecaster.history, data[since], forecaster.clip, None)
                forecaster = carried_through(fit.forecaster, history)[0]
            # The periods in between have rows, so that they are unknown and not gaps.
            ahead = ~known & (step <= target)
            rows = forecast.row_scores(forecaster.extrapolating(plan.extrapolation), data[ahead])
        pass_on(Note.of(note.code, f"{context}: {note}") for note in notes)
        yield target, rows[step[ahead] == target].set_axis(unit[step == target])


def _refitted(spec: CountSpecification, data: pd.DataFrame, plan: _Plan) -> Fit:
    """The same model, learned and fitted anew on other rows."""
    panels = Partitions(learn_panel(Request.of(spec.schema), data))
    fold = CountSpecification(panels, spec.variance, spec.given, spec.calendar, noise=spec.noise)
    return model_of(fold).fit(plan.method, **plan.options)
