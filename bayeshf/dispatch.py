"""Work on new rows: in this process, or partition by partition on a cluster."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from bayeshf.data.columns import as_table, is_lazy
from bayeshf.errors import DataError
from bayeshf.inference.counts import InMemory
from bayeshf.pricing import selections
from bayeshf.pricing.expected import expected_costs
from bayeshf.pricing.premiums import Premiums, premium_table
from bayeshf.pricing.rules import Pricing
from bayeshf.results.fitted import FittedCounts


def by_row(
    fitted: FittedCounts,
    function: Callable[..., pd.DataFrame],
    new: Any,
    extrapolation: str,
    *args: Any,
) -> Any:
    """`function(forecaster, new, *args)`, as a table of the same kind as `new`."""
    if isinstance(fitted.spec.source, InMemory) and not is_lazy(new):
        return function(fitted.forecaster(extrapolation), as_table(new), *args)
    from bayeshf.cluster import rows  # Dask is optional

    return rows.by_row(fitted, extrapolation, function, new, *args)


def _check_selections(fitted: FittedCounts, new: Any, pricing: Pricing) -> None:
    of_amounts = [pricing.model.spec.listing.design] if pricing.model else []
    selections.refuse_unknown(pricing.adjust, [new], [fitted.spec.schema.design, *of_amounts])


def premiums_of(
    fitted: FittedCounts,
    new: pd.DataFrame,
    pricing: Pricing,
    extrapolation: str,
    level: float | None,
    with_counts: bool = False,
) -> Premiums:
    """Of rows in this process, which are rebalanced together."""
    _check_selections(fitted, new, pricing)
    costs = by_row(fitted, expected_costs, new, extrapolation, pricing, level, with_counts)
    return Premiums.of(costs, new, pricing).rebalanced()


def priced(
    fitted: FittedCounts,
    new: Any,
    pricing: Pricing,
    extrapolation: str,
    level: float,
    with_counts: bool = False,
) -> Any:
    """The table of premiums, with the count forecast's columns if `with_counts`."""
    if not is_lazy(new):
        found = premiums_of(fitted, as_table(new), pricing, extrapolation, level, with_counts)
        return found.forecast_table() if with_counts else found.table()
    if pricing.rebalance:
        raise DataError("Rebalancing needs all rows in one process. Give new.compute().")
    _check_selections(fitted, new, pricing)
    return by_row(fitted, premium_table, new, extrapolation, pricing, level, with_counts)
