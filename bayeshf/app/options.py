"""Options that several commands share."""

from contextlib import suppress
from typing import Annotated, Any

from typer import Option


def _group(panel: str) -> Any:
    return lambda text, **more: Option(help=text, rich_help_panel=panel, show_default=False, **more)


model, fitting, premium, reading = map(_group, ("Model", "Fitting", "Premiums", "Reading files"))
records = _group("Raw records and claim amounts")

FORMULA = "The counts and their covariates: 'Claims ~ Region + log(SumInsured)'."
TIME = "The column of periods: years, integers or dates."
CLASSES = (
    "independent, shared, increasing, decreasing, bounded, converging, constant or time-varying"
)

Entity = Annotated[
    str | None, model("The column of policy ids. Leave it out for one series.", metavar="COLUMN")
]
Exposure = Annotated[str | None, model("The column of exposures. Default: 1.", metavar="COLUMN")]

Calendar = Annotated[
    str | None, model("random-walk or none: a level for each period that all policies share.")
]
Dispersion = Annotated[str | None, model("Let beta0 differ by policy: '~ log(SumInsured)'.")]
Repeats = Annotated[
    str | None, model("shared: a policy's rows of one period share its risk factor.")
]
Line = Annotated[
    list[str] | None, model("The column of each row's or claim's line of cover.", metavar="COLUMN")
]
Period = Annotated[
    str | None, model("year, quarter, month, week or day. Default: found from the data.")
]
Reported = Annotated[
    list[str] | None,
    model("The share of a period's claims that is reported, as 2024=0.8.", metavar="PERIOD=SHARE"),
]

Method = Annotated[str | None, fitting("nuts (the default), laplace, mle or two-step.")]
Draws = Annotated[int | None, fitting("Draws for each chain. Default: 1000.", min=1)]
Tune = Annotated[int | None, fitting("Tuning steps for each chain. Default: 150 or more.", min=0)]
Chains = Annotated[int | None, fitting("The number of chains. Default: 4.", min=1)]
TargetAccept = Annotated[float | None, fitting("Raise it towards 1 to remove divergences.")]
Correct = Annotated[str | None, fitting("Correct unreliable LOO terms by moment-match or refit.")]
Seed = Annotated[int | None, fitting("The same seed gives the same result. Default: 1.", min=0)]
Scheduler = Annotated[
    str | None,
    fitting("Run on this Dask scheduler's cluster. The data is then Parquet.", metavar="ADDRESS"),
]

Severity = Annotated[
    str | None, premium("The mean cost of a claim: a number or a column.", metavar="AMOUNT")
]
SeverityCv = Annotated[
    float | None, premium("Make claim costs gamma, with this coefficient of variation.")
]
Principle = Annotated[
    str | None, premium("expected-value (the default), standard-deviation or quantile.")
]
Loading = Annotated[
    float | None, premium("The share of the mean, or of the standard deviation, to add.")
]
Quantile = Annotated[float | None, premium("The quantile principle's level. Default: 0.95.")]
MinFactor = Annotated[float | None, premium("The lowest experience factor to charge.")]
MaxFactor = Annotated[float | None, premium("The highest experience factor to charge.")]
Current = Annotated[str | None, premium("The column of premiums now charged.", metavar="COLUMN")]
MaxChange = Annotated[float | None, premium("The largest share by which a premium may move.")]
Rebalance = Annotated[
    str | None, premium("true restores the total before any limit; current keeps today's total.")
]
CurrentBasis = Annotated[
    str | None, premium("annual or term: what each record's current premium is for.")
]
Expense = Annotated[float | None, premium("A fixed amount to add to each premium.")]
Commission = Annotated[float | None, premium("The share of each premium that is paid away.")]
MinPremium = Annotated[float | None, premium("The lowest premium to charge.")]
Extrapolation = Annotated[
    str | None, premium("flag (the default), or clip covariates to their fitted range.")
]

Sheet = Annotated[str | None, reading("The worksheet, when several have data.")]
Encoding = Annotated[str | None, reading("For text that is not Unicode or Windows-1252.")]
Decimal = Annotated[str | None, reading("The decimal mark, '.' or ',', if it is in doubt.")]


def given(values: dict[str, Any]) -> dict[str, Any]:
    """The options that the user has set, in the form that the library takes them."""
    found = {name: value for name, value in values.items() if value not in (None, [])}
    for name in ("severity", "limit"):  # a number, or else a column
        with suppress(KeyError, ValueError):
            found[name] = float(found[name])
    if "rebalance" in found:
        found["rebalance"] = {"true": True, "false": False}.get(
            found["rebalance"].lower(), found["rebalance"]
        )
    if "reported" in found:
        found["reported"] = dict(pair.partition("=")[::2] for pair in found["reported"])
    return found
