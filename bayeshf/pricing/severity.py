"""Claim amounts: the model and its fit."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core import pareto
from bayeshf.data.columns import as_table
from bayeshf.errors import DataError, about, warn
from bayeshf.estimators import methods
from bayeshf.inference import checksums
from bayeshf.inference.priors import Prior
from bayeshf.inference.whitening import Whitened
from bayeshf.likelihood.draws import Regression
from bayeshf.pricing.amounts import ASSUMED_LIMIT, AmountProblem, Listing
from bayeshf.pricing.costs import CostModel
from bayeshf.results import effects, netcdf, summaries, views
from bayeshf.results.predictive import clip_to, tails

if TYPE_CHECKING:
    import pymc as pm

_FEW_LARGE = 10
_TAIL_POINTS = 200


class Severity:
    """Claim amounts: a gamma regression up to a threshold, and a Pareto tail beyond it.

    Parameters
    ----------
    formula
        `"amount ~ covariates"`, with all that the formula of a `Model` may hold.
    claims
        One row for each claim.
    limit
        The most that a claim can cost: a number, or a column here and in the rows to price.
        Without one, claims are cut at ten times the largest, and every result says so.
    threshold
        Where the tail starts. By default the claims' 95th percentile.
    nonpositive
        `"refuse"` amounts of 0 or less, or `"drop"` them with a warning that counts them.
    priors
        Overrides, by name: `"shape"`, `"tail_share"`, `"tail_scale"`, `"tail_shape"`, and those
        of the regression as for a `Model`.
    """

    def __init__(
        self,
        formula: str,
        claims: pd.DataFrame,
        *,
        limit: str | float | None = None,
        threshold: float | None = None,
        nonpositive: str = "refuse",
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        listing = Listing.learn(formula, claims, limit, threshold, nonpositive)
        self._problem = AmountProblem(listing, priors or {})

    def __repr__(self) -> str:
        listing = self._problem.listing
        dropped = f", and {listing.dropped:,} left out" if listing.dropped else ""
        return (
            f"<Severity {self.formula!r}: {len(listing.amount):,} claims, {listing.large.sum():,} "
            f"of them above {listing.threshold:,.6g}{dropped}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"_problem": self._problem}

    @property
    def formula(self) -> str:
        return self._problem.listing.design.formula

    @property
    def threshold(self) -> float:
        return self._problem.listing.threshold

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """An ordinary PyMC model."""
        return self._problem.pymc_model()

    def fit(self, method: str = "nuts", **kwargs: Any) -> "SeverityFit":
        """Draw from the posterior by `"nuts"` or `"laplace"`, with the options of `Model.fit`."""
        methods.check_method(method, ("nuts", "laplace"))
        problem = self._problem
        posterior = Whitened(problem.posterior, problem.gaussian)
        return self.from_idata(methods.draw(posterior, method, kwargs, problem.pymc_model))

    def from_idata(self, idata: xr.DataTree) -> "SeverityFit":
        """A fit from draws of `pymc_model`."""
        problem = self._problem
        problem.parameters.check(getattr(idata, "children", {}).get("posterior", {}))
        if checksums.differ(problem.checksums(), idata):
            raise DataError(
                "The draws were sampled from other amounts, covariate values or limits. Sample "
                "this model's own pymc_model."
            )
        tree = idata.copy()
        tree.attrs = {"method": "nuts", **tree.attrs}
        tree["constant_data"] = problem.checksums()
        notes = [*summaries.failures(tree, problem.parameters), *_assumptions(problem.listing)]
        for note in notes:
            warn(note)
        return SeverityFit(self, tree, notes)


def _assumptions(listing: Listing) -> Iterator[str]:
    if listing.limit is None:
        yield assumed_limit(listing)
    if (large := int(listing.large.sum())) < _FEW_LARGE:
        yield (
            f"Only {large} claims are above the threshold of {listing.threshold:,.6g}, so the "
            "large-loss loading rests mostly on the tail's priors."
        )


def assumed_limit(listing: Listing) -> str:
    return (
        f"No `limit` was given, so a claim is assumed to cost at most "
        f"{ASSUMED_LIMIT * listing.amount.max():,.0f}, {ASSUMED_LIMIT} times the largest. The "
        "large-loss loading, VaR and TVaR depend on that."
    )


class SeverityFit:
    """The result of `Severity.fit`, which `Fit.premiums`, `total` and `tariff` take as `severity`.

    Attributes
    ----------
    model : Severity
    idata : xarray.DataTree
    warnings : list of str
    """

    def __init__(
        self, model: Severity, idata: xr.DataTree, notes: list[str], slope: float | None = None
    ) -> None:
        self.model, self.idata, self.warnings = model, idata, notes
        self._problem = model._problem
        parameters = self._problem.parameters
        draws = Regression(parameters.pool(idata["posterior"]), parameters.wiring)
        costs = CostModel(self._problem.listing, draws, slope or 0.0)
        self._costs = costs.with_learned_slope() if slope is None else costs

    def __repr__(self) -> str:
        return views.text(f"Fit by {self.method} of {self.model!r}", self.summary(), self.warnings)

    def _repr_html_(self) -> str:
        return views.html(f"Fit by {self.method} of {self.model!r}", self.summary(), self.warnings)

    @property
    def method(self) -> str:
        return str(self.idata.attrs["method"])

    @property
    def converged(self) -> bool:
        return not any(summaries.failures(self.idata, self._problem.parameters))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """As `Fit.summary`. `shape` is the gamma's, and `tail_share` the chance of an excess."""
        return summaries.summary(self.idata, self._problem.parameters, level)

    def effects(self, term: str, level: float = 0.9) -> pd.DataFrame:
        """As `Fit.effects`, for a smooth or a pooled factor."""
        listing, draws = self._problem.listing, self._costs.every_draw
        return effects.regression_effects(listing.design, listing.covariates, draws, term, level)

    def costs(self, new: pd.DataFrame, *, extrapolation: str = "flag") -> pd.DataFrame:
        """The mean cost of one claim of each row: `ordinary`, `large_loading` and their sum."""
        new = as_table(new)
        costs = self._costs.of(new, clip_to({}, extrapolation) is not None)
        parts = np.array_split(np.arange(len(new)), len(new) // 500 + 1)
        ordinary, large, _ = np.hstack([np.mean(costs.moments(rows), axis=2) for rows in parts])
        columns = {"ordinary": ordinary, "large_loading": large, "severity": ordinary + large}
        return pd.DataFrame(columns | {"extrapolated": costs.extrapolated}, new.index)

    def tail(self, level: float = 0.9) -> pd.DataFrame:
        """By large amount, the share of claims that reach it: `observed`, and by the model."""
        listing, values = self._problem.listing, self._costs.draws.values
        large = np.unique(listing.amount[listing.large])[::-1]
        ranks = np.geomspace(1, max(len(large), 1), _TAIL_POINTS).round().astype(int) - 1
        shown = large[ranks] if len(large) else large
        amounts = np.unique(np.r_[listing.threshold * (1 + 1e-9), shown])

        def reaching(sizes: Any) -> Any:
            return 1 - np.searchsorted(np.sort(sizes), amounts) / len(sizes)

        hazard = pareto.hazard(
            amounts[:, None] - listing.threshold, values["tail_scale"], values["tail_shape"]
        )
        share = values["tail_share"] * np.exp(-hazard) * reaching(listing.limits)[:, None]
        lower, upper = np.quantile(share, tails(level), axis=1)
        columns = {"observed": reaching(listing.amount), "mean": share.mean(axis=1)}
        return pd.DataFrame(
            columns | {"lower": lower, "upper": upper}, pd.Index(amounts, name="amount")
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, for `load` or ArviZ. It holds the columns that the model uses."""
        listing = self._problem.listing
        arrays, settings = netcdf.regression_parts(
            listing.design, listing.covariates, self._problem.given
        )
        arrays |= {name: ("row", getattr(listing, name)) for name in ("amount", "limits")}
        settings |= {name: getattr(listing, name) for name in ("limit", "threshold", "dropped")}
        settings |= {"kind": "severity", "warnings": self.warnings, "slope": self._costs.slope}
        netcdf.write(path, netcdf.Contents(self.idata, arrays, settings))


def cost_model(fit: SeverityFit) -> CostModel:
    """For the package's own use."""
    return fit._costs


def restore(stored: netcdf.Contents) -> SeverityFit:
    settings, design = stored.settings, netcdf.stored_design(stored.settings)
    arrays: dict[str, Any] = {name: stored.arrays[name][1] for name in ("amount", "limits")}
    scalars = {name: settings[name] for name in ("limit", "threshold", "dropped")}
    listing = Listing(design, netcdf.stored_covariates(design, stored), **arrays, **scalars)
    model = Severity.__new__(Severity)
    model._problem = AmountProblem(listing, netcdf.stored_priors(settings))
    with about("it is damaged"):
        model._problem.parameters.check(stored.tree["posterior"])
    return SeverityFit(model, stored.tree, settings["warnings"], settings.get("slope", 0.0))
