"""The log posterior on the unconstrained scale, from the declarations and a likelihood."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from bayeshf.core.arrays import Array
from bayeshf.core.compiling import compiled, made_from
from bayeshf.terms.parameters import REAL, Combined, Parameters
from bayeshf.terms.priors import density
from bayeshf.terms.transforms import transform


class LogLikelihood(Protocol):
    """A log-likelihood of θ, whose parts start and stop at `edges`."""

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        """The value and its gradient."""

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        """The same for each row of `thetas`."""


class Likelihood:
    """An evaluator as a function of the parameters' raw values, which it arranges into θ.

    θ has the `parts` end to end. Each holds the parameters that feed it, or else `fixed` values.
    So θ is `template + link @ raw`, and `places` says where in it each parameter lies.
    """

    def __init__(
        self,
        evaluator: LogLikelihood,
        parameters: Parameters,
        parts: Sequence[str],
        fixed: Mapping[str, Any],
    ) -> None:
        self.evaluator, self.parameters = evaluator, parameters
        self.places: dict[str, Array] = {}
        template: list[float] = []
        edges = [0]
        for part in parts:
            names = parameters.parameter_map.feeds.get(part, [])
            lines = parameters.lines if part == "slopes" else 1  # a line's slopes lie together
            widths = [parameters.declared[name].size // lines for name in names]
            grid = len(template) + np.arange(lines * sum(widths)).reshape(lines, -1)
            columns = np.hsplit(grid, np.cumsum(widths, dtype=int))
            self.places |= {name: at.ravel() for name, at in zip(names, columns, strict=False)}
            template += [0.0] * grid.size + np.ravel(fixed.get(part, [])).tolist()
            edges.append(len(template))
        self.template, self.edges = np.array(template), np.array(edges)
        self.targets, self.sources, self.weights = map(
            np.concatenate, zip(*self._links(), strict=True)
        )
        shape = len(template), parameters.size
        self.link = sparse.csr_array((self.weights, (self.targets, self.sources)), shape)

    def _links(self) -> Iterator[tuple[Array, Array, Array]]:
        """Places in θ, the raw coordinates that add to them, and with what weights."""
        parameters = self.parameters
        for name, place in self.places.items():
            if isinstance(each := parameters.declared[name], Combined):
                matrix = np.hstack(each.matrices)
                row, column = np.nonzero(matrix)
                yield place[row], parameters.coordinates(*each.inputs)[column], matrix[row, column]
            else:
                yield place, parameters.coordinates(name), np.ones(len(place))

    def __call__(self, raw: Array) -> tuple[float, Array]:
        added = np.bincount(self.targets, self.weights * raw[self.sources], len(self.template))
        value, d_theta = self.evaluator(self.template + added, self.edges)
        return value, np.bincount(self.sources, self.weights * d_theta[self.targets], len(raw))

    def many(self, raws: Array) -> tuple[Array, Array]:
        values, d_theta = self.evaluator.many(self.template + raws @ self.link.T, self.edges)
        return values, d_theta @ self.link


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
        """That of each coordinate with a normal prior, and 0 for the others."""
        return np.where(self.table[:, 0] == -math.inf, -2 * self.table[:, 3], 0.0)

    def of(self, names: Sequence[str]) -> "LogPrior":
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
        """For each draw, the log of the priors that a user can set, on their own scales."""
        stated = [each for each in self.parameters.free if each.row or each.basis is not None]
        prior = self.prior.of([each.name for each in stated])
        found = map(prior, np.array(prior.parameters.unconstrain(values), order="C"))
        return np.array([total - np.log(out[1]).sum() for total, out in found])
