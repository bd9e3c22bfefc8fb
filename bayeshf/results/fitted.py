"""A posterior of the counts with its rows and notes. `hf.Fit` is a thin front on it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.data.book import Whole
from bayeshf.data.labels import plain
from bayeshf.data.panel.keys import as_coords, panel_keys
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import Note
from bayeshf.inference.counts import CountSpecification, InMemory
from bayeshf.inference.methods import POINT_METHODS, matching
from bayeshf.likelihood.draws import Draws, entity_loglik
from bayeshf.results.effects import effects
from bayeshf.results.predictive import Forecaster, clip_to
from bayeshf.terms.parameters import Parameters

MOST_LOGLIK_VALUES = 25_000_000


@dataclass(frozen=True, eq=False)
class FittedCounts:
    """An estimator's result for a specification.

    Attributes
    ----------
    updated
        The fitted rows with those of later updates, if there were any.
    later
        By parameter, the draws that those updates have extended to their periods.
    """

    spec: CountSpecification
    tree: xr.DataTree
    notes: list[Note]
    updated: Panel | None = None
    later: dict[str, Array] = field(default_factory=dict)

    @property
    def method(self) -> str:
        return str(self.tree.attrs["method"])

    @property
    def point(self) -> bool:
        return self.method in POINT_METHODS

    @cached_property
    def parameters(self) -> Parameters:
        return self.spec.unpooled() if self.point else self.spec.parameters

    @cached_property
    def draws(self) -> Draws:
        """The posterior with its chains end to end."""
        draws = self.spec.draws(self.parameters.pool(self.tree["posterior"]))
        return replace(draws, matching=matching(self.tree, self.parameters))

    @property
    def history(self) -> Panel:
        return self.spec.source.panel if self.updated is None else self.updated

    @property
    def latest(self) -> Draws:
        """The draws, with what updates have added to them."""
        draws = self.draws
        if not self.later:
            return draws
        return replace(draws, values={**draws.values, **self.later}, matching=None)

    def forecaster(self, extrapolation: str = "flag") -> Forecaster:
        summary = self.spec.summary
        clip = clip_to(summary.ranges, extrapolation)
        return Forecaster(self.history, self.history.span, self.latest, summary, clip)

    def effects(self, term: str, level: float) -> pd.DataFrame:
        spec, updated = self.spec, self.updated
        each = spec.source.each if updated is None else Whole(updated)
        span = spec.summary.span if updated is None else updated.span
        return effects(spec.schema, each, span, self.latest, term, level)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The tree, with the groups that follow from the data and the draws."""
        tree, spec = self.tree, self.spec
        if not isinstance(spec.source, InMemory):
            return tree
        panel, name = spec.source.panel, spec.observed_name
        tree["constant_data"] = spec.constant_data()
        counts = {name: ("row", panel.count.astype("int64"))}
        tree["observed_data"] = xr.Dataset(counts, as_coords(panel_keys(panel)))
        for group in {"posterior_predictive", "prior_predictive"} & set(tree.children):
            if tree[group].sizes.get("row") == len(panel):
                tree[group] = tree[group].to_dataset().assign_coords(as_coords(panel_keys(panel)))
        if "log_likelihood" not in tree and len(self.draws) * len(panel.ids) <= MOST_LOGLIK_VALUES:
            coords = {dim: tree["posterior"].coords[dim].values for dim in ("chain", "draw")}
            values = entity_loglik(panel, self.draws).T.reshape(
                len(coords["chain"]), -1, len(panel.ids)
            )
            loglik = xr.DataArray(values, coords | {"entity": plain(panel.ids)})
            tree["log_likelihood"] = loglik.to_dataset(name=name)
        return tree
