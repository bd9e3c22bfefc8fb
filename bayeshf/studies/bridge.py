"""From the past burning cost to next period's expected cost, in steps of money that add up."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.studies.claims import StudyClaims, a_priori_rates
from bayeshf.studies.movements import a_priori
from bayeshf.studies.pricer import Pricer

STEPS = (
    "Past burning cost",
    "Large claims",
    "Exposure and mix",
    "Trend",
    "Experience",
    "Expected cost",
)
_SAMPLE = 500
"""So many past rows, drawn by their rate, set two ratios to about 1%. The sum is exact."""


def cost_bridge(pricer: Pricer, claims: StudyClaims, costs: pd.DataFrame) -> pd.DataFrame:
    """Each step's `amount`, and the `running` cost after it. `costs` are those of the renewals.

    The burning cost is the mean over the past periods. Large claims are then brought to what the
    model expects beside the attritional ones. The renewals' rating factors and exposure replace
    the past rows', and the rates of the next period those of the past ones. What is left is
    experience: the book's own past against its rating factors, and how much of it is carried on.
    """
    model, schema, rows = pricer.pricing.model, pricer.schema, claims.prepared.rows
    assert model is not None
    periods, time = len(np.unique(claims.prepared.step)), schema.roles.time
    reported = schema.reported_share(claims.step)
    burning = (claims.amount / reported).sum() / periods
    sizes = model.spec.sizes
    attritional = (sizes.capped * sizes.relativity / reported[claims.each]).sum() / periods

    rate = a_priori_rates(pricer.fit.forecaster, rows)
    sample, weight = _by_size(rate)
    expected = a_priori_rates(pricer.fit.forecaster, rows.iloc[sample], exact=True)
    then = model.of(rows.iloc[sample], time=time).means()
    past = weight @ (expected * then.cost) / periods
    loaded = attritional * past * periods / (weight @ (expected * then.attritional))
    step = np.full(len(sample), pricer.book.step)
    now = weight @ a_priori(pricer, rows.iloc[sample], step)["prior_cost"].to_numpy() / periods

    mixed = loaded * costs["prior_cost"].sum() / now
    running = np.array(
        [burning, loaded, mixed, mixed * now / past, *[costs["pure_premium"].sum()] * 2]
    )
    amount = np.r_[burning, np.diff(running)[:-1], running[-1]]
    return pd.DataFrame({"amount": amount, "running": running}, pd.Index(STEPS, name="step"))


def _by_size(rate: Array) -> tuple[Array, Array]:
    """A systematic sample of rows in proportion to their `rate`, and how many each stands for."""
    if len(rate) <= _SAMPLE:
        return np.arange(len(rate)), np.ones(len(rate))
    order, share = np.argsort(rate, kind="stable"), rate.sum() / _SAMPLE
    drawn = order[np.searchsorted(np.cumsum(rate[order]), (np.arange(_SAMPLE) + 0.5) * share)]
    rows, times = np.unique(drawn, return_counts=True)
    return rows, times * share / rate[rows]
