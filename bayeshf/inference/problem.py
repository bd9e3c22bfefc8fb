"""Everything that the estimators need: data, class and priors, with what follows from them."""

import re
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array
from bayeshf.core.classes import VarianceClass
from bayeshf.data import limits
from bayeshf.data.panel import Panel, Schema
from bayeshf.data.summary import refuse_changing_rate, summarise
from bayeshf.errors import DataError
from bayeshf.inference.draws import Draws, total_loglik
from bayeshf.inference.priors import Prior, assemble

if TYPE_CHECKING:
    from bayeshf.inference.kernel import Likelihood
    from bayeshf.inference.optimise import Optimum
    from bayeshf.inference.posterior import Posterior

DIMS = {"eta": "coefficient", "q": "step", "q_offset": "step"}
_RESERVED = {
    *DIMS,
    *DIMS.values(),
    "beta0",
    "p",
    "q_mean",
    "q_sd",
    "chain",
    "draw",
    "row",
    "entity",
}


class Source(Protocol):
    """Where the rows are: in this process, or on a cluster."""

    schema: Schema

    @property
    def panel(self) -> Panel:
        """All rows in this process. A cluster refuses."""

    def gather(self) -> Panel:
        """All rows, brought to this process if they are not in it."""

    def each[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        """`function(panel, *args)` for each partition."""

    def likelihood(self, standardise: Array, steps: range | None) -> "Likelihood": ...


class InMemory:
    def __init__(self, panel: Panel) -> None:
        self.panel, self.schema = panel, panel.schema

    def gather(self) -> Panel:
        return self.panel

    def each[R](self, function: Callable[..., R], *args: Any) -> list[R]:
        return [function(self.panel, *args)]

    def likelihood(self, standardise: Array, steps: range | None) -> "Likelihood":
        from bayeshf.inference.kernel import PanelLikelihood

        return PanelLikelihood(self.panel, standardise, steps)


class Problem:
    """Nothing is compiled, and PyTensor is not imported, until an estimator asks."""

    def __init__(
        self,
        source: Source,
        variance: VarianceClass,
        given: Mapping[str, Prior],
    ) -> None:
        self.source, self.schema, self.variance = source, source.schema, variance
        self.summary = summarise(source.schema, source.each)
        self.names = source.schema.design.coefficients
        self.given = dict(given)
        self.priors = assemble(self.given, variance, self.names, self.summary)
        span = self.summary.span
        self.steps = range(span.start, max(span[-1], span.start + 1))
        """The steps between the fitted periods. A single period has the one that follows it."""
        if variance.constant_rate:
            source.each(refuse_changing_rate)
        if variance.by_step and len(self.steps) > limits.STEPS_WITH_OWN_Q:
            raise DataError(
                f"Column {self.schema.roles.time!r} has {len(self.steps):,} steps, and the "
                f"time-varying class allows {limits.STEPS_WITH_OWN_Q:,}. Use longer periods."
            )

    def on(self, panel: Panel) -> "Problem":
        """The same design, scaling and priors, with only some of the rows."""
        other = copy(self)
        other.source = InMemory(panel)
        for name in ("likelihood", "posterior", "mode"):
            other.__dict__.pop(name, None)
        return other

    @cached_property
    def likelihood(self) -> "Likelihood":
        steps = self.steps if self.variance.by_step else None
        return self.source.likelihood(self.summary.standardise, steps)

    @cached_property
    def posterior(self) -> "Posterior":
        from bayeshf.inference.posterior import Posterior

        standardise = self.summary.standardise
        return Posterior(self.likelihood, self.priors, self.variance, standardise, len(self.steps))

    @cached_property
    def mode(self) -> "Optimum":
        """The posterior mode and curvature on the unconstrained scale. Samplers whiten by them."""
        from bayeshf.inference.optimise import maximise

        posterior = self.posterior
        start, scale = self.search(posterior.size, posterior.space.precision)
        return maximise(posterior, [start], scale)

    def search(self, size: int, precision: Array | None = None) -> tuple[Array, Array]:
        """Where to start a search of `size` coordinates, coefficients first, and its scale."""
        summary, width = self.summary, len(self.names)
        level = np.log((summary.claims + 0.5) / summary.exposure)
        # The least-squares fit of a constant log rate, which needs no intercept column.
        mean = summary.mean @ summary.standardise
        spread = summary.standardise.T @ summary.covariance @ summary.standardise
        start = np.linalg.solve(spread + np.outer(mean, mean), level * mean)
        others = (1 + np.trace(summary.information) / width / 10) * np.eye(size - width)
        information = block_diag(summary.information + 0.1 * np.eye(width), others)
        information += 0 if precision is None else precision
        scale = np.linalg.inv(np.linalg.cholesky(information)).T
        return np.r_[start, np.zeros(size - width)], scale

    @property
    def observed_name(self) -> str:
        """The count column's name, changed only if PyMC or NetCDF could not use it."""
        name = re.sub(r"[/:]", "_", self.schema.roles.claims)
        return f"{name}_count" if name in _RESERVED else name

    def draws(self, values: Mapping[str, Array]) -> Draws:
        return Draws(self.variance, values, self.steps.start)

    def loglik(self, draws: Draws) -> Array:
        return np.sum(self.source.each(total_loglik, draws), axis=0)

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        """A step is labelled by the period that it leads out of."""
        coords: dict[str, list[Any]] = {"coefficient": list(self.names)}
        if self.variance.by_step:
            coords["step"] = plain(self.schema.calendar.labels(np.array(self.steps))).tolist()
        return coords

    def dataset(self, values: Mapping[str, Array]) -> xr.Dataset:
        """Label arrays of shape (chain, draw, ...)."""
        chains, draws = values["beta0"].shape
        return xr.Dataset(
            {k: (("chain", "draw", DIMS.get(k))[: v.ndim], v) for k, v in values.items()},
            {"chain": np.arange(chains), "draw": np.arange(draws), **self.coords},
        )


def plain(labels: pd.Index) -> Array:
    """Labels as NetCDF can hold them: integers, or else text."""
    return labels.to_numpy() if labels.dtype.kind in "iu" else labels.astype("str").to_numpy(object)
