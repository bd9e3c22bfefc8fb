"""A study's data: read, split, and checked as far as it can be before the fits take their time."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.book import Partitions
from bayeshf.data.columns import find, fold, has, listing
from bayeshf.data.formula.calendar import ELAPSED
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.expressions import GROUP
from bayeshf.data.formula.learning import learn_design
from bayeshf.data.formula.parser import Factor
from bayeshf.data.panel.cautions import warn_of_counts
from bayeshf.data.panel.future import Future
from bayeshf.data.panel.horizon import of_the_period, warn_of_held_columns
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.panel.periods import PERIODS
from bayeshf.data.panel.rows import Panel
from bayeshf.data.panel.summary import Summary, summarise
from bayeshf.data.records import dates
from bayeshf.data.records.layout import CLAIMS, EXPOSURE, PERIOD, RecordLayout
from bayeshf.data.records.memory import WHOLE, BookMemory
from bayeshf.data.records.preparation import PolicyTerms, Prepared, each_claim_once, prepare
from bayeshf.data.records.renewal import Renewed, day_to_reach, last_full_period, renew, strays
from bayeshf.errors import DataError, about, collected, warn
from bayeshf.pricing.changes import current_premiums
from bayeshf.pricing.rules import Pricing, refuse_unknown_selections, selected_product
from bayeshf.severity.listing import limits_of
from bayeshf.severity.payments import Layer
from bayeshf.severity.severity import Severity, check_rows
from bayeshf.studies.claims import StudyClaims, costing_something, totals_of, without_empty_totals
from bayeshf.studies.definition import Definition
from bayeshf.studies.expiring import expiring_risks

type Check = Callable[[], Any]


@dataclass(frozen=True, eq=False)
class StudyData:
    """A study's data, read and checked.

    `panel` has all observed rows, and `train` those before the holdout `test` from step `start`.

    Renewals are `rolled` if they are the risks in force at the end, carried into the next period.
    `last_rows` are those of the last observed period, and `expiring` has their risks' details.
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
    expiring: pd.DataFrame | None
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

    @property
    def unit(self) -> str:
        """The word for a period. Plain integers such as 2024 are spoken of as years."""
        unit = self.panel.schema.time_axis.unit
        return "year" if unit == "period" and 1900 < self.panel.span.start < 2100 else unit

    def periods(self, rows: pd.DataFrame) -> str:
        """The rows' periods in words: `2011`, `2011/12` for a policy year, or `period 168`."""
        schema = self.panel.schema
        steps = schema.time_axis.steps(schema.roles.periods(rows))
        named = schema.time_axis.between(steps)
        if self.book.layout.periods.first_day(np.zeros(1, int))[0] and not np.ptp(steps):
            return f"{named}/{(steps[0] + 1) % 100:02}"
        return f"period{'s' if np.ptp(steps) else ''} {named}" if self.unit == "period" else named


def read_inputs(definition: Definition) -> StudyData:
    """Read and check a study's data. A refusal names every fault that can be found."""
    table = definition.read()
    lines = None if definition.records is None else definition.listing()
    try:
        return _checked(definition, table, lines)
    except DataError as first:
        raise _all_faults(first, definition, table, lines) from None


