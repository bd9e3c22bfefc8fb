"""What a study warns of in its own results. A `stake` is the share of the cost that is in doubt."""

import numpy as np
import pandas as pd

from bayeshf.data import labels
from bayeshf.data.columns import listing
from bayeshf.data.panel.lines import BANDS
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError, warn
from bayeshf.severity.diagnostics import UNDEVELOPED
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies.claims import StudyClaims
from bayeshf.studies.pricer import Pricer

EXTREME_FACTOR = 4
FLAGGED_SHARE = 0.1
"""Extrapolated rows that matter open the report if they hold more of the total than this."""
PREVIOUS_PERIOD, HOLDOUT_FAILED = "previous-period", "holdout-failed"
"""The codes of the warnings that open the report."""
_PREVIOUS, _LARGE_GAP = ("none", "one", "more"), 0.25
_MANY_CLAIMS = 30
_CLEAR_TREND, _SMALLEST_TREND = 3.5, 0.02


def flagged_share(table: pd.DataFrame) -> float:
    """The part of the expected claims, or of their cost, that lies in extrapolated rows."""
    weight = table["pure_premium" if "pure_premium" in table else "mean"]
    return float(weight[table["extrapolated"].to_numpy()].sum() / (weight.sum() or 1))


def warn_of_extremes(costs: pd.DataFrame) -> None:
    keys, in_money = costs.iloc[:, 0], costs["charged_cost"] / costs["prior_cost"]
    factor = in_money.fillna(1).to_numpy().clip(1e-300)
    distance = np.abs(np.log(factor))
    if (extreme := distance > np.log(EXTREME_FACTOR)).any():
        worst = keys.iloc[np.argsort(-distance)[: extreme.sum()]].drop_duplicates()
        capping = np.abs(factor.clip(1 / EXTREME_FACTOR, EXTREME_FACTOR) / factor - 1)
        warn(
            "extreme-factors",
            f"{extreme.sum():,} rows have an extreme experience factor, above {EXTREME_FACTOR} or "
            f"below 1/{EXTREME_FACTOR}: {keys.name} {listing(worst)}. Check their claims, or cap "
            "the factor with `min_factor` and `max_factor`.",
            stake=capping @ costs["charged_cost"] / (costs["pure_premium"].sum() or 1),
        )


def warn_of_pure_premiums(pricer: Pricer, table: pd.DataFrame) -> None:
    pricing = pricer.pricing
    if pricing.pure and pricing.max_change is not None:
        ratio = (
            table["pure_premium"][table["current"].notna().to_numpy()].sum()
            / table["current"].sum()
        )
        deepest_cut = -pricing.allowed_change[0]
        if ratio < 1 - deepest_cut:
            warn(
                "pure-against-current",
                f"The new premiums have no loading, expense or commission, and their cost is "
                f"{ratio:.0%} of the current ones, so `max_change` holds most of them at its lower "
                'end. Add what the current premiums cover, or use rebalance="current".',
                stake=deepest_cut,
            )


def warn_of_own_costs(severity: SeverityFit, claimants: pd.Series, banded: bool) -> None:
    """Warn of policies whose many claims are far from the cost that they are priced at.

    Many claims earn a high factor, which overprices them if they are small for their kind.
    """
    spec = severity.cost_model.spec
    sizes, kind = spec.sizes, spec.listing.line * len(BANDS)
    for number, law in enumerate(sizes.laws if banded else ()):
        own = spec.listing.line == number
        kind[own] += law.band_of(sizes.size[own])
    usual = pd.Series(sizes.capped * spec.listing.weight).groupby(kind).transform("sum")
    usual /= pd.Series(spec.listing.weight).groupby(kind).transform("sum")
    claims = pd.DataFrame({"size": 1, "actual": sizes.capped, "usual": usual})
    claims["variance"] = ((claims["actual"] - usual) ** 2).groupby(kind).transform("mean")
    table = claims.groupby(claimants.to_numpy()).sum()
    ratio, noise = table["actual"] / table["usual"], np.sqrt(table["variance"]) / table["usual"]
    far = (table["size"] >= _MANY_CLAIMS) & (
        np.abs(np.log(ratio)) > np.maximum(np.log(2), 4 * noise)
    )
    if len(doubtful := table[far].sort_values("size", ascending=False)):
        found = [
            f"{name} ({size:,.0f} claims, at {ratio[name]:.0%})"
            for name, size in doubtful["size"].items()
        ]
        fix = "Size bands let a policy's own amounts count: set `bands`, with nuts or laplace."
        if banded:
            fix = "The bands are too coarse. Give them a covariate, or a factor in `adjust`."
        warn(
            "own-costs",
            f"The claims of {claimants.name} {listing(found, 3)} are far from the attritional cost "
            f"that they are priced at. {fix}",
            stake=(doubtful["actual"] - doubtful["usual"]).abs().sum() / table["actual"].sum(),
        )


