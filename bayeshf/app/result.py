"""The result of `hf.study`."""

from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path

import pandas as pd

from bayeshf.app import export, report
from bayeshf.app.findings import Findings
from bayeshf.errors import warn
from bayeshf.pricing import changes
from bayeshf.results.files import check_folder, replacing

_TABLES = (
    "diagnostics",
    "parameters",
    "comparison",
    "scores",
    "check",
    "forecast",
    "changes",
    "reconciliation",
)
FILES = (
    "report.html",
    "fit.nc",
    "severity.nc",
    "tariff.xlsx",
    *(f"{name}.csv" for name in _TABLES),
)


class Study:
    """A finished study. As a notebook cell's value it shows its report.

    Attributes
    ----------
    fit : Fit
        The leading class, fitted to all periods.
    fits : dict
        Every class, fitted to the periods before the holdout.
    severity, totals, tariff
        The fit of the amounts, and the results of `Fit.total` and `Fit.tariff`, or `None`.
    diagnostics, parameters, comparison, scores, check, forecast, changes, reconciliation
        The tables that `save` writes, or `None` for those that this study does not have.
    warnings : list of str
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        holdout, prices, counts = findings.holdout, findings.prices, findings.inputs.reconciliation
        self.fit, self.fits, self.severity = findings.final, findings.fits, findings.severity
        self.warnings = findings.warnings
        self.diagnostics, self.comparison = findings.diagnostics(), findings.ranking.table
        summaries = {name: fit.summary() for name, fit in findings.fits.items()}
        self.parameters = pd.concat(summaries, names=["class"])
        self.scores, self.check = holdout and holdout.scores, holdout and holdout.check
        self.totals, self.tariff = prices and prices.totals, prices and prices.tariff
        self.forecast = self.changes = self.reconciliation = None
        if prices is not None:
            priced = findings.in_money or findings.definition.premium
            self.forecast = prices.table if priced else prices.table.loc[:, :"extrapolated"]
            self.changes = changes.by_size(prices.table) if prices.pricing.current else None
        if counts is not None:
            self.reconciliation = pd.Series(counts, name="number").rename_axis("item").to_frame()

    def __repr__(self) -> str:
        return f"<Study {self._findings.definition.title!r}. {self._findings.ranking.verdict}>"

    def _repr_html_(self) -> str:
        """In a frame, so that the report's styles and the notebook's leave each other alone."""
        page = self._page.replace("<head>", '<head><base href="about:srcdoc">', 1)
        style = "width:100%;height:40rem;border:0"
        return f'<iframe srcdoc="{escape(page)}" sandbox style="{style}"></iframe>'

    @cached_property
    def _page(self) -> str:
        return report.render(self._findings)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the report, the tables as CSV, the fits, and any tariff."""
        folder = Path(folder).expanduser()
        check_folder(folder)
        page = self._page
        folder.mkdir(parents=True, exist_ok=True)
        saved = {"fit.nc": self.fit, "severity.nc": self.severity, "tariff.xlsx": self.tariff}
        saved |= {f"{name}.csv": getattr(self, name) for name in _TABLES}
        for name, item in saved.items():
            if isinstance(item, pd.DataFrame):
                table = item if name == "forecast.csv" else item.reset_index()
                export.write_table(table, folder / name)
            elif item is not None:
                item.save(folder / name)
            elif (folder / name).exists():
                warn(f"{folder / name} is not from this study, which has no {Path(name).stem}.")
        with replacing(folder / "report.html") as partial:
            partial.write_text(page, encoding="utf-8")
