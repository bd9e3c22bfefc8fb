"""What a study has found, for its report, its files and its screen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.amounts.severity import SeverityFit
from bayeshf.app.definition import Definition
from bayeshf.app.inputs import Inputs
from bayeshf.app.ranking import Ranking
from bayeshf.fit import Fit, fitted_of
from bayeshf.pricing.premiums import Pricing
from bayeshf.pricing.tariff import Tariff
from bayeshf.pricing.totals import Totals
from bayeshf.results.summaries import divergences


class Holdout(NamedTuple):
    """Every class's `scores`, and the leading class's `check` of totals and numbers by row."""

    scores: pd.DataFrame
    check: pd.DataFrame
    rows: pd.DataFrame


class Prices(NamedTuple):
    """The `fit` that priced, and the table of forecasts and premiums, where a claim may cost 1."""

    fit: Fit
    pricing: Pricing
    table: pd.DataFrame
    totals: Totals
    tariff: Tariff | None


@dataclass(frozen=True, eq=False)
class Findings:
    """`fits` saw the rows before the holdout. `final` is the leading class, fitted to all rows."""

    definition: Definition
    inputs: Inputs
    fits: dict[str, Fit]
    ranking: Ranking
    final: Fit
    severity: SeverityFit | None
    holdout: Holdout | None
    prices: Prices | None
    warnings: list[str]
    truth: Mapping[str, float] | None

    @property
    def in_money(self) -> bool:
        return self.severity is not None or "severity" in self.definition.premium

    def periods(self, rows: pd.DataFrame) -> str:
        """`2011`, or `period 168` where the number alone would not read as a time."""
        schema = self.inputs.panel.schema
        steps = schema.calendar.steps(schema.roles.periods(rows))
        named = schema.calendar.between(steps)
        numbered = schema.calendar.frequency is None and not 1900 < steps.min() < 2100
        return f"{self.unit}{'s' if np.ptp(steps) else ''} {named}" if numbered else named

    @property
    def unit(self) -> str:
        """Plain integers such as 2024 are spoken of as years."""
        panel = self.inputs.panel
        unit = panel.schema.calendar.unit
        return "year" if unit == "period" and 1900 < panel.span.start < 2100 else unit

    def diagnostics(self) -> pd.DataFrame:
        lines = {}
        for name, fit in self.fits.items():
            table, tree = fit.summary(), fitted_of(fit).tree
            line: dict[str, Any] = {
                k: table["estimate"].get(k, np.nan) for k in ("beta0", "p", "q")
            }
            if fit.method == "nuts":
                line["max_r_hat"] = table["r_hat"].max()
                line["min_ess_bulk"] = table["ess_bulk"].min()
                line["divergences"] = divergences(tree)
            elif fit.method == "laplace":
                line |= {key: tree.attrs[key] for key in ("pareto_k", "importance_ess")}
            else:
                line |= {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
            lines[name] = line | {"converged": fit.converged}
        return pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="class"))

    def recovery(self) -> pd.DataFrame:
        """For simulated data, the true parameters beside the true class's estimates."""
        table = self.fits["constant"].summary()[["estimate", "lower", "upper"]]
        table.insert(0, "true", pd.Series(self.truth))
        return table.assign(covered=table["true"].between(table["lower"], table["upper"]))
