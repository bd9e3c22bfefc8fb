"""A tariff as a workbook whose own formulas price each row. Users' text is written as text."""

import re
from collections.abc import Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.errors import DataError
from bayeshf.pricing.rating import Table
from bayeshf.results.files import replacing

EXCEL_ROWS = 1_048_575
ORDINARY = "Ordinary cost"
_TITLES = {"lower": "5%", "upper": "95%"}
_STYLES = {"relativity": "ratio", "lower": "ratio", "upper": "ratio", "claims": "whole"}
_NOTES = (
    "Each row of Renewals is priced by its own formulas, from this sheet and the tables after it.",
    "Premium = expected claims × cost of a claim × the factors above, within the largest change.",
    "A number between two lines of a table is interpolated. One beyond them takes the last line.",
    "A label that its table lacks gives #DIV/0!. Add a line for it inside the table.",
    "The model's premium averages over all its uncertainty at once, so it differs a little.",
)


class Product(NamedTuple):
    """A base value times one relativity from each table, for the rows `inputs`."""

    base: float
    reference: dict[str, object]
    tables: list[Table]
    inputs: pd.DataFrame

    def values(self) -> Array:
        factors = [table.look_up(self.inputs) for table in self.tables]
        return self.base * np.prod([np.ones(len(self.inputs)), *factors], axis=0)


class Cost(NamedTuple):
    """A claim's cost: `given` by row, or `ordinary` within any limit, with a `large` loading.

    The loading is a table by limit, times any table of the `propensity` by ordinary cost.
    """

    ordinary: Product
    given: Array | None = None
    limits: Array | None = None
    large: Table | None = None
    propensity: Table | None = None

    def loadings(self) -> Array:
        assert self.large is not None
        return self.large.look_up(pd.DataFrame({"Limit": self.limits}), "loading")

    def propensities(self) -> Array | float:
        if self.propensity is None:
            return 1.0
        return self.propensity.look_up(pd.DataFrame({ORDINARY: self.ordinary.values()}))

    def values(self) -> Array:
        ordinary = self.ordinary.values() if self.given is None else self.given
        if self.limits is None:
            return ordinary
        return np.minimum(ordinary, self.limits) + self.loadings() * self.propensities()


class Plan(NamedTuple):
    """All that the workbook shows. Arrays are by row."""

    keys: pd.DataFrame
    exposure: Array
    claims: Product
    cost: Cost
    factor: Array
    current: Array | None
    max_change: float | None
    multipliers: dict[str, float]
    premium: Array
    posterior: Array


class _Column(NamedTuple):
    """In a `formula`, `{row}` stands for the row's number. `values` are what it works out to."""

    title: str
    values: Any
    formula: str | None
    style: str


def write(path: str | PathLike[str], plan: Plan) -> None:
    import xlsxwriter

    if not str(path).lower().endswith(".xlsx"):
        raise DataError(f"A tariff is saved as an Excel workbook. End {path} in .xlsx.")
    if len(plan.keys) > EXCEL_ROWS:
        raise DataError(
            f"{len(plan.keys):,} rows do not fit in a worksheet. Price the book in parts."
        )
    with replacing(path) as partial, xlsxwriter.Workbook(partial) as book:
        _Writer(book, plan).write()


