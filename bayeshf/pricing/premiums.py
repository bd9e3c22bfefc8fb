"""From claim counts to money: the premium of each row."""

from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.amounts.costs import ClaimMoments, CostModel, Costs, FittedCosts, GivenCosts
from bayeshf.amounts.fit import SeverityFit
from bayeshf.amounts.severity import Severity
from bayeshf.core.arrays import Array
from bayeshf.core.mixture import gamma_quantiles, of_rows
from bayeshf.core.recursion import State
from bayeshf.data.columns import column_name, find, has, non_negative, refuse, with_values
from bayeshf.data.panel.lines import BAND, BANDS, ByLine, for_all_lines, in_bands
from bayeshf.errors import DataError, check_choice
from bayeshf.pricing import changes
from bayeshf.results.distributions import Columns, RowForecasts, tails
from bayeshf.results.forecast import by_row, describe
from bayeshf.results.predictive import Forecaster

LINE_FACTOR = "count_factor_of_line_"
PRINCIPLES = ("expected-value", "standard-deviation", "quantile")
_PARTS = ("ordinary_cost", "large_loading")
_GROSS = ("expense", "commission", "min_premium")


def _amount(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise DataError(f"The {name} must be a number of 0 or more, not {value!r}.")


class Cover(NamedTuple):
    """Rows to price, with every line named, and what their claims cost.

    `exposure` is as the user gave it. If `by_chance`, the rows have that times their band's chance.
    """

    lines: ByLine
    costs: Costs
    exposure: Array
    by_chance: bool


@dataclass(frozen=True)
class Pricing:
    """The options of `Fit.premiums`, checked when they are given and not after a long fit."""

    severity: float | str | SeverityFit = 1.0
    severity_cv: float = 0.0
    principle: str = "expected-value"
    loading: float = 0.0
    quantile: float = 0.95
    min_factor: float | None = None
    max_factor: float | None = None
    current: str | None = None
    max_change: float | None = None
    rebalance: bool | str = False
    expense: float = 0.0
    commission: float = 0.0
    min_premium: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.severity, Severity):
            raise DataError("The severity is not fitted yet. Give the result of its fit().")
        if not isinstance(self.severity, str | SeverityFit):
            _amount("severity", self.severity)
        caps = "min_factor", "max_factor", "max_change"
        for name in ("severity_cv", "loading", "quantile", *caps, *_GROSS):
            _amount(name, getattr(self, name) or 0)
        if self.commission >= 1:
            raise DataError(
                f"The commission is a share of the premium, such as 0.15, not {self.commission}."
            )
        if self.principle not in PRINCIPLES:
            raise DataError(f"Unknown principle {self.principle!r}. Use {', '.join(PRINCIPLES)}.")
        if not 0 < self.quantile < 1:
            raise DataError(f"The quantile is between 0 and 1, such as 0.95, not {self.quantile}.")
        if self.principle == "quantile" and self.loading:
            raise DataError("The quantile principle takes no loading. Set the quantile instead.")
        if self.caps[0] > self.caps[1]:
            raise DataError(f"min_factor {self.min_factor} is above max_factor {self.max_factor}.")
        if self.model is not None and (self.severity_cv or self.principle == "quantile"):
            raise DataError(
                "A fitted severity has its own spread, so it takes no severity_cv, and no quantile "
                "principle. Load by the standard deviation, or take quantiles from fit.total."
            )
        check_choice("rebalance", self.rebalance, (False, True, "current"))
        if self.current is not None:
            column_name(self.current, "current")
        elif self.max_change is not None or self.rebalance == "current":
            raise DataError(
                'max_change and rebalance="current" compare with the premiums now charged. '
                "Name their column as `current`."
            )

    @property
    def caps(self) -> tuple[float, float]:
        return self.min_factor or 0.0, np.inf if self.max_factor is None else self.max_factor

    @property
    def model(self) -> CostModel | None:
        return self.severity.cost_model if isinstance(self.severity, SeverityFit) else None

    @property
    def pure(self) -> bool:
        """Whether nothing brings the premiums from the cost of claims to what would be charged."""
        loaded = self.loading or self.expense or self.commission or self.principle == "quantile"
        return not loaded and self.rebalance != "current"

    def bare(self) -> "Pricing":
        """For pure premiums alone."""
        return Pricing(self.severity, self.severity_cv)

    def gross(self, loaded: Array, covered: Array) -> Array:
        return (loaded + self.expense * covered) / (1 - self.commission)

    def cover(self, forecaster: Forecaster, new: pd.DataFrame) -> Cover:
        design, roles = forecaster.history.schema.design, forecaster.history.schema.roles
        lines = for_all_lines(design, new, sized=self.model is not None)
        rows, costs = lines.rows, self.costs(lines.rows, forecaster.clip is not None, roles.time)
        sized = isinstance(costs, FittedCosts) and in_bands(design)
        by_chance = sized and not has(new, BAND) and roles.exposure is not None
        exposure = np.ones(len(rows))
        # Records by period need no exposure, although their bands have one.
        if roles.exposure is not None and (has(rows, roles.exposure) or not by_chance):
            exposure = non_negative(find(rows, roles.exposure, "the exposure"))
        if isinstance(costs, FittedCosts) and sized:
            costs = costs.in_bands(pd.Index(BANDS).get_indexer(design.clean(rows)[BAND]))
            if by_chance:
                chance, name = costs.chances(), str(roles.exposure)
                problem = "has claims of a size that the fit of the counts has not seen"
                fix = "Fit the bands again, with a lower threshold."
                refuse(roles.ids(new), lines.summed(chance) < 0.999, problem, fix)
                lines = lines._replace(rows=with_values(rows, name, exposure * chance))
        return Cover(lines, costs, exposure, by_chance)

    def costs(self, new: pd.DataFrame, clip: bool = False, time: str | None = None) -> Costs:
        if isinstance(self.severity, SeverityFit):
            return self.severity.cost_model.of(new, clip, time)
        if isinstance(self.severity, str):
            return GivenCosts(
                non_negative(find(new, self.severity, "the severity")), self.severity_cv
            )
        return GivenCosts(np.full(len(new), float(self.severity)), self.severity_cv)


