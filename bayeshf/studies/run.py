"""A study: fit several classes, compare them, check them on a holdout, and price with one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data.records.quotes import quoted
from bayeshf.errors import DataError, Note, about, collected, pass_on, warn
from bayeshf.fit import Fit
from bayeshf.model import Model
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.workbook import EXCEL_ROWS
from bayeshf.results.summaries import POOR_LAPLACE
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies import candidates, cautions
from bayeshf.studies.claims import EVER, StudyClaims
from bayeshf.studies.definition import Definition
from bayeshf.studies.findings import Caution, Findings, HoldoutCosts, Prices
from bayeshf.studies.holdout import hold_out
from bayeshf.studies.inputs import read_inputs
from bayeshf.studies.movements import LastYear, a_priori, movements
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.ranking import rank
from bayeshf.studies.relativities import factors_of, relativity_changes
from bayeshf.studies.requests import Answer
from bayeshf.studies.result import Study, load

type Progress = Callable[[str], AbstractContextManager[Any]]
"""Shows that a named piece of work has begun and ended."""
_BAND_DRAWS, _SHORT_RUN = 300, 500
_UNMEASURED = 0.01
"""Where a warning ranks whose stake is not known."""


class _Log:
    """Shows each stage, keeps its warnings for the report, and says what its errors are about."""

    def __init__(self, stage: Progress) -> None:
        self.stage = stage
        self.subjects: dict[Note, dict[str, None]] = {}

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
            Caution(", ".join(subjects), note, subjects.keys() <= aside)
            for note, subjects in self.subjects.items()
        ]
        return sorted(
            found, key=lambda c: (c.aside, -(_UNMEASURED if c.note.stake is None else c.note.stake))
        )


class _Run:
    """The stages of one study, in the order of `run`."""

    def __init__(self, definition: Definition, stage: Progress, progressbar: bool) -> None:
        self.definition, self.log = definition, _Log(stage)
        self.quick = {"random_seed": definition.seed, "progressbar": progressbar}
        self.options = {**self.quick, **definition.sampler}
        with self.log("Reading and checking the data", "Data", named_in_errors=False):
            self.inputs = inputs = read_inputs(definition)
            self.hashes = definition.hashes()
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
            fit, severity, bands, definition.premium, definition.extrapolation, inputs.book
        )

    def _check_amounts(self, severity: SeverityFit, claims: StudyClaims) -> None:
        cautions.warn_of_inflation(severity, claims)
        if (roles := claims.schema.roles).entity is not None:
            claimants = roles.ids(claims.found.rows).iloc[claims.found.row[claims.each]]
            cautions.warn_of_own_costs(severity, claimants, self.banded)

    def _fit_bands(self, severity: SeverityFit, before: int) -> Fit:
        """By Laplace, whatever the method: NUTS would take longer than the rest of the study."""
        model = candidates.in_bands(self.definition, self.inputs, severity, before)
        with collected() as notes:
            fit = model.fit("laplace", draws=_BAND_DRAWS, **self.quick)
        advice = "That bears on the intervals more than on the prices."
        pass_on(Note.of(n.code, n.finding, advice) if n.code == POOR_LAPLACE else n for n in notes)
        return fit

    def pricer_before_the_holdout(self, fit: Fit) -> Pricer:
        """It has seen neither the holdout's counts nor its amounts."""
        definition, claims, start = self.definition, self.inputs.claims, self.inputs.start
        severity = bands = None
        if claims is not None and start is not None:
            with collected():  # the fits to all periods give these warnings
                severity = claims.severity(start).fit("laplace", **self.quick)
                bands = self._fit_bands(severity, start) if self.banded else None
        return Pricer(
            fit, severity, bands, definition.premium, definition.extrapolation, self.inputs.book
        )

    def holdout_costs(self, earlier: Pricer) -> HoldoutCosts | None:
        claims, start = self.inputs.claims, self.inputs.start
        if claims is None or start is None or earlier.severity is None:
            return None
        later, rows = claims.later(start)
        with collected():
            costs = earlier.expected_costs(rows, whole=True)
        return HoldoutCosts(rows, later.against(costs, earlier.severity))

    def price(self, pricer: Pricer, rows: pd.DataFrame) -> Prices:
        premiums = pricer.premiums(rows, solve=True)
        table = Answer(pricer, rows, premiums, self.inputs.renewed).table()
        if self.inputs.renewals is None:
            table["priced_as"] = "holdout, beforehand"
        cautions.warn_of_extremes(premiums.costs)
        cautions.warn_of_pure_premiums(pricer, table)
        return Prices(pricer, premiums, table, pricer.totals(rows, self.definition.seed))

    def last_period_again(self, pricer: Pricer) -> tuple[pd.DataFrame, Premiums] | None:
        """Without renewals, the tariff and the off-balance factor are those of the last rows."""
        if self.inputs.test is None and not pricer.pricing.rebalance:
            return None
        rows = quoted(pricer.book, self.inputs.last_rows)
        try:
            with collected():  # the holdout's prices have given these warnings
                return rows, replace(pricer, apart=True).premiums(rows, None, solve=True)
        except DataError as error:
            warn("no-tariff", f"The last period's rows could not be priced for the next. {error}")
            return None

    def since_last_year(self, pricer: Pricer, prices: Prices | None) -> dict[str, pd.DataFrame]:
        if (last := self.previous) is None:
            return {}
        with self.log("Comparing with last year's study", "Last year"):
            changes = relativity_changes(factors_of(pricer), factors_of(last.pricer))
            found, rows = {"relativity_changes": changes}, self.inputs.to_price
            in_money = last.pricer.in_money and pricer.in_money
            if prices and rows is not None and last.priced is not None and in_money:
                found["movements"] = movements(last, pricer, rows, prices.table)
        return found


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
    final, holdout, earlier = fits[ranking.leader], None, None
    if inputs.test is not None:
        with log("Scoring the holdout", "Holdout"):
            holdout = hold_out(definition, inputs, fits, ranking.leader)
            try:
                earlier = work.pricer_before_the_holdout(final)
                holdout = holdout._replace(costs=work.holdout_costs(earlier))
            except DataError as error:
                if inputs.renewals is None:
                    raise
                warn("holdout-unscored", f"The holdout's claim costs could not be scored. {error}")
        final = work.fit_all_periods(ranking.leader)
    pricer, prices, baseline, tariff = work.pricer(final), None, None, None
    with log("Pricing", "Forecast"):
        if inputs.renewals is not None:
            prices = work.price(pricer, inputs.renewals)
            in_use: tuple[pd.DataFrame, Premiums] | None = inputs.renewals, prices.premiums
        else:
            in_use = work.last_period_again(pricer)
        if inputs.renewals is None and inputs.test is not None and earlier is not None:
            prices = work.price(earlier, inputs.book.as_they_stand(inputs.test))
            if pricer.in_money:
                baseline = a_priori(
                    pricer, inputs.test, np.full(len(inputs.test), inputs.book.step)
                )
        if in_use is not None:
            rows, premiums = in_use
            premiums.warn_of_off_balance()
            pricer = replace(pricer, rebalancing=premiums.risks.rebalancing)
            if prices and pricer.in_money and pricer.pricing.multiplies and len(rows) <= EXCEL_ROWS:
                tariff = pricer.tariff(rows, premiums)
    since_last_year = work.since_last_year(pricer, prices)
    prices_with = {ranking.leader} if holdout is None or inputs.renewals is None else set()
    return Findings(
        definition=definition,
        inputs=inputs,
        fits=fits,
        ranking=ranking,
        pricer=pricer,
        holdout=holdout,
        prices=prices,
        tariff=tariff,
        baseline=baseline,
        since_last_year=since_last_year,
        inputs_read=work.hashes,
        cautions=log.cautions(aside={*fits, "Comparison"} - prices_with),
        truth=truth,
    )


def _previous(definition: Definition) -> LastYear:
    """Last year's pricer and its prices. Opened before any fit, so that a fault costs none."""
    study = definition.previous
    study = load(study) if isinstance(study, str | PathLike) else study
    if not isinstance(study, Study):
        raise DataError("`previous` is last year's study: give its folder, and not a file in it.")
    return LastYear(study.pricer, study.forecast, study.baseline)
