"""A study's data: read, split, and checked as far as it can be before the fits take their time."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.book import Whole
from bayeshf.data.columns import find, has, listing
from bayeshf.data.panel.future import Future
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.panel.periods import PERIODS
from bayeshf.data.panel.rows import Panel
from bayeshf.data.panel.summary import Summary, summarise, warn_of_counts
from bayeshf.data.records.in_force import day_to_reach, last_full_period, strays
from bayeshf.data.records.layout import EXPOSURE, PERIOD, Layout
from bayeshf.data.records.memory import WHOLE, BookMemory
from bayeshf.data.records.preparation import PolicyTerms, Prepared, prepare
from bayeshf.data.records.renewal import Renewed, renew
from bayeshf.errors import DataError, about, collected, warn
from bayeshf.pricing import selections
from bayeshf.pricing.changes import current_premiums
from bayeshf.pricing.rules import Pricing
from bayeshf.severity.payments import Layer
from bayeshf.severity.severity import Severity, check_rows
from bayeshf.studies.claims import StudyClaims, costing_something, totals_of, without_empty_totals
from bayeshf.studies.definition import Definition
from bayeshf.studies.faults import all_faults


@dataclass(frozen=True, eq=False)
class Inputs:
    """`panel` has all observed rows, and `train` those before the holdout `test` from step `start`.

    Renewals are `rolled` if they are the risks in force at the end, carried into the next period.
    `last_rows` are those of the last observed period.
    """

    rows_read: int
    rows_kept: int
    request: Request
    panel: Panel
    summary: Summary
    train: Panel
    test: pd.DataFrame | None
    start: int | None
    book: BookMemory
    renewed: Renewed | None
    rolled: bool
    last_rows: pd.DataFrame
    claims: StudyClaims | None
    severity: Severity | None
    reconciliation: dict[str, Any] | None

    @property
    def renewals(self) -> pd.DataFrame | None:
        return None if self.renewed is None else self.renewed.rows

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
    if found is None and definition.amounts:
        data = without_empty_totals(definition, data)
    for name in definition.segments:
        find(data, name, "in `segments`")
    panel = train = learn_panel(definition.request, data)
    summary, request = summarise(panel.schema, Whole(panel)), _like(definition.request, panel)
    warn_of_counts(panel.schema, summary)
    step, observed = panel.schema.time_axis.steps(roles.periods(data)), roles.outcomes(data)[2]
    records = data if found is None else table.iloc[np.unique(found.record[kept])]
    later = data[step > panel.step.max()]
    renewing = found is not None or definition.in_force
    rolled = renewing and definition.renewals is None and (definition.in_force or not len(later))
    book = _remember(definition, table, found, kept, panel, rolled)

    test, start = None, _holdout_start(definition.holdout, panel)
    if start is not None:
        test = data[(step >= start) & observed]
        with collected():  # the whole table has given these warnings
            train = learn_panel(request, data[step < start])
        _check_later(definition, train, test, "In the holdout")
    with about("In the renewals"):
        renewals = _renewals(definition, book, panel, records if rolled else later)
    if renewals is not None:
        _check_later(definition, panel, renewals.rows, "In the renewals")

    claims = severity = None
    if definition.amounts:
        counted = (
            totals_of(definition, data, step)
            if found is None
            else replace(found.only(kept), step=step)
        )
        claims = StudyClaims.of(definition, table, counted.only(observed), book, panel.schema)
        severity = claims.severity()
    if (new := test if renewals is None else renewals.rows) is not None:
        _check_prices(definition, new, table, panel, severity)
    return Inputs(
        rows_read=len(every_row),
        rows_kept=len(data),
        request=request,
        panel=panel,
        summary=summary,
        train=train,
        test=test,
        start=start,
        book=book,
        renewed=renewals,
        rolled=rolled,
        last_rows=data[(step == panel.step.max()) & observed],
        claims=claims,
        severity=severity,
        reconciliation=None if found is None else found.reconciliation,
    )


def _remember(
    definition: Definition,
    table: pd.DataFrame,
    found: Prepared | None,
    kept: Array,
    panel: Panel,
    rolled: bool,
) -> BookMemory:
    layout = definition.records or Layout.of_table(panel.schema, definition.advance)
    book = BookMemory(
        layout,
        panel.schema.time_axis,
        panel.span.stop,
        current=definition.current,
        basis=definition.current_basis,
        renews=found is not None or definition.in_force,
        sized=bool(panel.exposure.max() > WHOLE),
        own_periods=has(table, PERIOD) and has(table, EXPOSURE),
    )
    if found is None or found.terms is None:
        return book
    terms, used = found.terms, np.unique(found.record[kept])
    opens = layout.periods.first_day(np.array([book.period]))[0]
    end = int(min(layout.cutoff, opens, terms.stop.max()))
    own = PolicyTerms(terms.first[used], terms.stop[used], terms.risk[used], terms.style)
    with nullcontext() if rolled else collected():  # it warns of who is renewed
        reach = day_to_reach(own, end, layout.as_of is not None)
    return replace(book, end=end, reach=reach, style=terms.style)


def _renewals(
    definition: Definition, book: BookMemory, panel: Panel, own: pd.DataFrame
) -> Renewed | None:
    """From the file of renewals, or else from the data's `own` records, if it has any."""
    if definition.renewals is None:
        return renew(book, own) if len(own) else None
    levels = panel.schema.design.levels
    records = definition.table(definition.renewals, levels, definition.renewals_sheet)
    renewed = renew(book, records)
    renewed.warn_of_surprises(panel.schema.roles.ids(records), panel.ids)
    return renewed


