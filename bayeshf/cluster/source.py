"""A panel whose rows stay on the workers of a Dask cluster."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import dask
import numpy as np
import pandas as pd

from bayeshf.cluster import buckets
from bayeshf.cluster.buckets import Buckets
from bayeshf.core.arrays import Array
from bayeshf.data.columns import as_table, find, fold
from bayeshf.data.panel.learning import Request, learn_panel, learn_schema, observed_rows, unsettled
from bayeshf.data.panel.rows import Panel, Roles, Schema
from bayeshf.errors import DataError
from bayeshf.inference.counts import InMemory, Source
from bayeshf.likelihood.blocks import Coding
from bayeshf.likelihood.kernel import Kernel


def open_source(request: Request, data: Any) -> Source:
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
        return InMemory(learn_panel(request, buckets.stack(dask.compute(*partitions))))

    count = buckets.bucket_count(client, len(data))
    pieces = buckets.split(partitions, roles, count)
    tables = Buckets(client, client.compute([dask.delayed(buckets.join)(*each) for each in pieces]))
    tables = tables.keep(_unchanged, beside=tables(_digest))
    rows, observed = np.array(tables(_sizes, roles)).T
    if not rows.any():
        as_table(pd.DataFrame())
    roles.require_observed(observed.any())
    numbers = np.flatnonzero(observed).tolist()
    book = tables.only(np.flatnonzero(rows).tolist())
    used = tables.only(numbers)
    schema = learn_schema(request, book, used.keep(observed_rows, roles))
    return OnCluster(unsettled(schema), used.keep(_read, schema), numbers, count)


def _digest(data: pd.DataFrame) -> str:
    return f"{len(data)} {buckets.digests(data).sum()}"


def _unchanged(data: pd.DataFrame, digest: str) -> pd.DataFrame:
    """All later work passes through here again when a lost worker's rows are read anew."""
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


class OnCluster:
    """`panels` are those of the buckets `numbers`: of all `count`, those with observed rows."""

    def __init__(self, schema: Schema, panels: Buckets, numbers: list[int], count: int) -> None:
        self.schema, self.panels, self.numbers, self.count = schema, panels, numbers, count

    def __getstate__(self) -> NoReturn:
        raise TypeError("A model on a Dask cluster cannot be pickled. Use fit.save instead.")

    @property
    def panel(self) -> Panel:
        self.require_local()

    def require_local(self) -> NoReturn:
        raise ValueError(
            "This needs all rows in one process, and they are on a Dask cluster. There, use the "
            'methods "laplace", "mle" or "two-step", with forecast, score and premiums. For '
            "anything else, give the model data.compute(), or save the fit and load it."
        )

    def gather(self) -> Panel:
        rows = buckets.stack(self.each(Panel.to_frame))
        return replace(Panel.read(replace(self.schema, exact_case=True), rows), schema=self.schema)

    def each[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        return self.panels(function, *args)

    def kernel(self, coding: Coding) -> "_Summed":
        return _Summed(self.panels.keep(Kernel, coding))


class _Summed:
    """Parameters go out, and each bucket's log-likelihoods and gradients come back."""

    def __init__(self, kernels: Buckets) -> None:
        self.kernels = kernels

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        values, gradients = self.many(theta[None], edges)
        return values[0], gradients[0]

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        values, gradients = zip(*self.kernels(_serially, thetas, edges), strict=True)
        return np.sum(values, axis=0), np.sum(gradients, axis=0)


def _serially(kernel: Kernel, thetas: Array, edges: Array) -> tuple[Array, Array]:
    values, gradients = zip(
        *(kernel(np.array(theta), np.array(edges)) for theta in thetas), strict=True
    )
    return np.array(values), np.array(gradients)
