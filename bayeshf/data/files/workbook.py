"""A worksheet's cells. Those that hold an error, or a formula without a value, are named."""

import io
import re
import zipfile
from typing import Any

import openpyxl
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from bayeshf.data.columns import listing
from bayeshf.data.files.header import Rows, width
from bayeshf.errors import DataError, warn

_SUSPECT = re.compile(
    rb't="e"|(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^>]*/>)\s*(?:</|<(?:\w+:)?v\s*/>|<(?:\w+:)?v></)'
)
_UNCALCULATED = "#UNCALCULATED!"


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
    """The quick reader leaves such cells empty, where they would pass for "not observed"."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        return
    archive = zipfile.ZipFile(io.BytesIO(raw))
    parts = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name)]
    if not any(_SUSPECT.search(archive.read(name)) for name in parts):
        return
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=cached)[sheet].iter_rows()
        for cached in (True, False)
    )
    found = []
    for pairs in map(zip, values, formulas):
        for cell, written in pairs:
            pending = written.data_type == "f" and cell.value is None and cell.data_type == "n"
            if cell.data_type == "e" or pending:
                text = _UNCALCULATED if pending else cell.value
                found.append(
                    f"{written.coordinate} ({'a formula without a value' if pending else text})"
                )
                if written.row <= len(rows) and written.column <= len(rows[0]):
                    rows[written.row - 1][written.column - 1] = text
    if found:
        warn(
            "error-cells",
            f"Sheet {sheet!r} has error cells or formulas that were never calculated: "
            f"{listing(found)}. Correct them, or calculate and save the workbook in a spreadsheet.",
        )
