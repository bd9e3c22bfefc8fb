"""Who is renewed, for how long, and at what premium now."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import examples, find, has, numbers, refuse, with_values
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.data.records import dates
from bayeshf.data.records.dates import NO_DAY, as_date
from bayeshf.data.records.keys import Keys
from bayeshf.data.records.layout import EXPOSURE, PERIOD, Layout
from bayeshf.data.records.preparation import Prepared, Terms, advanced, read_terms, sizes_of
from bayeshf.errors import check_choice, warn

BASES = ("annual", "term")
_THIN, _FEWEST_ROWS = 0.05, 20
_WHOLE = 1.01
"""Exposures up to this are parts of a period. A leap year in days over 365 is a little above 1."""


def last_full_period(step: Array, exposure: Array) -> int:
    """The last step that is more than a sliver beside the book's largest before it."""
    steps, which, rows = np.unique(step, return_inverse=True, return_counts=True)
    totals = np.bincount(which, exposure)
    usual = pd.Series(totals).rolling(4, min_periods=1).max().to_numpy()
    last = len(steps) - 1
    while last and rows[:last].max() >= _FEWEST_ROWS and totals[last] < _THIN * usual[last - 1]:
        last -= 1
    return int(steps[last])


def strays(layout: Layout, found: Prepared) -> Array:
    """The rows of a few records that reach beyond the book, and would move the year to price."""
    exposure = found.rows[EXPOSURE].to_numpy() if layout.dated else np.ones(len(found.step))
    beyond = (found.step > last_full_period(found.step, exposure)) & (layout.as_of is None)
    if beyond.any():
        column = find(found.rows, str(layout.end or layout.time), "the time")
        advice = "give the last day of the extract as `as_of`" if layout.dated else "remove them"
        warn(
            "stray-cover",
            f"Column {column.name!r} reaches beyond the rest of the book in "
            f"{examples(column, beyond)}. That cover, with its "
            f"{np.isin(found.row, np.flatnonzero(beyond)).sum():,} claims, is left out, so that it "
            f"moves neither the holdout nor the period to price. Correct the dates, or {advice}.",
        )
    return beyond


