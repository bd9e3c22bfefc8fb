"""The non-centred, whitened coordinates z in which every sampler works.

Each learned scale is placed first, then each block given its scale and the blocks before it, and
then everything else. So neither three periods nor 50,000 policies a period make a funnel.

A PyMC transform sees only its own variable and that variable's parents. `pm.sample` therefore takes
the same scales and blocks, each without its regression on the other blocks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.compiling import compiled, made_from
from bayeshf.inference.gaussian import LaplaceApproximation
from bayeshf.inference.posterior import Posterior
from bayeshf.inference.ridge import curve, find_ridge, straighten
from bayeshf.inference.skew import Skew, log_slope_gradient, skewed
from bayeshf.terms.parameters import Parameters
from bayeshf.terms.transforms import transform


class Stage(NamedTuple):
    """The conditional non-centred parameterisation of the block `own`, given `earlier` blocks.

    Along each of the `axes` the block is normal. Its precision is `information` + 1 / σ², and its
    mean is (`weighted_mean` − earlier @ `coupling`) over that precision. `rotation` takes z to the
    axes. `scale` is the coordinate of σ, which lies within `bounds`, or −1 for none.
    """

    own: Array
    earlier: Array
    axes: Array
    rotation: Array
    information: Array
    weighted_mean: Array
    coupling: Array
    scale: int = -1
    skew: Skew = Skew(0.0, 1.0, 0.0)
    bounds: tuple[float, float] = (0.0, np.inf)


@register_jitable
def conditional(stage: Stage, earlier: Tensor, prior_precision: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation along each axis, given the prior's 1 / σ²."""
    variance = 1 / (stage.information + prior_precision)
    weighted_mean = (
        stage.weighted_mean - earlier @ stage.coupling
        if len(stage.earlier)
        else stage.weighted_mean
    )
    return variance * weighted_mean, variance**0.5


@register_jitable
def _sigma(stage: Stage, z: float) -> tuple[float, float]:
    """σ, and its derivative in z."""
    x, slope = skewed(stage.skew, z)
    sigma, d_x, _, _ = transform(x, stage.bounds[0], stage.bounds[1])
    return sigma, d_x * slope


@compiled
@made_from("inference/skew", "terms/transforms")
def place(z: Array, x: Array, *fields: Tensor) -> float:
    """Fill in a stage's part of x, and return the log Jacobian."""
    stage, prior_precision, log_jacobian = Stage(*fields), 0.0, 0.0
    if stage.scale >= 0:
        x[stage.scale], slope = skewed(stage.skew, z[stage.scale])
        prior_precision, log_jacobian = _sigma(stage, z[stage.scale])[0] ** -2, np.log(slope)
    mean, sd = conditional(stage, x[stage.earlier], prior_precision)
    placed = (mean + sd * (z[stage.own] @ stage.rotation)) @ stage.axes
    for i in range(len(placed)):
        x[stage.own[i]] = placed[i]
        log_jacobian += np.log(sd[i])
    return log_jacobian


@compiled
@made_from("inference/skew", "terms/transforms")
def pull_back(z: Array, x: Array, gradient: Array, *fields: Tensor) -> None:
    """Turn a stage's part of `gradient` from x to z, and pass on what belongs to earlier ones."""
    stage = Stage(*fields)
    sigma, d_z = _sigma(stage, z[stage.scale]) if stage.scale >= 0 else (np.inf, 0.0)
    mean, sd = conditional(stage, x[stage.earlier], sigma**-2)
    along = stage.axes @ gradient[stage.own]
    d_own = stage.rotation @ (along * sd)
    for i in range(len(d_own)):
        gradient[stage.own[i]] = d_own[i]
    if len(stage.earlier):
        d_earlier = stage.coupling @ (along * sd * sd)
        for i in range(len(d_earlier)):
            gradient[stage.earlier[i]] -= d_earlier[i]
    if stage.scale >= 0:
        noise, d_precision, at = z[stage.own] @ stage.rotation, 0.0, z[stage.scale]
        for i in range(len(noise)):
            d_precision -= sd[i] ** 2 * (along[i] * (mean[i] + sd[i] * noise[i] / 2) + 0.5)
        of_jacobian = log_slope_gradient(stage.skew, at)
        gradient[stage.scale] *= skewed(stage.skew, at)[1]
        gradient[stage.scale] += of_jacobian - 2 * d_precision * d_z / sigma**3


def stages(
    parameters: Parameters, gaussian: LaplaceApproximation, groups: Sequence[Sequence[str]]
) -> list[Stage]:
    """A stage for each group of names: given the groups before it, and whatever the rest is."""
    order = parameters.coordinates(*(name for names in groups for name in names))
    if len(groups) == 1 and len(order) == parameters.size:
        nothing = np.empty((0, len(order)))
        return [_plain(_Regression(order, order[:0], gaussian.centre, nothing, gaussian.root))]
    centre, root = gaussian.centre, gaussian.root[order]
    # With this triangular root, a group's block is the root of its conditional covariance.
    lower, found, start = np.linalg.cholesky(root @ root.T), [], 0
    for names in groups:
        own, earlier = parameters.coordinates(*names), order[:start]
        here = slice(start, start + len(own))
        slopes = np.linalg.solve(lower[:start, :start].T, lower[here, :start].T)
        intercept = centre[own] - centre[earlier] @ slopes
        regression = _Regression(own, earlier, intercept, slopes, lower[here, here])
        scale = parameters.declared[names[0]].scale
        found.append(
            _pooled(regression, scale, parameters, gaussian) if scale else _plain(regression)
        )
        start += len(own)
    return found


