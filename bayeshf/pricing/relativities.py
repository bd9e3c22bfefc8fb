"""The premium's relativities: frequency times cost, on one base level, beside what was observed."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, sum_by
from bayeshf.data import labels
from bayeshf.data.columns import find, finite, fold, has
from bayeshf.data.formula.calendar import ELAPSED
from bayeshf.data.formula.design import Design, distinct_rows
from bayeshf.data.panel.lines import BAND, in_bands
from bayeshf.errors import collected
from bayeshf.pricing import rating
from bayeshf.pricing.expected import cover_of
from bayeshf.pricing.factors import claim_rates
from bayeshf.pricing.rules import Pricing
from bayeshf.results.forecaster import Forecaster

_MOST_VALUES, _ROWS_AT_ONCE = 12, 1000
"""A number with more values is shown at its deciles."""


class Experience(NamedTuple):
    """Past `rows`, with their `exposure`, their `claims` and the `cost` of those."""

    rows: pd.DataFrame
    exposure: Array
    claims: Array
    cost: Array


@dataclass(frozen=True, eq=False)
class _NewRisks:
    """What a forecaster and the rules say of risks without a history."""

    forecaster: Forecaster
    pricing: Pricing

    @cached_property
    def designs(self) -> list[Design]:
        model = self.pricing.model
        return [self.forecaster.schema.design, *([model.spec.listing.design] if model else [])]

    @cached_property
    def spelled(self) -> dict[str, str]:
        return rating.spellings(*self.designs)

    @cached_property
    def limit(self) -> str | None:
        """The column of the limits, as a formula spells it."""
        name = self.pricing.model.spec.listing.limit if self.pricing.model else None
        if not isinstance(name, str):
            return None
        return next((n for d in self.designs for n in d.columns if fold(n) == fold(name)), name)

    @cached_property
    def coded(self) -> set[str]:
        coded = set(self.times).union(*map(rating.coded_columns, self.designs))
        return {self.spelled.get(name, name) for name in coded}

    @cached_property
    def times(self) -> list[str]:
        """The formulas' columns that tell the period, and nothing of the risk."""
        time = fold(self.forecaster.schema.roles.time)
        columns = dict.fromkeys(self.spelled.values())
        return [name for name in columns if name == ELAPSED or fold(name) == time]

    @property
    def line_columns(self) -> list[str]:
        design = self.designs[0]
        return [name for name in design.line_columns if name != BAND or not in_bands(design)]

    def clean(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The columns of both models, with labels as text. A number in either stays a number."""
        if in_bands(self.designs[0]) and not has(rows, BAND):
            rows = rows.assign(**{BAND: self.designs[0].levels[BAND][0]})
        table = pd.DataFrame(index=range(len(rows)))
        for design in self.designs:
            for name, values in design.clean(rows).rename(columns=self.spelled).items():
                if name not in table or values.dtype.kind == "f":
                    table[name] = np.asarray(values)
        if self.limit:
            table[self.limit] = finite(find(rows, self.limit, "the limit"))
        return table.drop(columns=[BAND] if in_bands(self.designs[0]) else [])

    def means(self, rows: pd.DataFrame) -> dict[str, Array]:
        """The pure premium of cleaned rows as (row, draw), and its mean frequency and cost."""
        forecaster, roles = self.forecaster, self.forecaster.schema.roles
        unit = {name: 1.0 for name in (roles.entity, roles.exposure) if name and name not in rows}
        cover = cover_of(forecaster, rows.assign(**unit), self.pricing)
        lines, source = cover.lines
        claims = claim_rates(forecaster, lines)
        if cover.by_chance:
            claims = claims * (lines[roles.exposure].to_numpy() / cover.exposure)[:, None]
        cost = cover.costs.moments(np.arange(len(lines))).cost
        pairs = np.arange(max(claims.shape[1], cost.shape[1]))
        pure = claims[:, pairs % claims.shape[1]] * cost[:, pairs % cost.shape[1]]
        # The two are independent, so the mean of their product is the product of their means.
        pure *= (claims.mean(axis=1) * cost.mean(axis=1) / (pure.mean(axis=1) + 1e-300))[:, None]
        if source is not None:
            claims, pure = (sum_by(each, source, len(rows)) for each in (claims, pure))
        frequency = claims.mean(axis=1, keepdims=True)
        each_claim = pure.mean(axis=1, keepdims=True) / frequency
        return {"relativity": pure, "frequency": frequency, "cost": each_claim}

    def expected_claims(self, rows: pd.DataFrame) -> Array:
        """The rate of cleaned rows at the mean of the parameters, in their first size band."""
        design = self.designs[0]
        rows = rows.assign(**{BAND: design.levels[BAND][0]}) if in_bands(design) else rows
        covariates = design.encode(rows)
        rates = self.forecaster.draws.at_mean().relativities(
            covariates, np.arange(len(covariates.table))
        )
        return rates[covariates.pattern, 0]


def premium_relativities(
    forecaster: Forecaster, pricing: Pricing, new: pd.DataFrame, past: Experience | None = None
) -> dict[str, pd.DataFrame]:
    """A table for each rating factor: a new risk's pure premium over that of the base risk.

    The tables cover the `past` rows, and the levels of the `new` ones, which name their lines.
    Without a `past`, each fit gives what it has kept.
    """
    risks = _NewRisks(forecaster, pricing.bare() if pricing.model else Pricing())
    axes = rating.rating_axes(*risks.designs)
    if risks.limit and not any(risks.limit in columns for columns in axes):
        axes.append((risks.limit,))
    with collected():  # fitting and pricing have given these warnings
        known = (
            _kept_by_the_fits(risks) if past is None else past._replace(rows=risks.clean(past.rows))
        )
        new, line = risks.clean(new), risks.line_columns
        lines = distinct_rows(known.rows[line])[0]
        found = {}
        for labels_of_line in lines.to_numpy().tolist():
            own, later = (
                (t[line] == labels_of_line).all(axis=1).to_numpy() for t in (known.rows, new)
            )
            experience = Experience._make(part[own] for part in known)
            found[tuple(labels_of_line)] = _tables(
                risks, axes, experience, new[later], past is not None
            )
    calendar = risks.designs[0].calendar
    tables = (rating.by_period(table, calendar) for table in rating.by_line(tuple(line), found))
    return {table.name: table.lines for table in tables}


def _kept_by_the_fits(risks: _NewRisks) -> Experience:
    """The counts' rows, and the claims as rows without exposure, each with the other's columns."""
    history, model = risks.forecaster.history, risks.pricing.model
    counted, none = history.covariates.table.iloc[history.covariates.pattern], 0 * history.count
    if model is None:
        return Experience(risks.clean(counted), history.exposure, history.count, history.count)
    listing = model.spec.listing
    claims = listing.covariates.table.rename(columns=risks.spelled).iloc[listing.covariates.pattern]
    claims = claims.assign(**{risks.limit: listing.limits}) if risks.limit else claims
    priced, listed = (
        _has_levels(counted, listing.design),
        _has_levels(claims, history.schema.design),
    )
    parts = [
        _completed(counted[priced], claims[listed]),
        _completed(claims[listed], counted[priced]),
    ]
    no_claims = np.zeros(listed.sum())
    return Experience(
        pd.concat(map(risks.clean, parts), ignore_index=True),
        np.r_[history.exposure[priced], no_claims],
        np.r_[history.count[priced], no_claims],
        np.r_[none[priced], listing.amount[listed]],
    )


def _has_levels(rows: pd.DataFrame, design: Design) -> Array:
    """Which rows have no label that the other model, `design`, has never seen."""
    known = np.ones(len(rows), bool)
    for name in design.levels:
        if has(rows, name):
            column = find(rows, name, "in the formula").astype(object)
            known &= labels.places(column, design.levels[name]) >= 0
    return known


def _completed(rows: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """The rows, with the commonest label or the median of each column that only `other` has."""
    lacking = other[other.columns.difference(rows.columns)]
    typical = {
        name: values.quantile(0.5, "lower") if values.dtype.kind == "f" else values.mode().iloc[0]
        for name, values in lacking.items()
    }
    return rows.assign(**typical)


def _tables(
    risks: _NewRisks, axes: list[tuple[str, ...]], past: Experience, new: pd.DataFrame, whole: bool
) -> list[rating.Table]:
    """One line's tables. Unless the `past` is `whole`, each model knows only its own columns."""
    reference = past.rows.head(1).copy()
    for columns in map(list, axes):
        row = rating.typical_row(
            past.rows[columns], past.exposure, not risks.coded.issuperset(columns)
        )
        reference[columns] = past.rows[columns].iloc[[row]].set_axis(reference.index)
    if len(new):  # the base risk is quoted for the first period that is priced
        reference = reference.assign(**{name: new[name].min() for name in risks.times})
    found = [_table(risks, axis, past, new, reference) for axis in axes]
    expected_claims = past.exposure * risks.expected_claims(past.rows)
    of_cost = (t.lines["cost"].to_numpy()[place] for t, place in found)
    expected_cost = reduce(np.multiply, of_cost, expected_claims)
    of_amounts = {risks.limit, *(risks.spelled[name] for name in risks.designs[-1].columns)}
    for table, place in found:
        counted = whole or set(table.labels) <= set(risks.designs[0].columns)
        listed = whole or set(table.labels) <= of_amounts
        compared = (past.cost, expected_cost) if listed else (past.claims, expected_claims)
        exposure, claims, actual, expected = (
            np.bincount(place, each, len(table.lines))
            for each in (past.exposure, past.claims, *compared)
        )
        ratio = (
            actual / np.where(expected > 0, expected, np.nan) * expected.sum() / (actual.sum() or 1)
        )
        seen = {
            "exposure": exposure,
            "claims": claims,
            "observed": table.lines["relativity"] * ratio,
        }
        for name, values in seen.items():
            table.lines[name] = values if counted else np.nan
    return [table for table, _ in found]


def _table(
    risks: _NewRisks, axis: tuple[str, ...], past: Experience, new: pd.DataFrame, base: pd.DataFrame
) -> tuple[rating.Table, Array]:
    """One factor's relativities to the `base` row, and each past row's line in them."""
    shown, nearest = _grid(axis, risks.coded, past, new, base)
    levels = {
        risks.spelled[name]: known
        for design in risks.designs[::-1]
        for name, known in design.levels.items()
    }
    texts = {
        name: known for name, known in levels.items() if name in axis and shown[name].dtype != float
    }
    shown = rating.in_reading_order(shown, texts).reset_index(drop=True)
    rows = base.iloc[np.zeros(len(shown), int)].reset_index(drop=True).assign(**shown)
    parts, of_base = (
        np.array_split(np.arange(len(rows)), len(rows) // _ROWS_AT_ONCE + 1),
        risks.means(base),
    )
    lines = pd.concat(
        rating.relativities_to(risks.means(rows.iloc[at]), of_base, 0.9) for at in parts
    )
    lines = lines.set_axis(rating.as_index(shown))
    return rating.Table(" × ".join(axis), axis, None, lines), lines.index.get_indexer(
        rating.as_index(nearest)
    )


def _grid(
    axis: tuple[str, ...], coded: set[str], past: Experience, new: pd.DataFrame, base: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The lines of a factor's table, and the line that is nearest to each past row."""
    named = [name for name in axis if name in coded]
    shown = distinct_rows(pd.concat([past.rows[named], new[named], base[named]]))[0]
    nearest = past.rows[list(axis)].copy()
    for name in (name for name in axis if name not in coded):
        values = past.rows[name].to_numpy(float)
        points = np.union1d(_points(values, past.exposure), base[name])
        shown = shown.merge(pd.DataFrame({name: points}), how="cross")
        nearest[name] = points[np.searchsorted((points[1:] + points[:-1]) / 2, values)]
    return shown[list(axis)], nearest


def _points(values: Array, exposure: Array) -> Array:
    """A number's few values, or its ends and its deciles by exposure, rounded to two digits."""
    if len(distinct := np.unique(values)) <= _MOST_VALUES:
        return distinct
    weight = exposure if np.ptp(values[exposure > 0]) else np.ones(len(values))
    levels = [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9, 0.97]  # the base is the median
    inner = np.quantile(values, levels, method="inverted_cdf", weights=weight)
    digits = 1 - int(np.log10(np.ptp(inner) or 1)) if inner[0] > np.ptp(inner) else None
    rounded = [float(f"{x:.2g}") if digits is None else round(x, digits) for x in inner]
    return np.r_[distinct[0], np.clip(rounded, distinct[0], distinct[-1]), distinct[-1]]
