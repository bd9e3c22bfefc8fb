"""After one fault in a study's data, looking for the others, so that one run names them all."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data import labels
from bayeshf.data.book import Partitions
from bayeshf.data.columns import find, has
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.expressions import GROUP
from bayeshf.data.formula.learning import learn_design
from bayeshf.data.formula.parser import Factor
from bayeshf.data.records import dates
from bayeshf.data.records.layout import CLAIMS, EXPOSURE, PERIOD, Layout
from bayeshf.data.records.preparation import each_claim_once, prepare
from bayeshf.errors import DataError, about, collected
from bayeshf.pricing.changes import current_premiums
from bayeshf.severity.listing import limits_of
from bayeshf.studies.claims import costing_something
from bayeshf.studies.definition import Definition

type Check = Callable[[], Any]


def all_faults(
    first: DataError, definition: Definition, table: pd.DataFrame, lines: pd.DataFrame | None
) -> DataError:
    found = {_kind(first): first}
    if definition.records is not None:  # a fault in a column that advances would hide the others
        layout, definition = replace(definition.records, advance=()), copy(definition)
        definition.records = layout
    with collected():
        for check in _checks(definition, table, lines):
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
    """Two checks can find one fault, in different rows or for different reasons."""
    if error.column is None:
        return (str(error),)
    return error.column, error.code, error.fault and error.fault.problem


def _checks(
    definition: Definition, table: pd.DataFrame, lines: pd.DataFrame | None
) -> Iterator[Check]:
    """Each looks at as little as it can, so that no fault hides another."""
    layout, roles, rows = definition.records, definition.request.roles, table
    if layout is not None and lines is not None:
        yield from _of_records(definition, layout, table, lines)
        with suppress(DataError):  # only rows with cover need their covariates
            rows = prepare(replace(layout, claim=None), table, lines.head(0)).rows
    else:
        yield partial(roles.outcomes, table)
        yield lambda: labels.as_labels(roles.ids(table))
        yield lambda: labels.as_labels(roles.periods(table))
    yield partial(definition.kept, rows) if not definition.line else lambda: None
    with suppress(DataError):
        rows = rows[definition.kept(rows)]
    with suppress(DataError):
        rows = rows[roles.outcomes(rows)[2]]
    factors = definition.request.draft().factors
    if definition.amounts:
        factors = factors + Design(definition.amounts["severity_formula"]).factors
    made_later = {PERIOD, EXPOSURE, CLAIMS, *definition.line} if layout else set()
    for factor in factors if len(rows) else ():
        elsewhere = [n for n in factor.columns if not has(rows, n)]
        if not any(n in made_later or (lines is not None and has(lines, n)) for n in elsewhere):
            yield partial(_check_factor, factor, rows)
    limit, current = definition.amounts.get("limit"), definition.premium.get("current")
    if isinstance(limit, str):
        yield partial(limits_of, rows, limit, np.ones(1))
    if current is not None and definition.renewals is None:
        yield partial(current_premiums, rows, current)


def _check_factor(factor: Factor, rows: pd.DataFrame) -> None:
    term = factor.text if factor.tree is not None else f"`{factor.text}`"
    if factor.function == GROUP:
        term = f"(1 | {':'.join(f'`{name}`' for name in factor.columns)})"
    learn_design(Partitions(rows), Design(f"`the count` ~ {term}")).encode(rows)


def _of_records(
    definition: Definition, layout: Layout, table: pd.DataFrame, lines: pd.DataFrame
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
