"""The factors that a committee selects for the levels of some columns."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find, fold, listing
from bayeshf.data.formula.design import Design
from bayeshf.errors import DataError

type Selections = Mapping[str, Mapping[Any, float]]


def check(adjust: Any) -> None:
    tables = Mapping | pd.Series
    if adjust is None:
        return
    if not isinstance(adjust, Mapping) or not all(isinstance(v, tables) for v in adjust.values()):
        raise DataError(
            f'Write `adjust` as {{"Region": {{"South": 0.95}}}}, and not as {adjust!r}.'
        )
    for column, factors in adjust.items():
        for level, factor in factors.items():
            if not (isinstance(factor, Real) and 0 < float(factor) < np.inf):
                raise DataError(
                    f"`adjust` has {factor!r} for {level!r} of {column!r}. Give a factor above 0, "
                    "such as 0.95 for 5% off."
                )
        if not _levels(factors).map(labels.loose).is_unique:
            raise DataError(
                f"`adjust` names a level of {column!r} twice: {listing(factors.keys())}."
            )


def _levels(factors: Mapping[Any, float]) -> pd.Index:
    return pd.Index([labels.as_text(level) for level in list(factors.keys())], dtype="str")


def column_of(rows: pd.DataFrame, name: str) -> pd.Series:
    return find(rows, name, "in `adjust`")


def by_row(factors: Mapping[Any, float], column: pd.Series) -> Array:
    """A level that is not named has 1."""
    values = [value for _, value in factors.items()]
    return np.r_[values, 1.0][labels.places(column, _levels(factors))]


def product(adjust: Selections | None, rows: pd.DataFrame) -> Array:
    each = [by_row(factors, column_of(rows, name)) for name, factors in (adjust or {}).items()]
    return np.prod([np.ones(len(rows)), *each], axis=0)


def refuse_unknown(
    adjust: Selections | None, tables: Iterable[Any], designs: Iterable[Design]
) -> None:
    """Refuse a column that the first of `tables` lacks, and a level that nothing has."""
    tables, designs = list(tables), list(designs)
    for name, factors in (adjust or {}).items():
        column_of(pd.DataFrame(columns=tables[0].columns), name)
        seen = [x for d in designs for k, v in d.levels.items() if fold(k) == fold(name) for x in v]
        for table in tables:
            for label in (label for label in table.columns if fold(label) == fold(name)):
                seen += [labels.as_text(value) for value in table[label].dropna().unique()]
        known = set(map(labels.loose, seen))
        if unknown := [level for level in _levels(factors) if labels.loose(level) not in known]:
            raise DataError(
                f"`adjust` names {listing(map(repr, unknown))} of column {name!r}, which has no "
                f"such level. Choose from {listing(map(repr, dict.fromkeys(seen)), 12)}."
            )
