"""Years, integers, dates and pandas periods, as whole steps of one calendar."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import size_limits
from bayeshf.data.columns import fail, refuse
from bayeshf.data.panel import spellings

YEAR = "Y-DEC"
FREQUENCIES = {"year": YEAR, "quarter": "Q-DEC", "month": "M"}
SHORT_PERIODS = {"week": "W-SUN", "day": "D"}
PERIODS = FREQUENCIES | SHORT_PERIODS
"""Those that a model takes. Dated records are cut into the `FREQUENCIES` alone."""
MONTHS = {"year": 12, "quarter": 3, "month": 1}
_ORDERS = ("day first", "month first")
_UNITS = {"Y": ("year", 1), "Q": ("quarter", 4), "M": ("month", 12), "W": ("week", 52)}
_UNITS |= {"D": ("day", 365), "B": ("working day", 261)}
_FORMATS = {"W": ("%G%V",), "M": ("%Y-%m", "%Y%m")}
"""The further ways to write a week or a month that later periods can be written in too."""


@dataclass(frozen=True)
class TimeAxis:
    """How a column's periods map to whole steps: integers, years, or a period's ordinal.

    Attributes
    ----------
    frequency
        A pandas period frequency, or `None` for plain integers such as years.
    period
        The length of a period, if the user has named it.
    zone
        The time zone in which dates are told.
    order
        Whether dates in text have the "day first" or the "month first", if they showed that.
    written
        How the user writes a period: in a format of `strftime`, or as the date so many days after
        its start. A negative number counts back from its end.
    settled
        The step of each value of a book whose partitions are read one at a time.
    """

    frequency: str | None = None
    period: str | None = None
    zone: str | None = None
    order: str | None = None
    written: str | int | None = None
    settled: pd.Series | None = field(default=None, compare=False, repr=False)

    @property
    def unit(self) -> str:
        return self._unit[0]

    @property
    def per_year(self) -> int:
        """Periods in a year. Plain integers count as years unless `period` says otherwise."""
        return self._unit[1]

    @property
    def _unit(self) -> tuple[str, int]:
        letter = (self.frequency or self.period or "?")[0].upper()
        return _UNITS.get(letter, ("period", 1))

    def settle(self, distinct: pd.Series) -> "TimeAxis":
        """Decide once, from all of a book's values, how they are to be read and written."""
        steps, reading = self._read(distinct)
        order = reading.name if reading.name in _ORDERS else None
        settled = pd.Series(steps, pd.Index(distinct.to_numpy(object)))
        written = self._way_of_writing(distinct, reading, steps)
        return replace(self, order=order, written=written, settled=settled)

    def steps(self, column: pd.Series) -> Array:
        if self.settled is not None:
            codes, values = pd.factorize(column, use_na_sentinel=False)
            place = self.settled.index.get_indexer(np.asarray(values, object))
            if (place >= 0).all():
                return self.settled.to_numpy()[place][codes]
        return self._read(column)[0]

    def _read(self, column: pd.Series) -> tuple[Array, pd.Index]:
        """Each row's step and reading. The reading's name is any order of day and month in it."""
        yearly, weekly = self.frequency in (None, YEAR), self.period == "week"
        codes, readings, _ = spellings.read(column, self.zone, yearly, weekly)
        readings = [each for each in readings if self.order and each.name == self.order] or readings
        options = [(self._steps(values, column, codes), values) for values in readings]
        (steps, best), *others = sorted(options, key=lambda option: -len(np.unique(option[0])))
        for other, _ in others:
            if len(np.unique(other)) == len(np.unique(steps)):
                problem = "could be day first or month first"
                refuse(column, (other != steps)[codes], problem, "Write them as 2009-12-31.")
                best = best.rename(None)
        return steps[codes], best[codes]

    def _way_of_writing(self, given: pd.Series, reading: pd.Index, steps: Array) -> Any:
        """The value of `written` under which `as_written` gives back the user's periods."""
        if self.frequency is None:
            return None
        if isinstance(reading, pd.DatetimeIndex):
            periods, days = self.labels(steps), reading.normalize()
            after_start = np.unique((days - periods.start_time).days)
            before_end = np.unique((days - periods.end_time.normalize()).days - 1)
            return next((int(each[0]) for each in (after_start, before_end) if len(each) == 1), 0)
        text = given.astype(str).to_numpy()
        numbered = spellings.week_forms(text[0]) if self.unit == "week" else []
        for form in [*numbered, *_FORMATS.get(self.frequency[0], ())]:
            if (spellings.in_form(self.labels(steps).start_time, form) == text).all():
                return form
        return None

    def _steps(self, values: pd.Index, column: pd.Series, codes: Array) -> Array:
        frequency = self.frequency or YEAR
        if values.dtype.kind == "i" and self.frequency is not None:
            values = numbered_periods(values, column, codes, frequency)
        if isinstance(values, pd.DatetimeIndex):
            values = values.to_period(frequency)
        if isinstance(values, pd.PeriodIndex):
            if self.period and TimeAxis(values.freqstr).per_year > self.per_year:
                values = values.asfreq(frequency)
            if values.freqstr == frequency:
                return values.year.to_numpy("int64") if frequency == YEAR else values.asi8
        elif frequency == YEAR:
            return values.to_numpy("int64")
        example = 2011 if frequency == YEAR else pd.Period("2011-01-01", frequency)
        fix = f"Write them as dates, or as the model counts them, such as {example}."
        fail(column, codes >= 0, "is in another unit than the model's periods", fix)

    def labels(self, steps: Array) -> pd.Index:
        """The periods that `steps` stand for."""
        if self.frequency is None:
            return pd.Index(steps)
        ordinals = steps - 1970 if self.frequency == YEAR else steps
        return pd.PeriodIndex.from_ordinals(ordinals, freq=self.frequency)

    def as_written(self, steps: Array) -> pd.Index:
        """The periods that `steps` stand for, as the fitted table had them: dates stay dates."""
        periods, way = self.labels(steps), self.written
        if isinstance(way, str):
            text = spellings.in_form(periods.start_time, way)
            return text.astype("int64") if text.str.isdigit().all() else text
        if way is None:
            return periods
        dates = (periods + int(way < 0)).start_time + pd.Timedelta(days=way)
        return dates.tz_localize(self.zone, ambiguous=False, nonexistent="shift_forward")

    def label(self, step: int) -> Any:
        return self.labels(np.array([step]))[0]

    def between(self, steps: Any) -> str:
        """The range of some steps as text, such as `2011` or `2010 to 2011`."""
        return " to ".join(map(str, self.labels(np.unique([np.min(steps), np.max(steps)]))))


