"""Point estimates: joint maximum likelihood, and the paper's two steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array
from bayeshf.core.classes import CLASSES, VarianceClass
from bayeshf.data.panel import Panel
from bayeshf.inference.draws import Draws, entity_loglik
from bayeshf.inference.optimise import Optimum, maximise
from bayeshf.inference.problem import Problem

_BOUNDS = {"beta0": (np.log(1e-8), np.log(1e8)), "p": (0.0, 1.0), "q": (1e-6, 1.0)}
_STARTS = (0.9, 0.4)
_NUDGE = 1e-4


@dataclass(frozen=True)
class _Loglik:
    """The log-likelihood of x = (coefficients, log beta0, the free ones of p and q).

    p and q keep their own scale, so that an estimate can lie exactly on a boundary.
    """

    problem: Problem
    variance: VarianceClass

    @property
    def names(self) -> list[str]:
        """The parameter that each coordinate belongs to."""
        steps = len(self.problem.steps) if self.variance.by_step else 1
        sizes = {"eta": len(self.problem.names), "q": steps}
        return [name for name in ("eta", *self.variance.free) for _ in range(sizes.get(name, 1))]

    def _theta(self, xs: Array) -> tuple[Array, Array]:
        width, problem = len(self.problem.names), self.problem
        steps = len(problem.steps) if problem.variance.by_step else 1
        fixed = np.array(
            [None] * (width + 1) + [self.variance.p] + [self.variance.q] * steps, float
        )
        thetas = np.tile(fixed, (len(xs), 1))
        thetas[:, np.isnan(fixed)] = xs
        thetas[:, width] = np.exp(thetas[:, width])
        return thetas, np.isnan(fixed)

    def many(self, xs: Array) -> tuple[Array, Array]:
        (thetas, free), width = self._theta(xs), len(self.problem.names)
        values, gradients = self.problem.likelihood.many(thetas, self.variance.steady)
        gradients[:, width] *= thetas[:, width]
        return values, gradients[:, free]

    def __call__(self, x: Array) -> tuple[float, Array]:
        values, gradients = self.many(x[None])
        return values[0], gradients[0]

    def split(self, xs: Array) -> dict[str, Array]:
        """Columns of `xs` by parameter name."""
        names = np.array(self.names)
        parts = {name: xs[:, names == name] for name in dict.fromkeys(self.names)}
        vectors = ("eta", "q") if self.variance.by_step else ("eta",)
        return {name: part if name in vectors else part[:, 0] for name, part in parts.items()}

    def draws(self, xs: Array) -> Draws:
        values = self.split(xs)
        values["eta"] = values["eta"] @ self.problem.summary.standardise.T
        values["beta0"] = np.exp(values["beta0"])
        return replace(self.problem.draws(values), variance=self.variance)

    @property
    def bounds(self) -> Array:
        return np.array([_BOUNDS.get(name, (-np.inf, np.inf)) for name in self.names]).T

    def maximise(self, coefficients: Array | None = None) -> Optimum:
        """Over everything, or over the dynamics alone with `coefficients` held."""
        start, scale = self.problem.search(len(self.names))
        lower, upper = self.bounds
        width = len(self.problem.names)
        if coefficients is not None:
            start[:width] = lower[:width] = upper[:width] = coefficients
            scale[:width, :width] = np.eye(width)
        shares = np.isin(self.names, ("p", "q"))
        starts = [np.where(shares, value, start) for value in _STARTS[: 1 + shares.any()]]
        return maximise(self, starts, scale, lower, upper)


def joint(problem: Problem) -> xr.DataTree:
    """Maximum likelihood. Standard errors come from the observed information."""
    loglik = _Loglik(problem, problem.variance)
    best = loglik.maximise()
    return _tree(loglik, best, best.root @ best.root.T, "mle")


def two_step(problem: Problem) -> xr.DataTree:
    """η from a negative binomial GLM, then the dynamics with η held.

    The GLM ignores that an entity's counts are dependent, and the second step ignores that η was
    estimated. A sandwich over entities, of both steps' scores, corrects the errors for both.
    """
    glm, loglik = _Loglik(problem, CLASSES["independent"]), _Loglik(problem, problem.variance)
    width = len(problem.names)
    first = glm.maximise()
    second = loglik.maximise(first.x[:width])
    on_bound = second.on_bound & (np.arange(len(second.x)) >= width)
    second = second._replace(on_bound=on_bound, converged=first.converged and second.converged)

    # Each root's columns are directions in which its step's curvature is the identity.
    root1, root2 = first.root, second.root[:, width:]
    moved = np.zeros((len(second.x), root1.shape[1]))
    moved[:width] = root1[:width]
    directions = [(glm, first.x, root1), (loglik, second.x, root2)]
    change = _derivatives(loglik.many(_around(loglik, second.x, moved))[1], moved)
    influence = np.hstack([moved + root2 @ root2.T @ change.T, root2])
    if problem.summary.entities > 2 * influence.shape[1]:
        points = [(each.draws(_around(each, x, root)), root) for each, x, root in directions]
        spread = np.sum(problem.source.each(_score_products, points), axis=0)
    else:  # too few entities for a sandwich
        spread = np.eye(influence.shape[1])
    return _tree(loglik, second, influence @ spread @ influence.T, "two-step")


def _nudges(directions: Array) -> Array:
    return _NUDGE / np.maximum(np.abs(directions).max(axis=0), 1)


def _around(loglik: _Loglik, x: Array, directions: Array) -> Array:
    """Points just ahead of x along each column of `directions`, then just behind."""
    steps = (directions * _nudges(directions)).T
    return np.clip(np.vstack([x + steps, x - steps]), *loglik.bounds)


def _derivatives(values: Array, directions: Array) -> Array:
    return np.subtract(*np.split(values, 2)) / (2 * _nudges(directions))[:, None]


def _score_products(panel: Panel, points: list[tuple[Draws, Array]]) -> Array:
    scores = np.vstack([_derivatives(entity_loglik(panel, at).T, root) for at, root in points])
    return scores @ scores.T


def _tree(loglik: _Loglik, best: Optimum, covariance: Array, method: str) -> xr.DataTree:
    problem = loglik.problem
    draws = loglik.draws(best.x[None])
    others = np.eye(len(best.x) - len(problem.names))
    others[0, 0] = draws.values["beta0"][0]
    to_user = block_diag(problem.summary.standardise, others)
    # On a boundary the estimate is not normal, and a Wald standard error would mean nothing.
    error = np.where(
        best.on_bound, np.nan, np.sqrt(np.abs(np.diag(to_user @ covariance @ to_user.T)))
    )

    def labelled(values: Any) -> xr.Dataset:
        return problem.dataset({name: value[None] for name, value in values.items()})

    tree = xr.DataTree.from_dict(
        {
            "posterior": labelled(draws.values),
            "standard_error": labelled(loglik.split(error[None])),
        }
    )
    tree.attrs = {
        "method": method,
        "loglik": float(problem.loglik(draws)[0]),
        "parameters": len(best.x),
        "optimum_found": int(best.converged),
    }
    return tree
