"""Every setting of a study, once. A definition's keys, `hf.study` and the options follow from it.

This module imports nothing heavy, so that `--help` takes no time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from difflib import get_close_matches
from typing import Any

from bayeshf.errors import DataError

SIX_CLASSES = ("independent", "shared", "increasing", "decreasing", "bounded", "constant")
CLASSES = f"{', '.join(SIX_CLASSES)}, converging or time-varying"
IN_FORCE = "in-force"
TEXT, FLAG, WHOLE, NUMBER, NAMES = (str,), (bool,), (int,), (int, float), (str, list)


@dataclass(frozen=True)
class Setting:
    """One key of a definition, which is also an argument of `hf.study` and an option.

    Attributes
    ----------
    kinds
        The types that a definition may give it.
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
    kinds: tuple[type, ...]
    help: str = ""
    default: Any = None
    path: bool = False
    option: str | None = None
    metavar: str | None = None
    least: int | None = None
    parse: Callable[[Any], Any] | None = None


def _column(name: str, text: str, kinds: tuple[type, ...] = TEXT, default: Any = None) -> Setting:
    return Setting(name, kinds, text, default, metavar="COLUMN")


def _by_period(name: str, text: str) -> Setting:
    return Setting(name, (dict,), text, metavar="PERIOD=SHARE")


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


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


