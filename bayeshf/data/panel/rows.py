"""The checked panel: observed rows, sorted by entity and period."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.layout import Histories, Runs
from bayeshf.data import labels, size_limits
from bayeshf.data.columns import column_name, fail, find, fold, non_negative, numbers, refuse
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.parser import parse
from bayeshf.data.panel.periods import TimeAxis, check_span
from bayeshf.errors import DataError, warn

SINGLE_SERIES = "series"
"""The id of the only entity when there is no entity column."""


class Roles(NamedTuple):
    """The names of the columns that are not covariates."""

    claims: str
    entity: str | None
    time: str
    exposure: str | None

    @classmethod
    def of(cls, formula: str, entity: Any, time: Any, exposure: Any) -> "Roles":
        roles = cls(
            parse(formula).response,
            None if entity is None else column_name(entity, "entity"),
            column_name(time, "time"),
            None if exposure is None else column_name(exposure, "exposure"),
        )
        if twice := [name for name in roles if name is not None and roles.count(name) > 1]:
            raise DataError(
                f"Column {twice[0]!r} is given two roles. The count, the entity, the time and "
                "the exposure each need a column of their own."
            )
        return roles

    def ids(self, data: pd.DataFrame) -> pd.Series:
        if self.entity is None:
            return pd.Series(SINGLE_SERIES, data.index, dtype="category", name="entity")
        return find(data, self.entity, "the entity")

    def histories(self, data: pd.DataFrame, lines: tuple[str, ...]) -> pd.Series:
        """A code for each entity and line, from the columns `lines`."""
        history = labels.as_labels(self.ids(data))[0]
        return pd.Series(with_lines(history, data, lines))

    def periods(self, data: pd.DataFrame) -> pd.Series:
        return find(data, self.time, "the time")

    def outcomes(self, data: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Counts (NaN where empty), exposures, and which rows are observed."""
        column = find(data, self.claims, "the count")
        count = numbers(column)
        given = ~np.isnan(count)
        refuse(column, count < 0, "is negative", "Counts are 0 or more: net any reversals first.")
        problem = f"is above the limit of {size_limits.COUNT:,}"
        refuse(column, count > size_limits.COUNT, problem, "Check that it holds counts.")
        fix = "Use a count, and not an amount or a rate."
        refuse(column, given & (count != np.round(count)), "is not a whole number", fix)
        exposure = np.ones(len(data))
        if self.exposure is not None:
            covered = find(data, self.exposure, "the exposure")
            needed = given | ~np.isnan(numbers(covered))
            exposure[needed] = non_negative(covered[needed])
            problem = f"is zero although {self.claims!r} is above 0"
            fix = "Give those rows their exposure, or move the counts to a period that has some."
            refuse(covered, (exposure == 0) & (count > 0), problem, fix)
        return count, exposure, given & (exposure > 0)

    def require_observed(self, any_observed: bool | np.bool_) -> None:
        if not any_observed:
            raise DataError(
                f"Column {self.claims!r} has no observed row: every count is empty or every "
                "exposure is zero. Check the columns' names and values."
            )

    def refuse_repeats(self, data: pd.DataFrame, entity: Array, step: Array) -> None:
        """Refuse two rows with one step and one code of `entity`, or of its history."""
        key = pd.Series(entity * size_limits.SPAN + (step - step.min()))
        if (repeated := key.duplicated(keep=False).to_numpy()).any():
            order = np.flatnonzero(repeated)[np.argsort(key[repeated].to_numpy(), kind="stable")]
            periods, ids = self.periods(data).iloc[order], self.ids(data).iloc[order]
            pairs = [f"{id_}, {period}" for id_, period in zip(ids, periods, strict=True)]
            fail(
                pd.Series(pairs, periods.index, name=self.time),
                np.ones(len(order), bool),
                f"repeats a period of one {self.entity!r}" if self.entity else "repeats a period",
                ("" if self.entity else "If there are several series, name the entity column. ")
                + "Keep one row for each entity and period, or let such rows share their risk "
                'factor with repeats="shared". If they are different covers, name that column as '
                '`line`. If the periods are shorter, say so with period="week" or period="day". '
                "For hours and the like, number the periods 1, 2, 3.",
            )


def steps_within(span: range) -> range:
    """The steps out of each period but the last. A single period has the one that follows it."""
    return range(span.start, max(span[-1], span.start + 1))


def with_lines(entity: Array, data: pd.DataFrame, lines: tuple[str, ...]) -> Array:
    """Turn codes of entities into codes of their histories, by the columns `lines`."""
    for name in lines:
        codes, found = labels.as_labels(find(data, name, "the line"))
        line = pd.factorize(found.map(fold))[0][codes]
        entity = pd.factorize(entity * len(found) + line)[0]
    return entity


