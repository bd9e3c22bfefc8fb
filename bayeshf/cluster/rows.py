"""Forecasts on a cluster: each new row goes to its entity's history, and its result comes back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import getitem
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from distributed import Client

from bayeshf.cluster import buckets
from bayeshf.cluster.buckets import Piece
from bayeshf.cluster.source import OnCluster
from bayeshf.data.columns import require_table
from bayeshf.data.panel import Panel
from bayeshf.inference.draws import Draws
from bayeshf.inference.problem import Problem
from bayeshf.results.predictive import Beliefs


def by_row(
    known: Beliefs | Problem,
    draws: Draws,
    function: Callable[..., pd.DataFrame],
    new: Any,
    *args: Any,
) -> Any:
    """`function(beliefs, new, *args)` by bucket, with `new`'s kind, partitions and row order.

    `known` is the beliefs of a fit in this process, or the problem of one on a cluster.
    """
    lazy = isinstance(new, dd.DataFrame)
    if not lazy:
        require_table(new)
    if isinstance(known, Beliefs):
        client = buckets.running_client()
        if client is None:
            result = function(known, new.compute(), *args)
            return dd.from_pandas(result, npartitions=1, sort=False)
        count = buckets.bucket_count(client, len(known.history) + len(new))
        panels, span = _send(client, known.history, count), known.span
        roles = known.history.schema.roles
    else:
        source = known.source
        assert isinstance(source, OnCluster)
        client, count, panels = source.client, source.count, source.panels
        span, roles = known.summary.span, source.schema.roles

    pieces = buckets.split(new.to_delayed() if lazy else [delayed(new)], roles, count)
    beliefs = partial(Beliefs, span=span, draws=draws, summary=known.summary)
    task = delayed(partial(buckets.with_notes, partial(_apply, function, args, beliefs)))
    # A bucket without history holds only new entities, which any other bucket's panel lacks too.
    spare = next(iter(panels.values()))
    done = client.compute([task(panels.get(i, spare), *part) for i, part in enumerate(pieces)])
    buckets.pass_on(buckets.each(client, done, getitem, 1))
    heads = [head for head in buckets.each(client, done, _head) if head is not None]
    if not heads:
        require_table(pd.DataFrame())
    partitions = [
        delayed(_restore)(heads[0], *(delayed(_piece)(result, number) for result in done))
        for number in range(len(pieces[0]))
    ]
    if lazy:
        return dd.from_delayed(partitions, meta=heads[0], verify_meta=False)
    return client.compute(partitions[0]).result()


def _send(client: Client, history: Panel, count: int) -> dict[int, Any]:
    """The history by bucket. As tasks, unlike scattered data, they outlive a lost worker."""
    bucket = buckets.bucket_of(history.ids, count)[history.entity]
    return {
        number: client.submit(partial(replace, history.select(bucket == number)), pure=False)
        for number in np.unique(bucket).tolist()
    }


def _apply(
    function: Callable[..., pd.DataFrame],
    args: tuple[Any, ...],
    beliefs: Callable[[Panel], Beliefs],
    history: Panel,
    *pieces: Piece,
) -> list[Piece] | None:
    """The result for one bucket, cut again by the partition that each row came from."""
    ends = np.cumsum([len(piece.position) for piece in pieces])
    if not ends[-1]:
        return None
    result = function(beliefs(history), buckets.join(*pieces), *args)
    return [
        Piece(result.iloc[end - len(position) : end], position)
        for (_, position), end in zip(pieces, ends, strict=True)
    ]


def _piece(done: tuple[list[Piece] | None, list[str]], partition: int) -> Piece | None:
    return done[0][partition] if done[0] else None


def _head(done: tuple[list[Piece] | None, list[str]]) -> pd.DataFrame | None:
    return done[0][0].rows.head(0) if done[0] else None


def _restore(empty: pd.DataFrame, *pieces: Piece | None) -> pd.DataFrame:
    found = [piece for piece in pieces if piece is not None and len(piece.position)]
    if not found:
        return empty
    return buckets.join(*found).iloc[np.argsort(np.concatenate([p.position for p in found]))]
