"""A study's claim amounts beside the rows that they belong to, and the models that they feed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import examples, find, finite, fold, has, numbers, with_values
from bayeshf.data.formula.parser import parse
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.data.panel.lines import BAND
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.data.records.layout import CLAIMS
from bayeshf.data.records.memory import BookMemory
from bayeshf.data.records.preparation import Prepared
from bayeshf.errors import DataError, about, collected, warn
from bayeshf.pricing import outcomes
from bayeshf.pricing.relativities import Experience
from bayeshf.results.forecaster import Forecaster
from bayeshf.severity import development
from bayeshf.severity.fit import SeverityFit
from bayeshf.severity.listing import limits_of, positive_amounts
from bayeshf.severity.records import by_size
from bayeshf.severity.severity import Severity
from bayeshf.studies.definition import Definition

EVER = np.iinfo("int64").max
_STEP, _DUE = "periods_from_the_last", "Claims expected a priori"


def a_priori_rates(forecaster: Forecaster, rows: pd.DataFrame, exact: bool = False) -> Array:
    """λ of observed `rows`, for all their claims, reported or not.

    It is the posterior mean if `exact`, and otherwise the value at the mean of the parameters.
    """
    with collected():
        panel = Panel.read(replace(forecaster.schema, reported={}), rows.reset_index(drop=True))
    draws, rates = forecaster.draws if exact else forecaster.draws.at_mean(), np.zeros(len(rows))
    rates[panel.source] = draws.rates(panel, np.arange(len(panel))).mean(axis=1)
    return rates


def costing_something(definition: Definition, claims: pd.DataFrame) -> Array:
    with about("In the claims"), collected():
        amount = find(claims, definition.amount_column, "the amount")
        positive = positive_amounts(amount, definition.nonpositive or "refuse")
    if not positive.all():
        left_out, kept = numbers(amount)[~positive].sum(), numbers(amount)[positive].sum()
        warn(
            "nonpositive-amounts",
            f"{(~positive).sum():,} of {len(claims):,} claims have an amount of 0 or less, "
            f"{left_out:,.0f} in all. They are left out of both the counts and the amounts.",
            stake=-left_out / kept,
        )
    return positive


@dataclass(frozen=True, eq=False)
class StudyClaims:
    """The claims that are counted in the `prepared` rows, on the model's calendar.

    With `count`, each "claim" is a row's total. `from_listing` are the line's columns that the
    records lack, and `charged` is any premium earned on each row.
    """

    definition: Definition
    prepared: Prepared
    from_listing: tuple[str, ...]
    charged: Array | None
    schema: Schema

    @classmethod
    def of(
        cls,
        definition: Definition,
        table: pd.DataFrame,
        prepared: Prepared,
        book: BookMemory,
        schema: Schema,
    ) -> "StudyClaims":
        charged = None
        if definition.current is not None and has(table, definition.current):
            charged = book.earned(prepared)
        from_listing = tuple(name for name in definition.line if not has(table, name))
        claims = cls(definition, prepared, from_listing, charged, schema)
        development.refuse_absent(claims.developed, schema.roles.periods(prepared.rows))
        return claims

    @property
    def developed(self) -> development.Developed:
        return development.checked(self.definition.developed)

    @property
    def periods(self) -> pd.Series:
        return self.schema.roles.periods(self.prepared.rows).iloc[self.prepared.row]

    @property
    def amount(self) -> Array:
        """The claims' amounts when fully developed. Development takes none beyond its limit."""
        listed = finite(find(self.prepared.claims, self.definition.amount_column, "the amount"))
        final = listed / development.shares(self.developed, self.periods)
        limit = self.definition.limit
        if not self.developed or limit is None:
            return final
        limits = limits_of(self._with_their_rows(self.prepared), limit, final) * self.number
        return np.minimum(final, np.maximum(listed, limits))

    def _with_their_rows(self, prepared: Prepared) -> pd.DataFrame:
        """The claims, with the period of their row, and with its columns that they lack."""
        lacking = [name for name in prepared.rows.columns if not has(prepared.claims, name)]
        from_rows = prepared.rows[lacking].iloc[prepared.row].set_axis(prepared.claims.index)
        periods = self.schema.roles.periods(prepared.rows).array[prepared.row]
        return with_values(
            pd.concat([prepared.claims, from_rows], axis=1), self.schema.roles.time, periods
        )

    @property
    def step(self) -> Array:
        return self.prepared.step[self.prepared.row]

    @property
    def number(self) -> Array:
        count = self.definition.count
        if count is None:
            return np.ones(len(self.step))
        return numbers(find(self.prepared.claims, count, "the count"))

    @property
    def each(self) -> Array:
        """The place among these claims of each claim that the severity has."""
        return np.repeat(np.arange(len(self.step)), self.number.astype(int) * (self.amount > 0))

    @property
    def experience(self) -> Experience:
        """The rows with their claims, and with the final cost of those."""
        rows, roles = self.prepared.rows, self.schema.roles
        count, exposure, _ = roles.outcomes(rows)
        cost = np.bincount(self.prepared.row, self.amount, len(rows))
        return Experience(
            rows, exposure * self.schema.reported_share(self.prepared.step), count, cost
        )

    def trend(self, without: SeverityFit) -> tuple[float, float]:
        """Refit with a trend, and return its yearly rate and its effect on next period's costs."""
        rows = self.prepared.rows.assign(**{_STEP: self.prepared.step - self.step.max()})
        timed = replace(self, prepared=replace(self.prepared, rows=rows))
        with collected():
            fit = timed.severity(more=f" + {_STEP}").fit("laplace", draws=100, random_seed=1)
        latest = self._with_their_rows(self.prepared)[self.step == self.step.max()].assign(
            **{_STEP: 1}
        )
        with_it, plain = (each.cost_model.of(latest).means().cost.sum() for each in (fit, without))
        slope = fit.summary()["estimate"].filter(like=_STEP).mean()
        return np.expm1(slope * self.schema.time_axis.per_year), with_it / plain - 1

    def severity(self, before: int = EVER, more: str = "") -> Severity:
        """The severity of the claims before a step, with any `more` terms in its formula."""
        definition, prepared = self.definition, self.prepared.only(self.prepared.step < before)
        options = dict(definition.amounts)
        formula = options.pop("severity_formula") + more
        for name in parse(formula).columns:
            if not has(prepared.rows, name) and has(prepared.claims, name):
                raise DataError(
                    f"The severity's formula uses column {name!r}, which only the listing has, so "
                    "the rows to price would lack it. Name it as `line`, which counts and prices "
                    "each of its values, or leave it out."
                )
        claims = self._with_their_rows(prepared)
        options["developed"] = development.among(self.developed, self.schema.roles.periods(claims))
        options |= {"entity": definition.entity, "time": definition.time, "line": definition.line}
        with about("In the claims"):
            return Severity(formula, claims, **options)

    def in_bands(
        self, request: Request, first: Forecaster, severity: SeverityFit, before: int = EVER
    ) -> Panel:
        """The rows before a step with their claims by size, exposed by the `first` model's rate."""
        prepared = self.prepared.only(self.prepared.step < before)
        rate = a_priori_rates(first, prepared.rows)
        if self.definition.count is not None:
            prepared = self._split_up(prepared, severity)
        own = [name for name in prepared.rows if fold(name) == fold(BAND)]
        prepared = replace(prepared, rows=with_values(prepared.rows.drop(columns=own), _DUE, rate))
        sized = by_size(prepared, severity.cost_model, _DUE, request.roles.time)
        roles = request.roles._replace(exposure=_DUE)
        rows = with_values(sized.rows, roles.claims, sized.rows[CLAIMS].to_numpy())
        return learn_panel(replace(request, roles=roles, line=(*request.line, BAND)), rows)

    def _split_up(self, totals: Prepared, severity: SeverityFit) -> Prepared:
        """Replace the `totals` by the claims that their severity has split them into."""
        listing, name = severity.cost_model.spec.listing, self.definition.amount_column
        source = np.flatnonzero(numbers(find(totals.claims, name, "the amount")) > 0)[listing.total]
        row = totals.row[source]
        shown = development.shares(
            listing.developed, self.schema.roles.periods(totals.rows).iloc[row]
        )
        claims = with_values(totals.claims.iloc[source], name, listing.amount * shown)
        return replace(totals, claims=claims, row=row)

    def _risks(self) -> tuple[Array, Array]:
        """The first row of each record and period, whatever its line, and each row's place."""
        step = self.prepared.step
        key = self.prepared.record * (np.ptp(step) + 1) + step - step.min()
        _, first, risk = np.unique(key, return_index=True, return_inverse=True)
        return first, risk

    def later(self, start: int) -> tuple["StudyClaims", pd.DataFrame]:
        """The claims from a step on, and their records' rows as they would have been priced."""
        chosen = self.prepared.step >= start
        charged = None if self.charged is None else self.charged[chosen]
        later = replace(self, prepared=self.prepared.only(chosen), charged=charged)
        return later, later.prepared.rows.iloc[later._risks()[0]].drop(
            columns=list(self.from_listing)
        )

    def against(self, premiums: pd.DataFrame, severity: SeverityFit) -> pd.DataFrame:
        """The table of `hf.checks.holdout_costs`, given the `premiums` of the rows of `later`."""
        (first, risk), definition = self._risks(), self.definition
        clip = definition.extrapolation == "clip"
        costs = severity.cost_model.of(self.prepared.rows, clip, definition.time)
        cap = None if definition.count is not None else costs.threshold[self.prepared.row]
        entity = definition.request.roles.ids(self.prepared.rows).to_numpy()[first]
        table = outcomes.table(premiums, entity, risk[self.prepared.row], self.amount, cap)
        table = outcomes.as_reported(table, self.schema.reported_share(self.prepared.step[first]))
        return table if self.charged is None else table.assign(current=self.charged[first])

    def by_period(self, time_axis: TimeAxis) -> pd.DataFrame:
        """The developed amounts, and the loss ratio with the claims that are not yet reported."""
        steps, amount, number = np.unique(self.prepared.step), self.amount, self.number
        claims = pd.DataFrame({"claims": number, "cost": amount, "each": amount / number}).groupby(
            self.step
        )
        table = claims[["claims", "cost"]].sum().reindex(steps, fill_value=0)
        table["mean"] = table["cost"] / table["claims"]
        table = table.assign(median=claims["each"].median(), largest=claims["each"].max())
        if self.charged is not None:
            first = self._risks()[0]
            earned, known = np.nan_to_num(self.charged), (self.charged > 0)[self.prepared.row]
            table["premium"] = pd.Series(earned[first]).groupby(self.prepared.step[first]).sum()
            ultimate = amount * known / self.schema.reported_share(self.step)
            table["loss_ratio"] = pd.Series(ultimate).groupby(self.step).sum() / table["premium"]
        return table.set_axis(time_axis.labels(steps).rename(self.definition.time))


