"""The table that the commands write: each row's forecast, with its premium."""

from typing import Any

import pandas as pd

from bayeshf.data.columns import listing
from bayeshf.errors import DataError, warn

_COUNTS = ("prior_mean", "factor", "mean", "sd", "lower", "upper", "p_zero")
_RENAMED = {"lower": "pure_premium_lower", "upper": "pure_premium_upper"}
_RENAMED |= {f"count_{name}": name for name in _COUNTS}


def forecast_table(premiums: Any) -> Any:
    """From premiums `with_counts`: the columns of a forecast, and then those of the money."""
    columns = list(premiums.columns)
    keys = columns[: columns.index("count_prior_mean")]
    if clash := set(keys) & set(_RENAMED.values()):
        raise DataError(f"Column {clash.pop()!r} has the name of a result column. Rename it.")
    money = [name for name in columns[columns.index("severity") :] if name != "extrapolated"]
    order = [*keys, *(f"count_{name}" for name in _COUNTS), "extrapolated", *money]
    return premiums[order].rename(columns=_RENAMED)


def flagged_share(table: pd.DataFrame) -> float:
    """The part of the expected claims, or of their cost, that lies in extrapolated rows."""
    weight = table["pure_premium" if "pure_premium" in table else "mean"]
    return float(weight[table["extrapolated"]].sum() / (weight.sum() or 1))


def warn_of_extrapolation(table: pd.DataFrame, keys: pd.Series, extrapolation: str) -> None:
    if (outside := table["extrapolated"].to_numpy()).any():
        mend = (
            "Their covariates were held at the fitted range."
            if extrapolation == "clip"
            else "Check them before use, or set extrapolation to clip."
        )
        warn(
            f"A covariate is outside its fitted range, or a level is new, for {keys.name} "
            f"{listing(keys[outside].drop_duplicates())}. Those rows are flagged as extrapolated, "
            f"and hold {table['mean'][outside].sum():,.1f} of {table['mean'].sum():,.1f} expected "
            f"claims. {mend}"
        )
