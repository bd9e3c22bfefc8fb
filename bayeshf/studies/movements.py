"""A study against last year's: why premiums have moved, and how the relativities have."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find, fold, has, listing, numbers, with_values
from bayeshf.errors import DataError, collected, warn
from bayeshf.pricing import steps
from bayeshf.pricing.factors import Factors, fitted_cost_factors, rate_factors
from bayeshf.pricing.rating import Rating, Table
from bayeshf.pricing.rules import Pricing, selected_product
from bayeshf.pricing.steps import Risks
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.result import Study

REASONS = {
    "lapsed": "Policies not renewed",
    "new_business": "New business",
    "exposure": "Exposure",
    "details": "Changed details of the risks",
    "rates": "New claim rates",
    "costs": "New claim costs",
    "experience": "Policies' own experience",
    "loadings": "Loadings and selections",
    "caps": "Caps and rebalancing",
}
A_PRIORI = ["prior_mean", "prior_cost"]
_FEW_KNOWN, _ENOUGH_IDS = 1 / 3, 5


def a_priori(pricer: Pricer, rows: pd.DataFrame, step: Array) -> pd.DataFrame:
    """The expected claims and cost of rows without experience in the periods `step`, by position.

    They are NaN for a row that the pricer refuses, such as one with a level that is new to it.
    """
    roles = pricer.schema.roles
    rows = with_values(rows, roles.time, pricer.schema.time_axis.labels(step)).reset_index(
        drop=True
    )
    pricer = replace(pricer, apart=True)
    if roles.entity is not None and roles.entity not in pricer.schema.design.columns:
        rows = with_values(rows, roles.entity, np.nan)
    found, usable = pd.DataFrame(np.nan, rows.index, A_PRIORI), np.ones(len(rows), bool)
    while usable.any():
        try:
            with collected():
                return pricer.expected_costs(rows[usable])[A_PRIORI].reindex(rows.index)
        except DataError as error:
            refused = _refused(error, rows) & usable
            if not refused.any():
                warn(
                    "previous-not-comparable",
                    "Last year's study cannot price this year's rows, so changes in their details "
                    f"count as new claim rates and costs. {error}",
                )
                return found.assign(prior_mean=np.inf)
            usable &= ~refused
    return found


def _refused(error: DataError, rows: pd.DataFrame) -> Array:
    if error.fault is None or not has(rows, error.column):
        return np.zeros(len(rows), bool)
    return find(rows, error.column, "in the formula").isin(error.fault.values).to_numpy()


def _entities(old: pd.Series, new: pd.Series) -> tuple[pd.Index, Array, Array]:
    """This year's ids and then the lapsed ones, and the place of each old and each new row."""
    (codes, known), (their_codes, theirs) = labels.as_labels(new), labels.as_labels(old)
    place = labels.match(old, their_codes, theirs, known, exclusive=True)
    lapsed, fewer = theirs[place < 0], min(len(known), len(theirs))
    if fewer >= _ENOUGH_IDS and (place >= 0).sum() < _FEW_KNOWN * fewer:
        warn(
            "previous-ids",
            f"Only {(place >= 0).sum():,} of last year's {len(theirs):,} ids in column "
            f"{new.name!r} are among this year's, so the rest count as lapsed. If they were "
            f"renumbered, spell them ({listing(map(repr, known[:3].tolist()))}) as they were "
            f"({listing(map(repr, lapsed[:3].tolist()))}).",
        )
    place[place < 0] = len(known) + np.arange(len(lapsed))
    if len(lapsed) and lapsed.dtype.kind != known.dtype.kind:
        known, lapsed = known.astype("str"), lapsed.astype("str")
    return (
        (known.append(lapsed) if len(lapsed) else known).rename(new.name),
        place[their_codes],
        codes,
    )


