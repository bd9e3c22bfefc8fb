"""The log posterior on the unconstrained scale.

A point x holds the standardised coefficients, then each scalar parameter, then for the
time-varying class one standard normal offset a step. A positive scalar is on the log scale. A
bounded one is on the probit scale, where a uniform prior is exactly normal: p and q often lie
near 1, and the logit's long tail there slows NUTS and spoils a Gaussian approximation.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numba
import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from bayeshf.core.arrays import Array
from bayeshf.core.classes import VarianceClass
from bayeshf.inference.kernel import Likelihood
from bayeshf.inference.priors import Priors, density

_PROBIT_RANGE = (-11.0, 8.0)
"""Beyond these a probability would round to its bound. The Jacobian alone goes on falling."""


class Space(NamedTuple):
    """What compiled code needs to know of the priors and transforms.

    Attributes
    ----------
    centre, precision
        The normal priors, as one quadratic form in x.
    scalars
        For each scalar: its place in θ, its bounds, and its `Density.form`.
    template
        θ with the class's fixed values in place.
    """

    centre: Array
    precision: Array
    scalars: Array
    template: Array


@numba.njit(cache=True, error_model="numpy")
def prepare(x: Array, space: Space) -> tuple[Array, float, Array, Array]:
    """θ; the log prior and its gradient; and each scalar's value and slope."""
    centre, precision, scalars, template = space
    width, count = int(scalars[0, 0]), len(scalars)
    gradient = precision @ (centre - x)
    log_prior = -0.5 * (gradient @ (centre - x))
    theta, values = template.copy(), np.empty((count, 2))
    for j in range(width):
        theta[j] = x[j]
    for i in range(count):
        place, lower, upper, constant, square, linear, of_log, of_log2, of_rest = scalars[i]
        u = x[width + i]
        if upper == math.inf:
            slope = math.exp(min(max(u, -300.0), 300.0))
            value, log_slope, bend = lower + slope, u, 1.0
        else:
            share = math.erfc(-min(max(u, _PROBIT_RANGE[0]), _PROBIT_RANGE[1]) / math.sqrt(2)) / 2
            log_slope = math.log((upper - lower) / math.sqrt(2 * math.pi)) - u * u / 2
            value, slope, bend = lower + (upper - lower) * share, math.exp(log_slope), -u
        log = math.log(value)
        log_prior += constant + (square * value + linear) * value + (of_log + of_log2 * log) * log
        by_value = 2 * square * value + linear + (of_log + 2 * of_log2 * log) / value
        if of_rest != 0:
            log_prior += of_rest * math.log1p(-value)
            by_value -= of_rest / (1 - value)
        log_prior += log_slope
        gradient[width + i] = by_value * slope + bend
        values[i, 0], values[i, 1] = value, slope
        if place >= 0:
            theta[int(place)] = value
    for t in range(len(x) - width - count):
        mean, sd = values[2, 0], values[3, 0]
        theta[width + 2 + t] = 1 / (1 + (1 - mean) / mean * math.exp(-sd * x[width + count + t]))
    return theta, log_prior, gradient, values