def without_empty_totals(definition: Definition, rows: pd.DataFrame) -> pd.DataFrame:
    """Take the claims whose total is 0 or less out of the counts, if the amounts drop them."""
    if definition.nonpositive != "drop":
        return rows
    amount, count = (
        find(rows, name, "the claims' total")
        for name in (definition.amount_column, str(definition.count))
    )
    empty = (numbers(count) > 0) & (numbers(amount) <= 0)
    if not empty.any():
        return rows
    warn(
        "nonpositive-amounts",
        f"Column {amount.name!r} is 0 or less for {numbers(count)[empty].sum():,.0f} claims, in "
        f"{examples(amount, empty)}. They are left out of both the counts and the amounts.",
        stake=-numbers(amount)[empty].sum() / (np.nansum(numbers(amount)[~empty]) or 1),
    )
    counted = definition.request.roles.claims
    remaining = np.maximum(
        numbers(find(rows, counted, "the count")) - empty * np.nan_to_num(numbers(count)), 0
    )
    for column in (amount, count):
        rows = with_values(rows, str(column.name), np.where(empty, 0, numbers(column)))
    return with_values(rows, counted, remaining)


def totals_of(definition: Definition, rows: pd.DataFrame, step: Array) -> Prepared:
    """Treat rows that each have a total as records with a listing of one line each."""
    amount, count = (
        find(rows, name, "the claims' total")
        for name in (definition.amount_column, str(definition.count))
    )
    claimed: Any = np.flatnonzero(
        (np.nan_to_num(numbers(count)) > 0) | (np.nan_to_num(numbers(amount)) != 0)
    )
    return Prepared(rows, np.arange(len(rows)), step, rows.iloc[claimed], claimed, {})
