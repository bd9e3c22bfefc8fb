"""Attaching a listing of claims to policy records, with a reconciliation of both."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.book import Whole
from bayeshf.data.columns import as_pandas, as_table, column_name, examples, find, fold, refuse
from bayeshf.data.panel.frequency import learn_calendar
from bayeshf.data.panel.periods import FREQUENCIES, MONTHS
from bayeshf.data.records import cover
from bayeshf.data.records.dates import NO_DAY, as_date, as_days
from bayeshf.errors import DataError, about, check_choice, warn

PERIOD, EXPOSURE, CLAIMS = "Period", "Exposure", "Claims"
_UNMATCHED, _LATER = -1, -2


def from_records(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    *,
    entity: str,
    start: str | None = None,
    end: str | None = None,
    time: str | None = None,
    date: str | None = None,
    on: str | Sequence[str] = (),
    period: str = "year",
    as_of: Any = None,
    unmatched: str = "refuse",
) -> pd.DataFrame:
    """Rows for a `Model`, from policy records and a listing with one row for each claim.

    Parameters
    ----------
    entity
        The column of policy ids, in both tables.
    start, end
        The columns of each record's first and last day. An empty end is open. Records are cut at
        the edges of each `period`: `"year"`, `"quarter"` or `"month"`.
    time
        In place of `start` and `end`, the column of periods of records that are by period already.
    date
        The column of each claim's date, or with `time` its period. It can be left out where the
        columns `on` find the record, and that lies within one period.
    on
        Further columns of both tables that tell an entity's records apart, such as a vehicle's.
    as_of
        The last day of the extract. Cover and claims after it are left out.
    unmatched
        `"refuse"` claims without a record, or `"drop"` them with a warning that lists them.

    Returns
    -------
    DataFrame
        The policies' columns with `Period`, `Exposure` and `Claims`, or with `time` only `Claims`.
        `attrs["reconciliation"]` accounts for every record, day and claim. An entity can have
        several rows in a period, so fit with `repeats="shared"`.

    Examples
    --------
    >>> policies = pd.DataFrame({"Policy": [1], "From": ["2023-07-01"], "To": ["2024-06-30"]})
    >>> claims = pd.DataFrame({"Policy": [1], "Date": ["2024-02-29"]})
    >>> rows = from_records(policies, claims, entity="Policy", start="From", end="To", date="Date")
    >>> rows[["Period", "Exposure", "Claims"]].round(3).to_numpy().tolist()
    [[2023.0, 0.504, 0.0], [2024.0, 0.497, 1.0]]
    """
    layout = Layout(entity, start, end, time, date, on, period, as_of, unmatched)
    return layout.prepare(policies, claims).rows


class Prepared(NamedTuple):
    """`row` is the position in `rows` of each claim of the listing, or below 0 if it is left out.

    `in_force` marks the rows that are still covered at the end.
    """

    rows: pd.DataFrame
    row: Array
    in_force: Array


@dataclass(frozen=True)
class Layout:
    """The arguments of `from_records`."""

    entity: str
    start: str | None = None
    end: str | None = None
    time: str | None = None
    date: str | None = None
    on: str | Sequence[str] = ()
    period: str = "year"
    as_of: Any = None
    unmatched: str = "refuse"

    def __post_init__(self) -> None:
        check_choice("period", self.period, tuple(MONTHS))
        check_choice("unmatched", self.unmatched, ("refuse", "drop"))
        dated = self.start is not None and self.end is not None and self.time is None
        if not dated and (self.time is None or (self.start, self.end, self.as_of) != (None,) * 3):
            raise DataError(
                "Name the columns `start` and `end` of dated records. For records that are by "
                "period already, name `time` in their place, without `as_of`."
            )
        for role in ("entity", "start", "end", "time", "date"):
            if (name := getattr(self, role)) is not None or role == "entity":
                column_name(name, role)

    @property
    def keys(self) -> list[str]:
        return [self.entity, *([self.on] if isinstance(self.on, str) else self.on)]

    def prepare(self, policies: Any, claims: Any) -> Prepared:
        policies, claims = as_table(policies), as_pandas(claims)
        keys = _Keys(self, policies, claims)
        attach = self._by_period if self.time is not None else self._dated
        rows, row, in_force, counts = attach(policies, claims, keys)
        self._check_matches(claims, row, keys.has_policy)
        rows = _with_column(rows, CLAIMS, np.bincount(row[row >= 0], minlength=len(rows)))
        rows.attrs["reconciliation"] = counts | {
            "claims in": len(claims),
            "claims after as_of": int((row == _LATER).sum()),
            "claims without a policy": int(((row == _UNMATCHED) & ~keys.has_policy).sum()),
            "claims outside cover": int(((row == _UNMATCHED) & keys.has_policy).sum()),
            "claims out": int(rows[CLAIMS].sum()),
        }
        return Prepared(rows, row, in_force)

    def _by_period(
        self, policies: pd.DataFrame, claims: pd.DataFrame, keys: "_Keys"
    ) -> tuple[pd.DataFrame, Array, Array, dict[str, int]]:
        time = str(self.time)
        stated = None if self.period == "year" else self.period
        calendar = learn_calendar(
            Whole(policies), time, lambda d: find(d, self.entity, "the entity"), stated
        )
        step, row = calendar.steps(find(policies, time, "the time")), np.zeros(0, int)
        if len(claims):
            with about("In the claims"):
                wanted = calendar.steps(find(claims, self.date or time, "the claim's period"))
            own, theirs = _combine([(keys.policy, keys.claim), (step, wanted)])
            row = self._only_row(own, theirs, claims)
        counts = {"records in": len(policies), "rows out": len(policies)}
        return policies.copy(), row, step == step.max(), counts

    def _dated(
        self, policies: pd.DataFrame, claims: pd.DataFrame, keys: "_Keys"
    ) -> tuple[pd.DataFrame, Array, Array, dict[str, int]]:
        starts, ends = (
            find(policies, str(name), "a record's date") for name in (self.start, self.end)
        )
        dates = [find(claims, self.date, "the claim's date")] if self.date and len(claims) else []
        first, last, *days = as_days([starts, ends, *dates])
        cutoff = self._cutoff()
        stop = cover.stops(starts, ends, first, last, keys.risk)
        stop = np.where(last == NO_DAY, np.maximum(first, cutoff), stop)
        known_stop = np.minimum(stop, cutoff)
        ids = find(policies, self.entity, "the entity")
        cover.check_overlaps(ids, first, known_stop, keys.policy, keys.risk)
        pieces = cover.cut(ends, first, known_stop, MONTHS[self.period])
        if not len(pieces.record):
            raise DataError(f"No record covers a day up to {as_date(cutoff - 1)}. Check the dates.")
        if days:
            refuse(dates[0], days[0] == NO_DAY, "is missing", "Give every claim its date.")
            row = np.where(days[0] >= cutoff, _LATER, _covering(pieces, keys, days[0]))
            cover.warn_of_silence(pieces, days[0][row >= 0])
        else:
            row = self._only_row(keys.policy[pieces.record], keys.claim, claims)
            row[(row < 0) & np.isin(keys.claim, keys.policy[first >= cutoff])] = _LATER
        periods = pd.PeriodIndex.from_ordinals(pieces.period, freq=FREQUENCIES[self.period])
        rows = policies.iloc[pieces.record].reset_index(drop=True)
        rows = _with_column(
            rows, PERIOD, pieces.period + 1970 if self.period == "year" else periods
        )
        counts = {
            "records in": len(policies),
            "records without a covered day": int((known_stop <= first).sum()),
            "rows out": len(rows),
            "days in": int((stop - first).sum()),
            "days after as_of": int((stop - np.maximum(first, cutoff)).clip(0).sum()),
            "days out": int((pieces.stop - pieces.first).sum()),
        }
        in_force = pieces.stop == pieces.stop.max()
        return _with_column(rows, EXPOSURE, pieces.exposure), row, in_force, counts

    def _cutoff(self) -> int:
        """The first day that the extract does not cover."""
        if self.as_of is None:
            return NO_DAY
        given = pd.Series([self.as_of], name="as_of")
        (day,) = as_days([given])
        refuse(given, day == NO_DAY, "is missing", "Give the last day of the extract.")
        return int(day[0]) + 1

    def _only_row(self, own: Array, theirs: Array, claims: pd.DataFrame) -> Array:
        """The one row that has each claim's key."""
        distinct, place, number = np.unique(own, return_index=True, return_counts=True)
        found = pd.Index(distinct).get_indexer(theirs)
        if (several := (found >= 0) & (number[found] > 1)).any():
            mend = "Give the claims' `date`, or name further columns that both tables have as `on`."
            refuse(
                find(claims, self.entity, "the entity"),
                several,
                "has claims that fit several rows",
                mend,
            )
        return np.where(found >= 0, place[found], _UNMATCHED)

    def _check_matches(self, claims: pd.DataFrame, row: Array, has_policy: Array) -> None:
        if not (lost := row == _UNMATCHED).any():
            return
        ids = find(claims, self.entity, "the entity")
        kinds = {
            "without a policy": lost & ~has_policy,
            "outside their policy's cover": lost & has_policy,
        }
        found = [
            f"{rows.sum():,} {kind}, in {examples(ids, rows)}"
            for kind, rows in kinds.items()
            if rows.any()
        ]
        problem = f"Column {self.entity!r} has claims that no record covers: {'; '.join(found)}."
        if self.unmatched == "refuse":
            raise DataError(
                f'{problem} Correct their ids or dates, or leave them out with unmatched="drop".'
            )
        warn(f"{problem} These {lost.sum():,} of {len(claims):,} claims are left out.")


