"""Checks that follow from a few numbers for each row. One pass can gather those of them all."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import as_table
from bayeshf.data.labels import as_labels
from bayeshf.data.panel.future import outcomes
from bayeshf.results.distributions import Columns, RowForecasts
from bayeshf.results.forecaster import Forecaster
from bayeshf.results.projection import map_rows


def rows(
    forecaster: Forecaster, new: Any, function: Callable[[RowForecasts, Array], Columns]
) -> pd.DataFrame:
    """Tabulate `function(piece, counts)` for `new` or the fitted rows, with the `actual` count."""
    history = forecaster.history
    new = None if new is None else as_table(new)
    count = history.count if new is None else outcomes(history.schema, new)

    def run(piece: RowForecasts) -> Columns:
        return function(piece, count[piece.position])

    if new is None:
        return pd.DataFrame(forecaster.one_step(run) | {"actual": count}, history.source)
    future = forecaster.future(new, as_reported=True)
    columns = map_rows(future, forecaster.mixed, run) | {
        "actual": count,
        "extrapolated": forecaster.extrapolated(future),
    }
    return pd.DataFrame(columns, new.index)


def steps(piece: RowForecasts, count: Array) -> Columns:
    """The predictive distribution function just below the count, and its step there."""
    return {"below": piece.counts.cdf(count - 1), "mass": np.exp(piece.counts.logpmf(count))}


def pit(rows: pd.DataFrame, random_seed: Any) -> pd.Series:
    """The randomised PIT F(y − 1) + u P(y), from the columns of `steps`."""
    values = rows["below"] + np.random.default_rng(random_seed).random(len(rows)) * rows["mass"]
    return values.clip(0, 1).rename("pit")


def masses(piece: RowForecasts, largest: int) -> Columns:
    """P(Y = k) for each k below `largest`, and then P(Y >= largest)."""
    table = piece.counts.table(0.0, largest)
    table = np.pad(table, ((0, 0), (0, largest + 1 - table.shape[1])), constant_values=1)
    return {str(k): mass for k, mass in enumerate(np.diff(table, prepend=0).T)}


def rootogram(rows: pd.DataFrame, largest: int) -> pd.DataFrame:
    """The observed and expected number of rows with each count, from `masses`."""
    mass = rows[[str(k) for k in range(largest + 1)]].to_numpy()
    observed = np.bincount(np.minimum(rows["actual"], largest).astype(int), None, largest + 1)
    sd = np.sqrt((mass * (1 - mass)).clip(0).sum(axis=0))
    columns = {"observed": observed, "expected": mass.sum(axis=0), "sd": sd}
    return pd.DataFrame(columns, pd.RangeIndex(largest + 1, name="count"))


def by_segment(rows: pd.DataFrame, segment: pd.Series) -> pd.DataFrame:
    """Actual against expected claims by segment, from `RowForecasts.moments`."""
    codes, names = as_labels(segment)
    return by_group(rows, codes).set_axis(names.rename(segment.name))


def by_group(rows: pd.DataFrame, group: Array) -> pd.DataFrame:
    """The rows' actual and expected claims, added up by their codes in `group`."""
    parts = rows.assign(rows=1, expected=rows["mean"], sd=rows["sd"] ** 2)
    table = parts[["rows", "actual", "expected", "sd"]].groupby(group).sum()
    return table.assign(sd=np.sqrt(table["sd"]), ratio=table["actual"] / table["expected"])


def lift(rows: pd.DataFrame, bins: int) -> pd.DataFrame:
    """Actual against expected claims by experience factor, from `RowForecasts.moments`."""
    # One extrapolated row can outweigh all the others, and would leave the other groups empty.
    capped = rows["prior_mean"].clip(upper=rows["prior_mean"].quantile(0.99))
    weight = capped.groupby(rows["factor"].to_numpy()).sum()
    middle = (weight.cumsum() - weight / 2) / weight.sum()
    group = np.minimum(middle[rows["factor"]].to_numpy() * bins, bins - 1).astype(int) + 1
    table, prior = by_group(rows, group), rows["prior_mean"].groupby(group).sum()
    factors = {
        "actual_factor": table["actual"] / prior,
        "forecast_factor": table["expected"] / prior,
    }
    return table.assign(**factors).rename_axis("group")


def lorenz(rows: pd.DataFrame) -> pd.DataFrame:
    """The ordered Lorenz curves, from `RowForecasts.moments`."""
    rows, curves = rows.assign(rows=1.0), []
    for order, base in {"prior_mean": "rows", "mean": "rows", "factor": "prior_mean"}.items():
        sums = rows[[base, "actual"]].groupby(rows[order].to_numpy()).sum().cumsum()
        x, y = (np.r_[0, share / share.iloc[-1]] for _, share in sums.items())
        curves.append(pd.DataFrame({"order": order, "base": x, "claims": y}))
    return pd.concat(curves, ignore_index=True)
