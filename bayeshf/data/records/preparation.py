"""Attaching a listing of claims to policy records, with a reconciliation of both."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels, size_limits
from bayeshf.data.book import Partitions
from bayeshf.data.columns import (
    as_pandas,
    as_table,
    examples,
    find,
    finite,
    has,
    non_negative,
    refuse,
    with_values,
)
from bayeshf.data.panel import spellings
from bayeshf.data.panel.frequency import learn_time_axis
from bayeshf.data.panel.periods import MONTHS, TimeAxis
from bayeshf.data.records import cover, dates, ledger
from bayeshf.data.records.cover import LATER, UNMATCHED, Keys, combine
from bayeshf.data.records.dates import NO_DAY, DateStyle, as_date, as_days
from bayeshf.data.records.layout import CLAIMS, EXPOSURE, PERIOD, RecordLayout
from bayeshf.errors import DataError, about, warn

_MANY_LINES = 30


class PolicyTerms(NamedTuple):
    """Dated records' terms: the first day, and the first that is no longer covered, if any."""

    first: Array
    stop: Array
    risk: Array
    style: DateStyle


@dataclass(frozen=True, eq=False)
class Prepared:
    """Rows by period with their counts. They keep the index of their record.

    Attributes
    ----------
    record, step
        By row: its place among the records, and its period as a number.
    claims, row
        The claims, each once, and the place of each in `rows`, or below 0 if it is left out.
    """

    rows: pd.DataFrame
    record: Array
    step: Array
    claims: pd.DataFrame
    row: Array
    reconciliation: dict[str, Any]
    terms: PolicyTerms | None = None

    def only(self, rows: Array) -> "Prepared":
        """The `rows` of a mask, with the claims that are counted in them."""
        counted = (self.row >= 0) & rows[self.row.clip(0)]
        row = (np.cumsum(rows) - 1)[self.row[counted]]
        kept = self.rows[rows], self.record[rows], self.step[rows], self.claims[counted], row
        return Prepared(*kept, self.reconciliation, self.terms)

    def split(self, lines: pd.DataFrame, line: Array) -> "Prepared":
        """Each row once for each of the `lines`, with the claims counted in their own `line`."""
        source = np.repeat(np.arange(len(self.rows)), len(lines))
        rows = self.rows.iloc[source]
        for name, values in lines.items():
            rows = with_column(rows, str(name), np.tile(values.to_numpy(), len(self.rows)))
        row = np.where(self.row >= 0, self.row * len(lines) + line, self.row)
        rows[CLAIMS] = np.bincount(row[row >= 0], minlength=len(rows))
        counts = self.reconciliation | {"rows out": len(rows)}
        return replace(
            self,
            rows=rows,
            record=self.record[source],
            step=self.step[source],
            row=row,
            reconciliation=counts,
        )

    def by_line(self, columns: Any) -> "Prepared":
        """Split by those of the line's `columns` that only the listing has."""
        names = [name for name in columns or () if not has(self.rows, name)]
        if not names:
            return self
        used, found = self.row >= 0, {}
        with about("In the claims"):
            for name in names:
                column = find(self.claims, name, "the line")[used]
                codes, known = labels.as_entities(column, np.arange(len(column)))
                found[name] = known[codes]
        if not used.any():
            raise DataError(f"No claim is counted, so column {names[0]!r} names no line.")
        line, groups = np.zeros(len(used), int), pd.DataFrame(found).groupby(names)
        if groups.ngroups > max(_MANY_LINES, min(used.sum() / 5, size_limits.COEFFICIENTS)):
            raise DataError(
                f"Column {names[0]!r} has {groups.ngroups:,} values among {used.sum():,} claims, "
                "which are too many for lines of cover. If it numbers the claims, name it as "
                "`claim`."
            )
        line[used] = groups.ngroup()
        return self.split(groups.size().index.to_frame(index=False), line)


