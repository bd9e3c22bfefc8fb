"""Columns of dates as whole days."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import MISSING_NUMBERS, fail, fold, refuse
from bayeshf.data.labels import as_text
from bayeshf.data.panel import spellings
from bayeshf.data.panel.periods import MONTHS
from bayeshf.errors import DataError

NO_DAY = np.iinfo("int64").max // 2
"""Stands for an empty date. It is later than any other."""
_ORDERS = ("day first", "month first")
_FAR_YEAR = r"(?:2[2-9]\d\d|[3-9]\d{3})"
_OPEN_END = re.compile(
    rf"[-0 /.:]+|9+|\+?inf(?:inity)?|nat|none|open|ongoing|{_FAR_YEAR}(?:[-/.]\d\d?[-/.]|\d{{4}}).*"
    rf"|\d\d?[-/. ]?(?:\d\d?[-/.]|[a-z]{{3}}[- ]?){_FAR_YEAR}\b.*"
)
_CLOCK = re.compile(r"[ T:](\d{1,2}):(\d\d)(?::(\d\d))?[.\d]*\s*([AaPp][Mm])?")
_AMBIGUOUS, _WRITE_ISO = "could be day first or month first", "Write them as 2009-12-31."
_FIRST_FAR_YEAR = 2200
_WRITE_DATES = "Write whole dates, as 2009-12-31, and format a spreadsheet's day numbers as dates."


class DateStyle(NamedTuple):
    """How a book writes its dates, as far as it shows that.

    Its `order` is "day first" or "month first". Its ends are `exclusive` if they are not covered.
    """

    order: str | None = None
    zone: str | None = None
    exclusive: bool | None = None


UNKNOWN_STYLE = DateStyle()


def as_days(columns: Sequence[pd.Series], lenient: bool = False) -> list[Array]:
    return read_days(columns, UNKNOWN_STYLE, lenient)[0]


def read_days(
    columns: Sequence[pd.Series], known: DateStyle, lenient: bool = False
) -> tuple[list[Array], DateStyle]:
    """Days since 1970, and the `known` style with what these columns add to it.

    The columns settle together whether the day or the month comes first. If they cannot, that is
    refused, unless `lenient`.
    """
    readings, zone = [], known.zone
    for column in columns:
        options, found = _readings(column, zone)
        readings.append(options)
        zone = zone or found
        if known.order and not {known.order, "plain"} & set(options):
            (days,) = options.values()
            problem = f"is not {known.order}, as the study's dates are,"
            refuse(column, (days < NO_DAY) & (day_of_month(days) >= 12), problem, _WRITE_ISO)
    settled = {next(iter(options)) for options in readings if len(options) == 1} - {"plain"}
    settled = {known.order} if known.order else settled
    found_days = []
    for column, options in zip(columns, readings, strict=True):
        chosen = [options[order] for order in settled if order in options] or list(options.values())
        for other in [] if lenient else chosen[1:]:
            refuse(column, other != chosen[0], _AMBIGUOUS, _WRITE_ISO)
        found_days.append(chosen[0])
    return found_days, known._replace(order=settled.pop() if len(settled) == 1 else None, zone=zone)


def refuse_unless_each_settles(columns: Sequence[pd.Series], days: Sequence[Array]) -> None:
    """Refuse rows whose own dates could be read with day and month the other way round."""
    in_doubt, settles = np.zeros((2, len(days[0])), bool)
    for column, own in zip(columns, days, strict=True):
        if "plain" not in _readings(column, None)[0]:
            given, day = own < NO_DAY, day_of_month(own)
            in_doubt |= given & (day != _months(own) % 12)
            settles |= given & (day >= 12)
    refuse(columns[0], in_doubt & ~settles, _AMBIGUOUS, _WRITE_ISO)


def _readings(column: pd.Series, zone: str | None) -> tuple[dict[str, Array], str | None]:
    codes, values = pd.factorize(column)
    empty = [isinstance(value, str) and fold(value) in MISSING_NUMBERS for value in values]
    given = ~np.r_[empty, True].astype(bool)[codes]
    if not given.any():
        return {"plain": np.full(len(column), NO_DAY)}, None
    fix = f"{_WRITE_DATES} Leave an open end empty."
    try:
        written = spellings.read(column[given], zone)
    except DataError as error:
        raise error.fault._replace(problem="is not a date", fix=fix).error() from None
    if not all(isinstance(reading, pd.DatetimeIndex) for reading in written.readings):
        fail(column, given, "is not a date", fix)
    options = {}
    for reading in written.readings:
        days = np.full(len(column), NO_DAY)
        days[given] = reading.to_numpy("datetime64[D]").astype("int64")[written.codes]
        options[reading.name if reading.name in _ORDERS else "plain"] = days
    return options, written.zone


def as_date(day: int) -> str:
    return "open" if day >= NO_DAY - 1 else str(np.datetime64(int(day), "D"))


def are_dates(column: pd.Series) -> bool:
    """Whether a column of periods holds whole dates."""
    readings = spellings.read(column).readings
    return all(isinstance(reading, pd.DatetimeIndex) for reading in readings)


def without_open_ends(ends: pd.Series) -> pd.Series:
    """The end dates, with what databases write for "no end yet" left empty."""
    if ends.dtype.kind == "M":  # in UTC, since another zone could take it past the year 9999
        plain = ends.dt.tz_convert("UTC") if ends.dt.tz else ends
        return ends.mask((plain.dt.year >= _FIRST_FAR_YEAR).fillna(False).astype(bool))
    codes, values = pd.factorize(ends)
    marks = [_OPEN_END.fullmatch(as_text(value).casefold()) is not None for value in values]
    return ends.astype(object).mask(np.r_[marks, False].astype(bool)[codes]) if any(marks) else ends


def seconds_of_day(column: pd.Series) -> Array:
    """The time on the clock, or 0 where a date has none."""
    codes, values = pd.factorize(column)
    if isinstance(values, pd.DatetimeIndex):
        return np.r_[(values - values.normalize()).total_seconds(), 0][codes]
    parts = pd.Series(values.astype(str), dtype=object).str.extract(_CLOCK)
    hour, minute, second = (parts[k].astype(float).fillna(0) for k in range(3))
    half = parts[3].fillna("").astype(str).str.upper()
    hour = hour.where(half == "", hour % 12 + 12 * (half == "PM"))
    return np.r_[3600 * hour + 60 * minute + second, 0][codes]


def _months(days: Array) -> Array:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype("int64")


def _first_days(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype("int64")


def day_of_month(days: Array) -> Array:
    """The day of the month of each date, counted from 0."""
    return days - _first_days(_months(days))


def months_later(days: Array, months: Array | int) -> Array:
    """The same day of a later month, or the first of the next where that month is too short."""
    month = _months(days) + months
    return np.minimum(_first_days(month) + day_of_month(days), _first_days(month + 1))


def years_between(first: Array, stop: Array) -> Array:
    """The length of terms in years. Whole quarters and single months count as twelfths.

    Any other part of a year counts by its days, as premiums are shared out after a change.
    """
    months = _months(stop) - _months(first)
    months -= months_later(first, months) > stop
    usual = (months_later(first, months) == stop) & ((months % 3 == 0) | (months == 1))
    years = months // 12
    start, following = (months_later(first, 12 * whole) for whole in (years, years + 1))
    return np.where(usual, months / 12, years + (stop - start) / (following - start))


class Periods(NamedTuple):
    """Periods of so many `months`, from 1970. A year starts so many months and days late."""

    months: int = 12
    late_months: int = 0
    late_days: int = 0

    @classmethod
    def of(cls, period: str, year_start: Any) -> "Periods":
        month, day = (1, 1) if year_start is None else _month_and_day(year_start)
        if period == "year":
            return cls(12, month - 1, day - 1)
        if (month - 1) % MONTHS[period] or day > 1:
            raise DataError(
                f"Periods of a {period} follow the calendar, so they cannot start on "
                f"{year_start!r}. Leave out `year_start`, or use years."
            )
        return cls(MONTHS[period])

    def number(self, days: Array) -> Array:
        return (_months(days - self.late_days) - self.late_months) // self.months

    def first_day(self, number: Array) -> Array:
        return _first_days(number * self.months + self.late_months) + self.late_days

    def labels(self, number: Array) -> Any:
        """The periods' labels. A year is named after the calendar year in which it starts."""
        if self.months == 12:
            return number + 1970
        return pd.PeriodIndex.from_ordinals(number, freq="M" if self.months == 1 else "Q-DEC")


def _month_and_day(year_start: Any) -> tuple[int, int]:
    text = fold(year_start)
    for form in ("%m-%d", "%m/%d", "%m", "%B", "%b", "%d %B", "%d %b", "%B %d", "%b %d"):
        with suppress(ValueError):
            found = datetime.strptime(f"2001 {text}", f"%Y {form}")
            if found.day <= 28:
                return found.month, found.day
    raise DataError(
        f'`year_start` is a month and a day up to the 28th, such as "07-01", not {year_start!r}.'
    )
