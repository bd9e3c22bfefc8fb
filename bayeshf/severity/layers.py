"""A layer of each claim: its part between two amounts, after its limit."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, non_negative, numbers, refuse
from bayeshf.errors import DataError

type LayerEnds = tuple[float | str, float | str | None]


class Layer(NamedTuple):
    """By row, where it starts and stops. The stop may be infinite."""

    start: Array
    stop: Array

    @classmethod
    def of(cls, ends: Any, rows: pd.DataFrame) -> "Layer":
        start, stop = checked_ends(ends)
        starts, stops = (
            np.full(len(rows), np.inf if end is None else end) for end in (start, stop)
        )
        if isinstance(start, str):
            starts = non_negative(find(rows, start, "the layer's start"))
        if isinstance(stop, str):
            stops = numbers(find(rows, stop, "the layer's stop"))
        for name in (end for end in (stop, start) if isinstance(end, str)):
            fix = "Give each row a stop at or above its start, and inf for none."
            column = find(rows, name, "the layer")
            refuse(column, ~(stops >= starts), "gives a layer that stops before it starts", fix)
        return cls(starts.astype(float), stops.astype(float))

    def take(self, rows: Array) -> "Layer":
        return Layer(self.start[rows], self.stop[rows])

    def paid(self, amount: Array) -> Array:
        return np.clip(amount, self.start, self.stop) - self.start


def checked_ends(ends: Any) -> LayerEnds:
    """A definition has no `None`, so there the stop may be left out."""
    given: list[Any] = list(ends) if isinstance(ends, list | tuple) and ends else [None]
    start, stop, *more = *given, None
    amounts = [end for end in (start, stop) if end is not None and not isinstance(end, str)]
    valid = start is not None and len(more) < 2 and all(isinstance(end, Real) for end in amounts)
    if not (valid and all(end >= 0 for end in amounts) and start != np.inf):
        raise DataError(
            "`layer` is (start, stop), each an amount of 0 or more or a column, and the stop may "
            f"be None. It is not {ends!r}."
        )
    if len(amounts) == 2 and stop <= start:
        raise DataError(
            f"The `layer` {ends!r} must stop above its start. Give its top, not its width."
        )
    return start, stop
