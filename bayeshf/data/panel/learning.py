"""Learning how to read a book. The same steps serve one table and the partitions of a cluster."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.book import Partitions
from bayeshf.data.columns import as_table, fold, listing
from bayeshf.data.formula.calendar import Calendar
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.learning import learn_design
from bayeshf.data.panel.frequency import learn_time_axis
from bayeshf.data.panel.lines import BAND_EDGES
from bayeshf.data.panel.periods import PERIODS, TimeAxis
from bayeshf.data.panel.rows import Panel, Roles, Schema, warn_of_gaps
from bayeshf.errors import DataError, check_choice, warn


@dataclass(frozen=True)
class Request:
    """What the user has said about the data, checked as far as it can be without the data."""

    formula: str
    roles: Roles
    dispersion: str | None = None
    repeats: str = "refuse"
    period: str | None = None
    reported: Mapping[Any, float] | None = None
    line: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_choice("repeats", self.repeats, ("refuse", "shared"))
        check_choice("period", self.period, (None, *PERIODS))
        if twice := [name for name in self.line if name in self.roles or self.line.count(name) > 1]:
            raise DataError(
                f"Column {twice[0]!r} is given two roles. The line needs a column of its own."
            )
        if self.roles.claims in self.draft().columns:
            raise DataError(f"The dispersion cannot depend on the count {self.roles.claims!r}.")

    def draft(self) -> Design:
        """A design that has learned nothing yet."""
        entity = self.roles.entity
        return Design(self.formula, self.dispersion, entity=entity, line_columns=self.line)

    @classmethod
    def of(cls, schema: Schema) -> "Request":
        """The request that would learn a schema like this one from other rows."""
        time_axis, design = schema.time_axis, schema.design
        reported = {time_axis.label(step): share for step, share in schema.reported.items()}
        repeats = "shared" if schema.shared else "refuse"
        return cls(
            design.formula,
            schema.roles,
            design.dispersion,
            repeats,
            time_axis.period,
            reported,
            design.line_columns,
        )

    @property
    def columns(self) -> list[str]:
        return [*filter(None, self.roles), *self.draft().given_columns]


def learn_panel(request: Request, data: Any) -> Panel:
    """Check a table in this process, and learn its calendar and design."""
    data = as_table(data)
    request.roles.require_observed(request.roles.outcomes(data)[2].any())
    schema = learn_schema(request, Partitions(data), Partitions(observed_rows(data, request.roles)))
    schema = replace(schema, band_edges=data.attrs.get(BAND_EDGES))
    panel = Panel.read(schema, data)
    return replace(panel, schema=unsettled(schema))


def observed_rows(data: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    observed = roles.outcomes(data)[2]
    return data if observed.all() else data[observed]


def learn_schema(request: Request, book: Partitions, observed: Partitions) -> Schema:
    """The calendar comes from all rows of the `book`, and the design from the `observed` ones."""
    roles = request.roles
    histories, shared = partial(roles.histories, lines=request.line), request.repeats == "shared"
    time_axis = learn_time_axis(book, roles.time, roles.ids, request.period, histories, shared)
    cases, doubtful = zip(*book(_check_ids, roles, time_axis), strict=True)
    labels.warn_of_ids(roles.entity, doubtful)
    steps = np.unique(np.concatenate(observed(_steps, roles.periods, time_axis)))
    calendar = Calendar.of(roles.time, time_axis, steps)
    design = learn_design(observed, replace(request.draft(), calendar=calendar))
    _warn_of_roles_in_terms(design, roles)
    schema = Schema(roles, time_axis, design, shared, exact_case=any(cases))
    schema = schema.with_reported(request.reported)
    warn_of_gaps(schema, steps)
    if absent := [step for step in schema.reported if step <= steps[-1] and step not in steps]:
        raise DataError(
            f"`reported` has a share for {listing(time_axis.labels(np.array(absent)))}, but the "
            f"data has no such period. It runs from {time_axis.between(steps)}."
        )
    return schema


def _warn_of_roles_in_terms(design: Design, roles: Roles) -> None:
    categories = [f.columns[0] for f in design.factors if f.function == "C" and f.of_column]
    if roles.time in categories:
        warn(
            "period-as-category",
            f"C({roles.time}) has no level for a later period, so this model cannot forecast. "
            'Use calendar="random-walk" instead.',
        )
    for offset in design.parsed.calls("offset"):
        once_more = len(offset.columns) == 1 and fold(offset.columns[0]) == fold(roles.exposure)
        if roles.exposure is not None and once_more:
            warn(
                "exposure-twice",
                f"Column {roles.exposure!r} is the exposure, and is in {offset.text} too, so it "
                "counts twice. Remove the offset.",
            )


def unsettled(schema: Schema) -> Schema:
    """The schema without what holds only for the book that it was learned from."""
    time_axis, design = replace(schema.time_axis, settled=None), schema.design
    if design.calendar:
        design = replace(design, calendar=replace(design.calendar, axis=time_axis))
    return replace(schema, time_axis=time_axis, design=design, exact_case=False)


def _check_ids(
    data: pd.DataFrame, roles: Roles, time_axis: TimeAxis
) -> tuple[bool, labels.DoubtfulIds]:
    """Whether letter case tells ids apart, and the ids that may be none."""
    codes, ids = labels.as_labels(roles.ids(data))
    labels.refuse_placeholders(roles.ids(data), codes, ids)
    step = time_axis.steps(roles.periods(data))
    labels.warn_of_twins(roles.ids(data), codes, ids, labels.padded_twins(codes, ids, step))
    return labels.case_tells_apart(codes, ids, step), labels.DoubtfulIds.among(ids)


def _steps(data: pd.DataFrame, periods: Callable[..., pd.Series], time_axis: TimeAxis) -> Array:
    return np.unique(time_axis.steps(periods(data)))
