"""A tariff: a base rate, relativities and experience factors, which price without a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.sharing import methods_keeping_filters
from bayeshf.data.columns import find, has
from bayeshf.data.panel.lines import BAND
from bayeshf.errors import DataError
from bayeshf.pricing import engine, steps, workbook
from bayeshf.pricing.calculation import (
    CLAIM_LIMIT,
    EXPOSURE,
    FACTOR,
    SEVERITY,
    Addresses,
    Calculation,
    Column,
)
from bayeshf.pricing.expected import Cover, cover_of, line_factor
from bayeshf.pricing.factors import SCALED_LIMIT, Factors, cost_factors, rate_factors
from bayeshf.pricing.premium_columns import add_premium
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.rating import PERIOD, Table
from bayeshf.pricing.relativities import Experience, premium_relativities
from bayeshf.pricing.rules import Pricing
from bayeshf.results.base import as_html_view, as_text_view
from bayeshf.results.files import write_bytes
from bayeshf.results.forecaster import Forecaster
from bayeshf.severity.costs import FittedCosts


@methods_keeping_filters
@dataclass(frozen=True, eq=False, repr=False)
class Tariff:
    """The result of `Fit.tariff`.

    Attributes
    ----------
    base_rate, base_cost : float or Series
        Claims for a unit of exposure, and the attritional cost of one, where every relativity is 1.
        With lines, each is a Series by line.
    relativities, cost_relativities : dict of DataFrame
        A table for each rating factor, with any line first in its index. A number's table is a
        curve, linear between its lines.
    premium_relativities : dict of DataFrame
        For each rating factor, a new risk's pure premium over that of one base risk: the
        `relativity` with its 90% interval, which is `frequency` times `cost`, and the past
        `exposure`, `claims` and `observed` relativity.
    policies : DataFrame
        For each row, its experience `factor`, the tariff's `premium`, and the `posterior_premium`.
    balance : float
        The off-balance factor, which makes the two premiums agree in total.
    gap : dict
        The `mean` and the `largest` relative distance between the two premiums.
    """

    base_rate: Any
    base_cost: Any
    relativities: dict[str, pd.DataFrame]
    cost_relativities: dict[str, pd.DataFrame]
    premium_relativities: dict[str, pd.DataFrame]
    policies: pd.DataFrame
    balance: float
    gap: dict[str, float]
    plan: workbook.Plan = field(repr=False)
    _running: Any = field(repr=False)

    def __repr__(self) -> str:
        return as_text_view(*self._view())

    def _repr_html_(self) -> str:
        return as_html_view(*self._view())

    def _view(self) -> tuple[str, pd.DataFrame]:
        by_line = isinstance(self.base_rate, pd.Series)
        base = (
            f"{len(self.base_rate)} lines"
            if by_line
            else f"a base rate of {self.base_rate:.4g} claims"
        )
        heading = (
            f"Tariff with {base}. Its premiums are {self.gap['mean']:.2%} from the posterior's on "
            f"average, and {self.gap['largest']:.2%} at most."
        )
        return heading, self.policies.head()

    def explain(self) -> pd.DataFrame:
        """Each row's price in money, step by step from the base rate.

        Returns
        -------
        DataFrame
            Several lines for each row, with its index and keys: the `step`, the `factor` that it
            multiplies by, the `change` that it makes, and the `amount` so far. The last amount is
            the row's premium in `Fit.premiums`, so a row's changes add up to that.

        Examples
        --------
        >>> steps = fit.tariff(renewals.head(1), severity, loading=0.1).explain()
        >>> steps.step.tolist()[:2]
        ['Base rate and cost', 'Exposure']
        """
        return _explained(self.policies.iloc[:, :-3], self._running)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the tariff as an Excel workbook, or as JSON for a rating engine.

        The workbook's own formulas price the first rows, and quote any risk. The JSON file has the
        tables, each policy's experience factor, the steps, and priced risks to test against.

        Parameters
        ----------
        path : str or Path
            It ends in `.xlsx` or `.json`.

        Examples
        --------
        >>> fit.tariff(renewals, severity).save("tariff.xlsx")
        """
        writer = {".xlsx": workbook, ".json": engine}.get(Path(path).suffix.lower())
        if writer is None:
            raise DataError(
                f"A tariff is saved as an Excel workbook or as JSON. End {path} in .xlsx or .json."
            )
        write_bytes(path, writer.as_bytes(self.plan))


class _Product(NamedTuple):
    """A base value, and the relativities that multiply it."""

    base: list[Column]
    relativities: list[Column]


