"""The entity, line and time that a user gives to a PyMC variable, as an index of its rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data import labels
from bayeshf.data.book import Partitions
from bayeshf.data.columns import refuse
from bayeshf.data.formula.design import Design
from bayeshf.data.panel.frequency import learn_time_axis
from bayeshf.data.panel.future import Newcomers
from bayeshf.data.panel.periods import TimeAxis, check_span
from bayeshf.data.panel.rows import Roles, RowIndex, Schema
from bayeshf.errors import DataError, check_choice

USE_CONDITIONAL = "To forecast other rows given the observed ones, add them with hf.conditional."


def index_of(table: pd.DataFrame, repeats: str) -> RowIndex:
    """Index a `key_table`. The schema's roles and lines say which keys the user has given."""
    check_choice("repeats", repeats, ("refuse", "shared"))
    roles = Roles(
        "", "entity" if "entity" in table else None, "time" if "time" in table else "", None
    )
    entity, ids = labels.as_labels(roles.ids(table))
    line, design = np.zeros(len(table), int), Design("count ~ 1")
    if "line" in table:
        line, found = labels.as_labels(table["line"])
        lines = [[labels.as_text(label)] for label in found]
        design = replace(design, line_columns=("line",), lines=lines)
    time_axis, step = TimeAxis(), _in_turn(entity, line)
    if roles.time:
        apart = partial(roles.histories, lines=design.line_columns) if repeats == "refuse" else None
        time_axis = learn_time_axis(Partitions(table), "time", roles.ids, None, apart)
        step = time_axis.steps(table["time"])
    schema = Schema(roles, time_axis, design, repeats == "shared")
    return _without_repeats(RowIndex.of(schema, ids, entity, line, step), table)


def later_index(past: RowIndex, table: pd.DataFrame) -> RowIndex:
    """Index a later `key_table` in the codes of the `past`. New labels are numbered on."""
    schema = past.schema
    had = {"entity": schema.roles.entity, "line": schema.design.lines, "time": schema.roles.time}
    for name, given in had.items():
        if (name in table) != bool(given):
            has, fix = ("has its", "Give it too") if given else ("has no", "Leave it out")
            raise DataError(f"The observed variable {has} `{name}`. {fix} for the later rows.")
    if not len(table):
        raise DataError("There are no later rows. Give at least one.")
    entity, ids = _numbered_on(table, "entity", past.ids)
    line, _ = _numbered_on(table, "line", pd.Index(schema.design.line_labels))
    last = np.r_[past.histories.last, past.span.start - 1][past.history_of(entity, line)]
    if "time" in table:
        step = schema.time_axis.steps(table["time"])
        check_span(table["time"], step, past.span.start)
        fix = "Give each entity periods after its last observed one."
        refuse(table["time"], step <= last, "has periods that are not later", fix)
    else:
        step = last + 1 + _in_turn(entity, line)
    return _without_repeats(RowIndex.of(schema, ids, entity, line, step), table)


def _without_repeats(index: RowIndex, table: pd.DataFrame) -> RowIndex:
    if "time" in table and not index.schema.shared:
        roles = Roles("", "entity" if "entity" in table else None, "time", None)
        history, step = map(index.in_table_order, (index.histories.history, index.step))
        roles.refuse_repeats(table, history, step)
    return index


def _numbered_on(table: pd.DataFrame, name: str, known: pd.Index) -> tuple[Array, pd.Index]:
    """By row the code of its label, and the `known` labels followed by the new ones."""
    if name not in table:
        return np.zeros(len(table), int), known
    codes, found = labels.as_labels(table[name])
    place = labels.match(table[name], codes, found, known, exclusive=True)
    if name == "entity":
        Newcomers.among(found, place).warn_if_many(name, known[:3].tolist())
    new = place < 0
    place[new] = len(known) + np.arange(new.sum())
    return place[codes], known.append(found[new])


def key_table(rate: Tensor, entity: Any, line: Any, time: Any) -> pd.DataFrame:
    """The keys that the user has given, as columns."""
    named = {"entity": entity, "line": line, "time": time}
    given = {name: values for name, values in named.items() if values is not None}
    for name, values in given.items():
        if isinstance(values, pt.TensorVariable):
            raise DataError(
                f"`{name}` takes plain data, such as a column, and not pm.Data or a tensor: the "
                f"rows are fixed when the variable is made. {USE_CONDITIONAL}"
            )
    lengths = {name: len(values) for name, values in given.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"Each key has one value a row, but their lengths are {lengths}.")
    if not given:
        return pd.DataFrame(index=range(shape_of(rate)[0]))
    return pd.DataFrame({name: pd.Index(values) for name, values in given.items()})


def by_row(name: str, value: Tensor) -> Tensor:
    """Return a value that has one axis, and refuse any other."""
    if value.ndim != 1:
        raise DataError(
            f"`{name}` has one value for each row of a long table, but it has {value.ndim} axes. "
            "Flatten a table of entities by periods with .ravel(), and give each row's `entity` "
            "and `time`. Repeat a single value for each row."
        )
    return value


def _in_turn(entity: Array, line: Array) -> Array:
    """The steps of rows that have no time, where those of a history follow one another."""
    return pd.Series(entity).groupby([entity, line]).cumcount().to_numpy()


def shape_of(value: Tensor) -> tuple[int, ...]:
    """A tensor's shape, which is computed if it comes from `dims` or `pm.Data`."""
    if None not in value.type.shape:
        return tuple(value.type.shape)
    return tuple(value.shape.eval(mode="FAST_COMPILE").tolist())
