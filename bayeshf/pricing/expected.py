"""Each row's expected cost with its spread, from its lines of cover and the cost of a claim."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.mixture import gamma_quantiles
from bayeshf.core.recursion import State
from bayeshf.data.columns import find, has, non_negative, refuse, with_values
from bayeshf.data.panel.lines import BAND, BANDS, ByLine, for_all_lines, in_bands
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError
from bayeshf.pricing.rules import Pricing
from bayeshf.results.distributions import Columns, RowForecasts, tails
from bayeshf.results.forecast import describe, forecast_table
from bayeshf.results.forecaster import Forecaster
from bayeshf.severity.costs import Costs, FittedCosts
from bayeshf.severity.payments import ClaimMoments

COUNT_SPREAD = ("sd", "lower", "upper", "p_zero")


_SAME_EDGES = 0.02


class Cover(NamedTuple):
    """Rows to price, with every line of cover named and what their claims cost.

    `exposure` is as given. If `by_chance`, the rows have that times their band's chance.
    """

    lines: ByLine
    costs: Costs
    exposure: Array
    by_chance: bool


def cover_of(forecaster: Forecaster, new: pd.DataFrame, pricing: Pricing) -> Cover:
    schema = forecaster.schema
    design, roles = schema.design, schema.roles
    lines = for_all_lines(design, new, sized=pricing.model is not None)
    rows, costs = lines.rows, pricing.costs(lines.rows, forecaster.clip is not None, roles.time)
    sized = isinstance(costs, FittedCosts) and in_bands(design)
    by_chance = sized and not has(new, BAND) and _exposure_is_split(forecaster.history)
    exposure = np.ones(len(rows))
    # Records by period need no exposure, although their bands have one.
    if roles.exposure is not None and (has(rows, roles.exposure) or not by_chance):
        exposure = non_negative(find(rows, roles.exposure, "the exposure"))
    if isinstance(costs, FittedCosts) and sized:
        _refuse_other_bands(schema.band_edges, costs.model.band_edges)
        costs = costs.in_bands(pd.Index(BANDS).get_indexer(design.clean(rows)[BAND]))
        if by_chance:
            chance = costs.chances()
            problem = "has claims of a size that the fit of the counts has not seen"
            fix = "Fit the bands again, with a lower threshold."
            refuse(roles.ids(new), lines.summed(chance) < 0.999, problem, fix)
            lines = lines._replace(rows=with_values(rows, str(roles.exposure), exposure * chance))
    return Cover(lines, costs, exposure, by_chance)


def with_experience(forecaster: Forecaster, cover: Cover, pricing: Pricing) -> Costs:
    """The costs of the cover's claims, once each policy's own amounts have counted."""
    if pricing.bands is None or not isinstance(cover.costs, FittedCosts):
        return cover.costs
    return replace(cover.costs, mix=pricing.bands.factors(cover.lines.rows, forecaster.apart))


def _exposure_is_split(history: Panel) -> bool:
    """Whether each fitted band had its chance's share of the exposure, and not all of it."""
    band = history.covariates.table[BAND].cat.codes.to_numpy()[history.covariates.pattern]
    first, second = np.bincount(band, history.exposure, 2)[:2]
    return history.schema.roles.exposure is not None and not np.isclose(first, second, rtol=1e-9)


def _refuse_other_bands(fitted: list[float] | None, own: list[float]) -> None:
    if fitted is not None and (
        len(fitted) != len(own) or not np.allclose(fitted, own, _SAME_EDGES)
    ):
        raise DataError(
            "The counts' size bands were cut by another severity, with another threshold or scale. "
            "Price with that one, or cut the bands again with hf.from_records(..., bands=severity)."
        )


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
    """Each row's keys and expected cost. Without a `level`, intervals are left empty.

    `with_counts` adds the `COUNT_SPREAD` of the count's forecast, and each `line_factor`.
    """
    cover = cover_of(forecaster, new, pricing)
    lines, costs = cover.lines, with_experience(forecaster, cover, pricing)
    levels = [] if level is None else tails(level)
    design = forecaster.schema.design
    line = design.line_of(design.clean(lines.rows)) if design.lines else np.zeros(len(new), int)

    def columns(piece: RowForecasts) -> Columns:
        by_line, total = piece.moments(), piece.summed()
        claim = costs.moments(piece.position)
        usual = claim if costs is cover.costs else cover.costs.moments(piece.position)
        by_line["usual_cost"] = usual.cost.mean(axis=1)
        of_cost = (claim.cost.mean(axis=1) + 1e-200) / (by_line["usual_cost"] + 1e-200)
        by_line["charged"] = np.clip(by_line["factor"] * of_cost, *pricing.caps)
        money = _money(piece, by_line, total, claim, pricing, levels)
        if not with_counts:
            return money
        in_line = np.eye(design.line_count)[line[piece.position]]
        factors = piece.over_lines(in_line * by_line["charged"][:, None])
        money |= {line_factor(number): values for number, values in enumerate(factors.T)}
        counts = describe(total, levels) if levels else {}
        return money | {f"count_{name}": counts[name] for name in COUNT_SPREAD if counts}

    return forecast_table(forecaster, new, lines, columns, costs.extrapolated)


def _money(
    piece: RowForecasts,
    by_line: Columns,
    total: RowForecasts,
    claim: ClaimMoments,
    pricing: Pricing,
    levels: list[float],
) -> Columns:
    """The columns in money, where `piece` has each line of the rows and `total` their sums."""
    summed, usual = piece.over_lines, by_line["usual_cost"]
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
        "prior_cost": summed(prior * usual),
        "charged_cost": summed(prior * by_line["charged"] * usual),
        "cost_factor": (pure + 1e-200) / (summed(expected * usual) + 1e-200),
        "risk_margin": margin,
    }


def _loss_variance(piece: RowForecasts, counts: Columns, claim: ClaimMoments) -> Array:
    """Var S = E N · E X² + Var(λ Θ) (E X)², plus the uncertainty of the mean cost.

    The claims of a row share the draw of their mean cost, and are independent given it.
    """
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
    """The interval of the true expected loss, pairing each component with a draw of `cost`."""
    if not levels:
        return np.full((2, len(covered)), np.nan)
    components, draws = piece.rate.shape[1], cost.shape[1]
    if components < draws:  # a point estimate of the counts still meets every draw of the costs
        copies = -(-draws // components)
        arrays = (np.repeat(x, copies, axis=1) for x in (piece.rate, *piece.state))
        rate, alpha, beta = arrays
        weight = np.repeat(piece.weight / copies, copies, axis=1)
        piece = piece._replace(rate=rate, state=State(alpha, beta), weight=weight)
        piece = piece._replace(theta_mean=piece.state.mean, theta_variance=0 * rate)
    paired = cost[:, np.arange(piece.rate.shape[1]) % draws]
    loss, interval = piece._replace(rate=piece.rate * paired).summed(), np.zeros((2, len(covered)))
    risk = State(
        loss.state.alpha[covered], loss.state.beta[covered] / (loss.rate[covered] + 1e-200)
    )
    interval[:, covered] = gamma_quantiles(risk, levels, loss.weight[covered])
    return interval
