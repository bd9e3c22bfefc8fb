"""Multinomial logistic regression for the size bands, with an empirical Bayes ridge penalty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import softmax

from bayeshf.core.arrays import Array

_SCALES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
"""The prior standard deviations of a slope among which the evidence chooses."""
_OCCAM = 1.0
"""The log evidence that each looser scale must add, since no effect is the usual case."""


class BandLogit(NamedTuple):
    """Coefficients (column, band) of the log odds, the intercepts first, and their precision."""

    mode: Array
    precision: Array

    def draws(self, number: int) -> Array:
        """As (column, band, draw). The intercepts stay, as the law's own draws cover them."""
        bands, found = self.mode.shape[1], np.repeat(self.mode[..., None], number, axis=2)
        if len(self.mode) > 1:
            root = np.linalg.cholesky(self.precision[bands:, bands:])
            half = np.random.default_rng(0).standard_normal((len(root), -(-number // 2)))
            noise = solve_triangular(root.T, np.hstack([half, -half])[:, :number])
            found[1:] += noise.reshape(found[1:].shape)
        return found


def fit_band_logit(
    columns: Array, pattern: Array, evidence: Array, weight: Array, base: Array
) -> BandLogit:
    """The log odds against the `base` shares, with the scale of the slopes learned as well.

    `columns` are standardised, by pattern, and begin with the intercept. `evidence` is by claim.
    """
    mode = np.zeros((columns.shape[1], len(base)))

    def fit(spread: float) -> tuple[BandLogit, float]:
        nonlocal mode  # each fit starts where the last one ended
        prior = np.repeat(np.r_[0.25, np.full(len(mode) - 1, spread**-2)], len(base))
        band_logit, log_evidence = _fit(
            columns, pattern, evidence, weight, np.log(base), prior, mode
        )
        mode = band_logit.mode
        return band_logit, log_evidence

    return by_evidence(fit) if len(mode) > 1 else fit(1.0)[0]


def by_evidence[R](fit: Callable[[float], tuple[R, float]]) -> R:
    """The best of a `fit` with its log evidence, over the prior spread of its slopes."""
    results, scores = [], []
    for looser, spread in enumerate(_SCALES):
        result, log_evidence = fit(spread)
        results.append(result)
        scores.append(log_evidence - _OCCAM * looser)
        if scores[-1] < max(scores) - 10:
            break
    return results[int(np.nanargmax(scores))]


def _fit(
    columns: Array,
    pattern: Array,
    evidence: Array,
    weight: Array,
    offset: Array,
    prior: Array,
    mode: Array,
) -> tuple[BandLogit, float]:
    """Newton's method, with the curvature of claims whose bands are all known."""
    width, bands = mode.shape
    claims = np.bincount(pattern, weight, len(columns))
    for _ in range(100):
        shares = softmax(offset + columns @ mode, axis=1)
        joint = shares[pattern] * evidence
        chance = joint.sum(axis=1)
        counts = [np.bincount(pattern, weight * each / chance, len(columns)) for each in joint.T]
        slope = (columns.T @ (np.transpose(counts) - claims[:, None] * shares)).ravel()
        slope -= prior * mode.ravel()
        curvature = np.empty((width, bands, width, bands))
        for a, b in zip(*np.triu_indices(bands), strict=True):
            spread = claims * shares[:, a] * ((a == b) - shares[:, b])
            curvature[:, a, :, b] = curvature[:, b, :, a] = (columns.T * spread) @ columns
        precision = curvature.reshape(len(prior), -1) + np.diag(prior)
        factor = cho_factor(precision)
        step = cho_solve(factor, slope)
        if step @ slope < 1e-4:
            break
        step = step.reshape(mode.shape)
        mode = mode + step * min(1, 2 / np.abs(columns @ step).max())
    fit = weight @ np.log(chance) - prior @ mode.ravel() ** 2 / 2
    return BandLogit(mode, precision), fit + np.log(prior).sum() / 2 - np.log(
        np.diag(factor[0])
    ).sum()
