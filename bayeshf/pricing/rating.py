"""A regression as a base value and tables of relativities, which multiply back to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, evenly
from bayeshf.data.columns import fold
from bayeshf.data.formula.calendar import ELAPSED, Calendar
from bayeshf.data.formula.design import Covariates, Design, distinct_rows
from bayeshf.data.labels import as_text, reading_order
from bayeshf.results.distributions import tails

TOLERANCE = 0.002
"""A curve gets points until straight lines between them are this close, in relative terms."""
_MOST_POINTS, _CANDIDATES = 300, 3000
PERIOD = "Period of cover"
_CALENDAR = "Trend and season"

type Means = Callable[[pd.DataFrame], dict[str, Array]]
"""Gives cleaned rows' means as (row, draw) by name. The first is that of the `relativity`."""


@dataclass(frozen=True, eq=False)
class Table:
    """A table of values by `labels` and by any `number`, linear in it between the `lines`."""

    name: str
    labels: tuple[str, ...]
    number: str | None
    lines: pd.DataFrame
    """Indexed by the labels and then the number."""

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.labels, *filter(None, [self.number]))

    def look_up(self, rows: pd.DataFrame, value: str = "relativity") -> Array:
        values = self.lines[value].to_numpy()
        if self.number is None:
            return values[self.lines.index.get_indexer(as_index(rows[list(self.labels)]))]
        x, points = rows[self.number].to_numpy(float), self.lines.index.to_frame(index=False)
        if not self.labels:
            return np.interp(x, points[self.number], values)
        level, levels = as_index(points[list(self.labels)]).factorize()
        wanted, found = levels.get_indexer(as_index(rows[list(self.labels)])), np.empty(len(rows))
        for each in np.unique(wanted):
            own = level == each
            found[wanted == each] = np.interp(
                x[wanted == each], points[self.number][own], values[own]
            )
        return found


class Rating(NamedTuple):
    """A `base` value at the `reference` row, and the tables of relativities that multiply it."""

    base: float
    reference: dict[str, object]
    tables: list[Table]


def by_line(columns: tuple[str, ...], lines: dict[tuple[str, ...], list[Table]]) -> list[Table]:
    """Each line's tables one below the other, with the line's `columns` as further labels."""
    first = next(iter(lines.values()))
    if not columns:
        return first
    stacked = []
    for number, table in enumerate(first):
        parts = {line: tables[number].lines for line, tables in lines.items()}
        joined = pd.concat(parts, names=[*columns, *table.columns])
        stacked.append(Table(table.name, (*columns, *table.labels), table.number, joined))
    return stacked


def by_period(table: Table, calendar: Calendar | None) -> Table:
    """The table with the periods' names, if it counts them for a trend or a season."""
    if calendar is None or ELAPSED not in table.labels:
        return table
    keys = table.lines.index.to_frame(index=False)
    keys[ELAPSED] = calendar.names(keys[ELAPSED].to_numpy())
    return Table(
        table.name.replace(ELAPSED, _CALENDAR),
        tuple(PERIOD if name == ELAPSED else name for name in table.labels),
        table.number,
        table.lines.set_axis(as_index(keys.rename(columns={ELAPSED: PERIOD}))),
    )


def as_index(rows: pd.DataFrame) -> pd.Index:
    rows = rows.astype(dict.fromkeys(rows.select_dtypes("category"), object))
    return pd.MultiIndex.from_frame(rows) if rows.shape[1] > 1 else pd.Index(rows.iloc[:, 0])


def spellings(first: Design, *others: Design) -> dict[str, str]:
    """Each column of the designs as the `first` one spells it, since a table may ignore case."""
    of_first = {fold(name): name for name in first.columns}
    found = {name: of_first.get(fold(name), name) for other in others for name in other.columns}
    return found | {name: name for name in first.columns}


def rating_axes(*designs: Design) -> list[tuple[str, ...]]:
    """The groups of columns that meet in a term of any design, directly or through others."""
    groups: list[set[str]] = []
    spelled = spellings(*designs)
    for term in (each for design in designs for each in _columns_by_term(design)):
        columns = {spelled[name] for name in term}
        joined = columns.union(*(group for group in groups if group & columns))
        groups = [group for group in groups if not group & joined]
        if joined:
            groups.append(joined)
    order = [name for design in designs for name in design.columns].index
    return sorted((tuple(sorted(group, key=order)) for group in groups), key=lambda g: order(g[0]))


def _columns_by_term(design: Design) -> list[set[str]]:
    by_text = {factor.text: factor.columns for factor in design.parsed.factors}
    terms = [
        [c for f in term.factors for c in by_text.get(f.expr, ())] for term in design.parsed.terms
    ]
    terms += [[c for f in term.factors for c in f.columns] for term in design.parsed.pooled]
    return [set(each) - set(design.line_columns) for each in [*terms, *by_text.values()]]


