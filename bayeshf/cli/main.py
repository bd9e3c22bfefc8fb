"""The `bayeshf` command: its arguments and help. `commands` does the work, and is imported late."""

import gc
import inspect
import io
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import bayeshf
from bayeshf.cli.console import plain_errors
from bayeshf.studies.settings import (
    CLASSES,
    IN_FORCE,
    KEYS,
    MODEL,
    READING,
    SAMPLER,
    SETTINGS,
    Setting,
    number_or_text,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
Folder = Annotated[
    Path | None,
    Option("--output", "-o", metavar="DIR", help="The folder for the report, tables and fit."),
]
Table = Annotated[
    Path | None,
    Option("--output", "-o", help="A .csv, .tsv, .xlsx or .parquet file. Default: print CSV."),
]
Level = Annotated[float, Option(help="The probability that each interval holds.")]
Explain = Annotated[Path | None, Option(help="Also write each price, step by step, to this file.")]
Scheduler = Annotated[
    str | None,
    Option(
        help="Run on this Dask scheduler's cluster. The data is then Parquet.", metavar="ADDRESS"
    ),
]


_PANELS = {
    "": "Model",
    "data": "Data and files",
    "records": "Raw records",
    "amounts": "Claim amounts",
    "fit": "Fitting",
    "premium": "Premiums",
}


def _option(name: str) -> Any:
    """The option of a setting, for an annotation."""
    setting, panel = SETTINGS[name], _PANELS[SETTINGS[name].section]
    shown: dict[str, Any] = {"metavar": setting.metavar, "min": setting.least}
    return Option(help=setting.help, rich_help_panel=panel, show_default=False, **shown)


def _with_options[F: Callable[..., Any]](*names: str) -> Callable[[F], F]:
    """Give a command an option for each of these settings. It receives them as `**settings`."""

    def decorate(command: Any) -> Any:
        *own, _ = inspect.signature(command).parameters.values()
        for setting in (SETTINGS[name] for name in names if SETTINGS[name].help):
            name = setting.option or setting.name
            annotation: Any = Annotated[_kind(setting) | None, _option(setting.name)]
            keyword = inspect.Parameter.KEYWORD_ONLY
            own.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
        command.__signature__ = inspect.Signature(own)
        command.__annotations__ = {each.name: each.annotation for each in own}
        return command

    return decorate


def _kind(setting: Setting) -> Any:
    """The type that Typer reads. A value that may be text or something else is read as text."""
    kinds = set(setting.kinds)
    if setting.path:
        return Path
    if kinds == {dict} or (list in kinds and setting.parse is None):
        return list[str]
    if list in kinds:
        return str
    return next((kind for kind in (str, float, int, bool) if kind in kinds), str)


def _given(values: dict[str, Any]) -> dict[str, Any]:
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


def _run(command: str, settings: dict[str, Any], **own: Any) -> None:
    with plain_errors([*own, *settings]):
        commands = import_module("bayeshf.cli.commands")  # here, so that --help needs no pandas
        getattr(commands, command)(_given(own | settings))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayeshf {bayeshf.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian experience rating: from a claims extract to next period's premiums."""


@app.command()
@_with_options("calendar", *KEYS["fit"])
def demo(output: Folder = None, **settings: Any) -> None:
    """Go from simulated records and claims to a tariff, and show the truth beside the estimates.

    It needs no file and no network. The results go to bayeshf-demo.
    """
    _run("demo", settings, output=output)


@app.command()
@_with_options(*SETTINGS)
def study(
    source: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A model definition (.toml), or a CSV, Excel or Parquet file."
        ),
    ],
    output: Folder = None,
    download: Annotated[bool, Option(help="Fetch the LGPIF data if it is absent.")] = False,
    **settings: Any,
) -> None:
    """Fit the variance classes, compare and check them, price, and write an HTML report.

    Options override a definition's settings. A data file needs --formula, --entity and --time, or
    --claims, --start and --end in place of --time. A Bayesian study has the walk by default.

    Example: bayeshf study claims.csv --formula 'Claims ~ Region' --entity Policy --time Year
    """
    _run("study", settings, source=source, output=output, download=download)