def _letter(column: int) -> str:
    return (_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


class _Writer:
    def __init__(self, book: Any, plan: Plan) -> None:
        self.book, self.plan = book, plan
        formats = {"plain": "General", "ratio": "0.0000", "money": "#,##0.00", "share": "0.00%"}
        formats["whole"] = "#,##0"
        self.styles = {
            name: book.add_format({"num_format": code}) for name, code in formats.items()
        }
        self.styles["text"] = book.add_format({"num_format": "@"})
        title = {"bold": True, "bottom": 1, "text_wrap": True}
        self.styles["title"] = book.add_format(title)
        self.styles["title of numbers"] = book.add_format(title | {"align": "right"})
        self.front, self.renewals = book.add_worksheet("Tariff"), book.add_worksheet("Renewals")
        self.columns: list[_Column] = []
        self.inputs: dict[str, str] = {}
        self.line = 0

    def write(self) -> None:
        plan = self.plan
        self.front.fit_to_pages(1, 0)
        self.front.set_column(0, 0, 44)
        self.front.set_column(1, 1, 18)
        for name, values in plan.keys.items():
            self._column(str(name), values.astype(str), style="text")
        exposure = self._column("Exposure", plan.exposure)
        factor = self._column("Experience factor", plan.factor, style="ratio")
        rate = self._product(plan.claims, "Base rate: claims for a unit of exposure", "Claims")
        expected = plan.exposure * plan.claims.values() * plan.factor
        claims = self._column("Expected claims", expected, f"{exposure}*{rate}*{factor}", "ratio")
        cost = self._column("Cost of a claim", plan.cost.values(), self._cost(plan.cost), "money")
        multipliers = [self._setting(name, value) for name, value in plan.multipliers.items()]
        formula = "*".join([claims, cost, *multipliers])
        if plan.current is not None:
            current = self._column("Current premium", plan.current, style="money")
            if plan.max_change is not None:
                move = self._setting("Largest change", plan.max_change, style="share")
                within = f"MEDIAN({formula},{current}*(1-{move}),{current}*(1+{move}))"
                formula = f"IF({current}>0,{within},{formula})"
        premium = self._column("Premium", plan.premium, formula, "money")
        posterior = self._column("Model's premium", plan.posterior, style="money")
        charged = plan.posterior > 0
        gap = np.where(charged, plan.premium / np.where(charged, plan.posterior, 1) - 1, 0)
        gaps = self._column("Gap", gap, f"IF({posterior}>0,{premium}/{posterior}-1,0)", "share")
        self._fill(self.renewals, self.columns)
        self._audit(self._whole(premium), self._whole(posterior), self._whole(gaps), gap)

    def _audit(self, premium: str, posterior: str, gaps: str, gap: Array) -> None:
        plan, self.line = self.plan, self.line + 1
        mean = np.abs(plan.premium - plan.posterior).sum() / (plan.posterior.sum() or 1)
        self._setting("Total premium", plan.premium.sum(), f"SUM({premium})", "money")
        self._setting(
            "Total of the model's premiums", plan.posterior.sum(), f"SUM({posterior})", "money"
        )
        self._setting(
            "Mean gap from the model's premium",
            mean,
            f"SUMPRODUCT(ABS({premium}-{posterior}))/SUM({posterior})",
            "share",
        )
        self._setting("Largest gap", np.abs(gap).max(), f"MAX(MAX({gaps}),-MIN({gaps}))", "share")
        self.line += 1
        for what, product in (("rate", plan.claims), ("cost", plan.cost.ordinary)):
            for name in (name for table in product.tables for name in table.columns):
                if name in product.reference:
                    self._setting(
                        f"Base {what} is for {name}", product.reference[name], style="plain"
                    )
        for offset, note in enumerate(_NOTES, self.line + 1):
            self.front.write_string(offset, 0, note)

    def _whole(self, cell: str) -> str:
        return f"Renewals!{cell.format(row=2)}:{cell.format(row=len(self.plan.keys) + 1)}"

    def _setting(
        self, name: str, value: Any, formula: str | None = None, style: str = "ratio"
    ) -> str:
        self.front.write_string(self.line, 0, name)
        self._cell(self.front, self.line, 1, value, formula, style)
        self.line += 1
        return f"Tariff!$B${self.line}"

    def _column(
        self, title: str, values: Any, formula: str | None = None, style: str = "plain"
    ) -> str:
        self.columns.append(_Column(title, values, formula, style))
        return f"${_letter(len(self.columns) - 1)}{{row}}"

    def _product(self, product: Product, base: str, noun: str) -> str:
        """The formula of a base value and its relativities, each of which gets a column."""
        cells = [self._setting(base, product.base, style="ratio" if noun == "Claims" else "money")]
        for table in product.tables:
            for name in table.columns:
                if name not in self.inputs:
                    values = product.inputs[name]
                    self.inputs[name] = self._column(
                        name, values, style="plain" if values.dtype.kind == "f" else "text"
                    )
            formula = self._look_up(
                table, [self.inputs[name] for name in table.columns], f"{noun} by {table.name}"
            )
            cells.append(
                self._column(
                    f"{noun} by {table.name}", table.look_up(product.inputs), formula, "ratio"
                )
            )
        return "*".join(cells)

    def _cost(self, cost: Cost) -> str:
        if cost.given is not None:
            return self._column("Severity", cost.given, style="money")
        ordinary = self._product(cost.ordinary, "Base cost of a claim", "Cost")
        if cost.large is None:
            return ordinary
        ordinary = self._column(ORDINARY, cost.ordinary.values(), ordinary, "money")
        limit = self._column("Limit", cost.limits, style="money")
        formula = self._look_up(cost.large, [limit], "Large-loss loading")
        loading = self._column("Large-loss loading", cost.loadings(), formula, "money")
        if cost.propensity is not None:
            title = "Large-loss relativity"
            formula = self._look_up(cost.propensity, [ordinary], title)
            loading += "*" + self._column(title, cost.propensities(), formula, "ratio")
        return f"MIN({ordinary},{limit})+{loading}"

    def _look_up(self, table: Table, cells: Sequence[str], title: str) -> str:
        """Write a table on a sheet of its own, and return the formula that reads it."""
        numbered = f"{len(self.book.worksheets()) - 1} {title}"
        name = re.sub(r"[\[\]:*?/\\'{}\x00-\x1f]", " ", numbered)[:31].strip()  # as Excel allows
        keys = table.lines.index.to_frame(index=False)
        columns = [
            _Column(str(k), v, None, "plain" if v.dtype.kind == "f" else "text")
            for k, v in keys.items()
        ]
        for label, values in table.lines.items():
            heading = _TITLES.get(label, label.capitalize())
            columns.append(_Column(heading, values, None, _STYLES.get(label, "money")))
        self._fill(self.book.add_worksheet(name), columns)
        spans = [
            f"'{name}'!${_letter(i)}$2:${_letter(i)}${len(keys) + 1}" for i in range(len(cells) + 1)
        ]
        if table.curve and len(keys) == 1:
            return f"SUM({spans[1]})"
        if table.curve:
            (xs, ys), x = spans, f"MEDIAN({cells[0]},MIN({spans[0]}),MAX({spans[0]}))"
            at = f"MIN(MATCH({x},{xs},1),ROWS({xs})-1)"
            x0, x1, y0, y1 = (
                f"INDEX({span},{at}{step})" for span in (xs, ys) for step in ("", "+1")
            )
            return f"{y0}+({y1}-{y0})*({x}-{x0})/({x1}-{x0})"
        # MATCH and its like would take `*` and `?` in a label for wildcards, and ignore case.
        tests = [
            f"EXACT({span},{cell})" if column.style == "text" else f"({span}={cell})"
            for span, cell, column in zip(spans, cells, columns, strict=False)
        ]
        found = "*".join(["1", *tests])
        return f"SUMPRODUCT({found}*{spans[-1]})/SUMPRODUCT({found})"

    def _fill(self, sheet: Any, columns: list[_Column]) -> None:
        sheet.freeze_panes(1, 1)
        sheet.fit_to_pages(1, 0)
        sheet.set_column(0, len(columns) - 1, 15)
        for number, (title, values, formula, style) in enumerate(columns):
            heading = self.styles["title" if style == "text" else "title of numbers"]
            sheet.write_string(0, number, title, heading)
            for row, value in enumerate(np.asarray(values).tolist(), 1):
                self._cell(
                    sheet, row, number, value, formula and formula.format(row=row + 1), style
                )

    def _cell(
        self, sheet: Any, row: int, column: int, value: Any, formula: str | None, style: str
    ) -> None:
        if formula is not None:
            sheet.write_formula(row, column, f"={formula}", self.styles[style], float(value))
        elif isinstance(value, str):
            sheet.write_string(row, column, value, self.styles["text"])
        elif not np.isnan(value):
            sheet.write_number(row, column, value, self.styles[style])
