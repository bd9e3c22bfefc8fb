"""How the mix of claim sizes follows a row's covariates: two regressions, fitted once and saved.

The shares of the size bands have a multinomial logistic regression. The generalised Pareto scale
has a log-linear one, since large claims can cost the same in a cheap segment as in a dear one.
Each has an empirical Bayes ridge penalty, which shrinks it to no effect unless the claims show one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import softmax

from bayeshf.core.arrays import Array, stacked
from bayeshf.core.matching import mirrored
from bayeshf.core.optimise import Optimum, maximise
from bayeshf.severity import pareto
from bayeshf.severity.specification import AmountSpecification

_SCALES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
"""The prior standard deviations of a slope among which the evidence chooses."""
_OCCAM = 1.0
"""The log evidence that each looser scale must add, since no effect is the usual case."""
_FEWEST_LARGE = 20
"""With fewer large claims, the tail is the same for all rows."""


class SizeRegression(NamedTuple):
    """One line's normal approximation to both regressions, on its `standard_columns`.

    Attributes
    ----------
    band_mode, band_precision
        The coefficients (column, band) of the bands' log odds, and the precision of their slopes.
    tail_mode, tail_root
        What each column adds to the tail's log scale, and last what is added to its log shape.
        `tail_root @ tail_root.T` is the covariance of the slopes.
    """

    band_mode: Array
    band_precision: Array
    tail_mode: Array
    tail_root: Array

    def band_draws(self, number: int) -> Array:
        """Draws as (column, band, draw). The intercepts stay, as the law's own draws cover them."""
        draws = np.repeat(self.band_mode[..., None], number, axis=2)
        if len(draws) > 1:
            root = np.linalg.cholesky(self.band_precision)
            noise = solve_triangular(root.T, _noise(0, len(root), number))
            draws[1:] += noise.reshape(draws[1:].shape)
        return draws

    def tail_draws(self, number: int) -> Array:
        """Draws as (column, draw). The intercept stays, as the tail's own draws cover it."""
        noise = self.tail_root @ _noise(1, self.tail_root.shape[1], number)
        return self.tail_mode[:-1, None] + np.pad(noise, ((1, 0), (0, 0)))


