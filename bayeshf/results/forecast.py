"""Forecast tables, scores and predictive draws."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import xlogy

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, has
from bayeshf.data.panel.future import outcomes
from bayeshf.data.panel.lines import ByLine, for_all_lines
from bayeshf.data.panel.rows import Schema
from bayeshf.errors import DataError
from bayeshf.results.distributions import Columns, RowForecasts, tails
from bayeshf.results.forecaster import Forecaster
from bayeshf.results.projection import map_rows


def table(schema: Schema, keys: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """A table of `columns` behind the entity, time and any line of `keys`, with its index."""
    roles, lines = schema.roles, schema.design.line_columns
    first = [roles.ids(keys), roles.periods(keys)][roles.entity is None :]
    first += [find(keys, name, "the line") for name in lines if has(keys, name)]
    if clash := [column.name for column in first if column.name in columns]:
        raise DataError(f"Column {clash[0]!r} has the name of a result column. Rename it.")
    return pd.DataFrame({**{column.name: column.array for column in first}, **columns}, keys.index)


def forecast_table(
    forecaster: Forecaster,
    new: pd.DataFrame,
    lines: ByLine,
    function: Callable[[RowForecasts], Columns],
    flagged: Array | bool = False,
    alike: bool = False,
) -> pd.DataFrame:
    """A table of `function` of each row's distribution, flagged where it is extrapolated."""
    future = forecaster.future(*lines)
    outside = lines.summed(forecaster.extrapolated(future) | flagged) > 0
    columns = map_rows(future, forecaster.mixed, function, alike) | {"extrapolated": outside}
    result = table(forecaster.schema, new, columns)
    result.attrs["new_entities"] = int((future.known < 0).sum())
    return result


def describe(piece: RowForecasts, levels: list[float], quantiles: Sequence[float] = ()) -> Columns:
    """The moments, the interval, P(Y = 0) and any further `quantiles` of each row's count."""
    piece = piece.summed()
    (lower, upper, *further), p_zero = piece.counts.quantiles([*levels, *quantiles])
    named = {f"q{level:.10g}": values for level, values in zip(quantiles, further, strict=True)}
    return piece.moments() | {"lower": lower, "upper": upper, "p_zero": p_zero} | named


def checked_quantiles(quantiles: ArrayLike | None) -> list[float]:
    """The distinct levels that the user has asked for, each of which is between 0 and 1."""
    levels = np.atleast_1d([] if quantiles is None else quantiles)
    if levels.ndim > 1 or levels.dtype.kind not in "fiu" or not ((levels > 0) & (levels < 1)).all():
        raise DataError(
            f"`quantiles` lists probabilities between 0 and 1, such as [0.1, 0.5, 0.9], and not "
            f"{quantiles!r}."
        )
    return list(dict.fromkeys(levels.round(12).tolist()))


def forecast(
    forecaster: Forecaster, new: pd.DataFrame, level: float, quantiles: Sequence[float] = ()
) -> pd.DataFrame:
    lines = for_all_lines(forecaster.schema.design, new)
    columns = partial(describe, levels=tails(level), quantiles=quantiles)
    return forecast_table(forecaster, new, lines, columns, alike=True)


def judge(piece: RowForecasts, count: Array) -> Columns:
    """Score each row's distribution against its count."""
    mean, counts = piece.moments()["mean"], piece.counts
    return {
        "squared_error": (count - mean) ** 2,
        "mae": np.abs(count - mean),
        "poisson_deviance": 2 * (mean - count + xlogy(count, count) - xlogy(count, mean)),
        "log_score": counts.logpmf(count),
        "crps": counts.crps(count),
    }


def row_scores(forecaster: Forecaster, new: pd.DataFrame) -> pd.DataFrame:
    """The scores of each row's forecast against its count."""
    count, future = outcomes(forecaster.schema, new), forecaster.future(new, as_reported=True)
    scores = map_rows(future, forecaster.mixed, lambda rows: judge(rows, count[rows.position]))
    return pd.DataFrame(scores, new.index)


def overall(totals: pd.Series, rows: int) -> pd.Series:
    """Scores from the column sums of `row_scores`."""
    means = totals / rows
    scores = {"rmse": np.sqrt(means["squared_error"]), **means[["mae", "poisson_deviance"]]}
    return pd.Series(scores | {"log_score": totals["log_score"], "crps": means["crps"]})
