"""Finding columns, reading them as numbers, and saying which rows are wrong."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from string import ascii_lowercase
from typing import Any, NamedTuple, NoReturn
from unicodedata import normalize

import narwhals
import numpy as np
import pandas as pd
import pyarrow as pa

from bayeshf.core.arrays import Array
from bayeshf.errors import DataError

SAS_MISSING = frozenset({".", "._", *(f".{letter}" for letter in ascii_lowercase)})
MISSING_NUMBERS = SAS_MISSING | {"", "na", "n/a", "nan", "null", "(null)", "#n/a", "<na>", "\\n"}
"""Text that means "no value" among numbers. Among labels, only the empty text does."""
EXAMPLES = 5
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))
"""The soft hyphen, spaces without width, and marks of direction, which come along with a paste."""


def tidy(text: Any) -> str:
    """Text without stray spaces or invisible marks, and with one spelling for each accent."""
    if isinstance(text, bytes):
        text = text.decode("utf-8", "backslashreplace")
    return " ".join(normalize("NFC", str(text)).translate(_INVISIBLE).split())


def fold(text: Any) -> str:
    return tidy(text).casefold()


def listing(items: Iterable[Any], most: int = EXAMPLES) -> str:
    """The first items as text, such as `a, b, c and 7 more`."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def shown(value: Any) -> str:
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:40] + "…")
    if pd.isna(value):
        return "empty"
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def examples(column: pd.Series, wrong: Array) -> str:
    """The `wrong` rows as text, such as `rows 3 (-1), 8 (-2)`. A file's are named by line."""
    rows = _each_line_once(column[np.asarray(wrong)])
    return _described(rows.head(EXAMPLES), len(rows))


def _each_line_once(rows: pd.Series) -> pd.Series:
    """The rows with each line of their file once, although a record may have several rows."""
    return rows[~rows.index.duplicated()] if rows.index.name == "line" else rows


def _described(first: pd.Series, number: int) -> str:
    noun = "line" if first.index.name == "line" else "row"
    text = ", ".join(f"{label} ({shown(value)})" for label, value in first.items())
    more = f" and {number - len(first):,} more" if number > len(first) else ""
    return f"{noun}{'s' if number > 1 else ''} {text}{more}"


class Fault(NamedTuple):
    """What is wrong with some rows of a column. The faults of a book's partitions add up."""

    problem: str
    fix: str
    first: pd.Series
    number: int
    values: Any
    """The distinct wrong values."""

    def error(self) -> DataError:
        rows = _described(self.first, self.number)
        error = DataError(
            f"Column {self.first.name!r} {self.problem} in {rows}. {self.fix}",
            code="bad-rows",
            column=self.first.name,
        )
        error.fault = self
        return error


def merged(errors: Sequence[DataError]) -> DataError:
    """The first of several partitions' errors, with the rows of all that have the same fault."""
    lead = errors[0].fault
    if lead is None:
        return errors[0]
    faults = [error.fault for error in errors if error.fault is not None]
    same = [f for f in faults if (f.first.name, f.problem) == (lead.first.name, lead.problem)]
    first = pd.concat([fault.first for fault in same])
    if first.index.dtype.kind in "iu":
        first = first.sort_index(kind="stable")
    return lead._replace(first=first.head(EXAMPLES), number=sum(f.number for f in same)).error()


def fail(column: pd.Series, wrong: Array, problem: str, fix: str) -> NoReturn:
    rows = _each_line_once(column[np.asarray(wrong)])
    raise Fault(problem, fix, rows.head(EXAMPLES), len(rows), rows.unique()).error()


def refuse(column: pd.Series, wrong: Array, problem: str, fix: str) -> None:
    """Raise `DataError` if any row is `wrong`."""
    if np.any(wrong):
        fail(column, wrong, problem, fix)


def is_lazy(data: Any) -> bool:
    """Whether this is a Dask DataFrame, told without importing Dask."""
    return hasattr(data, "__dask_graph__")


