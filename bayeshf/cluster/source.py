"""A panel whose rows stay on the workers of a Dask cluster."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
from dask import delayed
from distributed import Client

from bayeshf.cluster import buckets
from bayeshf.cluster.schema import learn_calendar, learn_design
from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, fold, require_table
from bayeshf.data.formula import parse
from bayeshf.data.panel import Panel, Roles, Schema, warn_of_gaps
from bayeshf.inference.kernel import Likelihood, PanelLikelihood
from bayeshf.inference.problem import InMemory, Source


def open_source(formula: str, data: Any, roles: Roles) -> Source:
    """Check a Dask DataFrame on the running cluster. Without one, it is read into this process."""
    names = [*filter(None, roles), *parse(formula).columns]
    for name in names:
        find(pd.DataFrame(columns=data.columns), name, "in the model")
    data = data[[label for label in data.columns if fold(label) in set(map(fold, names))]]
    client = buckets.running_client()
    if client is None:
        return InMemory(Panel.learn(formula, data.compute(), roles))

    count = buckets.bucket_count(client, len(data))
    pieces = buckets.split(data.to_delayed(), roles, count)
    tables = client.compute([delayed(buckets.join)(*bucket) for bucket in pieces])
    rows, observed = np.array(buckets.each(client, tables, _sizes, roles)).T
    if not rows.any():
        require_table(pd.DataFrame())
    roles.require_observed(observed.any())
    filled = [tables[number] for number in np.flatnonzero(rows)]
    calendar = learn_calendar(partial(buckets.each, client, filled), roles)

    used = {number: tables[number] for number in np.flatnonzero(observed).tolist()}
    seen = buckets.submit(client, list(used.values()), _observed, roles)
    schema = Schema(roles, calendar, learn_design(partial(buckets.each, client, seen), formula))
    read = buckets.submit(client, list(used.values()), _read, schema)
    buckets.pass_on(buckets.each(client, read, getitem, 1))
    panels = dict(zip(used, buckets.submit(client, read, getitem, 0), strict=True))
    source = OnCluster(client, schema, panels, count)
    warn_of_gaps(schema, np.unique(np.concatenate(source.each(_steps))))
    return source


def _sizes(data: pd.DataFrame, roles: Roles) -> tuple[int, int]:
    return len(data), int(roles.outcomes(data)[2].sum()) if len(data) else 0


def _observed(data: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    observed = roles.outcomes(data)[2]
    return data if observed.all() else data[observed]


def _read(data: pd.DataFrame, schema: Schema) -> tuple[Panel, list[str]]:
    return buckets.with_notes(Panel.read, schema, data)


def _steps(panel: Panel) -> Array:
    return np.unique(panel.step)


class OnCluster:
    """`panels` holds a future for each of the `count` buckets that has observed rows."""

    def __init__(self, client: Client, schema: Schema, panels: dict[int, Any], count: int) -> None:
        self.client, self.schema, self.panels, self.count = client, schema, panels, count

    @property
    def panel(self) -> Panel:
        raise ValueError(
            "This needs all rows in one process, and they are on a Dask cluster. There, use the "
            'methods "laplace", "mle" or "two-step", with forecast, score and premiums. For '
            "anything else, give the model data.compute(), or save the fit and load it."
        )

    def gather(self) -> Panel:
        return Panel.read(self.schema, pd.concat(self.each(Panel.to_frame)))

    def each[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        return buckets.each(self.client, list(self.panels.values()), function, *args)

    def likelihood(self, standardise: Array, steps: range | None) -> Likelihood:
        panels = list(self.panels.values())
        parts = buckets.submit(self.client, panels, PanelLikelihood, standardise, steps)
        return _Summed(self.client, parts)


class _Summed:
    """Parameters go out, and each bucket's log-likelihoods and gradients come back."""

    def __init__(self, client: Client, parts: list[Any]) -> None:
        self.client, self.parts = client, parts

    def __call__(self, theta: Array, steady: bool) -> tuple[float, Array]:
        values, gradients = self.many(theta[None], steady)
        return values[0], gradients[0]

    def many(self, thetas: Array, steady: bool) -> tuple[Array, Array]:
        results = buckets.each(self.client, self.parts, PanelLikelihood.serially, thetas, steady)
        values, gradients = zip(*results, strict=True)
        return np.sum(values, axis=0), np.sum(gradients, axis=0)
