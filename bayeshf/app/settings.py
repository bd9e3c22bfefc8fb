"""A study's settings by key, and reading them from a definition in TOML."""

import os
import tomllib
from collections.abc import Mapping
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bayeshf.errors import DataError
from bayeshf.estimators.methods import check_method
from bayeshf.parameters.priors import Prior

_TEXT, _NUMBER = (str,), (int, float)
KEYS: dict[str, dict[str, tuple[type, ...]]] = {
    "": {
        **dict.fromkeys(("title", "formula", "calendar", "dispersion", "extrapolation"), _TEXT),
        "previous": _TEXT,
        "permanent": (bool,),
        "classes": (list,),
        "holdout": (int, str, date),
    },
    "data": {
        **dict.fromkeys(("file", "dataset", "renewals", "entity", "time", "exposure"), _TEXT),
        **dict.fromkeys(("repeats", "period", "sheet", "encoding", "decimal"), _TEXT),
        "renewals_sheet": _TEXT,
        "keep": (str, list),
        "line": (str, list),
        "reported": (dict,),
    },
    "records": {
        **dict.fromkeys(("claims", "start", "end", "date", "unmatched"), _TEXT),
        **dict.fromkeys(("claim", "amount", "claims_sheet", "year_start"), _TEXT),
        "on": (str, list),
        "advance": (str, list),
        "as_of": (str, date),
    },
    "amounts": {
        **dict.fromkeys(("severity_formula", "nonpositive", "count"), _TEXT),
        "bands": (bool,),
        "limit": (*_NUMBER, str),
        "threshold": (*_NUMBER, dict),
    },
    "fit": {
        **dict.fromkeys(("method", "correct"), _TEXT),
        **dict.fromkeys(("draws", "tune", "chains", "seed"), (int,)),
        "target_accept": _NUMBER,
    },
    "premium": {
        "severity": (*_NUMBER, str),
        **dict.fromkeys(("principle", "current", "current_basis"), _TEXT),
        **dict.fromkeys(("expense", "commission", "min_premium"), _NUMBER),
        **dict.fromkeys(("severity_cv", "loading", "quantile"), _NUMBER),
        **dict.fromkeys(("min_factor", "max_factor", "max_change"), _NUMBER),
        "rebalance": (bool, str),
    },
}
SAMPLER = ("draws", "tune", "chains", "target_accept")
SOURCES = ("file", "claims", "renewals", "previous")
READING = ("sheet", "encoding", "decimal")
_KINDS = {str: "text in quotes", list: "a list", int: "a whole number", float: "a decimal number"}
_KINDS |= {bool: "true or false", dict: "a table such as { 2024 = 0.8 }"}
_DATA = "$BAYESHF_DATA/"


def take(settings: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: settings.pop(name) for name in names if name in settings}


def section_of(key: str) -> str:
    """The section of a setting."""
    homes = {name: section for section, names in KEYS.items() for name in names}
    if key not in homes:
        near = get_close_matches(key, [*homes, *KEYS, "priors"], 1)
        fix = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(homes)}."
        raise DataError(f"There is no setting {key!r}. {fix}")
    return homes[key]


def check_sampler(method: str, options: Mapping[str, Any]) -> None:
    check_method(method)
    allowed = {"nuts": list(options), "laplace": ["draws"]}.get(method, [])
    if unused := [name for name in options if name not in allowed]:
        raise DataError(f"The method {method} takes no {' or '.join(unused)}. Leave it out.")


def read_settings(path: Path) -> dict[str, Any]:
    """A definition's settings by key. Its files are relative to its own folder."""
    if not path.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        document = tomllib.loads(text)
        settings = {"priors": _priors(document.pop("priors", {}))}
        for section in filter(None, KEYS):
            settings |= _checked(section, document.pop(section, {}))
        settings |= _checked("", document)
    except UnicodeDecodeError:
        raise DataError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    files = take(settings, SOURCES)
    return settings | {key: _place(name, path.parent) for key, name in files.items()}


def _place(name: str, folder: Path) -> Path:
    """A name is in `folder`, unless it starts with `$BAYESHF_DATA/` and that is set."""
    if name.startswith(_DATA):
        name, folder = name.removeprefix(_DATA), Path(os.environ.get("BAYESHF_DATA") or folder)
    return folder / Path(name).expanduser()


def _checked(section: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise DataError(f"{section} must be a section, headed [{section}].")
    for key, value in table.items():
        if (home := section_of(key)) != section:
            place = f"under [{home}]" if home else "at the top, above every section"
            raise DataError(f"The setting {key!r} belongs {place}.")
        kinds = KEYS[section][key]
        if (isinstance(value, bool) and bool not in kinds) or not isinstance(value, kinds):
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
