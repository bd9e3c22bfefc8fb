"""A study's definition: its checked settings, and the tables that they name."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.app.conditions import holds
from bayeshf.app.settings import KEYS, READING, SAMPLER, SOURCES, check_sampler, section_of, take
from bayeshf.core.arrays import Array
from bayeshf.core.classes import variance_class
from bayeshf.data.columns import as_table, column_names, fold
from bayeshf.data.files.reader import read_by_line
from bayeshf.data.formula.parser import parse, with_permanent_factor
from bayeshf.data.panel.learning import Request
from bayeshf.data.panel.rows import Roles
from bayeshf.data.records.layout import CLAIMS, EXPOSURE, PERIOD, Layout
from bayeshf.data.records.renewal import BASES
from bayeshf.datasets import load_lgpif
from bayeshf.errors import DataError, check_choice
from bayeshf.estimators.methods import POINT_METHODS
from bayeshf.inference.counts import WALK
from bayeshf.parameters.priors import Prior
from bayeshf.pricing.premiums import Pricing
from bayeshf.results.predictive import EXTRAPOLATIONS

_DATASETS = ("lgpif", "lgpif-covers")
SIX_CLASSES = ("independent", "shared", "increasing", "decreasing", "bounded", "constant")


@dataclass(frozen=True, eq=False)
class Definition:
    """A study's settings. `docs/command-line.md` describes each. A file may be a table as well."""

    formula: str
    time: str
    title: str = ""
    entity: str | None = None
    exposure: str | None = None
    file: Any = None
    dataset: str | None = None
    download: bool = False
    claims: Any = None
    renewals: Any = None
    claims_sheet: str | None = None
    renewals_sheet: str | None = None
    previous: Any = None
    line: tuple[str, ...] = ()
    permanent: bool | None = None
    bands: bool | None = None
    current_basis: str | None = None
    keep: tuple[str, ...] = ()
    classes: tuple[str, ...] = SIX_CLASSES
    holdout: Any = None
    calendar: str | None = None
    dispersion: str | None = None
    extrapolation: str = "flag"
    repeats: str = "refuse"
    period: str | None = None
    reported: Mapping[Any, float] | None = None
    priors: Mapping[str, Prior] = field(default_factory=dict)
    method: str = "nuts"
    correct: str | None = None
    seed: int = 1
    records: Layout | None = None
    amounts: Mapping[str, Any] = field(default_factory=dict)
    sampler: Mapping[str, Any] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=dict)
    premium: Mapping[str, Any] = field(default_factory=dict)
    plain: Mapping[str, Any] = field(default_factory=dict)
    """The settings as they were given, without files and tables."""

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Definition":
        """Check settings given by key, without their sections, before any data is read."""
        given = dict(settings)
        for key in given.keys() - {"priors", "download"}:
            section_of(key)
        plain = {key: _plain(value) for key, value in given.items() if key not in SOURCES}
        given["line"] = column_names(given.get("line"), "line")
        records = _records(given)
        for name in ("formula", "time"):
            if name not in given:
                raise DataError(
                    f"The {name} is not named. Give --{name}, or {name} = in a definition."
                )
        groups = {
            "sampler": SAMPLER,
            "reading": READING,
            "premium": [key for key in KEYS["premium"] if key != "current_basis"],
            "amounts": [key for key in KEYS["amounts"] if key != "bands"],
        }
        if given["line"] and given.get("entity") is not None and given.get("permanent", True):
            given["formula"] = with_permanent_factor(given["formula"], given["entity"])
        grouped = {name: take(given, keys) for name, keys in groups.items()}
        for name in ("keep", "classes"):
            if name in given:
                values = [given[name]] if isinstance(given[name], str) else given[name]
                given[name] = tuple(dict.fromkeys(map(str, values)))
        self = cls(**given, **grouped, records=records, plain=plain)  # type: ignore[arg-type]
        self._check()
        return self

    def _check(self) -> None:
        count = self.request.roles.claims
        Pricing(**self.premium)
        check_sampler(self.method, self.sampler)
        check_choice("calendar", self.calendar, (None, WALK, "none"))
        check_choice("current_basis", self.current_basis, (None, *BASES))
        for name in ("bands", "permanent"):
            check_choice(name, getattr(self, name), (None, True, False))
        check_choice("extrapolation", self.extrapolation, EXTRAPOLATIONS)
        if not [variance_class(name) for name in self.classes]:
            raise DataError("The list of classes is empty. Name at least one, or leave it out.")
        if self.correct not in (None, "moment-match", "refit"):
            raise DataError(f"Unknown correction {self.correct!r}. Use moment-match or refit.")
        if self.seed < 0:
            raise DataError(f"The seed is a whole number of 0 or more, not {self.seed}.")
        if self.records is not None and fold(count) != fold(CLAIMS):
            raise DataError(
                f"A listing is counted in the column {CLAIMS}. Write the formula as {CLAIMS} ~ ..."
            )
        if self.amounts:
            one_source = (self.records is None) == ("count" in self.amounts)
            if not one_source or "severity_formula" not in self.amounts:
                raise DataError(
                    "To fit the amounts, give a `severity_formula`, and either a listing of "
                    "`claims` or, where each row has the total of its claims, their number as "
                    "`count`."
                )
            if {"severity", "severity_cv"} & set(self.premium):
                raise DataError(
                    "severity_formula fits the severity. Leave out severity and severity_cv."
                )
            parse(self.amounts["severity_formula"])

    @property
    def request(self) -> Request:
        roles = Roles.of(self.formula, self.entity, self.time, self.exposure)
        return Request(
            self.formula,
            roles,
            self.dispersion,
            self.repeats,
            self.period,
            self.reported,
            self.line,
        )

    @property
    def bayesian(self) -> bool:
        return self.method not in POINT_METHODS

    @property
    def amount(self) -> str | None:
        """The column of claim amounts, if those are fitted."""
        return parse(self.amounts["severity_formula"]).response if self.amounts else None

    @property
    def inputs(self) -> list[Path]:
        return [each for each in (self.file, self.claims, self.renewals) if isinstance(each, Path)]

    def read(self) -> pd.DataFrame:
        """The data. A file given on the command line takes the place of a dataset."""
        folder = self.dataset in _DATASETS and isinstance(self.file, Path) and self.file.is_dir()
        if self.file is not None and not folder:
            return self.table(self.file)
        if self.dataset not in _DATASETS:
            raise DataError(
                'Name the data under [data]: file = "claims.csv", or dataset = "lgpif".'
            )
        return load_lgpif(self.file, self.download, by_cover=self.dataset == "lgpif-covers")

    def listing(self) -> pd.DataFrame:
        one_file = (
            isinstance(self.claims, Path)
            and isinstance(self.file, Path)
            and self.claims.resolve() == self.file.resolve()
        )
        if one_file and self.claims_sheet is None and self.reading.get("sheet") is not None:
            raise DataError(
                f"The policies and the claims are both in {self.file}, and `sheet` names that of "
                "the policies. Name the listing's sheet as `claims_sheet`."
            )
        claim = self.records.claim if self.records else None
        return self.table(self.claims, filter(None, [claim]), self.claims_sheet)

    def table(
        self, source: Any, labels: Iterable[str] = (), sheet: str | None = None
    ) -> pd.DataFrame:
        """A file or a table. In a file, ids and the columns of `labels` stay text."""
        ids = self.records.keys if self.records else [self.entity] if self.entity else []
        return read_records(
            source, [*ids, *labels], {**self.reading, **({"sheet": sheet} if sheet else {})}
        )

    def kept(self, data: pd.DataFrame) -> Array:
        """Which rows meet every condition of `keep`."""
        kept = np.ones(len(data), bool)
        for condition in self.keep:
            kept[kept] = holds(condition, data[kept])
            if not kept.any():
                raise DataError(f"No row meets the condition {condition!r}. Check its value.")
        return kept


def read_records(source: Any, text: list[str], reading: Mapping[str, Any]) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        return read_by_line(source, text=text, **reading)
    return as_table(source)


def _plain(value: Any) -> Any:
    """As JSON holds it."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Prior):
        return {"distribution": value.distribution, **value.parameters}
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float | None) else str(value)


def _records(given: dict[str, Any]) -> Layout | None:
    """Take the settings of raw records out of `given`, and put in the columns that they give."""
    settings = take(given, set(KEYS["records"]) - {"claims", "claims_sheet"})
    if "claims" not in given:
        if settings:
            raise DataError(
                f"{', '.join(settings)} describe raw records. Give their listing as `claims`."
            )
        return None
    if "entity" not in given:
        raise DataError("Claims find their records by the entity. Name its column.")
    if "severity_formula" in given:
        settings.setdefault("amount", parse(given["severity_formula"]).response)
    settings |= {key: given[key] for key in ("time", "period", "exposure", "line") if key in given}
    layout = Layout(given["entity"], **settings)
    if layout.dated:
        given |= {"time": PERIOD, "exposure": EXPOSURE}
    if layout.time is None or layout.on:
        given.setdefault("repeats", "shared")
    return layout
