"""Priors: how users state them, and the defaults."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.core.classes import VarianceClass
from bayeshf.data.summary import Summary
from bayeshf.errors import DataError, warn

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Density(NamedTuple):
    """A prior's support and log density.

    The usual families have a `form`: the coefficients of (1, x², x, log x, log² x, log(1 − x)).
    Compiled code evaluates those. For any other family, `at` gives the log density and its slope.
    """

    lower: float
    upper: float
    form: tuple[float, ...] = (0.0,) * 6
    at: Callable[[float], tuple[float, float]] | None = None


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A univariate continuous PyMC distribution, by name, with numbers for its parameters.

    Examples
    --------
    >>> Prior("Beta", alpha=8, beta=2)
    Prior('Beta', alpha=8.0, beta=2.0)
    """

    distribution: str
    _items: tuple[tuple[str, float], ...]

    def __init__(self, distribution: str, **parameters: float) -> None:
        for name, value in parameters.items():
            if not isinstance(value, Real) or math.isnan(value):
                raise DataError(f"The prior's {name} must be one number, not {value!r}.")
        object.__setattr__(self, "distribution", distribution)
        items = tuple(sorted((name, float(value)) for name, value in parameters.items()))
        object.__setattr__(self, "_items", items)

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._items)

    def __repr__(self) -> str:
        arguments = "".join(f", {name}={value!r}" for name, value in self._items)
        return f"Prior({self.distribution!r}{arguments})"


def family(prior: Prior) -> Any:
    """The PyMC class that a prior names."""
    import pymc as pm
    from pymc.distributions import continuous

    names = [name for name in continuous.__all__ if name not in ("Flat", "HalfFlat")]
    if prior.distribution not in names:
        near = get_close_matches(str(prior.distribution).title(), names, 3, 0.4)
        raise DataError(
            f"{prior.distribution!r} is not a proper, univariate, continuous PyMC distribution. "
            f"Try {' or '.join(near or ['Normal', 'Beta'])}."
        )
    return getattr(pm, prior.distribution)


@cache
def density(prior: Prior) -> Density:
    """The usual families are written out, which spares importing PyMC and compiling them."""
    inf = math.inf
    match prior.distribution, prior._items:
        case "Normal", (("mu", mu), ("sigma", sigma)) if 0 < sigma < inf:
            return Density(-inf, inf, (*_quadratic(mu, sigma), 0, 0, 0))
        case "HalfNormal", (("sigma", sigma),) if 0 < sigma < inf:
            constant, square, _ = _quadratic(0, sigma)
            return Density(0, inf, (constant + math.log(2), square, 0, 0, 0, 0))
        case "LogNormal", (("mu", mu), ("sigma", sigma)) if 0 < sigma < inf:
            constant, square, linear = _quadratic(mu, sigma)
            return Density(0, inf, (constant, 0, 0, linear - 1, square, 0))
        case "Gamma", (("alpha", a), ("beta", b)) if min(a, b) > 0:
            return Density(0, inf, (a * math.log(b) - math.lgamma(a), 0, -b, a - 1, 0, 0))
        case "Uniform", (("lower", lower), ("upper", upper)) if -inf < lower < upper < inf:
            return Density(lower, upper, (-math.log(upper - lower), 0, 0, 0, 0, 0))
        case "Beta", (("alpha", a), ("beta", b)) if min(a, b) > 0:
            constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
            return Density(0, 1, (constant, 0, 0, a - 1, 0, b - 1))
    return compiled_density(prior)


def _quadratic(mu: float, sigma: float) -> tuple[float, float, float]:
    """The normal log density as coefficients of (1, x², x)."""
    constant = -((mu / sigma) ** 2) / 2 - math.log(sigma) - _LOG_ROOT_TWO_PI
    return constant, -0.5 / sigma**2, mu / sigma**2


