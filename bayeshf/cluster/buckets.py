"""Regrouping partitions into buckets, so that all rows of an entity are in one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask import delayed
from dask.dataframe.dispatch import concat
from distributed import Client, default_client

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.panel import Roles
from bayeshf.errors import collected, warn

BUCKET_ROWS = 500_000
"""Larger buckets need more memory to check; more of them cost a task each for every gradient."""


class Piece(NamedTuple):
    """The rows that one partition gives to one bucket, and where they were in the partition."""

    rows: pd.DataFrame
    position: Array


def running_client() -> Client | None:
    try:
        return default_client()
    except ValueError:
        return None


def bucket_count(client: Client, rows: int) -> int:
    """The same number for each worker thread."""
    threads = max(sum(client.nthreads().values()), 1)
    return threads * max(-(-rows // (BUCKET_ROWS * threads)), 1)


def bucket_of(ids: pd.Index, buckets: int) -> Array:
    """Ids that could be taken for one another, such as `7` and `007`, share a bucket."""
    keys = ids.astype("str") if ids.dtype.kind in "iu" else ids.map(labels.loose)
    return pd.util.hash_array(keys.to_numpy(object), categorize=False) % buckets


def _split(roles: Roles, buckets: int, data: pd.DataFrame) -> list[Piece]:
    bucket = np.zeros(0)
    if len(data):
        codes, ids = labels.as_labels(roles.ids(data))
        bucket = bucket_of(ids, buckets)[codes]
    positions = [np.flatnonzero(bucket == number) for number in range(buckets)]
    return [Piece(data.iloc[position], position) for position in positions]


def split(partitions: Sequence[Any], roles: Roles, buckets: int) -> list[list[Any]]:
    """Delayed pieces, by bucket and then by partition.

    These are plain tasks, so the scheduler can run them again for a worker that is lost.
    """
    task = delayed(partial(_split, roles, buckets), nout=buckets)
    return [list(pieces) for pieces in zip(*map(task, partitions), strict=True)]


def join(*pieces: Piece) -> pd.DataFrame:
    return concat([piece.rows for piece in pieces], uniform=True)


def with_notes[R](function: Callable[..., R], *args: Any) -> tuple[R, list[str]]:
    """A result with its warnings, which would otherwise stay in a worker's log."""
    with collected() as notes:
        return function(*args), notes


def pass_on(notes: Sequence[list[str]]) -> None:
    for note in dict.fromkeys(note for part in notes for note in part):
        warn(note)


def _call[R](function: Callable[..., R], args: tuple[Any, ...], part: Any) -> R:
    return function(part, *args)


def submit(client: Client, parts: Sequence[Any], function: Callable[..., Any], *args: Any) -> Any:
    """Futures of `function(part, *args)`. The `partial` keeps Dask from looking inside `args`."""
    return client.map(partial(_call, function, args), parts, pure=False)


def each(client: Client, parts: Sequence[Any], function: Callable[..., Any], *args: Any) -> Any:
    return client.gather(submit(client, parts, function, *args))