@dataclass(frozen=True)
class Schema:
    """How to read a table: the columns' roles, the calendar and the design.

    Attributes
    ----------
    shared
        Several rows of an entity in one period are allowed, and share its Θ.
    reported
        By step, the share of claims that has been reported, where that is not all of them.
    exact_case
        Letter case tells ids apart somewhere in the book, if not in every partition.
    dispersion_by_row
        Rows count equally in the dispersion, whatever their exposure, as in formats 1 and 2.
    band_edges
        The edges of the severity that cut the rows' size bands, if the rows said.
    """

    roles: Roles
    time_axis: TimeAxis
    design: Design
    shared: bool = False
    reported: Mapping[int, float] = field(default_factory=dict)
    exact_case: bool = False
    dispersion_by_row: bool = False
    band_edges: list[float] | None = None

    def locate(self, data: pd.DataFrame, step: Array) -> tuple[Array, pd.Index]:
        """Entity codes and ids of rows at `step`, which may repeat only if they share their Θ."""
        entity, ids = labels.as_entities(self.roles.ids(data), step, self.exact_case)
        if not self.shared:
            self.roles.refuse_repeats(
                data, with_lines(entity, data, self.design.line_columns), step
            )
        return entity, ids

    def reported_share(self, step: Array) -> Array:
        share = np.ones(len(step))
        for each, value in self.reported.items():
            share[step == each] = value
        return share

    def with_reported(self, shares: Mapping[Any, float] | None) -> "Schema":
        """The schema with these periods' reported shares added."""
        if shares is None or (isinstance(shares, Mapping) and not shares):
            return self
        if not isinstance(shares, Mapping | pd.Series):
            raise DataError(f"`reported` gives shares by period, as {{2024: 0.8}}, not {shares!r}.")
        given = pd.Series(dict(shares.items()), name="reported")
        values = numbers(given)
        fix = "Give the part of each period's count that is known, such as 0.8."
        refuse(given, ~((values > 0) & (values <= 1)), "is not above 0 and at most 1", fix)
        steps = self.time_axis.steps(given.index.to_series(name="reported")).tolist()
        return replace(self, reported={**self.reported, **dict(zip(steps, values, strict=True))})


@dataclass(frozen=True, eq=False)
class DispersionRows:
    """What sets the beta0 of some histories: their columns of the dispersion, and their line."""

    values: Array
    line: Array

    def __getitem__(self, histories: Array) -> "DispersionRows":
        return DispersionRows(self.values[histories], self.line[histories])


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The entity, line and period of some rows, sorted in that order.

    A history is the rows of one entity in one line. Without lines, each entity has one.

    Attributes
    ----------
    entity, line, step
        By row: its code among the `ids`, its code among the schema's lines, and its calendar step.
    position
        By row, its place in the table that the user sees.
    """

    schema: Schema
    ids: pd.Index
    entity: Array
    line: Array
    step: Array
    position: Array

    @staticmethod
    def of(schema: Schema, ids: pd.Index, entity: Array, line: Array, step: Array) -> "RowIndex":
        """Index rows that are given in the order of the user's table."""
        order = np.lexsort((step, line, entity))
        return RowIndex(schema, ids, entity[order], line[order], step[order], order)

    def extended(self, later: "RowIndex") -> tuple["RowIndex", Array]:
        """The index of the `later` rows behind their entities' rows here, and those rows' places.

        `later` has this index's codes, and further ones for new entities and lines.
        """
        kept = np.isin(self.entity, later.entity)
        own, added = (self.entity, self.line, self.step), (later.entity, later.line, later.step)
        keys = (np.r_[a[kept], later.in_table_order(b)] for a, b in zip(own, added, strict=True))
        return RowIndex.of(later.schema, later.ids, *keys), self.position[kept]

    def __len__(self) -> int:
        return len(self.step)

    def in_table_order(self, values: Array) -> Array:
        return values[np.argsort(self.position)]

    @property
    def span(self) -> range:
        """The steps from the first row's to the last row's."""
        return range(int(self.step.min()), int(self.step.max()) + 1)

    @property
    def steps(self) -> range:
        """The steps that lead from one period to the next. A single period has one."""
        return steps_within(self.span)

    @cached_property
    def histories(self) -> Histories:
        begins = (np.diff(self.entity, prepend=-1) != 0) | (np.diff(self.line, prepend=-1) != 0)
        return Histories(np.cumsum(begins) - 1, self.step, int(begins.sum()))

    @cached_property
    def owner(self) -> Array:
        """The entity of each history."""
        return self.entity[self.histories.start]

    @cached_property
    def entity_histories(self) -> Runs:
        """The histories of each entity."""
        return Runs(self.owner, len(self.ids))

    @cached_property
    def load(self) -> Array:
        """How many values each entity takes on a grid, for each draw."""
        owned = self.entity_histories
        return np.maximum.reduceat(self.histories.load, owned.start) * owned.size

    def history_of(self, entity: Array, line: Array) -> Array:
        """The history of each entity in its `line`, or −1 for none. An entity of −1 has none."""
        own_line = self.line[self.histories.start]
        lines = max(own_line.max(initial=0), line.max(initial=0)) + 1
        return pd.Index(self.owner * lines + own_line).get_indexer(entity * lines + line)


