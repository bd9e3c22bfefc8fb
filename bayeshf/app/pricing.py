"""The table that the command line writes: each row's forecast, with its premium if asked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data.columns import listing
from bayeshf.errors import DataError, warn
from bayeshf.fit import Fit
from bayeshf.results import forecast, premiums
from bayeshf.results.predictive import Beliefs

_MONEY = {
    "severity": "severity",
    "pure_premium": "pure_premium",
    "lower": "pure_premium_lower",
    "upper": "pure_premium_upper",
    "loss_sd": "loss_sd",
    "capped_factor": "capped_factor",
    "premium": "premium",
}


def priced(fit: Fit, new: Any, premium: Mapping[str, Any], level: float = 0.9) -> Any:
    """Without a severity among the `premium` options, a claim costs 1."""
    return fit._by_row(_table, new, premiums.Pricing(**premium) if premium else None, level)


def _table(
    beliefs: Beliefs, new: pd.DataFrame, pricing: premiums.Pricing | None, level: float
) -> pd.DataFrame:
    table, roles = forecast.forecast(beliefs, new, level), beliefs.history.schema.roles
    if pricing is not None:
        if clash := set(_MONEY.values()) & set(table):
            raise DataError(f"Column {clash.pop()!r} has the name of a result column. Rename it.")
        money = premiums.price(beliefs, new, pricing, level)
        table = table.assign(**{name: money[old].to_numpy() for old, name in _MONEY.items()})
    if len(outside := np.flatnonzero(table["extrapolated"])):
        keys = table[roles.entity or roles.time].iloc[outside].drop_duplicates()
        warn(
            f"A covariate is outside its fitted range for {keys.name} {listing(keys)}. Those rows "
            f"are flagged as extrapolated, and hold {table['mean'].iloc[outside].sum():,.1f} of "
            f"{table['mean'].sum():,.1f} expected claims. Check them before use."
        )
    return table
