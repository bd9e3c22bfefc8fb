"""A listing should have each claim once: netting payments, and warnings of repeats and gaps."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import examples, find, finite, fold, has, listing, refuse, with_values
from bayeshf.data.records.cover import Pieces
from bayeshf.data.records.dates import as_date
from bayeshf.errors import warn

_NUMBER_OF_A_CLAIM = re.compile(
    r"(claim|clm|loss|case|file)[\W_]*(no|nr|num|number|id|ref\w*|#)\.?"
)
_REUSED = 0.2
"""With more of the lines under a number that other policies have too, numbers are reused."""
_ADVICE = "If they are payments of one claim, name the claim's number as `claim`, which nets them."
_RESTARTING = "If the numbers restart in each policy or period, name those as `entity` and `time`."
_MANY_PAYMENTS = 20
_SHORTEST, _FEWEST_DUE = 20, 10
"""A silence is doubtful from so many days, in which so many claims would be expected."""
_MOST_EXAMINED = 5
_COUNTS_AS_FREE = "That cover counts as free of claims."


def _claim_of(
    lines: pd.DataFrame,
    claim: str,
    entity: str | None,
    line: Sequence[str],
    periods: pd.Series | None,
    strict: bool,
) -> Array:
    """A code for the claim that each line of the ledger belongs to.

    Where numbers are reused as a rule, policy and period tell their claims apart. Where they are
    not, a disagreement is more likely a mistake. It is named, or if `strict` left to be refused.
    """
    number = find(lines, claim, "the claim's number")
    labels.refuse_placeholders(number, *labels.as_labels(number))
    names = [claim, *line, *filter(None, [entity])]
    codes = {name: labels.codes(find(lines, name, "in the claims")) for name in names}

    def disagree(values: Array, within: list[Array]) -> Array:
        return pd.Series(values).groupby(within).transform("nunique").to_numpy() > 1

    shared = disagree(codes[entity or claim], [codes[claim]])
    reused = shared.mean() > _REUSED
    if shared.any() and not reused:
        _warn_of_clash(number, shared, str(entity))
    keys = list(codes.values())
    if periods is not None and (reused or not strict):
        period = labels.codes(periods)
        if (moved := disagree(period, keys)).any() and not reused:
            _warn_of_clash(number, moved, str(periods.name))
        keys.append(period)
    return pd.Series(keys[0]).groupby(keys, sort=False).ngroup().to_numpy()


def _warn_of_clash(number: pd.Series, rows: Array, other: str) -> None:
    warn(
        "clashing-claim-numbers",
        f"Column {number.name!r} has one number with several values of {other!r} in "
        f"{examples(number, rows)}. Those count as separate claims. If they are payments of one, "
        "give them all the policy and the period of the loss.",
        stake=rows.mean(),
    )


def _codes(column: pd.Series) -> Array:
    as_it_stands = column.isna().any() or column.dtype.kind == "f"
    return pd.factorize(column)[0] if as_it_stands else labels.codes(column)


def _warn_of_unlike_lines(
    lines: pd.DataFrame, claim: str, names: Sequence[str], first: Array
) -> bool:
    """Warn if lines differ from the `first` of their claim in a column, and say whether any do."""
    for name in (name for name in names if has(lines, name)):
        column = find(lines, name, "in the claims")
        value = _codes(column)
        if (differs := (value != value[first]) & column.notna().to_numpy()).any():
            warn(
                "unlike-claim-lines",
                f"Column {name!r} differs between lines that have one number in {claim!r}, in "
                f"{examples(column, differs)}. They are added up as one claim, with the values of "
                f"its first line. {_RESTARTING} Otherwise give each line the values of its claim.",
                stake=np.isin(first, first[differs]).mean(),
            )
            return True
    return False


def _warn_of_serial_numbers(number: pd.Series, group: Array) -> None:
    """Warn if the number 0 or 1 has the most lines, and more than one claim's payments would be."""
    lines = np.bincount(group)
    commonest = group == lines.argmax()
    is_first = labels.loose(labels.as_text(number[commonest].iloc[0])) in ("0", "1")
    stands_out = lines.max() >= min(3 * np.median(lines), 0.05 * len(group))
    if is_first and stands_out and lines.max() >= _MANY_PAYMENTS:
        warn(
            "restarting-claim-numbers",
            f"Column {number.name!r} has one number in {examples(number, commonest)}, which are "
            f"added up as one claim. {_RESTARTING}",
            stake=1 - len(lines) / len(group),
        )