class _Keys:
    """Codes that are equal where a record and a claim agree in the entity and the columns `on`.

    `risk` leaves the records' own dates out of that, so it joins the records that follow on.
    """

    def __init__(self, layout: Layout, policies: pd.DataFrame, claims: pd.DataFrame) -> None:
        dates = {fold(name) for name in (layout.start, layout.end) if name is not None}
        pairs = {
            name: _shared_codes(policies, claims, name, fold(name) in dates, name == layout.entity)
            for name in layout.keys
        }
        self.has_policy = pairs[layout.entity][1] >= 0
        self.policy, self.claim = _combine(list(pairs.values()))
        lasting = [pair for name, pair in pairs.items() if fold(name) not in dates]
        self.risk = self.policy if len(lasting) == len(pairs) else _combine(lasting)[0]


def _shared_codes(
    policies: pd.DataFrame, claims: pd.DataFrame, name: str, dated: bool, of_entity: bool
) -> tuple[Array, Array]:
    own = find(policies, name, "in the policies")
    theirs = find(claims, name, "in the claims") if len(claims) else own.head(0)
    if dated or "M" in (own.dtype.kind, theirs.dtype.kind):
        first, second = as_days([own, theirs])
        return first, second
    codes, known = labels.as_labels(own)
    if of_entity:
        labels.refuse_placeholders(own, codes, known)
    with about("In the claims"):
        their_codes, found = labels.as_labels(theirs)
        return codes, labels.match(theirs, their_codes, found, known, exclusive=False)[their_codes]


def _combine(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """One code for each combination of several codes, for the records and for the claims."""
    joint, records = np.zeros(1, "int64"), len(pairs[0][0])
    for pair in pairs:
        codes, values = pd.factorize(np.concatenate(pair))
        joint = pd.factorize(joint * len(values) + codes)[0]
    return joint[:records], joint[records:]


def _covering(pieces: cover.Pieces, keys: _Keys, days: Array) -> Array:
    """The piece that has each claim's key and covers its day."""
    key, origin = keys.policy[pieces.record], pieces.first.min()
    width = pieces.stop.max() - origin + 1
    opens = key * width + pieces.first - origin
    order = np.argsort(opens)
    wanted = keys.claim * width + (days - origin).clip(0, width - 1)
    piece = order[np.searchsorted(opens[order], wanted, side="right") - 1]
    inside = (
        (key[piece] == keys.claim) & (pieces.first[piece] <= days) & (days < pieces.stop[piece])
    )
    return np.where(inside, piece, _UNMATCHED)


def _with_column(rows: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    if name in rows:
        warn(f"The policies have a column {name!r} already. It is kept as '{name}_given'.")
        rows = rows.rename(columns={name: f"{name}_given"})
    rows[name] = values
    return rows
