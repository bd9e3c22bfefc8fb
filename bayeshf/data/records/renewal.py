"""Renewing an extract: where it ends, who is still in force there, and who is left out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import examples, find, fold, has, numbers, refuse, with_values
from bayeshf.data.records import dates
from bayeshf.data.records.cover import Keys
from bayeshf.data.records.dates import NO_DAY, as_date
from bayeshf.data.records.layout import EXPOSURE, PERIOD, RecordLayout
from bayeshf.data.records.memory import WHOLE, BookMemory, term_years
from bayeshf.data.records.preparation import PolicyTerms, Prepared, advanced, read_terms, sizes_of
from bayeshf.errors import DataError, warn

_THIN, _FEWEST_ROWS = 0.05, 20
_EXPOSURES = EXPOSURE, f"{EXPOSURE}_given"
_LEEWAY = 1.1
"""A term's days over those of an average period can be this far short, as February's are."""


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
        """Warn of risks that are left out, and of new ids that are renewed.

        `ids` are those of the records, and `fitted` those that the study has seen.
        """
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
    """Take later records as they stand, and renew the risks in force before them for a period."""
    layout = book.layout
    if _are_rows(book, records):
        _warn_of_exposure_beyond_terms(book, records)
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
    # Where the records' sizes are called Exposure too, rows have them in a second column.
    exposures = [name for name in records if fold(name) in map(fold, _EXPOSURES)]
    if fold(book.layout.exposure) == fold(EXPOSURE) and len(exposures) < 2:
        return False
    periods = find(records, PERIOD, "the time")
    try:
        return bool(book.time_axis.steps(periods).min() >= book.step)
    except DataError:  # the column means something else, such as a term's length
        return False


def _warn_of_exposure_beyond_terms(book: BookMemory, rows: pd.DataFrame) -> None:
    """Warn of rows whose exposure is more than their own later term has."""
    layout, size = book.layout, book.layout.exposure
    if not layout.dated or not all(has(rows, name) for name in layout.dates):
        return
    starts, ends = (find(rows, name, "a record's date") for name in layout.dates)
    columns = [starts, dates.without_open_ends(ends)]
    first, last = dates.read_days(columns, book.style, lenient=True)[0]
    later = (first >= (book.end or 0)) & (first <= last) & (last < NO_DAY)
    size = _EXPOSURES[1] if size == EXPOSURE else size
    sizes = numbers(find(rows, size, "the exposure")) if size and has(rows, size) else 1.0
    most = (last - first + 1) / 365 * book.time_axis.per_year * sizes
    exposure = find(rows, EXPOSURE, "the exposure")
    if (beyond := later & (numbers(exposure) > _LEEWAY * most)).any():
        warn(
            "exposure-beyond-term",
            f"The table has the columns {PERIOD!r} and {EXPOSURE!r}, so its rows are priced for "
            f"that exposure. It is more than their dates give in {examples(exposure, beyond)}. "
            f"To price them by their dates, remove column {PERIOD!r}.",
        )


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
    reach = book.reach or day_to_reach(terms, end, layout.as_of is not None)
    later = (terms.first >= end) & (terms.stop > terms.first)
    renewed = _latest(terms, end) & (terms.stop >= reach) & ~np.isin(risk, risk[later])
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
    """Which rows a later one replaces: all but the last of a risk whose parts fill one period."""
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
            stake=joined.sum() / renewed.sum(),
        )


def last_full_period(step: Array, exposure: Array) -> int:
    """The last step that is more than a sliver beside the book's largest before it."""
    steps, which, rows = np.unique(step, return_inverse=True, return_counts=True)
    totals = np.bincount(which, exposure)
    usual = pd.Series(totals).rolling(4, min_periods=1).max().to_numpy()
    last = len(steps) - 1
    while last and rows[:last].max() >= _FEWEST_ROWS and totals[last] < _THIN * usual[last - 1]:
        last -= 1
    return int(steps[last])


def strays(layout: RecordLayout, prepared: Prepared) -> Array:
    """The rows of a few records that reach beyond the book, and would move the year to price."""
    exposure = prepared.rows[EXPOSURE].to_numpy() if layout.dated else np.ones(len(prepared.step))
    beyond = (prepared.step > last_full_period(prepared.step, exposure)) & (layout.as_of is None)
    if beyond.any():
        column = find(prepared.rows, str(layout.end or layout.time), "the time")
        claims = np.isin(prepared.row, np.flatnonzero(beyond)).sum()
        advice = "give the last day of the extract as `as_of`" if layout.dated else "remove them"
        warn(
            "stray-cover",
            f"Column {column.name!r} reaches beyond the rest of the book in "
            f"{examples(column, beyond)}. That cover, with its "
            f"{claims:,} claims, is left out, so that it "
            f"moves neither the holdout nor the period to price. Correct the dates, or {advice}.",
            stake=exposure[beyond].sum() / exposure.sum(),
        )
    return beyond


def _latest(terms: PolicyTerms, end: int) -> Array:
    """Which records are the last of their risk to begin before the day `end`."""
    past = np.flatnonzero((terms.first < end) & (terms.stop > terms.first))
    past = past[np.argsort(terms.first[past], kind="stable")]
    found = np.zeros(len(terms.first), bool)
    found[past[~pd.Series(terms.risk[past]).duplicated(keep="last").to_numpy()]] = True
    return found


def day_to_reach(terms: PolicyTerms, end: int, stated: bool) -> int:
    """The day that a risk's cover must reach for it to be renewed. The `end` may be `stated`."""
    first, stop, last = terms.first, terms.stop, _latest(terms, end)
    if not last.any():
        return end
    past, newest = (first < end) & (stop > first), first[last].max()
    alive, reaching = last & (stop > newest), last & (stop >= end)
    if reaching.sum() >= (0.2 if stated else 0.5) * alive.sum():
        return end
    stops, number = np.unique(stop[alive], return_counts=True)
    if number.max() >= 0.5 * alive.sum():
        return int(stops[number.argmax()])
    # A change in mid-term can begin long after the last term did.
    term = min(int(np.quantile(np.minimum(stop, end)[past] - first[past], 0.9)), 366)
    newest = min(newest, stop[past].max() - term)
    warn(
        "staggered-terms",
        f"The terms end on different days, so the {(last & (stop > newest)).sum():,} risks that "
        f"were in force on {as_date(newest)}, when the last term began, are renewed. To choose "
        "another day, and to leave out cover that the listing does not reach, give the last day of "
        "the extract as `as_of`.",
    )
    return int(newest) + 1
