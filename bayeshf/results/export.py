"""Writing tables as CSV, Parquet or Excel, so that a spreadsheet shows users' text as text."""

import gzip
import io
import math
import re
from collections.abc import Callable
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.errors import DataError
from bayeshf.results.files import check_writable, replacing

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet")
EXCEL_ROWS = 1_048_575
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_FORMULA = re.compile(r"(?![-+]?\d+(\.\d+)?\Z)\s*[-=+@]|[\t\r]")


def check_target(path: Path) -> None:
    check_writable(path)
    if not path.name.lower().endswith(SUFFIXES):
        raise DataError(f"Cannot tell the format of {path}. End it in {', '.join(SUFFIXES)}.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write the columns, without the index, in the format that the suffix names."""
    check_target(path)
    name = path.name.lower()
    with replacing(path) as partial:
        if name.endswith(".parquet"):
            table.to_parquet(partial, index=False)
        elif name.endswith(".xlsx"):
            partial.write_bytes(_as_excel(table))
        else:
            text = as_csv(table, "\t" if name.endswith((".tsv", ".tsv.gz")) else ",")
            # Without a byte-order mark, Excel reads accents in the local code page.
            raw = text.encode("ascii" if text.isascii() else "utf-8-sig")
            if name.endswith(".gz"):
                raw = gzip.compress(raw)
            partial.write_bytes(raw)


def as_csv(table: pd.DataFrame, delimiter: str = ",") -> str:
    """The table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe first."""

    def defused(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    text = {
        name: column.map(defused) for name, column in table.items() if column.dtype.kind in "OUS"
    }
    table = pd.DataFrame(dict(table.items()) | text).rename(columns=defused)
    return table.to_csv(index=False, sep=delimiter, lineterminator="\n")


def workbook_bytes(fill: Callable[[Any], None], **options: Any) -> bytes:
    """The content of an Excel file, once `fill` has written to its XlsxWriter workbook."""
    import xlsxwriter

    with xlsxwriter.Workbook(content := io.BytesIO(), options) as book:
        fill(book)
    return content.getvalue()


def write_cell(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Write a value. Text stays text, even if it looks like a formula, and NaN stays blank."""
    if isinstance(value, str):
        sheet.write_string(row, column, value, style)
    elif isinstance(value, date | time | timedelta):
        sheet.write_datetime(row, column, value, style)
    elif value == value:
        sheet.write_number(row, column, value, style)


def _as_excel(table: pd.DataFrame) -> bytes:
    if len(table) > EXCEL_ROWS:
        raise DataError(f"{len(table):,} rows do not fit in a worksheet. Write CSV or Parquet.")

    def fill(book: Any) -> None:
        sheet = book.add_worksheet("bayeshf")
        for row, values in enumerate((table.columns, *table.itertuples(index=False))):
            for column, value in enumerate(values):
                if isinstance(value, bool | np.bool_):
                    sheet.write_boolean(row, column, value)
                else:
                    write_cell(sheet, row, column, _for_excel(value))

    return workbook_bytes(fill, constant_memory=True, default_date_format="yyyy-mm-dd h:mm:ss")


def _for_excel(value: Any) -> Any:
    """A value that Excel can hold. It keeps 15 digits, and has no infinity, periods or zones."""
    if pd.isna(value):
        return math.nan
    value = value.item() if isinstance(value, np.number) else value
    long = isinstance(value, int) and abs(value) >= 10**15
    infinite = isinstance(value, float) and math.isinf(value)
    if not (
        long or infinite or isinstance(value, str | pd.Period) or getattr(value, "tzinfo", None)
    ):
        return value
    if _CONTROL.search(str(value)):
        raise DataError(f"Excel cannot hold the control character in {value!r}. Write CSV.")
    return str(value)