def _noise(seed: int, size: int, number: int) -> Array:
    """Antithetic normals as (size, draw). The costs of saved severities rest on exactly these."""
    return mirrored(
        np.random.default_rng(seed).standard_normal((size, -(-number // 2))).T, number
    ).T


def standard_columns(spec: AmountSpecification, line: int) -> Callable[[Array], Array]:
    """The map from rows of the design to a line's regressors.

    They are an intercept and the columns without time, clipped to their fitted range and
    standardised.
    """
    covariates, centre = spec.listing.covariates, spec.means.design[line]
    fitted = covariates.matrix[covariates.line == line]
    low, high = fitted.min(axis=0), fitted.max(axis=0)
    scales = np.diag(np.diag(spec.moments.standardise))[:, spec.listing.timeless & (high > low)]
    return partial(_standardised, low=low, high=high, centre=centre, scales=scales)


def _standardised(matrix: Array, low: Array, high: Array, centre: Array, scales: Array) -> Array:
    return np.column_stack([np.ones(len(matrix)), (matrix.clip(low, high) - centre) @ scales])


def fit_size_regression(
    spec: AmountSpecification, line: int, tail_scale: float, tail_shape: float
) -> SizeRegression:
    """Fit a line's regressions, starting from the tail that is the same for all its rows."""
    listing, law, own = spec.listing, spec.sizes.laws[line], spec.listing.line == line
    covariates = listing.covariates.of_rows(own)
    size, censored, weight = spec.sizes.size[own], listing.censored[own], listing.weight[own]
    columns, pattern = standard_columns(spec, line)(covariates.matrix), covariates.pattern

    base = np.maximum(law.shares, 0.5 / own.sum())
    mode, precision = _fit_bands(columns, pattern, law.evidence(size, censored), weight, base)

    large = size > law.threshold
    tail = _TailPosterior(
        columns=columns[pattern[large]],
        excess=size[large] - law.threshold,
        whole=1.0 * ~censored[large],
        weight=weight[large],
        scale=tail_scale,
        shape=tail_shape,
    )
    of_slopes = precision[len(base) :, len(base) :]
    return SizeRegression(mode, of_slopes, *_fit_tail(tail, "tail_shape" in spec.given))


def _by_evidence[R](fit: Callable[[float], tuple[R, float]]) -> R:
    """The result of `fit` at the prior standard deviation that has the highest evidence."""
    results, scores = [], []
    for looser, spread in enumerate(_SCALES):
        result, log_evidence = fit(spread)
        results.append(result)
        scores.append(log_evidence - _OCCAM * looser)
        if scores[-1] < max(scores) - 10:
            break
    return results[int(np.nanargmax(scores))]


def _fit_bands(
    columns: Array, pattern: Array, evidence: Array, weight: Array, base: Array
) -> tuple[Array, Array]:
    """The mode and the precision of B, where shares = softmax(log `base` + `columns` @ B).

    `evidence` is the likelihood (claim, band) of each claim, whose band a limit may hide. The
    method is Fisher scoring with the information of claims whose bands are all known. That matrix
    has a closed form, and is the precision that prices; `maximise` would give the observed one.
    """
    width, bands = columns.shape[1], len(base)
    claims, mode = np.bincount(pattern, weight, len(columns)), np.zeros((width, bands))

    def information(shares: Array) -> Array:
        blocks = np.empty((width, bands, width, bands))
        for a, b in zip(*np.triu_indices(bands), strict=True):
            covariance = claims * shares[:, a] * ((a == b) - shares[:, b])
            blocks[:, a, :, b] = blocks[:, b, :, a] = (columns.T * covariance) @ columns
        return blocks.reshape(width * bands, -1)

    def fit(prior_sd: float) -> tuple[tuple[Array, Array], float]:
        nonlocal mode  # each fit starts where the last one ended
        prior = np.repeat(np.r_[0.25, np.full(width - 1, prior_sd**-2)], bands)
        for _ in range(100):
            shares = softmax(np.log(base) + columns @ mode, axis=1)
            joint = shares[pattern] * evidence
            chance = joint.sum(axis=1)
            counts = [np.bincount(pattern, weight * p / chance, len(columns)) for p in joint.T]
            score = (columns.T @ (np.transpose(counts) - claims[:, None] * shares)).ravel()
            score -= prior * mode.ravel()
            precision = information(shares) + np.diag(prior)
            factor = cho_factor(precision)
            step = cho_solve(factor, score)
            if step @ score < 1e-4:
                break
            step = step.reshape(mode.shape)
            mode = mode + step * min(1, 2 / np.abs(columns @ step).max())
        log_posterior = weight @ np.log(chance) - prior @ mode.ravel() ** 2 / 2
        log_volume = np.log(prior).sum() / 2 - np.log(np.diag(factor[0])).sum()
        return (mode, precision), log_posterior + log_volume

    return _by_evidence(fit) if width > 1 else fit(1.0)[0]


@dataclass(frozen=True, eq=False)
class _TailPosterior:
    """The log posterior of x, with its gradient, given the large claims' excesses.

    excess ~ GPD(`scale` · exp(`columns` @ x[:-1]), `shape` · exp(x[-1])), censored unless `whole`.
    """

    columns: Array
    excess: Array
    whole: Array
    weight: Array
    scale: float
    shape: float
    prior_precision: Array = field(default_factory=lambda: np.ones(1))

    def __call__(self, x: Array) -> tuple[float, Array]:
        scale, shape = self.scale * np.exp(self.columns @ x[:-1]), self.shape * np.exp(x[-1])
        terms = pareto.log_terms(self.excess, self.whole, scale, shape)
        d_scale, d_shape = pareto.log_terms_gradient(self.excess, self.whole, scale, shape)
        weight, precision = self.weight, self.prior_precision
        gradient = np.r_[(weight * scale * d_scale) @ self.columns, shape * weight @ d_shape]
        return weight @ terms - precision @ x**2 / 2, gradient - precision * x

    def many(self, xs: Array) -> tuple[Array, Array]:
        return stacked(self, xs)


def _fit_tail(tail: _TailPosterior, hold_shape: bool) -> tuple[Array, Array]:
    """The mode of x less that without slopes, and a root of the slopes' covariance.

    Differences between rows make a common tail look heavier than it is, so the shape moves too.
    """
    width = tail.columns.shape[1]
    if width == 1 or len(tail.excess) < _FEWEST_LARGE:
        return np.zeros(width + 1), np.zeros((width - 1, 1))

    def fit(prior_sd: float) -> tuple[Optimum, float]:
        sds = np.r_[1.5, np.full(width - 1, prior_sd), 1e-3 if hold_shape else 1.0]
        rough = np.diag((sds**-2 + tail.weight.sum() / 2) ** -0.5)
        found = maximise(replace(tail, prior_precision=sds**-2), [np.zeros(width + 1)], rough)
        return found, found.value + np.linalg.slogdet(found.root / sds[:, None])[1]

    best = _by_evidence(fit)
    return best.x - fit(1e-4)[0].x, best.root[1:-1]
