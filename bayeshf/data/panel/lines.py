"""Rows that do not name their line of cover, and so stand for all lines."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find, has
from bayeshf.data.formula.design import Design
from bayeshf.errors import DataError

BAND = "Band"
BANDS = ("size 1", "size 2", "size 3", "size 4")
"""The column and the labels of lines that are size bands, from the smallest claims up."""
BAND_EDGES = "band_edges"
"""The attribute by which rows in bands remember the severity that cut them."""


def in_bands(design: Design) -> bool:
    return BAND in design.line_columns and set(design.levels[BAND]) <= set(BANDS)


class ByLine(NamedTuple):
    """A table with every line named. `source` is each row's place in the table that it came from.

    It is `None` if that table named its lines already.
    """

    rows: pd.DataFrame
    source: Array | None

    def summed(self, values: Array) -> Array:
        return values if self.source is None else np.bincount(self.source, values)


def for_all_lines(design: Design, data: pd.DataFrame, sized: bool = False) -> ByLine:
    """Repeat each row for every fitted line that agrees with the line's columns that it has.

    A size band has only a part of its row's exposure, which the caller must know: that is `sized`.
    """
    missing = [name for name in design.line_columns if not has(data, name)]
    if not missing:
        return ByLine(data, None)
    if BAND in missing and in_bands(design) and not sized:
        raise DataError(
            f"The model counts claims by size, and these rows have no column {BAND!r}. Price them "
            "with the fitted severity that made the bands, or make them with hf.from_records."
        )
    lines = pd.DataFrame(design.lines, columns=list(design.line_columns))
    agrees = np.ones((len(data), len(lines)), bool)
    for name in lines.columns.drop(missing):
        column, known = find(data, name, "the line"), pd.Index(design.levels[name])
        position = labels.places(column, known)
        agrees &= position[:, None] == known.get_indexer(lines[name])
    agrees[~agrees.any(axis=1), 0] = True  # kept, so that the design refuses the line by name
    source, line = np.nonzero(agrees)
    return ByLine(
        data.iloc[source].assign(**{name: lines[name].array[line] for name in missing}), source
    )
