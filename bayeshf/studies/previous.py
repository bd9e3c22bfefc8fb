"""A study against last year's: how the relativities and the premiums have moved, and why."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from bayeshf.data import labels
from bayeshf.errors import DataError, collected
from bayeshf.pricing.factors import Factors, fitted_cost_factors, rate_factors
from bayeshf.pricing.rating import Rating, Table
from bayeshf.studies.pricer import Pricer

REASONS = {
    "lapsed": "Policies not renewed",
    "new_business": "New business",
    "exposure": "Exposure",
    "details": "Changed details of the risks",
    "rates": "New claim rates",
    "costs": "New claim costs",
    "experience": "Policies' own experience",
    "loadings": "Loadings and caps",
}


def factors_of(pricer: Pricer) -> dict[str, Factors]:
    found = {"claims": rate_factors(pricer.fit.fitted.forecaster())}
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
        if old := earlier.get(table.columns):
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


def movements(
    before: Pricer, priced_before: pd.DataFrame, rows: pd.DataFrame, priced: pd.DataFrame
) -> pd.DataFrame:
    """By entity, from last year's premium to this year's, in steps of money that add up.

    Each step changes one thing more, in the order of `REASONS`.
    """
    ids = priced.iloc[:, 0]
    codes, known = labels.as_labels(ids)
    their_codes, theirs = labels.as_labels(priced_before.iloc[:, 0])
    place = labels.match(priced_before.iloc[:, 0], their_codes, theirs, known, exclusive=True)
    lapsed = theirs[place < 0]
    place[place < 0] = len(known) + np.arange(len(lapsed))
    index = known.astype(object).append(lapsed.astype(object)).rename(ids.name)

    def sums(table: pd.DataFrame, entity: np.ndarray) -> pd.DataFrame:
        names = ["exposure", "prior_mean", "prior_cost", "pure_premium", "premium"]
        return (
            table[names]
            .groupby(entity)
            .sum()
            .reindex(range(len(index)), fill_value=0)
            .set_axis(index)
        )

    old, new = sums(priced_before, place[their_codes]), sums(priced, codes)
    at_old_rates = np.bincount(codes, _prior_means(before, priced_before, rows, priced), len(index))
    renewed = (old["pure_premium"] > 0) & (new["pure_premium"] > 0)
    with np.errstate(all="ignore"):
        since_last_year = {
            "exposure": new["exposure"] / old["exposure"],
            "details": at_old_rates / old["prior_mean"],
            "rates": new["prior_mean"] / old["prior_mean"],
            "costs": new["prior_cost"] / old["prior_cost"],
            "experience": new["pure_premium"] / old["pure_premium"],
            "loadings": new["premium"] / old["premium"],
        }
    so_far = pd.DataFrame(since_last_year).mul(old["premium"], axis=0).ffill(axis=1)
    so_far["loadings"] = new["premium"]
    steps = (
        so_far.diff(axis=1)
        .assign(exposure=so_far["exposure"] - old["premium"])
        .where(renewed, 0.0, axis=0)
    )
    ends = {
        "previous": old["premium"],
        "lapsed": -old["premium"] * ~renewed,
        "new_business": new["premium"] * ~renewed,
    }
    return pd.DataFrame(ends).join(steps).assign(premium=new["premium"]) + 0.0


def _prior_means(
    before: Pricer, priced_before: pd.DataFrame, rows: pd.DataFrame, priced: pd.DataFrame
) -> np.ndarray:
    """This year's rows at last year's rates. NaN if those cannot, as with a new level."""
    roles = before.schema.roles
    with collected(), suppress(DataError):
        last_year = rows.assign(**{roles.time: priced_before[roles.time].iloc[0]})
        return before.bare().premiums(last_year)["prior_mean"].to_numpy()
    return np.full(len(priced), np.nan)