@dataclass(frozen=True, eq=False)
class Panel(RowIndex):
    """Checked rows with their data. Users see the observed rows in this sorted order.

    `source` is each row's label in the table that it came from, and `added` marks the rows that
    came after the fit.
    """

    exposure: Array
    covariates: Covariates
    count: Array
    source: pd.Index
    added: Array

    @classmethod
    def read(cls, schema: Schema, data: pd.DataFrame, fitted: int | None = None) -> "Panel":
        """The observed rows of a table. Any after the first `fitted` were added later."""
        roles = schema.roles
        count, exposure, observed = roles.outcomes(data)
        step = schema.time_axis.steps(roles.periods(data))
        check_span(roles.periods(data), step)
        entity, ids = schema.locate(data, step)
        keep = np.flatnonzero(observed)
        covariates = schema.design.encode(data.iloc[keep])
        line = covariates.line[covariates.pattern]
        order = np.lexsort((step[keep], line, entity[keep]))
        keep = keep[order]
        present, entity = np.unique(entity[keep], return_inverse=True)
        panel = cls(
            schema=schema,
            ids=ids[present],
            entity=entity,
            line=line[order],
            step=step[keep],
            position=np.arange(len(keep)),
            exposure=exposure[keep],
            covariates=covariates.of_rows(order),
            count=count[keep],
            source=data.index[keep],
            added=keep >= (len(data) if fitted is None else fitted),
        )
        if (cells := panel.histories.span.sum()) > size_limits.CELLS:
            raise DataError(
                f"Column {roles.time!r} gives {cells:,} entity-periods, gaps included, and the "
                f"limit is {size_limits.CELLS:,}. Use longer periods, or a Dask cluster."
            )
        return panel

    @cached_property
    def at_risk(self) -> Array:
        """What multiplies the relativities: the exposure, its reported share and any offset."""
        offset = np.minimum(self.covariates.offset, 300)[self.covariates.pattern]
        return self.exposure * self.schema.reported_share(self.step) * np.exp(offset)

    @cached_property
    def dispersion_covariates(self) -> DispersionRows:
        return self.first_dispersion_covariates()

    def first_dispersion_covariates(self) -> DispersionRows:
        """Each history's dispersion covariates: its first period's, weighted by exposure."""
        history = self.histories.history
        first = np.flatnonzero(self.step == self.histories.first[history])
        starts = Runs(history[first], len(self.owner)).start
        weight = (
            np.ones(len(first)) if self.schema.dispersion_by_row else self.exposure[first] + 1e-100
        )
        values = (
            self.covariates.dispersion_covariates[self.covariates.pattern[first]] * weight[:, None]
        )
        mean = np.add.reduceat(values, starts) / np.add.reduceat(weight, starts)[:, None]
        return DispersionRows(mean, self.line[self.histories.start])

    @cached_property
    def fingerprint(self) -> str:
        """A hash that is equal for panels with the same entities, periods and counts."""
        digest = hashlib.sha256("\n".join(map(str, self.ids)).encode())
        order = np.lexsort((self.count, self.step, self.entity))
        for values in (self.entity, self.step, self.count):
            digest.update(values[order].astype("int64").tobytes())
        return digest.hexdigest()

    def distinct(self, dated: bool) -> tuple[Array, Array]:
        """One of each set of entities with equal rows, and each entity's place among those.

        Unless `dated` is set, histories that differ only in when they start are the same.
        """
        if dated not in self._distinct:
            start = 0 if dated else self.histories.first[self.histories.history]
            step = self.step - start
            values = self.covariates.pattern, self.at_risk, self.count, step
            self._distinct[dated] = Runs(self.entity, len(self.ids)).distinct(*values)
        return self._distinct[dated]

    @cached_property
    def _distinct(self) -> dict[bool, tuple[Array, Array]]:
        return {}

    def select(self, rows: Array) -> "Panel":
        """The panel of some of the rows, which are given as a mask."""
        present, entity = np.unique(self.entity[rows], return_inverse=True)
        return replace(
            self,
            ids=self.ids[present],
            entity=entity,
            line=self.line[rows],
            step=self.step[rows],
            position=np.arange(len(entity)),
            count=self.count[rows],
            exposure=self.exposure[rows],
            covariates=self.covariates.of_rows(rows),
            added=self.added[rows],
            source=self.source[rows],
        )

    def to_frame(self) -> pd.DataFrame:
        """The rows as a table that `read` turns back into this panel."""
        roles = self.schema.roles
        frame = self.covariates.table.iloc[self.covariates.pattern].set_axis(self.source)
        values = self.count, self.ids[self.entity], self.schema.time_axis.labels(self.step)
        for name, column in zip(roles, (*values, self.exposure), strict=True):
            if name is not None and name not in frame:
                frame[name] = column
        return frame


def warn_of_gaps(schema: Schema, steps: Array) -> None:
    """Point out stretches without any row that look more like a typo than like a gap."""
    apart = np.diff(steps)
    if len(apart) and (apart.min() > 1 or apart.max() > max(20, len(steps))):
        at = int(apart.argmax())
        before, after = schema.time_axis.labels(steps[at : at + 2])
        warn(
            "gap-in-periods",
            f"Column {schema.roles.time!r} jumps from {before} to {after}, which counts as "
            f"{apart[at]:,} periods. If that is wrong, correct it or number the periods 1, 2, 3.",
        )