def price(
    forecaster: Forecaster,
    new: pd.DataFrame,
    pricing: Pricing,
    level: float | None,
    with_counts: bool = False,
) -> pd.DataFrame:
    """Each row's premium, before any rebalancing. Without a `level`, its interval is left empty.

    `with_counts` adds the forecast's columns, each line's capped factor, and the cost at a factor
    of 1.
    """
    lines, costs, *_ = pricing.cover(forecaster, new)
    levels = [] if level is None else tails(level)
    current = None if pricing.current is None else changes.current_premiums(new, pricing.current)
    design = forecaster.history.schema.design
    line = design.line_of(design.clean(lines.rows)) if design.lines else np.zeros(len(new), int)

    def columns(piece: RowForecasts) -> Columns:
        by_line, total = piece.moments(), piece.summed()
        counts = (
            describe(total, levels)
            if with_counts
            else by_line
            if total is piece
            else total.moments()
        )
        charged = np.clip(by_line["factor"], *pricing.caps)
        money = _money(piece, by_line | {"charged": charged}, total, counts, costs, pricing, levels)
        prior_cost = money.pop("prior_cost")
        if not with_counts:
            return money
        own = piece.over_lines(np.eye(design.line_count)[line[piece.position]] * charged[:, None])
        factors = {f"{LINE_FACTOR}{number}": values for number, values in enumerate(own.T)}
        factors["count_prior_cost"] = prior_cost
        return {f"count_{name}": values for name, values in counts.items()} | factors | money

    table = by_row(forecaster, new, lines, columns, costs.extrapolated)
    shown = list(_PARTS) if pricing.model else []
    if pricing.current or pricing.rebalance:
        shown.append("unlimited_premium")
    wanted, floor = table["premium"].to_numpy(), changes.floors(table, pricing.min_premium)
    table["premium"] = np.maximum(wanted, floor)
    table["unlimited_premium"] = np.maximum(table["unlimited_premium"], floor)
    table = table[[*table.columns.drop([*_PARTS, "unlimited_premium"]), *shown]]
    if pricing.rebalance:
        table["capped_premium"] = wanted
    if current is None:
        return table
    return changes.limited(table, current, wanted, pricing.max_change, floor)


