"""A study: fit several classes, compare them, check them on a holdout, and price with one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeshf import checks
from bayeshf.app.definition import Definition
from bayeshf.app.pricing import priced
from bayeshf.app.ranking import Ranking, rank
from bayeshf.core.arrays import Array
from bayeshf.core.classes import variance_class
from bayeshf.data.columns import listing
from bayeshf.data.future import Future
from bayeshf.data.panel import Panel, Roles
from bayeshf.errors import DataError, collected, warn
from bayeshf.fit import Fit
from bayeshf.inference.priors import applicable
from bayeshf.inference.problem import InMemory, Problem
from bayeshf.model import Model
from bayeshf.results.diagnostics import divergences
from bayeshf.results.premiums import Pricing, Totals

type Stage = Callable[[str], AbstractContextManager[Any]]
"""Shows that a named piece of work has begun and ended."""

_DYNAMICS = ("p", "q", "q_sd")


@dataclass(eq=False)
class Study:
    """`fits` saw the rows before the holdout. `final` is the leading class, fitted to all rows."""

    definition: Definition
    rows_read: int
    rows_kept: int
    panel: Panel
    test: pd.DataFrame | None
    renewals: pd.DataFrame | None
    fits: dict[str, Fit] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    truth: Mapping[str, float] | None = None
    scores: pd.DataFrame | None = None
    check: pd.DataFrame | None = None
    forecast: pd.DataFrame | None = None
    totals: Totals | None = None
    ranking: Ranking = field(init=False)
    final: Fit = field(init=False)

    @property
    def leader(self) -> Fit:
        return self.fits[self.ranking.leader]

    @property
    def to_price(self) -> tuple[Fit, pd.DataFrame | None]:
        """The renewals if there are any. Otherwise the holdout, as it would have been priced."""
        return (self.leader, self.test) if self.renewals is None else (self.final, self.renewals)

    @contextmanager
    def noting(self, subject: str) -> Iterator[None]:
        """Keep the warnings of a block for the report, and say what its errors are about."""
        with collected() as notes:
            try:
                yield
            except DataError as error:
                raise DataError(f"{subject}: {error}") from None
        self.notes += [f"{subject}: {note}" for note in notes]

    def diagnostics(self) -> pd.DataFrame:
        lines = {}
        for name, fit in self.fits.items():
            table, attrs = fit.summary(), fit._tree.attrs
            line: dict[str, Any] = {
                k: table["estimate"].get(k, np.nan) for k in ("beta0", "p", "q")
            }
            if fit.method == "nuts":
                line["max_r_hat"] = table["r_hat"].max()
                line["min_ess_bulk"] = table["ess_bulk"].min()
                line["divergences"] = divergences(fit._tree)
            elif fit.method == "laplace":
                line |= {key: attrs[key] for key in ("pareto_k", "importance_ess")}
            else:
                line |= {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
            lines[name] = line | {"converged": fit.converged}
        return pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="class"))

    def recovery(self) -> pd.DataFrame:
        """For simulated data, the true parameters beside the true class's estimates."""
        table = self.fits["constant"].summary()[["estimate", "lower", "upper"]]
        table.insert(0, "true", pd.Series(self.truth))
        return table.assign(covered=table["true"].between(table["lower"], table["upper"]))

    def warnings(self) -> list[str]:
        """Each note once, behind all the subjects that it came up for."""
        subjects: dict[str, dict[str, None]] = {}
        for subject, _, text in (note.partition(": ") for note in self.notes):
            subjects.setdefault(text, {})[subject] = None
        return [f"{', '.join(names)}: {text}" for text, names in subjects.items()]


