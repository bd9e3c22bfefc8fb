"""Maximisation by L-BFGS and Newton steps, with a finite-difference Hessian."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from bayeshf.core.arrays import Array, serial_blas, threaded

_STEP = 1e-4
_FLATTEST = 1e-9
_NEAR = 0.1
_MOST_FOR_CENTRAL = 100
"""With more coordinates, the curvature comes from one-sided differences, at half the cost."""
_SAME_CURVATURE = 1e-3
"""A step that gains less, a thirtieth of a standard error, keeps the curvature that it had."""


class Objective(Protocol):
    def __call__(self, x: Array, /) -> tuple[float, Array]: ...

    def many(self, xs: Array, /) -> tuple[Array, Array]: ...


class Optimum(NamedTuple):
    """`root @ root.T` is the inverse curvature, with coordinates on a bound held fixed."""

    x: Array
    value: float
    root: Array
    on_bound: Array
    converged: bool


def maximise(
    objective: Objective,
    starts: Sequence[Array],
    scale: Array,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
    rough: bool = False,
) -> Optimum:
    """L-BFGS from the starts side by side, then Newton steps from the best.

    The search is in u, where x = scale @ u. `scale` should roughly whiten the objective, and
    must be diagonal in every coordinate that has a bound. A `rough` optimum, good to about a
    thousandth of a standard error, takes half the evaluations.
    """
    low, high = lower / np.diag(scale), upper / np.diag(scale)

    def position(u: Array) -> Array:
        return np.where(u >= high, upper, np.where(u <= low, lower, u @ scale.T))

    def loss(u: Array) -> tuple[float, Array]:
        value, gradient = objective(position(u))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e30, np.zeros(len(u))
        return -value, -gradient @ scale

    def curvature(u: Array, free: Array) -> Array:
        """A root of the inverse Hessian, from differences of the gradient."""
        root = np.zeros((len(u), len(u)))
        if not free.any():
            return root
        steps = _STEP * np.eye(len(u))[free]
        ahead = np.minimum(u + steps, high)
        central = (len(steps) <= _MOST_FOR_CENTRAL and not rough) or np.isfinite(high).any()
        behind = np.maximum(u - steps, low) if central else u[None]
        gradients = objective.many(position(np.vstack([ahead, behind])))[1] @ scale
        change = (gradients[: len(ahead)] - gradients[len(ahead) :])[:, free]
        hessian = np.nan_to_num(-change / (ahead - behind).sum(axis=1)[:, None])
        size, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # The symmetric root is unique, so seeded draws do not depend on the signs of `axes`.
        root[np.ix_(free, free)] = axes / np.sqrt(np.maximum(np.abs(size), _FLATTEST)) @ axes.T
        return root

    def descend(start: Array) -> OptimizeResult:
        options = {"maxiter": 500, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-2 if rough else 1e-4}
        u, bounds = np.linalg.solve(scale, start), Bounds(low, high)
        with np.errstate(all="ignore"):
            return minimize(loss, u, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    with serial_blas(), np.errstate(all="ignore"):
        runs = list(threaded(descend, starts)) if len(starts) > 1 else [descend(starts[0])]
        u = min(runs, key=lambda run: run.fun).x
        value, gradient = loss(u)
        gain, held = np.inf, np.zeros(len(u), bool)
        for _ in range(40):
            bound = ((u <= low) & (gradient >= 0)) | ((u >= high) & (gradient <= 0))
            if gain > _SAME_CURVATURE or not np.array_equal(bound, held):
                root, held = curvature(u, ~bound), bound
            direction = -root @ (root.T @ gradient)
            previous, gain = gain, -direction @ gradient
            if gain < (1e-6 if rough else 1e-16) or previous / 4 < gain < 1e-6:
                break
            for length in 0.25 ** np.arange(12):
                moved = np.clip(u + length * direction, low, high)
                there = loss(moved)
                # A value by quadrature is less exact than its gradient, which has the last word.
                flatter = gain < _NEAR and np.sum((there[1] @ root) ** 2) < gain / 4
                if there[0] <= value + (_NEAR if flatter else 1e-12 * abs(value)):
                    u, (value, gradient) = moved, there
                    break
            else:
                break
    return Optimum(position(u), -value, scale @ root, bound, bool(gain < 1e-3 and value < 1e30))
