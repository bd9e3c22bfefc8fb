"""Options that several commands share."""

from contextlib import suppress
from typing import Annotated, Any

from typer import Option


def _group(panel: str) -> Any:
    return lambda text, **more: Option(help=text, rich_help_panel=panel, show_default=False, **more)


model, fitting, premium, reading = map(_group, ("Model", "Fitting", "Premiums", "Reading files"))

FORMULA = "The counts and their covariates: 'Claims ~ Region + log(SumInsured)'."
TIME = "The column of periods: years, integers or dates."
CLASSES = (
    "independent, shared, increasing, decreasing, bounded, converging, constant or time-varying"
)

Entity = Annotated[
    str | None, model("The column of policy ids. Leave it out for one series.", metavar="COLUMN")
]
Exposure = Annotated[str | None, model("The column of exposures. Default: 1.", metavar="COLUMN")]

Method = Annotated[str | None, fitting("nuts (the default), laplace, mle or two-step.")]
Draws = Annotated[int | None, fitting("Draws for each chain. Default: 1000.", min=1)]
Tune = Annotated[int | None, fitting("Tuning steps for each chain. Default: 150 or more.", min=0)]
Chains = Annotated[int | None, fitting("The number of chains. Default: 4.", min=1)]
TargetAccept = Annotated[float | None, fitting("Raise it towards 1 to remove divergences.")]
Correct = Annotated[str | None, fitting("Mend unreliable LOO terms by moment-match or refit.")]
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

Sheet = Annotated[str | None, reading("The worksheet, when several have data.")]
Encoding = Annotated[str | None, reading("For text that is not Unicode or Windows-1252.")]
Decimal = Annotated[str | None, reading("The decimal mark, '.' or ',', if it is in doubt.")]

SAMPLER = ("draws", "tune", "chains", "target_accept")
READING = ("sheet", "encoding", "decimal")
PREMIUM = (
    "severity",
    "severity_cv",
    "principle",
    "loading",
    "quantile",
    "min_factor",
    "max_factor",
)


def given(values: dict[str, Any], names: tuple[str, ...] | None = None) -> dict[str, Any]:
    """The options that the user has set. A severity that reads as a number is one."""
    found = {k: v for k, v in values.items() if v not in (None, []) and k in (names or values)}
    with suppress(KeyError, ValueError):
        found["severity"] = float(found["severity"])
    return found
