"""Renewing an extract: who is renewed, for how long, and who is left out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import examples, find, has, refuse, with_values
from bayeshf.data.records import dates, in_force
from bayeshf.data.records.dates import NO_DAY, as_date
from bayeshf.data.records.keys import Keys
from bayeshf.data.records.layout import EXPOSURE, PERIOD
from bayeshf.data.records.memory import WHOLE, BookMemory, term_years
from bayeshf.data.records.preparation import advanced, read_terms, sizes_of
from bayeshf.errors import warn


class Renewed(NamedTuple):
    """The `rows` to price, and what became of the records. The masks are by record.

    Attributes
    ----------
    chosen, renewed
        Those that are priced, and of these the ones for the next period and not their own term.
    lapsed
        The last record of each risk that gets no price, and any later one without cover.
    unfinished
        Renewed ones whose own term still runs when the data ends.
    """

    rows: pd.DataFrame
    chosen: Array
    renewed: Array
    lapsed: Array
    unfinished: Array

    @classmethod
    def standing(cls, rows: pd.DataFrame) -> "Renewed":
        none = np.zeros(len(rows), bool)
        return cls(rows, ~none, none, none, none)

    @property
    def account(self) -> dict[str, int]:
        """The numbers of records, which add up to all."""
        fates = {
            "renewed": self.renewed,
            "priced for their own term": self.chosen & ~self.renewed,
            "followed by a later record": ~self.chosen & ~self.lapsed,
            "left out as not in force": self.lapsed,
        }
        return {fate: int(records.sum()) for fate, records in fates.items()}

    def warn_of_surprises(self, ids: pd.Series, fitted: pd.Index) -> None:
        """`ids` are those of the records, and `fitted` those that the study has seen."""
        if self.lapsed.any():
            warn(
                "left-out",
                f"Column {ids.name!r} has {self.lapsed.sum():,} risks that have lapsed or have no "
                f"cover, in {examples(ids, self.lapsed)}. They are not in force, and are left out.",
            )
        strangers = self.unfinished.copy()
        if strangers.any():
            strangers[self.unfinished] = labels.places(ids[self.unfinished], fitted) < 0
        if strangers.any():
            warn(
                "renewed-newcomers",
                f"Column {ids.name!r} has new ids whose cover began before the study's data ends, "
                f"in {examples(ids, strangers)}. They are renewed for a whole period. To price "
                "their own terms, ask for a quote.",
            )


def renew(book: BookMemory, records: pd.DataFrame) -> Renewed:
    """Later records as they stand, and the risks in force before them renewed for a period."""
    layout = book.layout
    if _are_rows(book, records):
        return Renewed.standing(book.as_they_stand(records))
    if not any(has(records, name) for name in layout.dates or [str(layout.time)]):
        return Renewed.standing(book.undated(records))
    return _dated(book, records) if layout.dated else _by_period(book, records)


def _are_rows(book: BookMemory, records: pd.DataFrame) -> bool:
    """Whether these are a model's rows already, and not records."""
    if not book.layout.dated:
        return not book.renews and has(records, str(book.layout.time))
    if not (has(records, PERIOD) and has(records, EXPOSURE)):
        return False
    if not any(has(records, name) for name in book.layout.dates):
        return True
    if book.own_periods and not has(records, f"{PERIOD}_given"):
        return False
    return bool(book.time_axis.steps(find(records, PERIOD, "the time")).min() >= book.step)


def _risks(book: BookMemory, records: pd.DataFrame) -> Array:
    """A code for each risk. The columns `on` may be absent where each entity has one record."""
    layout = book.layout
    if not layout.keys:
        return np.zeros(len(records), int)
    several = find(records, layout.entity, "the entity").duplicated().any()
    keys = [name for name in layout.record_keys(records) if several or has(records, name)]
    return Keys(keys, layout.dates, records, records.head(0)).risk


def _lapsed(risk: Array, chosen: Array) -> Array:
    return ~np.isin(risk, risk[chosen]) & ~pd.Series(risk).duplicated(keep="last").to_numpy()


