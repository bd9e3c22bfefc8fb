"""Point estimates: joint maximum likelihood, and the paper's two steps."""

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array
from bayeshf.core.classes import CLASSES, VarianceClass
from bayeshf.core.optimise import Optimum, maximise
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError
from bayeshf.inference.counts import CountSpecification
from bayeshf.likelihood.entities import entity_loglik
from bayeshf.terms.draws import Draws
from bayeshf.terms.parameters import POSITIVE, SHARE, Parameter

_STARTS = ((0.9, 0.3), (0.4, 1.0))
"""Values of p and q, and of the permanent factor's σ, from which to look for the maximum."""
_NUDGE = 1e-4


class _Loglik:
    """The log-likelihood of x: the parameters' raw values, with the positive ones logged.

    A share keeps its own scale, so that an estimate can lie exactly on a boundary.
    """

    def __init__(self, spec: CountSpecification, variance: VarianceClass) -> None:
        self.spec, self.variance = spec, variance
        self.parameters = parameters = spec.unpooled(variance)
        if scales := [block.scale for block in parameters.pooled]:
            raise DataError(
                f"Maximum likelihood cannot learn the scale of a pooled term ({listing(scales)}): "
                'it would be 0. Use method="nuts" or "laplace", or leave out the calendar walk, '
                "s(), (1 | ) of anything but the entity, and the slopes of a model with lines."
            )
        self.likelihood = spec.likelihood(parameters, variance)
        self.width = len(self.likelihood.places.get("eta", ()))
        by_coordinate = [parameter for parameter in parameters.free for _ in range(parameter.size)]
        self.permanent = np.array([each.part == "permanent_sd" for each in by_coordinate])
        self.logged = np.array([each.support == POSITIVE for each in by_coordinate])
        self.shares = np.array([each.support == SHARE for each in by_coordinate])
        self.bounds = np.array([_bounds(each) for each in by_coordinate]).T
        self.fixed = np.concatenate([each.fixed for each in parameters.free])
        value, logged = parameters.bounds[0, self.fixed], self.logged[self.fixed]
        self.bounds[:, self.fixed] = np.where(logged, np.log(np.where(logged, value, 1)), value)

    def raw(self, xs: Array) -> Array:
        return np.where(self.logged, np.exp(xs * self.logged), xs)

    def many(self, xs: Array) -> tuple[Array, Array]:
        raw = self.raw(xs)
        values, gradients = self.likelihood.many(raw)
        return values, gradients * np.where(self.logged, raw, 1)

    def __call__(self, x: Array) -> tuple[float, Array]:
        values, gradients = self.many(x[None])
        return values[0], gradients[0]

    def draws(self, xs: Array) -> Draws:
        return self.spec.draws(self.parameters.values(self.raw(xs)), self.variance)

    def maximise(self, coefficients: Array | None = None) -> Optimum:
        """Maximise over everything, or over the dynamics alone with `coefficients` held."""
        guess, width = self.spec.guess(self.likelihood), self.width
        # A coordinate that is fixed has bounds, so it must not lean on the others.
        apart = np.outer(~self.fixed, ~self.fixed) | np.eye(len(self.fixed), dtype=bool)
        start, scale = guess.start, guess._replace(information=guess.information * apart).scale()
        lower, upper = self.bounds.copy()
        if coefficients is not None:
            start[:width] = lower[:width] = upper[:width] = coefficients
            scale[:width, :width] = np.eye(width)
        starts = [
            np.select([self.shares, self.permanent], [share, np.log(sigma)], start).clip(
                lower, upper
            )
            for share, sigma in _STARTS[: 1 + self.shares.any()]
        ]
        return maximise(self, starts, scale, lower, upper)


def _bounds(parameter: Parameter) -> tuple[float, float]:
    if parameter.support == POSITIVE:
        return np.log(1e-8), np.log(1e8)
    lower, upper = parameter.support
    return lower if parameter.closed[0] else lower + 1e-6, upper


def joint(spec: CountSpecification) -> xr.DataTree:
    """Maximum likelihood. Standard errors come from the observed information."""
    loglik = _Loglik(spec, spec.variance)
    best = loglik.maximise()
    if spec.refine_quadrature(loglik.draws(best.x[None])):
        return joint(spec)
    return _tree(loglik, best, best.root @ best.root.T, "mle")


def two_step(spec: CountSpecification) -> xr.DataTree:
    """η from a negative binomial GLM, then the dynamics with η held.

    The GLM ignores that an entity's counts are dependent, and the second step ignores that η was
    estimated. A sandwich over entities, of both steps' scores, corrects the errors for both.
    """
    if spec.schema.design.permanent or spec.schema.design.lines or spec.noise:
        raise DataError(
            "The two-step method is the paper's, and has no permanent factor, lines or noise. "
            "Use "
            'method="mle", "laplace" or "nuts".'
        )
    glm, loglik = _Loglik(spec, CLASSES["independent"]), _Loglik(spec, spec.variance)
    width = loglik.width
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
    if spec.summary.entities > 2 * influence.shape[1]:
        points = [(each.draws(_around(each, x, root)), root) for each, x, root in directions]
        spread = np.sum(spec.panels(_score_products, points), axis=0)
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
    """Central differences along each direction, from the values at the points `_around`."""
    return np.subtract(*np.split(values, 2)) / (2 * _nudges(directions))[:, None]


def _score_products(panel: Panel, points: list[tuple[Draws, Array]]) -> Array:
    """The sum over a panel's entities of the outer products of their scores."""
    scores = np.vstack([_derivatives(entity_loglik(panel, at).T, root) for at, root in points])
    return scores @ scores.T


def _tree(loglik: _Loglik, best: Optimum, covariance: Array, method: str) -> xr.DataTree:
    spec, parameters = loglik.spec, loglik.parameters
    draws = loglik.draws(best.x[None])
    bases = [np.eye(each.size) if each.basis is None else each.basis for each in parameters.free]
    to_user = block_diag(*bases) * np.where(loglik.logged, loglik.raw(best.x), 1)
    variance = np.abs(np.diag(to_user @ covariance @ to_user.T))
    # On a boundary the estimate is not normal, and a Wald standard error would mean nothing.
    error = np.where(best.on_bound, np.nan, np.sqrt(variance))
    errors = {
        each.name: error[parameters.place[each.name]].reshape(draws.values[each.name].shape)
        for each in parameters
    }
    groups = {
        group: parameters.dataset({name: value[None] for name, value in values.items()})
        for group, values in (("posterior", draws.values), ("standard_error", errors))
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "method": method,
        "loglik": float(spec.loglik(draws)[0]),
        "parameters": int((~loglik.fixed).sum()),
        "optimum_found": int(best.converged),
    }
    return tree
