"""Writing tables so that a spreadsheet shows users' text as text."""

import gzip
import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshf.errors import DataError
from bayeshf.pricing.workbook import EXCEL_ROWS
from bayeshf.results.files import check_writable, replacing

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet")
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
            _excel(table, partial)
        else:
            text = as_csv(table, "\t" if name.endswith((".tsv", ".tsv.gz")) else ",")
            # Without a byte-order mark, Excel reads accents in the local code page.
            raw = text.encode("ascii" if text.isascii() else "utf-8-sig")
            if name.endswith(".gz"):
                raw = gzip.compress(raw)
            partial.write_bytes(raw)


def as_csv(table: pd.DataFrame, delimiter: str = ",") -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def defused(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    text = {
        name: column.map(defused) for name, column in table.items() if column.dtype.kind in "OUS"
    }
    table = pd.DataFrame(dict(table.items()) | text).rename(columns=defused)
    return table.to_csv(index=False, sep=delimiter, lineterminator="\n")


def _excel(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) > EXCEL_ROWS:
        raise DataError(f"{len(table):,} rows do not fit in a worksheet. Write CSV or Parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("bayeshf")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        # Excel keeps 15 digits of a number, and has no periods or time zones.
        long = isinstance(value, int) and abs(value) >= 10**15
        if not (long or isinstance(value, str | pd.Period) or getattr(value, "tzinfo", None)):
            return value
        if ILLEGAL_CHARACTERS_RE.search(str(value)):
            raise DataError(f"Excel cannot hold the control character in {value!r}. Write CSV.")
        made = WriteOnlyCell(sheet, str(value))
        made.data_type = "s"
        return made

    for row in (table.columns, *table.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(path)
