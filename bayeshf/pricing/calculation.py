"""A tariff's arithmetic as named columns, each with its values and its formula in a spreadsheet."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.pricing.rating import Table

EXPOSURE, FACTOR, SEVERITY = "Exposure priced", "Experience factor", "Severity given"
CLAIM_LIMIT, CURRENT = "Limit of a claim", "Current premium"
"""The titles of the inputs that are no rating factor."""
UNCAPPED = "Premium before caps"


class Addresses(Protocol):
    """Where things lie in a workbook, as seen from the cell that is being written."""

    def __call__(self, step: "Column") -> str: ...

    def over_lines(self, step: "Column") -> str:
        """A step's cells for all lines of this risk."""

    def column(self, table: Table, title: str) -> str: ...


@dataclass(frozen=True, eq=False)
class Column:
    """One column of the calculation. Without a `formula` it is an input.

    A formula is a `partial` of a module's function, so that a tariff can be pickled.

    `scope` is `"tariff"` for one value, `"risk"` for one a row, or `"line"` for one for each line
    of each row. Only the first rows of a large book have all formulas, and `reach` says what the
    others have: the `"values"`, nothing of an `"inner"` column, the formula as `"all"` rows do, or
    the value `"scaled"` by any change in the base values.
    """

    title: str
    scope: str
    values: Any
    formula: Callable[[Addresses], str] | None = None
    style: str = "ratio"
    reach: str = "values"


@dataclass(eq=False)
class Calculation:
    """Steps in order. `source` is the row that each line belongs to, and `inputs` are by line."""

    inputs: pd.DataFrame
    source: Array
    of_line: tuple[str, ...]
    """The inputs that differ between the lines of one row."""
    steps: list[Column] = field(default_factory=list)
    tables: dict[Table, str] = field(default_factory=dict)
    selections: dict[Table, str] = field(default_factory=dict)
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    given: dict[str, Column] = field(default_factory=dict)
    curves: list[tuple[Table, Column, Column]] = field(default_factory=list)
    """Each table by a number, with the steps that have its line and that number."""
    rules: list[tuple[str, Column]] = field(default_factory=list)
    """The operations from the cost to the premium, each with the step that has its setting."""

    def add(self, *arguments: Any, **options: Any) -> Column:
        self.steps.append(Column(*arguments, **options))
        return self.steps[-1]

    def by_line(self, step: Column) -> Array:
        values = np.asarray(step.values)
        return (
            values[self.source]
            if step.scope == "risk"
            else np.broadcast_to(values, self.source.shape)
        )

    def input(self, name: str, style: str | None = None) -> Column:
        """A column of `inputs`, added when it is first needed."""
        if name not in self.given:
            values = self.inputs[name]
            scope = "line" if name in self.of_line else "risk"
            if scope == "risk":
                values = values.iloc[np.unique(self.source, return_index=True)[1]]
            text = values.dtype.kind != "f"
            written = self.spelled(name, values) if text else values.to_numpy()
            if text and are_decimals(written):
                text, written = False, written.astype(float)
            self.given[name] = self.add(
                name, scope, written, style=style or ("text" if text else "plain")
            )
        return self.given[name]

    def spelled(self, name: str, values: Any) -> Array:
        """Labels as text, in one spelling where counts and amounts have two."""
        codes, found = pd.factorize(np.asarray(values, object))
        texts, known = (
            [labels.as_text(value) for value in found],
            self.spellings.setdefault(name, {}),
        )
        keys = [labels.loose(text) for text in texts]
        twins = pd.Index(keys).duplicated(keep=False)  # such as 01 beside 1, which stay apart
        spelled = [
            t if twin else known.setdefault(k, t)
            for t, k, twin in zip(texts, keys, twins, strict=True)
        ]
        return np.array(spelled, object)[codes]

    def listed(self, name: str, values: Any) -> Column:
        """A table's column of labels. They are numbers if the input is written as a number."""
        texts = self.spelled(name, values)
        if self.input(name).style == "text":
            return Column(name, "line", texts, style="text")
        numbers = pd.to_numeric(texts, errors="coerce").astype(float)
        return Column(
            name, "line", np.where(np.isnan(numbers), texts, numbers.astype(object)), style="plain"
        )

    def look_up(
        self, table: Table, title: str, rows: pd.DataFrame, number: Column | None = None
    ) -> dict[str, Column]:
        """The steps that read a table's `relativity`, and any `scale`, for these cleaned `rows`."""
        self.tables[table] = title
        keys = [(name, self.input(name)) for name in table.labels]
        if table.number is not None:
            number = number or self.input(table.number)
            rows = rows.assign(**{table.number: self.by_line(number)})

        numbered = table.lines.assign(**{PLACE: np.arange(len(table.lines)) + 1.0})
        lines = np.floor(
            Table("", table.labels, table.number, numbered).look_up(rows, PLACE) + 1e-9
        )
        place = partial(_place_formula, table, keys, number)
        line = self.add(f"{title}: line", "line", lines, place, "whole", reach="inner")

        if number is not None:
            self.curves.append((table, line, number))

        titles = {"relativity": title, "scale": f"{title}: scale"}
        return {
            name: self.add(
                shown,
                "line",
                table.look_up(rows, name),
                partial(_value_formula, table, name, line, number),
                reach="inner",
            )
            for name, shown in titles.items()
            if name in table.lines
        }

    def product(self, title: str, factors: list[Column], style: str = "ratio") -> Column:
        values = np.prod([np.ones(len(self.source)), *map(self.by_line, factors)], axis=0)
        return self.add(
            title,
            "line",
            values,
            partial(_product_formula, factors),
            style,
            reach="inner",
        )


