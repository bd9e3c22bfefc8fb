"""From claim counts to money: the premium of each row."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.mixture import gamma_quantiles
from bayeshf.core.recursion import State
from bayeshf.data.columns import column_name, find, non_negative
from bayeshf.errors import DataError, check_choice
from bayeshf.pricing import limits
from bayeshf.pricing.costs import CostModel, Costs, GivenCosts
from bayeshf.pricing.severity import Severity, SeverityFit, cost_model
from bayeshf.results.forecast import by_row, describe
from bayeshf.results.predictive import Beliefs, Columns, Piece, tails

PRINCIPLES = ("expected-value", "standard-deviation", "quantile")
_PARTS = ("ordinary_cost", "large_loading")


def _amount(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise DataError(f"The {name} must be a number of 0 or more, not {value!r}.")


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

    def __post_init__(self) -> None:
        if isinstance(self.severity, Severity):
            raise DataError("The severity is not fitted yet. Give the result of its fit().")
        if not isinstance(self.severity, str | SeverityFit):
            _amount("severity", self.severity)
        caps = "min_factor", "max_factor", "max_change"
        for name in ("severity_cv", "loading", "quantile", *caps):
            _amount(name, getattr(self, name) or 0)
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
        return cost_model(self.severity) if isinstance(self.severity, SeverityFit) else None

    def costs(self, new: pd.DataFrame, clip: bool = False) -> Costs:
        if isinstance(self.severity, SeverityFit):
            return cost_model(self.severity).of(new, clip)
        if isinstance(self.severity, str):
            return GivenCosts(
                non_negative(find(new, self.severity, "the severity")), self.severity_cv
            )
        return GivenCosts(np.full(len(new), float(self.severity)), self.severity_cv)


def price(
    beliefs: Beliefs, new: pd.DataFrame, pricing: Pricing, level: float, with_counts: bool = False
) -> pd.DataFrame:
    """Each row's premium, before any rebalancing. `with_counts` adds the forecast's columns."""
    costs, levels = pricing.costs(new, beliefs.clip is not None), tails(level)
    current = None if pricing.current is None else limits.current_premiums(new, pricing.current)

    def columns(piece: Piece) -> Columns:
        moments = describe(piece, levels) if with_counts else piece.moments()
        money = _money(piece, moments, costs, pricing, levels)
        return {f"count_{name}": values for name, values in moments.items() if with_counts} | money

    table = by_row(beliefs, new, columns, costs.extrapolated)
    shown = list(_PARTS) if pricing.model else []
    if pricing.current or pricing.rebalance:
        shown.append("unlimited_premium")
    table = table[[*table.columns.drop([*_PARTS, "unlimited_premium"]), *shown]]
    if pricing.rebalance:
        table["capped_premium"] = table["premium"]
    if current is None:
        return table
    return limits.limited(table, current, table["premium"].to_numpy(), pricing.max_change)


def _money(
    piece: Piece, counts: Columns, costs: Costs, pricing: Pricing, levels: list[float]
) -> Columns:
    ordinary, large, square = costs.moments(piece.position)
    by_draw = ordinary + large
    severity, mean = by_draw.mean(axis=1), counts["mean"]
    # The claims of a row share the draw of their mean cost, and are independent given it.
    of_mean = (by_draw**2).mean(axis=1)
    variance = counts["sd"] ** 2 * of_mean + mean**2 * by_draw.var(axis=1)
    sd = np.sqrt(variance + mean * np.maximum(square.mean(axis=1) - of_mean, 0))
    if pricing.principle != "quantile":
        margin = pricing.loading * sd * (pricing.principle == "standard-deviation")
    elif pricing.severity_cv:
        quantile = piece.counts.loss_quantile(pricing.quantile, pricing.severity_cv)
        margin = (quantile - mean) * severity
    else:
        margin = (piece.counts.quantiles([pricing.quantile])[0][0] - mean) * severity

    def premium(factor: Array) -> Array:
        expected = counts["prior_mean"] * factor * severity
        loaded = expected * (1 + pricing.loading * (pricing.principle == "expected-value")) + margin
        return np.where(loaded > 1e-12 * mean * severity, loaded, 0)

    covered = (counts["prior_mean"] > 0) & (severity > 0)
    paired = by_draw[covered][:, np.arange(piece.rate.shape[1]) % by_draw.shape[1]]
    risk = State(
        piece.state.alpha[covered], piece.state.beta[covered] / (piece.rate[covered] * paired)
    )
    interval = np.zeros((2, len(mean)))
    interval[:, covered] = gamma_quantiles(risk, levels)
    charged = np.clip(counts["factor"], *pricing.caps)
    return {
        "prior_mean": counts["prior_mean"],
        "factor": counts["factor"],
        "expected_claims": mean,
        "severity": severity,
        "pure_premium": mean * severity,
        "lower": interval[0],
        "upper": interval[1],
        "loss_sd": sd,
        "capped_factor": charged,
        "premium": premium(charged),
        "ordinary_cost": mean * ordinary.mean(axis=1),
        "large_loading": mean * large.mean(axis=1),
        "unlimited_premium": premium(counts["factor"]),
    }