def each_claim_once(layout: RecordLayout, lines: pd.DataFrame) -> pd.DataFrame:
    if layout.claim is None or not len(lines):
        return lines
    when = layout.date or layout.time
    with about("In the claims"):
        periods = None if when is None else find(lines, when, "the claim's date")
        if periods is not None and layout.date and dates.are_dates(periods):
            (days,) = as_days([periods], lenient=True)
            periods = pd.Series(layout.periods.number(days), lines.index, name=when)
        same = [*layout.on, *filter(None, [when])]
        return ledger.netted(
            lines,
            claim=layout.claim,
            entity=layout.entity,
            line=layout.line or (),
            periods=periods,
            amount=layout.amount,
            same=same,
        )


def prepare(
    layout: RecordLayout, policies: Any, listing: Any, costly: Any = None, overlaps: bool = True
) -> Prepared:
    """Cut the records into rows by period, and count each row's claims.

    This comes before any split by the listing's lines. `costly` says which netted claims to keep.

    Without `overlaps` those are not looked for, so that the faults behind them can be.
    """
    policies, lines = as_table(policies), as_pandas(listing)
    whole = each_claim_once(layout, lines)
    claims = whole if costly is None else whole[costly(whole)]
    keys = Keys(layout.record_keys(policies), layout.dates, policies, claims)
    prepared = (
        _dated(layout, policies, claims, keys, overlaps)
        if layout.dated
        else _by_period(layout, policies, claims, keys)
    )
    row = prepared.row
    _check_matches(layout, claims, row, keys.has_policy)
    rows = with_column(
        prepared.rows, CLAIMS, np.bincount(row[row >= 0], minlength=len(prepared.rows))
    )
    parts = {
        "after as_of": row == LATER,
        "without a policy": (row == UNMATCHED) & ~keys.has_policy,
        "outside cover": (row == UNMATCHED) & keys.has_policy,
        "out": row >= 0,
    }
    counts = prepared.reconciliation | {"claims in": len(whole)}
    if len(claims) < len(whole):
        counts["claims of 0 or less"] = len(whole) - len(claims)
    counts |= {f"claims {part}": int(which.sum()) for part, which in parts.items()}
    if layout.claim is not None:
        counts |= {"lines in the listing": len(lines), "lines netted away": len(lines) - len(whole)}
    if layout.amount is not None and len(lines):
        with about("In the claims"):
            paid, kept = (
                finite(find(each, layout.amount, "the amount")) for each in (lines, claims)
            )
        counts["amount in"] = float(paid.sum())
        if len(claims) < len(whole):
            counts["amount of 0 or less"] = float(paid.sum() - kept.sum())
        counts |= {f"amount {part}": float(kept[which].sum()) for part, which in parts.items()}
    return replace(prepared, rows=rows, reconciliation=counts)


def _by_period(
    layout: RecordLayout, policies: pd.DataFrame, claims: pd.DataFrame, keys: Keys
) -> Prepared:
    periods = find(policies, str(layout.time), "the time")
    stated = None if layout.period == "year" else layout.period
    time_axis = learn_time_axis(
        Partitions(policies),
        str(layout.time),
        lambda d: find(d, layout.entity, "the entity"),
        stated,
    )
    step = time_axis.steps(periods)
    row: Any = np.zeros(0, int)
    if len(claims):
        with about("In the claims"):
            when = find(claims, layout.date or str(layout.time), "the claim's period")
            row = _by_date(layout, time_axis, periods, when, keys) if layout.date else None
            wanted = _steps_of(layout, time_axis, periods, when) if row is None else step
        if row is None:
            row = _only_row(layout, *combine([(keys.policy, keys.claim), (step, wanted)]), claims)
    counts = np.bincount(row[row >= 0], minlength=len(step))
    if time_axis.per_year == 1:
        ledger.warn_of_silent_periods(periods, np.ones(len(step)), counts)
    if layout.claim is None:
        dated = layout.date is not None and len(claims) and dates.are_dates(when)
        days = np.full(len(row), 365 / time_axis.per_year)
        ledger.warn_of_repeats(
            claims, _used(layout), row, as_days([when])[0] if dated else None, days
        )
    sizes = {"records in": len(policies), "rows out": len(policies)}
    return Prepared(policies.copy(), np.arange(len(step)), step, claims, row, sizes)


