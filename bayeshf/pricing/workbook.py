"""A tariff as a workbook whose own formulas price the rows. Users' text is written as text."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.errors import DataError
from bayeshf.pricing.calculation import (
    CURRENT,
    FROM,
    PLACE,
    TO,
    UNCAPPED,
    Addresses,
    Calculation,
    Column,
    beyond_formula,
    slope_of,
)
from bayeshf.pricing.charts import write_relativities
from bayeshf.pricing.factors import LIMIT, SCALED_LIMIT, Factors
from bayeshf.pricing.rating import Table
from bayeshf.results.export import EXCEL_ROWS, workbook_bytes, write_cell

AUDITED_LINES = 2000
"""So many lines of the first rows look up their relativities. The others start from their cost."""
_OUT_OF_DATE = "Out of date: see the notes"
_WITHIN, _BEYOND = (
    "In range",
    "Beyond its table: outside the range that was priced. Do not use this quote.",
)
_FREE, _HELD = (
    "Not held",
    "Held. If the risk has changed, move the current premium by that change, or clear it.",
)
_FAR_BELOW = -1e300
_TITLES = {"lower": "5%", "upper": "95%"}
_TABLE_STYLES = {
    "claims": "whole",
    "exposure": "money",
    "cost": "money",
    PLACE: "whole",
    FROM: "plain",
}
_FORMATS = {"plain": "General", "ratio": "0.0000", "money": "#,##0.00", "share": "0.00%"}
_FORMATS |= {"whole": "#,##0", "text": "@"}
_NOTES = (
    "Quote prices one risk: change its shaded cells. The tables after Renewals hold the "
    "relativities.",
    "Premium = (expected claims × cost of a claim × loading + expense) / (1 − commission),",
    "times any selected factors, the rebalancing and off-balance factors, within the largest "
    "change, and at least the minimum.",
    "A number between two lines of a table is interpolated. One beyond them takes the nearest "
    "line, and Quote says so.",
    "The current premium is that of the risk as it now is: move it by any change of the risk.",
    "A label that its table lacks, or a blank or text in place of a number, gives #N/A.",
    "The model's premium averages over all its uncertainty at once, so it differs a little.",
)
_OF_LARGE_BOOKS = (
    "Every row follows the shaded cells of this sheet, and any selected factors.",
    "Only the first rows follow the tables of relativities and their own inputs. After such an "
    "edit",
    "the totals say that they are out of date. To try a relativity on all rows, select a factor.",
)


class Plan(NamedTuple):
    """All that the workbook shows. `posterior` is the model's premium of each row."""

    calculation: Calculation
    premium: Column
    posterior: Array
    factors: Mapping[str, Factors | None]
    bases: list[Column]
    """The settings that multiply every cost."""
    keys: pd.DataFrame
    premium_relativities: dict[str, pd.DataFrame]


def as_bytes(plan: Plan) -> bytes:
    if (rows := len(plan.posterior)) > EXCEL_ROWS:
        raise DataError(f"{rows:,} rows do not fit in a worksheet. Price the book in parts.")
    return workbook_bytes(lambda book: _Writer(book, plan).write(), in_memory=True)


