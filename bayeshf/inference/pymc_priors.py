"""Declared parameters as PyMC variables, with the transforms that whiten them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayeshf.core.arrays import Array, Tensor
from bayeshf.inference.gaussian import Gaussian
from bayeshf.inference.parameters import Parameter, Parameters
from bayeshf.inference.priors import Prior, density, family
from bayeshf.inference.whitening import Skew, Stage, conditional, skewed, stages, unskewed


class Unconstrain(Transform):
    """The log or the probit, as `posterior.transform` has them, and for a scale its `skew`."""

    ndim_supp = 0

    def __init__(self, lower: float, upper: float, skew: Skew | None = None) -> None:
        self.lower, self.width, self.skew = lower, upper - lower, skew
        self.name = "log" if upper == np.inf else "probit"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        above = value - self.lower
        x = (
            pt.log(above)
            if self.name == "log"
            else -np.sqrt(2) * pt.erfcinv(2 * above / self.width)
        )
        return x if self.skew is None else unskewed(self.skew, x)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        x = value if self.skew is None else skewed(self.skew, value)[0]
        above = pt.exp(x) if self.name == "log" else self.width * pt.erfc(-x / np.sqrt(2)) / 2
        return self.lower + above

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        x, slope = (value, 1.0) if self.skew is None else skewed(self.skew, value)
        own = x if self.name == "log" else np.log(self.width / np.sqrt(2 * np.pi)) - x**2 / 2
        return own + pt.log(pt.as_tensor(slope, dtype="float64"))


class Whiten(Transform):
    """One `Stage`. As a transform it changes what the sampler sees, and not the prior.

    The variable's own inputs give what the stage depends on: after its size, the earlier blocks
    if there are any, and then its scale if it has one.
    """

    name = "white"
    ndim_supp = 1

    def __init__(self, stage: Stage, basis: Array | None) -> None:
        self.stage = stage
        self.axes = stage.axes if basis is None else stage.axes @ basis.T

    def _moments(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        given = iter(inputs[1:])
        earlier = next(given) if len(self.stage.earlier) else None
        return conditional(self.stage, earlier, next(given) ** -2 if self.stage.scale >= 0 else 0.0)

    def centre(self, *inputs: Tensor) -> Tensor:
        return pt.as_tensor(self._moments(inputs)[0] @ self.axes)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        return (value @ np.linalg.inv(self.axes) - mean) / sd @ self.stage.turn.T

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        if self.stage.scale < 0:  # `sd` and `turn` are the identity
            return mean @ self.axes + value @ self.axes
        return (mean + sd * (value @ self.stage.turn)) @ self.axes

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        log_size = pt.log(self._moments(inputs)[1]).sum() + np.linalg.slogdet(self.axes)[1]
        return pt.zeros(value.shape[:-1]) + log_size


def add_variables(parameters: Parameters, gaussian: Gaussian) -> dict[str, Tensor]:
    """Add every parameter to the current model. Returns their raw values, each as a vector."""
    whitened = [*parameters.pooled, *(each for each in parameters if each.basis is not None)]
    found = stages(parameters, gaussian, [[each.name] for each in whitened]) if whitened else []
    raw: dict[str, Tensor] = {}

    def add_plain(parameter: Parameter) -> None:
        marginal = gaussian.marginals.get(parameter.name)
        skew = marginal and Skew.through(marginal.quantiles)
        raw[parameter.name] = parameter.to_raw(_plain(parameter, skew))

    for parameter, stage in zip(whitened, found, strict=True):
        earlier = [raw[each.name] for each in whitened if each.name in raw]
        inputs = [pt.concatenate(earlier)] if earlier else []
        if parameter.scale is not None:
            add_plain(parameters.declared[parameter.scale])
            inputs.append(raw[parameter.scale][0])
        raw[parameter.name] = parameter.to_raw(
            _vector(parameter, Whiten(stage, parameter.basis), inputs)
        )
    for parameter in parameters.free:
        if parameter.name not in raw:
            add_plain(parameter)
    for each in parameters.derived:
        value = each.function(*(raw[name] for name in each.inputs))
        raw[each.name] = pm.Deterministic(each.name, value, dims=each.dim)
    return raw


def _plain(parameter: Parameter, skew: Skew | None) -> Tensor:
    prior = parameter.priors[0]
    lower, upper, *_ = density(prior)
    options = {"default_transform": Unconstrain(lower, upper, skew)} if lower > -np.inf else {}
    return family(prior)(parameter.name, **prior.parameters, **options, dims=parameter.dim)


def _vector(parameter: Parameter, whiten: Whiten, inputs: list[Tensor]) -> Tensor:
    """A vector on the user's scale, with independent priors on its raw values."""
    groups: dict[Prior, list[int]] = {}
    for j, prior in enumerate(parameter.priors):
        groups.setdefault(prior, []).append(j)

    def parts(*given: Tensor) -> list[Tensor]:
        if parameter.scale is not None:
            return [pm.Normal.dist(0, given[-1], shape=parameter.size)]
        return [family(p).dist(**p.parameters, shape=len(rows)) for p, rows in groups.items()]

    def draw(*given: Any) -> Tensor:
        drawn = pt.concatenate(parts(*given[:-1]))
        if parameter.basis is None:
            return drawn
        return parameter.basis[:, np.concatenate(list(groups.values()))] @ drawn

    def logp(value: Tensor, *given: Tensor) -> Tensor:
        if parameter.basis is None:
            return pm.logp(parts(*given)[0], value).sum(axis=-1)
        to_raw = np.linalg.inv(parameter.basis)
        pairs = zip(parts(), groups.values(), strict=True)
        terms = [pm.logp(part, value @ to_raw[rows].T).sum(axis=-1) for part, rows in pairs]
        return sum(terms) + np.linalg.slogdet(to_raw)[1]

    return pm.CustomDist(
        parameter.name,
        *inputs,
        dist=draw,
        logp=logp,
        support_point=lambda _, *given: whiten.centre(*given),
        signature=",".join("(m)" if each.ndim else "()" for each in inputs) + "->(n)",
        default_transform=whiten,
        dims=parameter.dim,
        class_name="Coefficients",
    )


def part(parameters: Parameters, raw: dict[str, Tensor], name: str) -> list[Tensor]:
    """The raw values that feed one part of a likelihood."""
    return [raw[each] for each in parameters.wiring.feeds.get(name, [])]
