"""Reading tables as people save them."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshf.data.columns import listing, tidy
from bayeshf.data.spelling import typed
from bayeshf.errors import DataError, warn

type Rows = list[tuple[int, list[Any]]]
"""Cells with the line that they start on."""

_DELIMITERS = ",;\t|"
_UNPACK = {b"\x1f\x8b": gzip.decompress, b"BZh91AY": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_SAMPLE = 200
_END = "\0"


def read_table(
    path: str | PathLike[str],
    *,
    text: Collection[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV or TSV file (plain or compressed), an Excel workbook or Parquet.

    The format, encoding, delimiter, header row and decimal mark are found from the content.
    Columns of numbers become numbers, unless a value such as `007` shows that they are codes.
    In a column of labels only an empty cell is missing, so a category called `NA` survives.

    Parameters
    ----------
    text
        Columns to keep as text whatever they hold.
    sheet
        The worksheet, when several have data.
    encoding
        For a file that is neither Unicode nor Windows-1252, such as `"cp1250"`.
    decimal
        `"."` or `","`, for a file in which nothing shows how to read `1.234`.

    Raises
    ------
    DataError
        If the file cannot be read, or could be read in two ways.
    """
    table = read_by_line(path, text=text, sheet=sheet, encoding=encoding, decimal=decimal)
    return table.reset_index(drop=True)


def read_by_line(
    path: str | PathLike[str],
    *,
    text: Collection[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """`read_table`, indexed by the file's line numbers so that later messages can quote them."""
    path = Path(path).expanduser()
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if not path.exists():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    try:
        raw = b"PAR1" if path.is_dir() else _unpacked(path.read_bytes())
        if raw.startswith(b"PAR1"):
            return _parquet(path if path.is_dir() else io.BytesIO(raw))
        if raw.startswith((b"PK\x03\x04", _OLD_EXCEL)):
            rows, usual = _worksheet(raw, sheet), None
        else:
            rows, usual = _delimited(_decoded(raw, encoding, path))
        cells = _cells(rows)
        return typed(cells, [text] if isinstance(text, str) else text, decimal, usual)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} cannot be read ({error}). Save or copy it again.") from error


def _unpacked(raw: bytes) -> bytes:
    for magic, unpack in _UNPACK.items():
        if re.sub(rb"^BZh\d", b"BZh9", raw[:8]).startswith(magic):
            return unpack(raw)
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if {"[Content_Types].xml", "content.xml"}.isdisjoint(names):
            if len(names) != 1:
                raise DataError(f"The archive holds {listing(names)}. Unpack the one to read.")
            return archive.read(names[0])
    return raw


def _parquet(source: Path | io.BytesIO) -> pd.DataFrame:
    table = pd.read_parquet(source)
    named = [name for name in table.index.names if name and not str(name).startswith("__")]
    return table.reset_index(drop=not named).rename(columns=tidy)


def _worksheet(raw: bytes, sheet: str | None) -> Rows:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"There is no sheet {sheet!r}. Choose {listing(book.sheet_names)}.")
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([sheet] if sheet else book.sheet_names)
        }
    except CalamineError as error:
        raise DataError(f"The workbook cannot be read ({error}). Save it again.") from error
    filled = {name: rows for name, rows in sheets.items() if any(map(_width, rows))}
    if len(filled) > 1:
        raise DataError(
            f"Several sheets have data: {listing(map(repr, filled))}. "
            "Name one with --sheet or sheet=."
        )
    return list(enumerate(next(iter(filled.values()), []), 1))