@dataclass(frozen=True)
class Renewal:
    """How records of a `layout` become rows to price.

    Attributes
    ----------
    step
        The period to price, on the model's `calendar`.
    end
        Of dated records, the first day that the fitted ones no longer covered.
    current, basis
        The column of premiums now charged, and whether those are "annual" or for the "term".
    """

    layout: Layout
    calendar: TimeAxis
    step: int
    end: int | None
    current: str | None
    basis: str | None

    def __post_init__(self) -> None:
        check_choice("current_basis", self.basis, (None, *BASES))

    @classmethod
    def after(
        cls, layout: Layout, terms: Terms | None, calendar: TimeAxis, step: int, *premiums: Any
    ) -> "Renewal":
        """For the period `step`, which follows the fitted records and their `terms`."""
        end = None
        if terms is not None:
            opens = int(layout.periods.first_day(np.array([_number(layout, step)]))[0])
            end = min(layout.cutoff, opens, int(terms.stop.max()))
        return cls(layout, calendar, step, end, *premiums)

    def rows(self, records: pd.DataFrame) -> pd.DataFrame:
        """Later records as they stand, and the risks in force before them renewed for a period."""
        layout = self.layout
        if layout.dated and has(records, PERIOD) and has(records, EXPOSURE):
            return records
        if not all(has(records, name) for name in layout.dates or [str(layout.time)]):
            return self._undated(records)
        keys = [name for name in layout.record_keys(records) if has(records, name)] or layout.keys
        risk = Keys(keys, layout.dates, records, records.head(0)).risk
        return self._dated(records, risk) if layout.dated else self._by_period(records, risk)

    def _undated(self, records: pd.DataFrame) -> pd.DataFrame:
        layout, label = self.layout, self.calendar.label(self.step)
        if not layout.dated:
            return records.assign(**{str(layout.time): label})
        size = sizes_of(layout, records)
        rows = records.assign(**{PERIOD: label, EXPOSURE: size})
        return self._at_current(rows, np.ones(len(rows)), 1 / self.calendar.per_year, ask=False)

    def _dated(self, records: pd.DataFrame, risk: Array) -> pd.DataFrame:
        layout, period = self.layout, _number(self.layout, self.step)
        terms = read_terms(layout, records, risk)[0]
        assert self.end is not None
        later = (terms.first >= self.end) & (terms.stop > terms.first)
        renewed = _in_force(terms, self.end, layout.as_of is not None)
        chosen = np.flatnonzero(later | (renewed & ~np.isin(risk, risk[later])))
        if not len(chosen):
            ends = find(records, str(layout.end), "a record's date")
            fix = f"Give records that are in force on {as_date(self.end - 1)}, or begin after it."
            refuse(ends, np.ones(len(ends), bool), "leaves nothing to price", fix)
        (first, stop), later = (each[chosen] for each in terms[:2]), later[chosen]
        length = _years(first, stop)
        # A later record is priced for its own term, in the period where that begins.
        years = np.where(later & (stop < NO_DAY), length, layout.periods.months / 12)
        periods = np.where(later, np.maximum(layout.periods.number(first), period), period)
        last_day = layout.periods.first_day(periods + 1) - 1
        rows = records.iloc[chosen]
        exposure = years * self.calendar.per_year * sizes_of(layout, rows)
        rows = advanced(
            layout, rows, np.where(later, 0, np.floor(dates.years_between(first, last_day)))
        )
        rows = rows.rename(columns={name: f"{name}_given" for name in (PERIOD, EXPOSURE)})
        rows = rows.assign(**{PERIOD: layout.periods.labels(periods), EXPOSURE: exposure})
        return self._at_current(rows, length, years)

    def _by_period(self, records: pd.DataFrame, risk: Array) -> pd.DataFrame:
        layout, time = self.layout, str(self.layout.time)
        step = self.calendar.steps(find(records, time, "the time"))
        later, last = step >= self.step, step == self.step - 1
        if not (later | last).any():
            fix = f"Give records of {self.calendar.label(self.step - 1)} or later."
            refuse(find(records, time, "the time"), ~later, "leaves nothing to price", fix)
        if later.any() and not (last & ~np.isin(risk, risk[later])).any():
            return records[later]
        chosen = later | (last & ~np.isin(risk, risk[later]))
        rows, renewed = records[chosen], ~later[chosen]
        part = np.ones(len(rows))
        if layout.exposure is not None:
            joined = renewed & ~np.isin(risk, risk[step < self.step - 1])[chosen]
            rows, part = self._for_whole_periods(
                rows, sizes_of(layout, records).max(), renewed, joined
            )
        rows = advanced(layout, rows, renewed * float(self.step % self.calendar.per_year == 0))
        rows = with_values(rows, time, self.calendar.labels(np.maximum(step[chosen], self.step)))
        years = 1 / self.calendar.per_year
        return self._at_current(rows, part * years, years)

    def _for_whole_periods(
        self, rows: pd.DataFrame, largest: float, renewed: Array, joined: Array
    ) -> tuple[pd.DataFrame, Array]:
        """The rows, and the part of a period that each had. An exposure above 1 is a size."""
        name, had = str(self.layout.exposure), sizes_of(self.layout, rows)
        if largest <= _WHOLE:
            part = np.where(renewed & (had > 0), had, 1)
            return with_values(rows, name, had / part), part
        if joined.any() and not joined[renewed].all():
            warn(
                "exposure-as-size",
                f"Column {name!r} goes above 1, so it is taken as a size, and each risk is renewed "
                f"with what it had last. That is too little for any of the {joined.sum():,} that "
                "joined in the last period and did not have a whole period. Give such risks their "
                "exposure in `renewals`.",
            )
        return rows, np.ones(len(rows))

    def _at_current(
        self, rows: pd.DataFrame, length: Array, years: Any, ask: bool = True
    ) -> pd.DataFrame:
        """With each current premium brought from its record's `length` to the `years` priced."""
        if self.current is None or not has(rows, self.current):
            return rows
        column = find(rows, self.current, "the current premium")
        premium = numbers(column)
        in_doubt = (np.abs(np.nan_to_num(length, nan=1) - 1) > _WHOLE - 1) & (premium > 0)
        if self.basis is None and ask and in_doubt.any():
            warn(
                "unknown-basis",
                f"Is column {self.current!r} annual, or for each record's own term? It matters in "
                f"{examples(column, in_doubt)}, whose terms are not one year. It is taken as "
                "annual, "
                "unless the term is as long as the period priced. Say which with "
                'current_basis="annual" or current_basis="term".',
            )
        return with_values(rows, self.current, self.annual(column, length, years) * years)

    def annual(self, premiums: pd.Series, length: Array, priced: Any) -> Array:
        """Premiums for a year, from those of records whose terms have this `length` in years."""
        if self.basis == "term":
            fix = 'Give those records their end, or annual premiums with current_basis="annual".'
            refuse(premiums, np.isnan(length) & (numbers(premiums) > 0), "is for an open term", fix)
        for_term = self.basis == "term" or (
            self.basis is None and np.isclose(length, priced, rtol=0.01)
        )
        return numbers(premiums) / np.where(for_term, length, 1)

    def earned(self, found: Prepared) -> Array:
        """The premium that was charged for each of the fitted rows' own days."""
        column = find(found.rows, str(self.current), "the current premium")
        years, size = 1 / self.calendar.per_year, sizes_of(self.layout, found.rows)
        if found.terms is None:
            part = size if size.max() <= _WHOLE else np.ones(len(size))
            return self.annual(column, part * years + 1e-300, years) * part * years
        length = _years(found.terms.first, found.terms.stop)[found.record]
        if self.layout.exposure == EXPOSURE:
            size = numbers(found.rows[f"{EXPOSURE}_given"])
        part = found.rows[EXPOSURE].to_numpy() / np.where(size > 0, size, 1)
        return self.annual(column, length, years) * part * years


