"""A study: fit several classes, compare them, check them on a holdout, and price with one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf import checks
from bayeshf.amounts.severity import SeverityFit, cost_model
from bayeshf.app.definition import SAMPLER, Definition, read_settings
from bayeshf.app.findings import Findings, Holdout, Prices
from bayeshf.app.inputs import Inputs, read_inputs
from bayeshf.app.pricing import forecast_table, warn_of_extrapolation
from bayeshf.app.ranking import FEWEST_ENTITIES, rank
from bayeshf.app.report import EXTREME_FACTOR, LARGEST_COUNT
from bayeshf.app.result import Study
from bayeshf.core.arrays import Array
from bayeshf.core.classes import variance_class
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError, about, collected, warn
from bayeshf.estimators.methods import POINT_METHODS
from bayeshf.fit import Fit, fitted_of, priced
from bayeshf.inference.declaration import DYNAMICS
from bayeshf.inference.problem import WALK, InMemory, Problem
from bayeshf.model import Model, model_of
from bayeshf.pricing.premiums import Pricing
from bayeshf.pricing.tariff import tariff
from bayeshf.pricing.totals import totals
from bayeshf.pricing.workbook import EXCEL_ROWS
from bayeshf.results import forecast, rowchecks
from bayeshf.results.distributions import Columns, Piece

type Stage = Callable[[str], AbstractContextManager[Any]]
"""Shows that a named piece of work has begun and ended."""
_MANY_CLAIMS = 30


def study(source: Any, **settings: Any) -> Study:
    """Do what `bayeshf study` does, and return the result in place of writing it.

    Parameters
    ----------
    source
        The path of a definition (`.toml`) or of a data file, or a table.
    **settings
        Any key of a definition or option of the command, such as `formula`, `entity`, `time`,
        `variance` or `method`. They override a definition's. `data`, `claims` and `renewals` may
        each be a path or a table. The seed is `seed` or `random_seed`.

    Examples
    --------
    >>> import bayeshf as hf
    >>> data = hf.datasets.simulated_portfolio(300)
    >>> roles = {"entity": "Policy", "time": "Year"}
    >>> result = hf.study(data, formula="Claims ~ 1", **roles, variance="shared", method="mle")
    >>> result.fit.model.variance
    'shared'
    """
    result = Study(run(define(source, settings), lambda _: nullcontext(), progressbar=False))
    for note in result.warnings:
        warn(note)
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
        if isinstance(given[key], str | PathLike):
            given[key] = Path(given[key]).expanduser()
    if not isinstance(source, str | PathLike):
        return Definition.of({"title": "Study", "file": source} | given)
    path = Path(source).expanduser()
    settings = (
        read_settings(path)
        if path.suffix.lower() == ".toml"
        else {"title": path.name, "file": path}
    )
    if given.get("method", settings.get("method")) != settings.get("method"):
        settings = {key: value for key, value in settings.items() if key not in SAMPLER}
    return Definition.of(settings | given)


class _Log:
    """Shows each stage, keeps its warnings for the report, and says what its errors are about."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.subjects: dict[str, dict[str, None]] = {}

    @contextmanager
    def __call__(self, doing: str, subject: str, named_in_errors: bool = True) -> Iterator[None]:
        naming = about(subject) if named_in_errors else nullcontext()
        with self.stage(doing), collected() as notes, naming:
            yield
        for note in notes:
            self.subjects.setdefault(note, {})[subject] = None

    @property
    def warnings(self) -> list[str]:
        """Each note once, behind all the subjects that it came up for."""
        return [f"{', '.join(subjects)}: {note}" for note, subjects in self.subjects.items()]


def run(
    definition: Definition,
    stage: Stage,
    progressbar: bool,
    truth: Mapping[str, float] | None = None,
) -> Findings:
    log, fits, severity, holdout, prices = _Log(stage), {}, None, None, None
    with log("Reading and checking the data", "Data", named_in_errors=False):
        inputs = read_inputs(definition)
        models = _models(definition, inputs, inputs.train, definition.classes)
    options = {"random_seed": definition.seed, "progressbar": progressbar, **definition.sampler}
    for number, (name, model) in enumerate(models.items(), 1):
        with log(f"Fitting {name} ({number} of {len(models)})", name):
            fits[name] = model.fit(definition.method, **options)
    with log("Comparing the classes", "Comparison"):
        ranking = rank(fits, definition.correct, definition.seed)
    name = ranking.leader
    final = fits[name]
    if inputs.test is not None:
        with log("Scoring the holdout", "Holdout"):
            holdout = _hold_out(definition, fits, name, inputs.test, inputs.renewals is not None)
        with log(f"Fitting {name} to all periods", f"{name} on all periods"):
            with collected():
                model = _models(definition, inputs, inputs.panel, (name,))[name]
            final = model.fit(definition.method, **options)
    if inputs.severity is not None:
        with log("Fitting the claim amounts", "Amounts"):
            method = "laplace" if definition.method in POINT_METHODS else definition.method
            severity = inputs.severity.fit(method, **options)
            _warn_of_own_costs(severity, inputs.claimants)
    if inputs.to_price is not None:
        with log("Pricing", "Forecast"):
            fit = fits[name] if inputs.renewals is None else final
            prices = _price(definition, fit, inputs.to_price, severity)
    return Findings(
        definition, inputs, fits, ranking, final, severity, holdout, prices, log.warnings, truth
    )