def _explained(keys: pd.DataFrame, running: dict[str, Array]) -> pd.DataFrame:
    """The table of `Tariff.explain`, from the amounts so far by the title of their step."""
    titles, amounts = list(running), np.column_stack(list(running.values()))
    before = np.pad(amounts[:, :-1], ((0, 0), (1, 0)))
    factor = np.divide(amounts, before, out=np.full(amounts.shape, np.nan), where=before > 0)
    keys = keys.iloc[np.repeat(np.arange(len(amounts)), len(titles))]
    columns = {"factor": factor, "change": amounts - before, "amount": amounts}
    return keys.assign(step=titles * len(amounts), **{k: v.ravel() for k, v in columns.items()})


def explain(
    forecaster: Forecaster, new: pd.DataFrame, premiums: Premiums, shown: Sequence[str] = ()
) -> pd.DataFrame:
    """Explain each premium from the base rate if a tariff can, and else from the expected cost."""
    if premiums.pricing.multiplies:
        return tariff(forecaster, new, premiums, shown, balanced=False).explain()
    prior, charged = (premiums.costs[name].to_numpy() for name in ("prior_cost", "charged_cost"))
    running = {"Expected cost by rating factors": prior, FACTOR: charged}
    later = steps.amounts(charged, premiums.pricing, premiums.risks)
    return _explained(premiums.keys, running | later)


def tariff(
    forecaster: Forecaster,
    new: pd.DataFrame,
    premiums: Premiums,
    shown: Sequence[str] = (),
    balanced: bool = True,
    past: Experience | None = None,
) -> Tariff:
    """Make the tariff of the posterior's `premiums` for `new`. `shown` are further keys.

    Unless it is `balanced` to their total, no row's premium depends on the other rows. Such a
    tariff only explains, and has no premium relativities.
    """
    pricing = premiums.pricing
    assert pricing.multiplies
    schema, cover = forecaster.schema, cover_of(forecaster, new, pricing)
    rows, design = cover.lines.rows, schema.design
    source = np.arange(len(new)) if cover.lines.source is None else cover.lines.source
    step = schema.time_axis.steps(schema.roles.periods(rows))
    of_rate = design.clean(rows).reset_index(drop=True)
    of_rate[PERIOD] = schema.time_axis.labels(step).astype(str)
    rates = rate_factors(forecaster, of_rate, step)
    of_cost, costs, by_limit = _cost_tables(forecaster, cover, of_rate)

    by_line = premiums.costs[[line_factor(k) for k in range(design.line_count)]].to_numpy()
    own = {EXPOSURE: cover.exposure, FACTOR: by_line[source, design.line_of(of_rate)]}
    of_line = (FACTOR, *(name for name in design.line_columns if not has(new, name)))
    sheet = Calculation(_inputs(of_rate, of_cost).assign(**own), source, of_line)
    keys = premiums.keys.assign(**{name: find(new, name, "a key").array for name in shown})
    for name, values in keys.items():
        if name not in sheet.inputs:
            sheet.add(
                str(name), "risk", values.astype(str).fillna("").to_numpy(object), style="text"
            )

    rate = _product(sheet, rates, of_rate, "Base rate: claims for a unit of exposure", "Claims")
    exposure, factor = sheet.input(EXPOSURE), sheet.input(FACTOR, "ratio")
    cost = _cost(sheet, pricing, cover, costs, of_cost, by_limit)
    claims = sheet.product("Expected claims", [exposure, *rate.base, *rate.relativities, factor])
    each = sheet.product("Cost of a claim", [*cost.base, *cost.relativities], "money")
    loss = sheet.product("Expected cost", [claims, each], "money")

    running, amount = (
        {},
        np.prod([sheet.by_line(base) for base in (*rate.base, *cost.base)], axis=0),
    )
    running["Base rate and cost"] = np.bincount(source, amount)
    for multiplier in (exposure, *rate.relativities, *cost.relativities, factor):
        amount = amount * sheet.by_line(multiplier)
        running["Exposure" if multiplier is exposure else multiplier.title] = np.bincount(
            source, amount
        )
    premium, balance = add_premium(sheet, loss, exposure, new, premiums, balanced)
    of_premium = premium_relativities(forecaster, pricing, rows, past) if balanced else {}

    running["From the tariff to the model's cost"] = premiums.costs["charged_cost"].to_numpy()
    running |= steps.amounts(premiums.costs["charged_cost"].to_numpy(), pricing, premiums.risks)
    bases = [base for base in (*rate.base, *cost.base) if base.scope == "tariff"]
    posterior, charged = premiums.premium, premiums.costs["capped_factor"].to_numpy()
    return Tariff(
        base_rate=rates.base,
        base_cost=costs.base
        if costs
        else sheet.by_line(cost.base[0])[0]
        if SEVERITY not in sheet.given
        else 1.0,
        relativities={table.name: table.lines for table in rates.tables},
        cost_relativities={table.name: table.lines for table in (costs.tables if costs else [])},
        premium_relativities=of_premium,
        policies=keys.assign(factor=charged, premium=premium.values, posterior_premium=posterior),
        balance=balance,
        gap=_gap(premium.values, posterior),
        plan=workbook.Plan(
            sheet, premium, posterior, {"rate": rates, "cost": costs}, bases, keys, of_premium
        ),
        _running=running,
    )