def _dated(book: BookMemory, records: pd.DataFrame) -> Renewed:
    layout, end, risk = book.layout, book.end, _risks(book, records)
    assert end is not None
    terms = read_terms(layout, records, risk, style=book.style)[0]
    reach = book.reach or in_force.day_to_reach(terms, end, layout.as_of is not None)
    later = (terms.first >= end) & (terms.stop > terms.first)
    renewed = in_force.latest(terms, end) & (terms.stop >= reach) & ~np.isin(risk, risk[later])
    if not (chosen := later | renewed).any():
        fix = f"Give records that are in force on {as_date(end - 1)}, or begin after it."
        ends = find(records, str(layout.end), "a record's date")
        refuse(ends, ~chosen, "leaves nothing to price", fix)
    first, stop, own = terms.first[chosen], terms.stop[chosen], later[chosen]
    length = term_years(first, stop)
    # A later record is priced for its own term, in the period where that begins.
    years = np.where(own & (stop < NO_DAY), length, book.period_years)
    periods = np.where(own, np.maximum(layout.periods.number(first), book.period), book.period)
    aged = np.floor(dates.years_between(first, layout.periods.first_day(periods + 1) - 1))
    rows = book.for_terms(advanced(layout, records[chosen], aged * ~own), periods, length, years)
    lapsed = _lapsed(risk, chosen) | ((terms.first >= end) & ~later)
    return Renewed(rows, chosen, renewed, lapsed, renewed & (terms.stop > end))


def _by_period(book: BookMemory, records: pd.DataFrame) -> Renewed:
    layout, risk = book.layout, _risks(book, records)
    periods = find(records, str(layout.time), "the time")
    step = book.time_axis.steps(periods)
    later = step >= book.step
    renewed = (step == book.step - 1) & ~np.isin(risk, risk[later])
    if not (later | renewed).any():
        fix = f"Give records of {book.time_axis.label(book.step - 1)} or later."
        refuse(periods, ~later, "leaves nothing to price", fix)
    if not renewed.any():
        return Renewed(
            book.as_they_stand(records[later]), later, renewed, _lapsed(risk, later), renewed
        )
    part = np.ones(len(records))
    part[renewed] = book.parts(records[renewed])
    renewed &= ~_superseded(risk, part * renewed)
    if book.sized:
        _warn_of_joiners(book, renewed & ~np.isin(risk, risk[step < book.step - 1]), renewed)
    chosen = later | renewed
    rows, own = records[chosen], later[chosen]
    part = np.where(part > 0, part, 1)[chosen]
    if layout.exposure is not None:
        rows = with_values(rows, layout.exposure, sizes_of(layout, rows) / part)
    rows = advanced(layout, rows, ~own * float(book.step % book.time_axis.per_year == 0))
    rows = with_values(rows, str(layout.time), book.time_axis.labels(step[chosen].clip(book.step)))
    years = np.where(own, book.parts(rows), 1) * book.period_years
    rows = book.at_current(rows, np.where(own, years, part * book.period_years), years)
    return Renewed(rows, chosen, renewed, _lapsed(risk, chosen), np.zeros(len(records), bool))


def _superseded(risk: Array, part: Array) -> Array:
    """A risk's rows whose parts fill at most one period follow one another. The last stays."""
    parts = pd.Series(part)[part > 0].groupby(risk[part > 0])
    earlier = (parts.transform("sum") <= WHOLE) & (parts.cumcount(ascending=False) > 0)
    return earlier.reindex(range(len(risk)), fill_value=False).to_numpy()


def _warn_of_joiners(book: BookMemory, joined: Array, renewed: Array) -> None:
    if joined.any() and not joined[renewed].all():
        warn(
            "exposure-as-size",
            f"Column {book.layout.exposure!r} goes above 1, so it is taken as a size, and each "
            "risk is renewed with what it had last. That is too little for any of the "
            f"{joined.sum():,} that joined in the last period and did not have a whole period. "
            "Give such risks their exposure in `renewals`.",
        )