def netted(
    lines: pd.DataFrame,
    *,
    claim: str,
    entity: str | None,
    line: Sequence[str],
    periods: pd.Series | None,
    amount: str | None,
    same: Sequence[str] = (),
    alike: Sequence[str] = (),
) -> pd.DataFrame:
    """Net a ledger to one row for each claim: its first line, with the sum of its `amount`s.

    A claim is its number in the column `claim`, with its `entity`, its `line` and its period.
    Its lines must agree in the columns `same`, and get a warning unless they do in those `alike`.
    One whose payments were all reversed is none.
    """
    if not len(lines):
        return lines
    group = _claim_of(lines, claim, entity, line, periods, strict=bool(same))
    first = np.unique(group, return_index=True)[1]
    for name in same:
        column = find(lines, name, "in the claims")
        value = _codes(column)
        fix = "Give every line of a claim the date and the risk of the loss, not of the payment."
        refuse(column, value != value[first][group], f"differs within one {claim!r}", fix)
    differs = _warn_of_unlike_lines(lines, claim, alike, first[group])
    if entity is None and not differs:
        _warn_of_serial_numbers(find(lines, claim, "the claim's number"), group)
    claims = lines.iloc[first]
    if amount is None:
        return claims
    paid = finite(find(lines, amount, "the amount"))
    net, turnover = np.bincount(group, paid), np.bincount(group, np.abs(paid))
    reversed_in_full = (turnover > 0) & (np.abs(net) <= 1e-9 * turnover)
    return with_values(claims, amount, net)[~reversed_in_full]


def warn_of_repeats(
    claims: pd.DataFrame, used: Sequence[str], row: Array, day: Array | None, days: Array | None
) -> None:
    """Point out lines that look like one claim's. The columns `used` have another meaning.

    `row` is the row that each line is counted in. Dated lines have a `day`, and their row `days`.
    """
    known = set(map(fold, used))
    claims, counted = claims[row >= 0], row >= 0
    when = row[counted] if day is None else day[counted]
    event = pd.Series(when).groupby([row[counted], when]).ngroup().to_numpy()
    for name, column in claims.items():
        if fold(name) in known or column.isna().any() or column.dtype.kind in "Mb":
            continue
        named = _NUMBER_OF_A_CLAIM.fullmatch(fold(name)) is not None
        if not named and (column.dtype.kind == "f" or day is None):
            continue
        value = pd.factorize(column)[0]
        repeated = pd.DataFrame({"value": value, "event": event}).duplicated(keep=False).to_numpy()
        one_event_each = len(claims) >= 20 and pd.Series(event).groupby(value).nunique().max() == 1
        if repeated.any() and (named or one_event_each):
            warn(
                "unnamed-ledger",
                f"Column {name!r} looks like a claim's number, and repeats in "
                f"{examples(column, repeated)}. Each line counts as a claim. {_ADVICE}",
                stake=pd.DataFrame({"value": value, "event": event}).duplicated().mean(),
            )
        if named or (repeated.any() and one_event_each):
            return
    if day is not None and days is not None and len(claims):
        _warn_of_one_day(claims, event, row[counted], days[counted])


def _warn_of_one_day(claims: pd.DataFrame, event: Array, row: Array, days: Array) -> None:
    """Warn of more claims of one risk on one day than chance gives, or of an amount there twice."""
    by_chance = ((np.bincount(row)[row] - 1) / days).sum() / 2
    repeated = np.bincount(event)[event] > 1
    if len(event) - event.max() - 1 <= 3 * by_chance + 5 * np.sqrt(by_chance) + 3:
        amounts = claims.select_dtypes("float").abs().reset_index(drop=True)
        amounts = amounts.loc[:, amounts.nunique() > 0.5 * (event.max() + 1)]
        repeated = amounts.assign(event=event).duplicated(keep=False).to_numpy() & (
            amounts.shape[1] > 0
        )
    if repeated.any():
        warn(
            "duplicate-claims",
            f"The listing has claims of one risk on the same day that look like duplicates, in "
            f"{examples(claims.iloc[:, 0], repeated)}. Each line counts as a claim. {_ADVICE}",
            stake=pd.Series(event[repeated]).duplicated().sum() / len(event),
        )


def warn_of_silent_days(pieces: Pieces, claim_days: Array) -> None:
    """Warn of long spans of cover without a claim, unless that season is always quiet."""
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
    """Warn of periods that have cover and no claims, where the claims have no dates.

    Among months and quarters, a quiet one may be a season.
    """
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
