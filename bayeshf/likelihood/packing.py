"""The kernel's door: parameters by name go in, and are packed into one vector θ."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from bayeshf.core.arrays import Array, Tensor
from bayeshf.terms.parameters import Combined, Parameters


class LogLikelihood(Protocol):
    """A log-likelihood of θ, whose parts start and stop at `edges`."""

    def __call__(self, theta: Array, edges: Array) -> tuple[float, Array]:
        """The value and its gradient."""

    def many(self, thetas: Array, edges: Array) -> tuple[Array, Array]:
        """The same for each row of `thetas`."""


class Likelihood:
    """An evaluator as a function of the parameters' raw values, which it arranges into θ.

    θ has the `parts` end to end. Each holds its own parameters, or else `fixed` values.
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
            names = parameters.of_part(part)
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

    def pack(self, raw: Mapping[str, Tensor], xp: Tensor) -> Tensor:
        """θ as a PyTensor graph, from raw values by name.

        Each is added into place, since the gradient of a concatenation is slow to compile.
        """
        theta = xp.as_tensor(self.template)
        for name, place in self.places.items():
            together = np.ptp(place) < len(place)
            index = slice(int(place[0]), int(place[-1]) + 1) if together else place
            theta = theta[index].inc(raw[name])
        return theta

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """The inverse of `pack`."""
        declared = self.parameters.declared
        return {
            name: theta[at if declared[name].dim else at[0]] for name, at in self.places.items()
        }
