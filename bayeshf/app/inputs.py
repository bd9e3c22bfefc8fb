"""A study's data: read, split, and checked as far as it can be before the fits take their time."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.amounts.listing import positive_amounts
from bayeshf.amounts.severity import Severity
from bayeshf.app.definition import Definition
from bayeshf.core.arrays import Array
from bayeshf.data.book import Whole
from bayeshf.data.columns import find, has, listing, numbers
from bayeshf.data.formula.parser import parse
from bayeshf.data.panel.future import Future
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.data.panel.periods import FREQUENCIES
from bayeshf.data.panel.rows import Panel
from bayeshf.data.panel.summary import Summary, summarise, warn_of_counts
from bayeshf.data.records.preparation import CLAIMS, EXPOSURE
from bayeshf.errors import DataError, about, collected, warn
from bayeshf.pricing.changes import current_premiums
from bayeshf.pricing.premiums import Pricing


@dataclass(frozen=True, eq=False)
class Inputs:
    """`panel` has all observed rows, and `train` those before the holdout `test`.

    Renewals are `rolled` if they are the risks in force at the end, carried into the next period.
    `claimants` has the id of each claim of the `severity`.
    """

    rows_read: int
    rows_kept: int
    panel: Panel
    summary: Summary
    train: Panel
    test: pd.DataFrame | None
    renewals: pd.DataFrame | None
    rolled: bool
    severity: Severity | None
    claimants: pd.Series | None
    reconciliation: dict[str, int] | None

    @property
    def to_price(self) -> pd.DataFrame | None:
        """The renewals if there are any. Otherwise the holdout, as it would have been priced."""
        return self.test if self.renewals is None else self.renewals


class _Raw(NamedTuple):
    """The rows as read or prepared. Only raw records give more than `rows`.

    `row` is the place in `rows` of each of the `claims`, or below 0 if it has none.
    """

    rows: pd.DataFrame
    in_force: Array
    claims: pd.DataFrame | None = None
    row: Array = np.empty(0, int)
    reconciliation: dict[str, int] | None = None


def read_inputs(definition: Definition) -> Inputs:
    raw = _read(definition)
    kept = definition.kept(raw.rows)
    data, roles = raw.rows[kept], definition.request.roles
    panel = train = learn_panel(definition.request, data)
    summary = summarise(panel.schema, Whole(panel))
    warn_of_counts(panel.schema, summary)
    step = panel.schema.calendar.steps(roles.periods(data))

    test, start = None, _holdout_start(definition.holdout, panel)
    if start is not None:
        test = data[(step >= start) & roles.outcomes(data)[2]]
        with collected():  # the whole table has given these warnings
            train = learn_panel(_like(definition.request, panel), data[step < start])
        _check_later(definition, train, test, "In the holdout")

    later, in_force = step > panel.step.max(), raw.in_force & kept
    rolled = definition.renewals is None and not later.any() and bool(in_force.any())
    renewals = data[later] if later.any() else None
    if definition.renewals is not None:
        renewals = definition.table(definition.renewals, panel.schema.design.levels)
    elif rolled:
        renewals = _rolled_forward(raw.rows[in_force], panel, definition)
    if renewals is not None:
        _check_later(definition, panel, renewals, "In the renewals")
    if (new := test if renewals is None else renewals) is not None:
        _check_prices(definition, new)
    severity, claimants = _severity(definition, raw, kept) if definition.amounts else (None, None)
    return Inputs(
        rows_read=len(raw.rows),
        rows_kept=len(data),
        panel=panel,
        summary=summary,
        train=train,
        test=test,
        renewals=renewals,
        rolled=rolled,
        severity=severity,
        claimants=claimants,
        reconciliation=raw.reconciliation,
    )


def _like(request: Request, panel: Panel) -> Request:
    """Fewer rows must not change the length of a period."""
    calendar = panel.schema.calendar
    named = calendar.frequency in FREQUENCIES.values()
    return replace(request, period=calendar.unit) if named else request


def _read(definition: Definition) -> _Raw:
    table = definition.read()
    if definition.records is None:
        return _Raw(table, np.zeros(len(table), bool))
    listed = definition.table(definition.claims)
    claims = listed[_costing_something(definition, listed)] if definition.amounts else listed
    rows, row, in_force = definition.records.prepare(table, claims)
    counts = {}
    for item, number in rows.attrs.pop("reconciliation").items():
        counts[item] = number
        if item == "claims in" and len(claims) < len(listed):
            counts |= {item: len(listed), "claims of 0 or less": len(listed) - len(claims)}
    return _Raw(rows, in_force, claims, row, counts)


def _costing_something(definition: Definition, claims: pd.DataFrame) -> Array:
    name = parse(definition.amounts["severity_formula"]).response
    with about("In the claims"), collected():
        amount = find(claims, name, "the amount")
        positive = positive_amounts(amount, definition.amounts.get("nonpositive", "refuse"))
    if not positive.all():
        warn(
            f"{(~positive).sum():,} of {len(claims):,} claims have an amount of 0 or less, "
            f"{numbers(amount)[~positive].sum():,.0f} in all. They are left out of both the counts "
            "and the amounts."
        )
    return positive


def _severity(definition: Definition, raw: _Raw, kept: Array) -> tuple[Severity, pd.Series]:
    """Of the kept rows' claims, which take the columns that they lack from their row."""
    assert raw.claims is not None
    used = (raw.row >= 0) & kept[raw.row]
    claims = raw.claims[used]
    lacking = [name for name in raw.rows.columns if not has(claims, name)]
    from_rows = raw.rows[lacking].iloc[raw.row[used]].set_axis(claims.index)
    options = dict(definition.amounts)
    formula = options.pop("severity_formula")
    with about("In the claims"):
        severity = Severity(formula, pd.concat([claims, from_rows], axis=1), **options)
    return severity, definition.request.roles.ids(raw.rows).iloc[raw.row[used]]


