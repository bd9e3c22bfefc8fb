"""A study's definition: its checked settings, and the tables that they name."""

import hashlib
import operator
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.classes import NO_NOISE_IF_INDEPENDENT, variance_class
from bayeshf.data.columns import as_table, column_names, find, finite, fold, refuse
from bayeshf.data.files.reader import read_by_line
from bayeshf.data.formula.parser import parse, with_permanent_factor
from bayeshf.data.panel.learning import Request
from bayeshf.data.panel.rows import Roles
from bayeshf.data.records.layout import CLAIMS, EXPOSURE, PERIOD, RecordLayout
from bayeshf.data.records.memory import BASES
from bayeshf.datasets import load_lgpif
from bayeshf.errors import DataError, check_choice
from bayeshf.inference.counts import WALK
from bayeshf.inference.methods import check_sampler
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.pricing.rules import Pricing
from bayeshf.results.files import as_json
from bayeshf.results.forecaster import EXTRAPOLATIONS
from bayeshf.severity import development
from bayeshf.studies.settings import (
    IN_FORCE,
    KEYS,
    READING,
    SAMPLER,
    SOURCES,
    Settings,
    section_of,
)
from bayeshf.terms.priors import AnyPrior, Code, as_priors

_DATASETS = ("lgpif", "lgpif-covers")
_COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
_CONDITION = re.compile(
    rf"\s*(?:`(?P<quoted>[^`]+)`|(?P<name>[^`<>=!]+?))\s*(?P<how>{'|'.join(_COMPARISONS)})\s*"
    r"""(?:(?P<number>[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)|'(?P<a>[^']*)'|"(?P<b>[^"]*)")\s*"""
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Definition(Settings):
    """A study's settings, checked before any data is read, and the tables that they name.

    Attributes
    ----------
    in_force
        Whether the renewals are the last period's rows.
    records
        The layout of raw records, if the study is of such.
    plain
        The settings as they were given, without files and tables.
    """

    priors: Mapping[str, AnyPrior] = field(default_factory=dict)
    download: bool = False
    in_force: bool
    records: RecordLayout | None
    plain: dict[str, Any]

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Definition":
        """Check what the user has given by key, and fill in the settings that follow from it."""
        given = dict(settings)
        for key in given:
            if key not in ("priors", "download"):
                section_of(key)
        if "priors" in given:
            given["priors"] = _priors(given["priors"])
        plain = as_json({key: value for key, value in given.items() if key not in SOURCES})
        if in_force := isinstance(given.get("renewals"), str) and given["renewals"] == IN_FORCE:
            plain["renewals"] = given.pop("renewals")
        for name in ("line", "advance", "segments"):
            given[name] = column_names(given.get(name), name)
        records = _records(given)
        for name in ("formula", "time"):
            if name not in given:
                raise DataError(
                    f"The {name} is not named. Give --{name}, or {name} = in a definition."
                )
        if given["line"] and given.get("entity") is not None and given.get("permanent", True):
            given["formula"] = with_permanent_factor(given["formula"], given["entity"])
        for name in {"keep", "classes"} & set(given):
            values = [given[name]] if isinstance(given[name], str) else given[name]
            given[name] = tuple(dict.fromkeys(map(str, values)))
        definition = cls(**given, in_force=in_force, records=records, plain=plain)
        definition._check()
        return definition

    def given(self, names: Iterable[str]) -> dict[str, Any]:
        """The named settings that have a value, as keywords to hand on."""
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @property
    def premium(self) -> dict[str, Any]:
        """The keywords for `Pricing`."""
        return self.given(name for name in KEYS["premium"] if name != "current_basis")

    @property
    def amounts(self) -> dict[str, Any]:
        """The formula and the keywords for `Severity`. It is empty if no amounts are fitted."""
        return self.given(name for name in KEYS["amounts"] if name != "bands")

    def _check(self) -> None:
        count = self.request.roles.claims
        # Amounts that are still to be fitted will have the spread that a layer needs.
        spread: dict[str, Any] = {"severity_cv": 1.0} if self.amounts else {}
        Pricing(**self.premium | spread)
        check_sampler(self.method, self.given(SAMPLER))
        check_choice("calendar", self.calendar, (None, WALK, "none"))
        check_choice("current_basis", self.current_basis, (None, *BASES))
        for name in ("bands", "permanent", "noise"):
            check_choice(name, getattr(self, name), (None, True, False))
        check_choice("extrapolation", self.extrapolation, EXTRAPOLATIONS)
        if not [variance_class(name) for name in self.classes]:
            raise DataError("The list of classes is empty. Name at least one, or leave it out.")
        if self.noise and self.classes == ("independent",):
            raise DataError(NO_NOISE_IF_INDEPENDENT)
        if self.correct not in (None, "moment-match", "refit"):
            raise DataError(f"Unknown correction {self.correct!r}. Use moment-match or refit.")
        if self.seed < 0:
            raise DataError(f"The seed is a whole number of 0 or more, not {self.seed}.")
        if self.records is not None and fold(count) != fold(CLAIMS):
            raise DataError(
                f"A listing is counted in the column {CLAIMS}. Write the formula as {CLAIMS} ~ ..."
            )
        if self.advance and self.records is None and not self.in_force:
            raise DataError(
                "`advance` moves the risks in force on to the next period. Give "
                'renewals="in-force", '
                "or a listing as `claims`."
            )
        if self.amounts:
            one_source = (self.records is None) == (self.count is not None)
            if not one_source or self.severity_formula is None:
                raise DataError(
                    "To fit the amounts, give a `severity_formula`, and either a listing of "
                    "`claims` or, where each row has the total of its claims, their number as "
                    "`count`."
                )
            if self.given(["severity", "severity_cv"]):
                raise DataError(
                    "severity_formula fits the severity. Leave out severity and severity_cv."
                )
            parse(self.severity_formula)
            development.checked(self.developed)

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
    def amount_column(self) -> str:
        """The column of the claim amounts that are fitted."""
        return parse(str(self.severity_formula)).response

    @property
    def inputs(self) -> list[Path]:
        return [each for each in (self.file, self.claims, self.renewals) if isinstance(each, Path)]

    def read(self) -> pd.DataFrame:
        if self._has_file:
            return self.table(self.file, sheet=self.sheet)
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
        if one_file and self.claims_sheet is None and self.sheet is not None:
            raise DataError(
                f"The policies and the claims are both in {self.file}, and `sheet` names that of "
                "the policies. Name the listing's sheet as `claims_sheet`."
            )
        claim = self.records.claim if self.records else None
        return self.table(self.claims, filter(None, [claim]), self.claims_sheet)

    def table(
        self, source: Any, labels: Iterable[str] = (), sheet: str | None = None
    ) -> pd.DataFrame:
        """Read a file, or take a table. In a file, ids and the columns of `labels` stay text."""
        ids = self.records.keys if self.records else [self.entity] if self.entity else []
        read = partial(read_records, source, [*ids, *labels])
        try:
            return read({**self.given(READING), "sheet": sheet})
        except DataError as error:  # `sheet` is that of the data, unless another file needs one too
            if error.code != "several-sheets" or self.sheet is None:
                raise
        return read(self.given(READING))

    def hashes(self) -> dict[str, dict[str, str]]:
        """Each input's name and SHA-256, for the sign-off. That of a table is of its values."""
        data = (
            _described(self.file)
            if self._has_file
            else _described(self.read()) | {"name": str(self.dataset)}
        )
        others = {"claims": self.claims, "renewals": self.renewals}
        return {"data": data} | {k: _described(v) for k, v in others.items() if v is not None}

    @property
    def _has_file(self) -> bool:
        """Whether `file` is the data itself, and not the folder that holds a named dataset."""
        folder = self.dataset in _DATASETS and isinstance(self.file, Path) and self.file.is_dir()
        return self.file is not None and not folder

    def kept(self, data: pd.DataFrame) -> Array:
        """Which rows meet every condition of `keep`."""
        kept = np.ones(len(data), bool)
        for condition in self.keep:
            kept[kept] = _holds(condition, data[kept])
            if not kept.any():
                raise DataError(f"No row meets the condition {condition!r}. Check its value.")
        return kept


def _priors(given: Any) -> dict[str, AnyPrior]:
    priors = as_priors(given)
    if code := [key for key, prior in priors.items() if isinstance(prior, Code)]:
        raise DataError(
            f"The prior for {code[0]!r} is PyMC code, and a study also fits by methods that need "
            "its density. Give an hf.Prior or a number, or fit it with hf.Model."
        )
    return priors


def read_records(source: Any, text: list[str], reading: Mapping[str, Any]) -> pd.DataFrame:
    if isinstance(source, str | os.PathLike):
        return read_by_line(source, text=text, **reading)
    return as_table(source)


def _described(source: Any) -> dict[str, str]:
    digest = hashlib.sha256()
    if isinstance(source, Path):
        for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
            digest.update(path.read_bytes() if path.is_file() else b"")
        return {"name": source.name, "sha256": digest.hexdigest()}
    table = as_table(source)
    digest.update(str(list(table)).encode())
    for _, column in table.items():
        values = column.astype(str) if column.dtype == object else column
        digest.update(pd.util.hash_pandas_object(values, index=False).to_numpy().tobytes())
    return {"name": f"a table of {len(table):,} rows", "sha256": digest.hexdigest()}


def _records(given: dict[str, Any]) -> RecordLayout | None:
    """The layout of any raw records. The columns that they will give are put into `given`."""
    names = [k for k in KEYS["records"] if k not in ("claims", "claims_sheet", "advance")]
    settings = {name: given[name] for name in names if name in given}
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
    settings |= {
        key: given[key] for key in ("time", "period", "exposure", "line", "advance") if key in given
    }
    layout = RecordLayout(given["entity"], **settings)
    if layout.dated:
        given |= {"time": PERIOD, "exposure": EXPOSURE}
    if layout.time is None or layout.on:
        given.setdefault("repeats", "shared")
    return layout


def _holds(condition: str, data: pd.DataFrame) -> Any:
    """Which rows meet a condition of `keep`. Its two sides are compared, and never run."""
    parts = _CONDITION.fullmatch(condition)
    if not parts or (parts["number"] is None and parts["how"] not in ("==", "!=")):
        raise DataError(
            f"The condition {condition!r} cannot be read. Compare one column with one value, as "
            'in "Coverage > 0" or "Region != \'North\'", and give several conditions as a list.'
        )
    column = find(data, parts["quoted"] or parts["name"], "in a condition")
    compare = _COMPARISONS[parts["how"]]
    fix = f"Fill in the values, so that {condition!r} can be decided."
    if parts["number"] is not None:
        return compare(finite(column, fix), float(parts["number"]))
    refuse(column, column.isna().to_numpy(), "is missing", fix)
    return compare(
        np.array([fold(value) for value in column]), fold(parts["a"] or parts["b"] or "")
    )
