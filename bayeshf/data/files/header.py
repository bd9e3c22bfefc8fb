"""Finding the header among rows of cells, and the table below it."""

import re
from collections import Counter
from typing import Any, NamedTuple

import pandas as pd

from bayeshf.data.columns import listing, tidy
from bayeshf.errors import DataError

type Rows = list[tuple[int, list[Any]]]
"""Cells with the line that they start on."""

SAMPLE = 200
NO_ROWS = "There are no rows of data below a header. Check the export."


class Header(NamedTuple):
    """A header: its `cells` as written, and in `names` a name or none for each column."""

    line: int
    cells: list[Any]
    names: list[str]


def width(cells: list[Any]) -> int:
    return sum(bool(str(cell).strip()) for cell in cells)


def filled(rows: Rows) -> Rows:
    return [
        (line, cells) for line, cells in rows if cells and (str(cells[0]).strip() or width(cells))
    ]


def find_header(rows: Rows) -> Header:
    """The first of some filled rows that is as wide as the data, below any titles."""
    if len(rows) < 2:
        raise DataError(NO_ROWS)
    rows = rows[:SAMPLE]
    widths = [width(cells) for _, cells in rows]
    usual = max(Counter(widths).items(), key=lambda item: (item[1], item[0]))[0]
    top = next(i for i, each in enumerate(widths) if each >= usual)
    # Row names have an empty cell in the header, or none at all.
    if top and widths[top - 1] == usual - 1 > 1:
        above = rows[top - 1][1]
        if not str(above[0]).strip() or _lacks_first_cell(above, rows[top:]):
            top -= 1
    line, cells = rows[top]
    names = [tidy(int(c) if isinstance(c, float) and c % 1 == 0 else c) for c in cells]
    numeric = [is_number(name) for name in names]
    if numeric[0] or sum(numeric) * 2 >= len(names):
        raise DataError(
            f"Line {line} ({listing(names)}) should name the columns, but holds data. "
            "Add a header row with one name for each column."
        )
    if names[0] and names[-1] and _lacks_first_cell(cells, rows[top + 1 :]):
        names.insert(0, "")
    return Header(line, cells, names[: max(i for i, name in enumerate(names) if name) + 1])


def is_number(text: Any) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]+", str(text).strip()) is not None


def _lacks_first_cell(header: list[Any], below: Rows) -> bool:
    """Whether all rows are one cell longer, and start with a name, as R writes them."""
    longer = all(len(cells) == len(header) + 1 for _, cells in below)
    used = any(str(cells[-1]).strip() for _, cells in below)
    distinct = len({cells[0] for _, cells in below}) == len(below)
    return longer and used and distinct and any(map(is_number, below[0][1]))


def table_of(rows: Rows) -> pd.DataFrame:
    """The cells below the header, indexed by line, after checking that each row has its shape."""
    rows = filled(rows)
    header = find_header(rows)
    named = len(header.names)
    body = [(line, cells) for line, cells in rows if line > header.line and cells != header.cells]
    for line, cells in body:
        if len(cells) != named and (len(cells) < named or width(cells[named:])):
            raise DataError(
                f"Line {line} has {len(cells)} cells ({listing(cells, 3)}), but the header on "
                f"line {header.line} names {named}. Remove notes and totals, and put quotes "
                "around values that contain the delimiter."
            )
    if not body:
        raise DataError(NO_ROWS)
    index = pd.Index([line for line, _ in body], name="line")
    table = pd.DataFrame([cells[:named] for _, cells in body], index, dtype=object)
    return table.set_axis(header.names, axis=1)