def _at_last_years_rates(last: Study, now: Pricer, rows: pd.DataFrame) -> pd.DataFrame:
    """The claims and cost that last year's study gives this year's rows a priori, in its period."""
    old, new = last.pricer.schema, now.schema
    step = new.time_axis.steps(new.roles.periods(rows))
    first = max(old.time_axis.steps(old.roles.periods(last.forecast)).min(), last.pricer.book.step)
    per_period = old.time_axis.per_year / new.time_axis.per_year
    exposure = (
        numbers(find(rows, new.roles.exposure, "the exposure")) if new.roles.exposure else 1.0
    )
    if old.roles.exposure is not None:
        rows, exposure = with_values(rows, old.roles.exposure, exposure), 1.0
    later = (step - step.min()) * (per_period == 1 and last.baseline is None)
    return a_priori(last.pricer, rows, first + later).mul(exposure * per_period, axis=0)


def movements(last: Study, now: Pricer, rows: pd.DataFrame, priced: pd.DataFrame) -> pd.DataFrame:
    """Each entity's way from last year's premium to this year's, in steps of money that add up.

    Each of the `REASONS` changes one thing more. A cost becomes a premium by last year's own steps,
    in proportion to what was charged after its caps. Caps have a step if either year has any.
    """
    before, rules = last.forecast, last.pricer.pricing
    index, old_entity, new_entity = _entities(before.iloc[:, 0], priced.iloc[:, 0])

    def sums(table: pd.DataFrame, entity: Array) -> pd.DataFrame:
        summed = table.reset_index(drop=True).groupby(entity).sum(skipna=False)
        return summed.reindex(range(len(index)), fill_value=0)

    names = ["exposure", *A_PRIORI, "pure_premium", "premium"]
    old, new = sums(before[names], old_entity), sums(priced[names], new_entity)
    baseline = old if last.baseline is None else sums(last.baseline, old_entity)
    repriced = sums(_at_last_years_rates(last, now, rows), new_entity)
    periods = last.pricer.schema.time_axis.per_year / now.schema.time_axis.per_year
    growth = _growth(old, new, repriced / baseline[A_PRIORI], periods)

    def premium(
        cost: Array, table: pd.DataFrame, selected: Array, entity: Array, by: Pricing = rules
    ) -> Array:
        risks = Risks(table["prior_mean"].to_numpy() > 0, np.full(len(cost), np.nan), 0.0, selected)
        return np.bincount(entity, steps.run(cost, by, risks, steps.CHOSEN), len(index))

    def of_old_rows(factor: Array) -> Array:
        selected = before["adjustment"].to_numpy() if rules.adjust else np.ones(len(before))
        return premium(
            before["pure_premium"].to_numpy() * factor[old_entity], before, selected, old_entity
        )

    def of_new_rows(factor: Array) -> Array:
        share = (old["pure_premium"] * factor / new["pure_premium"]).to_numpy()[new_entity]
        kept = {name: levels for name, levels in (rules.adjust or {}).items() if has(rows, name)}
        cost = priced["pure_premium"].to_numpy() * share
        return premium(cost, priced, selected_product(kept, rows), new_entity)

    with np.errstate(all="ignore"):
        path = [of_old_rows(np.ones(len(index))), of_old_rows(growth["exposure"].to_numpy())]
        path += [of_new_rows(growth[reason].to_numpy()) for reason in growth.columns[1:]]
        selected = selected_product(now.pricing.adjust, rows)
        path.append(
            premium(priced["pure_premium"].to_numpy(), priced, selected, new_entity, now.pricing)
        )
        charged = np.diff(path, axis=0) * old["premium"].to_numpy() / path[0]
    moves = pd.DataFrame(charged.T, columns=[*growth.columns, "loadings"])
    rest = new["premium"] - old["premium"] - moves.sum(axis=1)
    if _has_caps(rules) or _has_caps(now.pricing):
        moves["caps"] = rest
    else:  # only a risk margin can be left
        moves["loadings"] += rest
    renewed = (old["pure_premium"] > 0) & (new["pure_premium"] > 0)
    ends = {
        "previous": old["premium"],
        "lapsed": -old["premium"] * ~renewed,
        "new_business": new["premium"] * ~renewed,
    }
    table = pd.DataFrame(ends).join(moves.where(renewed, 0.0, axis=0))
    return table.assign(premium=new["premium"]).set_axis(index) + 0.0


