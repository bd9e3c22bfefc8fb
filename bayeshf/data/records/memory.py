"""What a study remembers of its book, and later quotes read as that book was."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import examples, find, has, non_negative, numbers, refuse, with_values
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.data.records import dates
from bayeshf.data.records.dates import NO_DAY, UNKNOWN_STYLE, DateStyle
from bayeshf.data.records.layout import EXPOSURE, PERIOD, RecordLayout
from bayeshf.data.records.preparation import Prepared, sizes_of
from bayeshf.errors import check_choice, warn

BASES = ("annual", "term")
WHOLE = 1.01
"""Exposures up to this are parts of a period. A leap year in days over 365 is a little above 1."""


@dataclass(frozen=True)
class BookMemory:
    """The `layout` of a book's records, and what was learned from them.

    Attributes
    ----------
    step
        The period to price, on the model's `time_axis`.
    end, reach
        Of dated records: the first day that they no longer covered, and the day that a risk's cover
        must reach for it to be renewed.
    current, basis
        The column of premiums now charged, and whether those are "annual" or for the "term".
    renews
        Whether records of fitted periods are renewed. In a plain table they are not.
    sized
        Whether an exposure by period is a size, as of a fleet, and not a part of the period.
    own_periods
        Whether dated records have columns `Period` and `Exposure` of their own.

    A study of format 1 lacks the `reach` and the `style`. Each extract then decides them.
    """

    layout: RecordLayout
    time_axis: TimeAxis
    step: int
    end: int | None = None
    current: str | None = None
    basis: str | None = None
    reach: int | None = None
    style: DateStyle = UNKNOWN_STYLE
    renews: bool = True
    sized: bool = False
    own_periods: bool = False

    def __post_init__(self) -> None:
        check_choice("current_basis", self.basis, (None, *BASES))

    @property
    def period(self) -> int:
        """The period to price, as the layout's `Periods` count it."""
        return self.step - 1970 if self.layout.period == "year" else self.step

    @property
    def period_years(self) -> float:
        return 1 / self.time_axis.per_year

    def parts(self, rows: pd.DataFrame) -> Array:
        """How many periods each row by period covers. A size says nothing of that."""
        return np.ones(len(rows)) if self.sized else sizes_of(self.layout, rows)

    def as_they_stand(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Rows by period, with any annual current premium brought to each row's own cover."""
        if self.basis != "annual" or self.current is None or not has(rows, self.current):
            return rows
        return self.at_current(rows, np.ones(len(rows)), self._periods(rows) * self.period_years)

    def _periods(self, rows: pd.DataFrame) -> Array:
        if not self.layout.dated:
            return self.parts(rows)
        exposure, size = non_negative(find(rows, EXPOSURE, "the exposure")), self.layout.exposure
        sizes = sizes_of(self.layout, rows) if size and has(rows, size) else 1.0
        return exposure / np.where(sizes > 0, sizes, 1)

    def undated(self, records: pd.DataFrame) -> pd.DataFrame:
        """Put records that have no dates or periods in the period to price."""
        layout, label = self.layout, self.time_axis.label(self.step)
        if not layout.dated:
            return self.as_they_stand(with_values(records, str(layout.time), label))
        rows = with_values(records, PERIOD, label)
        if has(rows, EXPOSURE) and layout.exposure != EXPOSURE:
            return self.as_they_stand(rows)
        rows = with_values(rows, EXPOSURE, sizes_of(layout, records))
        return self.at_current(rows, np.ones(len(rows)), self.period_years)

    def for_terms(
        self, rows: pd.DataFrame, periods: Array, length: Array, years: Array
    ) -> pd.DataFrame:
        """The rows of dated records whose terms have this `length`, for `years` in `periods`."""
        exposure = years * self.time_axis.per_year * sizes_of(self.layout, rows)
        rows = rows.rename(columns={name: f"{name}_given" for name in (PERIOD, EXPOSURE)})
        rows = rows.assign(**{PERIOD: self.layout.periods.labels(periods), EXPOSURE: exposure})
        return self.at_current(rows, length, years)

    def at_current(self, rows: pd.DataFrame, length: Array, years: Any) -> pd.DataFrame:
        """The rows, with each current premium brought from its term's `length` to the `years`."""
        if self.current is None or not has(rows, self.current):
            return rows
        column = find(rows, self.current, "the current premium")
        in_doubt = (np.abs(np.nan_to_num(length, nan=1) - 1) > WHOLE - 1) & (numbers(column) > 0)
        if self.basis is None and in_doubt.any():
            warn(
                "unknown-basis",
                f"Is column {self.current!r} annual, or for each record's own term? It matters in "
                f"{examples(column, in_doubt)}, whose terms are not one year. It is taken as "
                "annual, unless the term is as long as the period priced. Say which with "
                'current_basis="annual" or current_basis="term".',
                stake=numbers(column)[in_doubt].sum() / np.nansum(numbers(column)),
            )
        return with_values(rows, self.current, self._annual(column, length, years) * years)

    def _annual(self, premiums: pd.Series, length: Array, priced: Any) -> Array:
        """Premiums for a year, from those of records whose terms have this `length` in years."""
        if self.basis == "term":
            fix = 'Give those records their end, or annual premiums with current_basis="annual".'
            refuse(premiums, np.isnan(length) & (numbers(premiums) > 0), "is for an open term", fix)
        as_long = np.isclose(length, priced, rtol=0.01)
        for_term = self.basis == "term" or (self.basis is None and as_long)
        return numbers(premiums) / np.where(for_term, length + 1e-300, 1)

    def earned(self, prepared: Prepared) -> Array:
        """The premium that was charged for each of the fitted rows' own days."""
        column = find(prepared.rows, str(self.current), "the current premium")
        years = self.period_years
        if prepared.terms is None:
            if not self.renews and self.basis is None:
                return numbers(column)
            covered = self.parts(prepared.rows) * years
            return self._annual(column, covered, years) * covered
        size = sizes_of(self.layout, prepared.rows)
        if self.layout.exposure == EXPOSURE:
            size = numbers(prepared.rows[f"{EXPOSURE}_given"])
        length = term_years(prepared.terms.first, prepared.terms.stop)[prepared.record]
        part = prepared.rows[EXPOSURE].to_numpy() / np.where(size > 0, size, 1)
        return self._annual(column, length, years) * part * years


def term_years(first: Array, stop: Array) -> Array:
    """The length of terms, and NaN for open ones."""
    ended = stop < NO_DAY
    return np.where(ended, dates.years_between(first, np.where(ended, stop, first)), np.nan)


def quoted(book: BookMemory, records: pd.DataFrame) -> pd.DataFrame:
    """One row to price for each record, for its own term, whatever the others are.

    A row that starts before the period to price, or has no dates, is priced in that period.
    """
    layout = book.layout
    if layout.entity and not has(records, layout.entity):
        records = records.assign(**{layout.entity: np.nan})
    if any(has(records, name) for name in layout.dates):
        return _quoted_terms(book, records)
    time = layout.time or PERIOD
    rows = book.undated(records)
    if not has(records, time):
        return rows
    periods, step = find(records, time, "the time"), np.full(len(records), book.step)
    if (given := ~labels.are_blank(periods)).any():
        step[given] = book.time_axis.steps(periods[given]).clip(book.step)
    return with_values(rows, time, book.time_axis.labels(step))


def _quoted_terms(book: BookMemory, records: pd.DataFrame) -> pd.DataFrame:
    first, stop = _quoted_days(book, records)
    periods = book.layout.periods
    first = np.where(first == NO_DAY, periods.first_day(np.array([book.period])), first)
    length = term_years(first, stop)
    years = np.where(stop < NO_DAY, length, book.period_years)
    return book.for_terms(records, periods.number(first).clip(book.period), length, years)


def _quoted_days(book: BookMemory, records: pd.DataFrame) -> tuple[Array, Array]:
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