def _letter(column: int) -> str:
    return (_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


@dataclass(frozen=True)
class _View:
    """`Addresses` for one `line` of a risk that has the `lines`."""

    writer: "_Writer"
    address: Callable[[Column, int], str]
    line: int
    lines: range

    def __call__(self, step: Column) -> str:
        return self.writer.settings.get(step) or self.address(step, self.line)

    def over_lines(self, step: Column) -> str:
        first, last = (self.address(step, line) for line in (self.lines[0], self.lines[-1]))
        return first if first == last else f"{first}:{last.rpartition('!')[2]}"

    def column(self, table: Table, title: str) -> str:
        return self.writer.ranges[table][title]


class _Writer:
    def __init__(self, book: Any, plan: Plan) -> None:
        self.book, self.plan, self.calculation = book, plan, plan.calculation
        self.styles = {
            name: book.add_format({"num_format": code}) for name, code in _FORMATS.items()
        }
        for name, code in _FORMATS.items():
            self.styles[f"{name} input"] = book.add_format(
                {"num_format": code, "bg_color": "#FFF4CC", "align": "right"}
            )
        title = {"bold": True, "bottom": 1, "text_wrap": True}
        self.styles["title"] = book.add_format(title)
        self.styles["title of numbers"] = book.add_format(title | {"align": "right"})
        self.front, self.quote, self.renewals = map(
            book.add_worksheet, ("Tariff", "Quote", "Renewals")
        )
        self.source = self.calculation.source
        self.summed = len(self.source) > len(plan.posterior)
        self.by_line = book.add_worksheet("By line") if self.summed else self.renewals
        self.starts = np.searchsorted(self.source, np.arange(len(plan.posterior) + 1)).tolist()
        self.audited = int(np.searchsorted(self.starts, AUDITED_LINES, side="right")) - 1
        self.settings: dict[Column, str] = {}
        self.ranges: dict[Table, dict[str, str]] = {}
        self.line = 0
        self.watched: list[tuple[str, Array]] = []
        """Cells, with their values as written, that the rows beyond the audited ones rest on."""

    def write(self) -> None:
        steps = self.calculation.steps
        for step in steps:
            if step.scope == "tariff":
                self.settings[step] = self._setting(
                    step.title, step.values, style=f"{step.style} input"
                )
        bases = [step for step in self.plan.bases if step.values]
        self.bases = [self.settings[step] for step in bases]
        self.base_product = float(np.prod([step.values for step in bases]))
        for table, title in self.calculation.tables.items():
            self._table(table, title)
        for table, title in self.calculation.selections.items():
            self._selection(table, title)
        # Inputs come first, so that a reader finds them together.
        steps = sorted(
            (s for s in steps if s.scope != "tariff"), key=lambda s: s.formula is not None
        )
        self._quote(steps)
        self._renewals(steps)
        self._references()
        if self.plan.premium_relativities:
            write_relativities(self.book, self.styles, self.plan.premium_relativities)

    def _renewals(self, steps: list[Column]) -> None:
        premium, posterior = self.plan.premium, self.plan.posterior
        model = Column("Model's premium", "risk", posterior, style="money")
        gap = (
            np.divide(premium.values, posterior, out=np.ones(len(posterior)), where=posterior > 0)
            - 1
        )

        def distance(at: Addresses) -> str:
            return f"IF({at(model)}>0,{at(premium)}/{at(model)}-1,0)"

        gaps = Column("Gap", "risk", gap, distance, "share", reach="inner")
        of_lines = [s for s in steps if s.scope == "line"] if self.summed else []
        of_rows = [*(s for s in steps if s not in of_lines), model, gaps]
        if of_lines:
            of_lines.insert(0, Column("Row of Renewals", "line", self.source + 2, style="plain"))
        letters = {
            step: _letter(i) for group in (of_rows, of_lines) for i, step in enumerate(group)
        }

        def address(on_lines: bool, step: Column, line: int) -> str:
            if step in of_lines:
                return f"{'' if on_lines else "'By line'!"}${letters[step]}{line + 2}"
            return f"{'Renewals!' * on_lines}${letters[step]}{self.source[line] + 2}"

        def view(on_lines: bool, row: int) -> _View | None:
            risk, line = (self.source[row], row) if on_lines else (row, self.starts[row])
            lines = range(self.starts[risk], self.starts[risk + 1])
            return _View(self, lambda step, at: address(on_lines, step, at), line, lines)

        self._fill(
            self.renewals, of_rows, lambda row: view(False, row), self.audited, len(posterior)
        )
        if of_lines:
            lines = self.starts[self.audited]
            self._fill(self.by_line, of_lines, lambda row: view(True, row), lines, lines)
        ours, theirs = (
            f"Renewals!${letters[s]}2:${letters[s]}{len(posterior) + 1}" for s in (premium, model)
        )
        self.line += 1
        for step in self.calculation.given.values():
            if step in of_rows and self.audited < len(posterior):
                first, last, letter = self.audited + 2, len(posterior) + 1, letters[step]
                cells = f"Renewals!${letter}${first}:${letter}${last}"
                self.watched.append((cells, np.asarray(step.values)[self.audited :]))
        guard = self._guard() if self.audited < len(posterior) else "{}"
        self._setting("Total premium", premium.values.sum(), guard.format(f"SUM({ours})"), "money")
        self._setting("Total of the model's premiums", posterior.sum(), f"SUM({theirs})", "money")
        mean = np.abs(premium.values - posterior).sum() / (posterior.sum() or 1)
        formula = f"SUMPRODUCT(ABS({ours}-{theirs}))/SUM({theirs})"
        self._setting("Mean gap from the model's premium", mean, guard.format(formula), "share")
        self._setting("Largest gap, as first written", np.abs(gap).max(), style="share")
        self._setting(
            "Rows of Renewals that look up their relativities", self.audited, style="whole"
        )

    def _guard(self) -> str:
        """A formula around a total, which says so once any of the `watched` cells is edited."""
        sheet = self.book.add_worksheet("As written")
        sheet.hide()
        for column, (cells, values) in enumerate(self.watched):
            copies = f"${_letter(column)}$2:${_letter(column)}${len(values) + 1}"
            sheet.write_formula(0, column, f"=SUMPRODUCT(1-EXACT({cells},{copies}))", None, 0)
            self._values(sheet, 1, column, values, "plain")
        edits = f"SUM('As written'!$A$1:${_letter(len(self.watched) - 1)}$1)"
        return f'IF({edits}>0,"{_OUT_OF_DATE}",{{}})'

    def _scaled(self, value: float) -> str:
        """A cost as written, times any change in the base values."""
        return "*".join([repr(value / self.base_product), *self.bases])

    def _selection(self, table: Table, title: str) -> None:
        (name,), size = table.labels, len(table.lines)
        levels = self.calculation.listed(name, table.lines.index)
        factors = Column("Factor", "line", table.lines["factor"].to_numpy(), style="ratio input")
        sheet = self.book.add_worksheet(self._sheet_name(title))
        self._fill(sheet, [levels, factors], lambda _: None, size, size)
        self.ranges[table] = {
            key: f"'{sheet.name}'!${letter}$2:${letter}${size + 1}"
            for key, letter in ((name, "A"), ("factor", "B"))
        }

    def _sheet_name(self, title: str) -> str:
        """As Excel allows it."""
        numbered = f"{len(self.ranges) + 1} {title}"
        return re.sub(r"[\[\]:*?/\\'{}\x00-\x1f]", " ", numbered)[:31].strip()

    def _quote(self, steps: list[Column]) -> None:
        """The first risk from top to bottom, with a column for each of its lines."""
        lines, rows = range(self.starts[1]), {step: row for row, step in enumerate(steps, 1)}

        def address(step: Column, line: int) -> str:
            return f"${_letter(1 + line * (step.scope == 'line'))}${rows[step]}"

        self.quote.set_column(0, 0, 44)
        self.quote.set_column(1, len(lines), 16)
        self.quote.fit_to_pages(1, 0)
        for step, row in rows.items():
            bold = self.styles["title"] if step is self.plan.premium else None
            self.quote.write_string(row - 1, 0, step.title, bold)
            for line in lines if step.scope == "line" else [0]:
                formula = step.formula and step.formula(_View(self, address, line, lines))
                style = step.style if formula else f"{step.style} input"
                self._cell(self.quote, row - 1, line + 1, step.values[line], formula, style)
        views = [_View(self, address, line, lines) for line in lines]
        self._check_of_caps(self._check_of_inputs(len(rows), views), views[0])

    def _check_of_caps(self, row: int, at: _View) -> None:
        """Say when the quote is held near its current premium, which follows no edit of a risk."""
        if not any(operation.startswith("cap ") for operation, _ in self.calculation.rules):
            return
        by_title = {step.title: step for step in self.calculation.steps}
        current, free, premium = by_title[CURRENT], by_title[UNCAPPED], self.plan.premium
        held = current.values[0] > 0 and premium.values[0] != free.values[0]
        formula = f'=IF(AND({at(current)}>0,{at(premium)}<>{at(free)}),"{_HELD}","{_FREE}")'
        self.quote.write_string(row, 0, "Check of the caps")
        self.quote.write_formula(row, 1, formula, None, _HELD if held else _FREE)

    def _check_of_inputs(self, row: int, views: list[_View]) -> int:
        """Below the premium, name each input that is beyond its table. Returns the next row."""
        tests: dict[str, list[str]] = {}
        for table, line, number in self.calculation.curves:
            name = LIMIT if table.number == SCALED_LIMIT else str(table.number)
            tests.setdefault(name, []).extend(
                beyond_formula(table, line, number, at) for at in views
            )
        for offset, (name, beyond) in enumerate(tests.items()):
            self.quote.write_string(row + offset, 0, f"Check of {name}")
            formula = f'=IF(OR({",".join(beyond)}),"{_BEYOND}","{_WITHIN}")'
            self.quote.write_formula(row + offset, 1, formula, None, _WITHIN)
        if tests:
            red = self.book.add_format({"font_color": "#C00000", "bold": True})
            rule = {"type": "cell", "criteria": "!=", "value": f'"{_WITHIN}"', "format": red}
            self.quote.conditional_format(row, 1, row + len(tests) - 1, 1, rule)
        return row + len(tests)

    def _references(self) -> None:
        self.front.fit_to_pages(1, 0)
        self.front.set_column(0, 0, 52)
        self.front.set_column(1, 1, 18)
        self.line += 1
        for what, factors in self.plan.factors.items():
            for line, rating in factors.ratings.items() if factors else ():
                of = f" of {', '.join(line)}" if line else ""
                for name in (name for table in rating.tables for name in table.columns):
                    if name in rating.reference:
                        self._setting(
                            f"Base {what}{of} is for {name}", rating.reference[name], style="plain"
                        )
        notes = _NOTES + _OF_LARGE_BOOKS * (self.audited < len(self.plan.posterior))
        for offset, note in enumerate(notes, self.line + 1):
            self.front.write_string(offset, 0, note)

    def _setting(
        self, name: str, value: Any, formula: str | None = None, style: str = "ratio"
    ) -> str:
        self.front.write_string(self.line, 0, name)
        self._cell(self.front, self.line, 1, value, formula, style)
        self.line += 1
        return f"Tariff!$B${self.line}"

    def _table(self, table: Table, title: str) -> None:
        """On a sheet of its own, with the columns that short formulas need to read it."""
        name = self._sheet_name(title)
        keys, size = table.lines.index.to_frame(index=False), len(table.lines)
        columns = {label: self.calculation.listed(label, keys[label]) for label in table.labels}
        if table.number is not None:
            columns[table.number] = Column(
                table.number, "line", keys[table.number].to_numpy(), style="plain"
            )
        for label, values in table.lines.items():
            heading = _TITLES.get(label, label.capitalize())
            columns[label] = Column(
                heading, "line", values.to_numpy(), style=_TABLE_STYLES.get(label, "ratio")
            )
        columns[PLACE] = Column(PLACE, "line", np.arange(size) + 1, style="whole")
        letters: dict[Column, str] = {}
        if table.number is not None:
            first = ~keys[list(table.labels)].assign(all=0).duplicated().to_numpy()
            columns |= _curve_columns(columns, table.number, first)
        letters |= {step: _letter(i) for i, step in enumerate(columns.values())}

        def view(row: int) -> _View:
            return _View(
                self, lambda step, at: f"${letters[step]}{at + 2}", row, range(row, row + 2)
            )

        self._fill(self.book.add_worksheet(name), list(columns.values()), view, size, size)
        self.ranges[table] = {
            key: f"'{name}'!${letters[step]}$2:${letters[step]}${size + 1}"
            for key, step in columns.items()
        }
        for key in (key for key in (*table.columns, "relativity", "scale") if key in columns):
            self.watched.append((self.ranges[table][key], np.asarray(columns[key].values)))

    def _fill(
        self, sheet: Any, steps: list[Column], view: Callable[[int], Any], audited: int, rows: int
    ) -> None:
        sheet.freeze_panes(1, 1)
        sheet.fit_to_pages(1, 0)
        views = [view(row) for row in range(rows)]
        for column, step in enumerate(steps):
            heading = self.styles["title" if step.style == "text" else "title of numbers"]
            sheet.write_string(0, column, step.title, heading)
            values = np.asarray(step.values)[: audited if step.reach == "inner" else rows]
            live = rows if step.reach in ("all", "scaled") else audited
            for row, value in enumerate(values[:live].tolist()):
                if step.reach == "scaled" and row >= audited:
                    formula: str | None = self._scaled(value)
                else:
                    formula = step.formula(views[row]) if step.formula else None
                self._cell(sheet, row + 1, column, value, formula, step.style)
            self._values(sheet, live + 1, column, values[live:], step.style)

    def _values(self, sheet: Any, first: int, column: int, values: Array, style: str) -> None:
        """Down a column. They take its style, which is quicker than one for each cell."""
        sheet.set_column(column, column, 15, self.styles[style])
        for row, value in enumerate(values.tolist(), first):
            write_cell(sheet, row, column, value)

    def _cell(
        self, sheet: Any, row: int, column: int, value: Any, formula: str | None, style: str
    ) -> None:
        if formula:
            sheet.write_formula(row, column, f"={formula}", self.styles[style], float(value))
        elif isinstance(value, str):
            write_cell(sheet, row, column, value, self.styles[style if "text" in style else "text"])
        elif value == value:  # NaN stays blank
            sheet.write_number(row, column, value, self.styles[style])
        elif "input" in style:
            sheet.write_blank(row, column, None, self.styles[style])


def _curve_columns(columns: dict[str, Column], number: str, first: Array) -> dict[str, Column]:
    """Where each line applies from, and its slope. `first` marks a curve's start."""
    x, last = columns[number], np.roll(first, -1)

    def slope(y: Column) -> Column:
        values = np.zeros(len(last))
        values[~last] = np.diff(y.values)[~last[:-1]] / np.diff(x.values)[~last[:-1]]

        def formula(at: Any) -> str:
            rise, run = ("-".join(reversed(at.over_lines(step).split(":"))) for step in (y, x))
            return "" if last[at.line] else f"({rise})/({run})"

        return Column(slope_of(y.title.lower()), "line", values, formula, "plain")

    slopes = {
        slope_of(name): slope(columns[name]) for name in ("relativity", "scale") if name in columns
    }
    starts = np.where(first, _FAR_BELOW, x.values)

    def start(at: Any) -> str:
        return "" if first[at.line] else at(x)

    def end(at: Any) -> str:
        return at(x) if last[at.line] else at.over_lines(x).partition(":")[2]

    ends = np.where(last, x.values, np.roll(x.values, -1))
    return slopes | {
        FROM: Column(FROM, "line", starts, start, "plain"),
        TO: Column(TO, "line", ends, end, "plain"),
    }
