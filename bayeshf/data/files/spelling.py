"""Turning a file's columns of text into numbers, however they were spelled."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayeshf.core.arrays import Array, threaded
from bayeshf.data.columns import MISSING_NUMBERS, examples, fail, fold, listing, tidy
from bayeshf.errors import warn


def _number(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    body = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+−]?(?:(?:{body})(?:[eE][-+]?\d+)?|(?i:inf(?:inity)?))"


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_CODE = r"0\d+|\d{16,}|\d+[eE]\d+"
"""What a number would not keep: a leading zero, more digits than a double holds, or `12E3`."""
_UNIT = r"[$€£¥₹%]|\b(?:USD|EUR|GBP|CHF)\b"
_UNTIDY = r"^ | $|  |[^ -~]"
_TELLING = b".,/eE"
"""These bytes, and the range of a column's bytes, tell which checks it can skip."""
_SAMPLE = 300
_FEW_VALUES = 1000
_MISSING = pa.array(sorted(MISSING_NUMBERS), pa.large_string())


def _matches(text: pa.ChunkedArray, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def _all_match(text: pa.ChunkedArray, pattern: str) -> bool:
    """Whether all values but the nulls match. Most columns that fail do so in their first rows."""
    return all(
        pc.all(_matches(part, pattern), min_count=0).as_py() for part in (text[:_SAMPLE], text)
    )


def _characters(text: pa.ChunkedArray) -> bytes:
    """A column's lowest and highest bytes, and those of `_TELLING` that it has."""
    seen: set[int] = set()
    for buffer in filter(None, (chunk.buffers()[2] for chunk in text.chunks)):
        data = np.frombuffer(buffer, np.uint8)
        low, high = int(data.min()), int(data.max())
        possible = [byte for byte in _TELLING if low < byte < high and byte not in seen]
        seen |= {low, high, *(byte for byte in possible if (data == byte).any())}
    return bytes(sorted(seen))


class _Column:
    """A column of text, and the decimal marks under which all its values are numbers."""

    def __init__(self, column: pd.Series, as_text: bool) -> None:
        self.column, self.percent = column, False
        self.text = pa.chunked_array(pa.array(column, pa.large_string()))
        self.characters = _characters(self.text)
        if re.search(rb"[^!-~]", self.characters):
            self._tidy()
        self.marks: list[str] = []
        self.plain: Array | None = None
        if not as_text and (self._read(self.text[:_SAMPLE], sample=True)):
            self._read(self.text, sample=False)

    def _tidy(self) -> None:
        repetitive = len(pc.unique(self.text[:_SAMPLE])) < _SAMPLE / 3
        values = pc.unique(self.text) if repetitive else self.text
        if pc.any(pc.match_substring_regex(values, _UNTIDY)).as_py():
            coded = self.text.combine_chunks().dictionary_encode()
            tidied = pa.array(map(tidy, coded.dictionary.to_pylist()), pa.large_string())
            self.text = pa.chunked_array([tidied.take(coded.indices)])
            self.characters = _characters(self.text)

    def _read(self, text: pa.ChunkedArray, sample: bool) -> bool:
        """Whether `text` holds numbers. Unless it is a `sample`, this sets how to read them."""
        lettered = re.search(rb"[^-+.,\d]", self.characters)
        missing = pc.is_in(pc.ascii_lower(text) if lettered else text, _MISSING)
        written = pc.if_else(missing, None, text) if pc.any(missing).as_py() else text
        if written.null_count == len(written):
            # A column of nothing but `NA` is a category, and an empty one is numbers.
            self.marks = ["."] if not sample and not self.characters else []
            self.written = written
            return True
        written, percent = _without_units(written) if lettered else (written, False)
        plain = None if sample else _plain_numbers(written, self.characters.isdigit())
        marks = [
            mark
            for mark, pattern in _NUMBERS.items()
            if (plain is not None and (mark == "." or b"." not in self.characters))
            or _all_match(written, pattern)
        ]
        if not sample and marks and not self._has_codes(written, plain):
            self.written, self.marks, self.plain, self.percent = written, marks, plain, percent
        return bool(marks)

    def _has_codes(self, written: pa.ChunkedArray, plain: Array | None) -> bool:
        if plain is not None and b"." in self.characters:
            written = written.filter(plain == np.floor(plain))  # no code has a fraction
        length = pc.binary_length(written)
        suspect = pc.or_(
            pc.and_(pc.starts_with(written, "0"), pc.greater(length, 1)), pc.greater(length, 15)
        )
        if re.search(rb"[eE]", self.characters):
            suspect = pc.or_(suspect, pc.match_substring(written, "e", ignore_case=True))
        if b"." in self.characters:
            suspect = pc.and_not(suspect, pc.match_substring(written, "."))
        return bool(pc.any(_matches(written.filter(suspect), _CODE)).as_py())

    @property
    def ambiguous(self) -> bool:
        possible = len(self.marks) == 2 and re.search(rb"[.,]", self.characters)
        return bool(possible and self._marked.any())

    @property
    def _marked(self) -> Array:
        return pc.match_substring_regex(self.written, "[.,]").fill_null(False).to_numpy()

    def doubt(self, refuse: bool) -> None:
        problem = "could have a decimal mark or a thousands separator"
        fix = "Say which mark is the decimal one, with --decimal or decimal=."
        if refuse:
            fail(self.column, self._marked, problem, fix)
        where = examples(self.column, self._marked)
        warn(
            "guessed-decimal-mark",
            f"Column {self.column.name!r} {problem} in {where}. A full stop was taken for the "
            f"decimal mark. {fix}",
        )

    def numbers(self, mark: str) -> Array:
        values = self.plain if mark == "." or b"." not in self.characters else None
        if values is None:
            bare = pc.replace_substring_regex(
                self.written, f"[{'.,'.replace(mark, '')}'’ ]|^\\+", ""
            )
            signed = pc.replace_substring(pc.replace_substring(bare, mark, "."), "−", "-")
            values = pc.cast(signed, pa.float64()).to_numpy()
        if self.percent:
            return values / 100
        if values.dtype.kind == "i":
            return values
        whole = (
            not re.search(f"[{mark}eE]".encode(), self.characters)
            or not pc.any(pc.match_substring_regex(self.written[:_SAMPLE], f"[{mark}eE]")).as_py()
        )
        if whole and np.all(np.abs(values) < 2**53) and np.all(values == np.round(values)):
            return values.astype("int64")
        return values

    def twins(self, values: Array) -> list[str]:
        """The values that differ only by a last zero, as `1.1` and `1.10` do, if there are few."""
        if values.dtype.kind != "f" or len(np.unique(values[: 20 * _FEW_VALUES])) > _FEW_VALUES:
            return []
        spelled = set(pc.unique(self.written).drop_null().to_pylist())
        padded = [text for text in spelled if re.fullmatch(r"\d+\.\d*[1-9]0+", text)]
        return [
            t
            for text in sorted(padded)
            if text.rstrip("0") in spelled
            for t in (text.rstrip("0"), text)
        ]

    def labels(self) -> Any:
        empty = pc.equal(self.text, "")
        text = pc.if_else(empty, None, self.text) if pc.any(empty).as_py() else self.text
        return pd.array(text, dtype="str")


def _without_units(written: pa.ChunkedArray) -> tuple[pa.ChunkedArray, bool]:
    """Amounts without their one currency, or percentages without their sign, and which it is.

    Accountants write a negative amount in brackets or with its minus behind, and nothing as a dash.
    """
    if not pc.any(pc.match_substring_regex(written, rf"{_UNIT}|^\(.*\)$|\d ?-$")).as_py():
        return written, False
    units = pc.struct_field(pc.extract_regex(written, f"(?P<unit>{_UNIT})"), 0)
    found = pc.unique(units).drop_null().to_pylist()
    percent = found == ["%"]
    if len(found) > 1 or (percent and not _all_match(written, r".*%|0")):
        return written, False
    bare = pc.replace_substring_regex(written, f" ?(?:{_UNIT}) ?", "")
    for pattern, plain in ((r"^\( ?(.*?) ?\)$", r"-\1"), (r"^(.*\d) ?-$", r"-\1"), ("^-$", "0")):
        bare = pc.replace_substring_regex(bare, pattern, plain)
    return bare, percent


def _plain_numbers(written: pa.ChunkedArray, whole: bool) -> Array | None:
    try:
        return pc.cast(written, pa.int64() if whole else pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _as_text(column: pd.Series, keep_text: bool) -> pd.Series:
    """A worksheet's column as text, unless its cells are all of some other one kind."""
    if column.dtype != object:
        return column
    cells = [None if cell == "" else cell for cell in column]
    kinds = {type(cell) for cell in cells} - {type(None)}
    if keep_text or str in kinds or not kinds:
        whole = [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in cells]
        return pd.Series(
            ["" if v is None else str(v) for v in whole], column.index, "str", column.name
        )
    values = pd.Series(cells, column.index, object, column.name).infer_objects()
    integral = values.dtype.kind == "f" and (values % 1 == 0).all() and (values.abs() < 2**53).all()
    return values.astype("int64") if integral else values


def typed(
    cells: pd.DataFrame, text: Collection[str], decimal: str | None, delimiter: str | None
) -> pd.DataFrame:
    """Make numbers of every column that holds only numbers, except those named in `text`.

    A value such as `1.234` has two readings. It follows `decimal` if that is given, or else the
    file's unambiguous columns. Without either it is refused, or read with a warning where the
    `delimiter` makes a full stop the usual mark.
    """
    keep = {fold(name) for name in text}
    named = [
        _as_text(column.rename(name or f"column {number}"), fold(name) in keep)
        for number, (name, column) in enumerate(cells.items(), 1)
        if name or (column.astype("str").str.strip() != "").any()
    ]

    def examine(column: pd.Series) -> _Column | None:
        return _Column(column, fold(column.name) in keep) if column.dtype == "str" else None

    columns = list(threaded(examine, named))
    evident = {c.marks[0] for c in columns if c and len(c.marks) == 1 and c.characters}
    mark = decimal or (evident.pop() if len(evident) == 1 else None)
    out = []
    for original, column in zip(named, columns, strict=True):
        if column is None:
            out.append(original.array)
            continue
        if column.ambiguous and mark is None:
            column.doubt(refuse=bool(evident) or delimiter in (";", None))
        out.append(_values(column, mark or "."))
    table = pd.DataFrame(dict(enumerate(out)), cells.index, copy=False)
    return table.set_axis([column.name for column in named], axis=1)


def _values(column: _Column, mark: str) -> Any:
    if not column.marks:
        return column.labels()
    values = column.numbers(mark if mark in column.marks else column.marks[0])
    if twins := column.twins(values):
        warn(
            "equal-as-numbers",
            f"Column {column.column.name!r} has {listing(map(repr, twins), 4)}, which are equal as "
            "numbers, so it is kept as text. Write C() around it if these are codes.",
        )
        return column.labels()
    return np.require(values, requirements="W")  # Arrow lends its memory read-only
