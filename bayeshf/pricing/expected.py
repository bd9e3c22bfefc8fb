"""Each row's expected cost, with its spread. The premium's steps start from it."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.mixture import gamma_quantiles, of_rows
from bayeshf.core.recursion import State
from bayeshf.pricing.cover import cover_of
from bayeshf.pricing.rules import Pricing
from bayeshf.results.distributions import Columns, RowForecasts, tails
from bayeshf.results.forecast import by_row, describe
from bayeshf.results.predictive import Forecaster
from bayeshf.severity.costs import Costs
from bayeshf.severity.payments import ClaimMoments

COUNT_SPREAD = ("sd", "lower", "upper", "p_zero")


def line_factor(number: int) -> str:
    """The column with the experience factor that one line is charged."""
    return f"factor_of_line_{number}"


def expected_costs(
    forecaster: Forecaster,
    new: pd.DataFrame,
    pricing: Pricing,
    level: float | None = None,
    with_counts: bool = False,
) -> pd.DataFrame:
    """By row, its keys and the columns of `_money`. Without a `level`, intervals are left empty.

    `with_counts` adds the `COUNT_SPREAD` of the count's forecast, and each `line_factor`.
    """
    lines, costs, *_ = cover_of(forecaster, new, pricing)
    levels = [] if level is None else tails(level)
    design = forecaster.history.schema.design
    line = design.line_of(design.clean(lines.rows)) if design.lines else np.zeros(len(new), int)

    def columns(piece: RowForecasts) -> Columns:
        by_line, total = piece.moments(), piece.summed()
        by_line["charged"] = np.clip(by_line["factor"], *pricing.caps)
        money = _money(piece, by_line, total, costs, pricing, levels)
        if not with_counts:
            return money
        in_line = np.eye(design.line_count)[line[piece.position]]
        factors = piece.over_lines(in_line * by_line["charged"][:, None])
        money |= {line_factor(number): values for number, values in enumerate(factors.T)}
        counts = describe(total, levels) if levels else {}
        return money | {f"count_{name}": counts[name] for name in COUNT_SPREAD if counts}

    return by_row(forecaster, new, lines, columns, costs.extrapolated)


def _money(
    piece: RowForecasts,
    by_line: Columns,
    total: RowForecasts,
    costs: Costs,
    pricing: Pricing,
    levels: list[float],
) -> Columns:
    """`piece` has each line of the rows to price, and `total` their sums."""
    claim, summed = costs.moments(piece.position), piece.over_lines
    cost, expected, prior = claim.cost.mean(axis=1), by_line["mean"], by_line["prior_mean"]

    def over_lines(values: Array, weight: Array) -> Array:
        """The weighted mean, also of a row without exposure."""
        weight = weight + 1e-200
        return values if total is piece else summed(weight * values) / summed(weight)

    mean, pure, severity = summed(expected), summed(expected * cost), over_lines(cost, expected)
    sd = np.sqrt(_loss_variance(piece, by_line, claim))
    if pricing.principle != "quantile":
        margin = pricing.loading * sd * (pricing.principle == "standard-deviation")
    elif pricing.severity_cv:
        margin = (
            total.counts.loss_quantile(pricing.quantile, pricing.severity_cv) - mean
        ) * severity
    else:
        margin = (total.counts.quantiles([pricing.quantile])[0][0] - mean) * severity
    lower, upper = _interval(piece, claim.cost, pure > 0, levels)
    return {
        "prior_mean": summed(prior),
        "factor": over_lines(by_line["factor"], prior),
        "expected_claims": mean,
        "severity": severity,
        "pure_premium": pure,
        "lower": lower,
        "upper": upper,
        "loss_sd": sd,
        "capped_factor": over_lines(by_line["charged"], prior),
        "ordinary_cost": summed(expected * claim.attritional.mean(axis=1)),
        "large_loading": summed(expected * claim.large.mean(axis=1)),
        "prior_cost": summed(prior * cost),
        "charged_cost": summed(prior * by_line["charged"] * cost),
        "risk_margin": margin,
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
    risk = State(
        loss.state.alpha[covered], loss.state.beta[covered] / (loss.rate[covered] + 1e-200)
    )
    interval[:, covered] = gamma_quantiles(risk, levels, of_rows(loss.weight, covered))
    return interval