def run(
    definition: Definition, read: Callable[[], pd.DataFrame], stage: Stage, progressbar: bool
) -> Study:
    with stage("Reading and checking the data"), collected() as notes:
        study, train = _prepare(definition, read())
        models = _models(definition, train, definition.classes)
    study.notes += [f"Data: {note}" for note in notes]
    options = {"random_seed": definition.seed, "progressbar": progressbar, **definition.sampler}
    for number, (name, model) in enumerate(models.items(), 1):
        with stage(f"Fitting {name} ({number} of {len(models)})"), study.noting(name):
            study.fits[name] = model.fit(definition.method, **options)
    with stage("Comparing the classes"), study.noting("Comparison"):
        study.ranking = rank(study.fits, definition.correct, definition.seed)
    study.final = study.leader
    if study.test is not None:
        with stage("Scoring the holdout"), study.noting("Holdout"):
            scores = {name: fit.score(study.test) for name, fit in study.fits.items()}
            study.scores = pd.DataFrame(scores).T.rename_axis("class")
            study.check = checks.holdout(study.leader, study.test, random_seed=definition.seed)
            _warn_of_misses(study.check)
            if study.renewals is not None:
                priced(study.leader, study.test, {})  # for its warning of extrapolated rows
        name = study.ranking.leader
        with stage(f"Fitting {name} to all periods"), study.noting(f"{name} on all periods"):
            model = _models(definition, study.panel, (name,))[name]
            study.final = model.fit(definition.method, **options)
    fit, new = study.to_price
    if new is not None:
        with stage("Pricing"), study.noting("Forecast"):
            study.forecast = priced(fit, new, definition.premium)
            pricing = Pricing(**definition.premium)
            study.totals = fit.total(
                new, pricing.severity, severity_cv=pricing.severity_cv, random_seed=definition.seed
            )
    return study


def _prepare(definition: Definition, everything: pd.DataFrame) -> tuple[Study, Panel]:
    """Split the rows, and check all that can be checked before the fits take their time."""
    roles = Roles.of(definition.formula, definition.entity, definition.time, definition.exposure)
    data = definition.kept(everything)
    panel = train = Panel.learn(definition.formula, data, roles)
    step = panel.schema.calendar.steps(roles.periods(data))
    test, start = None, _holdout_start(definition.holdout, panel)
    if start is not None:
        test = data[(step >= start) & roles.outcomes(data)[2]]
        with collected():  # the whole table has given these warnings
            train = Panel.learn(definition.formula, data[step < start], roles)
        _check_later(train, test, "In the holdout")
    later: Array = step > panel.step.max()
    renewals = data[later] if later.any() else None
    if definition.renewals is not None:
        renewals = definition.read_file(definition.renewals)
    if renewals is not None:
        _check_later(panel, renewals, "In the renewals")
    if (new := test if renewals is None else renewals) is not None:
        Pricing(**definition.premium).severities(new)
    classes = [variance_class(name) for name in definition.classes]
    for name in set(definition.priors) & set(_DYNAMICS):
        if not any(name in applicable(each) for each in classes):
            warn(f"None of the classes estimates {name}, so its prior has no effect.")
    return Study(definition, len(everything), len(data), panel, test, renewals), train


def _check_later(panel: Panel, rows: pd.DataFrame, where: str) -> None:
    try:
        Future.read(panel.schema, panel.ids, range(panel.step.min(), panel.step.max() + 1), rows)
    except DataError as error:
        raise DataError(f"{where}: {error}") from None


def _holdout_start(holdout: Any, panel: Panel) -> int | None:
    steps, calendar = np.unique(panel.step), panel.schema.calendar
    if holdout is None and len(steps) < 3:
        warn("There are fewer than three periods, so none is held out to check the forecasts on.")
        return None
    word = "last" if holdout is None else str(holdout).lower()
    if word == "none":
        return None
    start = steps[-1] if word == "last" else calendar.steps(pd.Series([holdout], name="holdout"))[0]
    if not steps[0] < start <= steps[-1]:
        raise DataError(
            f"The holdout {holdout} must leave earlier periods to fit and have rows to score. "
            f"Choose from {listing(['none', *calendar.labels(steps[:0:-1])], 8)}."
        )
    return int(start)


def _models(definition: Definition, panel: Panel, classes: tuple[str, ...]) -> dict[str, Model]:
    """The classes share one panel, and each takes the priors of the parameters that it has."""
    models = {}
    for variance in map(variance_class, classes):
        unused = set(_DYNAMICS) - set(applicable(variance))
        priors = {name: prior for name, prior in definition.priors.items() if name not in unused}
        models[variance.name] = Model._of(Problem(InMemory(panel), variance, priors))
    return models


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
