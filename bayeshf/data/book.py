"""A table that may lie in several partitions. What is inferred from it is inferred once."""

from collections.abc import Callable
from typing import Any, Protocol

import pandas as pd

from bayeshf.data.columns import find, refuse
from bayeshf.errors import DataError


class Partitions(Protocol):
    """Tables or panels, in this process or on a cluster, with no entity in more than one."""

    def __call__[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        """`function(partition, *args)` for each."""


class Whole:
    """The only partition of data in this process."""

    def __init__(self, data: Any) -> None:
        self.data = data

    def __call__[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        return [function(self.data, *args)]


def from_distinct[R](book: Partitions, name: str, decide: Callable[[pd.Series], R]) -> R:
    """`decide` on the distinct values of a column. A refusal names all the rows that have them."""
    column = pd.concat(book(_distinct, name)).drop_duplicates()
    try:
        return decide(column)
    except DataError as error:
        if (fault := error.fault) is not None:
            book(_refuse_values, name, fault.values, fault.problem, fault.fix)
        raise


def _distinct(data: pd.DataFrame, name: str) -> pd.Series:
    return find(data, name, "in the model").drop_duplicates()


def _refuse_values(data: pd.DataFrame, name: str, values: Any, problem: str, fix: str) -> None:
    column = find(data, name, "in the model")
    refuse(column, column.isin(values).to_numpy(), problem, fix)
