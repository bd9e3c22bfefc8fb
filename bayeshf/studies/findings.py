"""What a study has found, for its report, its files and its screen."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.errors import Note
from bayeshf.fit import Fit
from bayeshf.pricing import changes, outcomes
from bayeshf.pricing.factors import Factors
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.tariff import Tariff
from bayeshf.pricing.totals import Totals
from bayeshf.results.summaries import divergences
from bayeshf.studies.definition import Definition
from bayeshf.studies.folder import BASELINE, TABLES
from bayeshf.studies.inputs import Inputs
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.ranking import Ranking
from bayeshf.studies.relativities import factors_of

LARGEST_COUNT = 8


class Caution(NamedTuple):
    """A warning, and what it is about. One `aside` moves no price."""

    subject: str
    note: Note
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
    by_previous: pd.DataFrame
    costs: HoldoutCosts | None = None


class Prices(NamedTuple):
    """What priced, its `premiums`, where a claim may cost 1, and the user's `table`."""

    pricer: Pricer
    premiums: Premiums
    table: pd.DataFrame
    totals: Totals


@dataclass(frozen=True, eq=False)
class Findings:
    """`fits` saw the rows before the holdout, and the `pricer` all rows.

    The `tariff` is the pricer's. Without renewals, `prices` are the holdout's as they would have
    been made beforehand, and the `baseline` has those rows a priori under the pricer.
    """

    definition: Definition
    inputs: Inputs
    fits: dict[str, Fit]
    ranking: Ranking
    pricer: Pricer
    holdout: Holdout | None
    prices: Prices | None
    tariff: Tariff | None
    baseline: pd.DataFrame | None
    since_last_year: dict[str, pd.DataFrame]
    inputs_read: dict[str, dict[str, str]]
    cautions: list[Caution]
    truth: Mapping[str, float] | None

    @property
    def warnings(self) -> list[Note]:
        return [
            Note.of(each.note.code, f"{each.subject}: {each.note}", stake=each.note.stake)
            for each in self.cautions
        ]

    @cached_property
    def about(self) -> dict[str, Any]:
        """What `study.json` says of the study, besides its rules."""
        sign_off = {
            "inputs": self.inputs_read,
            "date": date.today().isoformat(),
            "versions": {name: version(name) for name in ("bayeshf", "pymc")},
        }
        found = {"title": self.title, "verdict": self.ranking.verdict, "warnings": self.warnings}
        return found | {"settings": self.definition.plain, "sign_off": sign_off}

    @property
    def title(self) -> str:
        if self.definition.title or self.inputs.to_price is None:
            return self.definition.title or "Experience rating"
        what = "Premiums" if self.pricer.in_money else "Expected claims"
        beforehand = ", as set beforehand" if self.inputs.renewals is None else ""
        return f"{what} for {self.periods(self.inputs.to_price)}{beforehand}"

    @cached_property
    def factors(self) -> dict[str, Factors]:
        return factors_of(self.pricer)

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
            found["amounts"] = inputs.claims.by_period(inputs.panel.schema.time_axis)
        return dict.fromkeys(TABLES) | found | self.since_last_year | {BASELINE: self.baseline}

    def periods(self, rows: pd.DataFrame) -> str:
        """`2011`, or `period 168` where the number alone would not read as a time."""
        schema = self.inputs.panel.schema
        steps = schema.time_axis.steps(schema.roles.periods(rows))
        named = schema.time_axis.between(steps)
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
        unit = panel.schema.time_axis.unit
        return "year" if unit == "period" and 1900 < panel.span.start < 2100 else unit

    def diagnostics(self) -> pd.DataFrame:
        lines = {}
        for name, fit in self.fits.items():
            table, tree = fit.summary(), fit.tree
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
