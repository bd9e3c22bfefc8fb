"""A study's data: read, split, and checked as far as it can be before the fits take their time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.amounts.severity import Severity, check_rows
from bayeshf.core.arrays import Array
from bayeshf.data.book import Whole
from bayeshf.data.columns import has, listing
from bayeshf.data.panel.future import Future
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.panel.periods import PERIODS
from bayeshf.data.panel.rows import Panel
from bayeshf.data.panel.summary import Summary, summarise, warn_of_counts
from bayeshf.data.records.preparation import Prepared, prepare
from bayeshf.data.records.renewal import Renewal, last_full_period, strays
from bayeshf.errors import DataError, about, collected, warn
from bayeshf.pricing.changes import current_premiums
from bayeshf.pricing.premiums import Pricing
from bayeshf.studies.claims import Claims, costing_something, totals_of
from bayeshf.studies.definition import Definition
from bayeshf.studies.faults import all_faults


@dataclass(frozen=True, eq=False)
class Inputs:
    """`panel` has all observed rows, and `train` those before the holdout `test` from step `start`.

    Renewals are `rolled` if they are the risks in force at the end, carried into the next period.
    """

    rows_read: int
    rows_kept: int
    request: Request
    panel: Panel
    summary: Summary
    train: Panel
    test: pd.DataFrame | None
    start: int | None
    renewal: Renewal | None
    renewals: pd.DataFrame | None
    rolled: bool
    claims: Claims | None
    severity: Severity | None
    reconciliation: dict[str, Any] | None

    @property
    def to_price(self) -> pd.DataFrame | None:
        """The renewals if there are any. Otherwise the holdout, as it would have been priced."""
        return self.test if self.renewals is None else self.renewals


def read_inputs(definition: Definition) -> Inputs:
    """A refusal names every fault that can be found, and not the first alone."""
    table = definition.read()
    lines = None if definition.records is None else definition.listing()
    try:
        return _checked(definition, table, lines)
    except DataError as first:
        raise all_faults(first, definition, table, lines) from None


def _checked(definition: Definition, table: pd.DataFrame, lines: pd.DataFrame | None) -> Inputs:
    layout, roles, found = definition.records, definition.request.roles, None
    if layout is not None:
        costly = partial(costing_something, definition) if definition.amounts else None
        found = prepare(layout, table, lines, costly).by_line(layout.line)
    every_row = table if found is None else found.rows
    kept = definition.kept(every_row)
    if layout is not None and found is not None:
        kept &= ~strays(layout, found)
    data = every_row[kept]
    panel = train = learn_panel(definition.request, data)
    summary, request = summarise(panel.schema, Whole(panel)), _like(definition.request, panel)
    warn_of_counts(panel.schema, summary)
    step, observed = panel.schema.calendar.steps(roles.periods(data)), roles.outcomes(data)[2]

    test, start = None, _holdout_start(definition.holdout, panel)
    if start is not None:
        test = data[(step >= start) & observed]
        with collected():  # the whole table has given these warnings
            train = learn_panel(request, data[step < start])
        _check_later(definition, train, test, "In the holdout")

    renewal = None
    if layout is not None and found is not None:
        premiums = definition.premium.get("current"), definition.current_basis
        renewal = Renewal.after(
            layout, found.terms, panel.schema.calendar, panel.span.stop, *premiums
        )
    later = step > panel.step.max()
    rolled = renewal is not None and definition.renewals is None and not later.any()
    renewals = data[later] if later.any() else None
    with about("In the renewals"):
        if definition.renewals is not None:
            renewals = definition.table(
                definition.renewals, panel.schema.design.levels, definition.renewals_sheet
            )
            renewals = renewals if renewal is None else renewal.rows(renewals)
        elif rolled and renewal is not None and found is not None:
            renewals = renewal.rows(table.iloc[np.unique(found.record[kept])])
    if renewals is not None:
        _check_later(definition, panel, renewals, "In the renewals")

    claims = severity = None
    if definition.amounts:
        counted = (
            totals_of(definition, data, step)
            if found is None
            else replace(found.only(kept), step=step)
        )
        claims = _claims(definition, table, counted.only(observed), renewal)
        severity = claims.severity()
    if (new := test if renewals is None else renewals) is not None:
        _check_prices(definition, for_all_lines(panel.schema.design, new).rows, severity)
    reconciliation = None if found is None else found.reconciliation
    sizes = len(every_row), len(data)
    return Inputs(
        *(*sizes, request, panel, summary, train, test, start),
        *(renewal, renewals, rolled, claims, severity, reconciliation),
    )


def _claims(
    definition: Definition, table: pd.DataFrame, found: Prepared, renewal: Renewal | None
) -> Claims:
    current, charged = definition.premium.get("current"), None
    if current is not None and has(table, current):
        with collected():
            charged = renewal.earned(found) if renewal else current_premiums(found.rows, current)
    from_listing = tuple(name for name in definition.line if not has(table, name))
    return Claims(definition, found, from_listing, charged)


def _like(request: Request, panel: Panel) -> Request:
    """Fewer rows must not change the length of a period."""
    calendar = panel.schema.calendar
    named = calendar.frequency in PERIODS.values()
    return replace(request, period=calendar.unit) if named else request


def _check_later(definition: Definition, panel: Panel, rows: pd.DataFrame, where: str) -> None:
    clipped = definition.extrapolation == "clip"
    clip = summarise(panel.schema, Whole(panel)).ranges if clipped else None
    with about(where), collected():
        Future.read(panel, panel.span, for_all_lines(panel.schema.design, rows).rows, clip)


def _check_prices(definition: Definition, new: pd.DataFrame, severity: Severity | None) -> None:
    pricing = Pricing(**definition.premium)
    pricing.costs(new)
    if severity is not None:
        with about("For the severity of the rows to price"):
            check_rows(severity, new, definition.extrapolation == "clip")
    if pricing.current is not None:
        with collected():  # pricing will give its warnings
            current_premiums(new, pricing.current)


def _holdout_start(holdout: Any, panel: Panel) -> int | None:
    steps: Array = np.unique(panel.step)
    calendar, last = panel.schema.calendar, last_full_period(panel.step, panel.exposure)
    if holdout is None and (steps <= last).sum() < 3:
        warn(
            "no-holdout",
            "There are fewer than three periods, so none is held out to check the forecasts on.",
        )
        return None
    word = "last" if holdout is None else str(holdout).lower()
    if word == "none":
        return None
    start = last if word == "last" else calendar.steps(pd.Series([holdout], name="holdout"))[0]
    if not steps[0] < start <= steps[-1]:
        raise DataError(
            f"The holdout {holdout} must leave earlier periods to fit and have rows to score. "
            f"Choose from {listing(['none', *calendar.labels(steps[:0:-1])], 8)}."
        )
    return int(start)
