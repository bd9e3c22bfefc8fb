"""The days that each record covers, cut into periods, and which record covers each claim."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, ranges
from bayeshf.data import labels, size_limits
from bayeshf.data.columns import examples, find, fold, refuse
from bayeshf.data.records.dates import NO_DAY, Periods, as_days, day_of_month, seconds_of_day
from bayeshf.errors import about, warn

UNMATCHED, LATER = -1, -2
"""The row of a claim that no record covers, and of one after the extract's end."""


class Keys:
    """Codes that are equal where a record and a claim agree in the `names`, the entity's first.

    `risk` leaves the records' own `dates` out of that, so it joins the records that follow on.
    """

    def __init__(
        self,
        names: Sequence[str],
        dates: Sequence[str],
        policies: pd.DataFrame,
        claims: pd.DataFrame,
    ) -> None:
        dated = set(map(fold, dates))
        pairs = {
            name: _shared_codes(policies, claims, name, fold(name) in dated, name == names[0])
            for name in names
        }
        self.has_policy = pairs[names[0]][1] >= 0
        self.policy, self.claim = combine(list(pairs.values()))
        lasting = [pair for name, pair in pairs.items() if fold(name) not in dated]
        self.risk = self.policy if len(lasting) == len(pairs) else combine(lasting)[0]

    def covering(self, record: Array, first: Array, stop: Array, days: Array) -> Array:
        """The stretch of cover that has each claim's key and its day, or `UNMATCHED`."""
        key, origin = self.policy[record], first.min()
        width = stop.max() - origin + 1
        opens = key * width + first - origin
        order = np.argsort(opens)
        wanted = self.claim * width + (days - origin).clip(0, width - 1)
        found = order[np.searchsorted(opens[order], wanted, side="right") - 1]
        inside = (key[found] == self.claim) & (first[found] <= days) & (days < stop[found])
        return np.where(inside, found, UNMATCHED)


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
        return codes, labels.places(theirs, known)


def combine(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """One code for each combination of several codes, for the records and for the claims."""
    joint, records = np.zeros(1, "int64"), len(pairs[0][0])
    for pair in pairs:
        codes, values = pd.factorize(np.concatenate(pair))
        joint = pd.factorize(joint * len(values) + codes)[0]
    return joint[:records], joint[records:]


class Pieces(NamedTuple):
    """Each record's days within one period, from `first` up to but not including `stop`."""

    record: Array
    period: Array
    first: Array
    stop: Array
    exposure: Array


def stops(
    starts: pd.Series,
    ends: pd.Series,
    first: Array,
    last: Array,
    risk: Array,
    exclusive: bool | None,
) -> tuple[Array, bool]:
    """The first day that each record no longer covers, and whether ends are `exclusive`.

    An end date is the last day covered, unless the next record of the same `risk` starts on it.
    Where none follows, it goes as the book's renewals do. Without any, it is not covered if most
    records end on an anniversary of their start.
    """
    refuse(starts, first == NO_DAY, "is missing", "Give every record its first day.")
    fix = (
        "Correct the dates. Cover that never began ends on the day before it starts, and an open "
        "end is empty."
    )
    refuse(ends, last < first - 1, f"is before {starts.name!r}", fix)
    order = np.lexsort((last, first, risk))
    order = order[last[order] >= first[order]]
    before, after = order[:-1], order[1:]
    gap = np.where(risk[before] == risk[after], first[after] - last[before], NO_DAY)
    lasting = (last > first) & (last < NO_DAY)  # cover cancelled on its first day shows nothing
    same_day = lasting & (day_of_month(np.where(lasting, last, first)) == day_of_month(first))
    sharing, following = (lasting[before] & (gap == days) for days in (0, 1))
    if exclusive is None and following.any():
        # Changes in mid-term often share a day where renewals do not.
        exclusive = (sharing & same_day[before]).sum() > following.sum()
    elif exclusive is None:
        exclusive = sharing.any() or same_day.sum() > lasting.sum() / 2
    stop = last + (not exclusive)
    followed = (gap == 0) | (gap == 1)
    stop[before[followed]] = first[after[followed]]
    return np.maximum(stop, first), bool(exclusive)


def check_overlaps(ids: pd.Series, first: Array, stop: Array, key: Array, risk: Array) -> None:
    """Refuse overlaps that a claim could not tell apart by its `key`, and point out any others."""
    problem = "has records that cover the same days"
    fix = (
        "End each record when the next begins. If they are separate risks, such as a fleet's "
        "vehicles, name the column that tells them apart as `on`."
    )
    refuse(ids, _overlapping(key, first, stop), problem, fix)
    if risk is not key and (twice := _overlapping(risk, first, stop)).any():
        warn(
            "overlapping-cover",
            f"Column {ids.name!r} {problem} in {examples(ids, twice)}. Those days count twice.",
            stake=twice.mean() / 2,
        )


def _overlapping(group: Array, first: Array, stop: Array) -> Array:
    order = np.lexsort((first, group))
    order = order[stop[order] > first[order]]
    same = group[order][1:] == group[order][:-1]
    reached = pd.Series(stop[order]).groupby(group[order]).cummax().to_numpy()
    found = np.zeros(len(group), bool)
    found[order[1:][same & (first[order][1:] < reached[:-1])]] = True
    found[order[:-1][same & (first[order][1:] < stop[order][:-1])]] = True
    return found


def cut(ends: pd.Series, first: Array, stop: Array, periods: Periods) -> Pieces:
    """Cut each record's cover at the periods' edges. The pieces are by record, then by time."""
    covered = stop > first
    fix = "Give the date of the extract as `as_of`, and check the record's start."
    refuse(ends, covered & (stop - first > 100 * 366), "is open, or over a century on,", fix)
    opening = periods.number(first)
    number = np.where(covered, periods.number(np.maximum(stop - 1, first)) - opening + 1, 0)
    if number.sum() > size_limits.CELLS:
        refuse(
            ends,
            number == number.max(),
            f"gives more than {size_limits.CELLS:,} rows, most of all",
            fix,
        )
    record = np.repeat(np.arange(len(first)), number)
    period = ranges(opening, number)
    opens, closes = periods.first_day(period), periods.first_day(period + 1)
    begins, finishes = np.maximum(first[record], opens), np.minimum(stop[record], closes)
    return Pieces(record, period, begins, finishes, (finishes - begins) / (closes - opens))


def day_of_cover(
    days: Array,
    dates: pd.Series,
    keys: Keys,
    starts: tuple[pd.Series, Array],
    stops: tuple[pd.Series, Array],
) -> Array:
    """Claims' days, with one that came before its record changed hands that day moved to the eve.

    `starts` and `stops` are the records' columns with their days. A claim without a time of day is
    moved only where no record follows.
    """
    changes = [
        pd.DataFrame(
            {"key": keys.policy, "day": day, "time": seconds_of_day(column), "start": kind}
        )
        for kind, (column, day) in ((True, starts), (False, stops))
    ]
    timed = pd.concat(changes).drop_duplicates(["key", "day"]).query("0 < time < 86340")
    if not len(timed):
        return days
    found = pd.DataFrame({"key": keys.claim, "day": days}).merge(timed, how="left")
    time = seconds_of_day(dates)
    earlier = (time < found["time"]) & ((time > 0) | found["start"].eq(False))
    return days - earlier.to_numpy()
