"""Draws whose sample moments are exact: antithetic variates, and moment matching."""

from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array

_MOST_BEND = 0.5
_SKEWNESS_OF_BEND = 1.7
"""The skewness of z + b √(z² + 1) is about this times b."""


def antithetic_normals(rng: np.random.Generator, draws: int, size: int) -> Array:
    """Standard normals in mirrored pairs, with a sample mean of 0 and a sample covariance of I.

    Where the pairs are too few for that, the variances alone are exact. A draw's mirror image is
    half the draws further on, so an evenly spaced subset is made of pairs too.
    """
    half = rng.standard_normal((-(-draws // 2), size))
    half = standardised(half) if len(half) > size else half / np.sqrt((half**2).mean(axis=0))
    return mirrored(half, draws)


def mirrored(half: Array, draws: int) -> Array:
    """So many antithetic draws: the rows of `half`, followed by their negatives."""
    return np.vstack([half, -half])[:draws]


def standardised(centred: Array) -> Array:
    """Whiten centred points symmetrically, so that their matrix of second moments is I."""
    return centred @ matrix_power(centred.T @ centred / len(centred), -0.5)


def matrix_power(symmetric: Array, power: float, least: float = 1e-12) -> Array:
    """V diag(max(λ, least)^power) Vᵀ, from a symmetric matrix's eigendecomposition."""
    values, axes = np.linalg.eigh(symmetric)
    return axes * np.maximum(values, least) ** power @ axes.T


class TargetMoments(NamedTuple):
    """A distribution's mean, its covariance, and each coordinate's skewness."""

    mean: Array
    covariance: Array
    skewness: Array

    def draws(self, rng: np.random.Generator, number: int) -> Array:
        """Antithetic normals, bent to the skewness and then moved to the other two moments."""
        noise = antithetic_normals(rng, number, len(self.mean))
        bend = np.clip(self.skewness / _SKEWNESS_OF_BEND, -_MOST_BEND, _MOST_BEND)
        return self.matched(noise + bend * np.sqrt(noise**2 + 1))

    def matched(self, points: Array) -> Array:
        """`points`, moved linearly to the mean and the covariance."""
        centred = points - points.mean(axis=0)
        enough = len(points) > 2 * len(self.mean)
        standard = standardised(centred) if enough else centred / centred.std(axis=0)
        return self.mean + standard @ matrix_power(self.covariance, 0.5, least=0.01)