class _Regression(NamedTuple):
    """With all scales held, x[own] = intercept + x[earlier] @ slopes + root @ z."""

    own: Array
    earlier: Array
    intercept: Array
    slopes: Array
    root: Array


def _plain(given: _Regression) -> Stage:
    """The stage of parameters that have no learned scale."""
    inverse, size = np.linalg.inv(given.root.T), len(given.own)
    return Stage(
        own=given.own,
        earlier=given.earlier,
        axes=given.root.T.copy(),
        rotation=np.eye(size),
        information=np.ones(size),
        weighted_mean=given.intercept @ inverse,
        coupling=-given.slopes @ inverse,
    )


def _pooled(
    given: _Regression, scale: str, parameters: Parameters, gaussian: LaplaceApproximation
) -> Stage:
    """The stage of a pooled block. Its information is the precision less the held 1 / σ²."""
    held, at = gaussian.held[scale], parameters.place[scale].start
    variance, axes = np.linalg.eigh(given.root @ given.root.T)
    variance = np.clip(variance, 1e-300, held**2)
    lower, upper = parameters.bounds[:, at].tolist()
    return Stage(
        own=given.own,
        earlier=given.earlier,
        axes=axes.T.copy(),
        rotation=axes.copy(),
        information=np.maximum(1 / variance - held**-2, 0),
        weighted_mean=given.intercept @ axes / variance,
        coupling=-given.slopes @ axes / variance,
        scale=at,
        skew=gaussian.marginals[scale].skew,
        bounds=(lower, upper),
    )


class Reparameterisation:
    """The posterior as a density of z. `skews` normalise the scales' marginals, by name."""

    def __init__(self, posterior: Posterior, gaussian: LaplaceApproximation) -> None:
        self.posterior, self.parameters = posterior, posterior.parameters
        self.gaussian, self.converged = gaussian, gaussian.converged
        blocks = [[block.name] for block in self.parameters.pooled]
        rest = [p.name for p in self.parameters.free if not p.scale and p.name not in gaussian.held]
        self.stages = stages(self.parameters, gaussian, [*blocks, rest])
        self.ridge = find_ridge(posterior, gaussian)
        self.skews = {name: each.skew for name, each in gaussian.marginals.items()}
        self.skews |= dict.fromkeys(self.parameters.of_part("permanent_sd"), self.ridge.skew)

    def marginal(self, name: str) -> Stage:
        """The stage of one vector, given its scale and nothing else."""
        return stages(self.parameters, self.gaussian, [[name]])[0]

    def marginal_of(self, own: Array) -> Stage:
        """The stage of some coordinates that have no learned scale, given nothing else."""
        centre, root = self.gaussian.centre[own], self.gaussian.root[own]
        lower = np.linalg.cholesky(root @ root.T)
        return _plain(_Regression(own, own[:0], centre, np.empty((0, len(own))), lower))

    def __call__(self, z: Array) -> tuple[float, Array]:
        x, log_jacobian = self._position(z)
        value, gradient = self.posterior(x)
        return value + log_jacobian, self._gradient(z, x, gradient)

    def many(self, zs: Array) -> tuple[Array, Array]:
        zs = np.array(zs, order="C")
        xs, log_jacobians = zip(*map(self._position, zs), strict=True)
        values, gradients = self.posterior.many(np.array(xs))
        pulled = map(self._gradient, zs, xs, np.ascontiguousarray(gradients))
        return values + log_jacobians, np.array(list(pulled))

    def values(self, zs: Array) -> dict[str, Array]:
        """The parameters on the user's scale, for points along the last axis."""
        flat = np.array(zs.reshape(-1, zs.shape[-1]), order="C")
        return self.parameters.constrain(np.reshape([self._position(z)[0] for z in flat], zs.shape))

    def direction(self, gradient: Array) -> Array:
        """The gradient in z, at z = 0, of a function that has this `gradient` in x."""
        z = np.zeros(len(gradient))
        x = self._position(z)[0]
        # The way back also adds the Jacobian's own gradient, which the difference removes.
        return self._gradient(z, x, gradient.copy()) - self._gradient(z, x, np.zeros(len(z)))

    def _position(self, z: Array) -> tuple[Array, float]:
        x, log_jacobian = np.empty(len(z)), 0.0
        for stage in self.stages:
            log_jacobian += place(z, x, *stage)
        if self.ridge.at >= 0:
            log_jacobian += curve(x, *self.ridge)
        return x, log_jacobian

    def _gradient(self, z: Array, x: Array, gradient: Array) -> Array:
        if self.ridge.at >= 0:
            straighten(x, gradient, *self.ridge)
        for stage in reversed(self.stages):
            pull_back(z, x, gradient, *stage)
        return gradient
