"""What the user has said about policy records and their listing of claims."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayeshf.data.columns import column_name, column_names, has, refuse
from bayeshf.data.panel.periods import MONTHS
from bayeshf.data.panel.rows import Schema
from bayeshf.data.records.dates import NO_DAY, Periods, as_days
from bayeshf.errors import DataError, check_choice

PERIOD, EXPOSURE, CLAIMS = "Period", "Exposure", "Claims"
_COLUMNS = ("start", "end", "time", "date", "claim", "amount", "exposure")


@dataclass(frozen=True)
class RecordLayout:
    """The arguments of `from_records`."""

    entity: str
    start: str | None = None
    end: str | None = None
    time: str | None = None
    date: str | None = None
    on: str | Sequence[str] = ()
    period: str = "year"
    as_of: Any = None
    unmatched: str = "refuse"
    claim: str | None = None
    amount: str | None = None
    year_start: Any = None
    exposure: str | None = None
    line: str | Sequence[str] | None = None
    advance: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("period", self.period, tuple(MONTHS))
        check_choice("unmatched", self.unmatched, ("refuse", "drop"))
        dated = self.start is not None and self.end is not None and self.time is None
        if not dated and (self.time is None or (self.start, self.end, self.as_of) != (None,) * 3):
            raise DataError(
                "Name the columns `start` and `end` of dated records. For records that are by "
                "period already, name `time` in their place, without `as_of`."
            )
        column_name(self.entity, "entity")
        for role in _COLUMNS:
            if (name := getattr(self, role)) is not None:
                column_name(name, role)
        for role in ("on", "line", "advance"):
            object.__setattr__(self, role, column_names(getattr(self, role), role))
        Periods.of(self.period, self.year_start)

    @classmethod
    def of_table(cls, schema: Schema, advance: Sequence[str] = ()) -> "RecordLayout":
        """The layout of a model's own rows by period. A single series has "" for its entity."""
        roles, line = schema.roles, schema.design.line_columns
        return cls(
            roles.entity or "", time=roles.time, exposure=roles.exposure, line=line, advance=advance
        )

    @property
    def dated(self) -> bool:
        return self.time is None

    @property
    def periods(self) -> Periods:
        return Periods.of(self.period, self.year_start)

    @property
    def keys(self) -> list[str]:
        return [*filter(None, [self.entity]), *self.on]

    def record_keys(self, policies: pd.DataFrame) -> list[str]:
        """The `keys`, and those of the line's columns that the records have themselves."""
        return list(dict.fromkeys([*self.keys, *(n for n in self.line or () if has(policies, n))]))

    @property
    def dates(self) -> list[str]:
        return [name for name in (self.start, self.end) if name is not None]

    @property
    def cutoff(self) -> int:
        """The first day that the extract does not cover."""
        if self.as_of is None:
            return NO_DAY
        given = pd.Series([self.as_of], name="as_of")
        (day,) = as_days([given])
        refuse(given, day == NO_DAY, "is missing", "Give the last day of the extract.")
        return int(day[0]) + 1
