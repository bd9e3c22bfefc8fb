"""Coordinates in which the log rates of thin levels have normal posteriors.

The log rate of a level with few claims is skewed, and that of one without any is bounded on one
side only. Its price E exp(b) rests on the short side, which no Gaussian can follow. So each such
direction is mapped through the quantiles of the posterior along it.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.linalg import qr
from scipy.special import ndtr, ndtri

from bayeshf.core.arrays import Array
from bayeshf.core.layout import blocks
from bayeshf.data.book import Partitions
from bayeshf.inference.whitening import Reparameterisation
from bayeshf.terms.regression import Predictor

MOST_DIRECTIONS = 40
_THIN = 0.3
"""The variance of a log rate that rests on about three claims."""
_NEGLIGIBLE = 0.005
"""A direction is left as it is if its skewness moves a price by less than this share."""
_PROBES = 32
_REACH = np.array([0.4, 0.8, 1.2, 1.7, 2.3, 3, 4, 5.5, 8, 12, 18, 28])
_PROFILE = np.r_[-_REACH[::-1], 0, _REACH]
"""Where the posterior is evaluated along a direction, in the Gaussian's standard deviations."""
_KNOTS = np.arange(-4.5, 4.6, 0.25)


class Normalised:
    """The posterior as a density of y, where z = y + Σ v (g(v · y) − v · y) over thin directions v.

    The `directions` are orthonormal columns, and each g takes a standard normal to the posterior
    along its own. `error_left` estimates the relative error of the worst price beyond them.
    """

    def __init__(self, posterior: Reparameterisation, predictors: Partitions) -> None:
        self.posterior, self.parameters = posterior, posterior.parameters
        directions, sd = _thin_directions(posterior, predictors)
        errors = _errors_of_skewness(posterior, directions, sd)
        self.error_left = float(errors[MOST_DIRECTIONS:].max(initial=0))
        self.directions = directions[:, :MOST_DIRECTIONS][:, errors[:MOST_DIRECTIONS] > _NEGLIGIBLE]
        self.maps = [_quantile_map(posterior, direction) for direction in self.directions.T]

    def many(self, ys: Array) -> tuple[Array, Array]:
        """The log density at each row of `ys`, and its gradient."""
        zs, slope, bend = self._position(ys)
        values, gradients = self.posterior.many(zs)
        change = gradients @ self.directions * (slope - 1) + bend / slope
        return values + np.log(slope).sum(axis=1), gradients + change @ self.directions.T

    def values(self, ys: Array) -> dict[str, Array]:
        """The parameters of one chain of draws `ys`, which are first stratified where thin."""
        along = ys @ self.directions
        even = ndtri((along.argsort(axis=0).argsort(axis=0) + 0.5) / len(ys))
        even = along.mean(axis=0) + even * along.std(axis=0) / even.std(axis=0)
        return self.posterior.values(
            self._position(ys + (even - along) @ self.directions.T)[0][None]
        )

    def _position(self, ys: Array) -> tuple[Array, Array, Array]:
        """z, and the first two derivatives of each g, which is straight beyond its knots."""
        along = ys @ self.directions
        inside = along.clip(_KNOTS[0], _KNOTS[-1])
        mapped, slope, bend = np.empty((3, *along.shape))
        for j, g in enumerate(self.maps):
            mapped[:, j], slope[:, j], bend[:, j] = (g(inside[:, j], order) for order in range(3))
        slope = np.maximum(slope, 1e-6)
        mapped += slope * (along - inside)
        return ys + (mapped - along) @ self.directions.T, slope, np.where(along == inside, bend, 0)


def _thin_directions(posterior: Reparameterisation, predictors: Partitions) -> tuple[Array, Array]:
    """Orthonormal directions in z of the most uncertain log rates, and those rates' sds."""
    likelihood, size = posterior.posterior.likelihood, posterior.parameters.size
    slopes = posterior.posterior.prior(posterior.gaussian.centre)[1][1]
    link = (likelihood.link[: likelihood.edges[2]] * slopes).tocsr()  # from x to the coefficients
    rows = np.vstack(predictors(_most_uncertain, link @ posterior.gaussian.root))
    if not len(rows):
        return np.empty((size, 0)), np.empty(0)
    in_z = np.array([posterior.direction(row @ link) for row in rows])
    directions, triangle, _ = qr(in_z.T, mode="economic", pivoting=True)
    sd = np.abs(np.diag(triangle))
    kept = np.flatnonzero(sd**2 > _THIN)[: MOST_DIRECTIONS + 1]
    return directions[:, kept], sd[kept]


def _most_uncertain(predictor: Predictor, root: Array) -> Array:
    """Rows of Z whose log rates are thin, each given those before it: a pivoted Cholesky.

    `root @ root.T` is the coefficients' covariance. A random projection ranks the rows.
    """
    lines, size = len(predictor.by_line), root.shape[1]
    found: list[Array] = []
    slopes = lines * predictor.columns.shape[1]
    probes = np.eye(size)
    if size > _PROBES:
        probes = np.random.default_rng(0).standard_normal((size, _PROBES)) / np.sqrt(_PROBES)
    while len(found) <= MOST_DIRECTIONS:
        noise = root @ probes
        coefficients = noise[:slopes].reshape(lines, -1, noise.shape[1]), noise[slopes:]
        parts = (predictor.take(rows) for rows in blocks(len(predictor.columns), _PROBES))
        variance = np.concatenate([(part.linear(*coefficients) ** 2).sum(axis=1) for part in parts])
        row = predictor.take(variance.argmax()[None]).pull_back(np.ones(1), len(root) - slopes)
        if (spread := row @ root) @ spread < _THIN or variance.max() < _THIN / 2:
            break
        found.append(row)
        root = root - np.outer(root @ spread, spread) / (spread @ spread)
        predictor = predictor.take(np.flatnonzero(variance >= _THIN / 2))
    return np.reshape(found, (len(found), len(root)))


def _errors_of_skewness(posterior: Reparameterisation, directions: Array, sd: Array) -> Array:
    """How far skewness moves each log price: κ₃ / 6, from the posterior's third derivative."""
    if not len(sd):
        return sd
    with np.errstate(all="ignore"):
        gradients = posterior.many(np.vstack([directions.T, -directions.T, 0 * directions.T[:1]]))[
            1
        ]
        ahead, behind = np.split(gradients[:-1], 2)
        third = ((ahead + behind - 2 * gradients[-1]) * directions.T).sum(axis=1)
    return np.nan_to_num(np.abs(third) * sd**3 / 6, nan=np.inf)


def _quantile_map(posterior: Reparameterisation, direction: Array) -> PchipInterpolator:
    """g = F⁻¹ ∘ Φ, where F is the posterior's distribution function along a direction.

    The log density falls exponentially on the short side, so its arcsinh is interpolated.
    """
    with np.errstate(all="ignore"):
        profile = posterior.many(_PROFILE[:, None] * direction)[0]
    peak = np.nanmax(profile)
    drop = np.nan_to_num(peak - profile, nan=np.inf).clip(max=1e100)
    slope_side = np.where(np.arange(len(drop)) < drop.argmin(), -1, 1)
    signed_root = PchipInterpolator(_PROFILE, np.arcsinh(slope_side * np.sqrt(2 * drop)))
    grid = np.interp(np.linspace(0, len(drop) - 1, 100 * len(drop)), range(len(drop)), _PROFILE)
    below = cumulative_trapezoid(np.exp(-(np.sinh(signed_root(grid)) ** 2) / 2), grid, initial=0)
    return PchipInterpolator(_KNOTS, np.interp(ndtr(_KNOTS), below / below[-1], grid))
