"""Sums that describe a panel. They add up over partitions, so a cluster needs to send no rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing, refuse
from bayeshf.data.panel import Panel, Schema
from bayeshf.errors import DataError


class Partitions(Protocol):
    """One panel or several, with no entity in more than one."""

    def __call__[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        """`function(panel, *args)` for each."""


@dataclass(frozen=True, eq=False)
class Summary:
    """Moments of the design's columns, over rows, and totals of the counts."""

    rows: int
    entities: int
    repeated: bool
    """Whether any entity has two rows."""
    steps: Array
    claims: float
    exposure: float
    mean: Array
    low: Array
    high: Array
    covariance: Array
    information: Array
    """Roughly the Fisher information of the standardised coefficients."""
    ranges: dict[str, tuple[float, float]]
    claims_by_level: dict[str, pd.Series]

    @property
    def span(self) -> range:
        return range(int(self.steps[0]), int(self.steps[-1]) + 1)

    @cached_property
    def intercept(self) -> Array:
        """Which column, if any, is constant."""
        return self.low == self.high

    @cached_property
    def standardise(self) -> Array:
        """The matrix M for which `design @ M` is standardised, and η = M b."""
        return _standardise(self.mean, self.low, self.high, np.diag(self.covariance))

    def extrapolated(self, table: pd.DataFrame) -> Array:
        outside = np.zeros(len(table), bool)
        for name, (low, high) in self.ranges.items():
            # Ends that were rounded by a trip through a file are not outside.
            slack = 1e-9 * max(abs(low), abs(high))
            outside |= ~table[name].between(low - slack, high + slack).to_numpy()
        return outside


def summarise(schema: Schema, partitions: Partitions) -> Summary:
    """Describe the data in three passes, and refuse a design whose columns are collinear."""
    parts = pd.DataFrame(partitions(_totals))
    rows, claims = int(parts.rows.sum()), float(parts.claims.sum())
    mean = np.sum(list(parts.sums), axis=0) / rows
    low, high = np.min(list(parts.low), axis=0), np.max(list(parts.high), axis=0)
    mean = np.where(low == high, low, mean)
    covariance = np.sum(partitions(_scatter, mean), axis=0) / rows
    _refuse_collinear(schema.design.coefficients, mean, covariance)
    standardise = _standardise(mean, low, high, np.diag(covariance))
    bounds = pd.concat(list(parts.bounds))
    return Summary(
        rows=rows,
        entities=int(parts.entities.sum()),
        repeated=rows > parts.entities.sum(),
        steps=np.unique(np.concatenate(list(parts.steps))),
        claims=claims,
        exposure=float(parts.exposure.sum()),
        mean=mean,
        low=low,
        high=high,
        covariance=covariance,
        information=np.sum(partitions(_information, standardise, (claims + 1) / rows), axis=0),
        ranges={name: (float(bounds[name].min()), float(bounds[name].max())) for name in bounds},
        claims_by_level={
            name: pd.concat([part[name] for part in parts.levels]).groupby(level=0).sum()
            for name in parts.levels[0]
        },
    )


def _standardise(mean: Array, low: Array, high: Array, variance: Array) -> Array:
    constant = low == high
    scale = np.sqrt(variance)
    # A rare indicator has a tiny standard deviation, which would make its prior absurdly wide.
    two_valued = np.isclose(variance, (high - mean) * (mean - low), rtol=1e-9, atol=0)
    scale = np.where(two_valued, np.maximum(scale, 0.2 * (high - low)), scale)
    if not constant.any():
        return np.diag(1 / np.hypot(scale, mean))
    matrix = np.diag(1 / np.where(constant, mean, scale))
    matrix[np.ix_(constant, ~constant)] = -(mean / np.where(constant, 1, scale))[~constant]
    matrix[np.ix_(constant, ~constant)] /= mean[constant]
    return matrix


def _by_pattern(panel: Panel, values: Array | None = None) -> Array:
    return np.bincount(panel.covariates.pattern, values, len(panel.covariates.matrix))


def _totals(panel: Panel) -> dict[str, Any]:
    table, matrix, _ = panel.covariates
    design = panel.schema.design
    grouped = {*design.levels, *(f.columns[0] for f in design.parsed.factors if f.of_column)}
    claims = pd.Series(_by_pattern(panel, panel.count))
    numeric = table.select_dtypes("number")
    return {
        "rows": len(panel),
        "entities": len(panel.ids),
        "steps": np.unique(panel.step),
        "claims": panel.count.sum(),
        "exposure": panel.exposure.sum(),
        "sums": _by_pattern(panel) @ matrix,
        "low": matrix.min(axis=0),
        "high": matrix.max(axis=0),
        "bounds": pd.DataFrame([numeric.min(), numeric.max()]),
        "levels": {name: claims.groupby(table[name].to_numpy()).sum() for name in sorted(grouped)},
    }


def _scatter(panel: Panel, mean: Array) -> Array:
    centred = panel.covariates.matrix - mean
    return (centred.T * _by_pattern(panel)) @ centred


def _information(panel: Panel, standardise: Array, mean_count: float) -> Array:
    x = panel.covariates.matrix @ standardise
    expected = 0.9 * panel.count + 0.1 * mean_count
    return (x.T * _by_pattern(panel, expected / (1 + expected / 2))) @ x


def _refuse_collinear(names: tuple[str, ...], mean: Array, covariance: Array) -> None:
    """A Cholesky factorisation, one column at a time, so as to name the first that is redundant."""
    constant = np.diag(covariance) == 0
    centred = bool(constant[0] and mean[0] != 0)
    gram = covariance.copy() if centred else covariance + np.outer(mean, mean)
    gram[0, 0] += centred
    size = np.sqrt(np.diag(gram))
    factor = np.zeros_like(gram)
    for j, name in enumerate(names):
        if size[j] <= 1e-13 * abs(mean[j]):
            raise DataError(
                f"Column {name!r} of the design is {mean[j]:g} in every observed row, so it is "
                "collinear with the intercept. Remove it from the formula."
            )
        row = solve_triangular(factor[:j, :j], gram[j, :j] / size[:j] / size[j], lower=True)
        if (left := 1 - row @ row) < 1e-11:
            weights = solve_triangular(factor[:j, :j].T, row)
            others = listing((repr(names[i]) for i in np.flatnonzero(np.abs(weights) > 1e-5)), 8)
            raise DataError(
                f"Column {name!r} of the design is collinear with {others}: in every observed "
                "row it follows from them. Remove one from the formula, or merge the levels."
            )
        factor[j, :j], factor[j, j] = row, np.sqrt(left)


def refuse_changing_rate(panel: Panel) -> None:
    """The converging class needs each entity's λ to be constant, whatever η is."""
    same = np.r_[False, np.diff(panel.entity) == 0]
    table, matrix, pattern = panel.covariates
    columns = {name: table[name].to_numpy()[pattern] for name in table}
    if not (matrix[pattern] != matrix[np.roll(pattern, 1)])[same].any():
        columns = {}
    for name, values in {**columns, panel.schema.roles.exposure: panel.exposure}.items():
        refuse(
            pd.Series(values, panel.source, name=name),
            same & (values != np.roll(values, 1)),
            "changes within an entity, but the converging class needs a constant rate: see",
            'Use variance="bounded", which is the same model without that condition.',
        )
