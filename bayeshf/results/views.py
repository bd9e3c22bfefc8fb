"""A heading, a table and warnings: as text, and as HTML for a notebook."""

from collections.abc import Iterable
from html import escape

import pandas as pd

_FIGURES = "{:.4g}".format


def text(heading: str, table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    lines = [heading, table.to_string(float_format=_FIGURES)]
    return "\n".join([*lines, *(f"Warning: {note}" for note in notes)])


def html(heading: str, table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    plain = heading.replace(" of <", " of ").removeprefix("<").removesuffix(">")
    body = table.to_html(float_format=_FIGURES, max_rows=40, border=0, na_rep="")
    warnings = "".join(f"<p><strong>Warning:</strong> {escape(note)}</p>" for note in notes)
    return f"<div><p><strong>{escape(plain)}</strong></p>{body}{warnings}</div>"
