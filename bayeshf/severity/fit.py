"""A fitted severity: its effects, its costs and its tail."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array, evenly
from bayeshf.core.sharing import methods_keeping_filters
from bayeshf.data.book import Partitions
from bayeshf.data.columns import as_table
from bayeshf.errors import Note
from bayeshf.inference.specification import is_matched
from bayeshf.results import effects, netcdf
from bayeshf.results.base import FitBase
from bayeshf.results.distributions import tails
from bayeshf.results.forecaster import clip_to
from bayeshf.severity import pareto
from bayeshf.severity.costs import CostModel
from bayeshf.severity.payments import Layer, LayerEnds
from bayeshf.severity.regressions import SizeRegression
from bayeshf.severity.specification import AmountSpecification
from bayeshf.severity.tails import balanced
from bayeshf.terms.parameters import Parameters

_TAIL_POINTS = 200


@methods_keeping_filters
class SeverityFit[Model](FitBase):
    """The result of `Severity.fit`, which `Fit.premiums`, `total` and `tariff` take as `severity`.

    In its `summary`, `shape` is the gamma's, and `tail_share` the chance of passing the threshold.

    Attributes
    ----------
    model : Severity
    idata : xarray.DataTree
        The draws, for ArviZ.
    correlation : float or None
        With `entity`, the intraclass correlation of a policy's log sizes.
    warnings : list of str
        What to know before relying on the fit.
    """

    def __init__(
        self,
        model: Model,
        spec: AmountSpecification,
        idata: xr.DataTree,
        notes: list[Note],
        regressions: Sequence[SizeRegression] = (),
    ) -> None:
        self.model, self.idata, self.warnings = model, idata, notes
        self.correlation = spec.listing.correlation
        draws = spec.draws(spec.parameters.pool(idata["posterior"]))
        draws = replace(draws, matched=is_matched(idata))
        costs = CostModel(spec, draws, regressions)
        self.cost_model = costs if regressions else balanced(costs.with_regressions())

    def _posterior(self) -> tuple[xr.DataTree, Parameters]:
        return self.idata, self.cost_model.spec.parameters

    def effects(self, term: str, level: float = 0.9) -> pd.DataFrame:
        """What a smooth or a random effect multiplies the scale by.

        Parameters
        ----------
        term : str
            Such as `"s(Age)"`, or `"County"` for `(1 | County)`.
        level : float
            The probability that each interval holds.

        Returns
        -------
        DataFrame
            As for `Fit.effects`: `relativity`, `lower`, `upper`, and on the log scale `effect`,
            `sd`.

        Examples
        --------
        >>> model = hf.Severity("Amount ~ (1 | EntityType)", claims, limit="Limit")
        >>> model.fit("laplace", random_seed=1).effects("EntityType").index[0]
        'City'
        """
        listing, draws = self.cost_model.spec.listing, self.cost_model.every_draw
        return effects.regression_effects(Partitions(listing), draws, term, level)

    def costs(
        self,
        new: pd.DataFrame,
        *,
        extrapolation: str = "flag",
        level: float = 0.9,
        layer: LayerEnds | None = None,
    ) -> pd.DataFrame:
        """The expected amount of one claim of each row, within its limit.

        Parameters
        ----------
        new : DataFrame
            Rows with the formula's columns, and any limit and line.
        extrapolation : {"flag", "clip"}
            Whether to hold each number within its fitted range.
        level : float
            The probability that each interval holds.
        layer : (start, stop), optional
            Pay each claim's part between the two, after its limit. Each is an amount or a column,
            and `stop` may be `None`.

        Returns
        -------
        DataFrame
            `ordinary` (the attritional part, up to the row's threshold), `large_loading`, their sum
            `severity`, whether the row is `extrapolated`, and the sum's `lower` and `upper` ends.

        Examples
        --------
        >>> costs = severity.costs(renewals)
        >>> bool((costs.severity < renewals.Limit).all())
        True
        """
        new, levels = as_table(new), tails(level)
        clip = clip_to({}, extrapolation) is not None
        paid = None if layer is None else Layer.of(layer, new)
        costs = self.cost_model.of(new, clip, layer=paid)
        means, (lower, upper) = costs.means(), costs.intervals(levels)
        columns = {"ordinary": means.attritional, "large_loading": means.large}
        columns |= {"severity": means.cost, "extrapolated": costs.extrapolated}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, new.index)

    def tail(self, level: float = 0.9, *, line: Any = None) -> pd.DataFrame:
        """The large claims beside the fitted tail, for `hf.plots.tail`.

        Parameters
        ----------
        level : float
            The probability that each interval holds.
        line : str, optional
            Which line, if the model has several.

        Returns
        -------
        DataFrame
            By amount, as for a row of typical scale: the share of claims that reach it, `observed`,
            and by the model as `mean`, `lower` and `upper`.

        Examples
        --------
        >>> severity.tail().columns.tolist()
        ['observed', 'mean', 'lower', 'upper']
        """
        listing, sizes = self.cost_model.spec.listing, self.cost_model.spec.sizes
        number = listing.design.line_number(line)
        own, tail = listing.line == number, self.cost_model.lines[number]
        size, threshold = sizes.size[own], tail.law.threshold
        large = np.unique(size[size > threshold])[::-1]
        ranks = np.geomspace(1, max(len(large), 1), _TAIL_POINTS).round().astype(int) - 1
        amounts = np.unique(np.r_[threshold * (1 + 1e-9), large[ranks] if len(large) else large])

        # The model's curve is the mean over some of the claims' rows, from low limits to high.
        limits = (listing.limits / sizes.relativity)[own]
        rows = np.argsort(limits)[evenly(len(limits), min(len(limits), _TAIL_POINTS))]
        matrix = listing.covariates.matrix[listing.covariates.pattern[own][rows]]
        beyond, scale = tail.shares(matrix)[-1], tail.tail_scales(matrix)

        def reaching(amount: float) -> Array:
            chance = beyond * np.exp(-pareto.hazard(amount - threshold, scale, tail.tail_shape))
            able = limits[rows] >= min(amount, limits[rows].max())
            return chance[able].mean(axis=0) * (limits >= amount).mean()

        share = np.array([reaching(amount) for amount in amounts])
        lower, upper = np.quantile(share, tails(level), axis=1)
        observed = 1 - np.searchsorted(np.sort(size), amounts) / len(size)
        columns = {"observed": observed, "mean": share.mean(axis=1)}
        return pd.DataFrame(
            columns | {"lower": lower, "upper": upper}, pd.Index(amounts, name="amount")
        )

    def _contents(self) -> netcdf.Contents:
        spec = self.cost_model.spec
        listing = spec.listing
        arrays, settings = netcdf.regression_parts(listing.design, listing.covariates, spec.given)
        arrays |= {name: ("row", getattr(listing, name)) for name in ("amount", "limits", "weight")}
        arrays["log_scale"] = "distinct", spec.log_scale
        for line, regression in enumerate(self.cost_model.regressions):
            for name, values in regression._asdict().items():
                dims = [f"{name}_{line}_axis{axis}" for axis in range(values.ndim)]
                arrays[f"{name}_{line}"] = dims, values
        settings |= {
            name: getattr(listing, name)
            for name in ("limit", "time", "dropped", "developed", "correlation")
        }
        settings |= {"kind": "severity", **netcdf.note_parts(self.warnings)}
        settings["anchor"] = None if spec.anchor is None else spec.anchor.tolist()
        settings["thresholds"] = spec.sizes.thresholds.tolist()
        return netcdf.Contents(self.idata, arrays, settings)
