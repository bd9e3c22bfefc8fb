"""Finding columns, reading them as numbers, and saying which rows are wrong."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, NoReturn
from unicodedata import normalize

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.errors import DataError

MISSING_NUMBERS = frozenset({"", "na", "n/a", "nan", "null", "#n/a", "<na>"})
"""Text that means "no value" among numbers. Among labels, only the empty text does."""
EXAMPLES = 5


def tidy(text: Any) -> str:
    """Text without stray spaces, and with one spelling for each accent."""
    return " ".join(normalize("NFC", str(text)).split())


def fold(text: Any) -> str:
    return tidy(text).casefold()


def listing(items: Iterable[Any], most: int = EXAMPLES) -> str:
    """`a, b, c and 7 more`."""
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
    """`rows 3 (-1), 8 (-2)`: index labels and values. Tables from a file are indexed by line."""
    rows = column[np.asarray(wrong)]
    noun = "line" if column.index.name == "line" else "row"
    text = ", ".join(f"{label} ({shown(value)})" for label, value in rows.head(EXAMPLES).items())
    more = f" and {len(rows) - EXAMPLES:,} more" if len(rows) > EXAMPLES else ""
    return f"{noun}{'s' * (len(rows) > 1)} {text}{more}"


def fail(column: pd.Series, wrong: Array, problem: str, mend: str) -> NoReturn:
    raise DataError(f"Column {column.name!r} {problem} in {examples(column, wrong)}. {mend}")


def refuse(column: pd.Series, wrong: Array, problem: str, mend: str) -> None:
    """Raise `DataError` if any row is `wrong`."""
    if np.any(wrong):
        fail(column, wrong, problem, mend)


def require_table(data: Any) -> None:
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"Expected a pandas DataFrame, got {type(data).__name__}. "
            "Read a file with hf.read_table(path), or convert the table to pandas."
        )
    if not len(data):
        raise DataError("The table has no rows. Check the file, and any filter applied to it.")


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
        mend = "It is in the index: call reset_index() on the table."
    elif near := get_close_matches(fold(name), by_fold, 1):
        mend = f"Did you mean {by_fold[near[0]]!r}?"
    else:
        mend = f"Add it, or choose from {listing(map(repr, labels), 20)}."
    raise DataError(f"Column {name!r} ({role}) is not in the table. {mend}")


def numbers(column: pd.Series) -> Array:
    """A column as floats, with NaN where it is empty."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = pd.factorize(column)
    text = pd.Series([fold(value) for value in values], dtype=object)
    parsed = pd.to_numeric(text.replace({"true": "1", "false": "0"}), errors="coerce")
    wrong = np.r_[parsed.isna() & ~text.isin(MISSING_NUMBERS), False][codes]
    refuse(column, wrong, "is not a number", "Write plain numbers, without units or symbols.")
    return np.r_[parsed.to_numpy(dtype=float), np.nan][codes]


def finite(column: pd.Series, mend: str = "Fill in the values, or remove those rows.") -> Array:
    values = numbers(column)
    refuse(column, ~np.isfinite(values), "is missing or infinite", mend)
    return values


def non_negative(column: pd.Series) -> Array:
    values = finite(column)
    refuse(column, values < 0, "is negative", "Use zero or more: net any corrections first.")
    return values