def warn_of_inflation(severity: SeverityFit, claims: StudyClaims) -> None:
    """Warn of a trend in the log sizes that the severity's formula leaves unexplained."""
    spec, step = severity.cost_model.spec, claims.step[claims.each]
    size, weight, line = np.log(spec.sizes.capped), spec.listing.weight, spec.listing.line
    if not np.ptp(step) or any(note.code == UNDEVELOPED for note in severity.warnings):
        return
    x, y = (
        v - (np.bincount(line, weight * v) / np.bincount(line, weight))[line] for v in (step, size)
    )
    slope = (weight * x) @ y / ((weight * x) @ x + 1e-300)
    error = np.linalg.norm(weight * x * (y - slope * x)) / ((weight * x) @ x + 1e-300)
    if (
        abs(slope) <= _CLEAR_TREND * error
        or abs(slope) * claims.schema.time_axis.per_year <= _SMALLEST_TREND
    ):
        return
    try:
        yearly, missed = claims.trend(severity)
    except DataError:  # the formula has the time already, in another form
        return
    advice = f"add {claims.schema.roles.time}, as a number, to that formula."
    unpaid = "If the latest claims are not fully paid, give `developed`. Otherwise"
    warn(
        "cost-trend",
        f"Claim amounts have a trend of {yearly:+.1%} a year, as inflation would give, and the "
        f"severity's formula lacks it. If it goes on, the next period's claims will cost "
        f"{missed:+.0%} against these prices. {'To follow it,' if yearly > 0 else unpaid} {advice}",
        stake=abs(missed),
    )


def by_previous_claims(history: Panel, test: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The first held-out period's claims against their forecast, by those of the period before.

    `rows` has the `actual` count, its `mean` and its `sd`. An entity's rows move together.
    """
    roles, time_axis = history.schema.roles, history.schema.time_axis
    step = time_axis.steps(roles.periods(test))
    before = history.step == history.step.max()
    claims = pd.Series(history.count[before]).groupby(history.entity[before]).sum()
    entity = labels.places(roles.ids(test), history.ids)
    excess = np.sqrt((rows["sd"] ** 2 - rows["mean"]).clip(lower=0))
    parts = rows.assign(rows=1, expected=rows["mean"], excess=excess)[
        ["rows", "actual", "expected", "excess"]
    ]
    known = (step == step.min()) & np.isin(entity, claims.index)
    entities = parts[known].groupby(entity[known]).sum()
    entities["sd"] = entities["expected"] + entities.pop("excess") ** 2
    table = entities.groupby(claims.clip(upper=2).map(dict(enumerate(_PREVIOUS)))).sum()
    table = table.assign(sd=np.sqrt(table["sd"]), ratio=table["actual"] / table["expected"])
    return table.loc[[name for name in _PREVIOUS if name in table.index]]


def warn_of_previous_claims(table: pd.DataFrame) -> None:
    gap = (table["actual"] - table["expected"]).abs()
    if len(far := table[(gap > _LARGE_GAP * table["expected"]) & (gap > 3 * table["sd"])]):
        found = [
            f"those with {name} had {row.actual:,.0f} against {row.expected:,.0f} forecast"
            for name, row in far.iterrows()
        ]
        warn(
            PREVIOUS_PERIOD,
            f"By their claims in the previous period, {'; '.join(found)}. Experience does not "
            "carry on as the model says, so its factors and scores mislead. Check that the extract "
            "has every claim of every period, once.",
            stake=gap[far.index].sum() / table["expected"].sum(),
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
            HOLDOUT_FAILED if "total claims" in missed.index else "holdout-missed",
            f"These fell well outside their 90% forecast intervals: {'; '.join(found)}. Check for "
            "a trend, a period with late-reported claims, or a covariate that the formula lacks.",
            stake=abs(total["observed"] / total["mean"] - 1),
        )
