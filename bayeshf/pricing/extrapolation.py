"""Warning of rows outside the fitted range, where that matters for their price."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing
from bayeshf.errors import DataError, collected, warn
from bayeshf.pricing.expected import cover_of, expected_costs
from bayeshf.pricing.rules import Pricing
from bayeshf.results.forecaster import Forecaster

EXTRAPOLATED = "extrapolated"
_MATTERS_FOR_A_ROW, _MATTERS_IN_TOTAL = 0.25, 0.002


def warn_of_extrapolation(
    keys: pd.Series, outside: Array, claims: Array, stake: float | None, clipped: bool
) -> None:
    """Name the rows `outside`. The `stake` is what clipping would move."""
    if outside.any():
        fix = (
            "Their covariates were held at the fitted range."
            if clipped
            else "Check them before use, or set extrapolation to clip. Write a count of periods as "
            "trend(), which is never flagged."
        )
        warn(
            EXTRAPOLATED,
            f"A covariate is outside its fitted range, or a level is new, for {keys.name} "
            f"{listing(keys[outside].drop_duplicates())}. Those rows are flagged as extrapolated, "
            f"and hold {claims[outside].sum():,.1f} of {claims.sum():,.1f} expected claims. {fix}",
            stake=stake,
        )


def warn_if_it_matters(
    forecaster: Forecaster,
    rows: pd.DataFrame,
    pricing: Pricing,
    table: pd.DataFrame | None = None,
) -> None:
    """Warn of the rows whose cost would move much if they were clipped, or were not.

    `table` has their `expected_claims`, `pure_premium` and `extrapolated`, if those are at hand.
    """
    bare, clipped = pricing.bare(), forecaster.clip is not None
    with collected():
        if table is None:
            cover = cover_of(forecaster, rows, bare)
            future = forecaster.future(*cover.lines)
            if not (forecaster.extrapolated(future) | cover.costs.extrapolated).any():
                return
            table = expected_costs(forecaster, rows, bare)
        outside, cost = table["extrapolated"].to_numpy().copy(), table["pure_premium"].to_numpy()
        if not outside.any():
            return
        stake = cost[outside].sum() / (cost.sum() or 1)
        other = replace(forecaster, clip=None if clipped else forecaster.summary.ranges)
        with suppress(DataError):  # a row that cannot be priced unclipped matters
            otherwise = expected_costs(other, rows[outside], bare)["pure_premium"].to_numpy()
            move, least = np.abs(otherwise - cost[outside]), _MATTERS_IN_TOTAL * cost.sum()
            stake = move.sum() / (cost.sum() or 1)
            matters = (move > _MATTERS_FOR_A_ROW * cost[outside]) & (move > least)
            outside[outside] = move > 0 if move.sum() > 5 * least else matters
    roles = forecaster.schema.roles
    keys = roles.ids(rows) if roles.entity else roles.periods(rows)
    warn_of_extrapolation(keys, outside, table["expected_claims"].to_numpy(), stake, clipped)