def _like(request: Request, panel: Panel) -> Request:
    """Fewer rows must not change the length of a period."""
    time_axis = panel.schema.time_axis
    named = time_axis.frequency in PERIODS.values()
    return replace(request, period=time_axis.unit) if named else request


def _check_later(definition: Definition, panel: Panel, rows: pd.DataFrame, where: str) -> None:
    clipped = definition.extrapolation == "clip"
    clip = summarise(panel.schema, Whole(panel)).ranges if clipped else None
    with about(where), collected():
        Future.read(panel, panel.span, for_all_lines(panel.schema.design, rows).rows, clip)


def _check_prices(
    definition: Definition,
    new: pd.DataFrame,
    table: pd.DataFrame,
    panel: Panel,
    severity: Severity | None,
) -> None:
    design = panel.schema.design
    selections.refuse_unknown(definition.adjust, [new, table], [design])
    selections.product(definition.adjust, new)
    lines = for_all_lines(design, new).rows
    if severity is None:
        Pricing(**definition.premium).costs(lines)
    else:
        with about("For the severity of the rows to price"):
            check_rows(severity, lines, definition.extrapolation == "clip")
            if definition.layer is not None:
                Layer.of(definition.layer, lines)
    if definition.current is not None:
        with collected():  # pricing will give its warnings
            current_premiums(new, definition.current)


def _holdout_start(holdout: Any, panel: Panel) -> int | None:
    steps: Array = np.unique(panel.step)
    time_axis, last = panel.schema.time_axis, last_full_period(panel.step, panel.exposure)
    if holdout is None and (steps <= last).sum() < 3:
        warn(
            "no-holdout",
            "There are fewer than three periods, so none is held out to check the forecasts on.",
        )
        return None
    word = "last" if holdout is None else str(holdout).lower()
    if word == "none":
        return None
    start = last if word == "last" else time_axis.steps(pd.Series([holdout], name="holdout"))[0]
    if not steps[0] < start <= steps[-1]:
        raise DataError(
            f"The holdout {holdout} must leave earlier periods to fit and have rows to score. "
            f"Choose from {listing(['none', *time_axis.labels(steps[:0:-1])], 8)}."
        )
    return int(start)
