"""What a claim of each new row costs: a given amount, or what a fitted severity says."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.budgets import SEVERITY_DRAWS
from bayeshf.core.matching import antithetic_normals
from bayeshf.data.formula.design import Covariates
from bayeshf.results.forecaster import extrapolated
from bayeshf.severity import pareto
from bayeshf.severity.payments import ClaimMoments, GivenCosts, Layer
from bayeshf.severity.regressions import SizeRegression, fit_size_regression, standard_columns
from bayeshf.severity.sizes import SizeLaw
from bayeshf.severity.specification import AmountSpecification
from bayeshf.severity.sums import layer_sums
from bayeshf.terms.draws import Draws

_HARMLESS = 0.005
"""Thinned draws may miss a scale's posterior mean by this share. A saved price then stays put."""
_ROWS_AT_ONCE = 200


@dataclass(frozen=True, eq=False)
class LineLaw:
    """One line's sizes, with the draws of its tail and of how its bands and tail follow a row.

    A row's columns are standardised by `columns`. They then multiply the `band_logit` (column,
    band, draw) of the bands' log odds, and the `tail_regression` (column, draw) of the tail's log
    scale.
    """

    law: SizeLaw
    tail_share: Array
    tail_scale: Array
    tail_shape: Array
    columns: Callable[[Array], Array]
    band_logit: Array
    tail_regression: Array

    def shares(self, matrix: Array) -> Array:
        """The bands' shares, softmax(log base shares + x B), as (band, row, draw)."""
        body = self.law.shares[:-1, None] / self.law.shares[:-1].sum() * (1 - self.tail_share)
        odds = np.tensordot(self.columns(matrix), self.band_logit, 1)
        odds += np.log(np.vstack([body, self.tail_share]))
        return softmax(odds, axis=1).swapaxes(0, 1)

    def tail_scales(self, matrix: Array) -> Array:
        """The tail's scales, `tail_scale` · exp(x b), as (row, draw)."""
        return self.tail_scale * np.exp(self.columns(matrix) @ self.tail_regression)

    def moments(self, shares: Array, limit: Array, tail_scale: Array) -> ClaimMoments:
        """The moments of min(size, `limit`), where `limit` is (row, draw)."""
        threshold = self.law.threshold
        capped = np.minimum(limit, threshold)
        excess, square = pareto.cut_moments(limit - capped, tail_scale, self.tail_shape)
        first, second = (
            np.einsum("brd,brd->rd", shares[:-1], self.law.limited(limit, k)) for k in (1, 2)
        )
        of_tail = capped**2 + 2 * capped * excess + square
        return ClaimMoments(
            first + shares[-1] * capped, shares[-1] * excess, second + shares[-1] * of_tail
        )


@dataclass(frozen=True, eq=False)
class CostModel:
    """The amounts' specification with the draws of its parameters, and each line's regressions.

    A `mix` (line, band) multiplies the odds of the band that a claim is paid in.
    """

    spec: AmountSpecification
    every_draw: Draws
    regressions: Sequence[SizeRegression] = ()
    mix: Array | None = None

    def with_regressions(self) -> "CostModel":
        """Fit each line's regressions of the bands and the tail. Nothing else here optimises."""
        scales, shapes = (self.draws.part(name)[:, 0] for name in ("tail_scale", "tail_shape"))
        fitted = [
            fit_size_regression(self.spec, line, scales[line].mean(), shapes[line].mean())
            for line in range(len(scales))
        ]
        return replace(self, regressions=fitted)

    @cached_property
    def draws(self) -> Draws:
        return self.every_draw.thinned(SEVERITY_DRAWS)

    @cached_property
    def lines(self) -> list[LineLaw]:
        return [self._line(number) for number in range(len(self.spec.sizes.laws))]

    @cached_property
    def anchor(self) -> Draws:
        """The one draw at which the claims were sized. It places the edges of each row's bands.

        At any other, amounts that are tied on an edge would all fall on its other side.
        """
        spec = self.spec
        if spec.anchor is None:
            return self.every_draw.at_mean()
        return spec.draws(spec.parameters.constrain(spec.anchor[None]))

    @property
    def band_edges(self) -> list[float]:
        """The bands' edges and some quantiles of the relativities, which identify these bands."""
        sizes = self.spec.sizes
        edges = [edge for law in sizes.laws for edge in law.edges.tolist()]
        return [*edges, *np.quantile(sizes.relativity, [0.1, 0.5, 0.9]).tolist()]

    def _line(self, number: int) -> LineLaw:
        regression, draws = self.regressions[number], self.draws
        return LineLaw(
            law=self.spec.sizes.laws[number],
            tail_share=draws.part("tail_share")[number, 0],
            tail_scale=draws.part("tail_scale")[number, 0],
            tail_shape=draws.part("tail_shape")[number, 0] * np.exp(regression.tail_mode[-1]),
            columns=standard_columns(self.spec, number),
            band_logit=regression.band_draws(len(draws)),
            tail_regression=regression.tail_draws(len(draws)),
        )

    def relativities(self, covariates: Covariates, patterns: Array, draws: Draws) -> Array:
        """The scale of some patterns over their line's typical one, as (pattern, draw)."""
        relativities = partial(Draws.relativities, covariates=covariates, patterns=patterns)
        found = relativities(draws)
        if len(draws) > 1:
            error = np.log(draws.correction(relativities))
            found *= np.exp(error - error.clip(-_HARMLESS, _HARMLESS))[:, None]
        return found / self.spec.sizes.typical[covariates.line[patterns], None]

    def of(
        self,
        new: pd.DataFrame,
        clip: bool = False,
        time: str | None = None,
        layer: Layer | None = None,
    ) -> "FittedCosts":
        """The costs of the claims of `new` rows.

        A trend in `time` is neither clipped nor flagged.
        """
        listing = self.spec.listing
        ranges = listing.ranges(time)
        covariates = listing.design.encode(new, ranges if clip else None)
        flagged = extrapolated(listing.design, covariates, ranges)
        return FittedCosts(self, covariates, listing.limits_of(new), flagged, layer=layer)


