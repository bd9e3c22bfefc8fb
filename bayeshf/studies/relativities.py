"""A study against last year's: how the relativities have moved."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayeshf.pricing.factors import Factors, fitted_cost_factors, rate_factors
from bayeshf.pricing.rating import Rating, Table
from bayeshf.studies.pricer import Pricer


def factors_of(pricer: Pricer) -> dict[str, Factors]:
    found = {"claims": rate_factors(pricer.fit.forecaster)}
    if pricer.severity is not None:
        found["cost"] = fitted_cost_factors(pricer.severity.cost_model)
    return found


def relativity_changes(now: dict[str, Factors], before: dict[str, Factors]) -> pd.DataFrame:
    """Last year's relativities are brought to this year's base levels."""
    lines = [
        (what, " ".join([*line, name]), *values)
        for what, factors in now.items()
        for line, rating in factors.ratings.items()
        for name, *values in _compared(
            rating, before[what].ratings.get(line) if what in before else None
        )
    ]
    table = pd.DataFrame(lines, columns=["of", "factor", "level", "previous", "relativity"])
    return table.assign(change=table["relativity"] / table["previous"] - 1).set_index(
        ["of", "factor", "level"]
    )


def _compared(now: Rating, before: Rating | None) -> Iterator[tuple[str, str, float, float]]:
    earlier = {table.columns: table for table in before.tables} if before else {}
    for table in now.tables:
        at = table.lines.index.to_frame(index=False)
        previous = np.full(len(at), np.nan)
        old = earlier.get(table.columns)
        if old is not None and old.number == table.number:
            base = pd.DataFrame([now.reference])[list(table.columns)]
            previous = _if_known(old, at) / _if_known(old, base)
        for key, was, relativity in zip(
            at.itertuples(index=False), previous, table.lines["relativity"], strict=True
        ):
            level = ", ".join(part if isinstance(part, str) else f"{part:.6g}" for part in key)
            yield table.name, level, was, relativity


def _if_known(table: Table, rows: pd.DataFrame) -> np.ndarray:
    known, found = np.ones(len(rows), bool), np.full(len(rows), np.nan)
    if names := list(table.labels):
        listed = table.lines.index.to_frame(index=False)[names]
        known = pd.MultiIndex.from_frame(rows[names]).isin(pd.MultiIndex.from_frame(listed))
    found[known] = table.look_up(rows[known]) if known.any() else np.nan
    return found
