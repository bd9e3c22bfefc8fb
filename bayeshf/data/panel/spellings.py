"""The ways in which people, databases and spreadsheets write periods and dates."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import fail, refuse, tidy

FORMS = "Write periods as 2009, 2009Q4, 2009-12, 2009-W53 or 2009-12-31, in one form throughout."
_YEAR_WORD = r"(?:[FCPAU]Y|UWY|YEAR|YR?)"
_NAMED_YEAR = re.compile(
    rf"\b{_YEAR_WORD}[ _'’-]?(\d{{4}}|\d\d)(?!\d)|^(\d{{4}}) ?{_YEAR_WORD}$", re.IGNORECASE
)
_QUARTER = re.compile(
    r"(?P<year>\d{4})[ /-]?Q(?P<n>[1-4])|(?:Q(?P<m>[1-4])|(?P<k>[1-4])Q)[ /-]?(?P<late>\d{4}|\d\d)"
)
_WEEK_WORD = r"(?:WEEK|WK|KW|CW|W) ?"
_ISO_WEEK = re.compile(
    rf"(?P<year>\d{{4}})[ _/-]?{_WEEK_WORD}(?P<n>\d\d?)"
    rf"|{_WEEK_WORD}(?P<m>\d\d?)[ _/-](?P<late>\d{{4}})",
    re.IGNORECASE,
)
_BARE_WEEK = re.compile(r"(?P<year>\d{4})[ _/-](?P<n>\d\d?)|(?P<m>\d\d?)[ _/-](?P<late>\d{4})")
"""It looks like a month, so it is a week only where the user has said that the periods are."""
_PANDAS_WEEK = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
_TWO_YEARS = re.compile(r"(\d{4})[/–-](\d\d|\d{4})")
_MONTH_FORMATS = (
    *("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%m.%Y", "%m-%Y", "%Y-%b", "%Y %b"),
    *("%b %Y", "%B %Y", "%b-%Y", "%B-%Y", "%b%Y", "%b-%y", "%B-%y", "%b %y", "%b%y"),
)
_DAY_FORMATS = (
    "%Y-%m-%d",
    *(f"%d{s}%m{s}%{y}" for s in "/.-" for y in "Yy"),
    *(f"%m{s}%d{s}%{y}" for s in "/-" for y in "Yy"),
    *(f"%d{s}%b{s}%{y}" for s in ("", " ", "-") for y in "Yy"),
    *("%Y/%m/%d", "%Y.%m.%d", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
    *("%A, %B %d, %Y", "%A, %d %B %Y"),
)
_NEVER = 99991231
"""What databases write for an open end."""
_CLOCK = re.compile(r"[ T:]\d{1,2}[:.]\d\d(?:[:.]\d\d|\s*[AP]M|\s*[-+Z]|$).*$")
_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[\d:.]*\s*(Z|UTC|[-+]\d\d(?::?\d\d)?)")


class Written(NamedTuple):
    """Codes into a column's distinct values, and every reading of those.

    A reading is integers, dates or periods. `zone` is the time zone that the dates are told in.
    """

    codes: Array
    readings: list[pd.Index]
    zone: str | None = None


def read(
    column: pd.Series, zone: str | None = None, yearly: bool | None = None, weekly: bool = False
) -> Written:
    """Read dates in `zone` if they have one of their own.

    `2009-10` is a month, unless `yearly` makes it a year or `weekly` a week.
    """
    codes, values = pd.factorize(column)
    refuse(column, codes < 0, "is missing", "Give every row its period.")
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if isinstance(values, pd.PeriodIndex):
        return Written(codes, [values])
    if isinstance(values, pd.DatetimeIndex):
        if values.tz is not None:
            values, zone = values.tz_convert(zone or values.tz), zone or _zone_name(values[0])
        return Written(codes, [values.tz_localize(None)], zone)
    if all(isinstance(value, date) for value in values):
        return _instants(codes, [pd.Timestamp(value) for value in values], zone)
    text = pd.Index([_NAMED_YEAR.sub(_full_year, tidy(value)) for value in values], dtype=object)
    if all(map(_OFFSET.fullmatch, text)):
        return _instants(codes, [pd.Timestamp(value) for value in text], zone)
    number = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
    whole = np.isfinite(number) & (number == np.round(number)) & (np.abs(number) < 2**53)
    if whole.all():
        return Written(codes, [_integers(number.astype("int64"), column, codes)])
    if (starts := _policy_years(text, yearly)) is not None:
        return Written(codes, [starts])
    if (weeks := _weeks(text, column, codes, weekly)) is not None:
        return Written(codes, [weeks])
    readings = _texts(text)
    complete = [values for values in readings if not values.isna().any()]
    if not complete:
        wrong = min([~whole, *(values.isna() for values in readings)], key=lambda w: w[codes].sum())
        serial = " Format a spreadsheet's day numbers as dates." if (number > 7_000).all() else ""
        if all(map(_BARE_WEEK.fullmatch, text)):
            serial = ' For a year and a week, say period="week".'
        fail(column, wrong[codes], "is not a period", FORMS + serial)
    return Written(codes, complete[:1] if isinstance(complete[0], pd.PeriodIndex) else complete)


def spells_years(values: Array, digits: int) -> bool:
    """Whether integers are all a year followed by so many digits."""
    years = values // 10**digits
    return bool(np.all((years >= 1900) & (years <= 2199)))


def _full_year(found: re.Match[str]) -> str:
    digits = found[1] or found[2]
    return digits if len(digits) == 4 else str(int(digits) + (2000 if int(digits) < 69 else 1900))


def _zone_name(instant: pd.Timestamp) -> str | None:
    """A real zone's name. A bare offset has none: it changes with summer time."""
    name = getattr(instant.tz, "key", None) or getattr(instant.tz, "zone", None)
    return name or ("UTC" if str(instant.tz) in ("UTC", "tzutc()") else None)


