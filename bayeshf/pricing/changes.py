"""Holding premiums near those now charged, and restoring the total that caps give away."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from bayeshf.core.arrays import Array
from bayeshf.data.columns import examples, find, listing, numbers, refuse
from bayeshf.data.labels import as_labels, reading_order
from bayeshf.errors import DataError, warn

_BANDS = (-0.5, -0.25, -0.1, -0.02, 0.02, 0.1, 0.25, 0.5)
_FEWEST_ROWS, _MOST_AT_ONE_LIMIT = 30, 0.8
_LARGEST_REBALANCING, _FAR = np.log(1.1), 2


def current_premiums(new: pd.DataFrame, name: str) -> Array:
    """NaN where a row has none, as new business has not."""
    column = find(new, name, "the current premium")
    current = numbers(column)
    fix = "Give what is charged now, or leave it empty for new business."
    refuse(column, (current < 0) | np.isinf(current), "is negative or infinite", fix)
    if (none := ~(current > 0)).any():
        found = f"Column {name!r} is empty or 0 in {examples(column, none)}"
        if none.all():
            found = f"No row has a current premium in a column {name!r}"
        warn(
            "new-business",
            f"{found}. Those count as new business: they have no change, and no limit on it.",
        )
    return np.where(none, np.nan, current)


def scale_to(target: float, premium: Array, lowest: Array, highest: Array) -> float:
    """The one factor on all premiums that brings their limited total to `target`."""

    def shortfall(factor: float) -> float:
        return target - np.clip(factor * premium, lowest, highest).sum()

    least, most = lowest.sum(), np.where(premium > 0, highest, lowest).sum()
    if abs(shortfall(1.0)) <= 1e-12 * target:
        return 1.0
    if not least * (1 - 1e-12) <= target <= most * (1 + 1e-12):
        raise DataError(
            f"The total cannot be rebalanced to {target:,.2f}: within the caps it lies between "
            f'{least:,.2f} and {most:,.2f}. Raise max_change, or use rebalance="current".'
        )
    low, high = -40.0, 40.0
    if shortfall(np.exp(low)) <= 0 or shortfall(np.exp(high)) >= 0:  # every row is at one end
        return float(np.exp(low if shortfall(np.exp(low)) <= 0 else high))
    return float(np.exp(brentq(lambda x: shortfall(np.exp(x)), low, high, xtol=1e-14)))


def warn_if_all_move_alike(limited: Array, rising: Array, stake: float) -> None:
    """Warn if most renewed rows are `limited` in one direction."""
    if len(limited) < _FEWEST_ROWS:
        return
    if (share := max((limited & way).mean() for way in (rising, ~rising))) > _MOST_AT_ONE_LIMIT:
        warn(
            "all-at-the-cap",
            f"To reach the total, {share:.0%} of the premiums move by the whole of max_change in "
            "one direction, so they hardly follow the model. Raise max_change, or take several "
            "periods to reach the total.",
            stake,
        )


def warn_of_off_balance(factor: float, without_caps: float, uncapped: float) -> None:
    """Warn if caps move the `factor` far. `uncapped` is the premium that bears it, as a stake."""
    if abs(np.log(factor / without_caps)) > _LARGEST_REBALANCING:
        warn(
            "off-balance",
            f"Rebalancing gives an off-balance factor of {factor:,.3g}, against "
            f"{without_caps:,.3g} without max_change. It multiplies the premiums of new business "
            "too, which have no cap, so they make up for what max_change holds back on the others. "
            "Raise max_change, or price new business without rebalancing.",
            uncapped * abs(1 - without_caps / factor),
        )


def warn_of_held_risks(
    keys: pd.Series, doubtful: Array, premium: Array, indicated: Array, a_priori: Array
) -> None:
    """Name `doubtful` rows that are held far from their premium, with and without experience."""
    lowest, highest = np.minimum(indicated, a_priori), np.maximum(indicated, a_priori)
    far = doubtful & ((premium * _FAR < lowest) | (premium > _FAR * highest))
    if far.any():
        gap = np.abs(premium - indicated) * far
        worst = np.argsort(-gap)[: far.sum()]
        found = (f"{keys.iloc[i]} ({premium[i]:,.0f} for {indicated[i]:,.0f})" for i in worst[:3])
        warn(
            "held-far-off",
            f"max_change holds {far.sum():,} of the premiums at under half or over twice the "
            f"indicated one, such as those of {keys.name} {listing(found)}. If such a risk has "
            "changed, give its current premium for the risk as it now is, or leave that empty.",
            gap.sum() / (indicated.sum() or 1),
        )


def _compared(premiums: pd.DataFrame) -> Array:
    if not {"current", "change", "pure_premium"} <= set(premiums):
        raise DataError("Give the result of fit.premiums with `current`, the premiums now charged.")
    return premiums["current"].notna().to_numpy()


def by_size(premiums: pd.DataFrame) -> pd.DataFrame:
    _compared(premiums)
    inner = [f"{low:+.0%} to {high:+.0%}" for low, high in pairwise(_BANDS)]
    names = [f"below {_BANDS[0]:+.0%}", *inner, f"above {_BANDS[-1]:+.0%}", "new business"]
    change = premiums["change"].to_numpy()
    # A change that is limited to a band's edge belongs to the band nearer to no change.
    which = np.where(np.isnan(change), len(names) - 1, np.searchsorted(_BANDS, change * (1 - 1e-9)))
    sums = premiums.assign(rows=1)[["rows", "limited", "current", "premium"]].groupby(which).sum()
    table = sums.reindex(range(len(names)), fill_value=0).set_axis(pd.Index(names, name="change"))
    return table if table["rows"].iloc[-1] else table.iloc[:-1]


def loss_ratios(premiums: pd.DataFrame, by: pd.Series | None) -> pd.DataFrame:
    compared = _compared(premiums)
    rows = premiums.assign(rows=1)[["rows", "pure_premium", "current", "premium"]][compared]
    table = rows.sum().to_frame("All").T
    if by is not None:
        if isinstance(by, str) or len(by) != len(premiums):
            raise DataError('`by` has one label for each priced row, such as renewals["Region"].')
        codes, names = as_labels(pd.Series(by))
        parts = rows.groupby(codes[compared]).sum()
        title = names.name or getattr(by, "name", None)
        parts = parts.set_axis(names[parts.index])
        table = pd.concat([parts.loc[reading_order(parts.index)], table]).rename_axis(title)
    return table.astype({"rows": int}).assign(
        change=table["premium"] / table["current"] - 1,
        before=table["pure_premium"] / table["current"],
        after=table["pure_premium"] / table["premium"],
    )