def _decoded(raw: bytes, encoding: str | None, path: Path) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if not (marked or encoding) and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try one such as cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n")
        text = raw.decode("cp1252", errors="replace")
        mend = "Name its encoding with --encoding or encoding=, or save it as UTF-8."
        mixed = not raw[: error.start].isascii()  # it was UTF-8, with accents, up to here
        if marked or encoding or mixed or "\ufffd" in text or "\0" in text:
            raise DataError(f"Line {line + 1} is not {error.encoding} text. {mend}") from None
        sample = text.split("\n")[line].strip()[:80]
        warn(f"{path} is not UTF-8, and was read as Windows-1252: {sample!r}. If wrong: {mend}")
    if "\0" in text:
        line = text[: text.index("\0")].count("\n") + 1
        raise DataError(
            f"Line {line} has a zero byte, so this is damaged or not a table. "
            "Save it again as CSV, Excel or Parquet."
        )
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _split(text: str, delimiter: str, strict: bool) -> Iterable[tuple[int, list[str]]]:
    """Cells by line. A stray quote would swallow the rows after it, so `strict` looks for one."""
    lines = io.StringIO(f"{text}\n{_END}", newline="")
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if strict and reader.line_num > line:
                if cells[-1].endswith(_END):
                    raise csv.Error("a quote is never closed")
                if sum(cell.count(delimiter) for cell in cells) >= max(len(cells) - 1, 2):
                    warn(
                        f"Lines {line} to {reader.line_num} were read as one row, because a quoted "
                        "value spans them. If they are several rows, remove the stray quotes."
                    )
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {line} cannot be read: {error}. Check its quotes.") from None


def _delimited(text: str) -> tuple[Rows, str | None]:
    """The rows, and the decimal mark that goes with the delimiter if only one does."""

    def evidence(delimiter: str) -> tuple[int, int]:
        """How many lines agree on a number of cells, and that number."""
        sample = islice(_split(text[:200_000], delimiter, False), _SAMPLE)
        widths = Counter(len(cells) for _, cells in sample if _width(cells) > 1)
        return max(((n, width) for width, n in widths.items()), default=(0, 0))

    if declared := re.match(r"\"?sep=(.)\"?\r?\n", text):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=evidence)
    return list(_split(text, delimiter, True)), None if delimiter == ";" else "."


def _width(cells: list[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in cells)


def _blank(cells: list[Any]) -> bool:
    return not (cells and (str(cells[0]).strip() or _width(cells)))


def _cells(rows: Rows) -> pd.DataFrame:
    """Find the header below any titles, and check that every later row has its shape."""
    rows = [row for row in rows if not _blank(row[1])]
    if len(rows) < 2:
        raise DataError("There are no rows of data below a header. Check the export.")
    widths = [_width(cells) for _, cells in rows[:_SAMPLE]]
    usual = max(Counter(widths).items(), key=lambda item: (item[1], item[0]))[0]
    # An export's row numbers have no header, so a header may be one cell short of the data.
    top = next(
        i
        for i, width in enumerate(widths)
        if width >= usual or (width == usual - 1 > 1 and not str(rows[i][1][0]).strip())
    )
    header = [tidy(int(c) if isinstance(c, float) and c % 1 == 0 else c) for c in rows[top][1]]
    if any(re.fullmatch(r"[-+]?[\d.,]+", name) for name in header[:1]) or (
        sum(bool(re.fullmatch(r"[-+]?[\d.,]+", name)) for name in header) * 2 >= len(header)
    ):
        raise DataError(
            f"Line {rows[top][0]} ({listing(header)}) should name the columns, but holds data. "
            "Add a header row with one name for each column."
        )
    named = max(i for i, name in enumerate(header) if name) + 1
    body = [row for row in rows[top + 1 :] if row[1] != rows[top][1]]
    for line, cells in body:
        if len(cells) != named and (len(cells) < named or _width(cells[named:])):
            raise DataError(
                f"Line {line} has {len(cells)} cells ({listing(cells, 3)}), but the header on "
                f"line {rows[top][0]} names {named}. Remove notes and totals, and put quotes "
                "around values that contain the delimiter."
            )
    if not body:
        raise DataError("There are no rows of data below a header. Check the export.")
    index = pd.Index([line for line, _ in body], name="line")
    table = pd.DataFrame([cells[:named] for _, cells in body], index, dtype=object)
    used = [i for i in range(named) if header[i] or _width(list(table[i].unique()))]
    return table[used].set_axis([header[i] or f"column {i + 1}" for i in used], axis=1)
