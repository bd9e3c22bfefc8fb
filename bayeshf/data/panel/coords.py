"""The entity, period and line of rows, as labels along an xarray dimension."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.data.formula.design import Design
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import Panel


def row_keys(entity: Any, period: Any, design: Design, line: Array | None) -> xr.Dataset:
    """The entity, period and line of rows. Rows that stand for all lines have no `line`."""
    keys = {"entity": plain(pd.Index(entity)), "period": plain(pd.Index(period))}
    if design.lines and line is not None:
        keys["line"] = plain(pd.Index(design.line_labels)[line])
    return xr.Dataset({k: ("row", v) for k, v in keys.items()}, {"row": np.arange(len(entity))})


def panel_keys(panel: Panel) -> xr.Dataset:
    periods = panel.schema.time_axis.labels(panel.step)
    return row_keys(panel.ids[panel.entity], periods, panel.schema.design, panel.line)


def as_coords(keys: xr.Dataset) -> xr.Coordinates:
    """The keys as coordinates. They get no index, since ArviZ's plots fail with several."""
    return keys.set_coords(list(keys.data_vars)).coords