def _instants(codes: Array, instants: list[pd.Timestamp], zone: str | None) -> Written:
    zones = {_zone_name(instant) for instant in instants}
    zone = zone or (zones.pop() if len(zones) == 1 else None)
    moved = [each.tz_convert(zone) if zone and each.tz else each for each in instants]
    return Written(codes, [pd.DatetimeIndex([each.tz_localize(None) for each in moved])], zone)


def _integers(values: Array, column: pd.Series, codes: Array) -> pd.Index:
    """Plain integers, unless they spell dates, as 20091231 does."""
    dated = ((values // 10**4 >= 1900) & (values // 10**4 <= 2199)) | (values == _NEVER)
    if dated[codes].mean() < 0.5:
        return pd.Index(values)
    dates = pd.to_datetime(np.where(dated, values, 0).astype(str), format="%Y%m%d", errors="coerce")
    refuse(column, dates.isna()[codes], "is not a date", FORMS)
    return dates


def are_policy_years(column: pd.Series) -> bool:
    return _policy_years(pd.Index([tidy(value) for value in column.unique()]), None) is not None


def _policy_years(text: pd.Index, yearly: bool | None) -> pd.Index | None:
    """The first years of `2009/10` or `2009-2010`. On its own, `2009-10` is taken for a month."""
    found = [match for value in text if (match := _TWO_YEARS.fullmatch(value))]
    if len(found) < len(text) or not all(str(int(m[1]) + 1).endswith(m[2]) for m in found):
        return None
    month = len(found) == 1 and 1 <= int(found[0][2]) <= 12
    yearly = not month if yearly is None else yearly
    return pd.Index([int(match[1]) for match in found]) if yearly else None


def iso_weeks(year: Array, week: Array, column: pd.Series, codes: Array) -> pd.PeriodIndex:
    """The weeks, from Monday to Sunday, that ISO 8601 gives these numbers."""
    weeks_in_year = np.array([date(each, 12, 28).isocalendar().week for each in year])
    fix = "If the weeks are counted in another way, give a date in each."
    refuse(column, ((week < 1) | (week > weeks_in_year))[codes], "has no such ISO week", fix)
    mondays = [date.fromisocalendar(*each, 1) for each in zip(year, week, strict=True)]
    return pd.DatetimeIndex(mondays).to_period("W-SUN")


def week_forms(text: str) -> list[str]:
    """The formats that could have given a numbered week, where `%-V` has no padding."""
    found = _ISO_WEEK.fullmatch(text) or _BARE_WEEK.fullmatch(text)
    if not found:
        return []
    year, week = ("year", "n") if found["year"] else ("late", "m")
    forms = []
    for number in ("%V", "%-V"):
        form = text
        parts = {found.span(year): "%G", found.span(week): number}
        for (start, stop), code in sorted(parts.items(), reverse=True):
            form = form[:start] + code + form[stop:]
        forms.append(form)
    return forms


def in_form(days: pd.DatetimeIndex, form: str) -> pd.Index:
    """`strftime`, with a `%-V` that works on every platform."""
    return days.strftime(form.replace("%-V", "~%V")).str.replace(r"~0?", "", regex=True)


def _weeks(text: pd.Index, column: pd.Series, codes: Array, weekly: bool) -> pd.PeriodIndex | None:
    """The weeks of `2020-W53`, or of pandas' `2020-12-28/2021-01-03`, if all are so written."""
    form = _BARE_WEEK if weekly and any(map(_BARE_WEEK.fullmatch, text)) else _ISO_WEEK
    numbered = [match for value in text if (match := form.fullmatch(value))]
    if len(numbered) > len(text) / 2:
        other = np.array([not form.fullmatch(value) for value in text])
        refuse(column, other[codes], "is not a week like the others", FORMS)
        year, week = np.array([[m["year"] or m["late"], m["n"] or m["m"]] for m in numbered], int).T
        return iso_weeks(year, week, column, codes)
    spans = [match for value in text if (match := _PANDAS_WEEK.fullmatch(value))]
    if len(spans) < len(text):
        return None
    first, last = (pd.to_datetime([m[end] for m in spans], errors="coerce") for end in (1, 2))
    other = ((last - first).days != 6) | (last.day_of_week != last.day_of_week[0])
    refuse(column, other[codes], "is not a week like the others", FORMS)
    return last.to_period(f"W-{last[0].day_name()[:3].upper()}")


def _quarter(text: str) -> str | None:
    if not (found := _QUARTER.fullmatch(text.upper())):
        return None
    year = _NAMED_YEAR.sub(_full_year, f"CY{found['year'] or found['late']}")
    return f"{year}Q{found['n'] or found['m'] or found['k']}"


def _order(form: str) -> str | None:
    """The name of a format's order of day and month, if it could be read the other way."""
    return None if "%m" not in form else {"%d": "day first", "%m": "month first"}.get(form[:2])


def _texts(text: pd.Index) -> list[pd.Index]:
    days = text.str.replace(_CLOCK, "", regex=True)
    return [
        pd.PeriodIndex([_quarter(value) for value in text], freq="Q"),
        *(pd.to_datetime(text, format=f, errors="coerce").to_period("M") for f in _MONTH_FORMATS),
        *(pd.to_datetime(days, format=f, errors="coerce").rename(_order(f)) for f in _DAY_FORMATS),
    ]
