"""The groups of a fit's DataTree that follow from its data and draws."""

import xarray as xr

from bayeshf.inference.draws import Draws, entity_loglik
from bayeshf.inference.problem import InMemory, Problem, plain
from bayeshf.results.forecast import row_keys

MOST_LOGLIK_VALUES = 25_000_000


def add_data_groups(tree: xr.DataTree, problem: Problem, draws: Draws) -> None:
    """Add the counts, their entities and periods, and the log-likelihood if it is small enough."""
    if not isinstance(problem.source, InMemory):
        return
    panel, name = problem.source.panel, problem.observed_name
    keys = row_keys(panel.ids[panel.entity], panel.schema.calendar.labels(panel.step))
    tree["constant_data"] = keys
    tree["observed_data"] = xr.Dataset({name: ("row", panel.count.astype("int64"))}, keys.coords)
    if "log_likelihood" not in tree and len(draws) * len(panel.ids) <= MOST_LOGLIK_VALUES:
        coords = {dim: tree["posterior"].coords[dim].values for dim in ("chain", "draw")}
        values = entity_loglik(panel, draws).T.reshape(len(coords["chain"]), -1, len(panel.ids))
        loglik = xr.DataArray(values, coords | {"entity": plain(panel.ids)})
        tree["log_likelihood"] = loglik.to_dataset(name=name)
