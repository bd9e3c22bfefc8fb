"""Checks of each row's count against its forecast."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import as_table
from bayeshf.errors import refuse_tree
from bayeshf.fit import Fit, Seed
from bayeshf.results import rowchecks, segments
from bayeshf.results.distributions import Columns, RowForecasts, tails


def _rows(
    fit: Fit, new: Any, extrapolation: str, function: Callable[[RowForecasts, Array], Columns]
) -> pd.DataFrame:
    refuse_tree("fit", fit)
    return rowchecks.rows(fit.forecaster.extrapolating(extrapolation), new, function)


def _means(fit: Fit, new: Any, extrapolation: str) -> pd.DataFrame:
    return _rows(fit, new, extrapolation, lambda piece, _: piece.moments())


def pit(
    fit: Fit,
    new: pd.DataFrame | None = None,
    random_seed: Seed = None,
    *,
    extrapolation: str = "flag",
) -> pd.Series:
    """Randomised probability integral transforms: uniform if the forecasts are calibrated.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame, optional
        Rows of later periods, with their counts. Without it, each fitted row is set against its
        forecast from the entity's earlier periods.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    Series
        One value between 0 and 1 for each row.

    Examples
    --------
    >>> round(float(hf.checks.pit(fit, random_seed=1).mean()), 1)
    0.5
    """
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

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame, optional
        Rows of later periods, with their counts. Without it, each fitted row is set against its
        forecast from the entity's earlier periods.
    levels : list of float
        The nominal probabilities of the intervals.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    DataFrame
        By level: the `observed` and the `expected` share of rows, and its `std_error`.

    Examples
    --------
    >>> hf.checks.coverage(fit, later, levels=[0.9]).columns.tolist()
    ['observed', 'expected', 'std_error']
    """
    levels = list(levels)
    ends = [end for level in levels for end in tails(level)]

    def judge(piece: RowForecasts, count: Array) -> Columns:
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
    """How many rows have each count, observed and expected. The last line is `largest` or more.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame, optional
        Rows of later periods, with their counts. Without it, each fitted row is set against its
        forecast from the entity's earlier periods.
    largest : int
        The count from which rows are grouped together.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    DataFrame
        By count: the `observed` and the `expected` number of rows.

    Examples
    --------
    >>> int(hf.checks.rootogram(fit, later).observed.sum()) == len(later)
    True
    """
    if not 0 < largest <= 500:
        raise ValueError(f"`largest` is between 1 and 500, not {largest}.")
    rows = _rows(fit, new, extrapolation, lambda piece, _: rowchecks.masses(piece, largest))
    return rowchecks.rootogram(rows, largest)


def actual_vs_expected(
    fit: Fit,
    new: pd.DataFrame | None = None,
    *,
    by: str | Sequence[str],
    extrapolation: str = "flag",
    bins: segments.Bins = None,
) -> pd.DataFrame:
    """Claims against their expectation in each segment of one column, or of two.

    `sd` takes the rows as independent; `Fit.total` gives a holdout segment's full distribution.
    Experience makes up for part of a factor that the formula lacks, so `prior_ratio` shows such a
    factor more fully than `ratio` does.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame, optional
        Rows with their counts, and with any further columns. A fitted row is set against its
        forecast from the entity's earlier periods, and a later one against the fit's forecast.
        By default the fitted rows, with the columns that the model uses.
    by : str or list of str
        The column of segments, or two of them.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.
    bins : int or list of float, optional
        How many bands of about equal rows a number gets, or the bands' upper edges. By default a
        number with over 20 values gets 10 bands, or 4 beside another column.

    Returns
    -------
    DataFrame
        By segment: `rows`, `actual` and `expected` claims, the `sd` of the claims, and their
        `ratio`. `prior_expected` and `prior_ratio` are the same without experience.

    Examples
    --------
    >>> hf.checks.actual_vs_expected(fit, later, by="EntityType").index[0]
    'City'
    """
    refuse_tree("fit", fit)
    table = None if new is None else as_table(new)
    return segments.actual_vs_expected(fit.forecaster.extrapolating(extrapolation), table, by, bins)


def lift(
    fit: Fit, new: pd.DataFrame | None = None, bins: int = 5, *, extrapolation: str = "flag"
) -> pd.DataFrame:
    """Claims by experience factor, in groups of about equal a priori expected claims.

    `actual_factor` and `forecast_factor` are actual and expected claims over the a priori ones.
    If experience predicts, the first rises with the second.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame, optional
        Rows of later periods, with their counts. Without it, each fitted row is set against its
        forecast from the entity's earlier periods.
    bins : int
        The number of groups.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    DataFrame
        By group, from the best experience to the worst: its claims, `actual_factor` and
        `forecast_factor`.

    Examples
    --------
    >>> hf.checks.lift(fit, later).forecast_factor.is_monotonic_increasing
    True
    """
    return rowchecks.lift(_means(fit, new, extrapolation), bins)


def lorenz(
    fit: Fit, new: pd.DataFrame | None = None, *, extrapolation: str = "flag"
) -> pd.DataFrame:
    """Ordered Lorenz curves: the share of `claims` against the share of a `base`, for each `order`.

    `prior_mean` and `mean` order the rows by that forecast, against the share of rows. `factor`
    orders them by the experience factor, against the share of a priori expected claims: it is
    what experience adds to the tariff.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame, optional
        Rows of later periods, with their counts. Without it, each fitted row is set against its
        forecast from the entity's earlier periods.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    DataFrame
        The points of each curve: `order`, `base` and `claims`.

    Examples
    --------
    >>> hf.checks.lorenz(fit, later).order.unique().tolist()
    ['prior_mean', 'mean', 'factor']
    """
    return rowchecks.lorenz(_means(fit, new, extrapolation))


def gini(fit: Fit, new: pd.DataFrame | None = None, *, extrapolation: str = "flag") -> pd.Series:
    """The Gini index of each curve of `lorenz`. Higher separates risks better; 0 is chance.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame, optional
        Rows of later periods, with their counts. Without it, each fitted row is set against its
        forecast from the entity's earlier periods.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    Series
        By `order`, as in `lorenz`.

    Examples
    --------
    >>> gini = hf.checks.gini(fit, later)
    >>> bool(gini["mean"] > gini["prior_mean"])
    True
    """
    curves = lorenz(fit, new, extrapolation=extrapolation).groupby("order", sort=False)
    areas = {order: np.trapezoid(curve["claims"], curve["base"]) for order, curve in curves}
    return 1 - 2 * pd.Series(areas, name="gini")
