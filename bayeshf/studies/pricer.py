"""What prices a study's renewals, and any later records in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data.columns import find, fold, has, non_negative
from bayeshf.data.panel.lines import BAND
from bayeshf.data.panel.rows import Schema
from bayeshf.data.records.memory import BookMemory
from bayeshf.errors import warn
from bayeshf.fit import Fit
from bayeshf.pricing.expected import expected_costs
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.rules import Pricing
from bayeshf.pricing.tariff import Tariff, explain, tariff
from bayeshf.pricing.totals import Totals, totals
from bayeshf.results.forecaster import Forecaster
from bayeshf.severity.fit import SeverityFit


@dataclass(frozen=True, eq=False)
class Pricer:
    """A study's fits with its rules.

    Attributes
    ----------
    fit, bands
        The fit of all claims, and that of the claims by size, which prices if there is one.
    options
        Those of `Pricing`, but for a fitted severity.
    rebalancing
        The off-balance factor that the study's own book came to, which later prices keep.
    apart
        The rows are quotes, so none bears on another.
    """

    fit: Fit
    severity: SeverityFit | None
    bands: Fit | None
    options: Mapping[str, Any]
    extrapolation: str
    book: BookMemory
    rebalancing: float | None = None
    apart: bool = False

    @property
    def pricing(self) -> Pricing:
        return Pricing(**{**self.options, **({"severity": self.severity} if self.severity else {})})

    @property
    def in_money(self) -> bool:
        return self.severity is not None or "severity" in self.options

    @property
    def schema(self) -> Schema:
        return self.fit.spec.schema

    @property
    def forecaster(self) -> Forecaster:
        found = (self.bands or self.fit).forecaster.extrapolating(self.extrapolation)
        return replace(found, apart=self.apart)

    def without_band(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A column of the user's own must not be taken for the size band."""
        return rows.loc[:, [fold(name) != fold(BAND) for name in rows]] if self.bands else rows

    def expected_costs(self, rows: pd.DataFrame, whole: bool = False) -> pd.DataFrame:
        """Without intervals, which take most of the time. Costs are `whole` without any layer."""
        bare = replace(self.pricing.bare(), layer=None) if whole else self.pricing.bare()
        return expected_costs(self.forecaster, self.without_band(rows), bare)

    def premiums(
        self, rows: pd.DataFrame, level: float | None = 0.9, solve: bool = False
    ) -> Premiums:
        """With the study's off-balance factor, unless asked to `solve` for that of these rows."""
        pricing = self.pricing
        costs = expected_costs(self.forecaster, self.without_band(rows), pricing, level, True)
        premiums = Premiums.of(costs, rows, pricing)
        if solve or not pricing.rebalance:
            return premiums.rebalanced()
        if self.rebalancing is None:
            warn(
                "no-off-balance",
                "The study had no rows to rebalance, so these premiums have no off-balance factor. "
                "Run it again with `renewals`.",
            )
        return premiums.with_factor(self.rebalancing or 1.0)

    def _shown(self, rows: pd.DataFrame, taken: pd.DataFrame) -> list[str]:
        """The columns that tell an entity's risks apart."""
        return [name for name in self.book.layout.on if has(rows, name) and name not in taken]

    def table(self, rows: pd.DataFrame, premiums: Premiums) -> pd.DataFrame:
        """What the user sees: the forecast and its premium, and then what was priced."""
        table, exposure = premiums.forecast_table(), self.schema.roles.exposure
        more = {"prior_cost": premiums.costs["prior_cost"].to_numpy()}
        if not (self.in_money or self.options):
            table, more = table.loc[:, :"extrapolated"], {}
        more["exposure"] = np.ones(len(rows))
        if exposure is not None:
            more["exposure"] = non_negative(find(rows, exposure, "the exposure"))
        keys = {name: find(rows, name, "a key").array for name in self._shown(rows, table)}
        return table.assign(**more | keys)

    def totals(self, rows: pd.DataFrame, seed: int) -> Totals:
        rng = np.random.default_rng(seed)
        return totals(self.forecaster, self.without_band(rows), self.pricing, None, rng)

    def tariff(self, rows: pd.DataFrame, premiums: Premiums) -> Tariff:
        shown = self._shown(rows, premiums.keys)
        return tariff(self.forecaster, self.without_band(rows), premiums, shown)

    def explain(self, rows: pd.DataFrame, premiums: Premiums) -> pd.DataFrame:
        shown = self._shown(rows, premiums.keys)
        return explain(self.forecaster, self.without_band(rows), premiums, shown)
