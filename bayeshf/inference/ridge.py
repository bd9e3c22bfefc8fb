"""The last step of whitening, which straightens the ridge between the permanent σ and beta0.

Entities can differ through U or through Θ, so the data fixes a sum of variances better than its
parts. beta0 and p then follow σ², and not σ's own coordinate, as the Gaussian has them do. Where σ
is uncertain the two part ways, and NUTS would crawl round the bend.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.compiling import compiled, made_from
from bayeshf.inference.gaussian import LaplaceApproximation
from bayeshf.inference.posterior import Posterior
from bayeshf.inference.skew import Skew, log_slope_gradient, normal_quantiles, skewed, unskewed
from bayeshf.terms.transforms import transform

_REACH = np.arange(-600, 201) / 20
"""A grid for σ's coordinate, in standard deviations from its mode."""


class Ridge(NamedTuple):
    """How the other coordinates follow σ², where σ is the permanent factor's scale.

    σ's coordinate is `at`, or −1 for none. The Gaussian gives it a `mode` and an `sd`, `skew` gives
    its marginal, and the others follow it with these `slopes`.
    """

    slopes: Array
    at: int = -1
    mode: float = 0.0
    sd: float = 1.0
    skew: Skew = Skew(0.0, 1.0, 0.0)
    bounds: tuple[float, float] = (0.0, np.inf)


def find_ridge(posterior: Posterior, gaussian: LaplaceApproximation) -> Ridge:
    parameters = posterior.parameters
    names = parameters.of_part("permanent_sd")
    if not names or parameters.declared[names[0]].fixed.all():
        return Ridge(np.zeros(parameters.size))
    (at,) = parameters.coordinates(*names).tolist()
    covariance = gaussian.root @ gaussian.root[at]
    slopes = covariance / covariance[at]
    slopes[parameters.coordinates(*(block.name for block in parameters.pooled))] = slopes[at] = 0
    mode, sd = float(gaussian.centre[at]), float(covariance[at] ** 0.5)
    grid = mode + sd * _REACH
    log_density = _marginal(grid, *posterior.prior.on_grid(names[0], grid), sd)
    lower, upper = parameters.bounds[:, at].tolist()
    skew = Skew.through(normal_quantiles(grid, log_density))
    return Ridge(slopes, at, mode, sd, skew, (lower, upper))


def _marginal(grid: Array, sigma: Array, log_prior: Array, sd: float) -> Array:
    """σ's log marginal on a grid, for a likelihood that is normal in σ².

    That likelihood is chosen to give the Gaussian's mode and curvature.
    """
    (mode,) = np.flatnonzero(_REACH == 0)

    def derivatives(values: Array) -> tuple[float, float]:
        before, here, after = values[mode - 1 : mode + 2]
        step = grid[1] - grid[0]
        return (after - before) / (2 * step), (after - 2 * here + before) / step**2

    along = (sigma**2 - sigma[mode] ** 2) / derivatives(sigma**2)[0]
    prior_slope, prior_curvature = derivatives(log_prior)
    information = sd**-2 + prior_curvature - prior_slope * derivatives(along)[1]
    information = max(information, 2 * abs(prior_slope))  # a floor keeps the density proper
    with np.errstate(over="ignore", invalid="ignore"):
        return log_prior - along * (prior_slope + information * along / 2)


@register_jitable(error_model="numpy")
def _along(ridge: Ridge, x: float) -> tuple[float, float]:
    """σ², scaled to move as its coordinate x does at the mode, and its slope."""
    sigma, slope, _, _ = transform(x, ridge.bounds[0], ridge.bounds[1])
    middle, unit, _, _ = transform(ridge.mode, ridge.bounds[0], ridge.bounds[1])
    return (sigma * sigma - middle * middle) / (2 * middle * unit), sigma * slope / (middle * unit)


@compiled
@made_from("inference/skew", "terms/transforms")
def curve(x: Array, *fields: Tensor) -> float:
    """Move x from the Gaussian's straight line onto the ridge, and return the log Jacobian."""
    ridge = Ridge(*fields)
    straight = x[ridge.at] - ridge.mode
    x[ridge.at], slope = skewed(ridge.skew, straight / ridge.sd)
    shift = _along(ridge, x[ridge.at])[0] - straight
    for i in range(len(x)):
        x[i] += ridge.slopes[i] * shift
    return np.log(slope / ridge.sd)


@compiled
@made_from("inference/skew", "terms/transforms")
def straighten(x: Array, gradient: Array, *fields: Tensor) -> None:
    """Take `gradient` back through `curve`, which gave x."""
    ridge = Ridge(*fields)
    z, d_shift = unskewed(ridge.skew, x[ridge.at]), 0.0
    for i in range(len(x)):
        d_shift += ridge.slopes[i] * gradient[i]
    d_own = gradient[ridge.at] + d_shift * _along(ridge, x[ridge.at])[1]
    d_z = d_own * skewed(ridge.skew, z)[1] + log_slope_gradient(ridge.skew, z)
    gradient[ridge.at] = d_z / ridge.sd - d_shift
