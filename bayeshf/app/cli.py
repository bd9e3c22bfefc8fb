"""The `bayeshf` command: its arguments and help. `commands` does the work, and is imported late."""

from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import bayeshf
from bayeshf.app import options as o
from bayeshf.app.console import plain_errors

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
Folder = Annotated[
    Path | None,
    Option("--output", "-o", metavar="DIR", help="The folder for the report, tables and fit."),
]


def _run(command: str, arguments: dict[str, Any]) -> None:
    with plain_errors(arguments):
        commands = import_module("bayeshf.app.commands")  # here, so that --help needs no pandas

        getattr(commands, command)(o.given(arguments))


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
def demo(
    output: Folder = None,
    method: o.Method = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    correct: o.Correct = None,
    seed: o.Seed = None,
    calendar: o.Calendar = None,
) -> None:
    """Go from simulated records and claims to a tariff, and show the truth beside the estimates.

    It needs no file and no network. The results go to bayeshf-demo.
    """
    _run("demo", locals())


@app.command()
def study(
    source: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A model definition (.toml), or a CSV, Excel or Parquet file."
        ),
    ],
    output: Folder = None,
    formula: Annotated[str | None, o.model(o.FORMULA)] = None,
    entity: o.Entity = None,
    time: Annotated[str | None, o.model(o.TIME, metavar="COLUMN")] = None,
    exposure: o.Exposure = None,
    variance: Annotated[
        list[str] | None, o.model(f"A class to fit; repeat it for several: {o.CLASSES}.")
    ] = None,
    holdout: Annotated[
        str | None,
        o.model("The first period to hold out, last (the default) or none.", metavar="PERIOD"),
    ] = None,
    calendar: o.Calendar = None,
    dispersion: o.Dispersion = None,
    repeats: o.Repeats = None,
    period: o.Period = None,
    reported: o.Reported = None,
    line: o.Line = None,
    permanent: Annotated[
        bool | None, o.model("Also try a permanent risk factor. Default: when choosing a class.")
    ] = None,
    claims: Annotated[
        Path | None, o.records("A listing of claims. FILE then has the policies.")
    ] = None,
    start: Annotated[str | None, o.records("The column of each record's first day.")] = None,
    end: Annotated[str | None, o.records("The column of each record's last day.")] = None,
    date: Annotated[str | None, o.records("The column of each claim's date.")] = None,
    on: Annotated[
        list[str] | None, o.records("A further column that finds a claim's record.")
    ] = None,
    as_of: Annotated[str | None, o.records("The last day of the extract.")] = None,
    claim: Annotated[
        str | None, o.records("The column of claim numbers, if the listing has payments.")
    ] = None,
    amount: Annotated[
        str | None, o.records("The listing's amounts, to reconcile where they are not fitted.")
    ] = None,
    year_start: Annotated[str | None, o.records("When a year starts, as 07-01.")] = None,
    advance: Annotated[
        list[str] | None, o.records("A column that goes up by 1 each year, such as an age.")
    ] = None,
    unmatched: Annotated[str | None, o.records("refuse or drop claims without a record.")] = None,
    severity_formula: Annotated[
        str | None, o.records("Fit the amounts: 'Amount ~ Region'.")
    ] = None,
    limit: Annotated[
        str | None, o.records("The most that a claim costs: a number or a column.")
    ] = None,
    threshold: Annotated[float | None, o.records("Where the tail of large claims starts.")] = None,
    nonpositive: Annotated[str | None, o.records("refuse or drop amounts of 0 or less.")] = None,
    count: Annotated[
        str | None, o.records("Without a listing: the number of claims in each row's total.")
    ] = None,
    bands: Annotated[
        bool | None, o.records("Let a policy's own amounts count. Default: from 500 claims.")
    ] = None,
    method: o.Method = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    target_accept: o.TargetAccept = None,
    correct: o.Correct = None,
    seed: o.Seed = None,
    renewals: Annotated[Path | None, o.premium("A file of later periods' rows to price.")] = None,
    severity: o.Severity = None,
    severity_cv: o.SeverityCv = None,
    principle: o.Principle = None,
    loading: o.Loading = None,
    quantile: o.Quantile = None,
    min_factor: o.MinFactor = None,
    max_factor: o.MaxFactor = None,
    current: o.Current = None,
    max_change: o.MaxChange = None,
    rebalance: o.Rebalance = None,
    current_basis: o.CurrentBasis = None,
    expense: o.Expense = None,
    commission: o.Commission = None,
    min_premium: o.MinPremium = None,
    previous: Annotated[
        Path | None, o.premium("Last year's study, to say what has moved.", metavar="DIR")
    ] = None,
    extrapolation: o.Extrapolation = None,
    claims_sheet: Annotated[str | None, o.reading("The worksheet of the claims.")] = None,
    renewals_sheet: Annotated[str | None, o.reading("The worksheet of the renewals.")] = None,
    data: Annotated[Path | None, o.reading("Use this data in place of the definition's.")] = None,
    download: Annotated[bool, o.reading("Fetch the LGPIF data if it is absent.")] = False,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
) -> None:
    """Fit the variance classes, compare and check them, price, and write an HTML report.

    Options override a definition's settings. A data file needs --formula, --entity and --time, or
    --claims, --start and --end in place of --time. A Bayesian study has the walk by default.

    Example: bayeshf study claims.csv --formula 'Claims ~ Region' --entity Policy --time Year
    """
    _run("study", locals())


