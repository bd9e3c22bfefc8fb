"""The log posterior on the unconstrained scale.

A point x holds the standardised coefficients, then each scalar parameter on a log or logit
scale, then for the time-varying class one standard normal offset a step.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayeshf.core.arrays import Array
from bayeshf.core.classes import VarianceClass
from bayeshf.inference.kernel import Likelihood
from bayeshf.inference.priors import Density, Priors, density

_EDGE = 35.0
"""Beyond this logit a probability rounds to its bound. The Jacobian alone goes on falling."""


class _Prepared(NamedTuple):
    theta: Array
    log_prior: float
    gradient: Array
    slopes: list[float]
    """Of each scalar parameter with respect to its place in x."""
    scalars: list[float]


def _constrain(x: float, bounds: Density) -> tuple[float, float, float, float]:
    """The value, its slope, the log of that slope, and the slope of that log."""
    lower, upper, _ = bounds
    if upper == math.inf:
        slope = math.exp(min(max(x, -300.0), 300.0))
        return lower + slope, slope, x, 1.0
    share = 1 / (1 + math.exp(-min(max(x, -_EDGE), _EDGE)))
    width = upper - lower
    log_slope = math.log(width) - abs(x) - 2 * math.log1p(math.exp(-abs(x)))
    return lower + width * share, width * share * (1 - share), log_slope, 1 - 2 * share


class Posterior:
    def __init__(
        self,
        likelihood: Likelihood,
        priors: Priors,
        variance: VarianceClass,
        standardise: Array,
        steps: int,
    ) -> None:
        self.likelihood, self.variance, self.standardise = likelihood, variance, standardise
        self.scaling = priors.scaling
        self.scalars = {name: density(prior) for name, prior in priors.scalars.items()}
        self.width = width = len(standardise)
        self.offsets = steps if variance.by_step else 0
        self.size = width + len(self.scalars) + self.offsets
        fixed = [1.0, variance.p, *[variance.q] * (self.offsets or 1)]
        self._template = np.array([0.0] * width + [1.0 if v is None else v for v in fixed])
        self._places = [width + {"beta0": 0, "p": 1}.get(name, 2) for name in self.scalars]
        self._places = self._places[:2] if variance.by_step else self._places

        # Normal priors make one quadratic form. Any others are taken one at a time.
        given = [(prior.distribution, prior.parameters) for prior in priors.coefficients]
        normal = [name == "Normal" and set(values) == {"mu", "sigma"} for name, values in given]
        mu, precision = np.transpose(
            [
                (values["mu"], values["sigma"] ** -2) if is_normal else (0.0, 0.0)
                for (_, values), is_normal in zip(given, normal, strict=True)
            ]
        )
        self._others = [
            (row, density(prior).at)
            for row, prior, is_normal in zip(self.scaling, priors.coefficients, normal, strict=True)
            if not is_normal
        ]
        self.centre = np.r_[np.linalg.solve(self.scaling, mu), np.zeros(self.size - width)]
        self.precision = np.diag((np.arange(self.size) >= self.size - self.offsets) * 1.0)
        self.precision[:width, :width] = self.scaling.T * precision @ self.scaling

    def _prepare(self, x: Array) -> _Prepared:
        width = self.width
        away = self.centre - x
        gradient = self.precision.dot(away)
        log_prior = -0.5 * float(away.dot(gradient))
        for row, at in self._others:
            value, slope = at(row @ x[:width])
            log_prior += value
            gradient[:width] += slope * row
        theta = self._template.copy()
        theta[:width] = x[:width]
        slopes, scalars = [], []
        for i, prior in enumerate(self.scalars.values(), width):
            value, slope, log_slope, bend = _constrain(x.item(i), prior)
            logp, dlogp = prior.at(value)
            log_prior += logp + log_slope
            gradient[i] = dlogp * slope + bend
            slopes.append(slope)
            scalars.append(value)
        for place, value in zip(self._places, scalars, strict=False):
            theta[place] = value
        if self.offsets:
            theta[width + 2 :] = expit(logit(scalars[2]) + scalars[3] * x[-self.offsets :])
        return _Prepared(theta, log_prior, gradient, slopes, scalars)

    def _chain(self, x: Array, at: _Prepared, by_theta: Array) -> Array:
        width, gradient = self.width, at.gradient
        gradient[:width] += by_theta[:width]
        for i, place in enumerate(self._places):
            gradient[width + i] += by_theta.item(place) * at.slopes[i]
        if self.offsets:
            q, (mean, sd) = at.theta[width + 2 :], at.scalars[2:]
            by_logit = by_theta[width + 2 :] * q * (1 - q)
            gradient[width + 2] += by_logit.sum() * at.slopes[2] / (mean * (1 - mean))
            gradient[width + 3] += by_logit @ x[-self.offsets :] * at.slopes[3]
            gradient[-self.offsets :] += by_logit * sd
        return gradient

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log posterior, up to a constant, and its gradient."""
        at = self._prepare(x)
        value, by_theta = self.likelihood(at.theta, self.variance.steady)
        return value + at.log_prior, self._chain(x, at, by_theta)

    def many(self, xs: Array) -> tuple[Array, Array]:
        """The same for each row of `xs`."""
        points = [self._prepare(x) for x in xs]
        thetas = np.array([at.theta for at in points])
        values, by_theta = self.likelihood.many(thetas, self.variance.steady)
        gradients = [self._chain(*each) for each in zip(xs, points, by_theta, strict=True)]
        return values + [at.log_prior for at in points], np.array(gradients)

    def constrain(self, xs: Array) -> dict[str, Array]:
        """Parameters on the user's scale, for points along the last axis."""
        values = {"eta": xs[..., : self.width] @ self.standardise.T}
        for i, (name, (lower, upper, _)) in enumerate(self.scalars.items(), self.width):
            if upper == math.inf:
                values[name] = lower + np.exp(xs[..., i])
            else:
                values[name] = lower + (upper - lower) * expit(xs[..., i].clip(-_EDGE, _EDGE))
        if self.offsets:
            values["q_offset"] = xs[..., -self.offsets :]
            spread = values["q_sd"][..., None] * values["q_offset"]
            values["q"] = expit(logit(values["q_mean"])[..., None] + spread)
        return values

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `constrain`, for draws along the first axis."""
        parts = [np.linalg.solve(self.standardise, values["eta"].T).T]
        for name, (lower, upper, _) in self.scalars.items():
            above = values[name] - lower
            parts.append(np.log(above) if upper == math.inf else logit(above / (upper - lower)))
        return np.column_stack([*parts, values["q_offset"]] if self.offsets else parts)
