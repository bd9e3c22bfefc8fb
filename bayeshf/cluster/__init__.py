"""Panels and new rows that may lie on the workers of a Dask cluster. Dask is optional."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from bayeshf.data.book import Partitions
from bayeshf.data.columns import as_table, is_lazy
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.data.panel.rows import Panel
from bayeshf.results.forecaster import Forecaster


def learn_panels(request: Request, data: Any) -> Partitions:
    """Check a table where it lies: in this process, or on the running cluster."""
    if not is_lazy(data):
        return Partitions(learn_panel(request, data))
    from bayeshf.cluster.source import read_panels

    return read_panels(request, data)


def whole_panel(panels: Partitions) -> Panel:
    """All rows, brought to this process if they are not in it."""
    if panels.local:
        return panels.whole
    from bayeshf.cluster.source import gathered

    return gathered(panels)


def on_new_rows(
    forecaster: Forecaster, function: Callable[..., pd.DataFrame], new: Any, *args: Any
) -> Any:
    """`function(forecaster, new, *args)`, as a table of the same kind as `new`."""
    if forecaster.panels.local and not is_lazy(new):
        return function(forecaster, as_table(new), *args)
    from bayeshf.cluster.rows import by_bucket

    return by_bucket(forecaster, function, new, *args)