SECTIONS: dict[str, list[Setting]] = {
    "": [
        Setting("title", TEXT, default=""),
        Setting(
            "formula", TEXT, "The counts and their covariates: 'Claims ~ Region + log(Value)'."
        ),
        Setting(
            "classes",
            (list,),
            f"A class to fit; repeat it for several: {CLASSES}.",
            SIX_CLASSES,
            option="variance",
        ),
        Setting(
            "holdout",
            (int, str, date),
            "The first period to hold out, last (the default) or none.",
            metavar="PERIOD",
        ),
        Setting(
            "calendar",
            TEXT,
            "random-walk or none: a level for each period that all policies share.",
        ),
        Setting("dispersion", TEXT, "Let beta0 differ by policy: '~ log(SumInsured)'."),
        Setting(
            "permanent", FLAG, "Also try a permanent risk factor. Default: when choosing a class."
        ),
        Setting(
            "extrapolation",
            TEXT,
            "flag (the default), or clip covariates to their fitted range.",
            "flag",
        ),
        Setting(
            "previous", TEXT, "Last year's study, to say what has moved.", path=True, metavar="DIR"
        ),
        _column("segments", "A further column for the report's tables by segment.", NAMES, ()),
    ],
    "data": [
        Setting(
            "file", TEXT, "Use this data in place of the definition's.", path=True, option="data"
        ),
        Setting("dataset", TEXT),
        Setting(
            "renewals",
            TEXT,
            f"A file of later periods' rows to price, or {IN_FORCE} for the last period's.",
            path=True,
        ),
        _column("entity", "The column of policy ids. Leave it out for one series."),
        _column("time", "The column of periods: years, integers or dates."),
        _column("exposure", "The column of exposures. Default: 1."),
        _column("line", "The column of each row's or claim's line of cover.", NAMES, ()),
        Setting(
            "repeats",
            TEXT,
            "shared: a policy's rows of one period share its risk factor.",
            "refuse",
        ),
        Setting("period", TEXT, "year, quarter, month, week or day. Default: found from the data."),
        _by_period("reported", "The share of a period's claims that is reported, as 2024=0.8."),
        Setting("keep", NAMES, default=()),
        Setting("sheet", TEXT, "The worksheet, when several have data."),
        Setting("renewals_sheet", TEXT, "The worksheet of the renewals."),
        Setting("encoding", TEXT, "For text that is not Unicode or Windows-1252."),
        Setting("decimal", TEXT, "The decimal mark, '.' or ',', if it is in doubt."),
    ],
    "records": [
        Setting("claims", TEXT, "A listing of claims. FILE then has the policies.", path=True),
        Setting("claims_sheet", TEXT, "The worksheet of the claims."),
        _column("start", "The column of each record's first day."),
        _column("end", "The column of each record's last day."),
        _column("date", "The column of each claim's date."),
        _column("on", "A further column that finds a claim's record.", NAMES),
        Setting("as_of", (str, date), "The last day of the extract."),
        _column("claim", "The column of claim numbers, if the listing has payments."),
        _column("amount", "The listing's amounts, to reconcile where they are not fitted."),
        Setting("year_start", TEXT, "When a year starts, as 07-01."),
        _column("advance", "A column that goes up by 1 each year, such as an age.", NAMES, ()),
        Setting("unmatched", TEXT, "refuse or drop claims without a record."),
    ],
    "amounts": [
        Setting("severity_formula", TEXT, "Fit the amounts: 'Amount ~ Region'."),
        Setting("limit", (*NUMBER, str), "The most that a claim costs: a number or a column."),
        Setting("threshold", (*NUMBER, dict), "Where the tail of large claims starts."),
        Setting("nonpositive", TEXT, "refuse or drop amounts of 0 or less."),
        _column("count", "Without a listing: the number of claims in each row's total."),
        _by_period("developed", "The share of their final amount that a period's claims show."),
        Setting("bands", FLAG, "Let a policy's own amounts count. Default: from 500 claims."),
    ],
    "fit": [
        Setting("method", TEXT, "nuts (the default), laplace, mle or two-step.", "nuts"),
        Setting("draws", WHOLE, "Draws for each chain. Default: 1000.", least=1),
        Setting("tune", WHOLE, "Tuning steps for each chain. Default: 150 or more.", least=0),
        Setting("chains", WHOLE, "The number of chains. Default: 4.", least=1),
        Setting("target_accept", NUMBER, "Raise it towards 1 to remove divergences."),
        Setting("correct", TEXT, "Correct unreliable LOO terms by moment-match or refit."),
        Setting("seed", WHOLE, "The same seed gives the same result. Default: 1.", 1, least=0),
    ],
    "premium": [
        Setting(
            "severity",
            (*NUMBER, str),
            "The mean cost of a claim: a number or a column.",
            metavar="AMOUNT",
        ),
        Setting(
            "severity_cv", NUMBER, "Make claim costs gamma, with this coefficient of variation."
        ),
        Setting(
            "layer",
            (list,),
            "Pay each claim's part between two amounts or columns. STOP may be empty.",
            metavar="START:STOP",
            parse=_ends,
        ),
        Setting("principle", TEXT, "expected-value (the default), standard-deviation or quantile."),
        Setting("loading", NUMBER, "The share of the mean, or of the standard deviation, to add."),
        Setting("quantile", NUMBER, "The quantile principle's level. Default: 0.95."),
        Setting("min_factor", NUMBER, "The lowest experience factor to charge."),
        Setting("max_factor", NUMBER, "The highest experience factor to charge."),
        Setting("expense", NUMBER, "A fixed amount to add to each premium."),
        Setting("commission", NUMBER, "The share of each premium that is paid away."),
        Setting(
            "adjust",
            (dict,),
            "A factor that is selected for one level.",
            metavar="COLUMN:LEVEL=FACTOR",
            parse=_selections,
        ),
        _column("current", "The column of premiums now charged."),
        Setting(
            "current_basis", TEXT, "annual or term: what each record's current premium is for."
        ),
        Setting("max_change", NUMBER, "The largest share by which a premium may move."),
        Setting(
            "rebalance",
            (bool, str),
            "true restores the total before any limit; current keeps today's total.",
        ),
        Setting("min_premium", NUMBER, "The lowest premium to charge."),
    ],
}
SETTINGS = {setting.name: setting for section in SECTIONS.values() for setting in section}
KEYS = {name: [setting.name for setting in section] for name, section in SECTIONS.items()}
SOURCES = [name for name, setting in SETTINGS.items() if setting.path]
MODEL = ("entity", "exposure", "calendar", "dispersion", "repeats", "period", "reported", "line")
SAMPLER = ("draws", "tune", "chains", "target_accept")
READING = ("sheet", "encoding", "decimal")


def take(settings: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: settings.pop(name) for name in names if name in settings}


def section_of(key: str) -> str:
    if key not in SETTINGS:
        near = get_close_matches(key, [*SETTINGS, *SECTIONS, "priors"], 1)
        fix = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(SETTINGS)}."
        raise DataError(f"There is no setting {key!r}. {fix}")
    return next(section for section, names in KEYS.items() if key in names)
