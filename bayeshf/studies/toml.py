"""Reading a study's settings from a definition in TOML."""

import os
import tomllib
from pathlib import Path
from typing import Any

from bayeshf.errors import DataError
from bayeshf.studies.settings import IN_FORCE, KEYS, SETTINGS, SOURCES, section_of, take
from bayeshf.terms.priors import Prior

_KINDS = {str: "text in quotes", list: "a list", int: "a whole number", float: "a decimal number"}
_KINDS |= {bool: "true or false", dict: "a table such as { 2024 = 0.8 }"}
_DATA = "$BAYESHF_DATA/"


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
        kinds = SETTINGS[key].kinds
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
