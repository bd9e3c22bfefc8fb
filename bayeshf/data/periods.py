"""Years, integers, dates and pandas periods, as whole steps of one calendar."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import limits
from bayeshf.data.columns import fail, refuse, tidy
from bayeshf.errors import DataError, warn

_YEAR = "Y-DEC"
_BY_MONTHS = {12: _YEAR, 3: "Q-DEC", 1: "M"}
_FORMS = "Write periods as 2009, 2009Q4, 2009-12 or 2009-12-31, in one form throughout."
_QUARTER = re.compile(r"(?P<year>\d{4})[ /-]?Q(?P<n>[1-4])|Q(?P<m>[1-4])[ /-]?(?P<late>\d{4})")
_TWO_YEARS = re.compile(r"(\d{4})[/–-](\d\d|\d{4})")
_MONTH_FORMATS = ("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%m.%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y")
_DAY_FORMATS = (
    *(f"%d{s}%m{s}%{y}" for s in "/.-" for y in "Yy"),
    *(f"%m{s}%d{s}%{y}" for s in "/-" for y in "Yy"),
    *("%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y"),
    *("%b %d, %Y", "%B %d, %Y"),
)
_CLOCK = re.compile(r"[ T]\d{1,2}:\d\d.*$")


@dataclass(frozen=True)
class Calendar:
    """`frequency` is a pandas period frequency, or `None` for plain integers such as years.

    A step is the integer itself, the year for calendar years, or else the period's ordinal.
    """

    frequency: str | None = None

    @classmethod
    def learn(cls, column: pd.Series, entity: Array) -> "Calendar":
        """Dates count in years, quarters or months: the longest that fits every entity's rows."""
        codes, readings = _read(column, None)
        if isinstance(readings[0], pd.PeriodIndex):
            return cls(readings[0].freqstr)
        if not isinstance(readings[0], pd.DatetimeIndex):
            return cls()
        found = []
        for dates in readings:
            month = pd.Series((dates.year * 12 + dates.month).to_numpy()[codes])
            apart = month - month.groupby(entity).transform("min")
            if len(np.unique(entity)) == len(entity):
                apart = month - month.min()
            found.append(next(f for n, f in _BY_MONTHS.items() if not (apart % n).any()))
        # 01/04/2009 and 01/07/2009 could be two days of January, which would be one period.
        distinct = [len(d.to_period(f).unique()) for d, f in zip(readings, found, strict=True)]
        return cls(found[int(np.argmax(distinct))])

    def steps(self, column: pd.Series) -> Array:
        codes, readings = _read(column, self)
        options = [self._steps(values, column, codes) for values in readings]
        options.sort(key=lambda steps: -len(np.unique(steps)))
        for other in options[1:]:
            if len(np.unique(other)) == len(np.unique(options[0])):
                problem = "could be day first or month first"
                refuse(column, (other != options[0])[codes], problem, "Write them as 2009-12-31.")
        return options[0][codes]

    def _steps(self, values: pd.Index, column: pd.Series, codes: Array) -> Array:
        yearly = self.frequency in (None, _YEAR)
        if isinstance(values, pd.DatetimeIndex):
            values = values.to_period(self.frequency or _YEAR)
        if isinstance(values, pd.PeriodIndex):
            if values.freqstr == (self.frequency or _YEAR):
                return values.year.to_numpy("int64") if yearly else values.asi8
        elif yearly:
            return values.to_numpy("int64")
        example = 2011 if yearly else pd.Period("2011-01-01", self.frequency)
        mend = f"Write them as the fitted data does, such as {example}."
        fail(column, codes >= 0, "is in another unit than the fitted periods", mend)

    def labels(self, steps: Array) -> pd.Index:
        """The periods that `steps` stand for."""
        if self.frequency is None:
            return pd.Index(steps)
        ordinals = steps - 1970 if self.frequency == _YEAR else steps
        return pd.PeriodIndex.from_ordinals(ordinals, freq=self.frequency)

    def label(self, step: int) -> Any:
        return self.labels(np.array([step]))[0]


def check_span(column: pd.Series, step: Array, first: int | None = None) -> None:
    """Refuse periods too far apart, naming those far from the middle. `first` is a fit's start."""
    first = int(step.min()) if first is None else first
    if step.max() - first >= limits.SPAN:
        middle = np.median(np.r_[step, first]) if first == step.min() else first
        fail(
            column,
            np.abs(step - middle) >= limits.SPAN / 2,
            f"spans {step.max() - first + 1:,} periods, and the limit is {limits.SPAN:,}: see",
            "Correct any typing errors, or number the periods 1, 2, 3.",
        )