def _money(
    piece: RowForecasts,
    by_line: Columns,
    total: RowForecasts,
    counts: Columns,
    costs: Costs,
    pricing: Pricing,
    levels: list[float],
) -> Columns:
    """`piece` has each line of the rows to price, and `total` their sums, with their `counts`."""
    claim, summed = costs.moments(piece.position), piece.over_lines
    cost, expected = claim.cost.mean(axis=1), by_line["mean"]
    mean, pure = counts["mean"], summed(expected * cost)
    severity = summed((expected + 1e-200) * cost) / summed(expected + 1e-200)
    sd = np.sqrt(_loss_variance(piece, by_line, claim))
    if pricing.principle != "quantile":
        margin = pricing.loading * sd * (pricing.principle == "standard-deviation")
    elif pricing.severity_cv:
        margin = (
            total.counts.loss_quantile(pricing.quantile, pricing.severity_cv) - mean
        ) * severity
    else:
        margin = (total.counts.quantiles([pricing.quantile])[0][0] - mean) * severity

    def premium(charged_cost: Array) -> Array:
        loaded = (
            charged_cost * (1 + pricing.loading * (pricing.principle == "expected-value")) + margin
        )
        return pricing.gross(np.where(loaded > 1e-12 * pure, loaded, 0), counts["prior_mean"] > 0)

    capped, charged = summed(by_line["prior_mean"] * by_line["charged"] * cost), by_line["charged"]
    if total is not piece:  # the one factor that comes to the same as the lines' capped ones
        charged = counts["factor"] * np.divide(capped, pure, out=np.ones(len(pure)), where=pure > 0)
    lower, upper = _interval(piece, claim.cost, pure > 0, levels)
    return {
        "prior_mean": counts["prior_mean"],
        "factor": counts["factor"],
        "expected_claims": mean,
        "severity": severity if total is not piece else cost,
        "prior_cost": summed(by_line["prior_mean"] * cost),
        "pure_premium": pure,
        "lower": lower,
        "upper": upper,
        "loss_sd": sd,
        "capped_factor": charged,
        "premium": premium(capped),
        "ordinary_cost": summed(expected * claim.attritional.mean(axis=1)),
        "large_loading": summed(expected * claim.large.mean(axis=1)),
        "unlimited_premium": premium(summed(by_line["prior_mean"] * by_line["factor"] * cost)),
    }


def _loss_variance(piece: RowForecasts, counts: Columns, claim: ClaimMoments) -> Array:
    """The claims of a row share the draw of their mean cost, and are independent given it."""
    expected, cost, summed = counts["mean"], claim.cost.mean(axis=1), piece.over_lines
    of_rate = np.maximum(counts["sd"] ** 2 - expected, 0)
    of_risk = of_rate * cost**2
    if piece.group is not None:  # the lines move together, through U and the parameters
        in_money = piece._replace(rate=piece.rate * cost[:, None]).summed().moments()
        of_risk = np.maximum(in_money["sd"] ** 2 - in_money["mean"], 0)
    of_cost = summed(expected[:, None] * claim.cost).var(axis=1) + summed(
        of_rate * claim.cost.var(axis=1)
    )
    return summed(expected * claim.square.mean(axis=1)) + of_risk + of_cost


def _interval(piece: RowForecasts, cost: Array, covered: Array, levels: list[float]) -> Array:
    """Of the true expected loss, with each component beside one draw of the `cost`."""
    if not levels:
        return np.full((2, len(covered)), np.nan)
    components, draws = piece.rate.shape[1], cost.shape[1]
    if components < draws:  # a point estimate of the counts still meets every draw of the costs
        copies = -(-draws // components)
        arrays = (np.repeat(x, copies, axis=1) for x in (piece.rate, *piece.state))
        rate, alpha, beta = arrays
        weight = None if piece.weight is None else np.repeat(piece.weight / copies, copies, axis=1)
        piece = piece._replace(rate=rate, state=State(alpha, beta), weight=weight)
        piece = piece._replace(theta_mean=piece.state.mean, theta_variance=0 * rate)
    paired = cost[:, np.arange(piece.rate.shape[1]) % draws]
    loss, interval = piece._replace(rate=piece.rate * paired).summed(), np.zeros((2, len(covered)))
    risk = State(loss.state.alpha[covered], loss.state.beta[covered] / loss.rate[covered])
    interval[:, covered] = gamma_quantiles(risk, levels, of_rows(loss.weight, covered))
    return interval
