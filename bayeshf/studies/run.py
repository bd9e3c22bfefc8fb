"""A study: fit several classes, compare them, check them on a holdout, and price with one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf import checks
from bayeshf.amounts.fit import SeverityFit
from bayeshf.core.arrays import Array
from bayeshf.errors import DataError, about, collected, pass_on, warn
from bayeshf.fit import Fit
from bayeshf.inference.counts import WALK
from bayeshf.model import Model
from bayeshf.pricing.workbook import EXCEL_ROWS
from bayeshf.results import forecast, rowchecks
from bayeshf.results.distributions import Columns, RowForecasts
from bayeshf.results.summaries import USE_NUTS
from bayeshf.studies import candidates, cautions
from bayeshf.studies.claims import EVER, Claims
from bayeshf.studies.definition import Definition
from bayeshf.studies.findings import LARGEST_COUNT, Caution, Findings, Holdout, HoldoutCosts, Prices
from bayeshf.studies.inputs import read_inputs
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.ranking import rank
from bayeshf.studies.result import Study, load, pricer_of, study_of
from bayeshf.studies.settings import SAMPLER, read_settings

type Progress = Callable[[str], AbstractContextManager[Any]]
"""Shows that a named piece of work has begun and ended."""
_BAND_DRAWS, _SHORT_RUN = 300, 500
_UNMEASURED = 0.01
"""Where a warning ranks whose stake is not known."""


def study(source: Any, **settings: Any) -> Study:
    """Do what `bayeshf study` does, and return the result in place of writing it.

    Parameters
    ----------
    source : str, Path or DataFrame
        The path of a definition (`.toml`) or of a data file, or a table.
    **settings
        Any key of a definition or option of the command, such as `formula`, `entity`, `time`,
        `variance` or `method`. They override a definition's. `data`, `claims` and `renewals` may
        each be a path or a table, and `previous` a folder or a `Study`. The seed is `seed` or
        `random_seed`.

    Returns
    -------
    Study

    Examples
    --------
    >>> import bayeshf as hf
    >>> data = hf.datasets.simulated_portfolio(300)
    >>> roles = {"entity": "Policy", "time": "Year"}
    >>> result = hf.study(data, formula="Claims ~ 1", **roles, variance="shared", method="mle")
    >>> result.fit.model.variance
    'shared'
    """
    result = study_of(run(define(source, settings), lambda _: nullcontext(), progressbar=False))
    pass_on(result.warnings)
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
        return Definition({"file": source} | given)
    path = Path(source).expanduser()
    settings = read_settings(path) if path.suffix.lower() == ".toml" else {"file": path}
    if given.get("method", settings.get("method")) != settings.get("method"):
        settings = {key: value for key, value in settings.items() if key not in SAMPLER}
    return Definition(settings | given)


class _Log:
    """Shows each stage, keeps its warnings for the report, and says what its errors are about."""

    def __init__(self, stage: Progress) -> None:
        self.stage = stage
        self.subjects: dict[str, dict[str, None]] = {}

    @contextmanager
    def __call__(self, doing: str, subject: str, named_in_errors: bool = True) -> Iterator[None]:
        naming = about(subject) if named_in_errors else nullcontext()
        with self.stage(doing), collected() as notes, naming:
            yield
        for note in notes:
            self.subjects.setdefault(note, {})[subject] = None

    def cautions(self, aside: set[str]) -> list[Caution]:
        """Each note once, with the most at stake first. Subjects set `aside` move no price."""
        found = [
            Caution(
                ", ".join(subjects),
                str(note),
                getattr(note, "stake", None),
                subjects.keys() <= aside,
            )
            for note, subjects in self.subjects.items()
        ]
        return sorted(
            found, key=lambda c: (c.aside, -(_UNMEASURED if c.stake is None else c.stake))
        )


class _Run:
    """The stages of one study, in the order of `run`."""

    def __init__(self, definition: Definition, stage: Progress, progressbar: bool) -> None:
        self.definition, self.log = definition, _Log(stage)
        self.quick = {"random_seed": definition.seed, "progressbar": progressbar}
        self.options = {**self.quick, **definition.sampler}
        with self.log("Reading and checking the data", "Data", named_in_errors=False):
            self.inputs = inputs = read_inputs(definition)
            self.banded = candidates.has_bands(definition, inputs)
            self.models = candidates.models(
                definition, inputs, inputs.train, candidates.names(definition, inputs)
            )
            self.previous = None if definition.previous is None else _previous(definition)

    def fit_classes(self) -> dict[str, Fit]:
        fits = {}
        for number, (name, model) in enumerate(self.models.items(), 1):
            with self.log(f"Fitting {name} ({number} of {len(self.models)})", name):
                fits[name] = self._fit(model)
        return fits

    def _fit(self, model: Model) -> Fit:
        """The permanent factor makes a draw six times as dear, so a short run is tried first."""
        method, permanent = self.definition.method, model.spec.schema.design.permanent
        if method == "nuts" and permanent and "draws" not in self.options:
            with collected() as notes:
                fit = model.fit(method, draws=_SHORT_RUN, **self.options)
            if fit.converged:
                pass_on(notes)
                return fit
        return model.fit(method, **self.options)

    def fit_all_periods(self, name: str) -> Fit:
        with self.log(f"Fitting {name} to all periods", f"{name} on all periods"):
            with collected():
                models = candidates.models(self.definition, self.inputs, self.inputs.panel, (name,))
            return self._fit(models[name])

    def pricer(self, fit: Fit) -> Pricer:
        """With the amounts and their bands, from all periods."""
        definition, inputs, severity, bands = self.definition, self.inputs, None, None
        if inputs.severity is not None and inputs.claims is not None:
            with self.log("Fitting the claim amounts", "Amounts"):
                severity = inputs.severity.fit(
                    definition.method if definition.bayesian else "laplace", **self.options
                )
                self._check_amounts(severity, inputs.claims)
            if self.banded:
                with self.log("Fitting the claims by size", "Size bands"):
                    bands = self._fit_bands(severity, EVER)
        return Pricer(
            fit, severity, bands, definition.premium, definition.extrapolation, inputs.renewal
        )

    def _check_amounts(self, severity: SeverityFit, claims: Claims) -> None:
        roles, calendar = self.inputs.request.roles, self.inputs.panel.schema.calendar
        each = np.repeat(
            np.arange(len(claims.step)), claims.number.astype(int) * (claims.amount > 0)
        )
        cautions.warn_of_inflation(severity, claims.step[each], calendar, roles.time)
        if not self.banded and roles.entity is not None:
            cautions.warn_of_own_costs(
                severity, roles.ids(claims.found.rows).iloc[claims.found.row[each]]
            )

    def _fit_bands(self, severity: SeverityFit, before: int) -> Fit:
        """By Laplace, whatever the method: NUTS would take longer than the rest of the study."""
        model = candidates.in_bands(self.definition, self.inputs, severity, before)
        with collected() as notes:
            fit = model.fit("laplace", draws=_BAND_DRAWS, **self.quick)
        for note in notes:
            warn(note.replace(USE_NUTS, "That bears on the intervals more than on the prices."))
        return fit

    def pricer_before_the_holdout(self, fit: Fit) -> Pricer:
        """It has seen neither the holdout's counts nor its amounts."""
        definition, claims, start = self.definition, self.inputs.claims, self.inputs.start
        severity = bands = None
        if claims is not None and start is not None:
            with collected():  # the fits to all periods give these warnings
                severity = claims.severity(start).fit("laplace", **self.quick)
                bands = self._fit_bands(severity, start) if self.banded else None
        return Pricer(fit, severity, bands, definition.premium, definition.extrapolation, None)

    def holdout_costs(self, earlier: Pricer) -> HoldoutCosts | None:
        claims, start = self.inputs.claims, self.inputs.start
        if claims is None or start is None or earlier.severity is None:
            return None
        later, rows = claims.later(start)
        with collected():
            premiums = earlier.bare().expected_costs(rows)
        return HoldoutCosts(rows, later.against(premiums, earlier.severity))

    def price(self, pricer: Pricer, rows: pd.DataFrame) -> Prices:
        premiums = pricer.premiums(rows)
        table = pricer.table(rows, premiums)
        cautions.warn_if_extrapolation_matters(pricer, rows, table)
        cautions.warn_of_extremes(table, premiums)
        cautions.warn_of_pure_premiums(pricer, table)
        totals = pricer.totals(rows, self.definition.seed)
        multiplies = pricer.pricing.principle == "expected-value"
        chargeable = pricer.in_money and multiplies and len(rows) <= EXCEL_ROWS
        return Prices(
            pricer, premiums, table, totals, pricer.tariff(rows, premiums) if chargeable else None
        )


