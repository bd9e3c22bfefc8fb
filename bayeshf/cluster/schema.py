"""Learning one calendar and one design from summaries of every bucket."""

import ast
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find
from bayeshf.data.design import Design
from bayeshf.data.formula import Factor
from bayeshf.data.panel import Roles
from bayeshf.data.periods import Calendar, check_span

type Each = Callable[..., list[Any]]
"""`each(function, *args)` gives `function(table, *args)` for every bucket."""

_FROM_SUMS = {"center", "scale", "standardize"}
_DISTINCT_VALUES = 10_000


def learn_calendar(each: Each, roles: Roles) -> Calendar:
    pairs = pd.concat(each(_period_pairs, roles))
    entity = np.arange(len(pairs))
    apart = (pairs["period"] != pairs["other"]).to_numpy()
    column = pd.concat([pairs["period"], pairs["other"][apart]]).rename(roles.time)
    calendar = Calendar.learn(column, np.r_[entity, entity[apart]])
    periods = pairs["period"].drop_duplicates().rename(roles.time)
    check_span(periods, calendar.steps(periods))
    return calendar


def _period_pairs(data: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """The distinct pairs of a period and another of the same entity: all that a calendar needs."""
    periods = roles.periods(data)
    entity = labels.as_labels(roles.ids(data))[0]
    other = periods.array[np.unique(entity, return_index=True)[1][entity]]
    return pd.DataFrame({"period": periods.array, "other": other}, data.index).drop_duplicates()


def learn_design(each: Each, formula: str) -> Design:
    """What `Design.learn` would give for all the observed rows together."""
    draft = Design(formula, {}, {}, {})
    samples = each(_distinct_values, draft.parsed.columns)
    names = [
        name
        for name in draft.parsed.columns
        if draft.labelled(name, pd.concat([sample[name] for sample in samples]).to_frame())
    ]
    draft.learn_levels(each(Design.tally, names))
    for factor in draft.parsed.factors:
        for call in factor.stateful_calls():
            draft.state[ast.unparse(call)] = _learn_transform(each, draft, factor, call)
    found = each(_categories, draft)
    draft.learn_categories([categories for categories, _ in found])
    return draft.named(found[0][1])


def _distinct_values(data: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    columns = {name: find(data, name, "in the formula") for name in names}
    return {
        name: column.head(1)
        if pd.api.types.is_numeric_dtype(column)
        else column.drop_duplicates().head(_DISTINCT_VALUES)
        for name, column in columns.items()
    }


def _categories(data: pd.DataFrame, draft: Design) -> tuple[dict[str, list[Any]], pd.DataFrame]:
    table = draft.clean(data)
    return draft.found_categories(table), table.head(1)


def _argument(data: pd.DataFrame, draft: Design, factor: Factor, call: ast.Call) -> Array:
    table = draft.clean(data)
    draft.check_finite(factor, call.args[0], table)
    return np.asarray(draft.evaluate(factor, call.args[0], table))


def _moments(data: pd.DataFrame, *where: Any) -> tuple[int, float, float]:
    x = _argument(data, *where)
    return len(x), x.mean(), x.var()


def _frequencies(data: pd.DataFrame, *where: Any) -> tuple[Array, Array]:
    return np.unique(_argument(data, *where), return_counts=True)


def _learn_transform(each: Each, draft: Design, factor: Factor, call: ast.Call) -> Any:
    """Let the transform learn here, from a column that stands in for the real one.

    Centring and scaling need only the length, mean and variance. Splines need quantiles, so the
    distinct values of their one column travel, with their frequencies.
    """
    if factor.columns[0] not in draft.levels and ast.unparse(call.func) in _FROM_SUMS:
        size, mean, variance = np.array(each(_moments, draft, factor, call)).T
        centre = np.average(mean, weights=size)
        spread = np.sqrt((size * (variance + (mean - centre) ** 2)).sum() / 2)
        column = np.full(int(size.sum()), centre)
        if len(column) > 1:
            column[:2] += spread, -spread
    else:
        values, counts = map(
            np.concatenate, zip(*each(_frequencies, draft, factor, call), strict=True)
        )
        column = np.repeat(values, counts)
    stand_in = deepcopy(call)
    stand_in.args[0] = ast.Name("x")
    scratch, name = replace(draft, state={}), factor.columns[0]
    factor = Factor(factor.text, (name,), stand_in, (("x", name),))
    scratch.evaluate(factor, stand_in, pd.DataFrame({name: column}))
    return scratch.state.get(ast.unparse(stand_in), {})
