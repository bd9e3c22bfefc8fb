"""The days that each record covers, and those days cut into periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, ranges
from bayeshf.data import limits
from bayeshf.data.columns import examples, refuse
from bayeshf.data.records.dates import NO_DAY, as_date, first_day, period_of
from bayeshf.errors import warn

_SILENT_DAYS, _SILENT_SHARE, _SILENT_CLAIMS = 60, 0.02, 10
"""Cover without any claim is doubtful beyond this length, share of all days, and claims due."""


class Pieces(NamedTuple):
    """Each record's days within one period, from `first` up to but not including `stop`."""

    record: Array
    period: Array
    first: Array
    stop: Array
    exposure: Array


def stops(starts: pd.Series, ends: pd.Series, first: Array, last: Array, risk: Array) -> Array:
    """The first day that each record no longer covers.

    An end date is the last day covered, unless the next record of the same `risk` starts on it. If
    more records follow on like that than on the next day, it holds for the whole book.
    """
    refuse(starts, first == NO_DAY, "is missing", "Give every record its first day.")
    mend = "Correct the dates. Cover that never began ends on the day before its start."
    refuse(ends, last < first - 1, f"is before {starts.name!r}", mend)
    order = np.lexsort((last, first, risk))
    order = order[last[order] >= first[order]]
    before, after = order[:-1], order[1:]
    gap = np.where(risk[before] == risk[after], first[after] - last[before], NO_DAY)
    telling = gap[last[before] > first[before]]  # cover cancelled on its first day shows nothing
    exclusive = bool((telling == 0).sum() > (telling == 1).sum())
    stop = last + (not exclusive)
    stop[before[gap == 0]] = last[before[gap == 0]]
    return np.maximum(stop, first)


def check_overlaps(ids: pd.Series, first: Array, stop: Array, key: Array, risk: Array) -> None:
    """Refuse overlaps that a claim could not tell apart by its `key`, and point out any others."""
    problem = "has records that cover the same days"
    mend = (
        "End each record when the next begins. If they are separate risks, such as a fleet's "
        "vehicles, name the column that tells them apart as `on`."
    )
    refuse(ids, _overlapping(key, first, stop), problem, mend)
    if risk is not key and (twice := _overlapping(risk, first, stop)).any():
        warn(f"Column {ids.name!r} {problem} in {examples(ids, twice)}. Those days count twice.")


def _overlapping(group: Array, first: Array, stop: Array) -> Array:
    order = np.lexsort((first, group))
    order = order[stop[order] > first[order]]
    same = group[order][1:] == group[order][:-1]
    reached = pd.Series(stop[order]).groupby(group[order]).cummax().to_numpy()
    found = np.zeros(len(group), bool)
    found[order[1:][same & (first[order][1:] < reached[:-1])]] = True
    found[order[:-1][same & (first[order][1:] < stop[order][:-1])]] = True
    return found


def cut(ends: pd.Series, first: Array, stop: Array, months: int) -> Pieces:
    """In the order of the records, and then of time."""
    covered = stop > first
    mend = "Give the date of the extract as `as_of`, and check the record's start."
    refuse(ends, covered & (stop - first > 100 * 366), "is open, or over a century on,", mend)
    opening = period_of(first, months)
    number = np.where(covered, period_of(np.maximum(stop - 1, first), months) - opening + 1, 0)
    if number.sum() > limits.CELLS:
        refuse(
            ends,
            number == number.max(),
            f"gives more than {limits.CELLS:,} rows, most of all",
            mend,
        )
    record = np.repeat(np.arange(len(first)), number)
    period = ranges(opening, number)
    opens, closes = first_day(period, months), first_day(period + 1, months)
    begins, finishes = np.maximum(first[record], opens), np.minimum(stop[record], closes)
    return Pieces(record, period, begins, finishes, (finishes - begins) / (closes - opens))


def warn_of_silence(pieces: Pieces, claim_days: Array) -> None:
    """Cover that the listing does not reach would count as free of claims, and lower the rates."""
    if not len(claim_days):
        return
    earliest, latest = claim_days.min(), claim_days.max()
    days = pieces.stop - pieces.first
    before = (earliest - pieces.first).clip(0, days).sum()
    after = (pieces.stop - 1 - latest).clip(0, days).sum()
    claims_a_day = len(claim_days) / (days.sum() - before - after)
    usual_lull = np.diff(np.unique(claim_days)).max(initial=0)  # as between seasons
    start_later = "Start the records when the listing starts."
    end_earlier = "Give the last day that the listing covers as `as_of`."
    for silent, length, where, mend in (
        (before, earliest - pieces.first.min(), f"before {as_date(earliest)}", start_later),
        (after, pieces.stop.max() - latest, f"after {as_date(latest)}", end_earlier),
    ):
        share, due = silent / days.sum(), silent * claims_a_day
        enough = len(claim_days) > 2 * _SILENT_CLAIMS and due > _SILENT_CLAIMS
        if enough and length > max(_SILENT_DAYS, usual_lull) and share > _SILENT_SHARE:
            warn(
                f"No claim is dated {where}, although {share:.0%} of the cover is, where about "
                f"{due:,.0f} would be expected. That cover counts as free of claims. {mend}"
            )
