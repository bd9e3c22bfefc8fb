"""Quotes: each record becomes one row to price, for its own term, whatever the others are."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find, has, refuse, with_values
from bayeshf.data.records import dates
from bayeshf.data.records.dates import NO_DAY
from bayeshf.data.records.layout import PERIOD
from bayeshf.data.records.memory import BookMemory, term_years


def quoted(book: BookMemory, records: pd.DataFrame) -> pd.DataFrame:
    """A row that starts before the period to price, or has no dates, is priced in that period."""
    layout = book.layout
    if layout.entity and not has(records, layout.entity):
        records = records.assign(**{layout.entity: np.nan})
    if any(has(records, name) for name in layout.dates):
        return _dated(book, records)
    time = layout.time or PERIOD
    rows = book.undated(records)
    if not has(records, time):
        return rows
    periods, step = find(records, time, "the time"), np.full(len(records), book.step)
    if (given := ~labels.are_blank(periods)).any():
        step[given] = book.time_axis.steps(periods[given]).clip(book.step)
    return with_values(rows, time, book.time_axis.labels(step))


def _dated(book: BookMemory, records: pd.DataFrame) -> pd.DataFrame:
    first, stop = _terms(book, records)
    periods = book.layout.periods
    first = np.where(first == NO_DAY, periods.first_day(np.array([book.period])), first)
    length = term_years(first, stop)
    years = np.where(stop < NO_DAY, length, book.period_years)
    return book.for_terms(records, periods.number(first).clip(book.period), length, years)


def _terms(book: BookMemory, records: pd.DataFrame) -> tuple[Array, Array]:
    """Each record's first day, and the first that it no longer covers. Either may be `NO_DAY`."""
    starts, ends = (find(records, name, "a record's date") for name in book.layout.dates)
    columns = [starts, dates.without_open_ends(ends)]
    first, last = dates.read_days(columns, book.style)[0]
    if book.style.order is None:
        dates.refuse_unless_each_settles(columns, [first, last])
    ended = last < NO_DAY
    refuse(starts, ended & (first == NO_DAY), "is missing", "Give the first day of the cover.")
    exclusive: Array | bool | None = book.style.exclusive
    if exclusive is None:  # a study of format 1 does not know, so an anniversary is not covered
        exclusive = (last > first) & (dates.day_of_month(last) == dates.day_of_month(first))
    stop = np.where(ended, last + 1 - exclusive, NO_DAY)
    problem = f"leaves no day of cover after {starts.name!r}"
    refuse(ends, ended & (stop <= first), problem, "Correct the dates.")
    return first, stop


def are_an_extract(book: BookMemory, records: pd.DataFrame) -> bool:
    """Whether any record's cover is over when the book's data ends, as no quote's is."""
    layout = book.layout
    if not book.renews or not all(
        has(records, name) for name in layout.dates or [str(layout.time)]
    ):
        return False
    if layout.dated:
        ends = dates.without_open_ends(find(records, str(layout.end), "a record's date"))
        return bool(
            dates.read_days([ends], book.style, lenient=True)[0][0].min() <= (book.end or 0)
        )
    periods = find(records, str(layout.time), "the time").dropna()
    return bool(len(periods) and book.time_axis.steps(periods).min() < book.step)
