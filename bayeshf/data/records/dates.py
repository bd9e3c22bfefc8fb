"""Columns of dates as whole days."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import MISSING_NUMBERS, fail, fold, refuse
from bayeshf.data.panel import spellings

NO_DAY = np.iinfo("int64").max // 2
"""Stands for an empty date. It is later than any other."""
_ORDERS = ("day first", "month first")


def as_days(columns: Sequence[pd.Series]) -> list[Array]:
    """Days since 1970. The columns settle together whether the day or the month comes first."""
    readings, zone = [], None
    for column in columns:
        options, found = _readings(column, zone)
        readings.append(options)
        zone = zone or found
    settled = {next(iter(options)) for options in readings if len(options) == 1} - {"plain"}
    days = []
    for column, options in zip(columns, readings, strict=True):
        chosen = [options[order] for order in settled if order in options] or list(options.values())
        for other in chosen[1:]:
            refuse(
                column,
                other != chosen[0],
                "could be day first or month first",
                "Write them as 2009-12-31.",
            )
        days.append(chosen[0])
    return days


def _readings(column: pd.Series, zone: str | None) -> tuple[dict[str, Array], str | None]:
    codes, values = pd.factorize(column)
    empty = [isinstance(value, str) and fold(value) in MISSING_NUMBERS for value in values]
    given = ~np.r_[empty, True].astype(bool)[codes]
    if not given.any():
        return {"plain": np.full(len(column), NO_DAY)}, None
    written = spellings.read(column[given], zone)
    if not all(isinstance(reading, pd.DatetimeIndex) for reading in written.readings):
        mend = "Write whole dates, as 2009-12-31, and format a spreadsheet's day numbers as dates."
        fail(column, given, "is not a date", mend)
    options = {}
    for reading in written.readings:
        days = np.full(len(column), NO_DAY)
        days[given] = reading.to_numpy("datetime64[D]").astype("int64")[written.codes]
        options[reading.name if reading.name in _ORDERS else "plain"] = days
    return options, written.zone


def as_date(day: int) -> str:
    return "open" if day >= NO_DAY - 1 else str(np.datetime64(int(day), "D"))


def period_of(days: Array, months: int) -> Array:
    """Periods of so many months, counted from 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype("int64") // months


def first_day(period: Array, months: int) -> Array:
    return (period * months).astype("datetime64[M]").astype("datetime64[D]").astype("int64")
