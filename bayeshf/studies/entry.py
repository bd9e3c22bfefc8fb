"""`hf.study`: from a TOML file or a table, and keywords, to a definition and on to its result."""

import os
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from bayeshf.core.sharing import keeping_filters
from bayeshf.errors import DataError, pass_on
from bayeshf.inference.counts import WALK
from bayeshf.studies.definition import Definition
from bayeshf.studies.findings import as_study
from bayeshf.studies.result import Study
from bayeshf.studies.run import Run
from bayeshf.studies.settings import IN_FORCE, KEYS, SAMPLER, SETTINGS, SOURCES, section_of, take
from bayeshf.terms.priors import Prior

_KINDS = {str: "text in quotes", list: "a list", int: "a whole number", float: "a decimal number"}
_KINDS |= {bool: "true or false", dict: "a table such as { 2024 = 0.8 }"}
_DATA = "$BAYESHF_DATA/"


@keeping_filters
def study(source: Any, **settings: Any) -> Study:
    """Do what `bayeshf study` does, and return the result in place of writing it.

    Parameters
    ----------
    source : str, Path or DataFrame
        The path of a definition (`.toml`) or of a data file, or a table.
    **settings
        Any key of a definition or option of the command, such as `formula`, `entity`, `time`,
        `variance` or `method`. They override a definition's. `data`, `claims` and `renewals` may
        each be a path or a table, and `previous` a folder or a `Study`. `renewals="in-force"`
        prices the last period's rows for the next. The seed is `seed` or
        `random_seed`.

    Returns
    -------
    Study

    Examples
    --------
    >>> import bayeshf as hf
    >>> data = hf.datasets.simulated_portfolio(300)
    >>> roles = {"entity": "Policy", "time": "Year"}
    >>> result = hf.study(data, formula="Claims ~ 1", **roles, variance="shared", method="mle")
    >>> result.fit.model.variance
    'shared'
    """
    result = as_study(Run(define(source, settings)))
    pass_on(result.warnings)
    return result


def define(source: Any, overrides: Mapping[str, Any]) -> Definition:
    given = {
        key: value for key, value in overrides.items() if value is not None or key == "calendar"
    }
    for other, key in {"data": "file", "variance": "classes", "random_seed": "seed"}.items():
        if other in given:
            given[key] = given.pop(other)
    if given.get("calendar", WALK) is None:  # as for a `Model`
        given["calendar"] = "none"
    if "classes" in given:
        lists = [given["classes"]] if isinstance(given["classes"], str) else given["classes"]
        given["classes"] = [name.strip() for names in lists for name in names.split(",")]
    for key in {"file", "claims", "renewals"} & set(given):
        if isinstance(given[key], str | PathLike) and given[key] != IN_FORCE:
            given[key] = Path(given[key]).expanduser()
    if not isinstance(source, str | PathLike):
        return Definition.of({"file": source} | given)
    path = Path(source).expanduser()
    settings = read_settings(path) if path.suffix.lower() == ".toml" else {"file": path}
    if given.get("method", settings.get("method")) != settings.get("method"):
        settings = {key: value for key, value in settings.items() if key not in SAMPLER}
    return Definition.of(settings | given)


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
    files = take(settings, [key for key in SOURCES if settings.get(key) != IN_FORCE])
    return settings | {key: _place(name, path.parent) for key, name in files.items()}


def _place(name: str, folder: Path) -> Path:
    """The path of a named file: in `folder`, unless it starts with a set `$BAYESHF_DATA/`."""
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
        kinds = SETTINGS[key].kinds
        if (isinstance(value, bool) and bool not in kinds) or not isinstance(value, kinds):
            wanted = " or ".join(_KINDS.get(kind, "a date") for kind in kinds)
            raise DataError(f"The setting {key!r} must be {wanted}, not {value!r}.")
    return table


def _priors(table: Any) -> dict[str, Prior | float]:
    def is_named(prior: Any) -> bool:
        return isinstance(prior, dict) and isinstance(prior.get("distribution"), str)

    if not isinstance(table, dict) or not all(
        is_named(prior) or type(prior) in (int, float) for prior in table.values()
    ):
        raise DataError(
            'Write each prior under [priors] as p = { distribution = "Beta", alpha = 8, beta = 2 },'
            " or fix its parameter as p = 0.9."
        )
    return {name: Prior(**prior) if is_named(prior) else prior for name, prior in table.items()}