@cache
def compiled_density(prior: Prior) -> Density:
    """The density as PyMC computes it."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    distribution = family(prior)
    try:
        with pm.Model(model=None) as model:
            variable = distribution("x", **prior.parameters)
        transform = model.rvs_to_transforms[variable]
        ends = pt.as_tensor([-np.inf, np.inf])
        ends = transform.backward(ends, *variable.owner.inputs) if transform else ends
        lower, upper = np.sort(ends.eval(mode="FAST_COMPILE"))
        x = pt.dscalar()
        logp = pm.logp(variable, x)
        function = pytensor.function([x], [logp, pt.grad(logp, x)], mode="NUMBA")
        function(np.clip(0.5, np.nextafter(lower, upper), np.nextafter(upper, lower)))
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise DataError(
            f"{prior} is not valid: {error}. See pm.{prior.distribution} for its parameters."
        ) from error

    def at(value: float) -> tuple[float, float]:
        logp, slope = function.vm.jit_fn(np.array(value))
        return float(logp), float(slope)

    return Density(float(lower), float(upper), at=at)


_DEFAULTS = {
    "eta": Prior("Normal", mu=0, sigma=2.5),
    "beta0": Prior("LogNormal", mu=0, sigma=1.5),
    "p": Prior("Uniform", lower=0, upper=1),
    "q": Prior("Uniform", lower=0, upper=1),
    "q_sd": Prior("HalfNormal", sigma=0.5),
}
_SUPPORT = {"beta0": (0, math.inf), "p": (0, 1), "q": (0, 1), "q_sd": (0, math.inf)}


class Priors(NamedTuple):
    """A model's priors. `coefficients[j]` is for `(scaling @ b)[j]`, with b standardised."""

    coefficients: list[Prior]
    scaling: Array
    scalars: dict[str, Prior]


def applicable(variance: VarianceClass) -> tuple[str, ...]:
    """The parameters of a class's dynamics that take a prior."""
    return (*variance.free, "q_sd") if variance.by_step else variance.free


def assemble(
    given: Mapping[str, Prior], variance: VarianceClass, names: tuple[str, ...], summary: Summary
) -> Priors:
    """The defaults, overridden by `given`, after checking that each fits its parameter."""
    for key, prior in given.items():
        if key not in _DEFAULTS and key not in names:
            options = [*_DEFAULTS, *names]
            near = get_close_matches(str(key), options, 1)
            mend = f"Did you mean {near[0]!r}?" if near else f"Choose from {options}."
            raise DataError(f"There is a prior for {key!r}, but no such parameter. {mend}")
        if not isinstance(prior, Prior):
            raise DataError(f"The prior for {key!r} must be an hf.Prior, not {prior!r}.")
        lower, upper, *_ = density(prior)
        if key not in _SUPPORT and (lower, upper) != (-math.inf, math.inf):
            raise DataError(f"The prior for {key!r} must allow every real number, as Normal does.")
        if key in _SUPPORT and (lower < _SUPPORT[key][0] or upper > _SUPPORT[key][1]):
            raise DataError(
                f"{prior} reaches from {lower:g} to {upper:g}, but {key} lies within "
                f"{_SUPPORT[key]}. Choose a distribution on that range, or a TruncatedNormal."
            )
        if key in _SUPPORT and key not in applicable(variance):
            warn(f"The {variance.name} class does not estimate {key}, so its prior has no effect.")
    chosen = {**_DEFAULTS, **given}
    level = Prior("Normal", mu=math.log((summary.claims + 0.5) / summary.exposure), sigma=2.5)
    own = [name in given and name not in _DEFAULTS for name in names]
    coefficients = [
        given[name] if named else level if constant else chosen["eta"]
        for name, named, constant in zip(names, own, summary.intercept, strict=True)
    ]
    scaling = np.where(np.array(own)[:, None], summary.standardise, np.eye(len(names)))
    scalars = {
        "q_mean" if key == "q" and variance.by_step else key: chosen[key]
        for key in applicable(variance)
    }
    return Priors(coefficients, scaling, scalars)
