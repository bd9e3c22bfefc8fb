"""A specification as an ordinary `pm.Model`.

A variable's parents are those of its prior alone. Its transform is its part of the model's
`Reparameterisation`, which changes what a sampler sees and not the model.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayeshf.core.arrays import Array, Tensor, times
from bayeshf.inference.annotated import AnnotatedModel
from bayeshf.inference.skew import Skew, skewed, unskewed
from bayeshf.inference.specification import REST, Specification
from bayeshf.inference.user_priors import given_values, gives_whole, run_code
from bayeshf.inference.whitening import Reparameterisation, Stage, conditional
from bayeshf.terms import transforms
from bayeshf.terms.parameters import Combined, Parameter
from bayeshf.terms.priors import Prior, density, family


def build(specification: Specification) -> pm.Model:
    """Make the PyMC model. Its transforms need the posterior's mode, so this runs an optimiser."""
    coordinates = specification.reparameterised()
    with AnnotatedModel(coords=specification.parameters.coords, model=None) as model:
        specification.observe(_add_variables(coordinates, specification.names))
        model.annotate(specification.constant_data())
    return model


class Unconstrain(Transform):
    """The log or the probit transform, followed for a scale by its `skew`."""

    ndim_supp = 0

    def __init__(self, lower: float, upper: float, skew: Skew | None = None) -> None:
        self.lower, self.upper, self.skew = lower, upper, skew
        self.name = "log" if upper == np.inf else "probit"

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        x = transforms.unconstrain(value, self.lower, self.upper, pt.log, pt.erfcinv)
        return (x if self.skew is None else unskewed(self.skew, x)).astype(value.dtype)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        x = value if self.skew is None else skewed(self.skew, value)[0]
        return transforms.constrain(x, self.lower, self.upper, pt.exp, pt.erfc).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        x, slope = (value, 1.0) if self.skew is None else skewed(self.skew, value)
        own = transforms.log_slope(x, self.lower, self.upper)[0]
        return own + pt.log(pt.as_tensor(slope, dtype="float64"))