def _rolled_forward(rows: pd.DataFrame, panel: Panel, definition: Definition) -> pd.DataFrame:
    """Dated records get a whole period of cover. Records by period keep the exposure they had."""
    roles, calendar = panel.schema.roles, panel.schema.calendar
    moved = {roles.time: calendar.label(panel.span.stop)}
    if definition.records is not None and definition.records.time is None:
        moved[EXPOSURE] = 1.0
    return rows.drop(columns=CLAIMS).assign(**moved)


def _check_later(definition: Definition, panel: Panel, rows: pd.DataFrame, where: str) -> None:
    clipped = definition.extrapolation == "clip"
    clip = summarise(panel.schema, Whole(panel)).ranges if clipped else None
    with about(where), collected():
        Future.read(panel, panel.span, rows, clip)


def _check_prices(definition: Definition, new: pd.DataFrame) -> None:
    pricing = Pricing(**definition.premium)
    pricing.costs(new)
    if pricing.current is not None:
        with collected():  # pricing will give its warnings
            current_premiums(new, pricing.current)


def _holdout_start(holdout: Any, panel: Panel) -> int | None:
    steps, calendar = np.unique(panel.step), panel.schema.calendar
    if holdout is None and len(steps) < 3:
        warn("There are fewer than three periods, so none is held out to check the forecasts on.")
        return None
    word = "last" if holdout is None else str(holdout).lower()
    if word == "none":
        return None
    start = steps[-1] if word == "last" else calendar.steps(pd.Series([holdout], name="holdout"))[0]
    if not steps[0] < start <= steps[-1]:
        raise DataError(
            f"The holdout {holdout} must leave earlier periods to fit and have rows to score. "
            f"Choose from {listing(['none', *calendar.labels(steps[:0:-1])], 8)}."
        )
    return int(start)
