"""What prices a study's renewals, and any later records in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.amounts.fit import SeverityFit
from bayeshf.data.columns import find, fold, has, non_negative
from bayeshf.data.panel.lines import BAND
from bayeshf.data.panel.rows import Schema
from bayeshf.data.records.renewal import Renewal
from bayeshf.errors import DataError
from bayeshf.fit import Fit, priced
from bayeshf.pricing import changes
from bayeshf.pricing.premiums import Pricing, price
from bayeshf.pricing.tariff import Tariff, tariff
from bayeshf.pricing.totals import Totals, totals
from bayeshf.results.predictive import Forecaster

_COUNTS = ("prior_mean", "factor", "mean", "sd", "lower", "upper", "p_zero")
_RENAMED = {"lower": "pure_premium_lower", "upper": "pure_premium_upper"}
_RENAMED |= {f"count_{name}": name for name in _COUNTS}


def forecast_table(premiums: Any) -> Any:
    """From premiums `with_counts`: the columns of a forecast, and then those of the money."""
    columns = list(premiums.columns)
    keys = columns[: columns.index("count_prior_mean")]
    if clash := set(keys) & set(_RENAMED.values()):
        raise DataError(f"Column {clash.pop()!r} has the name of a result column. Rename it.")
    money = [name for name in columns[columns.index("severity") :] if name != "extrapolated"]
    order = [*keys, *(f"count_{name}" for name in _COUNTS), "extrapolated", *money]
    return premiums[order].rename(columns=_RENAMED)


@dataclass(frozen=True, eq=False)
class Pricer:
    """A study's fits with its rules.

    Attributes
    ----------
    fit, bands
        The fit of all claims, and that of the claims by size, which prices if there is one.
    options
        Those of `Pricing`, but for a fitted severity.
    renewal
        How raw records become rows, if the study was of such.
    rebalancing
        The factor that the study's renewals came to, which later quotes keep.
    """

    fit: Fit
    severity: SeverityFit | None
    bands: Fit | None
    options: Mapping[str, Any]
    extrapolation: str
    renewal: Renewal | None
    rebalancing: float | None = None

    @property
    def pricing(self) -> Pricing:
        return Pricing(**{**self.options, **({"severity": self.severity} if self.severity else {})})

    @property
    def in_money(self) -> bool:
        return self.severity is not None or "severity" in self.options

    @property
    def schema(self) -> Schema:
        return self.fit.fitted.spec.schema

    @property
    def forecaster(self) -> Forecaster:
        return (self.bands or self.fit).fitted.forecaster(self.extrapolation)

    def bare(self) -> "Pricer":
        """For pure premiums alone."""
        return replace(self, options={k: v for k, v in self.options.items() if k == "severity"})

    def rows(self, records: pd.DataFrame) -> pd.DataFrame:
        """From the layout that the study took. Rows without a period are for the next one."""
        if self.renewal is not None:
            return self.renewal.rows(records)
        schema, following = self.schema, self.fit.fitted.spec.summary.span.stop
        if has(records, schema.roles.time):
            return records
        return records.assign(**{schema.roles.time: schema.calendar.label(following)})

    def without_band(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A column of the user's own must not be taken for the size band."""
        return rows.loc[:, [fold(name) != fold(BAND) for name in rows]] if self.bands else rows

    def premiums(self, rows: pd.DataFrame, level: float = 0.9) -> pd.DataFrame:
        """With counts. Once the `rebalancing` is known, no row's price depends on the others."""
        pricing, rows = self.pricing, self.without_band(rows)
        if self.rebalancing is None:
            return priced(self.bands or self.fit, rows, pricing, self.extrapolation, level, True)
        table = price(self.forecaster, rows, pricing, level, with_counts=True)
        rules = pricing.rebalance, pricing.max_change, pricing.min_premium
        return changes.rebalanced(table, *rules, factor=self.rebalancing)

    def expected_costs(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Without intervals and the counts' own columns, which take most of the time."""
        return price(self.forecaster, self.without_band(rows), self.pricing, None)

    def _shown(self, rows: pd.DataFrame, taken: pd.DataFrame) -> list[str]:
        """The columns that tell an entity's risks apart."""
        names = self.renewal.layout.on if self.renewal else ()
        return [name for name in names if has(rows, name) and name not in taken]

    def table(self, rows: pd.DataFrame, premiums: pd.DataFrame) -> pd.DataFrame:
        """What the user sees: `forecast_table`, and then what was priced."""
        table, exposure = forecast_table(premiums), self.schema.roles.exposure
        more = {"prior_cost": premiums["count_prior_cost"].to_numpy()}
        if not (self.in_money or self.options):
            table, more = table.loc[:, :"extrapolated"], {}
        more["exposure"] = (
            np.ones(len(rows))
            if exposure is None
            else non_negative(find(rows, exposure, "the exposure"))
        )
        return table.assign(
            **more, **{name: find(rows, name, "a key").array for name in self._shown(rows, table)}
        )

    def totals(self, rows: pd.DataFrame, seed: int) -> Totals:
        return totals(
            self.forecaster,
            self.without_band(rows),
            self.pricing,
            None,
            np.random.default_rng(seed),
        )

    def tariff(self, rows: pd.DataFrame, premiums: pd.DataFrame, balanced: bool = True) -> Tariff:
        return tariff(
            self.forecaster,
            self.without_band(rows),
            self.pricing,
            premiums,
            self._shown(rows, premiums),
            balanced,
        )

    def explain(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Each row's steps, which are the same whatever is priced beside it."""
        return self.tariff(rows, self.premiums(rows), balanced=False).explain()