def as_pandas(data: Any) -> pd.DataFrame:
    """Convert any data frame to pandas: Polars, Arrow and their like."""
    if isinstance(data, pd.DataFrame):
        arrow = [isinstance(dtype, pd.ArrowDtype) for dtype in data.dtypes]
        return without_dictionaries(data, pd.ArrowDtype) if any(arrow) else data
    batches = isinstance(data, pa.RecordBatch | pa.RecordBatchReader)
    frame = narwhals.from_native(pa.table(data) if batches else data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            f"Expected a pandas DataFrame, or a Polars or Arrow one, got "
            f"{type(data).__name__}. Read a file with hf.read_table(path)."
        )
    return without_dictionaries(frame.to_pandas())


def without_dictionaries(
    table: pd.DataFrame, kind: Any = pd.CategoricalDtype | pd.ArrowDtype
) -> pd.DataFrame:
    """The table with dictionary columns as plain values, as their order is that of appearance.

    One that is marked as ordered has a declared order, and stays as it is.
    """
    table = table.copy(deep=False)
    for place, dtype in enumerate(table.dtypes):
        stored = getattr(dtype, "pyarrow_dtype", dtype)
        coded = isinstance(stored, pd.CategoricalDtype | pa.DictionaryType) and not stored.ordered
        if coded and isinstance(dtype, kind):
            table.isetitem(place, table.iloc[:, place].astype(object).infer_objects())
    return table


def as_table(data: Any) -> pd.DataFrame:
    """Convert data to a pandas table, and refuse one without rows."""
    table = as_pandas(data)
    if not len(table):
        raise DataError("The table has no rows. Check the file, and any filter applied to it.")
    return table


def column_name(name: Any, role: str) -> str:
    """A column's name as text. Values given in place of a name are refused."""
    if not isinstance(name, str | int | np.integer | tuple):
        raise DataError(
            f"`{role}` is the name of a column, not {type(name).__name__} values. "
            "Add the values to the table as a column, and give its name."
        )
    return str(name)


def column_names(names: Any, role: str) -> tuple[str, ...]:
    """The names of columns as a tuple, from `None`, one name or a list."""
    several = names if isinstance(names, list | tuple) else [] if names is None else [names]
    return tuple(column_name(name, role) for name in several)


def find(data: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column `name`, overlooking stray spaces and letter case when that leaves one match."""
    labels = list(data.columns)
    found = [i for i, label in enumerate(labels) if label == name]
    found = found or [i for i, label in enumerate(labels) if fold(label) == fold(name)]
    if len(found) == 1:
        return data.iloc[:, found[0]].rename(name)
    if found:
        twins = listing(repr(labels[i]) for i in found)
        raise DataError(f"Column {name!r} ({role}) matches {twins}. Rename or drop all but one.")
    by_fold = {fold(label): label for label in labels}
    if name in data.index.names:
        fix = "It is in the index: call reset_index() on the table."
    elif near := get_close_matches(fold(name), by_fold, 1):
        fix = f"Did you mean {by_fold[near[0]]!r}?"
    else:
        fix = f"Add it, or choose from {listing(map(repr, labels), 20)}."
    raise DataError(
        f"Column {name!r} ({role}) is not in the table. {fix}", code="missing-column", column=name
    )


def has(data: pd.DataFrame, name: str) -> bool:
    return any(fold(label) == fold(name) for label in data.columns)


def with_values(data: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    """A copy in which the column `name`, however the table spells it, has these `values`."""
    copy = data.copy(deep=False)
    copy[next((label for label in data.columns if fold(label) == fold(name)), name)] = values
    return copy


def numbers(column: pd.Series) -> Array:
    """A column as floats, with NaN where it is empty."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = pd.factorize(column)
    text = pd.Series([fold(value) for value in values], dtype=object)
    parsed = pd.to_numeric(text.replace({"true": "1", "false": "0"}), errors="coerce")
    wrong = np.r_[parsed.isna() & ~text.isin(MISSING_NUMBERS), False][codes]
    fix = "Write plain numbers, without units, symbols such as % or $, or error values."
    refuse(column, wrong, "is not a number", fix)
    return np.r_[parsed.to_numpy(dtype=float), np.nan][codes]


def finite(column: pd.Series, fix: str = "Fill in the values, or remove those rows.") -> Array:
    values = numbers(column)
    refuse(column, ~np.isfinite(values), "is missing or infinite", fix)
    return values


def non_negative(column: pd.Series) -> Array:
    values = finite(column)
    refuse(column, values < 0, "is negative", "Use zero or more: net any corrections first.")
    return values
