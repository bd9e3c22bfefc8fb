"""A worksheet's cells. Those that hold an error, or a formula without a value, are named."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import product
from typing import Any
from xml.etree import ElementTree

import openpyxl
import xlrd
from openpyxl.utils import get_column_letter
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from bayeshf.data.columns import listing
from bayeshf.data.files.header import Rows, width
from bayeshf.errors import DataError, warn

_SUSPECT = re.compile(
    rb't="e"|(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)\s*(?:</|<(?:\w+:)?v\s*/>|<(?:\w+:)?v></)'
)
_UNCALCULATED = "#UNCALCULATED!"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"

type Broken = Iterator[tuple[int, int, str]]
"""Cells by their row and column, counted from 0, with what they show."""


def worksheet(raw: bytes, sheet: str | None) -> Rows:
    """The rows of `sheet`, or else of the only visible sheet that has data."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"There is no sheet {sheet!r}. Choose {listing(book.sheet_names)}.")
        visible = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([sheet] if sheet else visible)
        }
    except CalamineError as error:
        raise DataError(f"The workbook cannot be read ({error}). Save it again.") from error
    filled = {name: rows for name, rows in sheets.items() if any(map(width, rows))}
    if len(filled) > 1:
        raise DataError(
            f"Several sheets have data: {listing(map(repr, filled))}. Name one as `sheet`.",
            code="several-sheets",
        )
    for name, rows in filled.items():
        _mark_broken_cells(raw, name, rows)
        return list(enumerate(rows, 1))
    return []


def _mark_broken_cells(raw: bytes, sheet: str, rows: list[list[Any]]) -> None:
    """Fill in and name the error cells, which the quick reader leaves empty as if not observed."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        broken = _broken_in_xls(raw, sheet)
    elif "content.xml" in (archive := zipfile.ZipFile(io.BytesIO(raw))).namelist():
        broken = _broken_in_ods(archive.read("content.xml"), sheet)
    else:
        broken = _broken_in_xlsx(raw, archive, sheet)
    found = []
    for row, column, text in broken:
        shown = "a formula without a value" if text == _UNCALCULATED else text
        found.append(f"{get_column_letter(column + 1)}{row + 1} ({shown})")
        if row < len(rows) and column < len(rows[0]):
            rows[row][column] = text
    if found:
        warn(
            "error-cells",
            f"Sheet {sheet!r} has error cells or formulas that were never calculated: "
            f"{listing(found)}. Correct them, or calculate and save the workbook in a spreadsheet.",
        )


def _broken_in_xlsx(raw: bytes, archive: zipfile.ZipFile, sheet: str) -> Broken:
    parts = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name)]
    if not any(_SUSPECT.search(archive.read(name)) for name in parts):
        return
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=cached)[sheet].iter_rows()
        for cached in (True, False)
    )
    for pairs in map(zip, values, formulas):
        for cell, written in pairs:
            pending = written.data_type == "f" and cell.value is None and cell.data_type == "n"
            if cell.data_type == "e" or pending:
                yield written.row - 1, written.column - 1, _UNCALCULATED if pending else cell.value


def _broken_in_xls(raw: bytes, sheet: str) -> Broken:
    book = xlrd.open_workbook(file_contents=raw, on_demand=True, logfile=io.StringIO())
    cells = book.sheet_by_name(sheet)
    for row in range(cells.nrows):
        for column, kind in enumerate(cells.row_types(row)):
            if kind == xlrd.XL_CELL_ERROR:
                yield row, column, xlrd.error_text_from_code[cells.cell_value(row, column)]


def _broken_in_ods(content: bytes, sheet: str) -> Broken:
    """Yield the error cells of an ODS sheet, which writes equal cells once, with a count."""
    if b'value-type="error"' not in content:
        return
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    table, row = next(each for each in tables if each.get(f"{_TABLE}name") == sheet), 0
    for cells in table.iter(f"{_TABLE}table-row"):
        rows, column = int(cells.get(f"{_TABLE}number-rows-repeated", 1)), 0
        for cell in cells:
            columns = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if cell.get(f"{_CALC}value-type") == "error":
                text = "".join(cell.itertext())
                text = text if text.startswith("#") else "#VALUE!"  # as for Err:502
                for place in product(range(row, row + rows), range(column, column + columns)):
                    yield *place, text
            column += columns
        row += rows