def _models(
    definition: Definition, inputs: Inputs, panel: Panel, classes: tuple[str, ...]
) -> dict[str, Model]:
    """The classes share one panel, and each takes the priors of the parameters that it has."""
    enough = len(inputs.summary.periods) >= 2 and inputs.summary.entities >= FEWEST_ENTITIES
    by_default = definition.calendar is None and definition.method not in POINT_METHODS and enough
    calendar = WALK if by_default or definition.calendar == WALK else None
    used: set[str] = set()
    models, summary = {}, None
    for variance in map(variance_class, classes):
        own = {*variance.free, *["q_sd"] * variance.by_step}
        priors = {
            k: prior for k, prior in definition.priors.items() if k not in DYNAMICS or k in own
        }
        problem = Problem(InMemory(panel), variance, priors, calendar, summary)
        models[variance.name], summary = model_of(problem), problem.summary
        used |= set(priors)
    for name in set(definition.priors) - used:
        warn(f"None of the classes estimates {name}, so its prior has no effect.")
    return models


def _hold_out(
    definition: Definition, fits: Mapping[str, Fit], leader: str, test: pd.DataFrame, apart: bool
) -> Holdout:
    """One pass for each class and kind of extrapolation. The holdout is `apart` if not priced."""
    extrapolation = definition.extrapolation

    def everything(piece: Piece, count: Array) -> Columns:
        checked = rowchecks.steps(piece, count) | rowchecks.masses(piece, LARGEST_COUNT)
        return forecast.judge(piece, count) | piece.moments() | checked

    rows = rowchecks.rows(fitted_of(fits[leader]).beliefs(extrapolation), test, everything)

    def score(name: str, how: str) -> pd.Series:
        if (name, how) == (leader, extrapolation):
            return forecast.overall(rows.sum(), len(rows))
        return fits[name].score(test, extrapolation=how)

    scores = pd.DataFrame({name: score(name, extrapolation) for name in fits}).T
    if extrapolation == "clip":
        try:
            flagged = pd.DataFrame({name: score(name, "flag") for name in fits}).T
        except DataError as error:
            flagged = scores * np.nan
            warn(f"It can be scored only when clipped. {error}")
        scores = flagged.join(scores.add_prefix("clipped_"))
    check = checks.holdout(
        fits[leader], test, random_seed=definition.seed, extrapolation=extrapolation
    )
    _warn_of_misses(check)
    if apart:
        roles = fitted_of(fits[leader]).problem.schema.roles
        keys = roles.ids(test) if roles.entity else roles.periods(test)
        warn_of_extrapolation(rows, keys, extrapolation)
    return Holdout(scores.rename_axis("class"), check, rows)


def _price(
    definition: Definition, fit: Fit, new: pd.DataFrame, severity: SeverityFit | None
) -> Prices:
    options = {**definition.premium, **({} if severity is None else {"severity": severity})}
    pricing, extrapolation = Pricing(**options), definition.extrapolation
    premiums = priced(fit, new, pricing, extrapolation, 0.9, with_counts=True)
    table, beliefs = forecast_table(premiums), fitted_of(fit).beliefs(extrapolation)
    keys = table.iloc[:, 0]
    warn_of_extrapolation(table, keys, extrapolation)
    _warn_of_extremes(keys, table["capped_factor"].to_numpy())
    total = totals(beliefs, new, pricing, None, np.random.default_rng(definition.seed))
    in_money, multiplies = "severity" in options, pricing.principle == "expected-value"
    chargeable = in_money and multiplies and len(new) <= EXCEL_ROWS
    rates = tariff(beliefs, new, pricing, premiums) if chargeable else None
    return Prices(fit, pricing, table, total, rates)


def _warn_of_extremes(keys: pd.Series, factor: Array) -> None:
    distance = np.abs(np.log(factor.clip(1e-300)))
    if extremes := int((distance > np.log(EXTREME_FACTOR)).sum()):
        worst = keys.iloc[np.argsort(-distance)[:extremes]].drop_duplicates()
        warn(
            f"{extremes:,} rows have an extreme experience factor, above {EXTREME_FACTOR} or "
            f"below 1/{EXTREME_FACTOR}: {keys.name} {listing(worst)}. Check their claims, or cap "
            "the factor with min_factor and max_factor."
        )


def _warn_of_own_costs(severity: SeverityFit, claimants: Any) -> None:
    """Many claims earn a high factor, which overprices a policy if they are all small."""
    model = cost_model(severity)
    table = model.actual_vs_expected(claimants.to_numpy())
    distance = np.abs(np.log(table["ratio"]))
    noise = (table["claims"] * model.draws.values["shape"].mean()) ** -0.5
    doubtful = (table["claims"] >= _MANY_CLAIMS) & (distance > np.maximum(np.log(2), 4 * noise))
    found = [
        f"{name} ({line.claims:,.0f} claims, at {line.ratio:.0%})"
        for name, line in table[doubtful].sort_values("claims", ascending=False).iterrows()
    ]
    if found:
        warn(
            f"The claims of {claimants.name} {listing(found, 3)} are far from the ordinary cost "
            f"that they are priced at. Adding (1 | {claimants.name}) to the severity's formula "
            "lets a policy's own amounts count."
        )


def _warn_of_misses(check: pd.DataFrame) -> None:
    missed = check.loc[(check["p_above"] - 0.5).abs() > 0.49, ["observed", "lower", "upper"]]
    found = [
        "{} ({:,.10g}, against {:,.10g} to {:,.10g})".format(name, *line.round(3))
        for name, line in missed.iterrows()
    ]
    if found:
        warn(
            f"These fell well outside their 90% forecast intervals: {'; '.join(found)}. Check for "
            "a trend, a period with late-reported claims, or a covariate that the formula lacks."
        )
