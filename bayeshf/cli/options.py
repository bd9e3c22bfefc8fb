"""A command's options, made from the settings that they stand for."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bayeshf.studies.settings import IN_FORCE, SETTINGS, Setting, number_or_text, section_of

_PANELS = {
    "": "Model",
    "data": "Data and files",
    "records": "Raw records",
    "amounts": "Claim amounts",
    "fit": "Fitting",
    "premium": "Premiums",
}


def option(name: str) -> Any:
    """The option of a setting, for an annotation."""
    setting, panel = SETTINGS[name], _PANELS[section_of(name)]
    shown: dict[str, Any] = {"metavar": setting.metavar, "min": setting.least}
    return Option(help=setting.help, rich_help_panel=panel, show_default=False, **shown)


def with_options[F: Callable[..., Any]](*names: str) -> Callable[[F], F]:
    """Give a command an option for each of these settings. It receives them as `**settings`."""

    def decorate(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        for setting in (SETTINGS[name] for name in names if SETTINGS[name].help):
            name = setting.option or setting.name
            annotation: Any = Annotated[_kind(setting) | None, option(setting.name)]
            keyword = inspect.Parameter.KEYWORD_ONLY
            own.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
        command.__signature__ = inspect.Signature(own)
        command.__annotations__ = {each.name: each.annotation for each in own}
        return command

    return decorate


def _kind(setting: Setting) -> Any:
    """What Typer reads. A value that may be text or something else is read as text."""
    kinds = set(setting.kinds)
    if setting.path:
        return Path
    if kinds == {dict} or (list in kinds and setting.parse is None):
        return list[str]
    return next((kind for kind in (str, float, int, bool) if kind in kinds), str)


def given(values: dict[str, Any]) -> dict[str, Any]:
    """The options that the user has set, in the form that the library takes them."""
    found = {name: value for name, value in values.items() if value not in (None, [])}
    return found | {k: _parsed(SETTINGS[k], v) for k, v in found.items() if k in SETTINGS}


def _parsed(setting: Setting, value: Any) -> Any:
    if setting.parse is not None:
        return setting.parse(value)
    if setting.kinds == (dict,):
        return dict(pair.partition("=")[::2] for pair in value)
    if setting.name == "renewals" and str(value) == IN_FORCE:
        return IN_FORCE
    if isinstance(value, str) and bool in setting.kinds:
        return {"true": True, "false": False}.get(value.lower(), value)
    return number_or_text(value) if isinstance(value, str) and float in setting.kinds else value
