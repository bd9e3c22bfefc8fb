"""What prices a study's renewals, and any later records: as quotes, or as an extract to renew."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, fold, has, non_negative, with_values
from bayeshf.data.panel.lines import BAND
from bayeshf.data.panel.rows import Schema
from bayeshf.data.records.memory import BookMemory, are_an_extract, quoted
from bayeshf.data.records.renewal import Renewed, renew
from bayeshf.errors import DataError, collected, warn, without
from bayeshf.fit import Fit
from bayeshf.pricing.bands import SizeExperience
from bayeshf.pricing.expected import expected_costs
from bayeshf.pricing.extrapolation import warn_if_it_matters
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.relativities import Experience
from bayeshf.pricing.rules import Pricing, refuse_unknown_selections, selected_product
from bayeshf.pricing.tariff import Tariff, explain, tariff
from bayeshf.pricing.totals import Totals, totals
from bayeshf.results.forecaster import Forecaster
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies.definition import read_records
from bayeshf.studies.expiring import as_last_insured
from bayeshf.studies.settings import KEYS, READING, take


@dataclass(frozen=True, eq=False)
class Pricer:
    """A study's fits with its rules.

    Attributes
    ----------
    fit, bands
        The fit of all claims, and any of the claims by size, which gives experience of their cost.
    options
        Those of `Pricing`, but for a fitted severity.
    rebalancing
        The off-balance factor that the study's own book came to, which later prices keep.
    expiring
        The details of the risks in the last period, if the study has kept them.
    bands_price
        The bands have rating factors of their own, and price alone, as in formats 1 and 2.
    apart
        The rows are quotes, so none bears on another.
    solving
        The off-balance factor is to be solved for on the rows that are priced.
    expiring_cover
        The pricer of the cover that the current premiums are for, if another layer is asked for.
    """

    fit: Fit
    severity: SeverityFit | None
    bands: Fit | None
    options: Mapping[str, Any]
    extrapolation: str
    book: BookMemory
    rebalancing: float | None = None
    expiring: pd.DataFrame | None = None
    bands_price: bool = False
    apart: bool = False
    solving: bool = False
    expiring_cover: "Pricer | None" = None

    @cached_property
    def pricing(self) -> Pricing:
        fitted: dict[str, Any] = {"severity": self.severity} if self.severity else {}
        if self.severity and self.bands and not self.bands_price:
            fitted["bands"] = SizeExperience.of(self.bands.forecaster, self.severity.cost_model)
        return Pricing(**{**self.options, **fitted})

    @property
    def in_money(self) -> bool:
        return self.severity is not None or "severity" in self.options

    @property
    def schema(self) -> Schema:
        return self.fit.spec.schema

    @property
    def forecaster(self) -> Forecaster:
        fit = self.bands if self.bands and self.bands_price else self.fit
        return replace(fit.forecaster.extrapolating(self.extrapolation), apart=self.apart)

    def request(
        self, source: Any, given: Mapping[str, Any], settings: Mapping[str, Any], quote: bool | None
    ) -> tuple["Pricer", Renewed]:
        """The pricer with the `given` options, and the rows to price from a file or a table.

        With `quote` each record is priced for its own term, and without it they are renewed. If it
        is `None` the records decide. The study's `settings` say how its files are read.
        """
        targeted = given.get("target_change") is not None
        if quote and (given.get("rebalance") or targeted):
            raise DataError(
                f"`{'target_change' if targeted else 'rebalance'}` would make a quote depend on "
                "the other rows. Quotes keep the study's off-balance factor, or have none with "
                "rebalance=False."
            )
        options = dict(given)
        reading = take(dict(settings), ("encoding", "decimal")) | take(options, READING)
        pricer = self._with_options(options)
        book, design = pricer.book, self.schema.design
        records = read_records(source, [*book.layout.keys, *design.levels], reading)
        if book.current is not None and not has(records, book.current) and "current" not in given:
            records = records.assign(**{book.current: np.nan})
        if "adjust" in given:
            refuse_unknown_selections(pricer.pricing.adjust, [records], [design])
        if quote is None:
            quote = not (given.get("rebalance") or targeted or are_an_extract(book, records))
        if quote:
            return replace(pricer, apart=True), Renewed.standing(quoted(book, records))
        renewed = renew(book, records)
        renewed.warn_of_surprises(self.schema.roles.ids(records), self.fit.forecaster.history.ids)
        return replace(pricer, solving="rebalance" in given or targeted), renewed

    def _with_options(self, given: Mapping[str, Any]) -> "Pricer":
        options = dict(given)
        extrapolation = options.pop("extrapolation", self.extrapolation)
        if unknown := sorted(set(options) - set(KEYS["premium"])):
            raise DataError(f"There is no option {unknown[0]!r}. Use {', '.join(KEYS['premium'])}.")
        basis = options.pop("current_basis", self.book.basis)
        book = replace(self.book, current=options.get("current", self.book.current), basis=basis)
        pricer = replace(self, severity=None, bands=None) if "severity" in options else self
        totals = ("rebalance", "target_change")  # a new one of these replaces both
        replaced = totals if any(name in options for name in totals) else ()
        options = {k: v for k, v in self.options.items() if k not in replaced} | options
        pricer = replace(pricer, options=options, book=book, extrapolation=extrapolation)
        # Current premiums that are named along with a layer are those of that layer.
        if "layer" not in given or "current" in given or self.expiring is None:
            return pricer
        as_studied = options | {"layer": self.options.get("layer")}
        return replace(pricer, expiring_cover=replace(pricer, options=as_studied))

    def without_band(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows without any column of the user's that would be taken for the size band."""
        return (
            rows.loc[:, [fold(name) != fold(BAND) for name in rows]] if self.bands_price else rows
        )

    def expected_costs(self, rows: pd.DataFrame, whole: bool = False) -> pd.DataFrame:
        """The rows' expected costs, without their slow intervals. `whole` ones ignore any layer."""
        bare = replace(self.pricing.bare(), layer=None) if whole else self.pricing.bare()
        return expected_costs(self.forecaster, self.without_band(rows), bare)

    def premiums(
        self, rows: pd.DataFrame, asked: Renewed | None, level: float | None = 0.9
    ) -> Premiums:
        """The rows' premiums, with the study's off-balance factor unless this is `solving`.

        Unless they were `asked` for as later records, the current premiums are the rows' own.
        """
        pricing = self.pricing
        with without("new-business") if self.apart else nullcontext():  # most quotes are for that
            costs = expected_costs(self.forecaster, self.without_band(rows), pricing, level, True)
            premiums = Premiums.of(costs, rows, pricing)
        own = np.ones(len(rows), bool) if asked is None else asked.renewed[asked.chosen]
        resized = ~own & self.book.sized  # the exposure is a size, and the expiring one is not kept
        if pricing.max_change is not None:
            now = premiums.costs["prior_cost"].to_numpy() * premiums.risks.selected
            renewed = premiums.risks.current > 0
            premiums = premiums.like_for_like(self._risk_changes(rows, now, renewed, own))
        if self.solving or not pricing.rebalance:
            return premiums.rebalanced().warn_of_held_risks(resized)
        if self.rebalancing is None:
            warn(
                "no-off-balance",
                "The study had no rows to rebalance, so these premiums have no off-balance factor. "
                "Run it again with `renewals`.",
            )
        return premiums.with_factor(self.rebalancing or 1.0).warn_of_held_risks(resized)

    def as_new_business(self, rows: pd.DataFrame, premiums: Premiums) -> Premiums:
        """The rows' `premiums` without their experience, their current premium or its caps."""
        prior, entity = premiums.costs["prior_cost"].to_numpy(), self.schema.roles.entity
        risks = premiums.risks._replace(current=np.full(len(rows), np.nan))
        has_margin = self.pricing.principle != "expected-value"
        if has_margin and entity is not None and entity not in self.schema.design.columns:
            unknown = self.without_band(with_values(rows, entity, np.nan))
            with collected():  # pricing has given these warnings
                costs = expected_costs(replace(self.forecaster, apart=True), unknown, self.pricing)
            risks = risks._replace(margin=costs["risk_margin"].to_numpy())
        costs = premiums.costs.assign(pure_premium=prior, charged_cost=prior)
        return Premiums(costs, premiums.pricing, risks)

    def _risk_changes(self, rows: pd.DataFrame, now: Array, renewed: Array, own: Array) -> Array:
        """Each row's a priori cost `now` over that of its expiring risk, or NaN if that is unknown.

        The `renewed` rows have a current premium, which for some is their `own` record's.
        """
        if (cover := self.expiring_cover) is not None:
            same_cover = cover._selected_costs(rows)
            of_details = cover._risk_changes(rows, same_cover, renewed, own)
            return of_details * np.where(now > 0, now, np.nan) / same_cover
        found = np.where(own, 1.0, np.nan)
        later = np.flatnonzero(~own & renewed)
        if self.expiring is None or not len(later):
            return found
        before, known, changed = as_last_insured(self.expiring, self.book.layout, rows.iloc[later])
        if not self.book.sized:  # otherwise the exposure is a size, which may have changed too
            found[later[known & ~changed]] = 1.0
        if changed.any():
            found[later[changed]] = now[later[changed]] / self._selected_costs(before[changed])
        return np.where(found > 0, found, np.nan)

    def _selected_costs(self, rows: pd.DataFrame) -> Array:
        """The rows' a priori costs with their selections, or NaN where they cannot be priced."""
        with collected(), suppress(DataError):
            cost = replace(self, apart=True).expected_costs(rows)["prior_cost"].to_numpy()
            cost = cost * selected_product(self.pricing.adjust, rows)
            return np.where(cost > 0, cost, np.nan)
        return np.full(len(rows), np.nan)

    def _shown(self, rows: pd.DataFrame, taken: pd.DataFrame) -> list[str]:
        """The columns that tell an entity's risks apart."""
        return [name for name in self.book.layout.on if has(rows, name) and name not in taken]

    def table(
        self, rows: pd.DataFrame, premiums: Premiums, renewed: Renewed | None
    ) -> pd.DataFrame:
        """The table that the user sees: the forecast and its premium, and then what was priced."""
        table, exposure = premiums.forecast_table(), self.schema.roles.exposure
        more = {"prior_cost": premiums.costs["prior_cost"].to_numpy()}
        if not (self.in_money or self.options):
            table, more = table.loc[:, :"extrapolated"], {}
        more["exposure"] = np.ones(len(rows))
        if exposure is not None:
            more["exposure"] = non_negative(find(rows, exposure, "the exposure"))
        keys = {name: find(rows, name, "a key").array for name in self._shown(rows, table)}
        table = table.assign(**more | keys)
        warn_if_it_matters(self.forecaster, self.without_band(rows), self.pricing, premiums.costs)
        if renewed is not None and self.book.renews and not self.apart:
            table["renewed"] = renewed.renewed[renewed.chosen]
            table.attrs["records"] = renewed.account
        last = [name for name in ("cost_factor", "risk_change") if name in table]
        return table[[*table.columns.drop(last), *last]]

    def totals(self, rows: pd.DataFrame, seed: int) -> Totals:
        rng = np.random.default_rng(seed)
        return totals(self.forecaster, self.without_band(rows), self.pricing, None, rng)

    def tariff(self, rows: pd.DataFrame, premiums: Premiums, past: Experience | None) -> Tariff:
        shown = self._shown(rows, premiums.keys)
        return tariff(self.forecaster, self.without_band(rows), premiums, shown, past=past)

    def explain(self, rows: pd.DataFrame, premiums: Premiums) -> pd.DataFrame:
        shown = self._shown(rows, premiums.keys)
        return explain(self.forecaster, self.without_band(rows), premiums, shown)
