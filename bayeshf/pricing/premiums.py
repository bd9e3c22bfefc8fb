"""Priced rows: their expected costs taken through the steps, and the tables that show them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.cluster import on_new_rows
from bayeshf.core.arrays import Array
from bayeshf.data.columns import as_table, is_lazy
from bayeshf.errors import DataError
from bayeshf.pricing import changes, steps
from bayeshf.pricing.expected import COUNT_SPREAD, expected_costs
from bayeshf.pricing.rules import Pricing, refuse_unknown_selections, selected_product
from bayeshf.pricing.steps import Risks
from bayeshf.results.forecaster import Forecaster

_OF_COUNTS = ("prior_mean", "factor", "expected_claims")
_OF_COSTS = ("severity", "pure_premium", "lower", "upper", "loss_sd", "capped_factor")


@dataclass(frozen=True, eq=False)
class Premiums:
    """Rows with their `expected_costs`, and the rules that take those to premiums.

    `risk_change` is what has moved each current premium to the risk as it now is. It is NaN where
    the expiring risk is not known.
    """

    costs: pd.DataFrame
    pricing: Pricing
    risks: Risks
    risk_change: Array | None = None

    @classmethod
    def of(cls, costs: pd.DataFrame, rows: pd.DataFrame, pricing: Pricing) -> "Premiums":
        """Price rows before any rebalancing, so that no premium depends on another."""
        current = np.full(len(rows), np.nan)
        if pricing.current is not None:
            current = changes.current_premiums(rows, pricing.current)
        covered, margin = costs["prior_mean"].to_numpy() > 0, costs["risk_margin"].to_numpy()
        return cls(
            costs,
            pricing,
            Risks(covered, current, margin, selected_product(pricing.adjust, rows)),
        )

    def through(self, chosen: tuple[steps.Step, ...], cost: str = "charged_cost") -> Array:
        """One of the costs, taken through some of the steps."""
        return steps.run(self.costs[cost].to_numpy(), self.pricing, self.risks, chosen)

    @cached_property
    def premium(self) -> Array:
        return self.through(steps.STEPS)

    @cached_property
    def unlimited(self) -> Array:
        """The premiums without any cap on the experience factor or on the change."""
        return self.through((*steps.CHOSEN, steps.MINIMUM), "pure_premium")

    @property
    def limited(self) -> Array:
        return self.premium != self.through((*steps.BEFORE_CAPS, steps.MINIMUM))

    @property
    def held_back(self) -> float:
        """How far the caps move the premiums, up and down, as a share of the expected cost."""
        moved = np.abs(self.premium - self.through((*steps.BEFORE_CAPS, steps.MINIMUM)))
        return float(moved.sum() / (self.costs["pure_premium"].sum() or 1))

    @property
    def keys(self) -> pd.DataFrame:
        return self.costs.loc[:, :"prior_mean"].iloc[:, :-1]

    def with_factor(self, rebalancing: float) -> "Premiums":
        return replace(self, risks=self.risks._replace(rebalancing=rebalancing))

    def like_for_like(self, risk_change: Array) -> "Premiums":
        """The premiums whose caps hold the rate, and not a change of the risk."""
        current = self.risks.current * np.nan_to_num(risk_change, nan=1)
        return replace(self, risks=self.risks._replace(current=current), risk_change=risk_change)

    def warn_of_held_risks(self, resized: Array | bool = False) -> "Premiums":
        """Name the capped rows that may be other risks than those of their current premium.

        Those are the rows whose expiring risk is not known, and those that may be `resized`.
        """
        if self.pricing.max_change is not None:
            unknown = True if self.risk_change is None else np.isnan(self.risk_change) | resized
            free = [
                self.through(steps.BEFORE_CAPS, cost) for cost in ("charged_cost", "prior_cost")
            ]
            changes.warn_of_held_risks(
                self.keys.iloc[:, 0], self.limited & unknown, self.premium, *free
            )
        return self

    def rebalanced(self) -> "Premiums":
        """The premiums with the off-balance factor, if the rules ask for one."""
        if not self.pricing.rebalance:
            return self
        found = self.with_factor(self._off_balance(self.pricing))
        renewed = ~np.isnan(self.risks.current)
        rising = found.premium > self.risks.current
        changes.warn_if_all_move_alike(found.limited[renewed], rising[renewed], found.held_back)
        if not renewed.all():
            found.warn_of_off_balance()
        return found

    def _off_balance(self, rules: Pricing) -> float:
        current, (lowest, highest) = self.risks.current, steps.bounds(rules, self.risks)
        if rules.rebalance == "current":
            counted, target = (
                ~np.isnan(current),
                np.nansum(current) * (1 + (rules.target_change or 0)),
            )
        else:
            counted, target = np.ones(len(current), bool), self.unlimited.sum()
        wanted = self.through(steps.CHOSEN)
        return changes.scale_to(target, wanted[counted], lowest[counted], highest[counted])

    def warn_of_off_balance(self) -> None:
        """Warn if new business pays for what `max_change` spares the renewals."""
        if self.pricing.rebalance and self.pricing.max_change is not None:
            without_caps = self._off_balance(replace(self.pricing, max_change=None, min_premium=0))
            free = self.premium[~self.limited].sum() / (self.costs["pure_premium"].sum() or 1)
            changes.warn_of_off_balance(self.risks.rebalancing, without_caps, free)

    def table(self) -> pd.DataFrame:
        """The result of `Fit.premiums`."""
        costs, pricing = self.costs, self.pricing
        table = costs[[*self.keys, *_OF_COUNTS, *_OF_COSTS]]
        table = table.assign(premium=self.premium, extrapolated=costs["extrapolated"].to_numpy())
        more: dict[str, Array] = {}
        if pricing.model is not None:
            more |= {name: costs[name].to_numpy() for name in ("ordinary_cost", "large_loading")}
        if pricing.bands is not None:
            more["cost_factor"] = costs["cost_factor"].to_numpy()
        if pricing.current or pricing.rebalance:
            more["unlimited_premium"] = self.unlimited
        if pricing.current:
            current = self.risks.current
            more |= {
                "current": current,
                "change": self.premium / current - 1,
                "limited": self.limited,
            }
        if self.risk_change is not None:
            more["risk_change"] = self.risk_change
        if pricing.adjust:
            more["adjustment"] = np.asarray(self.risks.selected)
        _refuse_clash(self.keys, ["premium", *more])
        table = table.assign(**more)
        if pricing.rebalance:
            table.attrs["rebalance_factor"] = self.risks.rebalancing
        return table

    def forecast_table(self) -> pd.DataFrame:
        """The columns of a forecast, and then those of the money. The costs are `with_counts`."""
        _refuse_clash(self.keys, ["mean", *COUNT_SPREAD])
        names = {
            "expected_claims": "mean",
            "lower": "pure_premium_lower",
            "upper": "pure_premium_upper",
        }
        table = self.table().rename(columns=names)
        table = table.assign(
            **{name: self.costs[f"count_{name}"].to_numpy() for name in COUNT_SPREAD}
        )
        first = [*self.keys, "prior_mean", "factor", "mean", *COUNT_SPREAD, "extrapolated"]
        return table[[*first, *table.columns.drop(first)]]


def _refuse_clash(keys: pd.DataFrame, names: list[str]) -> None:
    if clash := [name for name in keys if name in names]:
        raise DataError(f"Column {clash[0]!r} has the name of a result column. Rename it.")


def _partition_table(
    forecaster: Forecaster, new: pd.DataFrame, pricing: Pricing, level: float, with_counts: bool
) -> pd.DataFrame:
    """Price one Dask partition, without rebalancing."""
    found = Premiums.of(expected_costs(forecaster, new, pricing, level, with_counts), new, pricing)
    return found.forecast_table() if with_counts else found.table()


def _check_selections(forecaster: Forecaster, new: Any, pricing: Pricing) -> None:
    of_amounts = [pricing.model.spec.listing.design] if pricing.model else []
    refuse_unknown_selections(pricing.adjust, [new], [forecaster.schema.design, *of_amounts])


def premiums_of(
    forecaster: Forecaster,
    new: pd.DataFrame,
    pricing: Pricing,
    level: float | None,
    with_counts: bool = False,
) -> Premiums:
    """Price rows in this process, and rebalance them together."""
    _check_selections(forecaster, new, pricing)
    costs = on_new_rows(forecaster, expected_costs, new, pricing, level, with_counts)
    return Premiums.of(costs, new, pricing).rebalanced().warn_of_held_risks()


def priced(
    forecaster: Forecaster,
    new: Any,
    pricing: Pricing,
    level: float,
    with_counts: bool = False,
) -> Any:
    """The table of premiums, with the count forecast's columns if `with_counts`."""
    if not is_lazy(new):
        found = premiums_of(forecaster, as_table(new), pricing, level, with_counts)
        return found.forecast_table() if with_counts else found.table()
    if pricing.rebalance:
        raise DataError("Rebalancing needs all rows in one process. Give new.compute().")
    _check_selections(forecaster, new, pricing)
    return on_new_rows(forecaster, _partition_table, new, pricing, level, with_counts)
