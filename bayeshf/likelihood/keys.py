"""Which entity, line and period each row of a PyMC variable belongs to, and its cell."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.layout import Histories, pack
from bayeshf.data import labels
from bayeshf.data.book import Whole
from bayeshf.data.panel.frequency import learn_time_axis
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.data.panel.rows import Roles
from bayeshf.errors import DataError, check_choice

USE_CONDITIONAL = "To forecast other rows given the observed ones, add them with hf.conditional."


class Layout(NamedTuple):
    """Constants that place rows in lanes.

    `cell` is by row, and `entity` by history. The others are (depth, width), and `owner` is the
    history that lies there. Rows of one period lie below each other, and `hold` stops Θ from moving
    between them.
    """

    cell: Tensor
    entity: Tensor
    owner: Tensor
    step: Tensor
    head: Tensor
    hold: Tensor


@dataclass(frozen=True, eq=False)
class RowKeys:
    """By row: codes into `ids` and `lines`, and the step on the `calendar`.

    Each of those three is `None` if the user has not given it. Parameters by step count from
    `first_step`, and `shared` lets several rows of a history lie in one period.
    """

    entity: Array
    line: Array
    step: Array
    first_step: int
    ids: pd.Index | None
    lines: pd.Index | None
    time_axis: TimeAxis | None
    shared: bool

    @classmethod
    def read(cls, table: pd.DataFrame, repeats: str) -> "RowKeys":
        """From a `key_table`."""
        check_choice("repeats", repeats, ("refuse", "shared"))
        none = np.zeros(len(table), int), None
        entity, ids = labels.as_labels(table["entity"]) if "entity" in table else none
        line, lines = labels.as_labels(table["line"]) if "line" in table else none
        time_axis, step = None, in_turn(entity, line)
        if "time" in table:
            roles, columns = _roles(table), ("line",) * ("line" in table)
            apart = partial(roles.histories, lines=columns) if repeats == "refuse" else None
            time_axis = learn_time_axis(Whole(table), "time", roles.ids, None, apart)
            step = time_axis.steps(table["time"])
        keys = cls(entity, line, step, int(step.min()), ids, lines, time_axis, repeats == "shared")
        keys.refuse_repeats(table)
        return keys

    def __len__(self) -> int:
        return len(self.step)

    @cached_property
    def history(self) -> Array:
        """By row, the code of its entity and line together."""
        return np.unique(self.entity * (self.line.max() + 1) + self.line, return_inverse=True)[1]

    @property
    def steps(self) -> int:
        """How many steps lead from the first period to the last. One period has the next one."""
        return max(int(self.step.max()) - self.first_step, 1)

    def refuse_repeats(self, table: pd.DataFrame) -> None:
        if "time" in table and not self.shared:
            _roles(table).refuse_repeats(table, self.history, self.step)

    def lay_out(self) -> Layout:
        order = np.lexsort((self.step, self.history))
        entity, history = self.entity[order], self.history[order]
        step = self.step[order] - self.first_step
        repeat = np.r_[False, (np.diff(history) == 0) & (np.diff(step) == 0)]
        # Each repeat pushes all later rows down by one cell.
        histories = Histories(history, step + np.cumsum(repeat), history.max() + 1)
        lanes = pack(histories.span)
        every, owner, age = lanes.occupants(histories.span)
        cell = lanes.cell(history, histories.step - histories.first[history])
        hold = lanes.place(cell, np.roll(repeat, -1))
        held = np.cumsum(hold.ravel()[every]) - hold.ravel()[every]
        leaves = np.clip(histories.first[owner] + age - held, 0, self.steps - 1)
        return Layout(
            cell=cell[np.argsort(order)],
            entity=np.unique(entity, return_inverse=True)[1][histories.start],
            owner=lanes.place(every, owner, 0),
            step=lanes.place(every, leaves.astype(int), 0),
            head=lanes.place(every, lanes.cell(owner, 0), 0),
            hold=hold if repeat.any() else np.zeros((1, 1)),
        )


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


def in_turn(entity: Array, line: Array) -> Array:
    """Steps for rows that have no time: those of a history follow one another."""
    return pd.Series(entity).groupby([entity, line]).cumcount().to_numpy()


def shape_of(value: Tensor) -> tuple[int, ...]:
    """A tensor's shape, which is computed if it comes from `dims` or `pm.Data`."""
    if None not in value.type.shape:
        return tuple(value.type.shape)
    return tuple(value.shape.eval(mode="FAST_COMPILE").tolist())


def _roles(table: pd.DataFrame) -> Roles:
    return Roles("", "entity" if "entity" in table else None, "time", None)