def _read(column: pd.Series, calendar: Calendar | None) -> tuple[Array, list[pd.Index]]:
    """Codes into the distinct values, and every reading of those: integers, dates or periods."""
    codes, values = pd.factorize(column)
    refuse(column, codes < 0, "is missing", "Give every row its period.")
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values, pd.PeriodIndex):
        return codes, [values]
    if isinstance(values, pd.DatetimeIndex):
        return codes, [values.tz_localize(None)]
    if all(isinstance(value, date) for value in values):
        return codes, [pd.DatetimeIndex([pd.Timestamp(v).tz_localize(None) for v in values])]
    text = pd.Index([tidy(value) for value in values], dtype=object)
    number = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
    whole = np.isfinite(number) & (number == np.round(number)) & (np.abs(number) < 2**53)
    if whole.all():
        return codes, [_integers(number.astype("int64"), column, codes, calendar)]
    if (starts := _policy_years(text, calendar)) is not None:
        return codes, [starts]
    readings = _texts(text)
    complete = [values for values in readings if not values.isna().any()]
    if not complete:
        wrong = min([~whole, *(values.isna() for values in readings)], key=lambda w: w[codes].sum())
        fail(column, wrong[codes], "is not a period", _FORMS)
    return codes, complete[:1] if isinstance(complete[0], pd.PeriodIndex) else complete


def _policy_years(text: pd.Index, known: Calendar | None) -> pd.Index | None:
    """The first years of `2009/10` or `2009-2010`. On its own, `2009-10` is taken for a month."""
    found = [match for value in text if (match := _TWO_YEARS.fullmatch(value))]
    if len(found) < len(text) or not all(str(int(m[1]) + 1).endswith(m[2]) for m in found):
        return None
    month = len(found) == 1 and 1 <= int(found[0][2]) <= 12
    yearly = not month if known is None else known.frequency in (None, _YEAR)
    return pd.Index([int(match[1]) for match in found]) if yearly else None


def _texts(text: pd.Index) -> list[pd.Index]:
    quarters = [_QUARTER.fullmatch(value.upper()) for value in text]
    spelled = [m and f"{m['year'] or m['late']}Q{m['n'] or m['m']}" for m in quarters]
    days = text.str.replace(_CLOCK, "", regex=True)
    return [
        pd.PeriodIndex(spelled, freq="Q"),
        *(pd.to_datetime(text, format=f, errors="coerce").to_period("M") for f in _MONTH_FORMATS),
        *(pd.to_datetime(days, format=f, errors="coerce") for f in ("%Y-%m-%d", *_DAY_FORMATS)),
    ]


def _integers(value: Array, column: pd.Series, codes: Array, known: Calendar | None) -> pd.Index:
    """Plain integers, unless they spell calendar periods: 20094, 200912 or 20091231."""

    def spells_years(digits: int) -> bool:
        return bool(np.all((value // 10**digits >= 1900) & (value // 10**digits <= 2199)))

    if spells_years(4):
        dates = pd.to_datetime(value.astype(str), format="%Y%m%d", errors="coerce")
        refuse(column, dates.isna()[codes], "is not a date", _FORMS)
        return dates
    if known is not None and known.frequency is None:
        return pd.Index(value)
    if spells_years(2):
        year, part = np.divmod(value, 100)
        problem = "looks like a year and a month, but has no such month"
        refuse(column, ((part < 1) | (part > 12))[codes], problem, _FORMS)
        if known is None and part.max() <= 4 and year.min() < year.max():
            raise DataError(
                f"Column {column.name!r} could be quarters or months: {value.min()} to "
                f"{value.max()}, never ending above 04. {_FORMS}"
            )
        if known is None:
            warn(f"Column {column.name!r} is read as months: {value[0]} is {year[0]}-{part[0]:02}.")
        return pd.PeriodIndex.from_ordinals((year - 1970) * 12 + part - 1, freq="M")
    apart = np.diff(np.unique(value))
    if (
        known is None
        and len(apart)
        and apart.min() >= 28
        and 20_000 < value.min() < value.max() < 70_000
    ):
        mend = "Format the column as dates and save again, or number the periods 1, 2, 3."
        fail(column, codes >= 0, "looks like a spreadsheet's day numbers", mend)
    year, part = np.divmod(value, 10)
    if spells_years(1) and np.all((part >= 1) & (part <= 4)):
        if known is None:
            warn(f"Column {column.name!r} is read as quarters: {value[0]} is {year[0]}Q{part[0]}.")
        return pd.PeriodIndex.from_ordinals((year - 1970) * 4 + part - 1, freq="Q")
    return pd.Index(value)