def _by_date(
    layout: RecordLayout, time_axis: TimeAxis, periods: pd.Series, when: pd.Series, keys: Keys
) -> Array | None:
    """The row that has each claim's date, if periods are given by their first or last day."""
    if not (dates.are_dates(periods) and dates.are_dates(when)) or time_axis.unit not in MONTHS:
        return None
    given, days = as_days([periods, when])
    refuse(when, days == NO_DAY, "is missing", "Give every claim its date.")
    months, are_ends = MONTHS[time_axis.unit], (dates.day_of_month(given + 1) == 0).all()
    first = dates.months_later(given + 1, -months) if are_ends else given
    if len(np.unique(combine([(keys.policy, keys.claim[:0]), (first, days[:0])])[0])) < len(first):
        return None  # several rows of one period, which the caller refuses by name
    return keys.covering(np.arange(len(first)), first, dates.months_later(first, months), days)


def _steps_of(
    layout: RecordLayout, time_axis: TimeAxis, periods: pd.Series, when: pd.Series
) -> Array:
    if layout.date is not None and time_axis.per_year == 1 and dates.are_dates(when):
        if layout.year_start is not None:
            return layout.periods.number(as_days([when])[0]) + 1970
        if spellings.are_policy_years(periods):
            raise DataError(
                f"Column {periods.name!r} has years such as {periods.iloc[0]}, which are no "
                f"calendar years, and column {when.name!r} has dates. Say when they begin, as "
                'year_start="07-01".'
            )
    return time_axis.steps(when)


def read_terms(
    layout: RecordLayout,
    policies: pd.DataFrame,
    risk: Array,
    *more: pd.Series,
    style: DateStyle = dates.UNKNOWN_STYLE,
) -> tuple[PolicyTerms, list[Array]]:
    """The records' terms, and the days of `more` dates, which are read in the same way."""
    starts, ends = (find(policies, name, "a record's date") for name in layout.dates)
    (first, last, *days), style = dates.read_days(
        [starts, dates.without_open_ends(ends), *more], style
    )
    stop, exclusive = cover.stops(starts, ends, first, last, risk, style.exclusive)
    stop = np.where(last == NO_DAY, NO_DAY, stop)
    return PolicyTerms(first, stop, risk, style._replace(exclusive=exclusive)), days


def sizes_of(layout: RecordLayout, policies: pd.DataFrame) -> Array:
    if layout.exposure is None:
        return np.ones(len(policies))
    return non_negative(find(policies, layout.exposure, "the exposure"))


def advanced(layout: RecordLayout, rows: pd.DataFrame, years: Array) -> pd.DataFrame:
    """The rows, with the columns that advance, such as ages, so many `years` on."""
    for name in layout.advance:
        rows = with_values(rows, name, finite(find(rows, name, "which advances")) + years)
    return rows


