"""`trend()`, `season(cycle)` and `fourier(cycle, k)`: terms that follow from the periods alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.errors import DataError, warn

ELAPSED = "periods since start"
"""The one column that these terms read. A design makes it from the time column."""
CALENDAR_FUNCTIONS = {"trend": (), "season": ("cycle",), "fourier": ("cycle", "k")}
"""Each function's arguments."""
_NAMED_CYCLES: dict[str, dict[str, float]] = {
    "year": {"quarter": 4, "month": 12, "week": 365.25 / 7, "day": 365.25, "working day": 260.89},
    "week": {"day": 7, "working day": 5},
}
_FIRST_OF_CYCLE = {"D": 4, "B": 2}
"""The step of a Monday. In other calendars step 0 begins a year."""

type Cycle = float | str


@dataclass(frozen=True)
class Calendar:
    """The column `time` of a model, its `axis`, and the `span` of its fitted steps."""

    time: str
    axis: TimeAxis
    span: range

    @classmethod
    def of(cls, time: str, axis: TimeAxis, steps: Array) -> "Calendar":
        return cls(time, axis, range(int(steps.min()), int(steps.max()) + 1))

    def elapsed(self, data: pd.DataFrame) -> Array:
        """The number of periods from the first fitted one to each row's."""
        return (self.axis.steps(find(data, self.time, "the time")) - self.span.start).astype(float)

    def names(self, elapsed: Array) -> pd.Index:
        """The periods that lie so many after the first fitted one, as text."""
        return self.axis.labels(elapsed.astype(int) + self.span.start).astype(str)

    def trend(self, elapsed: pd.Series) -> pd.Series:
        return elapsed

    def season(self, elapsed: pd.Series, cycle: Cycle) -> pd.Series:
        """Each period's place in its cycle, from 1: its month, quarter, ISO week or ISO weekday."""
        step = elapsed.to_numpy("int64") + self.span.start
        if self._in_iso_weeks(cycle):
            middle = self.axis.labels(step).start_time + pd.Timedelta(days=3)
            return pd.Series(middle.isocalendar().week.to_numpy("int64").clip(max=52))
        return pd.Series((step - self._origin) % int(self._length(cycle)) + 1)

    def fourier(self, elapsed: pd.Series, cycle: Cycle, k: int) -> dict[str, Array]:
        """sin(2π j t / cycle) and cos(2π j t / cycle) for j = 1 … k, less a sine that is all 0."""
        length = self._length(cycle)
        angle = (
            2 * np.pi * ((elapsed.to_numpy() + self.span.start - self._origin) % length) / length
        )
        waves = {}
        for j in range(1, k + 1):
            if 2 * j != length:
                waves[f"sin{j}"] = np.sin(j * angle)
            waves[f"cos{j}"] = np.cos(j * angle)
        return waves

    def check(self, text: str, cycle: Cycle | None = None, k: int | None = None) -> None:
        """Refuse the call `text` if these periods cannot have, or cannot show, its `cycle`."""
        if cycle is None:
            return
        length = 52 if k is None and self._in_iso_weeks(cycle) else self._length(cycle)
        if k is None and length % 1:
            raise DataError(
                f"{text} needs a whole number of periods in its cycle, and that has {length:.5g}. "
                f"Write fourier({cycle!r}, 3) for a smooth season."
            )
        if k is not None and 2 * k > length:
            raise DataError(
                f"{text} has waves shorter than two periods. In a cycle of {length:.5g} periods, "
                f"k is at most {int(length // 2)}."
            )
        seen = f"column {self.time!r} spans {len(self.span):,} of its {length:.5g} periods"
        if len(self.span) < (length if k is None else length / 2):
            raise DataError(f"{text} cannot be learned, as {seen}. Shorten the cycle, or drop it.")
        if len(self.span) < int(length):
            warn("part-of-a-cycle", f"{text} is a guess for the rest of its cycle, as {seen}.")

    def _length(self, cycle: Cycle) -> float:
        """The number of periods in a cycle."""
        if not isinstance(cycle, str):
            return cycle
        unit = self.axis.unit
        if unit in _NAMED_CYCLES[cycle]:
            return _NAMED_CYCLES[cycle][unit]
        if unit == "period":
            fix = "Give the cycle as a number of periods, or say how long they are with `period`."
            raise DataError(f"Column {self.time!r} only numbers its periods. {fix}")
        raise DataError(
            f"Column {self.time!r} is by {unit}, so it has no season within a {cycle}. Give a "
            "longer cycle, or leave the term out."
        )

    def _in_iso_weeks(self, cycle: Cycle) -> bool:
        return cycle == "year" and self.axis.unit == "week" and self.axis.frequency is not None

    @property
    def _origin(self) -> int:
        """A step at which cycles begin. Plain numbers count from 1."""
        return _FIRST_OF_CYCLE.get(self.axis.frequency, 0) if self.axis.frequency else 1


def check_arguments(function: str, arguments: dict[str, object]) -> None:
    """Raise a `ValueError` that says how to write the call, unless its arguments are valid."""
    cycle, k = arguments.get("cycle", "year"), arguments.get("k", 1)
    numeric = isinstance(cycle, int | float) and 2 <= cycle < np.inf
    valid = (numeric or cycle in tuple(_NAMED_CYCLES)) and type(k) is int and 1 <= k <= 100
    if tuple(sorted(arguments)) != CALENDAR_FUNCTIONS[function] or not valid:
        raise ValueError(
            "Write trend(), season(cycle) or fourier(cycle, k). A cycle is 2 or more periods, "
            "'year' or 'week', and k is a whole number from 1 to 100"
        )
