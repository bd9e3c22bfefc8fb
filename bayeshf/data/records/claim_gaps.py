"""Gaps in a listing: spans of cover without any claim, which would lower the rates."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing
from bayeshf.data.records.cover import Pieces
from bayeshf.data.records.dates import as_date
from bayeshf.errors import warn

_SHORTEST, _FEWEST_DUE = 20, 10
"""A silence is doubtful from so many days, in which so many claims would be expected."""
_MOST_EXAMINED = 5
_COUNTS_AS_FREE = "That cover counts as free of claims."


def warn_of_silent_days(pieces: Pieces, claim_days: Array) -> None:
    """A season that is quiet in the other years too is no gap."""
    if len(claim_days) <= 2 * _FEWEST_DUE:
        return
    origin, length = pieces.first.min(), pieces.stop.max() - pieces.first.min()
    starts, stops = (
        np.bincount(x - origin, minlength=length + 1) for x in (pieces.first, pieces.stop)
    )
    in_force = np.cumsum(starts - stops)[:length].astype(float)
    claims = np.bincount(claim_days - origin, minlength=length)
    dates = (origin + np.arange(length)).astype("datetime64[D]")
    day_of_month = (dates - dates.astype("datetime64[M]")).astype(int)
    season = dates.astype("datetime64[M]").astype(int) % 12 * 31 + day_of_month
    edges = np.r_[-1, np.flatnonzero(claims), length]
    covered = np.r_[0, np.cumsum(in_force)]
    silent = (covered[edges[1:]] - covered[edges[:-1] + 1]) * (np.diff(edges) > _SHORTEST)
    for gap in np.sort(np.argsort(-silent)[:_MOST_EXAMINED]):
        inside = (np.arange(length) > edges[gap]) & (np.arange(length) < edges[gap + 1])
        elsewhere = np.bincount(season, in_force * ~inside)
        rate = np.full(len(elsewhere), claims.sum() / elsewhere.sum())
        np.divide(np.bincount(season, claims), elsewhere, out=rate, where=elsewhere > 0)
        due = (rate[season] * in_force)[inside].sum()
        in_the_middle = 0 < gap < len(silent) - 1  # where one of many gaps is long by chance
        if not silent[gap] or due <= _FEWEST_DUE + in_the_middle * np.log(len(silent)):
            continue
        before, after = (as_date(origin + edge) for edge in edges[gap : gap + 2])
        where, fix = f"between {before} and {after}", "Add the claims that the listing lacks."
        if gap == 0:
            where = f"before {after}"
            fix = (
                f"Start the records when the listing starts: the first begins on {as_date(origin)}."
            )
        elif not in_the_middle:
            where, fix = f"after {before}", "Give the last day that the listing covers as `as_of`."
        warn(
            "gap-in-listing",
            f"No claim is dated {where}, although {silent[gap] / covered[-1]:.0%} of the cover is, "
            f"where about {due:,.0f} would be expected. {_COUNTS_AS_FREE} {fix}",
            stake=due / len(claim_days),
        )


def warn_of_silent_periods(period: pd.Series, exposure: Array, counts: Array) -> None:
    """For claims that have no dates. Among months and quarters, a quiet one may be a season."""
    sums = pd.DataFrame({"exposure": exposure, "claims": counts}).groupby(period.to_numpy()).sum()
    heard = sums[sums["claims"] > 0]
    lowest = (heard["claims"] / heard["exposure"]).min()
    silent = sums.index[(sums["claims"] == 0) & (sums["exposure"] * lowest > _FEWEST_DUE)]
    if len(silent):
        warn(
            "gap-in-listing",
            f"The listing has no claim in {period.name} {listing(silent)}, although the records "
            f"cover it as they do the others. {_COUNTS_AS_FREE} Add its claims, or remove its "
            "records.",
            stake=sums["exposure"][silent].sum() / heard["exposure"].sum(),
        )
