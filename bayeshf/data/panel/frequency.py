"""Finding how long a book's periods are, from the spacing of each entity's rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.book import Partitions, from_distinct
from bayeshf.data.columns import examples, fail, find
from bayeshf.data.panel import spellings
from bayeshf.data.panel.periods import (
    FREQUENCIES,
    MONTHS,
    PERIODS,
    SHORT_PERIODS,
    TimeAxis,
    check_span,
    numbered_periods,
)
from bayeshf.errors import DataError, check_choice, warn

type Ids = Callable[[pd.DataFrame], pd.Series]

_TYPOS = 0.2
"""The largest share of dates that can be off their entity's usual month and still be typos."""
_DAY_NUMBERS = (7_000, 70_000)
"""Days since 1900, 1960 or 1970, as spreadsheets, SAS and R count them."""


def learn_time_axis(
    book: Partitions,
    time: str,
    ids: Ids,
    period: str | None = None,
    histories: Ids | None = None,
    shared: bool = False,
) -> TimeAxis:
    """The calendar of a book, settled on the values that it holds.

    Dates can show that the periods are weeks or days only within the `histories`, if those are
    given. If a history's rows may have `shared` periods, a longer period would hide a shorter.
    """
    check_choice("period", period, (None, *PERIODS))
    learn = partial(_learn, book=book, ids=ids, period=period, histories=histories, shared=shared)
    return from_distinct(book, time, learn)


def _learn(
    distinct: pd.Series,
    book: Partitions,
    ids: Ids,
    period: str | None,
    histories: Ids | None,
    shared: bool,
) -> TimeAxis:
    yearly = period == "year" if period else None
    _, readings, zone = spellings.read(distinct, yearly=yearly, weekly=period == "week")
    values = readings[0]

    def within(groups: Ids, positions: Array) -> pd.DataFrame:
        lookup = pd.Series(positions, pd.Index(distinct.to_numpy(object)))
        return pd.concat(book(_spacing, distinct.name, groups, lookup))

    def spacing(positions: Array) -> pd.DataFrame:
        found = within(ids, positions)
        if not len(found):  # no entity has two rows, so they are all held against each other
            ordered = np.unique(positions)
            return pd.DataFrame({"before": ordered[:-1], "after": ordered[1:], "rows": 1})
        return found

    if values.dtype.kind == "i":
        frequency = _of_integers(distinct, values, spacing, period)
    elif period == "week" and isinstance(values, pd.PeriodIndex) and values.freqstr[0] == "W":
        frequency = values.freqstr  # whichever day they end on
    elif period is not None:
        frequency = PERIODS[period]
    elif isinstance(values, pd.PeriodIndex):
        frequency = values.freqstr
    else:
        # 01/04/2009 and 01/07/2009 could be two days of January, which would be one period.
        dates = max(readings, key=lambda each: len(each.to_period("M").unique()))
        months = (dates.year * 12 + dates.month - 1).to_numpy()
        days = dates.to_period("D").asi8
        pairs = within(histories, days).query("after > before") if histories else None
        unit = None if pairs is None else _week_or_day(pairs)
        frequency = PERIODS[unit or _of_dates(distinct, months, spacing(months))]
        if shared and pairs is not None and frequency == PERIODS["month"]:
            _warn_of_shorter_periods(distinct, pairs)
    if zone is not None:
        _warn_of_another_zone(distinct, values, zone)
    time_axis = TimeAxis(frequency, period, zone).settle(distinct)
    check_span(distinct, time_axis.steps(distinct))
    return time_axis


def _spacing(data: pd.DataFrame, time: str, ids: Ids, lookup: pd.Series) -> pd.DataFrame:
    """Each pair of positions in time that follow one another in an entity, and how often."""
    codes, values = pd.factorize(find(data, time, "the time"))
    position = lookup.to_numpy()[lookup.index.get_indexer(np.asarray(values, object))][codes]
    entity = labels.as_labels(ids(data))[0]
    order = np.lexsort((position, entity))
    position, same = position[order], np.diff(entity[order]) == 0
    pairs = pd.DataFrame({"before": position[:-1][same], "after": position[1:][same]})
    return pairs.value_counts().rename("rows").reset_index()


def _week_or_day(pairs: pd.DataFrame) -> str | None:
    """The unit of rows that mostly lie a day apart, or a few whole weeks, if they do."""
    apart, rows = (pairs["after"] - pairs["before"]).to_numpy(), pairs["rows"].to_numpy()
    if rows[apart == 1].sum() > rows.sum() / 2:
        return "day"
    weekly = not (apart % 7).any() and rows[(apart > 0) & (apart < 28)].sum() > rows.sum() / 2
    return "week" if weekly else None


