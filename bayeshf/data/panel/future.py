"""Rows after an entity's fitted periods: to forecast, to score or to take in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find, listing, non_negative, refuse
from bayeshf.data.formula.design import Ranges
from bayeshf.data.panel.periods import check_span
from bayeshf.data.panel.rows import DispersionRows, Panel, RowIndex, Schema, warn_of_gaps
from bayeshf.errors import DataError, warn

_FEW_KNOWN, _ENOUGH_IDS = 1 / 3, 5


@dataclass(frozen=True, eq=False)
class Future(Panel):
    """Later rows, whose counts are not known, and the panel of the `past` that they extend.

    Attributes
    ----------
    known
        By entity, its code in the past, or −1 for a new one.
    user_row
        If the table's rows are the lines of fewer rows of the user's, which of those each is.
    """

    past: Panel
    known: Array
    user_row: Array | None = None

    @classmethod
    def after(
        cls, past: Panel, span: range, data: pd.DataFrame, clip: Ranges | None = None
    ) -> "Future":
        """Check `data` against part or all of a panel over `span`. Counts are not read."""
        return cls._of(past, data, clip, *_locate(past, span, data))

    @classmethod
    def apart(
        cls, past: Panel, span: range, data: pd.DataFrame, clip: Ranges | None, risk: Array
    ) -> "Future":
        """Rows of later periods, where no `risk` bears on another. An id may repeat, or be empty.

        Each risk carries on from its id's history, as if it were that id's only later one.
        """
        schema = past.schema
        periods, column = schema.roles.periods(data), schema.roles.ids(data)
        step, known = schema.time_axis.steps(periods), np.full(len(data), -1)
        check_span(periods, step, span.start)
        if (named := ~labels.are_blank(column)).any():
            known[named] = labels.places(column[named], past.ids)
            strangers = column[named & (known < 0)]
            labels.refuse_placeholders(strangers, *labels.as_labels(strangers))
        # One period's rows of a fitted entity share a state and do not move it, so share the work.
        alone = (known < 0) | bool(schema.design.dispersion and schema.design.lines)
        keys = np.column_stack([known, step, np.where(alone, risk, -1)])
        distinct, entity = np.unique(keys, axis=0, return_inverse=True)
        return cls._of(past, data, clip, step, entity, pd.RangeIndex(len(distinct)), distinct[:, 0])

    @classmethod
    def _of(
        cls,
        past: Panel,
        data: pd.DataFrame,
        clip: Ranges | None,
        step: Array,
        entity: Array,
        ids: pd.Index,
        known: Array,
    ) -> "Future":
        schema, exposure = past.schema, np.ones(len(data))
        if schema.roles.exposure is not None:
            exposure = non_negative(find(data, schema.roles.exposure, "the exposure"))
        covariates = schema.design.encode(data, clip)
        index = RowIndex.of(schema, ids, entity, covariates.line[covariates.pattern], step)
        return cls(
            **vars(index),
            exposure=exposure[index.position],
            covariates=covariates.of_rows(index.position),
            count=np.zeros(len(data)),
            source=data.index[index.position],
            added=np.ones(len(data), bool),
            past=past,
            known=known,
        )

    @cached_property
    def continued(self) -> Array:
        """By history, the past one that it continues, or −1."""
        return self.past.history_of(self.known[self.owner], self.line[self.histories.start])

    @cached_property
    def age(self) -> Array:
        """By history, the periods from the start of the one that it continues to its own."""
        seen, age = self.continued >= 0, np.zeros(len(self.continued), int)
        age[seen] = self.histories.first[seen] - self.past.histories.first[self.continued[seen]]
        return age

    @cached_property
    def past_load(self) -> Array:
        """How many values each entity's past takes on a grid, for each draw."""
        owned = self.entity_histories
        oldest = np.maximum.reduceat(self.age, owned.start) * owned.size
        return np.maximum(oldest, np.r_[self.past.load, 0][self.known])

    @cached_property
    def dispersion_covariates(self) -> DispersionRows:
        """The dispersion's covariates. A history that continues another keeps that one's."""
        # Through `super()`, other threads would find the unfinished values in the cache.
        own, seen = self.first_dispersion_covariates(), self.continued >= 0
        own.values[seen] = self.past.dispersion_covariates.values[self.continued[seen]]
        return own


