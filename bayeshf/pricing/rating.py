"""A regression as a base value and tables of relativities, which multiply back to it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, evenly
from bayeshf.data.formula.design import Covariates, Design, Ranges, distinct_rows
from bayeshf.data.labels import reading_order
from bayeshf.likelihood.draws import Regression
from bayeshf.results.predictive import tails

TOLERANCE = 0.002
"""A curve gets points until straight lines between them are this close, in relative terms."""
_MOST_POINTS, _CANDIDATES, _DRAWS = 300, 3000, 1000


@dataclass(frozen=True, eq=False)
class Table:
    """Relativities by the values of `columns`. Between the lines of a `curve` they are linear."""

    columns: tuple[str, ...]
    curve: bool
    lines: pd.DataFrame
    """Indexed by the values."""

    @property
    def name(self) -> str:
        return " × ".join(self.columns)

    def look_up(self, rows: pd.DataFrame, value: str = "relativity") -> Array:
        if self.curve:
            return np.interp(rows[self.columns[0]], self.lines.index, self.lines[value])
        line = self.lines.index.get_indexer(_keys(rows[list(self.columns)]))
        return self.lines[value].to_numpy()[line]


class Rating(NamedTuple):
    """`base` is the mean at the `reference` row, where every relativity is 1."""

    base: float
    reference: dict[str, object]
    tables: list[Table]


def _keys(rows: pd.DataFrame) -> pd.Index:
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), object))
    return pd.MultiIndex.from_frame(rows) if rows.shape[1] > 1 else pd.Index(rows.iloc[:, 0])


def _axes(design: Design) -> list[tuple[str, ...]]:
    """The groups of columns that meet in a term, directly or through others."""
    by_text = {factor.text: factor.columns for factor in design.parsed.factors}
    terms = [
        [c for f in term.factors for c in by_text.get(f.expr, ())] for term in design.parsed.terms
    ]
    groups: list[set[str]] = []
    for columns in map(set, [*terms, *by_text.values()]):
        joined = columns.union(*(group for group in groups if group & columns))
        groups = [group for group in groups if not group & joined] + [joined] * bool(joined)
    order = design.columns.index
    return sorted((tuple(sorted(group, key=order)) for group in groups), key=lambda g: order(g[0]))


def rate(
    design: Design,
    fitted: Covariates,
    draws: Regression,
    sums: dict[str, Array],
    new: pd.DataFrame | None = None,
    clip: Ranges | None = None,
    level: float = 0.9,
) -> Rating:
    """Tables that cover the fitted rows and the cleaned rows `new`.

    `sums` are by fitted row, and are added up for each line. The first is the weight that chooses
    the reference: a category's largest level, and a number's median.
    """
    draws = draws.take(evenly(len(draws), _DRAWS))
    past = fitted.table.astype(dict.fromkeys(design.levels, object))
    new = past.head(0) if new is None else new.astype(dict.fromkeys(design.levels, object))
    totals = pd.DataFrame(
        {name: np.bincount(fitted.pattern, v, len(past)) for name, v in sums.items()}
    )
    coded = {*design.levels, *(name for f in design.factors if f.of_column for name in f.columns)}
    weight = totals.iloc[:, 0].to_numpy()
    reference = past.head(1).copy()
    for columns in _axes(design):
        row = _typical(past[list(columns)], weight, continuous=not coded.issuperset(columns))
        reference[list(columns)] = past[list(columns)].iloc[[row]].set_axis(reference.index)

    def means(values: pd.DataFrame) -> Array:
        rows = reference.iloc[np.zeros(len(values), int)].reset_index(drop=True)
        covariates = design.encode(rows.assign(**values.reset_index(drop=True)), clip)
        return np.exp(
            draws.linear(covariates, covariates.pattern)
            + covariates.offset[covariates.pattern, None]
        )

    base, tables = means(reference)[0], []
    for columns in _axes(design):
        names, curve = list(columns), len(columns) == 1 and columns[0] not in coded
        seen = (
            [new[names]]
            if len(new) and not curve and not coded.issuperset(columns)
            else [past[names], new[names]]
        )
        values = _for_reading(distinct_rows(pd.concat(seen))[0], design)
        if curve:
            values = values.iloc[
                np.unique(np.r_[evenly(len(values), _CANDIDATES), len(values) - 1])
            ]
            values = distinct_rows(pd.concat([values, reference[names]]))[0]
        parts = np.array_split(np.arange(len(values)), len(values) // _CANDIDATES + 1)
        lines = pd.concat([_relativities(means(values.iloc[part]), base, level) for part in parts])
        lines = lines.set_axis(_keys(values))
        if curve:
            kept = fewest_points(lines.index.to_numpy(), lines["relativity"].to_numpy())
            lines = lines[kept | (lines.index == reference[columns[0]].iloc[0])]
            between = np.interp(past[columns[0]], lines.index, np.arange(len(lines)))
            place = between.round().astype(int)
        else:
            place = lines.index.get_indexer(_keys(past[names]))
        added = totals.groupby(place).sum().reindex(range(len(lines)), fill_value=0)
        tables.append(Table(columns, curve, lines.join(added.set_axis(lines.index))))
    return Rating(float(base.mean()), reference.iloc[0].to_dict(), tables)


def _for_reading(values: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Levels that the fit has not seen come last."""

    def rank(column: pd.Series) -> pd.Series:
        if column.name not in design.levels:
            return column
        order = reading_order(design.levels[column.name])
        return column.map(dict(zip(order, range(len(order)), strict=True)))

    return values.sort_values(list(values.columns), key=rank, kind="stable")


def _relativities(means: Array, base: Array, level: float) -> pd.DataFrame:
    lower, upper = np.quantile(means / base, tails(level), axis=1)
    table = pd.DataFrame(
        {"relativity": means.mean(axis=1) / base.mean(), "lower": lower, "upper": upper}
    )
    return table.mask((table - 1).abs() < 1e-12, 1.0)  # the base level, whatever the rounding


def _typical(values: pd.DataFrame, weight: Array, continuous: bool) -> int:
    """The position of the row to hold the others against."""
    group = distinct_rows(values)[1]
    weights = np.bincount(group, weight)
    median = np.searchsorted(weights.cumsum(), weights.sum() / 2)
    chosen = median if continuous else weights.argmax()
    return int(np.argmax(group == chosen))


def fewest_points(x: Array, y: Array) -> Array:
    """Which points of a curve to keep: nine evenly spread, and then the worst missed in turn."""
    kept = np.zeros(len(x), bool)
    kept[np.linspace(0, len(x) - 1, 9).round().astype(int)] = True
    while kept.sum() < _MOST_POINTS:
        error = np.abs(np.interp(x, x[kept], y[kept]) - y) / np.maximum(y, 1e-9 * y.max() + 1e-300)
        if error.max() <= TOLERANCE:
            break
        kept[error.argmax()] = True
    return kept