def _has_caps(rules: Pricing) -> bool:
    limits = rules.max_change, rules.min_factor, rules.max_factor
    return any(each is not None for each in limits) or bool(rules.rebalance or rules.min_premium)


def _growth(
    old: pd.DataFrame, new: pd.DataFrame, details: pd.DataFrame, periods: float
) -> pd.DataFrame:
    """Each entity's cost over last year's, once each reason and those before it have changed.

    `details` is NaN where a risk has moved to a new level, which then explains all that it can.
    It is infinite where last year's study can price no row.
    """
    exposure, ratio = periods * new["exposure"] / old["exposure"], new / old
    unknown = np.isinf(details["prior_mean"])
    details = details.mask(unknown, exposure, axis=0).fillna(ratio[A_PRIORI])
    found = {
        "exposure": exposure,
        "details": details["prior_cost"],
        "rates": details["prior_cost"] * ratio["prior_mean"] / details["prior_mean"],
        "costs": ratio["prior_cost"],
        "experience": ratio["pure_premium"],
    }
    return pd.DataFrame(found)


def factors_of(pricer: Pricer) -> dict[str, Factors]:
    found = {"claims": rate_factors(pricer.fit.forecaster)}
    if (model := pricer.pricing.model) is not None:
        found["cost"] = fitted_cost_factors(model)
    return found


def relativity_changes(now: dict[str, Factors], before: dict[str, Factors]) -> pd.DataFrame:
    """This year's relativities beside last year's, which are brought to this year's base levels."""
    lines = [
        (what, " ".join([*line, name]), *values)
        for what, factors in now.items()
        for line, rating in factors.ratings.items()
        for name, *values in _compared(rating, _of_line(before.get(what), line))
    ]
    table = pd.DataFrame(lines, columns=["of", "factor", "level", "previous", "relativity"])
    return table.assign(change=table["relativity"] / table["previous"] - 1).set_index(
        ["of", "factor", "level"]
    )


def _of_line(factors: Factors | None, line: tuple[str, ...]) -> Rating | None:
    ratings = factors.ratings if factors else {}
    loosely = {tuple(map(labels.loose, key)): rating for key, rating in ratings.items()}
    return ratings.get(line) or loosely.get(tuple(map(labels.loose, line)))


def _compared(now: Rating, before: Rating | None) -> Iterator[tuple[str, str, float, float]]:
    earlier = {tuple(map(fold, table.columns)): table for table in before.tables} if before else {}
    for table in now.tables:
        at = table.lines.index.to_frame(index=False)
        previous = np.full(len(at), np.nan)
        old = earlier.get(tuple(map(fold, table.columns)))
        if old is not None and len(old.labels) == len(table.labels):
            base = pd.DataFrame([now.reference])[list(table.columns)]
            previous = _if_known(old, at) / _if_known(old, base)
        for key, was, relativity in zip(
            at.itertuples(index=False), previous, table.lines["relativity"], strict=True
        ):
            level = ", ".join(part if isinstance(part, str) else f"{part:.6g}" for part in key)
            yield table.name, level, was, relativity


def _if_known(table: Table, rows: pd.DataFrame) -> Array:
    """Last year's relativities of this year's levels, however they are spelled now, or NaN."""
    known, found = np.ones(len(rows), bool), np.full(len(rows), np.nan)
    rows = rows.set_axis(table.columns, axis=1)
    if names := list(table.labels):
        listed = table.lines.index.to_frame(index=False)[names]
        for name in names:
            levels = listed[name].unique()
            place = labels.places(rows[name], [labels.as_text(level) for level in levels])
            rows[name] = pd.Series(levels).reindex(place).to_numpy()
        known = pd.MultiIndex.from_frame(rows[names]).isin(pd.MultiIndex.from_frame(listed))
    found[known] = table.look_up(rows[known]) if known.any() else np.nan
    return found
