"""A regression as a base value and tables of relativities, which multiply back to it."""

from collections.abc import Callable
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
    as_labels = dict.fromkeys(design.levels, object)
    past = fitted.table.astype(as_labels)
    new = past.head(0) if new is None else new.astype(as_labels)
    totals = pd.DataFrame(
        {name: np.bincount(fitted.pattern, v, len(past)) for name, v in sums.items()}
    )
    reference = _reference(design, past, weight=totals.iloc[:, 0].to_numpy())

    def means(values: pd.DataFrame) -> Array:
        """As (line, draw), with the other columns as in the reference."""
        rows = reference.iloc[np.zeros(len(values), int)].reset_index(drop=True)
        covariates = design.encode(rows.assign(**values.reset_index(drop=True)), clip)
        linear = draws.linear(covariates, covariates.pattern)
        return np.exp(linear + covariates.offset[covariates.pattern, None])

    base = means(reference)[0]

    def lines_of(values: pd.DataFrame) -> pd.DataFrame:
        parts = np.array_split(np.arange(len(values)), len(values) // _CANDIDATES + 1)
        lines = [_relativities(means(values.iloc[part]), base, level) for part in parts]
        return pd.concat(lines).set_axis(_keys(values))

    tables, coded = [], _coded(design)
    for columns in _axes(design):
        names, curve = list(columns), len(columns) == 1 and columns[0] not in coded
        if curve:
            lines, place = _curve(past[names], new[names], reference[names], lines_of)
        else:
            # Numbers that interact have a line for each row, so only the rows to price are listed.
            only_new = len(new) and not coded.issuperset(columns)
            seen = new[names] if only_new else pd.concat([past[names], new[names]])
            lines = lines_of(_for_reading(distinct_rows(seen)[0], design))
            place = lines.index.get_indexer(_keys(past[names]))
        added = totals.groupby(place).sum().reindex(range(len(lines)), fill_value=0)
        tables.append(Table(columns, curve, lines.join(added.set_axis(lines.index))))
    return Rating(float(base.mean()), reference.iloc[0].to_dict(), tables)


def _coded(design: Design) -> set[str]:
    """The columns whose values are categories."""
    return {*design.levels, *(name for f in design.factors if f.of_column for name in f.columns)}


def _reference(design: Design, past: pd.DataFrame, weight: Array) -> pd.DataFrame:
    reference = past.head(1).copy()
    for columns in map(list, _axes(design)):
        row = _typical(past[columns], weight, continuous=not _coded(design).issuperset(columns))
        reference[columns] = past[columns].iloc[[row]].set_axis(reference.index)
    return reference


def _curve(
    past: pd.DataFrame,
    new: pd.DataFrame,
    reference: pd.DataFrame,
    lines_of: Callable[[pd.DataFrame], pd.DataFrame],
) -> tuple[pd.DataFrame, Array]:
    """The lines that one number's curve needs, and the nearest of them to each `past` value."""
    values = distinct_rows(pd.concat([past, new]))[0]
    candidates = values.iloc[np.r_[evenly(len(values), _CANDIDATES), -1]]
    lines = lines_of(distinct_rows(pd.concat([candidates, reference]))[0])
    kept = fewest_points(lines.index.to_numpy(), lines["relativity"].to_numpy())
    lines = lines[kept | (lines.index == reference.iloc[0, 0])]
    between = np.interp(past.iloc[:, 0], lines.index, np.arange(len(lines)))
    return lines, between.round().astype(int)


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
