"""The log posterior on the unconstrained scale, from the declarations and a likelihood."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from numba.extending import register_jitable

from bayeshf.core.arrays import Array
from bayeshf.core.compiling import compiled
from bayeshf.inference.parameters import PROBIT_RANGE, REAL, Parameters
from bayeshf.inference.priors import density


class Evaluator(Protocol):
    """A log-likelihood of θ, whose parts start and stop at `edges`."""

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        """The value and its gradient."""

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        """The same for each row of `thetas`."""


class Likelihood:
    """An evaluator as a function of the parameters' raw values, which it arranges into θ.

    θ has the `parts` end to end. Each holds the parameters that feed it, or else a `fixed` value.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        parameters: Parameters,
        parts: Sequence[str],
        fixed: Mapping[str, float],
    ) -> None:
        self.evaluator, self.parameters = evaluator, parameters
        self.places: dict[str, slice] = {}
        template: list[float] = []
        edges = [0]
        for part in parts:
            for name in parameters.wiring.feeds.get(part, []):
                size = parameters.declared[name].size
                self.places[name] = slice(len(template), len(template) + size)
                template += [0.0] * size
            template += [fixed[part]] if part in fixed else []
            edges.append(len(template))
        self.template, self.edges = np.array(template), np.array(edges)
        self.sources = parameters.coordinates(*self.places)
        self.targets = np.r_[*self.places.values()]

    def __call__(self, raw: Array) -> tuple[float, Array]:
        theta, gradient = self.template.copy(), np.zeros(len(raw))
        theta[self.targets] = raw[self.sources]
        value, by_theta = self.evaluator(theta, self.edges)
        gradient[self.sources] = by_theta[self.targets]
        return value, gradient

    def many(self, raws: Array) -> tuple[Array, Array]:
        thetas, gradients = np.tile(self.template, (len(raws), 1)), np.zeros(raws.shape)
        thetas[:, self.targets] = raws[:, self.sources]
        values, by_theta = self.evaluator.many(thetas, self.edges)
        gradients[:, self.sources] = by_theta[:, self.targets]
        return values, gradients


@register_jitable(error_model="numpy")
def transform(x: float, lower: float, upper: float) -> tuple[float, float, float, float]:
    """A coordinate's value, its slope, the log of that slope, and the derivative of the log."""
    if lower == -math.inf:
        return x, 1.0, 0.0, 0.0
    if upper == math.inf:
        slope = math.exp(min(max(x, -300.0), 300.0))
        return lower + slope, slope, x, 1.0
    share = math.erfc(-min(max(x, PROBIT_RANGE[0]), PROBIT_RANGE[1]) / math.sqrt(2)) / 2
    log_slope = math.log((upper - lower) / math.sqrt(2 * math.pi)) - x * x / 2
    return lower + (upper - lower) * share, math.exp(log_slope), log_slope, -x


@compiled
def log_prior(x: Array, table: Array, out: Array) -> float:
    """The log prior of x. The rows of `out` get its raw values, their slopes, and the gradient.

    A row of `table` has a coordinate's bounds, its `Density.form`, and the place of its scale.
    """
    values, slopes, gradient, total = out[0], out[1], out[2], 0.0
    for i in range(len(x)):
        value, slope, log_slope, bend = transform(x[i], table[i, 0], table[i, 1])
        square, linear = table[i, 3], table[i, 4]
        of_log, of_log2, of_rest = table[i, 5], table[i, 6], table[i, 7]
        by_value = 0.0
        if square != 0:  # about its centre, where a firm prior keeps its precision
            gap = value + linear / (2 * square)
            total, by_value = total + square * gap * gap, 2 * square * gap
        elif linear != 0:
            total, by_value = total + linear * value, linear
        if of_log != 0 or of_log2 != 0:
            logged = math.log(value)
            total += (of_log + of_log2 * logged) * logged
            by_value += (of_log + 2 * of_log2 * logged) / value
        if of_rest != 0:
            total += of_rest * math.log1p(-value)
            by_value -= of_rest / (1 - value)
        total += log_slope
        values[i], slopes[i], gradient[i] = value, slope, by_value * slope + bend
    for i in range(len(x)):
        scale = int(table[i, 8])
        if scale >= 0:
            standard = values[i] / values[scale]
            total -= standard * standard / 2 + math.log(values[scale])
            gradient[i] -= standard / values[scale]
            gradient[scale] += (standard * standard - 1) / values[scale] * slopes[scale]
    return total


class LogPrior:
    """The declared priors as a density of x, up to a constant."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        densities = [density(prior) if prior else None for prior in parameters.priors]
        rows = [[*d[:2], *d.form, -1] if d else [*REAL, *[0] * 6, -1] for d in densities]
        self.table = np.array(rows, float)
        for each in parameters.pooled:
            self.table[parameters.place[each.name], -1] = parameters.place[str(each.scale)].start
        self.unusual = [(i, d.at) for i, d in enumerate(densities) if d and d.at]

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The density, and three rows: the raw values, their slopes, and the gradient."""
        out = np.empty((3, len(x)))
        total = log_prior(x, self.table, out)
        for i, at in self.unusual:
            value, slope = at(out[0, i])
            total += value
            out[2, i] += slope * out[1, i]
        return total, out

    @property
    def precision(self) -> Array:
        """That of each coordinate with a normal prior, and 0 for the others."""
        return np.where(self.table[:, 0] == -math.inf, -2 * self.table[:, 3], 0.0)

    def of(self, names: Sequence[str]) -> "LogPrior":
        return LogPrior(Parameters([self.parameters.declared[name] for name in names]))


class Posterior:
    """The log posterior, up to a constant, with its gradient."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.parameters = likelihood, likelihood.parameters
        self.prior = LogPrior(self.parameters)

    def __call__(self, x: Array) -> tuple[float, Array]:
        prior, out = self.prior(x)
        value, by_raw = self.likelihood(out[0])
        return value + prior, out[2] + out[1] * by_raw

    def many(self, xs: Array) -> tuple[Array, Array]:
        log_priors, outs = zip(*map(self.prior, np.array(xs, order="C")), strict=True)
        raws, slopes, gradients = np.stack(outs, axis=1)
        values, by_raw = self.likelihood.many(raws)
        return values + log_priors, gradients + slopes * by_raw

    def stated_prior(self, values: Mapping[str, Array]) -> Array:
        """For each draw, the log of the priors that a user can set, on their own scales."""
        prior = self.prior.of([each.name for each in self.parameters.free if each.row])
        found = map(prior, np.array(prior.parameters.unconstrain(values), order="C"))
        return np.array([total - np.log(out[1]).sum() for total, out in found])
