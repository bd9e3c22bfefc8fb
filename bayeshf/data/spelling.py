"""Turning a file's columns of text into numbers, however they were spelled."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayeshf.data.columns import MISSING_NUMBERS, fail, fold, tidy


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    body = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{body})(?:[eE][-+]?\d+)?|(?i:inf(?:inity)?))", re.ASCII)


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_CODE = re.compile(r"0\d+|\d{16,}")
"""Digits that a number would not keep: a leading zero, or more than a double holds."""


class _Column:
    """A column's distinct values, and the decimal marks under which all of them are numbers."""

    def __init__(self, column: pd.Series, as_text: bool) -> None:
        self.column = column
        self.codes, values = pd.factorize(column)
        self.values = [tidy(value) if isinstance(value, str) else value for value in values]
        self.written = [
            v for v in self.values if isinstance(v, str) and v.casefold() not in MISSING_NUMBERS
        ]
        typed = [v for v in self.values if not isinstance(v, str)]
        numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in typed)
        possible = numeric and not as_text and (typed or self.written or not any(self.values))
        self.marks = [
            mark
            for mark, pattern in _NUMBERS.items()
            if possible
            and all(pattern.fullmatch(v) and not _CODE.fullmatch(v) for v in self.written)
        ]

    @property
    def ambiguous(self) -> bool:
        return len(self.marks) == 2 and any("." in v or "," in v for v in self.written)

    def numbers(self, mark: str) -> pd.Series:
        table = str.maketrans({c: None for c in ".,'’ " if c != mark} | {mark: ".", "−": "-"})

        def parse(value: str | float) -> float:
            if not isinstance(value, str):
                return value
            return np.nan if value.casefold() in MISSING_NUMBERS else float(value.translate(table))

        values = np.array([*map(parse, self.values), np.nan])[self.codes]
        plain = not any(mark in v or "e" in v.lower() for v in self.written)
        if plain and np.all(np.abs(values) < 2**53) and np.all(values == np.round(values)):
            values = values.astype("int64")
        return pd.Series(values, self.column.index)

    def labels(self, as_text: bool) -> pd.Series:
        values = [None if value == "" else value for value in self.values]
        if as_text or any(isinstance(value, str) for value in values):
            whole = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in values]
            values = [None if value is None else str(value) for value in whole]
        return pd.Series(
            np.array([*values, None], object)[self.codes], self.column.index
        ).infer_objects()


def typed(
    cells: pd.DataFrame, text: Collection[str], decimal: str | None, usual: str | None
) -> pd.DataFrame:
    """Make numbers of every column that holds only numbers, except those named in `text`.

    A value such as `1.234` has two readings. It follows `decimal` if that is given, or else the
    file's unambiguous columns, or else `usual`; without any of these it is refused.
    """
    keep = {fold(name) for name in text}
    columns = [_Column(column, fold(name) in keep) for name, column in cells.items()]
    evident = {column.marks[0] for column in columns if len(column.marks) == 1}
    mark = decimal or (evident.pop() if len(evident) == 1 else None if evident else usual)
    out = []
    for column in columns:
        if column.ambiguous and mark is None:
            fail(
                column.column,
                column.column.astype(str).str.contains(r"[.,]").to_numpy(),
                "could have a decimal mark or a thousands separator",
                "Say which mark is the decimal one, with --decimal or decimal=.",
            )
        if not column.marks:
            out.append(column.labels(fold(column.column.name) in keep))
        else:
            out.append(column.numbers(mark if mark in column.marks else column.marks[0]))
    return pd.concat(out, axis=1).set_axis(cells.columns, axis=1)
