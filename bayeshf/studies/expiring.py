"""The risks as they were last insured, so that a cap can hold the rate and not the risk."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find, fold, has, numbers, with_values
from bayeshf.data.formula.design import Design
from bayeshf.data.panel.rows import Schema
from bayeshf.data.records.layout import RecordLayout
from bayeshf.studies.definition import Definition


def expiring_risks(
    definition: Definition, schema: Schema, layout: RecordLayout, rows: pd.DataFrame
) -> pd.DataFrame | None:
    """The keys and the rating details of the last period's `rows`, which are in order of time.

    The time and the columns that `advance` are no details: they move for every risk.
    """
    if not layout.entity:
        return None
    of_amounts = Design(str(definition.severity_formula)).columns if definition.amounts else []
    named = [
        x
        for x in (definition.limit, definition.severity, *(definition.layer or ()))
        if isinstance(x, str)
    ]
    wanted = [*schema.design.given_columns, *of_amounts, *named, *(definition.adjust or {})]
    keys = layout.record_keys(rows)
    others = {*map(fold, (*keys, schema.roles.time, *layout.advance))}
    details = {fold(name): name for name in wanted if fold(name) not in others and has(rows, name)}
    table = pd.DataFrame(
        {n: find(rows, n, "a risk's detail").array for n in (*keys, *details.values())}
    )
    return table.drop_duplicates(keys if layout.dated else None, keep="last").reset_index(drop=True)


def as_last_insured(
    expiring: pd.DataFrame, layout: RecordLayout, rows: pd.DataFrame
) -> tuple[pd.DataFrame, Array, Array]:
    """The `rows` with the details of their expiring risks; which have one; and which differ."""
    keys = layout.record_keys(expiring)
    details = [name for name in expiring.columns.drop(keys) if has(rows, name)]
    place = _places(expiring, [key for key in keys if has(rows, key)], details, rows)
    known, changed = place >= 0, np.zeros(len(rows), bool)
    for name in details:
        now, then = find(rows, name, "a risk's detail"), expiring[name].iloc[place]
        changed |= known & ~_same(now, then)
        rows = with_values(rows, name, then.array)
    return rows, known, changed


def _places(
    expiring: pd.DataFrame, keys: list[str], details: list[str], rows: pd.DataFrame
) -> Array:
    """Each row's place among the `expiring` risks, or −1 unless its `keys` find just one risk."""
    theirs, ours = [], []
    for key in keys:
        codes, known = labels.as_labels(expiring[key])
        column, found = find(rows, key, "a key"), np.full(len(rows), -1)
        if (named := ~labels.are_blank(column)).any():
            found[named] = labels.places(column[named], known)
        theirs.append(codes)
        ours.append(found)
    risks = pd.MultiIndex.from_arrays(theirs)
    distinct = np.flatnonzero(~expiring[[*keys, *details]].duplicated())
    single = distinct[~risks[distinct].duplicated(keep=False)]
    return np.r_[single, -1][risks[single].get_indexer(pd.MultiIndex.from_arrays(ours))]


def _same(now: pd.Series, then: pd.Series) -> Array:
    if pd.api.types.is_numeric_dtype(now) and pd.api.types.is_numeric_dtype(then):
        return np.isclose(numbers(now), numbers(then), rtol=1e-9, atol=0, equal_nan=True)
    return labels.as_texts(now).to_numpy() == labels.as_texts(then).to_numpy()
