"""Sums that describe a panel. They add up over partitions, so a cluster needs to send no rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.columns import refuse
from bayeshf.data.formula.design import Covariates, Design, Ranges
from bayeshf.data.formula.expressions import GROUP
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.data.panel.rows import Panel, Schema

SMALL_COUNT = 20


class LineMeans(NamedTuple):
    """Each line's log frequency, and its means of the design and the dispersion's columns."""

    level: Array
    design: Array
    dispersion_covariates: Array


@dataclass(frozen=True, eq=False)
class Summary:
    """The moments of the design, and totals of the counts.

    Attributes
    ----------
    repeated
        Whether any entity has two periods.
    periods
        Sums by step: `rows`, `claims`, `exposure` and more.
    design, dispersion_covariates
        The moments of the formula's columns over rows, and of the dispersion's over entities.
    """

    entities: int
    repeated: bool
    periods: pd.DataFrame
    design: ColumnMoments
    dispersion_covariates: ColumnMoments
    lines: LineMeans
    ranges: Ranges
    claims_by_level: dict[str, pd.Series]

    @property
    def rows(self) -> int:
        return int(self.periods["rows"].sum())

    @property
    def claims(self) -> float:
        return float(self.periods["claims"].sum())

    @property
    def level(self) -> float:
        """The log of the book's claim frequency."""
        return float(np.log((self.claims + 0.5) / self.periods["exposure"].sum()))

    @property
    def span(self) -> range:
        return range(int(self.periods.index[0]), int(self.periods.index[-1]) + 1)


def summarise(schema: Schema, book: Partitions) -> Summary:
    parts = pd.DataFrame(book(_totals))
    by_step = pd.concat(list(parts["periods"])).groupby(level=0)
    return Summary(
        entities=int(parts["entities"].sum()),
        repeated=bool(parts["repeated"].any()),
        periods=by_step.sum().assign(largest=by_step["largest"].max()),
        design=ColumnMoments.of(book, _design, schema.design.coefficients),
        dispersion_covariates=ColumnMoments.of(book, _dispersion, schema.design.dispersion_names),
        lines=_line_means(schema.design, book),
        ranges=ranges_by_line(pd.concat(list(parts["bounds"]))),
        claims_by_level={
            name: pd.concat([part[name] for part in parts["levels"]]).groupby(level=0).sum()
            for name in parts["levels"][0]
        },
    )


def extremes(covariates: Covariates, names: list[str]) -> pd.DataFrame:
    """The lowest and the highest values of some columns, indexed by their line."""
    by_line = covariates.table[names].groupby(covariates.line)
    return pd.concat([by_line.min(), by_line.max()])


def ranges_by_line(bounds: pd.DataFrame) -> Ranges:
    """Each column's range in each line, from the `extremes` of all partitions."""
    low, high = bounds.groupby(level=0).min(), bounds.groupby(level=0).max()
    return {name: (low[name].to_numpy(float), high[name].to_numpy(float)) for name in bounds}


def _line_means(design: Design, book: Partitions) -> LineMeans:
    parts = book(_line_sums, np.arange(design.line_count)[:, None])
    claims, exposure, rows, columns, dispersion_covariates = (
        np.sum(each, axis=0) for each in zip(*parts, strict=True)
    )
    histories = dispersion_covariates[:, :1]  # the first column is the intercept
    return LineMeans(
        np.log((claims + 0.5) / exposure),
        columns / rows[:, None],
        dispersion_covariates / histories,
    )


def _line_sums(panel: Panel, lines: Array) -> list[Array]:
    covariates, rows = panel.covariates, by_pattern(panel)
    totals = by_pattern(panel, panel.count), by_pattern(panel, panel.at_risk), rows
    in_line = covariates.line == lines
    return [
        *(in_line @ values for values in totals),
        (in_line * rows) @ covariates.matrix,
        (panel.dispersion_covariates.line == lines) @ panel.dispersion_covariates.values,
    ]


def by_pattern(panel: Panel, values: Array | None = None) -> Array:
    return np.bincount(panel.covariates.pattern, values, len(panel.covariates.table))


def _design(panel: Panel) -> tuple[Array, Array]:
    return panel.covariates.matrix, by_pattern(panel)


def _dispersion(panel: Panel) -> tuple[Array, Array]:
    return panel.dispersion_covariates.values, np.ones(len(panel.owner))


def _totals(panel: Panel) -> dict[str, Any]:
    table, design, count = panel.covariates.table, panel.schema.design, panel.count
    plain = [f for f in design.parsed.factors if f.function not in (GROUP, "f")]
    grouped = {n for f in plain for n in f.columns if f.of_column or n in design.levels}
    grouped |= set(design.line_columns)
    claims = pd.Series(by_pattern(panel, count))
    numeric = [name for name in design.measured if name != panel.schema.roles.time]
    sums = {
        "rows": 1,
        "claims": count,
        "exposure": panel.at_risk,
        "zeros": count == 0,
        "ones": count == 1,
        "small": (count > 0) & (count <= SMALL_COUNT),
    }
    by_step = pd.DataFrame(sums).groupby(panel.step)
    return {
        "entities": len(panel.ids),
        "repeated": (panel.histories.span > 1).any(),
        "periods": by_step.sum().assign(largest=by_step["claims"].max()),
        "bounds": extremes(panel.covariates, numeric),
        "levels": {name: claims.groupby(table[name].to_numpy()).sum() for name in sorted(grouped)},
    }


def refuse_changing_rate(panel: Panel) -> None:
    """Refuse a λ that can change within an entity, for the converging class."""
    same = np.r_[False, np.diff(panel.histories.history) == 0]
    covariates, roles = panel.covariates, panel.schema.roles
    pattern = covariates.pattern
    parts = [covariates.matrix, covariates.offset, *(group.codes for group in covariates.groups)]
    design = np.column_stack([*parts, *covariates.numbers.values()])
    columns = {name: values.to_numpy()[pattern] for name, values in covariates.table.items()}
    if not (design[pattern] != design[np.roll(pattern, 1)])[same].any():
        columns = {}
    columns |= {roles.exposure: panel.exposure, "reported": panel.schema.reported_share(panel.step)}
    if panel.schema.shared:
        cells = pd.Series(panel.step).groupby([panel.histories.history, panel.step])
        columns["rows in a period"] = cells.transform("size").to_numpy()
    for name, values in columns.items():
        refuse(
            pd.Series(values, panel.source, name=name),
            same & (values != np.roll(values, 1)),
            "changes within an entity, but the converging class needs a constant rate: see",
            'Use variance="bounded", which is the same model without that condition.',
        )