def _gap(premium: Array, posterior: Array) -> dict[str, float]:
    distance = np.abs(premium - posterior)
    relative = np.divide(distance, posterior, out=np.zeros(len(distance)), where=posterior > 0)
    return {
        "mean": float(distance.sum() / (posterior.sum() or 1)),
        "largest": float(relative.max()),
    }


def _cost_tables(
    forecaster: Forecaster, cover: Cover, of_rate: pd.DataFrame
) -> tuple[pd.DataFrame, Factors | None, Table | None]:
    """The cleaned columns that the cost uses, and for a fitted severity its tables."""
    costs = cover.costs
    if not isinstance(costs, FittedCosts):
        return pd.DataFrame({SEVERITY: costs.mean}), None, None
    rows = costs.model.spec.listing.design.clean(cover.lines.rows).reset_index(drop=True)
    rows[CLAIM_LIMIT] = costs.limits
    if costs.band is not None:
        rows[BAND] = of_rate[BAND]
    clip, time = forecaster.clip is not None, forecaster.schema.roles.time
    return rows, *cost_factors(costs, rows, clip, time, cover.by_chance)


def _inputs(of_rate: pd.DataFrame, of_cost: pd.DataFrame) -> pd.DataFrame:
    """Join the columns of both models. One that either takes as a number is kept as a number."""
    inputs = of_rate.copy()
    for name, values in of_cost.items():
        if name not in inputs or values.dtype.kind == "f":
            inputs[name] = values
    return inputs


def _product(
    sheet: Calculation, factors: Factors, rows: pd.DataFrame, base: str, noun: str
) -> _Product:
    by_line, style = isinstance(factors.base, pd.Series), "ratio" if noun == "Claims" else "money"
    title = f"Factor on every line's {base.split(':')[0].lower()}" if by_line else base
    bases = [sheet.add(title, "tariff", 1.0 if by_line else factors.base, style=style)]
    if isinstance(factors.base, pd.Series):
        table = Table(base, factors.columns, None, factors.base.to_frame("relativity"))
        bases.append(sheet.look_up(table, base.split(":")[0], rows)["relativity"])
    found = [sheet.look_up(table, f"{noun} by {table.name}", rows) for table in factors.tables]
    return _Product(bases, [each["relativity"] for each in found])


def _cost(
    sheet: Calculation,
    pricing: Pricing,
    cover: Cover,
    factors: Factors | None,
    rows: pd.DataFrame,
    by_limit: Table | None,
) -> _Product:
    if factors is None or by_limit is None:
        if isinstance(pricing.severity, str):
            return _Product([sheet.input(SEVERITY, "money")], [])
        return _Product(
            [sheet.add("Base cost of a claim", "tariff", pricing.severity, style="money")], []
        )
    before = len(sheet.steps)
    base, relativities = _product(sheet, factors, rows, "Base cost of a claim", "Cost")
    scale = sheet.product(
        "Scale of the claims", [s for s in sheet.steps[before:] if s.title.endswith(": scale")]
    )
    limit = sheet.input(CLAIM_LIMIT, "money")
    values = sheet.by_line(limit) / scale.values
    formula = partial(_scaled_limit_formula, limit, scale)
    scaled = sheet.add(SCALED_LIMIT, "line", values, formula, "money", reach="inner")
    found = sheet.look_up(by_limit, "Limit and large claims", rows, scaled)
    return _Product(base, [*relativities, found["relativity"]])


def _scaled_limit_formula(limit: Column, scale: Column, at: Addresses) -> str:
    return f"IF(ISNUMBER({at(limit)}),{at(limit)}/{at(scale)},NA())"
