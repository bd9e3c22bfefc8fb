"""The `bayeshf` command: its arguments and help. `commands` does the work, and is imported late."""

import gc
import io
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import bayeshf
from bayeshf.cli.console import plain_errors
from bayeshf.cli.options import given, option, with_options
from bayeshf.studies.settings import CLASSES, KEYS, MODEL, READING, SAMPLER, SETTINGS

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


def _run(command: str, settings: dict[str, Any], **own: Any) -> None:
    with plain_errors([*own, *settings]):
        commands = import_module("bayeshf.cli.commands")  # here, so that --help needs no pandas
        getattr(commands, command)(given(own | settings))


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
@with_options("calendar", *KEYS["fit"])
def demo(output: Folder = None, **settings: Any) -> None:
    """Go from simulated records and claims to a tariff, and show the truth beside the estimates.

    It needs no file and no network. The results go to bayeshf-demo.
    """
    _run("demo", settings, output=output)


@app.command()
@with_options(*SETTINGS)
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
@with_options(*(name for name in KEYS["premium"] if name != "rebalance"), "extrapolation", *READING)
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
@with_options(*MODEL, "method", *SAMPLER, "seed", *READING)
def fit(
    data: Annotated[
        Path, Argument(metavar="DATA", help="A CSV, Excel or Parquet file of past claims.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The file for the fit, such as fit.nc.")],
    formula: Annotated[str, option("formula")],
    time: Annotated[str, option("time")],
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
@with_options(*KEYS["premium"], "extrapolation", "reported", *READING)
def forecast(
    saved: Annotated[Path, Argument(metavar="FIT", help="A study's folder, or a saved fit.")],
    new: Annotated[
        Path, Argument(metavar="NEW", help="Records like the study's, or rows of later periods.")
    ],
    output: Table = None,
    level: Level = 0.9,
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

    Example: bayeshf forecast fit.nc renewals.csv --severity 4000 --loading 0.1 -o premiums.xlsx
    """
    settings |= {"update": update, "severity_fit": severity_fit, "scheduler": scheduler}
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