class Whiten(Transform):
    """A `Stage` as a transform. A pooled block's scale is its variable's last input."""

    name = "white"
    ndim_supp = 1

    def __init__(self, stage: Stage, basis: Array | None) -> None:
        self.stage = stage
        self.axes = stage.axes if basis is None else stage.axes @ basis.T

    def _moments(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return conditional(self.stage, None, inputs[-1] ** -2 if self.stage.scale >= 0 else 0.0)

    def centre(self, *inputs: Tensor) -> Tensor:
        return pt.as_tensor(self._moments(inputs)[0] @ self.axes).astype(pytensor.config.floatX)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        white = (value @ np.linalg.inv(self.axes) - mean) / sd @ self.stage.rotation.T
        return white.astype(value.dtype)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, sd = self._moments(inputs)
        if self.stage.scale < 0:  # `sd` and `rotation` are the identity
            return (mean @ self.axes + times(value, self.axes)).astype(value.dtype)
        return ((mean + sd * (value @ self.stage.rotation)) @ self.axes).astype(value.dtype)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        log_size = pt.log(self._moments(inputs)[1]).sum() + np.linalg.slogdet(self.axes)[1]
        return pt.zeros(value.shape[:-1]) + log_size


def _add_variables(coordinates: Reparameterisation, taken: set[str]) -> dict[str, Tensor]:
    """Add every parameter to the current model. Returns their raw values by name."""
    raw: dict[str, Tensor] = {}
    parameters = coordinates.parameters
    for each in parameters.free:
        if code := gives_whole(each):
            variable = _recorded(each, run_code(code, each, taken, each.size))
        elif each.coded or each.fixed.any():
            variable = _recorded(each, _partly_given(each, coordinates, taken))
        elif each.scale is None and each.basis is None:
            variable = _plain(each, coordinates.skews.get(each.name))
        else:
            stage = coordinates.marginal(each.name)
            scale = [] if each.scale is None else [pm.modelcontext(None)[each.scale]]
            variable = _vector(each, Whiten(stage, each.basis), scale)
        raw[each.name] = each.to_raw(variable) if each.dim else variable
    for each in parameters.derived:
        inputs = [raw[name] for name in each.inputs]
        pm.Deterministic(each.name, each.function(*inputs), dims=each.dim)
        if isinstance(each, Combined):
            raw[each.name] = each.combine(*inputs)
    return raw


def _recorded(parameter: Parameter, value: Tensor) -> Tensor:
    """Record a value under the parameter's name, unless it is a variable of that name already."""
    model = pm.modelcontext(None)
    if value is not model.named_vars.get(parameter.name):
        return pm.Deterministic(
            parameter.name, value.astype(pytensor.config.floatX), dims=parameter.dim
        )
    if parameter.dim:
        model.named_vars_to_dims[parameter.name] = (parameter.dim,)
    return value


def _partly_given(parameter: Parameter, coordinates: Reparameterisation, taken: set[str]) -> Tensor:
    """A parameter with values that are fixed or come from code. Any others are one variable."""
    raw, rest = pt.zeros(parameter.size, dtype="float64"), np.ones(parameter.size, bool)
    for places, values in given_values(parameter, taken):
        raw, rest[places] = raw[places].set(values), False
    if len(places := np.flatnonzero(rest)):
        name, labels = f"{parameter.name}{REST}", [parameter.labels[j] for j in places.tolist()]
        priors, basis = tuple(parameter.priors[j] for j in places), np.eye(len(places))
        pm.modelcontext(None).add_coord(f"{parameter.dim}{REST}", labels)
        others = Parameter(name, priors, None, f"{parameter.dim}{REST}", labels, basis)
        stage = coordinates.marginal_of(coordinates.parameters.coordinates(parameter.name)[places])
        raw = raw[places].set(_vector(others, Whiten(stage, None), []))
    return parameter.from_raw(raw)


def _plain(parameter: Parameter, skew: Skew | None) -> Tensor:
    prior = parameter.priors[0]
    assert isinstance(prior, Prior)
    lower, upper, *_ = density(prior)
    options = {"default_transform": Unconstrain(lower, upper, skew)} if lower > -np.inf else {}
    return family(prior)(parameter.name, **prior.parameters, **options, dims=parameter.dim)


def _vector(parameter: Parameter, whiten: Whiten, inputs: list[Tensor]) -> Tensor:
    """A vector on the user's scale, with independent priors on its raw values."""
    if parameter.scale is not None:
        return pm.Normal(parameter.name, 0, inputs[0], default_transform=whiten, dims=parameter.dim)
    basis = parameter.basis
    assert basis is not None
    groups: dict[Prior, list[int]] = {}
    for j, prior in enumerate(parameter.priors):
        assert isinstance(prior, Prior)
        groups.setdefault(prior, []).append(j)

    parts = [family(p).dist(**p.parameters, shape=len(rows)) for p, rows in groups.items()]

    def draw(*parts_and_size: Tensor) -> Tensor:
        raw = pt.concatenate(parts_and_size[:-1])
        return (basis[:, np.concatenate(list(groups.values()))] @ raw).astype(raw.dtype)

    def logp(value: Tensor, *parts: Tensor) -> Tensor:
        to_raw = np.linalg.inv(basis)
        pairs = zip(parts, groups.values(), strict=True)
        terms = [pm.logp(part, times(value, to_raw[rows].T)).sum(axis=-1) for part, rows in pairs]
        return sum(terms) + np.linalg.slogdet(to_raw)[1]

    # The priors are the variable's arguments, so that the printed model shows them.
    return pm.CustomDist(
        parameter.name,
        *parts,
        dist=draw,
        logp=logp,
        support_point=lambda *_: whiten.centre(),
        signature=",".join(f"(k{i})" for i in range(len(parts))) + "->(n)",
        default_transform=whiten,
        dims=parameter.dim,
        class_name="Standardised",
    )
