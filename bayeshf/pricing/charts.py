"""The workbook's sheet of premium relativities, with a chart beside each table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayeshf.results.export import write_cell

_SHEET, _CHART_ROWS, _MOST_DRAWN = "Premium relativities", 16, 60
_COLUMNS = {
    "relativity": ("Relativity", "ratio"),
    "lower": ("5%", "ratio"),
    "upper": ("95%", "ratio"),
    "frequency": ("Frequency", "ratio"),
    "cost": ("Cost", "ratio"),
    "exposure": ("Exposure", "whole"),
    "claims": ("Claims", "whole"),
    "observed": ("Observed", "ratio"),
}
_NOTE = "A new risk's pure premium over that of the base risk. No formula reads this sheet."


def write_relativities(
    book: Any, styles: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> None:
    sheet, top = book.add_worksheet(_SHEET), 2
    keys = max(table.index.nlevels for table in tables.values())
    sheet.set_column(0, keys - 1, 20)
    sheet.set_column(keys, keys + len(_COLUMNS), 11)
    sheet.fit_to_pages(1, 0)
    sheet.write_string(0, 0, _NOTE)
    for name, table in tables.items():
        first = keys - table.index.nlevels
        for column, (title, values) in enumerate(table.index.to_frame().items(), first):
            sheet.write_string(top, column, str(title), styles["title"])
            for row, value in enumerate(values.tolist(), top + 1):
                write_cell(sheet, row, column, value)
        for column, (key, (title, style)) in enumerate(_COLUMNS.items(), keys):
            sheet.write_string(top, column, title, styles["title of numbers"])
            for row, value in enumerate(table[key].tolist(), top + 1):
                write_cell(sheet, row, column, value, styles[style])
        if len(table) <= _MOST_DRAWN:
            chart = _chart(book, name, range(top + 1, top + 1 + len(table)), range(first, keys))
            sheet.insert_chart(top, keys + len(_COLUMNS) + 1, chart)
        top += max(len(table) + 2, _CHART_ROWS)


def _chart(book: Any, name: str, rows: range, keys: range) -> Any:
    """Bars of exposure, behind the relativities as a line and the observed ones as points."""

    def series(key: str, **style: Any) -> dict[str, Any]:
        column = keys.stop + list(_COLUMNS).index(key)
        levels = [_SHEET, rows[0], keys[0], rows[-1], keys[-1]]
        values = [_SHEET, rows[0], column, rows[-1], column]
        return {"name": _COLUMNS[key][0], "categories": levels, "values": values, **style}

    bars, lines = book.add_chart({"type": "column"}), book.add_chart({"type": "line"})
    bars.add_series(series("exposure", fill={"color": "#D9D9D9"}, gap=40))
    lines.add_series(series("relativity", y2_axis=True, line={"color": "#1F6FA8"}))
    dots = {"type": "circle", "fill": {"color": "black"}, "border": {"none": True}}
    lines.add_series(series("observed", y2_axis=True, line={"none": True}, marker=dots))
    bars.combine(lines)
    bars.set_title({"name": f" {name}", "name_font": {"size": 11}})  # the space rules out a formula
    bars.set_y_axis({"name": "Exposure", "major_gridlines": {"visible": False}})
    lines.set_y2_axis({"name": "Relativity", "num_format": "0.0"})
    bars.set_legend({"position": "bottom"})
    bars.set_size({"width": 560, "height": 300})
    return bars
