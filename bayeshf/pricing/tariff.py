"""A tariff: a base rate, relativities and experience factors, which price without a model."""

from dataclasses import dataclass, field
from os import PathLike

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, non_negative
from bayeshf.errors import DataError
from bayeshf.pricing import limits, workbook
from bayeshf.pricing.costs import CostModel, GivenCosts
from bayeshf.pricing.premiums import Pricing
from bayeshf.pricing.rating import Rating, Table, fewest_points, rate
from bayeshf.results import views
from bayeshf.results.predictive import Beliefs

_PERIOD = "Period of cover"


@dataclass(frozen=True, eq=False, repr=False)
class Tariff:
    """The result of `Fit.tariff`.

    Attributes
    ----------
    base_rate, base_cost
        Claims for a unit of exposure, and the ordinary cost of one, where every relativity is 1.
    relativities, cost_relativities
        A table for each rating factor. A number's table is a curve, linear between its lines.
    policies
        For each row, its experience `factor`, the tariff's `premium`, and the `posterior_premium`.
    balance
        The factor that makes the two premiums agree in total.
    gap
        The `mean` and the `largest` relative distance between the two premiums.
    """

    base_rate: float
    base_cost: float
    relativities: dict[str, pd.DataFrame]
    cost_relativities: dict[str, pd.DataFrame]
    policies: pd.DataFrame
    balance: float
    gap: dict[str, float]
    _plan: workbook.Plan = field(repr=False)

    def __repr__(self) -> str:
        return views.text(*self._view())

    def _repr_html_(self) -> str:
        return views.html(*self._view())

    def _view(self) -> tuple[str, pd.DataFrame]:
        heading = (
            f"Tariff with a base rate of {self.base_rate:.4g} claims. Its premiums are "
            f"{self.gap['mean']:.2%} from the posterior's on average, and "
            f"{self.gap['largest']:.2%} at most."
        )
        return heading, self.policies.head()

    def save(self, path: str | PathLike[str]) -> None:
        """Write an Excel workbook whose own formulas price each row."""
        workbook.write(path, self._plan)


def frequency_rating(beliefs: Beliefs, new: pd.DataFrame | None = None) -> Rating:
    """Relativities with each line's exposure and claims, without any calendar level."""
    history = beliefs.history
    sums = {"exposure": history.exposure, "claims": history.count}
    return rate(history.schema.design, history.covariates, beliefs.draws, sums, new, beliefs.clip)


def cost_rating(model: CostModel, new: pd.DataFrame | None = None, clip: bool = False) -> Rating:
    """Of the ordinary part of a claim, with each line's claims and their ordinary cost."""
    listing = model.listing
    sums = {"claims": np.ones(len(listing.amount)), "cost": listing.ordinary}
    rating = rate(
        listing.design, listing.covariates, model.draws, sums, new, listing.ranges if clip else None
    )
    return rating._replace(base=rating.base * model.balance)


def tariff(beliefs: Beliefs, new: pd.DataFrame, pricing: Pricing, premiums: pd.DataFrame) -> Tariff:
    """`premiums` are the posterior's for `new`."""
    if pricing.principle != "expected-value":
        raise DataError(
            "A tariff multiplies its factors, so it takes the expected-value principle."
        )
    roles = beliefs.history.schema.roles
    exposure = np.ones(len(new))
    if roles.exposure is not None:
        exposure = non_negative(find(new, roles.exposure, "the exposure"))
    claims = _claims(beliefs, new)
    cost = _cost(new, pricing, clip=beliefs.clip is not None)
    factor, posterior = premiums["capped_factor"].to_numpy(), premiums["premium"].to_numpy()
    technical = exposure * claims.values() * factor * cost.values() * (1 + pricing.loading)

    current = premiums["current"].to_numpy() if pricing.current else np.full(len(new), np.nan)
    lowest, highest = limits.band(current, pricing.max_change)
    rebalance = premiums.attrs.get("rebalance_factor", 1.0)
    balance = limits.scale_to(posterior.sum(), rebalance * technical, lowest, highest)
    premium = np.clip(balance * rebalance * technical, lowest, highest)
    gap = _gap(premium, posterior)

    keys = premiums[[name for name in (roles.entity, roles.time) if name is not None]]
    policies = keys.assign(factor=factor, premium=premium, posterior_premium=posterior)
    plan = workbook.Plan(
        keys=keys,
        exposure=exposure,
        claims=claims,
        cost=cost,
        factor=factor,
        current=current if pricing.current else None,
        max_change=pricing.max_change,
        multipliers={
            "Loading factor": 1 + pricing.loading,
            "Rebalancing": rebalance,
            "Balance": balance,
        },
        premium=premium,
        posterior=posterior,
    )
    by_name = {table.name: table.lines for table in claims.tables}
    of_cost = {table.name: table.lines for table in cost.ordinary.tables}
    return Tariff(claims.base, cost.ordinary.base, by_name, of_cost, policies, balance, gap, plan)