class Newcomers(NamedTuple):
    """How many ids of a table there are, how many the fit has not seen, and a few of those."""

    ids: int
    new: int
    examples: list[Any]

    @classmethod
    def among(cls, ids: pd.Index, known: Array) -> "Newcomers":
        return cls(len(ids), int((known < 0).sum()), ids[known < 0][:3].tolist())

    def warn_if_many(self, entity: str | None, fitted: list[Any]) -> None:
        if self.ids >= _ENOUGH_IDS and self.ids - self.new < _FEW_KNOWN * self.ids:
            warn(
                "many-new-ids",
                f"Column {entity!r} has {self.new:,} new ids among {self.ids:,}, and those are "
                f"forecast without a history. If they are not new, spell them "
                f"({listing(map(repr, self.examples[:3]))}) as the fitted ids are spelled "
                f"({listing(map(repr, fitted[:3]))}).",
            )


def identify(history: Panel, data: pd.DataFrame, step: Array) -> tuple[Array, pd.Index, Array]:
    """Entity codes, ids, and the place of each id among the fitted ones."""
    column = history.schema.roles.ids(data)
    entity, ids = history.schema.locate(data, step)
    known = labels.match(column, entity, ids, history.ids, exclusive=True)
    strangers = known[entity] < 0
    labels.refuse_placeholders(column[strangers], entity[strangers], ids)
    return entity, ids, known


def _locate(
    history: Panel, span: range, data: pd.DataFrame
) -> tuple[Array, Array, pd.Index, Array]:
    """Check that rows follow their entities' histories. Returns their steps, and `identify`."""
    schema = history.schema
    periods = schema.roles.periods(data)
    step = schema.time_axis.steps(periods)
    check_span(periods, step, span.start)
    entity, ids, known = identify(history, data, step)
    labels.warn_of_twins(schema.roles.ids(data), entity, ids, labels.twins(ids, known >= 0))
    # An extract made during the last period lacks the entities that renew or join later in it.
    line = schema.design.line_of(schema.design.clean(data)) if schema.design.lines else 0 * step
    earliest = np.r_[history.histories.last + 1, span[-1]][history.history_of(known[entity], line)]
    refuse(
        periods,
        step < earliest,
        "has periods that the fit has already seen (it runs to "
        f"{schema.time_axis.label(span[-1])})",
        "Give each entity periods after its last fitted one. For fitted periods, use fit.states.",
    )
    if step.min() - span.stop > max(20, len(span)):
        warn_of_gaps(schema, np.array([span[-1], step.min()]))
    return step, entity, ids, known


def outcomes(schema: Schema, data: pd.DataFrame) -> Array:
    """The counts of rows to score, none of which may be empty."""
    count, _, _ = schema.roles.outcomes(data)
    column = find(data, schema.roles.claims, "the count")
    refuse(column, np.isnan(count), "is empty", "Score only the rows whose count is known.")
    return count


def _refuse_revised_shares(history: Panel, schema: Schema) -> None:
    """A fitted period's share goes with the counts that it had then, which stay as they were."""
    steps = np.unique(history.step)
    revised = steps[schema.reported_share(steps) != history.schema.reported_share(steps)]
    if len(revised):
        raise DataError(
            f"`reported` changes the share of {listing(schema.time_axis.labels(revised))}, whose "
            "counts the fit has already taken in. Give shares for the new periods only, or fit "
            "again with the revised counts and shares."
        )


def extend(
    history: Panel, data: pd.DataFrame, clip: Ranges | None, reported: Mapping[Any, float] | None
) -> Panel:
    """Add the observed rows of later periods to a `history`."""
    schema = history.schema.with_reported(reported)
    _refuse_revised_shares(history, schema)
    step, entity, found, known = _locate(history, history.span, data)
    Newcomers.among(found, known).warn_if_many(schema.roles.entity, history.ids[:3].tolist())
    count, exposure, observed = schema.roles.outcomes(data)
    refuse(
        find(data, schema.roles.claims, "the count"),
        ~observed & ~observed.any(),
        "has no observed count",
        "Give rows with a count and a positive exposure.",
    )
    ids = history.ids
    if ids.dtype.kind != found.dtype.kind:
        ids, found = ids.astype("str"), found.astype("str")
    spelled = found.where(known < 0, ids[known])
    rows = schema.design.clean(data[observed])
    exact = {name for f in schema.design.factors if not f.measured for name in f.columns}
    free = {
        name: ends for name, ends in (clip or {}).items() if name not in {*exact, *schema.roles}
    }
    rows = schema.design.clipped(rows, free)
    values = count, spelled[entity], schema.time_axis.labels(step), exposure
    for name, column in zip(schema.roles, values, strict=True):
        if name is not None and name not in rows:
            rows[name] = column[observed]
    past = history.to_frame()
    if schema.roles.entity is not None:
        past[schema.roles.entity] = ids[history.entity]
    fitted = ~history.added
    parts = [past[fitted], past[~fitted], rows]
    joined = Panel.read(replace(schema, exact_case=True), pd.concat(parts), int(fitted.sum()))
    return replace(joined, schema=schema)
