"""A claim counts once: netting the payments of a ledger, and noticing one that was not named."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import examples, find, finite, fold, refuse, with_values
from bayeshf.errors import warn

_NUMBER_OF_A_CLAIM = re.compile(
    r"(claim|clm|loss|case|file)[\W_]*(no|nr|num|number|id|ref\w*|#)\.?"
)
_REUSED = 0.2
"""With more of the lines under a number that other policies have too, numbers are reused."""
_ADVICE = "If they are payments of one claim, name the claim's number as `claim`, which nets them."


class ClaimKey(NamedTuple):
    """A claim is its `number` with its policy, its line of cover and its period.

    The first three are names of columns, and `periods` has each line's period.
    """

    number: str
    entity: str | None
    line: Sequence[str]
    periods: pd.Series | None


def _claim_of(lines: pd.DataFrame, key: ClaimKey, strict: bool) -> Array:
    """By line of the ledger, a code for its claim.

    Where numbers are reused as a rule, policy and period tell their claims apart. Where they are
    not, a disagreement is more likely a mistake. It is named, or if `strict` left to be refused.
    """
    number = find(lines, key.number, "the claim's number")
    labels.refuse_placeholders(number, *labels.as_labels(number))
    names = [key.number, *key.line, *filter(None, [key.entity])]
    codes = {name: labels.codes(find(lines, name, "in the claims")) for name in names}

    def disagree(values: Array, within: list[Array]) -> Array:
        return pd.Series(values).groupby(within).transform("nunique").to_numpy() > 1

    shared = disagree(codes[key.entity or key.number], [codes[key.number]])
    reused = shared.mean() > _REUSED
    if shared.any() and not reused:
        _warn_of_clash(number, shared, str(key.entity))
    keys = list(codes.values())
    if key.periods is not None and (reused or not strict):
        period = labels.codes(key.periods)
        if (moved := disagree(period, keys)).any() and not reused:
            _warn_of_clash(number, moved, str(key.periods.name))
        keys.append(period)
    return pd.Series(keys[0]).groupby(keys, sort=False).ngroup().to_numpy()


def _warn_of_clash(number: pd.Series, rows: Array, other: str) -> None:
    warn(
        "clashing-claim-numbers",
        f"Column {number.name!r} has one number with several values of {other!r} in "
        f"{examples(number, rows)}. Those count as separate claims. If they are payments of one, "
        "give them all the policy and the period of the loss.",
    )


def netted(
    lines: pd.DataFrame, key: ClaimKey, amount: str | None, same: Sequence[str] = ()
) -> pd.DataFrame:
    """One row for each claim: its first line, with the sum of its `amount`s.

    A claim's lines must agree in the columns `same`. One whose payments were all reversed is none.
    """
    if not len(lines):
        return lines
    group = _claim_of(lines, key, strict=bool(same))
    first = np.unique(group, return_index=True)[1]
    for name in same:
        column = find(lines, name, "in the claims")
        value = pd.factorize(column)[0] if column.isna().any() else labels.codes(column)
        fix = "Give every line of a claim the date and the risk of the loss, not of the payment."
        refuse(column, value != value[first][group], f"differs within one {key.number!r}", fix)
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
            )
        if named or (repeated.any() and one_event_each):
            return
    if day is not None and days is not None and len(claims):
        _warn_of_one_day(claims, event, row[counted], days[counted])


def _warn_of_one_day(claims: pd.DataFrame, event: Array, row: Array, days: Array) -> None:
    """More claims of one risk on one day than chance gives, or an amount there twice."""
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
        )