def rate(
    design: Design,
    fitted: Covariates,
    means: Means,
    sums: dict[str, Array],
    new: pd.DataFrame | None = None,
    level: float = 0.9,
) -> Rating:
    """Tables that cover the `fitted` rows and the cleaned rows `new`, which are all of one line.

    `sums` are by fitted row, and are added up for each line of a table. The first is the weight
    that chooses the reference: a category's largest level, and a number's median.
    """
    as_labels = dict.fromkeys(design.levels, object)
    past = fitted.table.astype(as_labels)
    new = past.head(0) if new is None else new[past.columns].astype(as_labels)
    totals = pd.DataFrame(
        {name: np.bincount(fitted.pattern, v, len(past)) for name, v in sums.items()}
    )
    reference = _reference(design, past, weight=totals.iloc[:, 0].to_numpy())
    base = means(reference)

    def lines_of(values: pd.DataFrame) -> pd.DataFrame:
        """The relativities at some values, with the other columns as in the reference."""
        rows = reference.iloc[np.zeros(len(values), int)].reset_index(drop=True)
        rows = rows.assign(**values.reset_index(drop=True))
        parts = np.array_split(np.arange(len(values)), len(values) // _CANDIDATES + 1)
        lines = [relativities_to(means(rows.iloc[part]), base, level) for part in parts]
        return pd.concat(lines).set_axis(as_index(values))

    tables, coded, both = [], coded_columns(design), pd.concat([past, new])
    for columns in rating_axes(design):
        numbers = [name for name in columns if name not in coded]
        number = numbers[0] if len(numbers) == 1 else None
        labels = [name for name in columns if name != number]
        # Numbers that interact with each other have a line for each row to price, and no more.
        seen = new if len(new) and len(numbers) > 1 else both
        levels = in_reading_order(distinct_rows(seen[labels])[0], design.levels)
        if number is None:
            lines = lines_of(levels)
            table = Table(" × ".join(columns), tuple(labels), None, lines)
            place = lines.index.get_indexer(as_index(past[labels]))
        else:
            curves = (
                _curve(both[[number]], reference[[number]], levels.iloc[[row]], lines_of)
                for row in range(len(levels))
            )
            lines = pd.concat(curves)
            table = Table(" × ".join(columns), tuple(labels), number, lines)
            numbered = replace(table, lines=lines.assign(place=np.arange(len(lines))))
            place = numbered.look_up(past, "place").round().astype(int)
        added = totals.groupby(place).sum().reindex(range(len(lines)), fill_value=0)
        table = replace(table, lines=lines.join(added.set_axis(lines.index)))
        tables.append(by_period(table, design.calendar))
    if design.calendar and ELAPSED in reference:
        reference[PERIOD] = design.calendar.names(reference[ELAPSED].to_numpy())
    first = next(iter(base.values()))
    return Rating(float(first.mean()), reference.iloc[0].to_dict(), tables)


def coded_columns(design: Design) -> set[str]:
    """The columns whose values are categories. Each period has a line of its own too."""
    categories = (name for factor in design.factors if factor.of_column for name in factor.columns)
    return {*design.levels, *categories, ELAPSED}


def _reference(design: Design, past: pd.DataFrame, weight: Array) -> pd.DataFrame:
    reference = past.head(1).copy()
    for columns in map(list, rating_axes(design)):
        row = typical_row(
            past[columns], weight, continuous=not coded_columns(design).issuperset(columns)
        )
        reference[columns] = past[columns].iloc[[row]].set_axis(reference.index)
    return reference


def _curve(
    values: pd.DataFrame,
    reference: pd.DataFrame,
    level: pd.DataFrame,
    lines_of: Callable[[pd.DataFrame], pd.DataFrame],
) -> pd.DataFrame:
    """The lines that one number's curve needs over its `values`, at one `level` of any labels."""
    values = distinct_rows(values)[0]
    candidates = values.iloc[np.r_[evenly(len(values), _CANDIDATES), -1]]
    candidates = distinct_rows(pd.concat([candidates, reference]))[0]
    x, lines = candidates.iloc[:, 0].to_numpy(), lines_of(level.merge(candidates, how="cross"))
    kept = fewest_points(x, lines["relativity"].to_numpy()) | (x == reference.iloc[0, 0])
    if "scale" in lines:
        kept |= fewest_points(x, lines["scale"].to_numpy())
    return lines[kept]


def in_reading_order(values: pd.DataFrame, levels: Mapping[str, list[str]]) -> pd.DataFrame:
    """Sort levels into their natural order. Those that the fit has not seen come last."""

    def rank(column: pd.Series) -> pd.Series:
        if column.name not in levels:
            return column
        order = reading_order(levels[column.name])
        return column.map(dict(zip(order, range(len(order)), strict=True)))

    return values.sort_values(list(values.columns), key=rank, kind="stable")


def relativities_to(means: dict[str, Array], base: dict[str, Array], level: float) -> pd.DataFrame:
    ratios = {name: values.mean(axis=1) / base[name].mean() for name, values in means.items()}
    lower, upper = np.quantile(means["relativity"] / base["relativity"], tails(level), axis=1)
    table = pd.DataFrame(
        {"relativity": ratios["relativity"], "lower": lower, "upper": upper} | ratios
    )
    return table.mask((table - 1).abs() < 1e-12, 1.0)  # the base level, whatever the rounding


def typical_row(values: pd.DataFrame, weight: Array, continuous: bool) -> int:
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


def level_name(level: object) -> str:
    """A table's level as short text. A number gets about three digits."""
    if isinstance(level, tuple):
        return ", ".join(map(level_name, level))
    if not isinstance(level, float):
        return as_text(level)
    if abs(level) >= 1e6:
        return f"{float(f'{level / 1e6:.3g}'):,g}M"
    if level % 1 == 0 and abs(level) >= 1e4:
        return f"{level:,.0f}"
    return f"{level:.0f}" if 100 <= abs(level) < 1e4 else f"{float(f'{level:.3g}'):,g}"