PLACE, FROM, TO = "Line number", "Applies from", "Applies to"
"""A table's own columns in the workbook. `FROM` is its number, but far below on a first line."""


def are_decimals(texts: Array) -> bool:
    """Whether labels are numbers with decimals, whose text would follow the locale."""
    distinct = pd.unique(np.asarray(texts, object))
    numbers = pd.to_numeric(distinct, errors="coerce")
    plain = all(labels.as_text(float(x)) == text for x, text in zip(numbers, distinct, strict=True))
    return plain and bool(np.isfinite(numbers).all() and (numbers % 1).any())


def matches(at: Addresses, table: Table, name: str, key: Column) -> str:
    """The formula for which lines of a table have a risk's `key` in their column `name`."""
    if key.style != "text":
        return f"({at.column(table, name)}={at(key)})"
    # MATCH and its like would take `*` and `?` in a label for wildcards, and ignore case.
    return f'EXACT({at.column(table, name)},{at(key)}&"")'


def beyond_formula(table: Table, line: Column, number: Column, at: Addresses) -> str:
    """The formula for whether a `number` lies outside the points of its curve."""
    low, high = (f"INDEX({at.column(table, name)},{at(line)})" for name in (str(table.number), TO))
    distance = f"MAX({low}-{at(number)},{at(number)}-{high})"
    return f"IF({at(line)}>0,{distance}>1E-9*ABS({at(number)}),FALSE)"


def slope_of(name: str) -> str:
    return f"Slope of {name}"


def _product_formula(factors: list[Column], at: Addresses) -> str:
    return "*".join(map(at, factors)) or "1"


def _place_formula(
    table: Table, keys: list[tuple[str, Column]], number: Column | None, at: Addresses
) -> str:
    """The formula for the number of the table's line that applies, which is 0 if none does."""
    tests = [matches(at, table, name, key) for name, key in keys]
    if number is not None:
        tests.append(f"({at.column(table, FROM)}<={at(number)})")
    found = f"SUMPRODUCT(MAX({'*'.join([*tests, at.column(table, PLACE)])}))"
    return found if number is None else f"IF(ISNUMBER({at(number)}),{found},0)"


def _value_formula(
    table: Table, name: str, line: Column, number: Column | None, at: Addresses
) -> str:
    """The formula that reads the column `name` on a table's `line`, and follows any slope."""

    def read(column: str) -> str:
        return f"INDEX({at.column(table, column)},{at(line)})"

    found = read(name)
    if number is not None and table.number is not None:
        found += f"+{read(slope_of(name))}*MAX({at(number)}-{read(table.number)},0)"
    return f"IF({at(line)}>0,{found},NA())"
