"""The log posterior on the unconstrained scale, from the declarations and a likelihood."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.core.compiling import compiled, made_from
from bayeshf.likelihood.packing import Likelihood
from bayeshf.terms.parameters import REAL, Parameters
from bayeshf.terms.priors import density
from bayeshf.terms.transforms import transform


@compiled
@made_from("terms/transforms")
def log_prior(x: Array, table: Array, out: Array) -> float:
    """The log prior of x. The rows of `out` get its raw values, their slopes, and the gradient.

    A row of `table` has a coordinate's bounds, its `Density.form`, and the place of its scale.
    """
    values, slopes, gradient, total = out[0], out[1], out[2], 0.0
    for i in range(len(x)):
        value, slope, log_slope, bend = transform(x[i], table[i, 0], table[i, 1])
        square, linear = table[i, 3], table[i, 4]
        of_log, of_log2, of_rest = table[i, 5], table[i, 6], table[i, 7]
        d_value = 0.0
        if square != 0:  # about its centre, where a firm prior keeps its precision
            gap = value + linear / (2 * square)
            total, d_value = total + square * gap * gap, 2 * square * gap
        elif linear != 0:
            total, d_value = total + linear * value, linear
        if of_log != 0 or of_log2 != 0:
            logged = math.log(value)
            total += (of_log + of_log2 * logged) * logged
            d_value += (of_log + 2 * of_log2 * logged) / value
        if of_rest != 0:
            total += of_rest * math.log1p(-value)
            d_value -= of_rest / (1 - value)
        total += log_slope
        values[i], slopes[i], gradient[i] = value, slope, d_value * slope + bend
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
        """The prior precision of each coordinate with a normal prior, and else 0."""
        return np.where(self.table[:, 0] == -math.inf, -2 * self.table[:, 3], 0.0)

    def of(self, names: Sequence[str]) -> "LogPrior":
        """The joint prior of some of the parameters."""
        return LogPrior(Parameters([self.parameters.declared[name] for name in names]))

    def on_grid(self, name: str, grid: Array) -> tuple[Array, Array]:
        """A scalar's values on a grid of its coordinate, and its log prior there."""
        densities, outs = zip(*map(self.of([name]), grid[:, None]), strict=True)
        return np.array(outs)[:, 0, 0], np.array(densities)


class Posterior:
    """The log posterior, up to a constant, with its gradient."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.parameters = likelihood, likelihood.parameters
        self.prior = LogPrior(self.parameters)

    def __call__(self, x: Array) -> tuple[float, Array]:
        prior, out = self.prior(x)
        value, d_raw = self.likelihood(out[0])
        return value + prior, out[2] + out[1] * d_raw

    def many(self, xs: Array) -> tuple[Array, Array]:
        log_priors, outs = zip(*map(self.prior, np.array(xs, order="C")), strict=True)
        raws, slopes, gradients = np.stack(outs, axis=1)
        values, d_raw = self.likelihood.many(raws)
        return values + log_priors, gradients + slopes * d_raw

    def stated_prior(self, values: Mapping[str, Array]) -> Array:
        """The log density at each draw of the priors that a user can set, up to a constant."""
        stated = [each for each in self.parameters.free if each.row or each.basis is not None]
        prior = self.prior.of([each.name for each in stated])
        free = np.less(*prior.parameters.bounds)
        found = map(prior, np.array(prior.parameters.unconstrain(values) * free, order="C"))
        return np.array([total - np.log(out[1, free]).sum() for total, out in found])
