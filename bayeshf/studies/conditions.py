"""The conditions that say which rows a study keeps. They are compared, and never run."""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data.columns import find, finite, fold, refuse
from bayeshf.errors import DataError

_COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
_CONDITION = re.compile(
    rf"\s*(?:`(?P<quoted>[^`]+)`|(?P<name>[^`<>=!]+?))\s*(?P<how>{'|'.join(_COMPARISONS)})\s*"
    r"""(?:(?P<number>[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)|'(?P<a>[^']*)'|"(?P<b>[^"]*)")\s*"""
)


def holds(condition: str, data: pd.DataFrame) -> Any:
    parts = _CONDITION.fullmatch(condition)
    if not parts or (parts["number"] is None and parts["how"] not in ("==", "!=")):
        raise DataError(
            f"The condition {condition!r} cannot be read. Compare one column with one value, as "
            'in "Coverage > 0" or "Region != \'North\'", and give several conditions as a list.'
        )
    column = find(data, parts["quoted"] or parts["name"], "in a condition")
    compare = _COMPARISONS[parts["how"]]
    fix = f"Fill in the values, so that {condition!r} can be decided."
    if parts["number"] is not None:
        return compare(finite(column, fix), float(parts["number"]))
    refuse(column, column.isna().to_numpy(), "is missing", fix)
    return compare(
        np.array([fold(value) for value in column]), fold(parts["a"] or parts["b"] or "")
    )
