"""Model definitions: what a study fits, read from TOML. Nothing in one is run as code."""

import operator
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.classes import variance_class
from bayeshf.data.columns import find, finite, fold, refuse
from bayeshf.data.panel import Roles
from bayeshf.data.reader import read_by_line
from bayeshf.errors import DataError
from bayeshf.inference.priors import Prior
from bayeshf.inference.sampling import check_method
from bayeshf.results.premiums import Pricing

SIX_CLASSES = ("independent", "shared", "increasing", "decreasing", "bounded", "constant")
_NUMBER = (int, float)
_KEYS: dict[str, dict[str, tuple[type, ...]]] = {
    "": {"title": (str,), "formula": (str,), "classes": (list,), "holdout": (int, str, date)},
    "data": {
        **dict.fromkeys(("file", "dataset", "renewals", "entity", "time", "exposure"), (str,)),
        **dict.fromkeys(("sheet", "encoding", "decimal"), (str,)),
        "keep": (str, list),
    },
    "fit": {
        **dict.fromkeys(("method", "correct"), (str,)),
        **dict.fromkeys(("draws", "tune", "chains", "seed"), (int,)),
        "target_accept": _NUMBER,
    },
    "premium": {
        "severity": (*_NUMBER, str),
        "principle": (str,),
        **dict.fromkeys(
            ("severity_cv", "loading", "quantile", "min_factor", "max_factor"), _NUMBER
        ),
    },
}
_KINDS = {str: "text in quotes", list: "a list", int: "a whole number", float: "a decimal number"}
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


@dataclass(frozen=True)
class Definition:
    """A study's settings. `docs/command-line.md` describes each."""

    title: str
    formula: str
    time: str
    entity: str | None = None
    exposure: str | None = None
    file: Path | None = None
    dataset: str | None = None
    renewals: Path | None = None
    keep: tuple[str, ...] = ()
    classes: tuple[str, ...] = SIX_CLASSES
    holdout: Any = None
    priors: Mapping[str, Prior] = field(default_factory=dict)
    method: str = "nuts"
    correct: str | None = None
    seed: int = 1
    sampler: Mapping[str, Any] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=dict)
    premium: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Definition":
        """Check settings given by key, without their sections, before any data is read."""
        given = dict(settings)
        for name in ("formula", "time"):
            if name not in given:
                raise DataError(
                    f"The {name} is not named. Give --{name}, or {name} = in a definition."
                )
        sampler = _take(given, ("draws", "tune", "chains", "target_accept"))
        reading = _take(given, ("sheet", "encoding", "decimal"))
        premium = _take(given, _KEYS["premium"])
        for name in ("keep", "classes"):
            if name in given:
                values = [given[name]] if isinstance(given[name], str) else given[name]
                given[name] = tuple(dict.fromkeys(map(str, values)))
        self = cls(**given, sampler=sampler, reading=reading, premium=premium)
        Roles.of(self.formula, self.entity, self.time, self.exposure)
        Pricing(**premium)
        check_sampler(self.method, sampler)
        if not [variance_class(name) for name in self.classes]:
            raise DataError("The list of classes is empty. Name at least one, or leave it out.")
        if self.correct not in (None, "moment-match", "refit"):
            raise DataError(f"Unknown correction {self.correct!r}. Use moment-match or refit.")
        if self.seed < 0:
            raise DataError(f"The seed is a whole number of 0 or more, not {self.seed}.")
        return self

    def read(self, download: bool = False) -> pd.DataFrame:
        """The data. A file given on the command line takes the place of a dataset."""
        from bayeshf.datasets import load_lgpif

        if self.file is not None and not (self.dataset == "lgpif" and self.file.is_dir()):
            return self.read_file(self.file)
        if self.dataset != "lgpif":
            raise DataError(
                'Name the data under [data]: file = "claims.csv", or dataset = "lgpif".'
            )
        return load_lgpif(self.file, download)

    def read_file(self, path: Path) -> pd.DataFrame:
        return read_by_line(path, text=[self.entity] if self.entity else [], **self.reading)

    def kept(self, data: pd.DataFrame) -> pd.DataFrame:
        """The rows that meet every condition of `keep`."""
        for condition in self.keep:
            data = data[_holds(condition, data)]
            if not len(data):
                raise DataError(f"No row meets the condition {condition!r}. Check its value.")
        return data


def _take(settings: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: settings.pop(name) for name in names if name in settings}


def check_sampler(method: str, options: Mapping[str, Any]) -> None:
    check_method(method)
    allowed = {"nuts": list(options), "laplace": ["draws"]}.get(method, [])
    if unused := [name for name in options if name not in allowed]:
        raise DataError(f"The method {method} takes no {' or '.join(unused)}. Leave it out.")


def _holds(condition: str, data: pd.DataFrame) -> Any:
    parts = _CONDITION.fullmatch(condition)
    if not parts or (parts["number"] is None and parts["how"] not in ("==", "!=")):
        raise DataError(
            f"The condition {condition!r} cannot be read. Compare one column with one value, as "
            'in "Coverage > 0" or "Region != \'North\'", and give several conditions as a list.'
        )
    column = find(data, parts["quoted"] or parts["name"], "in a condition")
    compare = _COMPARISONS[parts["how"]]
    mend = f"Fill in the values, so that {condition!r} can be decided."
    if parts["number"] is not None:
        return compare(finite(column, mend), float(parts["number"]))
    refuse(column, column.isna().to_numpy(), "is missing", mend)
    return compare(
        np.array([fold(value) for value in column]), fold(parts["a"] or parts["b"] or "")
    )


def read_settings(path: Path) -> dict[str, Any]:
    """A definition's settings by key. Its files are relative to its own folder."""
    if not path.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        document = tomllib.loads(text)
        settings = {"title": path.stem, "priors": _priors(document.pop("priors", {}))}
        for section in filter(None, _KEYS):
            settings |= _checked(section, document.pop(section, {}))
        settings |= _checked("", document)
    except UnicodeDecodeError:
        raise DataError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    files = _take(settings, ("file", "renewals"))
    return settings | {key: path.parent / Path(name).expanduser() for key, name in files.items()}


def _checked(section: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise DataError(f"{section} must be a section, headed [{section}].")
    homes = {key: name for name, keys in _KEYS.items() for key in keys}
    for key, value in table.items():
        if key not in homes:
            near = get_close_matches(key, [*homes, *_KEYS, "priors"], 1)
            mend = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(_KEYS[section])}."
            raise DataError(f"There is no setting {key!r}. {mend}")
        if homes[key] != section:
            place = f"under [{homes[key]}]" if homes[key] else "at the top, above every section"
            raise DataError(f"The setting {key!r} belongs {place}.")
        kinds = _KEYS[section][key]
        if isinstance(value, bool) or not isinstance(value, kinds):
            wanted = " or ".join(_KINDS.get(kind, "a date") for kind in kinds)
            raise DataError(f"The setting {key!r} must be {wanted}, not {value!r}.")
    return table


def _priors(table: Any) -> dict[str, Prior]:
    if not isinstance(table, dict) or not all(
        isinstance(prior, dict) and isinstance(prior.get("distribution"), str)
        for prior in table.values()
    ):
        raise DataError(
            'Write each prior under [priors] as p = { distribution = "Beta", alpha = 8, beta = 2 }.'
        )
    return {name: Prior(**prior) for name, prior in table.items()}
