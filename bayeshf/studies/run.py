"""A study: fit several classes, compare them, check them on a holdout, and price with one."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.budgets import BAND_DRAWS
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.records.memory import quoted
from bayeshf.errors import DataError, Note, about, collected, pass_on, warn
from bayeshf.fit import Fit
from bayeshf.model import Model
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.relativities import premium_relativities
from bayeshf.pricing.tariff import Tariff
from bayeshf.pricing.totals import Totals
from bayeshf.results.export import EXCEL_ROWS
from bayeshf.results.summaries import POOR_LAPLACE
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies import candidates, cautions
from bayeshf.studies.bridge import cost_bridge
from bayeshf.studies.claims import EVER, StudyClaims
from bayeshf.studies.definition import Definition
from bayeshf.studies.inputs import read_inputs
from bayeshf.studies.movements import a_priori, factors_of, movements, relativity_changes
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.result import Study, load
from bayeshf.studies.scoring import Holdout, hold_out, rank
from bayeshf.studies.settings import SAMPLER

type Progress = Callable[[str], AbstractContextManager[Any]]
"""Shows that a named piece of work has begun and ended."""
_SHORT_RUN = 500
_UNMEASURED = 0.01
"""Where a warning ranks whose stake is not known."""


class Caution(NamedTuple):
    """A warning, and what it is about. One `aside` moves no price."""

    subject: str
    note: Note
    aside: bool


class Prices(NamedTuple):
    """A pricer's `premiums`, in which a claim may cost 1, the user's `table` and the `totals`."""

    pricer: Pricer
    premiums: Premiums
    table: pd.DataFrame
    totals: Totals


class Run:
    """Making a study. The constructor goes through every stage, and keeps what each has found.

    Attributes
    ----------
    fits, pricer
        The `fits` saw the rows before the holdout, and the `pricer` all rows.
    prices, baseline
        Without renewals, `prices` are the holdout's as they would have been made beforehand, and
        the `baseline` has those rows a priori under the pricer.
    tariff, relativities, bridge
        The pricer's own tariff, its premium relativities, and the steps from the burning cost.
    truth
        The parameters that any simulated data was made with.
    report
        The page, once it has been drawn.
    """

    holdout: Holdout | None = None
    prices: Prices | None = None
    baseline: pd.DataFrame | None = None
    tariff: Tariff | None = None
    relativities: Mapping[str, pd.DataFrame] | None = None
    bridge: pd.DataFrame | None = None
    report: bytes | None = None

    def __init__(
        self,
        definition: Definition,
        stage: Progress = nullcontext,
        progressbar: bool = False,
        truth: Mapping[str, float] | None = None,
    ) -> None:
        self.definition, self.truth, self._stage = definition, truth, stage
        self._subjects: dict[Note, dict[str, None]] = {}
        self._quick = {"random_seed": definition.seed, "progressbar": progressbar}
        self._options = self._quick | definition.given(SAMPLER)
        with self._log("Reading and checking the data", "Data", named_in_errors=False):
            self.inputs = inputs = read_inputs(definition)
            self.hashes = definition.hashes()
            self._banded = candidates.has_bands(definition, inputs)
            names = candidates.names(definition, inputs)
            models = candidates.models(definition, inputs, inputs.train, names)
            previous = _previous(definition)
        self.fits = self._fit_classes(models)
        with self._log("Comparing the classes", "Comparison"):
            self.ranking = rank(self.fits, definition.correct, definition.seed, self._banded)
        final, earlier = self.fits[self.ranking.leader], None
        if inputs.test is not None:
            with self._log("Scoring the holdout", "Holdout"):
                earlier = self._score_holdout()
            final = self._fit_all_periods(self.ranking.leader)
        self.pricer = self._pricer(final)
        with self._log("Pricing", "Forecast"):
            self._set_prices(earlier)
        self.since_last_year = {} if previous is None else self._since(previous)

    @contextmanager
    def _log(self, doing: str, subject: str, named_in_errors: bool = True) -> Iterator[None]:
        """Show a stage, keep its warnings for the report, and say what its errors are about."""
        naming = about(subject) if named_in_errors else nullcontext()
        with self._stage(doing), collected() as notes, naming:
            yield
        for note in notes:
            self._subjects.setdefault(note, {})[subject] = None

    @property
    def cautions(self) -> list[Caution]:
        """Each warning once, with the most at stake first, and those that move no price last."""
        aside = {*self.fits, "Comparison"}
        if self.holdout is None or self.inputs.renewals is None:
            aside.discard(self.ranking.leader)
        found = [
            Caution(", ".join(subjects), self._with_stake(note), subjects.keys() <= aside)
            for note, subjects in self._subjects.items()
        ]
        return sorted(
            found, key=lambda c: (c.aside, -(_UNMEASURED if c.note.stake is None else c.note.stake))
        )

    def _with_stake(self, note: Note) -> Note:
        """The note, with the part of the priced cost that it is about, if only the prices tell."""
        if note.stake is not None or self.prices is None:
            return note
        costs, new = self.prices.premiums.costs, np.isnan(self.prices.premiums.risks.current)
        parts = dict.fromkeys(("assumed-limit", "few-large-claims"), costs["large_loading"])
        parts["new-business"] = costs["pure_premium"][new]
        if note.code not in parts:
            return note
        stake = parts[note.code].sum() / (costs["pure_premium"].sum() or 1)
        return Note.of(note.code, note.finding, note.advice, stake)

    def recovery(self) -> pd.DataFrame:
        """The true parameters of simulated data beside the true class's estimates."""
        table = self.fits["constant"].summary()[["estimate", "lower", "upper"]]
        table.insert(0, "true", pd.Series(self.truth))
        return table.assign(covered=table["true"].between(table["lower"], table["upper"]))

    def _fit_classes(self, models: Mapping[str, Model]) -> dict[str, Fit]:
        fits = {}
        for number, (name, model) in enumerate(models.items(), 1):
            with self._log(f"Fitting {name} ({number} of {len(models)})", name):
                fits[name] = self._fit(model)
        return fits

    def _fit(self, model: Model) -> Fit:
        """Fit a model.

        With the permanent factor a draw costs six times as much, so NUTS first tries a short run.
        """
        method, permanent = self.definition.method, model.spec.schema.design.permanent
        if method == "nuts" and permanent and "draws" not in self._options:
            with collected() as notes:
                fit = model.fit(method, draws=_SHORT_RUN, **self._options)
            if fit.converged:
                pass_on(notes)
                return fit
        return model.fit(method, **self._options)

    def _fit_all_periods(self, name: str) -> Fit:
        with self._log(f"Fitting {name} to all periods", f"{name} on all periods"):
            with collected():
                models = candidates.models(self.definition, self.inputs, self.inputs.panel, (name,))
            return self._fit(models[name])

    def _pricer(self, fit: Fit) -> Pricer:
        """Fit the amounts and their bands to all periods, and make a pricer with `fit`."""
        definition, inputs, severity, bands = self.definition, self.inputs, None, None
        if inputs.severity is not None and inputs.claims is not None:
            with self._log("Fitting the claim amounts", "Amounts"):
                severity = inputs.severity.fit(
                    definition.method if definition.bayesian else "laplace", **self._options
                )
                self._check_amounts(severity, inputs.claims)
            if self._banded:
                with self._log("Fitting the claims by size", "Size bands"):
                    bands = self._fit_bands(fit, severity, EVER)
        rules = definition.premium, definition.extrapolation, inputs.book
        return Pricer(fit, severity, bands, *rules, expiring=inputs.expiring)

    def _check_amounts(self, severity: SeverityFit, claims: StudyClaims) -> None:
        cautions.warn_of_inflation(severity, claims)
        if (roles := claims.schema.roles).entity is not None:
            claimants = roles.ids(claims.prepared.rows).iloc[claims.prepared.row[claims.each]]
            cautions.warn_of_own_costs(severity, claimants, self._banded)

    def _fit_bands(self, first: Fit, severity: SeverityFit, before: int) -> Fit:
        """Fit the claims by size, by Laplace: NUTS would take longer than the rest of the study."""
        model = candidates.in_bands(self.definition, self.inputs, first, severity, before)
        with collected() as notes:
            fit = model.fit("laplace", draws=BAND_DRAWS, **self._quick)
        advice = "That hardly bears on the prices."
        pass_on(Note.of(n.code, n.finding, advice) if n.code == POOR_LAPLACE else n for n in notes)
        return fit

    def _pricer_before_the_holdout(self, fit: Fit) -> Pricer:
        """A pricer that is fitted to the training periods alone."""
        definition, claims, start = self.definition, self.inputs.claims, self.inputs.start
        severity = bands = None
        if claims is not None and start is not None:
            with collected():  # the fits to all periods give these warnings
                severity = claims.severity(start).fit("laplace", **self._quick)
                bands = self._fit_bands(fit, severity, start) if self._banded else None
        return Pricer(
            fit, severity, bands, definition.premium, definition.extrapolation, self.inputs.book
        )

    def _score_holdout(self) -> Pricer | None:
        """Set the `holdout`, and return the pricer of the periods before it, if there is one."""
        inputs, leader, earlier = self.inputs, self.ranking.leader, None
        self.holdout = hold_out(self.definition, inputs, self.fits, leader)
        try:
            earlier = self._pricer_before_the_holdout(self.fits[leader])
            if inputs.claims and inputs.start is not None and earlier.severity is not None:
                later, rows = inputs.claims.later(inputs.start)
                with collected():
                    expected = earlier.expected_costs(rows, whole=True)
                costs = later.against(expected, earlier.severity)
                self.holdout = self.holdout._replace(costs=costs, cost_rows=rows)
        except DataError as error:
            if inputs.renewals is None:
                raise
            warn("holdout-unscored", f"The holdout's claim costs could not be scored. {error}")
        return earlier

    def _set_prices(self, earlier: Pricer | None) -> None:
        """Set the `prices`, the pricer's off-balance factor, and any `baseline` and `tariff`."""
        inputs, pricer = self.inputs, self.pricer
        if inputs.renewals is not None:
            self.prices = self._price(pricer, inputs.renewals)
            in_use: tuple[pd.DataFrame, Premiums] | None = inputs.renewals, self.prices.premiums
        else:
            in_use = self._last_period_again(pricer)
        if inputs.renewals is None and inputs.test is not None and earlier is not None:
            self.prices = self._price(earlier, inputs.book.as_they_stand(inputs.test))
            if pricer.in_money:
                step = np.full(len(inputs.test), inputs.book.step)
                self.baseline = a_priori(pricer, inputs.test, step)
        if in_use is None:
            return
        rows, premiums = in_use
        premiums.warn_of_off_balance()
        self.pricer = pricer = replace(pricer, rebalancing=premiums.risks.rebalancing)
        if not (self.prices and pricer.in_money and pricer.pricing.layer is None):
            return
        past = inputs.claims.experience if inputs.claims else None
        if pricer.pricing.multiplies and len(rows) <= EXCEL_ROWS:
            self.tariff = pricer.tariff(rows, premiums, past)
            self.relativities = self.tariff.premium_relativities
        else:
            lines = for_all_lines(pricer.schema.design, rows).rows
            self.relativities = premium_relativities(pricer.forecaster, pricer.pricing, lines, past)
        if inputs.claims and inputs.renewals is not None:
            self.bridge = cost_bridge(pricer, inputs.claims, premiums.costs)

    def _price(self, pricer: Pricer, rows: pd.DataFrame) -> Prices:
        premiums = replace(pricer, solving=True).premiums(rows, self.inputs.renewed)
        table = pricer.table(rows, premiums, self.inputs.renewed)
        if self.inputs.renewals is None:
            table["priced_as"] = "holdout, beforehand"
        cautions.warn_of_extremes(premiums.costs)
        cautions.warn_of_pure_premiums(pricer, table)
        return Prices(pricer, premiums, table, pricer.totals(rows, self.definition.seed))

    def _last_period_again(self, pricer: Pricer) -> tuple[pd.DataFrame, Premiums] | None:
        """Price the last period's rows for the next.

        Without renewals, they set the tariff and the off-balance factor.
        """
        if self.inputs.test is None and not pricer.pricing.rebalance:
            return None
        rows = quoted(pricer.book, self.inputs.last_rows)
        try:
            with collected():  # the holdout's prices have given these warnings
                return rows, replace(pricer, apart=True, solving=True).premiums(rows, None, None)
        except DataError as error:
            warn("no-tariff", f"The last period's rows could not be priced for the next. {error}")
            return None

    def _since(self, last: Study) -> dict[str, pd.DataFrame]:
        """The tables that compare this study with the `last` one."""
        pricer, prices = self.pricer, self.prices
        with self._log("Comparing with last year's study", "Last year"):
            changes = relativity_changes(factors_of(pricer), factors_of(last.pricer))
            found, rows = {"relativity_changes": changes}, self.inputs.to_price
            in_money = last.pricer.in_money and pricer.in_money
            if prices and rows is not None and last.forecast is not None and in_money:
                found["movements"] = movements(last, pricer, rows, prices.table)
        return found


def _previous(definition: Definition) -> Study | None:
    """Last year's study, if one is named. It is opened before any fit, so a fault costs none."""
    study = definition.previous
    study = load(study) if isinstance(study, str | PathLike) else study
    if not isinstance(study, Study | None):
        raise DataError("`previous` is last year's study: give its folder, and not a file in it.")
    return study