@numba.njit(cache=True, error_model="numpy")
def chain(
    x: Array, space: Space, theta: Array, gradient: Array, values: Array, by_theta: Array
) -> Array:
    """Add the likelihood's gradient, given in θ, to `gradient`."""
    width, count = int(space.scalars[0, 0]), len(space.scalars)
    for j in range(width):
        gradient[j] += by_theta[j]
    for i in range(count):
        if space.scalars[i, 0] >= 0:
            gradient[width + i] += by_theta[int(space.scalars[i, 0])] * values[i, 1]
    for t in range(len(x) - width - count):
        q, mean = theta[width + 2 + t], values[2, 0]
        by_logit = by_theta[width + 2 + t] * q * (1 - q)
        gradient[width + 2] += by_logit * values[2, 1] / (mean * (1 - mean))
        gradient[width + 3] += by_logit * x[width + count + t] * values[3, 1]
        gradient[width + count + t] += by_logit * values[3, 0]
    return gradient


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
        self.scalars = {name: density(prior) for name, prior in priors.scalars.items()}
        self.width = width = len(standardise)
        self.offsets = steps if variance.by_step else 0
        self.size = width + len(self.scalars) + self.offsets

        forms = np.array([density(prior).form for prior in priors.coefficients])
        weight = -2 * forms[:, 1]
        mean = np.divide(forms[:, 2], weight, out=np.zeros(width), where=weight > 0)
        precision = np.diag((np.arange(self.size) >= self.size - self.offsets) * 1.0)
        precision[:width, :width] = priors.scaling.T * weight @ priors.scaling
        places = {"beta0": width, "p": width + 1, "q": width + 2}
        fixed = [variance.p, *[variance.q] * (self.offsets or 1)]
        self.space = Space(
            np.r_[np.linalg.solve(priors.scaling, mean), np.zeros(self.size - width)],
            precision,
            np.array(
                [[places.get(k, -1), *d[:2], *d.form] for k, d in self.scalars.items()], float
            ),
            np.array([0.0] * (width + 1) + [1.0 if v is None else v for v in fixed]),
        )
        self._unusual_coefficients = [
            (row, at)
            for row, prior in zip(priors.scaling, priors.coefficients, strict=True)
            if (at := density(prior).at)
        ]

    @property
    def compiled(self) -> bool:
        """Whether `prepare` covers every prior, so that no Python is needed."""
        return not self._unusual_coefficients and not any(d.at for d in self.scalars.values())

    def prior(self, x: Array) -> tuple[Array, float, Array, Array]:
        """`prepare`, with the priors that only PyMC knows added."""
        theta, log_prior, gradient, values = prepare(x, self.space)
        for row, at in self._unusual_coefficients:
            value, slope = at(row @ x[: self.width])
            log_prior += value
            gradient[: self.width] += slope * row
        for i, scalar in enumerate(self.scalars.values()):
            if scalar.at:
                value, slope = scalar.at(values[i, 0])
                log_prior += value
                gradient[self.width + i] += slope * values[i, 1]
        return theta, log_prior, gradient, values

    def stated_prior(self, x: Array) -> float:
        """The log prior on the parameters' own scales, up to a constant, without the pooling."""
        _, log_prior, _, values = self.prior(np.array(x))
        offsets = x[self.size - self.offsets :]
        return float(log_prior - np.log(values[:, 1]).sum() + offsets @ offsets / 2)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log posterior, up to a constant, and its gradient."""
        theta, log_prior, gradient, values = self.prior(x)
        value, by_theta = self.likelihood(theta, self.variance.steady)
        return value + log_prior, chain(x, self.space, theta, gradient, values, by_theta)

    def many(self, xs: Array) -> tuple[Array, Array]:
        """The same for each row of `xs`."""
        xs = np.array(xs, order="C")
        thetas, log_priors, gradients, values = map(
            np.array, zip(*map(self.prior, xs), strict=True)
        )
        logliks, by_theta = self.likelihood.many(thetas, self.variance.steady)
        for x, *parts in zip(xs, thetas, gradients, values, by_theta, strict=True):
            chain(x, self.space, *parts)
        return logliks + log_priors, gradients

    def constrain(self, xs: Array) -> dict[str, Array]:
        """Parameters on the user's scale, for points along the last axis."""
        values = {"eta": xs[..., : self.width] @ self.standardise.T}
        for i, (name, (lower, upper, *_)) in enumerate(self.scalars.items(), self.width):
            if upper == math.inf:
                values[name] = lower + np.exp(xs[..., i])
            else:
                values[name] = lower + (upper - lower) * ndtr(xs[..., i].clip(*_PROBIT_RANGE))
        if self.offsets:
            values["q_offset"] = xs[..., -self.offsets :]
            spread = values["q_sd"][..., None] * values["q_offset"]
            values["q"] = expit(logit(values["q_mean"])[..., None] + spread)
        return values

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `constrain`, for draws along the first axis."""
        parts = [np.linalg.solve(self.standardise, values["eta"].T).T]
        for name, (lower, upper, *_) in self.scalars.items():
            above = values[name] - lower
            parts.append(np.log(above) if upper == math.inf else ndtri(above / (upper - lower)))
        return np.column_stack([*parts, values["q_offset"]] if self.offsets else parts)