class _LineClaims(NamedTuple):
    """The claims of some rows of one line. `rows` are their places among those asked for.

    Their sizes are paid from any `start` up to the `limit`.
    """

    rows: Array
    line: LineLaw
    relativity: Array
    limit: Array
    start: Array | None
    shares: Array
    tail_scale: Array


@dataclass(frozen=True, eq=False)
class FittedCosts:
    """The claims of some rows. With a `band` for each row, only those that are paid within it.

    A `mix` (row, band) multiplies each row's odds of the bands, beyond any mix of the model's.
    """

    model: CostModel
    covariates: Covariates
    limits: Array
    extrapolated: Array
    band: Array | None = None
    layer: Layer | None = None
    mix: Array | None = None

    @cached_property
    def relativity(self) -> Array:
        """Each row's scale over its line's typical one, at the model's anchor."""
        patterns, draws = np.arange(len(self.covariates.table)), self.model.anchor
        return self.model.relativities(self.covariates, patterns, draws)[self.covariates.pattern, 0]

    @property
    def line(self) -> Array:
        return self.covariates.line[self.covariates.pattern]

    @property
    def threshold(self) -> Array:
        """The amount at which each row's tail starts."""
        return self.model.spec.sizes.thresholds[self.line] * self.relativity

    def band_of(self, amount: Array, rows: Array) -> Array:
        """The band that each `amount` is paid in, as a claim of one of the `rows`."""
        size = np.minimum(amount, self.limits[rows]) / self.relativity[rows]
        band = np.zeros(len(rows), int)
        for number, law in enumerate(self.model.spec.sizes.laws):
            own = self.covariates.line[self.covariates.pattern[rows]] == number
            band[own] = law.band_of(size[own])
        return band

    def in_bands(self, band: Array) -> "FittedCosts":
        return replace(self, band=band)

    def _claims(self, rows: Array, draws: Draws) -> Iterator[_LineClaims]:
        """The law of these rows' claims, one line at a time.

        With bands, the shares add up to the chance of the row's band.
        """
        pattern = self.covariates.pattern[rows]
        for number in np.unique(self.covariates.line[pattern]):
            own = np.flatnonzero(self.covariates.line[pattern] == number)
            line = self.model.lines[number]
            used, which = np.unique(pattern[own], return_inverse=True)
            relativity = self.model.relativities(self.covariates, used, draws)[which]
            shares = line.shares(self.covariates.matrix[used])[:, which]
            if self.band is not None or self.model.mix is not None:
                shares *= self._band_weights(rows[own], len(shares))[..., None]
            limit, start = self.limits[rows[own], None] / relativity, None
            if self.layer is not None:
                ends = self.layer.take(rows[own])
                start, limit = (np.minimum(end[:, None] / relativity, limit) for end in ends)
            tail_scale = line.tail_scales(self.covariates.matrix[used])[which]
            yield _LineClaims(own, line, relativity, limit, start, shares, tail_scale)

    def _band_weights(self, rows: Array, bands: int) -> Array:
        """What multiplies each band's share, as (band, row). A limit may pay it in a lower one."""
        paid_in = np.minimum(np.arange(bands)[:, None], self.band_of(self.limits[rows], rows))
        weight = np.ones(paid_in.shape)
        if self.band is not None:
            weight *= paid_in == self.band[rows]
        if self.model.mix is not None:
            weight *= self.model.mix[self.line[rows], paid_in]
        return weight if self.mix is None else weight * self.mix[rows, paid_in]

    def _distinct(self, rows: Array) -> tuple[Array, Array]:
        """One of each set of `rows` whose claims are alike, and each row's place among those."""
        band = 0 * rows if self.band is None else self.band[rows]
        ends = self.layer.take(rows) if self.layer else ()
        mix = () if self.mix is None else self.mix[rows].T
        keys = np.column_stack(
            [self.covariates.pattern[rows], self.limits[rows], band, *ends, *mix]
        )
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return rows[first], which

    def moments(self, rows: Array, given_band: bool = True) -> ClaimMoments:
        """The moments of one claim of each of the `rows`, as (row, draw).

        Unless `given_band`, a claim that is paid in another band counts as costing nothing.
        """
        rows, which = self._distinct(rows)
        found = np.empty((3, len(rows), len(self.model.draws)))
        for own, line, relativity, limit, start, shares, tail_scale in self._claims(
            rows, self.model.draws
        ):
            shares = shares / (shares.sum(axis=0) + 1e-300) if given_band else shares
            sizes = line.moments(shares, limit, tail_scale)
            if start is not None:
                sizes = sizes.above(line.moments(shares, start, tail_scale), start)
            found[:, own] = np.array(sizes) * relativity
            found[2, own] *= relativity
        return ClaimMoments(*found[:, which])

    def means(self) -> ClaimMoments:
        """The `moments` of all rows, averaged over the draws."""
        return ClaimMoments(*self._by_row(lambda rows: np.mean(self.moments(rows), axis=2)))

    def chances(self) -> Array:
        """The chance that a claim of each row is paid in that row's band."""

        def run(rows: Array) -> Array:
            found = np.empty(len(rows))
            for claims in self._claims(rows, self.model.draws):
                found[claims.rows] = claims.shares.sum(axis=0).mean(axis=1)
            return found

        return self._by_row(run)

    def intervals(self, levels: list[float]) -> Array:
        """The posterior quantiles of each row's mean cost, as (level, row)."""

        def ends(rows: Array) -> Array:
            return np.quantile(self.moments(rows).cost + self._shape_errors(rows), levels, axis=1)

        return np.maximum(self._by_row(ends), 0)

    def _shape_errors(self, rows: Array) -> Array:
        """Draws (row, draw) of the sampling error of a layer's Kaplan-Meier cost."""
        listing, draws = self.model.spec.listing, len(self.model.draws)
        sd = np.zeros(len(rows))
        for number, law in enumerate(self.model.spec.sizes.laws if self.layer else ()):
            assert self.layer is not None
            own = self.line[rows] == number
            relativity, limit = self.relativity[rows[own]], self.limits[rows[own]]
            start, stop = (
                np.minimum(end, limit) / relativity for end in self.layer.take(rows[own])
            )
            claims = listing.weight[listing.line == number].sum()
            sd[own] = relativity * np.sqrt(law.shape_variance(start, stop) / claims)
        return sd[:, None] * antithetic_normals(np.random.default_rng(2), draws, 1)[:, 0]

    def _by_row(self, function: Callable[[Array], Array]) -> Array:
        """Apply `function` to the distinct rows in chunks. Its result has rows on the last axis."""
        rows, which = self._distinct(np.arange(len(self.limits)))
        parts = np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1)
        return np.concatenate(list(threaded(function, parts)), axis=-1)[..., which]

    def draw(self, rng: np.random.Generator, rows: Array, counts: Array) -> tuple[Array, Array]:
        """Simulate the attritional and the large losses of `counts`.

        A path's rows share one draw.
        """
        attritional, large = np.zeros((2, *counts.shape))
        for own, line, relativity, limit, start, shares, tail_scale in self._claims(
            rows, self.model.draws.jointly
        ):
            row, path = np.nonzero(counts[own] * (shares[..., 0].sum(axis=0) > 0)[:, None])
            draw = path % relativity.shape[1]
            odds = shares[:, row, draw].T
            by_band = rng.multinomial(
                counts[own[row], path], odds / odds.sum(axis=1, keepdims=True)
            )
            tail = tail_scale[row, draw], line.tail_shape[draw]
            ends = Layer(
                np.zeros(len(row)) if start is None else start[row, draw], limit[row, draw]
            )
            sizes = _draw_sizes(rng, line.law, by_band, ends, *tail)
            attritional[own[row], path], large[own[row], path] = sizes * relativity[row, draw]
        return attritional, large


def _draw_sizes(
    rng: np.random.Generator, law: SizeLaw, by_band: Array, ends: Layer, scale: Array, shape: Array
) -> Array:
    """Simulate the attritional and the large sums of `by_band` claims, paid between `ends`."""
    attritional = by_band[:, -1] * ends.paid(np.full(len(by_band), law.threshold))
    for band in range(len(law.bands)):
        attritional += layer_sums(rng, law.within(band), by_band[:, band], *ends)
    over_threshold = (np.maximum(end - law.threshold, 0) for end in ends)
    large = layer_sums(rng, pareto.law(scale, shape), by_band[:, -1], *over_threshold)
    return np.array([attritional, large])


type Costs = GivenCosts | FittedCosts
