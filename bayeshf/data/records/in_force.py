"""Where a book ends, and which of its risks are still in force there."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import examples, find
from bayeshf.data.records.dates import as_date
from bayeshf.data.records.layout import EXPOSURE, Layout
from bayeshf.data.records.preparation import PolicyTerms, Prepared
from bayeshf.errors import warn

_THIN, _FEWEST_ROWS = 0.05, 20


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


def latest(terms: PolicyTerms, end: int) -> Array:
    """Which records are the last of their risk to begin before the day `end`."""
    past = np.flatnonzero((terms.first < end) & (terms.stop > terms.first))
    past = past[np.argsort(terms.first[past], kind="stable")]
    found = np.zeros(len(terms.first), bool)
    found[past[~pd.Series(terms.risk[past]).duplicated(keep="last").to_numpy()]] = True
    return found


def day_to_reach(terms: PolicyTerms, end: int, stated: bool) -> int:
    """A risk has lapsed if its cover stops before this day. The extract's `end` may be `stated`."""
    first, stop, last = terms.first, terms.stop, latest(terms, end)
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
