"""The rating factors of the claim rate and of the cost of a claim, line by line."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.budgets import TARIFF_DRAWS
from bayeshf.data.formula.design import Design
from bayeshf.data.panel.lines import BAND, BANDS
from bayeshf.pricing.rating import PERIOD, Rating, Table, by_line, fewest_points, rate
from bayeshf.results.forecaster import Forecaster
from bayeshf.severity.costs import CostModel, FittedCosts
from bayeshf.terms.draws import Draws

LIMIT, SCALED_LIMIT = "Limit", "Limit over scale"
_LIMITS = 600


class Factors(NamedTuple):
    """A base value times one relativity from each table. `columns` name the line, if any.

    `ratings` has each line's own, by its labels in those columns.
    """

    columns: tuple[str, ...]
    ratings: dict[tuple[str, ...], Rating]

    @property
    def tables(self) -> list[Table]:
        return by_line(self.columns, {line: rating.tables for line, rating in self.ratings.items()})

    @property
    def base(self) -> float | pd.Series:
        if not self.columns:
            return self.ratings[()].base
        index = pd.MultiIndex.from_tuples(self.ratings, names=self.columns)
        bases = [rating.base for rating in self.ratings.values()]
        return pd.Series(bases, index if index.nlevels > 1 else index.get_level_values(0))


def _in_line(rows: pd.DataFrame, columns: tuple[str, ...], line: tuple[str, ...]) -> Array:
    return (rows[list(columns)].astype(object) == list(line)).all(axis=1).to_numpy()


def claim_rates(forecaster: Forecaster, rows: pd.DataFrame) -> Array:
    """exp(Z b + offset) as (row, draw), under a few draws that have the posterior's mean."""
    covariates = forecaster.schema.design.encode(rows, forecaster.clip)
    draws, patterns = forecaster.draws.thinned(TARIFF_DRAWS), np.arange(len(covariates.table))
    rates = partial(Draws.relativities, covariates=covariates, patterns=patterns)
    return (rates(draws) * draws.correction(rates)[:, None])[covariates.pattern]


def rate_factors(
    forecaster: Forecaster, new: pd.DataFrame | None = None, step: Array | None = None
) -> Factors:
    """The claim rate's tables, with each level's exposure and claims.

    Given the `step` of the rows to price, the base rate is at the walk's level then.
    """
    history = forecaster.history
    design, ratings = history.schema.design, {}

    def means(rows: pd.DataFrame) -> dict[str, Array]:
        return {"relativity": claim_rates(forecaster, rows)}

    for number, line in enumerate(map(tuple, design.lines or [[]])):
        own = history.line == number
        sums = {"exposure": history.exposure[own], "claims": history.count[own]}
        rows = None if new is None else new[_in_line(new, design.line_columns, line)]
        ratings[line] = rate(design, history.covariates.of_rows(own), means, sums, rows)
        if step is not None and forecaster.draws.terms.walk:
            ratings[line] = _at_levels(ratings[line], forecaster, np.unique(step), number)
    return Factors(design.line_columns, ratings)


def _at_levels(rating: Rating, forecaster: Forecaster, steps: Array, line: int) -> Rating:
    """Move a rating to the walk's level in the first period, with a table for the others."""
    draws = forecaster.draws
    level = np.exp(draws.walk_levels(steps[-1])[line, steps - forecaster.span.start]).mean(axis=1)
    labels = forecaster.schema.time_axis.labels(steps).astype(str).rename(PERIOD)
    periods = Table(PERIOD, (PERIOD,), None, pd.DataFrame({"relativity": level / level[0]}, labels))
    tables = [*rating.tables, periods] if len(steps) > 1 else rating.tables
    return Rating(rating.base * float(level[0]), rating.reference, tables)


def cost_factors(
    costs: FittedCosts, new: pd.DataFrame | None, clip: bool, time: str | None, by_chance: bool
) -> tuple[Factors, Table]:
    """The factors of the attritional cost, and one by the limit that brings in the large claims.

    A table's `relativity` is that of the whole cost at a typical limit, and its `scale` that of the
    sizes, by which the limit is divided. With size bands, `new` has a column of those as well, and
    `by_chance` makes a band's cost that of every claim, in it or not.
    """
    model = costs.model
    listing, sizes = model.spec.listing, model.spec.sizes
    design, ratings, curves = listing.design, {}, {}
    banded = costs.band is not None
    columns = (*design.line_columns, *[BAND] * banded)
    for number, line in enumerate(map(tuple, design.lines or [[]])):
        own, threshold = listing.line == number, sizes.thresholds[number]
        wanted = np.r_[(costs.limits / costs.relativity)[costs.line == number], 2 * threshold]
        usual = max(float(np.median(wanted)), 2 * threshold)
        sums = {"claims": np.ones(own.sum()), "cost": (sizes.capped * sizes.relativity)[own]}
        rows = None if new is None else new[_in_line(new, design.line_columns, line)]
        for band in range(len(sizes.laws[number].shares)) if banded else [None]:
            of = partial(_costs_of, model, design, clip, time, band)

            def means(
                rows: pd.DataFrame, of: partial[FittedCosts] = of, usual: float = usual
            ) -> dict[str, Array]:
                found = of(rows, usual)
                cost = found.moments(np.arange(len(rows)), not by_chance).cost
                return {"relativity": cost, "scale": found.relativity[:, None]}

            rating = rate(design, listing.covariates.of_rows(own), means, sums, rows)
            key = line if band is None else (*line, BANDS[band])
            reference = pd.DataFrame([rating.reference], range(1))
            base = of(reference, usual).moments(np.arange(1), not by_chance).attritional.mean()
            ratings[key] = rating._replace(base=float(base))
            curves[key] = [_by_limit(of, reference, wanted, float(base), not by_chance)]
    return Factors(columns, ratings), by_line(columns, curves)[0]


def fitted_cost_factors(model: CostModel) -> Factors:
    """The tables of the cost of a claim that cover the fitted claims' own rows."""
    listing = model.spec.listing
    costs = FittedCosts(
        model, listing.covariates, listing.limits, np.zeros(len(listing.limits), bool)
    )
    return cost_factors(costs, None, False, None, False)[0]


def _costs_of(
    model: CostModel,
    design: Design,
    clip: bool,
    time: str | None,
    band: int | None,
    rows: pd.DataFrame,
    limit: Array | float,
) -> FittedCosts:
    """The claims of some rows, whose `limit` is given in the money of a typical row."""
    covariates = design.encode(rows, model.spec.listing.ranges(time) if clip else None)
    bands = None if band is None else np.full(len(rows), band)
    costs = FittedCosts(model, covariates, np.ones(len(rows)), np.zeros(len(rows), bool), bands)
    return replace(costs, limits=limit * costs.relativity)


def _by_limit(
    of: partial[FittedCosts], reference: pd.DataFrame, wanted: Array, base: float, given_band: bool
) -> Table:
    """The cost at the `reference` row over its `base`, at limits around those `wanted`."""
    points = np.geomspace(wanted.min() / 10, wanted.max() * 10, _LIMITS)
    costs = of(reference.iloc[np.zeros(len(points), int)], points)
    factor = costs.moments(np.arange(len(points)), given_band).cost.mean(axis=1) / base
    lines = pd.DataFrame({"relativity": factor}, pd.Index(costs.limits, name=SCALED_LIMIT))
    return Table(LIMIT, (), SCALED_LIMIT, lines[fewest_points(costs.limits, factor)])
