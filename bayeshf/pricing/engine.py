"""A tariff as JSON, for a rating engine. `docs/tariff-file.md` describes the format."""

import json
from importlib.metadata import version
from typing import Any

import numpy as np

from bayeshf.core.arrays import evenly
from bayeshf.pricing import steps
from bayeshf.pricing.calculation import CURRENT, FACTOR, Calculation, Column
from bayeshf.pricing.rating import Table
from bayeshf.pricing.workbook import Plan
from bayeshf.results.files import as_json

FORMAT = 1
_TESTS = 8


def as_bytes(plan: Plan) -> bytes:
    sheet = plan.calculation
    content = {
        "format": FORMAT,
        "bayeshf": version("bayeshf"),
        "inputs": {
            name: "text" if c.style == "text" else "number" for name, c in sheet.given.items()
        },
        "base": float(np.prod([base.values for base in plan.bases])),
        "tables": [_table(sheet, table, title) for table, title in sheet.tables.items()],
        "steps": _steps(sheet),
        "experience": _experience(plan),
        "tests": _tests(plan),
    }
    return json.dumps(as_json(content), indent=1, ensure_ascii=False, allow_nan=False).encode()


def _table(sheet: Calculation, table: Table, title: str) -> dict[str, Any]:
    """One row for each combination of labels, with its one point or those of its curve."""
    keys = table.lines.index.to_frame(index=False)
    levels = [sheet.listed(name, keys[name]).values.tolist() for name in table.labels]
    values = {
        name: table.lines[name].tolist() for name in ("relativity", "scale") if name in table.lines
    }
    if table.number is not None:
        values = {"at": keys[table.number].tolist(), **values}
    rows: dict[tuple[Any, ...], dict[str, Any]] = {}
    for place in range(len(keys)):
        level = tuple(column[place] for column in levels)
        row = rows.setdefault(level, {"levels": level} | {name: [] for name in values})
        for name, column in values.items():
            row[name].append(column[place])
    return {
        "name": title,
        "keys": table.labels,
        "number": table.number,
        "rows": list(rows.values()),
    }


def _steps(sheet: Calculation) -> list[dict[str, Any]]:
    selections = {title: table for table, title in sheet.selections.items()}
    found = []
    for operation, cell in sheet.rules:
        if operation == steps.SELECTED.operation:
            table = selections[cell.title]
            (name,), factors = table.labels, table.lines["factor"].tolist()
            levels = sheet.listed(name, table.lines.index).values.tolist()
            setting = {"key": name, "levels": levels, "factors": factors}
        else:
            setting = {"value": float(cell.values)}
        found.append({"name": cell.title, "operation": operation, **setting})
    return found


def _experience(plan: Plan) -> dict[str, Any]:
    """The factor of each line of each priced row, by the keys that tell them apart."""
    sheet = plan.calculation
    keys = {
        str(name): column.astype(str).fillna("").to_numpy(object)[sheet.source]
        for name, column in plan.keys.items()
    }
    lines = {
        name: sheet.by_line(sheet.given[name]) for name in sheet.of_line if name in sheet.given
    }
    factor = lines.pop(FACTOR)
    columns = [values.tolist() for values in (*(keys | lines).values(), factor)]
    return {"keys": [*(keys | lines)], "rows": list(dict.fromkeys(zip(*columns, strict=True)))}


def _tests(plan: Plan) -> list[dict[str, Any]]:
    """A few priced risks, from the cheapest to the dearest."""
    sheet, premium = plan.calculation, plan.premium.values
    current: Column | None = next((step for step in sheet.steps if step.title == CURRENT), None)
    order = np.argsort(premium, kind="stable")
    found = []
    for row in dict.fromkeys([*order[evenly(len(order), _TESTS - 1)], order[-1]]):
        lines = [
            {name: sheet.by_line(column)[line] for name, column in sheet.given.items()}
            for line in np.flatnonzero(sheet.source == row)
        ]
        charged = None if current is None or np.isnan(current.values[row]) else current.values[row]
        found.append({"lines": lines, "current": charged, "premium": premium[row]})
    return found
