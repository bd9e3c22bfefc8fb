"""Actual against expected counts by segment, for fitted rows, later rows or both."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import column_names, find, fold, has, refuse
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.errors import DataError
from bayeshf.results import rowchecks
from bayeshf.results.forecaster import Forecaster

type Bins = int | Sequence[float] | None

MISSING = "(missing)"
_MOST_VALUES = 20
"""A number with more distinct values is put in bands."""
_BANDS_ALONE, _BANDS_IN_A_PAIR = 10, 4


def actual_vs_expected(
    forecaster: Forecaster, table: pd.DataFrame | None, by: Any, bins: Bins
) -> pd.DataFrame:
    """The table of `checks.actual_vs_expected`."""
    names, history = column_names(by, "by"), forecaster.history
    if len(names) not in (1, 2) or len(set(map(fold, names))) < len(names):
        raise DataError(f"`by` is one column, or two different ones, and not {by!r}.")
    _check_bins(bins)
    data = history.to_frame() if table is None else table
    if table is None and (absent := [name for name in names if not has(data, name)]):
        raise DataError(
            f"Column {absent[0]!r} (the segment) is not one that the model uses. Give the table "
            "that was fitted too, as in actual_vs_expected(fit, data, by=...).",
            code="missing-column",
            column=absent[0],
        )
    columns = [find(data, name, "the segment") for name in names]
    if bins is not None and not any(map(_is_number, columns)):
        raise DataError(f"`bins` puts numbers in bands, and column {names[0]!r} has labels.")
    rows, scored = _forecasts(forecaster, table)
    default = _BANDS_ALONE if len(names) == 1 else _BANDS_IN_A_PAIR
    segments = []
    for column in (column[scored] for column in columns):
        has_many = _is_number(column) and column.nunique() > _MOST_VALUES
        is_measure = has_many and not _is_key(history.schema, str(column.name))
        if is_measure or (bins is not None and _is_number(column)):
            segments.append(_bands(column, default if bins is None else bins))
        else:
            segments.append(_levels(column))
    return _tabulated(rows, segments, names)


def _check_bins(bins: Any) -> None:
    if bins is None or (isinstance(bins, Integral) and int(bins) > 1):
        return
    edges = np.asarray(bins)
    is_list = edges.ndim == 1 and len(edges) and edges.dtype.kind in "iuf"
    if not (is_list and not np.isnan(edges).any() and (np.diff(edges) > 0).all()):
        raise DataError(f"`bins` is a number of bands from 2, or their rising edges, not {bins!r}.")


def _tabulated(
    rows: pd.DataFrame, segments: list[tuple[Array, pd.Index]], names: Sequence[str]
) -> pd.DataFrame:
    codes, levels = zip(*segments, strict=True)
    shape = [len(each) for each in levels]
    cell = np.asarray(np.ravel_multi_index(codes, shape))
    table = rowchecks.by_group(rows, cell)
    prior = rows["prior_mean"].groupby(cell).sum()
    table = table.assign(prior_expected=prior, prior_ratio=table["actual"] / prior)
    places = np.unravel_index(table.index, shape)
    index = pd.MultiIndex(levels, places, names=names)
    return table.set_axis(index if len(names) > 1 else index.get_level_values(0))


def _forecasts(forecaster: Forecaster, table: pd.DataFrame | None) -> tuple[pd.DataFrame, Array]:
    """The moments and counts of the rows that can be scored, and a mask of those rows."""

    def moments(new: pd.DataFrame | None) -> pd.DataFrame:
        return rowchecks.rows(forecaster, new, lambda piece, _: piece.moments())

    history = forecaster.history
    if table is None:
        return moments(None), np.ones(len(history), bool)
    schema = history.schema
    step = schema.time_axis.steps(schema.roles.periods(table))
    place = np.full(len(table), -1)
    past, observed = step < forecaster.span.stop, schema.roles.outcomes(table)[2]
    if (past & observed).any():
        place[past & observed] = _fitted_places(history, table[past & observed])
    if (place < 0).all():
        return moments(table), np.ones(len(table), bool)
    later = observed & (place < 0)
    parts = [moments(None).iloc[place[place >= 0]].set_axis(np.flatnonzero(place >= 0))]
    if later.any():
        parts.append(moments(table[later]).set_axis(np.flatnonzero(later)))
    return pd.concat(parts).sort_index(), observed


def _fitted_places(history: Panel, table: pd.DataFrame) -> Array:
    """The place in the `history` of each observed row, or −1 if it has no row in that period.

    Rows are matched by their values, so the table may be in any order and have any index.
    """
    schema, roles = history.schema, history.schema.roles
    count, exposure, _ = roles.outcomes(table)
    entity = labels.places(roles.ids(table), history.ids)
    step = schema.time_axis.steps(roles.periods(table))
    cleaned = schema.design.clean(table)
    own = pd.DataFrame({"entity": history.entity, "step": history.step, "line": history.line})
    given = pd.DataFrame({"entity": entity, "step": step, "line": schema.design.line_of(cleaned)})
    in_a_fitted_period = pd.MultiIndex.from_frame(given).isin(pd.MultiIndex.from_frame(own))
    own["count"], given["count"] = history.count, count
    if schema.shared:  # an entity's rows of one period are told apart by their rates
        fitted = history.covariates.table.iloc[history.covariates.pattern]
        pairs = [(fitted[name], cleaned[name]) for name in cleaned]
        for number, pair in enumerate([*pairs, (history.exposure, exposure)]):
            own[number], given[number] = map(_comparable, pair)
    own, given = (keys.assign(turn=keys.groupby(list(keys)).cumcount()) for keys in (own, given))
    place = pd.MultiIndex.from_frame(own).get_indexer(pd.MultiIndex.from_frame(given))
    refuse(
        find(table, roles.claims, "the count"),
        in_a_fitted_period & (place < 0),
        "is in a fitted period, but is not of a row that was fitted,",
        "Give the rows as they were fitted and each once, with any further columns.",
    )
    return place


def _comparable(values: Any) -> Array:
    """Labels as text, and numbers to the digits that survive a trip through a file."""
    column = pd.Series(values)
    return column.to_numpy("float32") if _is_number(column) else column.astype(str).to_numpy()


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _is_key(schema: Schema, name: str) -> bool:
    """Whether the model takes the column's values as labels or periods, even if numbers."""
    design = schema.design
    grouped = [each for factor in design.factors if factor.of_column for each in factor.columns]
    keys = [schema.roles.entity, schema.roles.time, *design.levels, *grouped]
    return fold(name) in {fold(key) for key in keys if key is not None}