def _warn_of_shorter_periods(distinct: pd.Series, pairs: pd.DataFrame) -> None:
    """Warn if most rows lie less than a month apart, so that months would join several periods."""
    close = pairs["rows"][pairs["after"] - pairs["before"] < 28].sum()
    if close > pairs["rows"].sum() / 2:
        warn(
            "guessed-period",
            f"Column {distinct.name!r} is read by month, although most of an entity's dates are "
            "closer than that, and so share their risk factor. Say which it is with "
            'period="month", period="week" or period="day".',
        )


def _of_dates(distinct: pd.Series, months: Array, pairs: pd.DataFrame) -> str:
    """The longest period that fits the spacing of the dates, but for a few typos."""
    pairs = pairs[pairs["after"] > pairs["before"]]
    before, after, rows = pairs[["before", "after", "rows"]].to_numpy().T
    for period in ("year", "quarter"):
        length = MONTHS[period]
        off = (after - before) % length != 0
        if not off.any():
            return period
        # One mistyped date spoils the gap before it and the gap after it.
        few = rows[off].sum() <= max(2 * _TYPOS * rows.sum(), 2) and rows[~off].sum() >= 2
        crowded = before // length == after // length
        if not few or rows[crowded].sum() > max(0.02 * rows.sum(), 1):
            continue
        # Of the two ends of an odd gap, the typo is the month that fewer regular gaps touch.
        ends, weights = np.r_[before[~off], after[~off]], np.tile(rows[~off], 2)
        regular = np.bincount(ends, weights, minlength=after.max() + 1)
        rarer = np.where(regular[before] < regular[after], before, after)
        mistyped = np.isin(months, rarer[off])
        settle = f'Correct them, or say which it is with period="{period}" or period="month".'
        if crowded.any():
            fail(distinct, mistyped, f"is mostly by {period}, but has dates in between", settle)
        warn(
            "guessed-period",
            f"Column {distinct.name!r} is read by {period}, although some dates are off their "
            f"entity's usual month, such as in {examples(distinct, mistyped)}. {settle}",
        )
        return period
    return "month"


def _of_integers(
    distinct: pd.Series,
    values: pd.Index,
    spacing: Callable[[Array], pd.DataFrame],
    period: str | None,
) -> str | None:
    """The frequency of integers that spell periods, as 200912 does, or else `None`."""
    name, integers = distinct.name, values.to_numpy()
    numbered, part = spellings.spells_years(integers, 2), integers % 100
    if period in SHORT_PERIODS:
        return PERIODS["week"] if numbered and period == "week" else None
    no_months = (part > 12).sum() > max(_TYPOS * len(part), 2)
    if period is None and numbered and no_months and part.max() <= 53:
        confirm = 'Say period="week" to confirm that.'
        warn("guessed-period", f"Column {name!r} is read as a year and an ISO week. {confirm}")
        return PERIODS["week"]
    everywhere = np.ones(len(values), bool)
    if _DAY_NUMBERS[0] < integers.min() < integers.max() < _DAY_NUMBERS[1]:
        pairs = spacing(integers)
        apart = (pairs["after"] - pairs["before"]).to_numpy()
        if pairs["rows"][apart >= 28].sum() > pairs["rows"][apart > 0].sum() / 2:
            fix = "Format the column as dates and save again, or number the periods 1, 2, 3."
            fail(distinct, everywhere, "looks like a spreadsheet's day numbers", fix)
    wanted = FREQUENCIES[period or "month"]
    periods = numbered_periods(values, distinct, np.arange(len(values)), wanted)
    if not isinstance(periods, pd.PeriodIndex):
        if period in ("quarter", "month") and integers.min() > 1900 and np.ptp(integers) < 200:
            fail(distinct, everywhere, f"holds years, but the period is a {period},", "Give dates.")
        return None
    if period is not None:
        return wanted
    unit = TimeAxis(periods.freqstr).unit
    if unit == "month" and periods.month.max() <= 4 and len(periods.year.unique()) > 1:
        raise DataError(
            f"Column {name!r} could be quarters or months: {integers.min()} to {integers.max()}, "
            'never ending above 04. Say which with period="quarter" or period="month".'
        )
    warn("guessed-period", f"Column {name!r} is read as {unit}s: {integers[0]} is {periods[0]}.")
    return periods.freqstr


def _warn_of_another_zone(distinct: pd.Series, dates: pd.Index, zone: str) -> None:
    """Warn of dates that look like midnight further east, in the period after."""
    evening = dates.is_month_end & (dates.hour >= 10) & (dates.minute % 30 == 0)
    if evening.all():
        warn(
            "guessed-time-zone",
            f"Column {distinct.name!r} is read in the time zone {zone}, where its dates fall late "
            f"on the last day of a month, as {dates[0]} does. If they mean midnight in another "
            "zone, convert them to it. Later dates must carry their time zone too.",
        )