def _dated(
    layout: RecordLayout, policies: pd.DataFrame, claims: pd.DataFrame, keys: Keys, overlaps: bool
) -> Prepared:
    when = [find(claims, layout.date, "the claim's date")] if layout.date and len(claims) else []
    (terms, days), cutoff = read_terms(layout, policies, keys.risk, *when), layout.cutoff
    first, ends = terms.first, find(policies, str(layout.end), "a record's date")
    stop = np.where(terms.stop == NO_DAY, np.maximum(first, cutoff), terms.stop)
    known_stop = np.minimum(stop, cutoff)
    if overlaps:
        ids = find(policies, layout.entity, "the entity")
        cover.check_overlaps(ids, first, known_stop, keys.policy, keys.risk)
    pieces = cover.cut(ends, first, known_stop, layout.periods)
    if not len(pieces.record):
        raise DataError(f"No record covers a day up to {as_date(cutoff - 1)}. Check the dates.")
    rows = policies.iloc[pieces.record]
    rows = advanced(layout, rows, np.floor(dates.years_between(first[pieces.record], pieces.first)))
    rows = with_column(rows, PERIOD, layout.periods.labels(pieces.period))
    exposure = pieces.exposure * sizes_of(layout, policies)[pieces.record]
    day = None
    if days:
        refuse(when[0], days[0] == NO_DAY, "is missing", "Give every claim its date.")
        starts = find(policies, str(layout.start), "a record's date")
        day = cover.day_of_cover(
            days[0], when[0], keys, (starts, first), (dates.without_open_ends(ends), stop)
        )
        row = np.where(
            days[0] >= cutoff, LATER, keys.covering(pieces.record, pieces.first, pieces.stop, day)
        )
        ledger.warn_of_silent_days(pieces, day[row >= 0])
    else:
        row = _only_row(layout, keys.policy[pieces.record], keys.claim, claims)
        row[(row < 0) & np.isin(keys.claim, keys.policy[first >= cutoff])] = LATER
        ledger.warn_of_silent_periods(
            rows[PERIOD], exposure, np.bincount(row[row >= 0], minlength=len(rows))
        )
    if layout.claim is None:
        ledger.warn_of_repeats(
            claims, _used(layout), row, day, (pieces.stop - pieces.first)[row.clip(0)]
        )
    counts = {
        "records in": len(policies),
        "records without a covered day": int((known_stop <= first).sum()),
        "rows out": len(rows),
        "days in": int((stop - first).sum()),
        "days after as_of": int((stop - np.maximum(first, cutoff)).clip(0).sum()),
        "days out": int((pieces.stop - pieces.first).sum()),
    }
    rows = with_column(rows, EXPOSURE, exposure, expected=layout.exposure == EXPOSURE)
    return Prepared(rows, pieces.record, pieces.period, claims, row, counts, terms)


def _used(layout: RecordLayout) -> list[str]:
    return [
        *layout.keys,
        *(layout.line or ()),
        *filter(None, [layout.date, layout.time, layout.amount]),
    ]


def _only_row(layout: RecordLayout, own: Array, theirs: Array, claims: pd.DataFrame) -> Array:
    """The one row that has each claim's key."""
    distinct, place, number = np.unique(own, return_index=True, return_counts=True)
    found = pd.Index(distinct).get_indexer(theirs)
    if (several := (found >= 0) & (number[found] > 1)).any():
        fix = "Give the claims' `date`, or name further columns that both tables have as `on`."
        refuse(
            find(claims, layout.entity, "the entity"),
            several,
            "has claims that fit several rows",
            fix,
        )
    return np.where(found >= 0, place[found], UNMATCHED)


def _check_matches(
    layout: RecordLayout, claims: pd.DataFrame, row: Array, has_policy: Array
) -> None:
    if not (lost := row == UNMATCHED).any():
        return
    ids = find(claims, layout.entity, "the entity")
    kinds = {
        "without a policy": lost & ~has_policy,
        "outside their policy's cover": lost & has_policy,
    }
    found = [
        f"{rows.sum():,} {kind}, in {examples(ids, rows)}"
        for kind, rows in kinds.items()
        if rows.any()
    ]
    problem = f"Column {layout.entity!r} has claims that no record covers: {'; '.join(found)}."
    if layout.unmatched == "refuse":
        raise DataError(
            f'{problem} Correct their ids or dates, or leave them out with unmatched="drop".',
            code="unmatched-claims",
            column=layout.entity,
        )
    warn(
        "unmatched-claims",
        f"{problem} These {lost.sum():,} of {len(claims):,} claims are left out.",
        stake=lost.mean(),
    )


def with_column(rows: pd.DataFrame, name: str, values: Any, expected: bool = False) -> pd.DataFrame:
    """Add a column.

    One of the user's with its name is renamed, with a warning unless `expected`.
    """
    if name in rows and not expected:
        warn(
            "renamed-column",
            f"The policies have a column {name!r} already. It is kept as '{name}_given'.",
        )
    return rows.rename(columns={name: f"{name}_given"}).assign(**{name: values})