def run(
    definition: Definition,
    stage: Progress,
    progressbar: bool,
    truth: Mapping[str, float] | None = None,
) -> Findings:
    work = _Run(definition, stage, progressbar)
    log, inputs, fits = work.log, work.inputs, work.fit_classes()
    with log("Comparing the classes", "Comparison"):
        ranking = rank(fits, definition.correct, definition.seed)
    final, holdout, earlier, prices = fits[ranking.leader], None, None, None
    if inputs.test is not None:
        with log("Scoring the holdout", "Holdout"):
            holdout = _hold_out(
                definition, fits, ranking.leader, inputs.test, inputs.renewals is not None
            )
            try:
                earlier = work.pricer_before_the_holdout(final)
                holdout = holdout._replace(costs=work.holdout_costs(earlier))
            except DataError as error:
                if inputs.renewals is None:
                    raise
                warn(f"It cannot be checked in money. {error}")
        final = work.fit_all_periods(ranking.leader)
    pricer = work.pricer(final)
    if inputs.to_price is not None:
        with log("Pricing", "Forecast"):
            prices = work.price(
                earlier if earlier and inputs.renewals is None else pricer, inputs.to_price
            )
        pricer = replace(pricer, rebalancing=prices.premiums.attrs.get("rebalance_factor"))
    aside = {*fits, "Comparison"} - (
        {ranking.leader} if holdout is None or inputs.renewals is None else set()
    )
    return Findings(
        definition,
        inputs,
        fits,
        ranking,
        pricer,
        holdout,
        prices,
        work.previous,
        log.cautions(aside),
        truth,
    )


