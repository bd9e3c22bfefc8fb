"""Rows after the fitted periods: to forecast, to score or to take in."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.layout import Histories
from bayeshf.data import labels
from bayeshf.data.columns import find, non_negative, refuse, require_table
from bayeshf.data.design import Covariates
from bayeshf.data.panel import Panel, Schema, warn_of_gaps
from bayeshf.data.periods import check_span


@dataclass(frozen=True, eq=False)
class Future:
    """Checked rows, sorted by entity and step.

    `position` is each row's place in the user's table. `known` is each entity's code in the
    history, or −1 for a new one.
    """

    histories: Histories
    known: Array
    exposure: Array
    covariates: Covariates
    position: Array

    @classmethod
    def read(cls, schema: Schema, ids: pd.Index, span: range, data: pd.DataFrame) -> "Future":
        """Check `data` against a history of `ids` over the steps `span`. Counts are not read."""
        step, entity, _, known = _locate(schema, ids, span, data)
        exposure = np.ones(len(data))
        if schema.roles.exposure is not None:
            exposure = non_negative(find(data, schema.roles.exposure, "the exposure"))
        table, matrix, pattern = schema.design.encode(data)
        order = np.lexsort((step, entity))
        histories = Histories(entity[order], step[order], len(known))
        return cls(
            histories, known, exposure[order], Covariates(table, matrix, pattern[order]), order
        )


def _locate(
    schema: Schema, ids: pd.Index, span: range, data: pd.DataFrame
) -> tuple[Array, Array, pd.Index, Array]:
    """Steps, entity codes, ids, and the place of each id among the fitted ones."""
    require_table(data)
    roles, calendar = schema.roles, schema.calendar
    periods = roles.periods(data)
    step = calendar.steps(periods)
    refuse(
        periods,
        step < span.stop,
        f"has periods that the fit has already seen (it runs to {calendar.label(span[-1])})",
        "Give later periods only. For fitted periods, use fit.states.",
    )
    check_span(periods, step, span.start)
    if step.min() - span.stop > max(20, len(span)):
        warn_of_gaps(schema, np.array([span[-1], step.min()]))
    entity, found = labels.as_entities(roles.ids(data), step)
    roles.refuse_repeats(data, entity, step)
    return step, entity, found, labels.match(roles.ids(data), entity, found, ids, exclusive=True)


def outcomes(schema: Schema, data: pd.DataFrame) -> Array:
    """The counts of rows to score, none of which may be empty."""
    require_table(data)
    count, _, _ = schema.roles.outcomes(data)
    column = find(data, schema.roles.claims, "the count")
    refuse(column, np.isnan(count), "is empty", "Score only the rows whose count is known.")
    return count


def extend(history: Panel, span: range, data: pd.DataFrame) -> Panel:
    """`history` with the observed rows of later periods added."""
    schema = history.schema
    step, entity, found, known = _locate(schema, history.ids, span, data)
    count, exposure, observed = schema.roles.outcomes(data)
    refuse(
        find(data, schema.roles.claims, "the count"),
        ~observed & ~observed.any(),
        "has no observed count",
        "Give rows with a count and a positive exposure.",
    )
    ids = history.ids
    if ids.dtype.kind != found.dtype.kind:
        ids, found = ids.astype("str"), found.astype("str")
    spelled = found.where(known < 0, ids[known])
    rows = schema.design.clean(data[observed])
    values = count, spelled[entity], schema.calendar.labels(step), exposure
    for name, column in zip(schema.roles, values, strict=True):
        if name is not None and name not in rows:
            rows[name] = column[observed]
    past = history.to_frame()
    if schema.roles.entity is not None:
        past[schema.roles.entity] = ids[history.entity]
    return Panel.read(schema, pd.concat([past, rows]))
