"""A problem as an ordinary `pm.Model`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayeshf.core.arrays import Array, Tensor
from bayeshf.inference import vectormath
from bayeshf.inference.distribution import HarveyFernandes
from bayeshf.inference.priors import Prior, density, family
from bayeshf.inference.problem import Problem


class Whiten(Transform):
    """η = centre + root z. As a transform it changes what the sampler sees, and not the prior."""

    name = "white"
    ndim_supp = 1

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = centre, root

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.centre) @ np.linalg.inv(self.root).T

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + value @ self.root.T

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros(value.shape[:-1]) + np.linalg.slogdet(self.root)[1]


class Probit(Transform):
    """From an interval to the line, as `posterior` does it."""

    name = "probit"
    ndim_supp = 0

    def __init__(self, lower: float, upper: float) -> None:
        self.lower, self.width = lower, upper - lower

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -np.sqrt(2) * pt.erfcinv(2 * (value - self.lower) / self.width)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.lower + self.width * pt.erfc(-value / np.sqrt(2)) / 2

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.log(self.width / np.sqrt(2 * np.pi)) - value**2 / 2


def _scalar(name: str, prior: Prior) -> Tensor:
    lower, upper, *_ = density(prior)
    transform = {"default_transform": Probit(lower, upper)} if upper < np.inf else {}
    return family(prior)(name, **prior.parameters, **transform)


def build(problem: Problem) -> pm.Model:
    panel, variance = problem.source.panel, problem.variance
    mode = problem.mode
    start = problem.posterior.constrain(mode.x)
    root = mode.root[: len(problem.names)]
    root = problem.summary.standardise @ np.linalg.cholesky(root @ root.T)
    coords = {**problem.coords, "row": np.arange(len(panel))}
    with pm.Model(coords=coords, model=None) as model:
        eta = _coefficients(problem, Whiten(start["eta"], root))
        scalars = {name: _scalar(name, prior) for name, prior in problem.priors.scalars.items()}
        if variance.by_step:
            spread = scalars["q_sd"] * pm.Normal("q_offset", dims="step")
            q = pm.math.invlogit(pm.math.logit(scalars["q_mean"]) + spread)
            scalars["q"] = pm.Deterministic("q", q, dims="step")
        _, matrix, pattern = panel.covariates
        HarveyFernandes(
            problem.observed_name,
            rate=vectormath.exp(pt.minimum(matrix @ eta, 300))[pattern] * panel.exposure,
            beta0=scalars["beta0"],
            entity=panel.entity,
            time=panel.step - panel.step.min(),
            variance=variance.name,
            p=scalars.get("p"),
            q=scalars.get("q"),
            observed=panel.count,
            dims="row",
        )
    return model


def _coefficients(problem: Problem, whiten: Whiten) -> Tensor:
    """η on the user's scale, with independent priors on the linear map of it that they name."""
    priors = problem.priors
    scaling = priors.scaling @ np.linalg.inv(problem.summary.standardise)
    groups: dict[Prior, list[int]] = {}
    for j, prior in enumerate(priors.coefficients):
        groups.setdefault(prior, []).append(j)
    order = np.concatenate(list(groups.values()))

    def parts() -> list[Tensor]:
        return [family(p).dist(**p.parameters, shape=len(rows)) for p, rows in groups.items()]

    def draw(size: Any) -> Tensor:
        return np.linalg.inv(scaling[order]) @ pt.concatenate(parts())

    def logp(value: Tensor) -> Tensor:
        pairs = zip(parts(), groups.values(), strict=True)
        terms = [pm.logp(part, value @ scaling[rows].T).sum(axis=-1) for part, rows in pairs]
        return sum(terms) + np.linalg.slogdet(scaling)[1]

    return pm.CustomDist(
        "eta",
        dist=draw,
        logp=logp,
        support_point=lambda *_: pt.as_tensor(whiten.centre),
        signature="->(n)",
        default_transform=whiten,
        dims="coefficient",
        class_name="Coefficients",
    )
