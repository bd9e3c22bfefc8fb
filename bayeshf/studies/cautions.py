"""What a study warns of in its own results. A `stake` is the share of the cost that is in doubt."""

import numpy as np
import pandas as pd

from bayeshf.amounts.fit import SeverityFit
from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.errors import warn
from bayeshf.pricing.extrapolation import warn_if_it_matters
from bayeshf.studies.pricer import Pricer

EXTREME_FACTOR = 4
FLAGGED_SHARE = 0.1
"""Extrapolated rows that matter open the report if they hold more of the total than this."""
_MANY_CLAIMS = 30
_CLEAR_TREND, _SMALLEST_TREND = 3.5, 0.02


def flagged_share(table: pd.DataFrame) -> float:
    """The part of the expected claims, or of their cost, that lies in extrapolated rows."""
    weight = table["pure_premium" if "pure_premium" in table else "mean"]
    return float(weight[table["extrapolated"].to_numpy()].sum() / (weight.sum() or 1))


def warn_if_extrapolation_matters(pricer: Pricer, rows: pd.DataFrame, table: pd.DataFrame) -> None:
    cost = table["pure_premium" if "pure_premium" in table else "mean"]
    table = table.assign(expected_claims=table["mean"], pure_premium=cost)
    warn_if_it_matters(pricer.forecaster, pricer.without_band(rows), pricer.pricing, table)


def warn_of_extremes(table: pd.DataFrame, premiums: pd.DataFrame) -> None:
    keys, factor = table.iloc[:, 0], premiums["capped_factor"].to_numpy()
    distance = np.abs(np.log(factor.clip(1e-300)))
    if (extreme := distance > np.log(EXTREME_FACTOR)).any():
        worst = keys.iloc[np.argsort(-distance)[: extreme.sum()]].drop_duplicates()
        moved = (premiums["pure_premium"] - premiums["count_prior_cost"]).abs().to_numpy()
        warn(
            "extreme-factors",
            f"{extreme.sum():,} rows have an extreme experience factor, above {EXTREME_FACTOR} or "
            f"below 1/{EXTREME_FACTOR}: {keys.name} {listing(worst)}. Check their claims, or cap "
            "the factor with `min_factor` and `max_factor`.",
            stake=moved[extreme].sum() / (premiums["pure_premium"].sum() or 1),
        )


def warn_of_pure_premiums(pricer: Pricer, table: pd.DataFrame) -> None:
    pricing = pricer.pricing
    if pricing.pure and pricing.max_change is not None:
        ratio = (
            table["pure_premium"][table["current"].notna().to_numpy()].sum()
            / table["current"].sum()
        )
        if ratio < 1 - pricing.max_change:
            warn(
                "pure-against-current",
                f"The new premiums have no loading, expense or commission, and their cost is "
                f"{ratio:.0%} of the current ones, so `max_change` holds most of them at its lower "
                'end. Add what the current premiums cover, or use rebalance="current".',
                stake=pricing.max_change,
            )


def warn_of_own_costs(severity: SeverityFit, claimants: pd.Series) -> None:
    """Many claims earn a high factor, which without bands overprices a policy if they are small."""
    model = severity.cost_model
    sizes, line = model.spec.sizes, model.spec.listing.line
    relative = sizes.capped / (np.bincount(line, sizes.capped) / np.bincount(line))[line]
    table = pd.Series(relative).groupby(claimants.to_numpy()).agg(["size", "mean"])
    noise = relative.std() / np.sqrt(table["size"])
    far = np.abs(np.log(table["mean"])) > np.maximum(np.log(2), 4 * noise)
    doubtful = table[(table["size"] >= _MANY_CLAIMS) & far].sort_values("size", ascending=False)
    if len(doubtful):
        found = [
            f"{name} ({size:,.0f} claims, at {mean:.0%})"
            for name, (size, mean) in doubtful.iterrows()
        ]
        warn(
            "own-costs",
            f"The claims of {claimants.name} {listing(found, 3)} are far from the attritional cost "
            "that they are priced at. Size bands let a policy's own amounts count: set `bands`, in "
            "a study by nuts or laplace.",
            stake=float(doubtful["size"] @ (doubtful["mean"] - 1).abs() / len(relative)),
        )


def warn_of_inflation(severity: SeverityFit, step: Array, calendar: TimeAxis, time: str) -> None:
    """A trend in the log sizes that the formula has left over. `step` is each claim's."""
    spec = severity.cost_model.spec
    size, weight, line = np.log(spec.sizes.capped), spec.listing.weight, spec.listing.line
    if not np.ptp(step):
        return
    x, y = (
        v - (np.bincount(line, weight * v) / np.bincount(line, weight))[line] for v in (step, size)
    )
    slope = (weight * x) @ y / ((weight * x) @ x + 1e-300)
    error = np.linalg.norm(weight * x * (y - slope * x)) / ((weight * x) @ x + 1e-300)
    yearly = np.expm1(slope * calendar.per_year)
    if abs(slope) > _CLEAR_TREND * error and abs(yearly) > _SMALLEST_TREND:
        missed = np.expm1(slope * (step.max() + 1 - np.average(step, weights=weight)))
        warn(
            "cost-trend",
            f"Claim amounts have a trend of {yearly:+.1%} a year, as inflation would give, and the "
            f"severity's formula lacks it. If it goes on, the next period's claims will cost "
            f"{missed:+.0%} against these prices. To follow it, add {time} to that formula.",
            stake=abs(missed),
        )


def warn_of_misses(check: pd.DataFrame) -> None:
    missed = check.loc[(check["p_above"] - 0.5).abs() > 0.49, ["observed", "lower", "upper"]]
    found = [
        "{} ({:,.10g}, against {:,.10g} to {:,.10g})".format(name, *line.round(3))
        for name, line in missed.iterrows()
    ]
    if found:
        total = check.loc["total claims"]
        warn(
            "holdout-missed",
            f"These fell well outside their 90% forecast intervals: {'; '.join(found)}. Check for "
            "a trend, a period with late-reported claims, or a covariate that the formula lacks.",
            stake=abs(total["observed"] / total["mean"] - 1),
        )
