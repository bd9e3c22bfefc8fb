"""Forecasts on a cluster: each new row goes to its entity's history, and its result comes back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client

from bayeshf.cluster import buckets
from bayeshf.cluster.buckets import Buckets, Shard
from bayeshf.data import labels
from bayeshf.data.book import Partitions, from_distinct
from bayeshf.data.columns import as_table, is_lazy
from bayeshf.data.panel.future import Newcomers, identify
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.data.panel.rows import Panel, Roles, Schema
from bayeshf.errors import DataError
from bayeshf.results.forecaster import Forecaster

type Function = Callable[..., pd.DataFrame]


def by_bucket(forecaster: Forecaster, function: Function, new: Any, *args: Any) -> Any:
    """`function(forecaster, new, *args)` by bucket, with `new`'s kind, partitions and row order."""
    panels, schema = forecaster.panels, forecaster.schema
    if not isinstance(panels, Buckets):
        if (running := buckets.running_client()) is None:
            return _in_this_process(function, forecaster, new, args)
        history = forecaster.history
        panels = _send(running, history, buckets.bucket_count(running, len(history) + len(new)))
    panels.check_open()
    client, count = panels.client, panels.count
    partitions = (
        new.to_delayed(optimize_graph=False) if is_lazy(new) else [dask.delayed(as_table(new))]
    )
    pieces = buckets.split(partitions, schema.roles, count)
    gathered = Buckets.of(client, [dask.delayed(list)(each) for each in pieces])
    numbers = np.flatnonzero(gathered(_rows)).tolist()
    if not numbers:
        as_table(pd.DataFrame())
    # A bucket without history holds only new entities, which any other bucket's panel lacks too.
    histories = [panels.by_number.get(number, panels.parts[0]) for number in numbers]
    gathered = gathered.only(numbers)
    schema, newcomers = _survey(schema, gathered.keep(_table), histories)
    of_bucket = replace(forecaster, panels=Partitions(), schema=schema, partial=True)
    done = gathered.keep(_apply, of_bucket, function, args, beside=histories)
    empty = done.only(numbers[:1])(lambda result: result[0].rows.head(0))[0]
    results = [
        dask.delayed(_restore)(empty, *(dask.delayed(_piece)(part, number) for part in done.parts))
        for number in range(len(partitions))
    ]
    if is_lazy(new):
        return dd.from_delayed(results, meta=empty, divisions=new.divisions, verify_meta=False)
    result = client.compute(results[0]).result()
    result.attrs["new_entities"] = newcomers
    return result


def _in_this_process(
    function: Function, forecaster: Forecaster, new: Any, args: tuple[Any, ...]
) -> Any:
    """Forecast here, and give the result as a Dask step that follows `new`.

    Dask joins unrelated tables by their index, and without a cluster it leaves rows with the same
    label in any order. It may also merge partitions, so a row finds its result by its values.
    """
    tables = dask.compute(*new.to_delayed())
    result = function(forecaster, as_table(buckets.stack(tables)), *args)
    digests = pd.Index(np.concatenate([buckets.digests(table) for table in tables]))
    by_digest = result.set_axis(digests)[~digests.duplicated()]
    return new.map_partitions(_look_up, dask.delayed(by_digest), meta=result.head(0))


def _look_up(rows: pd.DataFrame, by_digest: pd.DataFrame) -> pd.DataFrame:
    position = by_digest.index.get_indexer(buckets.digests(rows))
    if (position < 0).any():
        raise DataError("The new rows have changed since they were forecast. Forecast them again.")
    return by_digest.iloc[position].set_axis(rows.index)


def _send(client: Client, history: Panel, count: int) -> Buckets:
    """Send the history out by bucket, as tasks, which unlike scattered data outlive a worker."""
    bucket = buckets.bucket_of(history.ids, count)[history.entity]
    parts = {
        number: client.submit(partial(replace, history.select(bucket == number)), pure=False)
        for number in np.unique(bucket).tolist()
    }
    return Buckets(client, parts, count)


def _survey(schema: Schema, tables: Buckets, histories: list[Any]) -> tuple[Schema, int]:
    """Decide once, for all new rows, how to read them, and count the ids that are new."""
    roles = schema.roles
    time_axis = from_distinct(tables, roles.time, schema.time_axis.settle)
    schema = replace(
        schema, time_axis=time_axis, exact_case=any(tables(_exact_case, roles, time_axis))
    )
    found, fitted = zip(*tables.keep(_newcomers, schema, beside=histories)(tuple), strict=True)
    ids, new, examples = zip(*found, strict=True)
    total = Newcomers(sum(ids), sum(new), [each for part in examples for each in part])
    total.warn_if_many(roles.entity, fitted[0])
    return schema, total.new


def _rows(pieces: list[Shard]) -> int:
    return sum(len(piece.position) for piece in pieces)


def _table(pieces: list[Shard]) -> pd.DataFrame:
    return buckets.join(*pieces)


def _exact_case(data: pd.DataFrame, roles: Roles, time_axis: TimeAxis) -> bool:
    return labels.case_tells_apart(
        *labels.as_labels(roles.ids(data)), time_axis.steps(roles.periods(data))
    )


def _newcomers(data: pd.DataFrame, history: Panel, schema: Schema) -> tuple[Newcomers, list[Any]]:
    data = for_all_lines(schema.design, data, sized=True).rows
    step = schema.time_axis.steps(schema.roles.periods(data))
    _, ids, known = identify(replace(history, schema=schema), data, step)
    return Newcomers.among(ids, known), history.ids[:3].tolist()


def _apply(
    pieces: list[Shard],
    history: Panel,
    forecaster: Forecaster,
    function: Function,
    args: tuple[Any, ...],
) -> list[Shard]:
    """The result for one bucket, cut again by the partition that each row came from."""
    panels = Partitions(replace(history, schema=forecaster.schema))
    result = function(replace(forecaster, panels=panels), _table(pieces), *args)
    result.attrs.clear()
    edges = pairwise(np.cumsum([0, *(len(piece.position) for piece in pieces)]))
    return [
        Shard(result.iloc[a:b], piece.position) for piece, (a, b) in zip(pieces, edges, strict=True)
    ]


def _piece(result: list[Shard], partition: int) -> Shard:
    return result[partition]


def _restore(empty: pd.DataFrame, *pieces: Shard) -> pd.DataFrame:
    position = np.concatenate([piece.position for piece in pieces])
    return buckets.join(*pieces).iloc[np.argsort(position)] if len(position) else empty