@app.command()
@_with_options(
    *(name for name in KEYS["premium"] if name not in ("rebalance", "target_change")),
    "extrapolation",
    *READING,
)
def quote(
    saved: Annotated[Path, Argument(metavar="FOLDER", help="A study's folder.")],
    new: Annotated[Path, Argument(metavar="FILE", help="The risks, with the study's columns.")],
    output: Table = None,
    explain: Explain = None,
    level: Level = 0.9,
    **settings: Any,
) -> None:
    """Give each row one price, for its own term, from a saved study.

    No price depends on another row. The study's loading, caps and off-balance factor apply, unless
    options here replace them.

    Example: bayeshf quote study quotes.csv -o prices.csv --explain steps.csv
    """
    _run("quote", settings, saved=saved, new=new, output=output, explain=explain, level=level)


@app.command()
@_with_options(*MODEL, "method", *SAMPLER, "seed", *READING)
def fit(
    data: Annotated[
        Path, Argument(metavar="DATA", help="A CSV, Excel or Parquet file of past claims.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The file for the fit, such as fit.nc.")],
    formula: Annotated[str, _option("formula")],
    time: Annotated[str, _option("time")],
    variance: Annotated[str, Option(help=f"One of {CLASSES}.")] = "constant",
    scheduler: Scheduler = None,
    **settings: Any,
) -> None:
    """Fit one variance class, print its estimates, and save it for `bayeshf forecast`.

    Example: bayeshf fit claims.csv --formula 'Claims ~ Area' --entity Policy --time Year -o fit.nc
    """
    settings |= {"formula": formula, "time": time, "variance": variance}
    _run("fit", settings, data=data, output=output, scheduler=scheduler)


@app.command()
@_with_options(*KEYS["premium"], "extrapolation", "reported", *READING)
def forecast(
    saved: Annotated[Path, Argument(metavar="FIT", help="A study's folder, or a saved fit.")],
    new: Annotated[
        Path | None,
        Argument(metavar="NEW", help="Records like the study's, or rows of later periods."),
    ] = None,
    output: Table = None,
    level: Level = 0.9,
    horizon: Annotated[
        int | None, Option(help="In place of NEW, so many periods after the last fitted one.")
    ] = None,
    quantiles: Annotated[
        str | None, Option(help="Further quantiles of each count, as 0.1,0.5,0.9.")
    ] = None,
    update: Annotated[
        Path | None, Option(help="First take in this file's later periods, with their counts.")
    ] = None,
    severity_fit: Annotated[
        Path | None, Option(help="A study's severity.nc, in place of --severity.")
    ] = None,
    explain: Explain = None,
    seed: Annotated[
        int | None, Option(help="Has no effect: a saved fit always gives the same forecasts.")
    ] = None,
    scheduler: Scheduler = None,
    **settings: Any,
) -> None:
    """Renew an extract as a saved study does, or forecast rows from a saved fit.

    A study keeps its severity, loading and caps, unless options here replace them. For a price of
    each row as it stands, use `bayeshf quote`.

    Example: bayeshf forecast study policies.csv -o premiums.csv --explain steps.csv

    Example: bayeshf forecast fit.nc --horizon 12 --quantiles 0.1,0.5,0.9

    Example: bayeshf forecast fit.nc renewals.csv --severity 4000 --loading 0.1 -o premiums.xlsx
    """
    settings |= {"update": update, "severity_fit": severity_fit, "scheduler": scheduler}
    settings |= {"horizon": horizon, "quantiles": quantiles}
    _run("forecast", settings, saved=saved, new=new, output=output, explain=explain, level=level)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a pipe on Windows cannot encode every label
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The libraries' million objects last as long as the process, so few passes need go over them.
    gc.set_threshold(200_000)
    try:
        app(prog_name="bayeshf")
    finally:
        gc.freeze()
