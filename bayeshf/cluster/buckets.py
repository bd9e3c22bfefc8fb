"""Regrouping partitions into buckets, each with all rows of its entities, and working on them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from dask import delayed
from distributed import Client, default_client

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.book import Partitions
from bayeshf.data.columns import merged
from bayeshf.data.panel.rows import Roles
from bayeshf.errors import DataError, Note, collected, pass_on

BUCKET_ROWS = 500_000
"""Larger buckets need more memory to check; more of them cost a task each for every gradient."""


class Shard(NamedTuple):
    """The rows that one partition gives to one bucket, and where they were in the partition."""

    rows: pd.DataFrame
    position: Array


def running_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def digests(rows: pd.DataFrame) -> Array:
    """A hash of each row's values."""
    as_text = {name: "str" for name, dtype in rows.dtypes.items() if dtype.kind == "O"}  # lists too
    return pd.util.hash_pandas_object(rows.astype(as_text), index=False).to_numpy()


def bucket_count(client: Client, rows: int) -> int:
    """How many buckets to cut so many rows into: the same number for each worker thread."""
    threads = max(sum(client.nthreads().values()), 1)
    return threads * max(-(-rows // (BUCKET_ROWS * threads)), 1)


def bucket_of(ids: pd.Series | pd.Index, buckets: int) -> Array:
    """Hash ids to buckets. Ids that could be confused, such as `7` and `007`, share one.

    Nothing is refused here, where an error would count the rows of one partition only.
    """
    codes, values = pd.factorize(ids, use_na_sentinel=False)
    whole = np.asarray(values).dtype.kind in "iu"
    keys = values.astype("str") if whole else [labels.loose(labels.as_text(v)) for v in values]
    return (pd.util.hash_array(np.array(keys, object), categorize=False) % buckets)[codes]


def _split(roles: Roles, buckets: int, data: pd.DataFrame) -> list[Shard]:
    bucket = bucket_of(roles.ids(data), buckets) if len(data) else np.zeros(0)
    positions = [np.flatnonzero(bucket == number) for number in range(buckets)]
    return [Shard(data.iloc[position], position) for position in positions]


def split(partitions: Sequence[Any], roles: Roles, buckets: int) -> list[list[Any]]:
    """Delayed pieces, by bucket and then by partition.

    These are plain tasks, so the scheduler can run them again for a worker that is lost.
    """
    task = delayed(partial(_split, roles, buckets), nout=buckets)
    return [list(pieces) for pieces in zip(*map(task, partitions), strict=True)]


def stack(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join tables end to end. Categories that differ are joined in order of appearance."""
    types = {}
    for name in tables[0].select_dtypes("category"):
        if all(isinstance(table[name].dtype, pd.CategoricalDtype) for table in tables):
            found = (label for table in tables for label in table[name].cat.categories)
            types[name] = list(dict.fromkeys(found))
    filled = [table.copy(deep=False) for table in [t for t in tables if len(t)] or tables[:1]]
    for table in filled:
        for name, categories in types.items():
            table[name] = table[name].cat.set_categories(categories, ordered=False)
    return pd.concat(filled)


def join(*pieces: Shard) -> pd.DataFrame:
    return stack([piece.rows for piece in pieces])


class _Outcome(NamedTuple):
    """A result or a refusal, with the warnings that would otherwise stay in a worker's log."""

    result: Any
    error: DataError | None
    notes: list[Note]


def _attempt(function: Callable[..., Any], args: tuple[Any, ...], *parts: Any) -> _Outcome:
    with collected() as notes:
        try:
            return _Outcome(function(*parts, *args), None, notes)
        except DataError as error:
            return _Outcome(None, error, notes)


def _report(outcome: _Outcome) -> _Outcome:
    return outcome._replace(result=None)


def _result(outcome: _Outcome) -> Any:
    if outcome.error is not None:  # on a second run, for a worker that was lost
        raise outcome.error
    return outcome.result


def _pass_on(outcomes: Sequence[_Outcome]) -> None:
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        raise merged(errors)
    pass_on(dict.fromkeys(note for outcome in outcomes for note in outcome.notes))


class Buckets(Partitions):
    """Partitions that are futures on a cluster. A refusal counts the rows of them all.

    Entities are hashed to so many buckets as `count` says, and the parts are those with `numbers`.
    """

    local = False

    def __init__(self, client: Client, parts: Mapping[int, Any], count: int) -> None:
        super().__init__(*parts.values())
        self.client, self.numbers, self.count = client, list(parts), count

    @classmethod
    def of(cls, client: Client, tasks: Sequence[Any]) -> "Buckets":
        """Start one delayed task for each bucket."""
        return cls(client, dict(enumerate(client.compute(tasks))), len(tasks))

    def __getstate__(self) -> NoReturn:
        raise TypeError("A model on a Dask cluster cannot be pickled. Use fit.save instead.")

    @property
    def by_number(self) -> dict[int, Any]:
        return dict(zip(self.numbers, self.parts, strict=True))

    def __call__[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        outcomes = self.client.gather(self._submit(function, args))
        _pass_on(outcomes)
        return [outcome.result for outcome in outcomes]

    def keep(
        self, function: Callable[..., Any], *args: Any, beside: Sequence[Any] = ()
    ) -> "Buckets":
        """Run `function` and leave its results on the workers. `beside` has an item a part."""
        outcomes = self._submit(function, args, beside)
        _pass_on(self.client.gather(self.client.map(_report, outcomes)))
        results = zip(self.numbers, self.client.map(_result, outcomes), strict=True)
        return Buckets(self.client, dict(results), self.count)

    def only(self, numbers: Sequence[int]) -> "Buckets":
        return Buckets(
            self.client, {number: self.by_number[number] for number in numbers}, self.count
        )

    def check_open(self) -> None:
        if self.client.status != "running":
            raise DataError(
                "The Dask client that held this model's rows is closed. Make the model again on a "
                "running one. To use a fit beyond its cluster, save it before closing the client."
            )

    def _submit(
        self, function: Callable[..., Any], args: tuple[Any, ...], beside: Sequence[Any] = ()
    ) -> Any:
        self.check_open()
        # The `partial` keeps Dask from looking inside `args`.
        task = partial(_attempt, function, args)
        columns = [self.parts, beside] if beside else [self.parts]
        return self.client.map(task, *columns, pure=False)
