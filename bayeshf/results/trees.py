"""ArviZ's trees: taking in a user's draws, and adding the groups that follow from the data."""

from typing import Any

import numpy as np
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing
from bayeshf.data.labels import plain
from bayeshf.data.panel.coords import as_coords, panel_keys
from bayeshf.errors import DataError, Note
from bayeshf.inference import laplace
from bayeshf.inference.counts import CountSpecification
from bayeshf.inference.specification import Specification
from bayeshf.likelihood.entities import entity_loglik

MOST_LOGLIK_VALUES = 25_000_000
_OWN_TERMS = "For a term of your own, write f(x) in the formula, and give its function in `priors`."


def as_tree(draws: Any) -> xr.DataTree:
    """A tree whose posterior is by chain and draw, from what ArviZ makes of one.

    That can be the posterior group alone, one chain without its dimension, or stacked samples.
    """
    if isinstance(draws, xr.DataTree) and "posterior" in draws.children:
        groups = {name: node.to_dataset() for name, node in draws.children.items()}
        attrs = draws.attrs
    elif isinstance(draws, xr.Dataset | xr.DataTree) and draws.data_vars:
        groups = {"posterior": draws.to_dataset() if isinstance(draws, xr.DataTree) else draws}
        attrs = {key: draws.attrs[key] for key in laplace.RESULTS if key in draws.attrs}
    else:
        raise DataError(
            f"This {type(draws).__name__} has no posterior group. Give what pm.sample() returns, "
            "or its posterior."
        )
    tree = xr.DataTree.from_dict({name: _by_chain(group) for name, group in groups.items()})
    tree.attrs = dict(attrs)
    return tree


def _by_chain(group: xr.Dataset) -> xr.Dataset:
    if "sample" in group.dims:
        whole = {"chain", "draw"} <= set(group.xindexes)
        if whole and group.sizes["sample"] == np.prod(list(map(len, _levels(group)))):
            return group.unstack("sample").transpose("chain", "draw", ...)
        # Draws that were picked at random form no chains, and stand as one.
        group = group.drop_vars(["sample", "chain", "draw"], errors="ignore").rename(sample="draw")
        group = group.assign_coords(draw=np.arange(group.sizes["draw"]), chain=0)
    for dim in ("draw", "chain"):
        if dim not in group.dims and (dim in group.coords or "draw" in group.dims):
            group = group.expand_dims(dim if dim in group.coords else {dim: [0]})
    return group


def _levels(stacked: xr.Dataset) -> list[Array]:
    return [np.unique(stacked[dim]) for dim in ("chain", "draw")]


def adopted(specification: Specification, tree: xr.DataTree) -> tuple[xr.DataTree, list[Note]]:
    """Check that a user's tree of draws is of this model, and note the variables passed over."""
    parameters, fix = specification.parameters, "Sample this model's own pymc_model."
    known = specification.names | {name for code in parameters.code for name in code.variables}
    further = [str(name) for name in tree["posterior"].data_vars if name not in known]
    further = [name for name in further if not name.endswith("__")]  # PyMC's transformed values
    try:
        specification.check_origin(tree)
        if set(parameters.declared) <= set(tree["posterior"]):
            parameters.check_fixed(tree["posterior"])
    except DataError as error:
        raise DataError(f"{error} {fix}") from None
    if terms := specification.foreign_terms(further, tree):
        raise DataError(
            f"The draws are of another model, which has {listing(terms, 8)}. Without those, its "
            f"forecasts would be wrong. {fix} {_OWN_TERMS}"
        )
    tree.attrs = {"method": "nuts", **tree.attrs}
    text = (
        f"The draws also have {listing(further, 8)}, which this model passes over. If any of them "
        f"is part of the likelihood, every result is wrong. {_OWN_TERMS}"
    )
    return tree, [Note.of("passed-over", text)] if further else []


def add_data(spec: CountSpecification, tree: xr.DataTree) -> None:
    """Add the observed counts, their keys and the log-likelihood by entity to a tree."""
    panel, name, draws = spec.panel, spec.observed_name, spec.draws_of(tree)
    tree["constant_data"] = spec.constant_data()
    counts = {name: ("row", panel.count.astype("int64"))}
    tree["observed_data"] = xr.Dataset(counts, as_coords(panel_keys(panel)))
    for group in {"posterior_predictive", "prior_predictive"} & set(tree.children):
        if tree[group].sizes.get("row") == len(panel):
            tree[group] = tree[group].to_dataset().assign_coords(as_coords(panel_keys(panel)))
    if "log_likelihood" not in tree and len(draws) * len(panel.ids) <= MOST_LOGLIK_VALUES:
        coords = {dim: tree["posterior"].coords[dim].values for dim in ("chain", "draw")}
        values = entity_loglik(panel, draws).T.reshape(len(coords["chain"]), -1, len(panel.ids))
        loglik = xr.DataArray(values, coords | {"entity": plain(panel.ids)})
        tree["log_likelihood"] = loglik.to_dataset(name=name)
