"""One compiled log-likelihood and gradient, for every class, data set and estimator.

Its argument θ is (standardised coefficients, beta0, p, q), with one q a step if the class says so.
The graph holds no data and no fixed shape. Numba keeps the machine code on disk, so a later
process loads it without building the graph, or even importing PyTensor.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import numba
import numpy as np
from numba.extending import overload
from scipy.special import gammaln

from bayeshf.core.arrays import Array, cores, threaded
from bayeshf.data.panel import Panel
from bayeshf.inference.blocks import pack_panel


class Likelihood(Protocol):
    def __call__(self, theta: Array, steady: bool) -> tuple[float, Array]:
        """The log-likelihood and its gradient at one θ."""

    def many(self, thetas: Array, steady: bool) -> tuple[Array, Array]:
        """The same for each row of `thetas`."""


@cache
def revision() -> str:
    """Changes whenever the compiled code would. Numba itself watches one source file only."""
    here = Path(__file__).parent
    names = ("../core/recursion", "scan", "vectormath", "blocks", "kernel", "posterior")
    sources = b"".join((here / f"{name}.py").read_bytes() for name in names)
    return hashlib.sha256(
        sources + f"{version('pytensor')} {version('scipy')}".encode()
    ).hexdigest()


def _block_loglik(by_step: bool, arguments: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    raise NotImplementedError("Only compiled code calls this.")


@overload(_block_loglik, prefer_literal=True)
def _build(by_step: Any, arguments: Any) -> Any:
    """Numba calls this on a cache miss only, and only then is the PyTensor graph made."""
    if not isinstance(by_step, numba.types.Literal):
        return None
    from bayeshf.inference.scan import block_function

    function = block_function(by_step.literal_value)

    def implementation(by_step: Any, arguments: Any) -> Any:
        return function(*arguments)

    return implementation


def sum_blocks(
    by_step: bool, theta: Array, steady: bool, reals: Array, indices: Array, sizes: Array
) -> tuple[float, Array]:
    raise NotImplementedError("Only compiled code calls this.")


@overload(sum_blocks, prefer_literal=True)
def _sum_blocks(by_step: Any, theta: Any, steady: Any, reals: Any, indices: Any, sizes: Any) -> Any:
    def implementation(
        by_step: Any, theta: Any, steady: Any, reals: Any, indices: Any, sizes: Any
    ) -> Any:
        total, gradient, flag = 0.0, np.zeros(len(theta)), np.array(steady * 1.0)
        for start in range(0, len(sizes), 6):
            width, patterns, depth, lanes, early, large = sizes[start : start + 6]
            cells = depth * lanes
            design, reals = reals[: width * patterns], reals[width * patterns :]
            grids, reals = reals[: 4 * cells].reshape((4, depth, lanes)), reals[4 * cells :]
            rank, reals = reals[:early], reals[early:]
            by_cell, indices = indices[: 2 * cells].reshape((2, cells)), indices[2 * cells :]
            claims, indices = indices[: early + large], indices[early + large :]
            matrix = design.reshape((width, patterns))
            floats = theta[:width] @ matrix, grids[0], grids[1], grids[2], grids[3], rank
            whole = by_cell[0], by_cell[1], claims[:early], claims[early:]
            arguments = (theta[width:], flag) + floats + whole  # noqa: RUF005
            value, by_linear, by_dynamics = _block_loglik(by_step, arguments)
            total += value.item()
            gradient[:width] += matrix @ np.ascontiguousarray(by_linear)
            gradient[width:] += by_dynamics
        return total, gradient

    return implementation if isinstance(by_step, numba.types.Literal) else None


@cache
def _entry(by_step: bool) -> Callable[..., tuple[float, Array]]:
    key = revision()

    @numba.njit(cache=True, nogil=True)
    def loglik(theta: Array, steady: bool, reals: Array, indices: Array, sizes: Array) -> Any:
        assert len(key)  # Numba's cache is keyed by what a function closes over
        return sum_blocks(by_step, theta, steady, reals, indices, sizes)

    return loglik


class PanelLikelihood:
    """The likelihood of a panel in memory. `steps` are those with a q of their own, if any."""

    def __init__(self, panel: Panel, standardise: Array, steps: range | None) -> None:
        self.by_step = steps is not None
        self.packed = pack_panel(panel, standardise, steps)
        self.constant = -float(gammaln(np.sort(panel.count) + 1).sum())

    def __call__(self, theta: Array, steady: bool) -> tuple[float, Array]:
        value, gradient = _entry(self.by_step)(theta, steady, *self.packed)
        return value + self.constant, gradient

    def serially(self, thetas: Array, steady: bool) -> tuple[Array, Array]:
        values, gradients = zip(*(self(np.array(theta), steady) for theta in thetas), strict=True)
        return np.array(values), np.array(gradients)

    def many(self, thetas: Array, steady: bool) -> tuple[Array, Array]:
        if len(thetas) == 1:
            return self.serially(thetas, steady)
        _entry(self.by_step)  # made here, so that the threads share one
        parts = np.array_split(thetas, min(cores(), len(thetas)))
        values, gradients = zip(*threaded(lambda p: self.serially(p, steady), parts), strict=True)
        return np.concatenate(values), np.concatenate(gradients)