def _gap(premium: Array, posterior: Array) -> dict[str, float]:
    distance = np.abs(premium - posterior)
    relative = np.divide(distance, posterior, out=np.zeros(len(distance)), where=posterior > 0)
    return {
        "mean": float(distance.sum() / (posterior.sum() or 1)),
        "largest": float(relative.max()),
    }


def _claims(beliefs: Beliefs, new: pd.DataFrame) -> workbook.Product:
    """The rate of each row, at the walk's level in its period."""
    schema = beliefs.history.schema
    inputs = schema.design.clean(new).reset_index(drop=True)
    base_rate, reference, tables = frequency_rating(beliefs, inputs)
    if beliefs.draws.walk is not None:
        step = schema.calendar.steps(schema.roles.periods(new))
        level, periods = _calendar(beliefs, step)
        base_rate *= level
        if len(periods.lines) > 1:
            tables.append(periods)
            inputs[_PERIOD] = schema.calendar.labels(step).astype(str)
    return workbook.Product(base_rate, reference, tables, inputs)


def _calendar(beliefs: Beliefs, step: Array) -> tuple[float, Table]:
    """The walk's level in the first period to price, and the others' against it."""
    steps, draws = np.unique(step), beliefs.draws
    level = np.exp(draws.levels(steps[-1])[steps - draws.first_step]).mean(axis=1)
    labels = beliefs.history.schema.calendar.labels(steps).astype(str).rename(_PERIOD)
    lines = pd.DataFrame({"relativity": level / level[0]}, labels)
    return float(level[0]), Table((_PERIOD,), False, lines)


def _cost(new: pd.DataFrame, pricing: Pricing, clip: bool) -> workbook.Cost:
    costs = pricing.costs(new, clip)
    nothing = pd.DataFrame(index=range(len(new)))
    if isinstance(costs, GivenCosts):
        if isinstance(pricing.severity, str):
            return workbook.Cost(workbook.Product(1.0, {}, [], nothing), given=costs.mean)
        return workbook.Cost(workbook.Product(float(costs.mean[0]), {}, [], nothing))
    model, listing = costs.model, costs.model.listing
    inputs = listing.design.clean(new).reset_index(drop=True)
    base, reference, tables = cost_rating(model, inputs, clip)
    return workbook.Cost(
        workbook.Product(base, reference, tables, inputs),
        limits=costs.limits,
        large=_loading_by_limit(model, costs.limits, base),
        propensity=_propensity_by_cost(model) if model.slope else None,
    )


def _round_points(low: float, high: float, *more: float) -> Array:
    rounded = [float(f"{point:.3g}") for point in np.geomspace(low, high, 2000)]
    return np.unique(np.clip([*rounded, low, high, *more], low, high))


def _loading_by_limit(model: CostModel, limits: Array, base: float) -> Table:
    points = _round_points(limits.min(), limits.max(), model.listing.threshold)
    loading = model.tail(points)[0].mean(axis=1)
    lines = pd.DataFrame({"loading": loading}, pd.Index(points, name="Limit"))
    return Table(("Limit",), True, lines[fewest_points(points, loading + base)])


def _propensity_by_cost(model: CostModel) -> Table:
    points = _round_points(*np.exp(model.propensity.log_range))
    relativity = model.propensity(points)
    lines = pd.DataFrame({"relativity": relativity}, pd.Index(points, name=workbook.ORDINARY))
    return Table((workbook.ORDINARY,), True, lines[fewest_points(points, relativity)])