def numbered_periods(values: pd.Index, column: pd.Series, codes: Array, frequency: str) -> pd.Index:
    """The quarters, months or weeks that integers such as 20094 and 200912 spell, if they do."""
    integers = values.to_numpy()
    if spellings.spells_years(integers, 2):
        year, part = np.divmod(integers, 100)
        if frequency[0] == "W":
            return spellings.iso_weeks(year, part, column, codes)
        unit, parts = ("quarter", 4) if frequency[0] == "Q" and part.max() <= 4 else ("month", 12)
        problem = "looks like a year and a month, but has no such month"
        fix = f'{spellings.FORMS} For a year and a week, say period="week".'
        refuse(column, ((part < 1) | (part > 12))[codes], problem, fix)
    elif spellings.spells_years(integers, 1) and np.isin(integers % 10, (1, 2, 3, 4)).all():
        (year, part), unit, parts = np.divmod(integers, 10), "quarter", 4
    else:
        return values
    return pd.PeriodIndex.from_ordinals((year - 1970) * parts + part - 1, freq=FREQUENCIES[unit])


def check_span(column: pd.Series, step: Array, first: int | None = None) -> None:
    """Refuse periods too far apart, naming those far from the middle. `first` is a fit's start."""
    first = int(step.min()) if first is None else first
    if step.max() - first >= size_limits.SPAN:
        middle = np.median(np.r_[step, first]) if first == step.min() else first
        fail(
            column,
            np.abs(step - middle) >= size_limits.SPAN / 2,
            f"spans {step.max() - first + 1:,} periods, and the limit is {size_limits.SPAN:,}: see",
            "Correct any typing errors, format a spreadsheet's day numbers as dates, or number "
            "the periods 1, 2, 3.",
        )
