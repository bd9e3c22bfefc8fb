"""What a study has found, for its report, its files and its screen."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.fit import Fit
from bayeshf.pricing import changes, outcomes
from bayeshf.pricing.factors import Factors
from bayeshf.pricing.tariff import Tariff
from bayeshf.pricing.totals import Totals
from bayeshf.results.summaries import divergences
from bayeshf.studies import previous
from bayeshf.studies.definition import Definition
from bayeshf.studies.folder import TABLES
from bayeshf.studies.inputs import Inputs
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.ranking import Ranking

LARGEST_COUNT = 8


class Caution(NamedTuple):
    """A warning, with the share of the cost at `stake` if known. One `aside` moves no price."""

    subject: str
    text: str
    stake: float | None
    aside: bool


class HoldoutCosts(NamedTuple):
    """The holdout's `rows`, and their `table` of `hf.checks.holdout_costs`."""

    rows: pd.DataFrame
    table: pd.DataFrame


class Holdout(NamedTuple):
    """Every class's `scores`, and the leading class's `check` of totals and numbers by row."""

    scores: pd.DataFrame
    check: pd.DataFrame
    rows: pd.DataFrame
    costs: HoldoutCosts | None = None


class Prices(NamedTuple):
    """What priced, its `premiums` with counts, where a claim may cost 1, and the user's `table`."""

    pricer: Pricer
    premiums: pd.DataFrame
    table: pd.DataFrame
    totals: Totals
    tariff: Tariff | None


@dataclass(frozen=True, eq=False)
class Findings:
    """`fits` saw the rows before the holdout, and the `pricer` all rows.

    `previous` is last year's pricer, with the table that it priced.
    """

    definition: Definition
    inputs: Inputs
    fits: dict[str, Fit]
    ranking: Ranking
    pricer: Pricer
    holdout: Holdout | None
    prices: Prices | None
    previous: tuple[Pricer, pd.DataFrame | None] | None
    cautions: list[Caution]
    truth: Mapping[str, float] | None

    @property
    def warnings(self) -> list[str]:
        return [f"{caution.subject}: {caution.text}" for caution in self.cautions]

    @property
    def title(self) -> str:
        if self.definition.title or self.inputs.to_price is None:
            return self.definition.title or "Experience rating"
        what = "Premiums" if self.pricer.in_money else "Expected claims"
        return f"{what} for {self.periods(self.inputs.to_price)}"

    @cached_property
    def factors(self) -> dict[str, Factors]:
        return previous.factors_of(self.pricer)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame | None]:
        """Those of a `Study`, by name."""
        holdout, prices, inputs = self.holdout, self.prices, self.inputs
        summaries = {name: fit.summary() for name, fit in self.fits.items()}
        found = {
            "diagnostics": self.diagnostics(),
            "parameters": pd.concat(summaries, names=["class"]),
            "comparison": self.ranking.table,
        }
        if holdout is not None:
            found |= {"scores": holdout.scores, "check": holdout.check}
        if holdout is not None and holdout.costs is not None:
            found["cost_check"] = outcomes.by_decile(holdout.costs.table, 10)
            found["cost_scores"] = outcomes.scores(holdout.costs.table, 0.9, self.definition.seed)
        if prices is not None:
            found["forecast"] = prices.table
        if prices is not None and prices.pricer.pricing.current:
            found["changes"] = changes.by_size(prices.table)
        if inputs.reconciliation is not None:
            numbers = pd.Series(inputs.reconciliation, name="number")
            found["reconciliation"] = numbers.rename_axis("item").to_frame()
        if inputs.claims is not None:
            found["amounts"] = inputs.claims.by_period(inputs.panel.schema.calendar)
        return dict.fromkeys(TABLES) | found | self._against_last_year()

    def _against_last_year(self) -> dict[str, pd.DataFrame]:
        if self.previous is None:
            return {}
        (before, priced), rows = self.previous, self.inputs.to_price
        found = {
            "relativity_changes": previous.relativity_changes(
                self.factors, previous.factors_of(before)
            )
        }
        if (
            self.prices
            and rows is not None
            and priced is not None
            and before.in_money
            and self.pricer.in_money
        ):
            found["movements"] = previous.movements(before, priced, rows, self.prices.table)
        return found

    def periods(self, rows: pd.DataFrame) -> str:
        """`2011`, or `period 168` where the number alone would not read as a time."""
        schema = self.inputs.panel.schema
        steps = schema.calendar.steps(schema.roles.periods(rows))
        named = schema.calendar.between(steps)
        layout = self.definition.records
        if (
            layout is not None
            and layout.periods.first_day(np.zeros(1, int))[0]
            and not np.ptp(steps)
        ):
            return f"{named}/{(steps[0] + 1) % 100:02}"
        return f"period{'s' if np.ptp(steps) else ''} {named}" if self.unit == "period" else named

    @property
    def unit(self) -> str:
        """Plain integers such as 2024 are spoken of as years."""
        panel = self.inputs.panel
        unit = panel.schema.calendar.unit
        return "year" if unit == "period" and 1900 < panel.span.start < 2100 else unit

    def diagnostics(self) -> pd.DataFrame:
        lines = {}
        for name, fit in self.fits.items():
            table, tree = fit.summary(), fit.fitted.tree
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