def _previous(definition: Definition) -> tuple[Pricer, pd.DataFrame | None]:
    """Last year's pricer and its prices. Opened before any fit, so that a fault costs none."""
    study = definition.previous
    study = load(study) if isinstance(study, str | PathLike) else study
    if not isinstance(study, Study):
        raise DataError("`previous` is last year's study: give its folder, and not a file in it.")
    return pricer_of(study), study.forecast


def _hold_out(
    definition: Definition, fits: Mapping[str, Fit], leader: str, test: pd.DataFrame, apart: bool
) -> Holdout:
    """One pass for each class and kind of extrapolation. The holdout is `apart` if not priced."""
    extrapolation = definition.extrapolation

    def everything(piece: RowForecasts, count: Array) -> Columns:
        checked = rowchecks.steps(piece, count) | rowchecks.masses(piece, LARGEST_COUNT)
        return forecast.judge(piece, count) | piece.moments() | checked

    rows = rowchecks.rows(fits[leader].fitted.forecaster(extrapolation), test, everything)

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
    cautions.warn_of_misses(check)
    if apart:
        counts_alone = Pricer(fits[leader], None, None, {}, extrapolation, None)
        cautions.warn_if_extrapolation_matters(counts_alone, test, rows)
    return Holdout(scores.rename_axis("class"), check, rows)
