"""The checked panel: observed rows, sorted by entity and period."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.layout import Histories
from bayeshf.data import labels, limits
from bayeshf.data.columns import fail, find, non_negative, numbers, refuse, require_table
from bayeshf.data.design import Covariates, Design
from bayeshf.data.formula import parse
from bayeshf.data.periods import Calendar, check_span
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
    def of(cls, formula: str, entity: str | None, time: str, exposure: str | None) -> "Roles":
        roles = cls(parse(formula).count, entity, time, exposure)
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

    def periods(self, data: pd.DataFrame) -> pd.Series:
        return find(data, self.time, "the time")

    def outcomes(self, data: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Counts (NaN where empty), exposures, and which rows are observed."""
        column = find(data, self.claims, "the count")
        count = numbers(column)
        given = ~np.isnan(count)
        refuse(column, count < 0, "is negative", "Counts are 0 or more: net any reversals first.")
        problem = f"is above the limit of {limits.COUNT:,}"
        refuse(column, count > limits.COUNT, problem, "Check that it counts claims.")
        mend = "Use the number of claims, not an amount or a rate."
        refuse(column, given & (count != np.round(count)), "is not a whole number", mend)
        exposure = np.ones(len(data))
        if self.exposure is not None:
            covered = find(data, self.exposure, "the exposure")
            needed = given | ~np.isnan(numbers(covered))
            exposure[needed] = non_negative(covered[needed])
            problem = f"is zero although {self.claims!r} has claims"
            mend = "Give those rows their exposure, or move the claims to a covered period."
            refuse(covered, (exposure == 0) & (count > 0), problem, mend)
        return count, exposure, given & (exposure > 0)

    def require_observed(self, any_observed: bool | np.bool_) -> None:
        if not any_observed:
            raise DataError(
                f"Column {self.claims!r} has no observed row: every count is empty or every "
                "exposure is zero. Check the columns' names and values."
            )

    def refuse_repeats(self, data: pd.DataFrame, entity: Array, step: Array) -> None:
        key = pd.Series(entity * limits.SPAN + (step - step.min()))
        if (repeated := key.duplicated(keep=False).to_numpy()).any():
            order = np.flatnonzero(repeated)[np.argsort(key[repeated].to_numpy(), kind="stable")]
            periods, ids = self.periods(data).iloc[order], self.ids(data).iloc[order]
            pairs = [f"{id_}, {period}" for id_, period in zip(ids, periods, strict=True)]
            fail(
                pd.Series(pairs, periods.index, name=self.time),
                np.ones(len(order), bool),
                f"repeats a period of one {self.entity!r}" if self.entity else "repeats a period",
                ("" if self.entity else "If there are several policies, name the entity column. ")
                + "Keep one row for each entity and period, adding up counts and exposures. "
                "Dates count in months at the finest; number shorter periods 1, 2, 3.",
            )


@dataclass(frozen=True)
class Schema:
    """How to read a table: the columns' roles, the calendar and the design."""

    roles: Roles
    calendar: Calendar
    design: Design


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows sorted by entity and step. `entity` indexes `ids`; `source` is the row's index label."""

    schema: Schema
    ids: pd.Index
    entity: Array
    step: Array
    count: Array
    exposure: Array
    covariates: Covariates
    source: pd.Index

    @classmethod
    def learn(cls, formula: str, data: pd.DataFrame, roles: Roles) -> "Panel":
        """Check a table, and learn its calendar and design from the observed rows."""
        require_table(data)
        _, _, observed = roles.outcomes(data)
        roles.require_observed(observed.any())
        calendar = Calendar.learn(roles.periods(data), labels.as_labels(roles.ids(data))[0])
        check_span(roles.periods(data), calendar.steps(roles.periods(data)))
        panel = cls.read(Schema(roles, calendar, Design.learn(formula, data[observed])), data)
        warn_of_gaps(panel.schema, np.unique(panel.step))
        return panel

    @classmethod
    def read(cls, schema: Schema, data: pd.DataFrame) -> "Panel":
        """The observed rows of a table, read with a schema that is already known."""
        roles = schema.roles
        count, exposure, observed = roles.outcomes(data)
        step = schema.calendar.steps(roles.periods(data))
        check_span(roles.periods(data), step)
        entity, ids = labels.as_entities(roles.ids(data), step)
        roles.refuse_repeats(data, entity, step)
        keep = np.flatnonzero(observed)
        keep = keep[np.lexsort((step[keep], entity[keep]))]
        present, entity = np.unique(entity[keep], return_inverse=True)
        cells = Histories(entity, step[keep], len(present)).span.sum()
        if cells > limits.CELLS:
            raise DataError(
                f"Column {roles.time!r} gives {cells:,} entity-periods, gaps included, and the "
                f"limit is {limits.CELLS:,}. Use longer periods, or a Dask cluster."
            )
        covariates = schema.design.encode(data.iloc[keep])
        values = step[keep], count[keep], exposure[keep]
        return cls(schema, ids[present], entity, *values, covariates, data.index[keep])

    def __len__(self) -> int:
        return len(self.step)

    @cached_property
    def histories(self) -> Histories:
        return Histories(self.entity, self.step, len(self.ids))

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two panels with the same counts for the same entities and periods."""
        digest = hashlib.sha256("\n".join(map(str, self.ids)).encode())
        for values in (self.entity, self.step, self.count):
            digest.update(values.astype("int64").tobytes())
        return digest.hexdigest()

    def distinct(self, calendar: bool) -> tuple[Array, Array]:
        """One entity for each distinct history, and each entity's place among them.

        Unless `calendar` is set, histories that differ only in when they start are the same.
        """
        if calendar not in self._distinct:
            step = self.step if calendar else self.step - self.histories.first[self.entity]
            values = self.covariates.pattern, self.exposure, self.count, step
            self._distinct[calendar] = self.histories.distinct(*values)
        return self._distinct[calendar]

    @cached_property
    def _distinct(self) -> dict[bool, tuple[Array, Array]]:
        return {}

    def select(self, rows: Array) -> "Panel":
        """Some of the rows, given as a mask."""
        present, entity = np.unique(self.entity[rows], return_inverse=True)
        table, matrix, pattern = self.covariates
        used, pattern = np.unique(pattern[rows], return_inverse=True)
        return replace(
            self,
            ids=self.ids[present],
            entity=entity,
            step=self.step[rows],
            count=self.count[rows],
            exposure=self.exposure[rows],
            covariates=Covariates(table.iloc[used].reset_index(drop=True), matrix[used], pattern),
            source=self.source[rows],
        )

    def to_frame(self) -> pd.DataFrame:
        """The rows as a table that `read` turns back into this panel."""
        roles = self.schema.roles
        frame = self.covariates.table.iloc[self.covariates.pattern].set_axis(self.source)
        values = self.count, self.ids[self.entity], self.schema.calendar.labels(self.step)
        for name, column in zip(roles, (*values, self.exposure), strict=True):
            if name is not None and name not in frame:
                frame[name] = column
        return frame


def warn_of_gaps(schema: Schema, steps: Array) -> None:
    """Point out stretches without any row that look more like a slip than like a gap."""
    apart = np.diff(steps)
    if len(apart) and (apart.min() > 1 or apart.max() > max(20, len(steps))):
        at = int(apart.argmax())
        before, after = schema.calendar.labels(steps[at : at + 2])
        warn(
            f"Column {schema.roles.time!r} jumps from {before} to {after}, which counts as "
            f"{apart[at]:,} periods. If that is wrong, correct it or number the periods 1, 2, 3."
        )