def _with_missing(codes: Array, levels: pd.Index, given: Array) -> tuple[Array, pd.Index]:
    """The codes of all rows, from those of the `given` ones. The others get a last level."""
    if given.all():
        return codes, levels
    every = np.full(len(given), len(levels))
    every[given] = codes
    return every, pd.Index([*levels, MISSING])


def _levels(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's code among the column's values, which are in their natural order."""
    given = (column.notna() & (column.astype("str").str.strip() != "")).to_numpy(bool)
    column = column[given]
    codes, found = labels.as_labels(column)
    if isinstance(column.dtype, pd.CategoricalDtype) or _is_number(column):
        values = column if _is_number(column) else column.cat.codes
        order = values.groupby(codes).first().argsort().to_numpy()
    else:
        order = found.get_indexer(labels.reading_order(found))
    return _with_missing(np.argsort(order)[codes], found[order], given)


def _bands(column: pd.Series, bins: int | Sequence[float]) -> tuple[Array, pd.Index]:
    """Each row's band, named by the values in it. A band includes its upper edge.

    A number of `bins` gives bands of about as many rows each. Equal values stay together.
    """
    given = column.notna().to_numpy()
    values = column[given].to_numpy(float)
    edges = np.asarray(bins, float)
    if not edges.ndim and len(values):
        number = min(int(edges), len(values))
        edges = np.quantile(values, np.arange(1, number + 1) / number, method="inverted_cdf")
    codes = np.unique(np.searchsorted(np.atleast_1d(edges), values), return_inverse=True)[1]
    ends = pd.Series(values).groupby(codes).agg(["min", "max"]).to_numpy()
    names = [low if low == high else f"{low} to {high}" for low, high in _written(ends)]
    return _with_missing(codes, pd.Index(names), given)


def _written(ends: Array) -> list[list[str]]:
    """The bands' ends as text, with the fewest digits from three that tell them all apart."""
    for digits in range(3, 18):
        rounded = [[_rounded(end, digits) for end in band] for band in ends]
        if len({text for band in rounded for text in band}) == len(np.unique(ends)):
            break
    return rounded


def _rounded(value: float, digits: int) -> str:
    """The number to so many significant digits, but with all of its whole part."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:,.{digits}g}"
