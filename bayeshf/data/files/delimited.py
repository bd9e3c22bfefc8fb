"""Delimited text. PyArrow parses a regular file; `csv` finds what is odd in any other."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayeshf.core.arrays import Array
from bayeshf.data.files import header
from bayeshf.errors import DataError, collected, warn

_DELIMITERS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_HEAD = 200_000
_END = "\0"


def as_utf8(raw: bytes, encoding: str | None, path: Path) -> bytes:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if not (marked or encoding) and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if marked or encoding or not raw.isascii():
        raw = _decoded(raw, marked or encoding, path).removeprefix("\ufeff").encode()
    if (zero := raw.find(b"\0")) >= 0:
        raise DataError(
            f"Line {raw.count(b'\n', 0, zero) + 1} has a zero byte, so this is damaged or not a "
            "table. Save it again as CSV, Excel or Parquet."
        )
    return raw.removesuffix(b"\x1a")


def _decoded(raw: bytes, encoding: str | None, path: Path) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try one such as cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n")
        text = raw.decode("cp1252", errors="replace")
        fix = "Name its encoding with --encoding or encoding=, or save it as UTF-8."
        # It is UTF-8 with stray bytes if valid accents come first, or outnumber those bytes.
        valid = raw.decode(errors="ignore")
        accents = len(valid.encode()) - len(valid)
        stray = len(raw) - len(valid.encode())
        mixed = not raw[: error.start].isascii() or accents > stray
        if encoding or mixed or "\ufffd" in text or "\0" in text:
            raise DataError(f"Line {line + 1} is not {error.encoding} text. {fix}") from None
        sample = text.split("\n", line + 1)[line].strip()[:80]
        warn(
            "guessed-encoding",
            f"{path} is not UTF-8, and was read as Windows-1252: {sample!r}. If wrong: {fix}",
        )
        return text


def cells_of(raw: bytes) -> tuple[pd.DataFrame, str]:
    """The cells of UTF-8 text as text, indexed by line, and the delimiter."""
    head = raw[:_HEAD].decode(errors="ignore")

    def evidence(delimiter: str) -> tuple[int, int]:
        """How many lines agree on a number of cells, and that number."""
        sample = islice(_split(head, delimiter, strict=False), header.SAMPLE)
        widths = Counter(len(cells) for _, cells in sample if header.width(cells) > 1)
        return max(((n, width) for width, n in widths.items()), default=(0, 0))

    if declared := re.match(r"\"?sep=(.)\"?\r?\n", head):
        delimiter, raw = declared[1], b"\n" + raw[len(declared[0].encode()) :]
    else:
        delimiter = max(_DELIMITERS, key=evidence)
        lines = len(head.splitlines()[: header.SAMPLE])
        if evidence(delimiter)[0] < lines / 2 <= evidence(" ")[0] and _spaces_split_header(head):
            delimiter = " "
    table = None if delimiter == " " else _regular(raw, delimiter)
    if table is None:
        table = header.table_of(list(_split(raw.decode(), delimiter, strict=True))).astype("str")
    return table, delimiter


def _spaces_split_header(head: str) -> bool:
    """Whether a header is split by spaces above a number, as one column of text would not be."""
    names, *rows = (cells for _, cells in islice(_split(head, " ", strict=False), header.SAMPLE))
    return header.width(names) > 1 and any(map(header.is_number, chain.from_iterable(rows)))


def _split(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and cells.

    If `strict`, look for a stray quote that swallows rows.
    """
    lines = io.StringIO(f"{text}\n{_END}", newline="")
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if strict and reader.line_num > line:
                if cells[-1].endswith(_END):
                    raise csv.Error("a quote is never closed")
                if _swallows_rows(cells, delimiter):
                    warn(
                        "joined-lines",
                        f"Lines {line} to {reader.line_num} were read as one row, because a quoted "
                        "value spans them. If they are several rows, remove the stray quotes.",
                    )
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {line} cannot be read: {error}. Check its quotes.") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    return sum(cell.count(delimiter) for cell in cells) >= max(len(cells) - 1, 2)


def _pads_quotes(raw: bytes, delimiter: str) -> bool:
    """Whether spaces precede an opening quote. The quick first test rules out most files."""
    data = np.frombuffer(raw, np.uint8)
    blocks = (data[start : start + _HEAD + 1] for start in range(0, len(data), _HEAD))
    possible = any(((b[:-1] == ord(" ")) & (b[1:] == ord('"'))).any() for b in blocks)
    return possible and bool(re.search(f'[{re.escape(delimiter)}\n] +"'.encode(), raw))


def _regular(raw: bytes, delimiter: str) -> pd.DataFrame | None:
    """The table of a file whose rows all have one shape, or `None` if it takes a closer look."""
    quoted = b'"' in raw
    if len(delimiter.encode()) > 1 or (quoted and _pads_quotes(raw, delimiter)):
        return None
    head = raw[:_HEAD].decode(errors="ignore")
    sample = header.filled(list(islice(_split(head, delimiter, strict=False), 2 * header.SAMPLE)))
    try:
        with collected():
            top = header.find_header(sample[: -1 if len(raw) > _HEAD else None])
        first, cells = next((line, cells) for line, cells in sample if line > top.line)
        names = [str(number) for number in range(len(cells))]
        skipped = sum(map(len, raw[:_HEAD].splitlines(keepends=True)[: first - 1]))
        table = pyarrow.csv.read_csv(
            pa.py_buffer(raw).slice(skipped),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except (DataError, StopIteration, pa.ArrowInvalid):
        return None
    spare = table.columns[len(top.names) :]
    if len(names) < len(top.names) or any(pc.any(pc.not_equal(c, "")).as_py() for c in spare):
        return None
    lines = first + np.arange(len(table))
    if quoted and raw.count(b"\n", skipped, -1) >= len(table):
        extra = np.sum([pc.count_substring(c, "\n").to_numpy() for c in table.columns], axis=0)
        spanning = table.take(np.flatnonzero(extra)).to_pylist()
        if extra[-1] or any(_swallows_rows([*row.values()], delimiter) for row in spanning):
            return None
        lines += np.cumsum(extra) - extra
    if quoted and raw[raw.rfind(b"\n", 0, -1) + 1 :].count(b'"') % 2:
        return None
    idle = _equal_to(table, [""] * len(names)) | _equal_to(table, top.cells)
    if idle.any():
        table, lines = table.filter(~idle), lines[~idle]
    if not len(table):
        return None
    frame = table.select(names[: len(top.names)]).to_pandas()
    return frame.set_axis(pd.Index(lines, name="line")).set_axis(top.names, axis=1)


def _equal_to(table: pa.Table, cells: list[str]) -> Array:
    """The rows that have just these cells, but for spaces."""
    found = np.zeros(len(table), bool)
    if len(cells) == table.num_columns:
        first = pc.equal(pc.ascii_trim_whitespace(table[0]), cells[0].strip())
        if len(rows := np.flatnonzero(first.to_numpy())):
            pairs = zip(table.take(rows).columns, cells, strict=True)
            same = (
                pc.equal(pc.utf8_trim_whitespace(column), cell.strip()) for column, cell in pairs
            )
            found[rows] = reduce(pc.and_, same).to_numpy()
    return found
