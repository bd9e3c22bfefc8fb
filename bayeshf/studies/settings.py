"""Every setting of a study, once. A definition's keys, `hf.study` and the options follow from it.

This module imports nothing heavy, so that `--help` takes no time.
"""

# ruff: noqa: RUF009 (the calls in `Settings` make its fields)

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from functools import partial
from typing import Any

from bayeshf.errors import DataError

SIX_CLASSES = ("independent", "shared", "increasing", "decreasing", "bounded", "constant")
CLASSES = f"{', '.join(SIX_CLASSES)}, converging or time-varying"
IN_FORCE = "in-force"
SECTIONS = ("", "data", "records", "amounts", "fit", "premium")
"""The sections of a definition. The first is its top, above every heading."""
_COLUMN = "COLUMN"
TEXT, FLAG, WHOLE, NUMBER, NAMES = (str,), (bool,), (int,), (int, float), (str, list)


@dataclass(frozen=True)
class Setting:
    """How one field of `Settings` is written in a definition and on the command line.

    Attributes
    ----------
    section, kinds
        Where it stands in a definition, and the types that it may have there.
    help
        What `--help` says. A setting without any has no option.
    path
        It names a file or a folder.
    option, metavar, least
        The option's name if it has another, how its value is shown, and the lowest that it takes.
    parse
        From the option's text to the value, where `kinds` does not say.
    """

    name: str
    section: str
    kinds: tuple[type, ...]
    help: str = ""
    path: bool = False
    option: str | None = None
    metavar: str | None = None
    least: int | None = None
    parse: Callable[[Any], Any] | None = None


def _selections(texts: list[str]) -> dict[str, dict[str, float]]:
    found: dict[str, dict[str, float]] = {}
    for text in texts:
        column, _, rest = text.partition(":")
        level, _, factor = rest.rpartition("=")
        if not level or not isinstance(value := number_or_text(factor), float):
            raise DataError(f"Write `adjust` as Region:South=0.95, and not as {text!r}.")
        found.setdefault(column, {})[level] = value
    return found


def _ends(text: str) -> list[Any]:
    return [number_or_text(end) if end else None for end in text.split(":")]


def _share_or_ends(text: str) -> Any:
    return _ends(text) if ":" in text else number_or_text(text)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _setting(
    section: str, kinds: tuple[type, ...], help: str = "", default: Any = None, **more: Any
) -> Any:
    """A field of `Settings`. The other arguments are those of its `Setting`."""
    return field(
        default=default, metadata={"section": section, "kinds": kinds, "help": help} | more
    )


