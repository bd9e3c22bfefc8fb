"""The premium's steps as the last columns of a tariff's calculation."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.data import labels
from bayeshf.pricing import steps
from bayeshf.pricing.calculation import (
    CURRENT,
    UNCAPPED,
    Addresses,
    Calculation,
    Column,
    are_decimals,
    matches,
)
from bayeshf.pricing.changes import scale_to
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.rating import Table
from bayeshf.pricing.rules import selected_factors, selection_column


class _StepCells(NamedTuple):
    """The cells that the steps' formulas read. `settings` are by the title of their step."""

    settings: dict[str, list[Column]]
    exposure: Column
    current: Column | None

    def before_caps(self, total: Column, numbers: list[Column], at: Addresses) -> str:
        """The formula of the premium before caps, which needs all of a risk's `numbers`."""
        complete = f"COUNT({','.join(map(at, numbers))})={len(numbers)}"
        return f"IF({complete},{self._composed(steps.BEFORE_CAPS, total, at)},NA())"

    def capped(self, free: Column, at: Addresses) -> str:
        return self._composed(steps.CAPS, free, at)

    def _composed(self, chosen: tuple[steps.Step, ...], start: Column, at: Addresses) -> str:
        risk = {"covered": f"({at(self.exposure)}>0)", "current": self.current and at(self.current)}
        amount = at(start)
        for step in chosen:
            for setting in self.settings.get(step.title, []):
                amount = step.formula.format(amount=amount, setting=at(setting), **risk)
        return amount


def _sum_formula(loss: Column, at: Addresses) -> str:
    return f"SUM({at.over_lines(loss)})"


def _selected_formula(table: Table, name: str, key: Column, at: Addresses) -> str:
    return f"1+SUMPRODUCT({matches(at, table, name, key)}*({at.column(table, 'factor')}-1))"


def add_premium(
    sheet: Calculation,
    loss: Column,
    exposure: Column,
    new: pd.DataFrame,
    premiums: Premiums,
    balanced: bool,
) -> tuple[Column, float]:
    """Add the steps from each line's expected `loss`. Returns the premium and its balance."""
    rules, risks, pure = premiums.pricing, premiums.risks, np.bincount(sheet.source, loss.values)
    if balanced:
        wanted = steps.run(pure, rules, risks, steps.BEFORE_CAPS)
        balance = scale_to(premiums.premium.sum(), wanted, *steps.bounds(rules, risks))
        risks = risks._replace(balance=balance)

    summed = partial(_sum_formula, loss)
    total = sheet.add("Pure premium", "risk", pure, summed, "money", reach="scaled")
    numbers = [c for c in sheet.given.values() if c.style != "text" and c.scope == "risk"]
    # A spreadsheet has no infinity, so a step whose setting is that has no cell.
    settings = {
        step.title: [sheet.add(step.cell, "tariff", value, style=step.style)]
        for step in steps.STEPS
        if step.cell and np.isfinite(value := step.setting(rules, risks))
    }
    settings[steps.SELECTED.title] = [
        _selected(sheet, name, factors, selection_column(new, name))
        for name, factors in (rules.adjust or {}).items()
    ]
    current = sheet.add(CURRENT, "risk", risks.current, style="money") if rules.current else None

    sheet.rules = [
        (step.operation, cell) for step in steps.STEPS for cell in settings.get(step.title, [])
    ]
    cells = _StepCells(settings, exposure, current)
    before_caps = partial(cells.before_caps, total, numbers)
    wanted = steps.run(pure, rules, risks, steps.BEFORE_CAPS)
    free = sheet.add(UNCAPPED, "risk", wanted, before_caps, "money", reach="all")
    capped = partial(cells.capped, free)
    charged = steps.run(wanted, rules, risks, steps.CAPS)
    return sheet.add("Premium", "risk", charged, capped, "money", reach="all"), risks.balance


def _selected(
    sheet: Calculation, name: str, factors: Mapping[Any, float], column: pd.Series
) -> Column:
    """A table with a cell for every level, named or not, and the column that reads it."""
    title, texts = f"Selected for {name}", labels.as_texts(column)
    key = next((c for label, c in sheet.given.items() if label == name and c.scope == "risk"), None)
    if key is None:
        values, style = texts.to_numpy(object), "text"
        if are_decimals(values):
            values, style = values.astype(float), "plain"
        key = sheet.given[name] = sheet.add(name, "risk", values, style=style)
    written = pd.Series([labels.as_text(value) for value in key.values])
    unused = [
        x
        for x in map(labels.as_text, factors.keys())
        if labels.places(pd.Series([x]), written.unique())[0] < 0
    ]
    levels = pd.Index(labels.reading_order(sorted({*written, *unused})), name=name)
    lines = pd.DataFrame({"factor": selected_factors(factors, levels.to_series())}, levels)
    table = Table(title, (name,), None, lines)
    sheet.selections[table] = title
    formula = partial(_selected_formula, table, name, key)
    return sheet.add(title, "risk", selected_factors(factors, column), formula, reach="all")