def _number(layout: Layout, step: int) -> int:
    """A step of the model's calendar, as `Periods` counts it."""
    return step - 1970 if layout.period == "year" else step


def _years(first: Array, stop: Array) -> Array:
    """The length of terms, and NaN for open ones."""
    ended = stop < NO_DAY
    return np.where(ended, dates.years_between(first, np.where(ended, stop, first)), np.nan)


def _in_force(terms: Terms, end: int, stated: bool) -> Array:
    """Which records were the last of a risk that had not lapsed, in an extract up to `end`."""
    first, stop, risk = terms
    past = np.flatnonzero((first < end) & (stop > first))
    if not len(past):
        return np.zeros(len(first), bool)
    past = past[np.argsort(first[past], kind="stable")]
    latest = np.zeros(len(first), bool)
    latest[past[~pd.Series(risk[past]).duplicated(keep="last").to_numpy()]] = True
    newest = first[past[-1]]
    alive, reaching = latest & (stop > newest), latest & (stop >= end)
    if reaching.sum() >= (0.2 if stated else 0.5) * alive.sum():
        return reaching
    stops, number = np.unique(stop[alive], return_counts=True)
    if number.max() >= 0.5 * alive.sum():
        return latest & (stop >= stops[number.argmax()])
    # A change in mid-term can begin long after the last term did.
    term = min(int(np.quantile(np.minimum(stop, end)[past] - first[past], 0.9)), 366)
    newest = min(newest, stop[past].max() - term)
    alive = latest & (stop > newest)
    warn(
        "staggered-terms",
        f"The terms end on different days, so the {alive.sum():,} risks that were in force on "
        f"{as_date(newest)}, when the last term began, are renewed. To choose another day, and "
        "to leave out cover that the listing does not reach, give the last day of the extract as "
        "`as_of`.",
    )
    return alive