_model, _data, _records, _amounts, _fit, _premium = (partial(_setting, name) for name in SECTIONS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """A study's settings. Each is a key of a definition, an argument of `hf.study` and an option.

    `file`, `claims` and `renewals` are each a path or a table, and `previous` a path or a `Study`.
    """

    title: str = _model(TEXT, default="")
    formula: str = _model(
        TEXT, "The counts and their covariates: 'Claims ~ Region + log(Value)'.", default=""
    )
    classes: tuple[str, ...] = _model(
        (list,),
        f"A class to fit; repeat it for several: {CLASSES}.",
        default=SIX_CLASSES,
        option="variance",
    )
    holdout: int | str | datetime.date | None = _model(
        (int, str, datetime.date),
        "The first period to hold out, last (the default) or none.",
        metavar="PERIOD",
    )
    calendar: str | None = _model(
        TEXT, "random-walk or none: a level for each period that all policies share."
    )
    dispersion: str | None = _model(TEXT, "Let beta0 differ by policy: '~ log(SumInsured)'.")
    permanent: bool | None = _model(
        FLAG, "Also try a permanent risk factor. Default: when choosing a class."
    )
    noise: bool | None = _model(
        FLAG, "A white noise on each period's rate. Default: a study tries it from 12 periods."
    )
    extrapolation: str = _model(
        TEXT, "flag (the default), or clip covariates to their fitted range.", default="flag"
    )
    previous: Any = _model(
        TEXT, "Last year's study, to say what has moved.", path=True, metavar="DIR"
    )
    segments: tuple[str, ...] = _model(
        NAMES, "A further column for the report's tables by segment.", default=(), metavar=_COLUMN
    )

    file: Any = _data(TEXT, "Use this data in place of the definition's.", path=True, option="data")
    dataset: str | None = _data(TEXT)
    renewals: Any = _data(
        TEXT,
        f"A file of later periods' rows to price, or {IN_FORCE} for the last period's.",
        path=True,
    )
    entity: str | None = _data(
        TEXT, "The column of policy ids. Leave it out for one series.", metavar=_COLUMN
    )
    time: str = _data(
        TEXT, "The column of periods: years, integers or dates.", default="", metavar=_COLUMN
    )
    exposure: str | None = _data(TEXT, "The column of exposures. Default: 1.", metavar=_COLUMN)
    line: tuple[str, ...] = _data(
        NAMES, "The column of each row's or claim's line of cover.", default=(), metavar=_COLUMN
    )
    repeats: str = _data(
        TEXT, "shared: a policy's rows of one period share its risk factor.", default="refuse"
    )
    period: str | None = _data(
        TEXT, "year, quarter, month, week or day. Default: found from the data."
    )
    reported: Mapping[Any, float] | None = _data(
        (dict,),
        "The share of a period's claims that is reported, as 2024=0.8.",
        metavar="PERIOD=SHARE",
    )
    keep: tuple[str, ...] = _data(NAMES, default=())
    sheet: str | None = _data(TEXT, "The worksheet, when several have data.")
    renewals_sheet: str | None = _data(TEXT, "The worksheet of the renewals.")
    encoding: str | None = _data(TEXT, "For text that is not Unicode or Windows-1252.")
    decimal: str | None = _data(TEXT, "The decimal mark, '.' or ',', if it is in doubt.")

    claims: Any = _records(TEXT, "A listing of claims. FILE then has the policies.", path=True)
    claims_sheet: str | None = _records(TEXT, "The worksheet of the claims.")
    start: str | None = _records(TEXT, "The column of each record's first day.", metavar=_COLUMN)
    end: str | None = _records(TEXT, "The column of each record's last day.", metavar=_COLUMN)
    date: str | None = _records(TEXT, "The column of each claim's date.", metavar=_COLUMN)
    on: str | Sequence[str] | None = _records(
        NAMES, "A further column that finds a claim's record.", metavar=_COLUMN
    )
    as_of: str | datetime.date | None = _records(
        (str, datetime.date), "The last day of the extract."
    )
    claim: str | None = _records(
        TEXT, "The column of claim numbers, if the listing has payments.", metavar=_COLUMN
    )
    amount: str | None = _records(
        TEXT, "The listing's amounts, to reconcile where they are not fitted.", metavar=_COLUMN
    )
    year_start: str | None = _records(TEXT, "When a year starts, as 07-01.")
    advance: tuple[str, ...] = _records(
        NAMES, "A column that goes up by 1 each year, such as an age.", default=(), metavar=_COLUMN
    )
    unmatched: str | None = _records(TEXT, "refuse or drop claims without a record.")

    severity_formula: str | None = _amounts(TEXT, "Fit the amounts: 'Amount ~ Region'.")
    limit: float | str | None = _amounts(
        (*NUMBER, str), "The most that a claim costs: a number or a column."
    )
    threshold: float | Mapping[str, float] | None = _amounts(
        (*NUMBER, dict), "Where the tail of large claims starts."
    )
    nonpositive: str | None = _amounts(TEXT, "refuse or drop amounts of 0 or less.")
    count: str | None = _amounts(
        TEXT, "Without a listing: the number of claims in each row's total.", metavar=_COLUMN
    )
    developed: Mapping[Any, float] | None = _amounts(
        (dict,),
        "The share of their final amount that a period's claims show.",
        metavar="PERIOD=SHARE",
    )
    bands: bool | None = _amounts(
        FLAG, "Let a policy's own amounts count. Default: from 500 claims."
    )

    method: str = _fit(TEXT, "nuts (the default), laplace, mle or two-step.", default="nuts")
    draws: int | None = _fit(WHOLE, "Draws for each chain. Default: 1000.", least=1)
    tune: int | None = _fit(WHOLE, "Tuning steps for each chain. Default: 150 or more.", least=0)
    chains: int | None = _fit(WHOLE, "The number of chains. Default: 4.", least=1)
    target_accept: float | None = _fit(NUMBER, "Raise it towards 1 to remove divergences.")
    correct: str | None = _fit(TEXT, "Correct unreliable LOO terms by moment-match or refit.")
    seed: int = _fit(WHOLE, "The same seed gives the same result. Default: 1.", default=1, least=0)

    severity: float | str | None = _premium(
        (*NUMBER, str), "The mean cost of a claim: a number or a column.", metavar="AMOUNT"
    )
    severity_cv: float | None = _premium(
        NUMBER, "Make claim costs gamma, with this coefficient of variation."
    )
    layer: Sequence[float | str | None] | None = _premium(
        (list,),
        "Pay each claim's part between two amounts or columns. STOP may be empty.",
        metavar="START:STOP",
        parse=_ends,
    )
    principle: str | None = _premium(
        TEXT, "expected-value (the default), standard-deviation or quantile."
    )
    loading: float | None = _premium(
        NUMBER, "The share of the mean, or of the standard deviation, to add."
    )
    quantile: float | None = _premium(NUMBER, "The quantile principle's level. Default: 0.95.")
    min_factor: float | None = _premium(NUMBER, "The lowest experience factor to charge.")
    max_factor: float | None = _premium(NUMBER, "The highest experience factor to charge.")
    expense: float | None = _premium(NUMBER, "A fixed amount to add to each premium.")
    commission: float | None = _premium(NUMBER, "The share of each premium that is paid away.")
    adjust: Mapping[str, Mapping[Any, float]] | None = _premium(
        (dict,),
        "A factor that is selected for one level.",
        metavar="COLUMN:LEVEL=FACTOR",
        parse=_selections,
    )
    current: str | None = _premium(TEXT, "The column of premiums now charged.", metavar=_COLUMN)
    current_basis: str | None = _premium(
        TEXT, "annual or term: what each record's current premium is for."
    )
    max_change: Any = _premium(
        (*NUMBER, list),
        "The largest share by which a premium may move: 0.25, or down and up as -0.1:0.2.",
        metavar="SHARE",
        parse=_share_or_ends,
    )
    target_change: float | None = _premium(NUMBER, "The share by which the renewed total moves.")
    rebalance: bool | str | None = _premium(
        (bool, str), "true restores the total before any limit; current keeps today's total."
    )
    min_premium: float | None = _premium(NUMBER, "The lowest premium to charge.")


SETTINGS = {each.name: Setting(each.name, **each.metadata) for each in fields(Settings)}
KEYS = {name: [key for key in SETTINGS if SETTINGS[key].section == name] for name in SECTIONS}
SOURCES = [name for name, setting in SETTINGS.items() if setting.path]
MODEL = (
    "entity",
    "exposure",
    "calendar",
    "dispersion",
    "repeats",
    "period",
    "reported",
    "line",
    "noise",
)
SAMPLER = ("draws", "tune", "chains", "target_accept")
READING = ("sheet", "encoding", "decimal")


def take(settings: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: settings.pop(name) for name in names if name in settings}


def section_of(key: str) -> str:
    if key not in SETTINGS:
        near = get_close_matches(key, [*SETTINGS, *SECTIONS, "priors"], 1)
        fix = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(SETTINGS)}."
        raise DataError(f"There is no setting {key!r}. {fix}")
    return SETTINGS[key].section