def _checked(definition: Definition, table: pd.DataFrame, lines: pd.DataFrame | None) -> StudyData:
    layout, roles, prepared = definition.records, definition.request.roles, None
    if layout is not None:
        costly = partial(costing_something, definition) if definition.amounts else None
        prepared = prepare(layout, table, lines, costly).by_line(layout.line)
    every_row = table if prepared is None else prepared.rows
    kept = definition.kept(every_row)
    if layout is not None and prepared is not None:
        kept &= ~strays(layout, prepared)
    data = every_row[kept]
    if prepared is None and definition.amounts:
        data = without_empty_totals(definition, data)
    for name in definition.segments:
        find(data, name, "in `segments`")
    panel = train = learn_panel(definition.request, data)
    summary, request = summarise(panel.schema, Partitions(panel)), _like(definition.request, panel)
    warn_of_counts(panel.schema, summary, Partitions(panel))
    step, observed = panel.schema.time_axis.steps(roles.periods(data)), roles.outcomes(data)[2]
    records = data if prepared is None else table.iloc[np.unique(prepared.record[kept])]
    later = data[step > panel.step.max()]
    renewing = prepared is not None or definition.in_force
    rolled = renewing and definition.renewals is None and (definition.in_force or not len(later))
    book = _remember(definition, table, prepared, kept, panel, rolled)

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
        if renewals.renewed.any():
            _warn_of_held_calendar(definition, panel)

    claims = severity = None
    if definition.amounts:
        counted = (
            totals_of(definition, data, step)
            if prepared is None
            else replace(prepared.only(kept), step=step)
        )
        claims = StudyClaims.of(definition, table, counted.only(observed), book, panel.schema)
        severity = claims.severity()
    if (new := test if renewals is None else renewals.rows) is not None:
        _check_prices(definition, new, table, panel, severity)
    last = np.flatnonzero((step == panel.step.max()) & observed)
    in_turn = last
    if prepared is not None and prepared.terms is not None:
        in_turn = last[np.argsort(prepared.terms.first[prepared.record[kept][last]], kind="stable")]
    return StudyData(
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
        last_rows=data.iloc[last],
        expiring=expiring_risks(definition, panel.schema, book.layout, data.iloc[in_turn]),
        claims=claims,
        severity=severity,
        reconciliation=None if prepared is None else prepared.reconciliation,
    )


def _remember(
    definition: Definition,
    table: pd.DataFrame,
    prepared: Prepared | None,
    kept: Array,
    panel: Panel,
    rolled: bool,
) -> BookMemory:
    layout = definition.records or RecordLayout.of_table(panel.schema, definition.advance)
    book = BookMemory(
        layout,
        panel.schema.time_axis,
        panel.span.stop,
        current=definition.current,
        basis=definition.current_basis,
        renews=prepared is not None or definition.in_force,
        sized=bool(panel.exposure.max() > WHOLE),
        own_periods=has(table, PERIOD) and has(table, EXPOSURE),
    )
    if prepared is None or prepared.terms is None:
        return book
    terms, used = prepared.terms, np.unique(prepared.record[kept])
    opens = layout.periods.first_day(np.array([book.period]))[0]
    end = int(min(layout.cutoff, opens, terms.stop.max()))
    own = PolicyTerms(terms.first[used], terms.stop[used], terms.risk[used], terms.style)
    with nullcontext() if rolled else collected():  # it warns of who is renewed
        reach = day_to_reach(own, end, layout.as_of is not None)
    return replace(book, end=end, reach=reach, style=terms.style)


def _renewals(
    definition: Definition, book: BookMemory, panel: Panel, own: pd.DataFrame
) -> Renewed | None:
    """The renewals: those of their file, or else those of the data's `own` records, if any."""
    if definition.renewals is None:
        return renew(book, own) if len(own) else None
    levels = panel.schema.design.levels
    records = definition.table(definition.renewals, levels, definition.renewals_sheet)
    renewed = renew(book, records)
    renewed.warn_of_surprises(panel.schema.roles.ids(records), panel.ids)
    return renewed


def _warn_of_held_calendar(definition: Definition, panel: Panel) -> None:
    """Warn of columns that describe the period, which a renewal would carry into the next one."""
    advancing = set(map(fold, definition.advance))
    names = [name for name in of_the_period(panel) if fold(name) not in advancing]
    warn_of_held_columns(names, "Or give the next period's rows as `renewals`.")


def _like(request: Request, panel: Panel) -> Request:
    """The request with the panel's length of period, so that fewer rows cannot change it."""
    time_axis = panel.schema.time_axis
    named = time_axis.frequency in PERIODS.values()
    return replace(request, period=time_axis.unit) if named else request


def _check_later(definition: Definition, panel: Panel, rows: pd.DataFrame, where: str) -> None:
    clipped = definition.extrapolation == "clip"
    clip = summarise(panel.schema, Partitions(panel)).ranges if clipped else None
    with about(where), collected():
        Future.after(panel, panel.span, for_all_lines(panel.schema.design, rows).rows, clip)


def _check_prices(
    definition: Definition,
    new: pd.DataFrame,
    table: pd.DataFrame,
    panel: Panel,
    severity: Severity | None,
) -> None:
    design = panel.schema.design
    refuse_unknown_selections(definition.adjust, [new, table], [design])
    selected_product(definition.adjust, new)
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