@app.command()
def fit(
    data: Annotated[
        Path, Argument(metavar="DATA", help="A CSV, Excel or Parquet file of past claims.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The file for the fit, such as fit.nc.")],
    formula: Annotated[str, o.model(o.FORMULA)],
    time: Annotated[str, o.model(o.TIME, metavar="COLUMN")],
    entity: o.Entity = None,
    exposure: o.Exposure = None,
    variance: Annotated[str, o.model(f"One of {o.CLASSES}. Default: constant.")] = "constant",
    calendar: o.Calendar = None,
    dispersion: o.Dispersion = None,
    repeats: o.Repeats = None,
    period: o.Period = None,
    reported: o.Reported = None,
    line: o.Line = None,
    method: o.Method = None,
    draws: o.Draws = None,
    tune: o.Tune = None,
    chains: o.Chains = None,
    target_accept: o.TargetAccept = None,
    seed: o.Seed = None,
    scheduler: o.Scheduler = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
) -> None:
    """Fit one variance class, print its estimates, and save it for `bayeshf forecast`.

    Example: bayeshf fit claims.csv --formula 'Claims ~ Area' --entity Policy --time Year -o fit.nc
    """
    _run("fit", locals())


@app.command()
def forecast(
    saved: Annotated[Path, Argument(metavar="FIT", help="A study's folder, or a saved fit.")],
    new: Annotated[
        Path, Argument(metavar="NEW", help="Records like the study's, or rows of later periods.")
    ],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .csv, .tsv, .xlsx or .parquet file. Default: print CSV."),
    ] = None,
    level: Annotated[float, Option(help="The probability that each interval holds.")] = 0.9,
    update: Annotated[
        Path | None, Option(help="First take in this file's later periods, with their counts.")
    ] = None,
    severity: o.Severity = None,
    severity_cv: o.SeverityCv = None,
    principle: o.Principle = None,
    loading: o.Loading = None,
    quantile: o.Quantile = None,
    min_factor: o.MinFactor = None,
    max_factor: o.MaxFactor = None,
    severity_fit: Annotated[
        Path | None, o.premium("A study's severity.nc, in place of --severity.")
    ] = None,
    current: o.Current = None,
    max_change: o.MaxChange = None,
    rebalance: o.Rebalance = None,
    current_basis: o.CurrentBasis = None,
    expense: o.Expense = None,
    commission: o.Commission = None,
    min_premium: o.MinPremium = None,
    explain: Annotated[
        Path | None, o.premium("Also write each price, step by step, to this file.")
    ] = None,
    extrapolation: o.Extrapolation = None,
    reported: o.Reported = None,
    seed: Annotated[
        int | None, o.fitting("Has no effect: a saved fit always gives the same forecasts.")
    ] = None,
    scheduler: o.Scheduler = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
) -> None:
    """Price records as a saved study does, or forecast rows from a saved fit.

    A study keeps its severity, loading and caps, unless options here replace them.

    Example: bayeshf forecast study quotes.csv -o premiums.csv --explain steps.csv

    Example: bayeshf forecast fit.nc renewals.csv --severity 4000 --loading 0.1 -o premiums.xlsx
    """
    _run("forecast", locals())


def main() -> None:
    app(prog_name="bayeshf")
