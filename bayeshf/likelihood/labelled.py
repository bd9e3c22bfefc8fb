"""Values of beta0, p and q that carry the entities' ids, put in the order of the histories."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data import labels
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import RowIndex
from bayeshf.errors import DataError, warn

BY_HISTORY = ("beta0", "noise")
"""The parameters that have no axis by step."""


def by_label(
    name: str, value: Any, index: RowIndex, histories: Array, needed: Array, steps: Collection[int]
) -> Tensor:
    """Return one row of `value` for each of the `histories`, if it is labelled by their ids.

    Any other value is returned as it is, to be read by position. The mask `needed` says which
    histories must have a label, and `steps` has the lengths that an axis by step may have.
    """
    is_dict = isinstance(value, Mapping)
    values, axes = _with_axes(value)
    if len(axes) == 2 and _names_entities(axes[1], index) and not _names_entities(axes[0], index):
        values, axes = values.T, axes[::-1]
    ids, *others = axes
    if ids is None or not (index.schema.roles.entity or is_dict):
        return value
    by_step = values.ndim == 1 and name not in BY_HISTORY
    lengths = steps if by_step else (1, len(histories), needed.sum())
    may_be_positions = not is_dict and ids.dtype.kind in "iu" and len(ids) in lengths
    if may_be_positions and (np.diff(ids) == 1).all() and (by_step or ids[0] == 0):
        return value  # Such numbers only count the positions or the periods.
    if not is_dict and (_codes(ids.get_level_values(0), index.ids) < 0).all():
        return value

    row, owners = _rows(ids, index)[histories], index.ids[index.owner[histories]]
    if ids.has_duplicates and not by_step and ids.tolist() == owners.tolist():
        return value  # An id is there once for each of its lines, already in order.
    if problem := _problem(ids, owners[needed & (row < 0)]):
        if not may_be_positions:
            raise DataError(
                f"`{name}` is labelled, but {problem}. Give one value for each id, or an array "
                "without labels in the sorted order of the ids."
            )
        warn(
            "read-by-position",
            f"`{name}` is read by position, as its index {problem}. Index it by the ids, or give "
            "an array without labels to confirm that.",
        )
        return value

    column = _line_columns(others, index, histories)
    chosen = values[row.clip(0)] if column is None else values[row.clip(0), column]
    return chosen[:, None] if chosen.ndim == 1 and name not in BY_HISTORY else chosen


def _names_entities(axis: pd.Index | None, index: RowIndex) -> bool:
    """Say whether an axis has any of the ids as text, which no step or position can be."""
    return axis is not None and axis.inferred_type == "string" and axis.isin(index.ids).any()


def _problem(ids: pd.Index, lacking: pd.Index) -> str:
    if ids.has_duplicates:
        return f"repeats {listing(ids[ids.duplicated()].unique())}"
    return f"lacks {listing(lacking.unique())}" if len(lacking) else ""


def _rows(ids: pd.Index, index: RowIndex) -> Array:
    """Find each history's place among labels that are ids or pairs (id, line), or else −1."""
    entity = _codes(ids.get_level_values(0), index.ids)
    if ids.nlevels == 1:
        return _inverse(entity, len(index.ids))[index.owner]
    lines = pd.Index(index.schema.design.line_labels)
    line = _codes(ids.get_level_values(1), lines)
    history = index.history_of(np.where(line < 0, -1, entity), line.clip(0))
    return _inverse(history, len(index.owner))


def _line_columns(axes: list[pd.Index | None], index: RowIndex, histories: Array) -> Array | None:
    """Find each history's column, if the second axis is labelled by their lines."""
    design = index.schema.design
    if not design.lines or not axes or axes[0] is None or axes[0].dtype.kind in "iu":
        return None
    line = index.line[index.histories.start[histories]]
    column = _inverse(_codes(axes[0], pd.Index(design.line_labels)), design.line_count)[line]
    return column if (column >= 0).all() else None


def _codes(given: pd.Index, known: pd.Index) -> Array:
    """Find the place in `known` of each of the `given` labels, or else −1."""
    column = pd.Series(given, name="labels")
    codes, found = labels.as_labels(column)
    return labels.match(column, codes, found, known, exclusive=True)[codes]


def _inverse(codes: Array, size: int) -> Array:
    """Find where each number below `size` is among the `codes`, or else −1."""
    place = np.full(size, -1)
    place[codes[codes >= 0]] = np.flatnonzero(codes >= 0)
    return place


def _with_axes(value: Any) -> tuple[Tensor, list[pd.Index | None]]:
    """Split a value into its numbers and the labels of each axis, where it has any."""
    axes: list[pd.Index | None] = []
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        value, axes = np.array(value.to_numpy().tolist(), float), [*value.axes]
    elif isinstance(value, xr.DataArray):
        value, axes = value.to_numpy(), [value.indexes.get(dim) for dim in value.dims]
    elif isinstance(value, pt.TensorVariable):
        axes = [_coords(value, axis) for axis in range(value.ndim)]
    return value, axes or [None]


def _coords(value: Tensor, axis: int) -> pd.Index | None:
    """Find an axis's labels in the current model, also behind `exp(x)`, `x[:, None]` and so on."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return None
    dims = model.named_vars_to_dims.get(value.name)
    if dims and model.named_vars[value.name] is value:
        coords = model.coords.get(dims[axis])
        return None if coords is None else pd.Index(list(coords))
    op = value.owner.op if value.owner else None
    if isinstance(op, DimShuffle) and op.new_order[axis] != "x":
        return _coords(value.owner.inputs[0], int(op.new_order[axis]))
    if isinstance(op, Elemwise):
        found = (_coords(each, axis) for each in value.owner.inputs)
        return next((coords for coords in found if coords is not None), None)
    return None
