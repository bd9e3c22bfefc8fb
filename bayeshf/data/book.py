"""A table that may lie in several partitions. What is inferred from it is inferred once."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from bayeshf.data.columns import find, refuse
from bayeshf.errors import DataError


class Partitions:
    """Tables or panels with no entity in more than one. In this process there is a single one.

    `cluster.buckets.Buckets` has the same methods, for partitions on the workers of a cluster.
    """

    local = True

    def __init__(self, *parts: Any) -> None:
        self.parts = list(parts)

    def __call__[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        """`function(partition, *args)` for each partition."""
        return [function(part, *args) for part in self.parts]

    def keep(self, function: Callable[..., Any], *args: Any) -> "Partitions":
        """The results of `function` as partitions, which stay where the rows are."""
        return Partitions(*self(function, *args))

    @property
    def whole(self) -> Any:
        """The only partition. Rows on a cluster are refused."""
        if not self.local:
            raise ValueError(
                "This needs all rows in one process, and they are on a Dask cluster. There, use "
                'the methods "laplace", "mle" or "two-step", with forecast, score and premiums. '
                "For anything else, give the model data.compute(), or save the fit and load it."
            )
        return self.parts[0]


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
