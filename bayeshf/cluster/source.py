"""A panel whose rows stay on the workers of a Dask cluster."""

from dataclasses import replace
from operator import attrgetter
from typing import Any

import dask
import numpy as np
import pandas as pd

from bayeshf.cluster import buckets
from bayeshf.cluster.buckets import Buckets
from bayeshf.data.book import Partitions
from bayeshf.data.columns import as_table, find, fold
from bayeshf.data.panel.learning import Request, learn_panel, learn_schema, observed_rows, unsettled
from bayeshf.data.panel.rows import Panel, Roles, Schema
from bayeshf.errors import DataError


def read_panels(request: Request, data: Any) -> Partitions:
    """Check a Dask DataFrame on the running cluster. Without one, it is read into this process."""
    header = pd.DataFrame(columns=data.columns, index=pd.Index([], name=data.index.name))
    for role, name in zip(("count", "entity", "time", "exposure"), request.roles, strict=True):
        if name is not None:
            find(header, name, f"the {role}")
    for name in request.line:
        find(header, name, "the line")
    for name in request.columns:
        find(header, name, "in the formula")
    wanted = set(map(fold, request.columns))
    partitions = data[[label for label in data.columns if fold(label) in wanted]].to_delayed()
    client, roles = buckets.running_client(), request.roles
    if client is None:
        return Partitions(learn_panel(request, buckets.stack(dask.compute(*partitions))))

    count = buckets.bucket_count(client, len(data))
    pieces = buckets.split(partitions, roles, count)
    tables = Buckets.of(client, [dask.delayed(buckets.join)(*each) for each in pieces])
    tables = tables.keep(_unchanged, beside=tables(_digest))
    rows, observed = np.array(tables(_sizes, roles)).T
    if not rows.any():
        as_table(pd.DataFrame())
    roles.require_observed(observed.any())
    numbers = np.flatnonzero(observed).tolist()
    book = tables.only(np.flatnonzero(rows).tolist())
    used = tables.only(numbers)
    schema = learn_schema(request, book, used.keep(observed_rows, roles))
    return used.keep(_read, schema)


def _digest(data: pd.DataFrame) -> str:
    return f"{len(data)} {buckets.digests(data).sum()}"


def _unchanged(data: pd.DataFrame, digest: str) -> pd.DataFrame:
    """Refuse rows that differ from their `digest`, as a lost worker's may when read anew."""
    if _digest(data) != digest:
        raise DataError(
            "The data's files have changed since the model was made, and a worker has had to read "
            "them again. Restore the files, or make the model and fit it again."
        )
    return data


def _sizes(data: pd.DataFrame, roles: Roles) -> tuple[int, int]:
    return len(data), int(roles.outcomes(data)[2].sum()) if len(data) else 0


def _read(data: pd.DataFrame, schema: Schema) -> Panel:
    return replace(Panel.read(schema, data), schema=unsettled(schema))


def gathered(panels: Partitions) -> Panel:
    """Bring the rows of a cluster to this process."""
    schema = panels(attrgetter("schema"))[0]
    rows = buckets.stack(panels(Panel.to_frame))
    return replace(Panel.read(replace(schema, exact_case=True), rows), schema=schema)
