"""The rows of the next periods, carried on from the last one."""

from numbers import Integral

import numpy as np
import pandas as pd

from bayeshf.data import size_limits
from bayeshf.data.book import Partitions
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.errors import DataError, warn


def check_horizon(horizon: int, span: range) -> None:
    """Refuse a horizon that is no whole number, or that reaches too far beyond a fitted `span`."""
    if not isinstance(horizon, Integral) or isinstance(horizon, bool) or horizon < 1:
        raise DataError(f"The horizon is a whole number of periods, from 1, and not {horizon!r}.")
    if len(span) + horizon > size_limits.SPAN:
        raise DataError(
            f"A horizon of {horizon:,} after {len(span):,} fitted periods passes the limit of "
            f"{size_limits.SPAN:,} periods in all. Use a shorter horizon, or longer periods."
        )


def next_periods(schema: Schema, book: Partitions, span: range, horizon: int) -> pd.DataFrame:
    """Each row of the last period of `span`, once for each of the next `horizon` periods."""
    check_horizon(horizon, span)
    last, roles = pd.concat(book(_rows_at, span[-1])), schema.roles
    if len(last) * horizon > size_limits.FUTURE_ROWS:
        raise DataError(
            f"A horizon of {horizon:,} for {len(last):,} rows passes the limit of "
            f"{size_limits.FUTURE_ROWS:,} rows. Use a shorter horizon, or make the rows in parts."
        )
    changing = dict.fromkeys(name for part in book(_changing) for name in part)
    warn_of_held_columns(list(changing), "Fill in their later values before you forecast.")
    last = last.sort_values(roles.entity, kind="stable") if roles.entity else last
    rows = last.iloc[np.repeat(np.arange(len(last)), horizon)].reset_index(drop=True)
    periods = schema.time_axis.as_written(np.arange(span.stop, span.stop + horizon))
    rows[roles.time] = periods[np.tile(np.arange(horizon), len(last))]
    keys = [*filter(None, [roles.entity]), roles.time]
    return rows[[*keys, *rows.columns.drop(keys)]]


def warn_of_held_columns(names: list[str], advice: str) -> None:
    if names:
        warn(
            "held-columns",
            f"The later rows keep the last period's {listing(map(repr, names), 12)}, which changed "
            f"in the past. A calendar column needs no values if it is written as trend(), "
            f"season() or fourier(). {advice}",
        )


def of_the_period(panel: Panel) -> list[str]:
    """The covariates that describe the period: they change, but alike for all entities."""
    values = _carried(panel).drop(columns=panel.schema.roles.exposure or [], errors="ignore")
    alike = values.groupby(panel.step).nunique().max() == 1
    return [name for name in values if alike[name] and values[name].nunique() > 1]


def _carried(panel: Panel) -> pd.DataFrame:
    """The columns that later rows take over, by row."""
    roles, names = panel.schema.roles, panel.schema.design.given_columns
    names = [name for name in names if name not in (roles.entity, roles.time)]
    values = panel.covariates.table[names].iloc[panel.covariates.pattern].reset_index(drop=True)
    return values.assign(**{roles.exposure: panel.exposure}) if roles.exposure else values


def _rows_at(panel: Panel, step: int) -> pd.DataFrame:
    panel = panel.select(panel.step == step)
    rows = _carried(panel)
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), "str"))
    entity = panel.schema.roles.entity
    return rows.assign(**{entity: panel.ids[panel.entity]}) if entity else rows


def _changing(panel: Panel) -> list[str]:
    """The carried columns in which some history's periods differ."""
    values = _carried(panel)
    history = panel.histories.history
    cell = np.flatnonzero(
        (np.diff(history, prepend=-1) != 0) | (np.diff(panel.step, prepend=0) != 0)
    )
    follows = np.diff(history[cell]) == 0

    def changes(column: pd.Series) -> bool:
        codes = pd.factorize(column)[0]
        ends = (extreme.reduceat(codes, cell) for extreme in (np.minimum, np.maximum))
        return any(np.diff(end)[follows].any() for end in ends)

    return [name for name in values if changes(values[name])]