def _all_faults(
    first: DataError, definition: Definition, table: pd.DataFrame, lines: pd.DataFrame | None
) -> DataError:
    """One error that names the `first` fault, and every other that a separate check finds."""
    found = {_kind(first): first}
    if definition.records is not None:  # a fault in a column that advances would hide the others
        definition = replace(definition, records=replace(definition.records, advance=()))
    with collected():
        for check in _separate_checks(definition, table, lines):
            try:
                check()
            except DataError as error:
                found.setdefault(_kind(error), error)
    messages = list({_place(error): error for error in found.values()}.values())
    if len(messages) == 1:
        return first
    numbered = (f"{number}. {message}" for number, message in enumerate(messages, 1))
    return DataError("\n".join([f"The data has {len(messages)} faults.", *numbered]))


def _place(error: DataError) -> tuple[Any, ...]:
    """The table, the column and the first row at fault. One cell can fail several checks."""
    if error.fault is None:
        return (str(error),)
    return error.subject, error.column, error.fault.first.index[0]


def _kind(error: DataError) -> tuple[Any, ...]:
    """A key that is equal where two checks find one fault, even in different rows."""
    if error.column is None:
        return (str(error),)
    return error.column, error.code, error.fault and error.fault.problem


def _separate_checks(
    definition: Definition, table: pd.DataFrame, lines: pd.DataFrame | None
) -> Iterator[Check]:
    """Checks of the data that each look at as little as they can, so no fault hides another."""
    layout, roles, rows = definition.records, definition.request.roles, table
    if layout is not None and lines is not None:
        yield from _checks_of_records(definition, layout, table, lines)
        with suppress(DataError):  # only rows with cover need their covariates
            rows = prepare(replace(layout, claim=None), table, lines.head(0)).rows
    else:
        yield partial(roles.outcomes, table)
        yield lambda: labels.as_labels(roles.ids(table))
        yield lambda: labels.as_labels(roles.periods(table))
    if not definition.line:
        yield partial(definition.kept, rows)
    with suppress(DataError):
        rows = rows[definition.kept(rows)]
    with suppress(DataError):
        rows = rows[roles.outcomes(rows)[2]]
    factors = definition.request.draft().factors
    if definition.amounts:
        factors = factors + Design(str(definition.severity_formula)).factors
    made_later = {PERIOD, EXPOSURE, CLAIMS, *definition.line} if layout else set()
    made_later.add(ELAPSED)
    for factor in factors if len(rows) else ():
        elsewhere = [n for n in factor.columns if not has(rows, n)]
        if not any(n in made_later or (lines is not None and has(lines, n)) for n in elsewhere):
            yield partial(_check_factor, factor, rows)
    limit, current = definition.limit, definition.current
    if isinstance(limit, str):
        yield partial(limits_of, rows, limit, np.ones(1))
    if current is not None and definition.renewals is None:
        yield partial(current_premiums, rows, current)


def _check_factor(factor: Factor, rows: pd.DataFrame) -> None:
    term = factor.text if factor.tree is not None else f"`{factor.text}`"
    if factor.function == GROUP:
        term = f"(1 | {':'.join(f'`{name}`' for name in factor.columns)})"
    learn_design(Partitions(rows), Design(f"`the count` ~ {term}")).encode(rows)


def _checks_of_records(
    definition: Definition, layout: RecordLayout, table: pd.DataFrame, lines: pd.DataFrame
) -> Iterator[Check]:
    def days(data: pd.DataFrame, name: str, role: str) -> None:
        dates.as_days([dates.without_open_ends(find(data, name, role))], lenient=True)

    def ids(data: pd.DataFrame, name: str, role: str) -> None:
        labels.as_labels(find(data, name, role))

    def in_the_claims(check: Check) -> None:
        with about("In the claims"):
            check()

    for name in layout.dates:
        yield partial(days, table, name, "a record's date")
    if layout.dated and layout.date is not None:
        yield partial(days, lines, layout.date, "the claim's date")
    for name in set(layout.keys) - set(layout.dates):
        yield partial(ids, table, name, "in the policies")
        yield partial(in_the_claims, partial(ids, lines, name, "in the claims"))
    if definition.amounts:
        yield lambda: costing_something(definition, each_claim_once(layout, lines))
    without_money = replace(layout, amount=None)
    yield partial(prepare, without_money, table, lines.head(0))
    yield partial(prepare, without_money, table, lines, overlaps=False)
