"""Priors: how users state them, and their densities."""

import math
import pickle
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayeshf.core.arrays import Tensor
from bayeshf.errors import DataError

_DIST_PARAMETERS = {
    **dict.fromkeys(("Normal", "LogNormal"), ("mu", "sigma")),
    **dict.fromkeys(("Beta", "Gamma", "InverseGamma", "Cauchy"), ("alpha", "beta")),
    "Exponential": ("scale",),
    "HalfCauchy": ("beta",),
    "HalfNormal": ("", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "Laplace": ("mu", "b"),
    "StudentT": ("nu", "mu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
}
"""The names of a `.dist()`'s parameters, in the order that its graph has them."""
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

    Parameters
    ----------
    distribution : str
        Its name in PyMC, such as `"Gamma"`.
    **parameters
        Its parameters, as PyMC names them.

    Examples
    --------
    >>> hf.Prior("Beta", alpha=8, beta=2)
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
        """The distribution's parameters, by name."""
        return dict(self._items)

    def __repr__(self) -> str:
        arguments = "".join(f", {name}={value!r}" for name, value in self._items)
        return f"Prior({self.distribution!r}{arguments})"


@dataclass(eq=False)
class Code:
    """A prior that only PyMC can run: a user's function or distribution, under its `key`.

    Attributes
    ----------
    source
        A function, a PyMC `.dist()` or a `Prior`. A saved fit has `None`.
    elementwise
        Whether it is one distribution for each value, and does not give them all at once.
    variables
        The names that it has added to a model.
    stand_in
        The prior under which the other parameters are whitened.
    """

    key: str
    source: Any
    elementwise: bool
    variables: list[str] = field(default_factory=list)
    stand_in: Prior | None = None

    def __repr__(self) -> str:
        if self.source is None:
            return "PyMC code, which is not saved"
        return (
            repr(self.source)
            if isinstance(self.source, Prior)
            else f"PyMC code: {getattr(self.source, '__name__', self.source)}"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A function that cannot be pickled stays behind, as it does when a fit is saved."""
        try:
            pickle.dumps(self.source)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"source": None}
        return vars(self)


type AnyPrior = Prior | Code
type GivenPrior = Prior | float | Callable[..., Any] | Tensor
"""What a user may give as a prior."""


def as_priors(given: Mapping[str, GivenPrior] | None) -> dict[str, AnyPrior]:
    """The user's priors. A number becomes a point mass, and a plain `.dist()` its `Prior`."""
    if not isinstance(given, Mapping | None):
        raise DataError(f'`priors` is a dict by parameter, such as {{"p": 0.9}}, not {given!r}.')
    return {key: _as_prior(key, value) for key, value in (given or {}).items()}


def _as_prior(key: str, value: GivenPrior) -> AnyPrior:
    if isinstance(value, Prior | Code):
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        return Prior("DiracDelta", c=float(value))
    if type(value).__module__.startswith("pytensor"):
        return _from_dist(key, value)
    if callable(value) and not isinstance(value, type):
        return Code(key, value, elementwise=False)
    raise DataError(
        f"The prior for {key!r} must be an hf.Prior, a number, a PyMC .dist() or a function, "
        f"not {value!r}."
    )


def _from_dist(key: str, variable: Tensor) -> AnyPrior:
    """The `Prior` of a scalar `.dist()` with numbers for parameters, which every method can use."""
    import pymc as pm
    from pymc.distributions import continuous
    from pytensor.graph import ancestors

    def is_random(each: Tensor) -> bool:
        return each.owner is not None and isinstance(
            each.owner.op, pm.logprob.abstract.MeasurableOp
        )

    if not is_random(variable) or variable.name:
        raise DataError(
            f"The prior for {key!r} is a variable of a model, or an expression. Give a .dist(), "
            "such as pm.Beta.dist(8, 2), or a function that makes the variable."
        )
    op, code = variable.owner.op, Code(key, variable, elementwise=variable.ndim == 0)
    name = next((n for n in continuous.__all__ if isinstance(op, getattr(pm, n))), None)
    given = op.dist_params(variable.owner) if name in _DIST_PARAMETERS else None
    if name is None or given is None or variable.ndim or any(map(is_random, ancestors(given))):
        return code
    values = [float(each.eval(mode="FAST_COMPILE")) for each in given]
    if name == "Gamma":  # PyMC keeps the scale, and takes the rate
        values[1] = 1 / values[1]
    named = zip(_DIST_PARAMETERS[name], values, strict=True)
    return Prior(name, **{word: value for word, value in named if word and math.isfinite(value)})


def is_fixed(prior: AnyPrior | None) -> bool:
    """Whether a prior fixes its parameter at a number."""
    return isinstance(prior, Prior) and prior.distribution == "DiracDelta"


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
    """A prior's density. The usual families are written out, which spares importing PyMC."""
    inf = math.inf
    match prior.distribution, tuple(prior.parameters.items()):
        case "DiracDelta", (("c", value),) if abs(value) < inf:
            return Density(value, value)
        case "Normal", (("mu", mu), ("sigma", sigma)) if 0 < sigma < inf:
            return Density(-inf, inf, (*_quadratic(mu, sigma), 0, 0, 0))
        case "HalfNormal", (("sigma", sigma),) if 0 < sigma < inf:
            constant, square, _ = _quadratic(0, sigma)
            return Density(0, inf, (constant + math.log(2), square, 0, 0, 0, 0))
        case "TruncatedNormal", (("lower", lower), ("mu", mu), ("sigma", sigma)) if (
            0 < sigma < inf and -inf < lower < mu
        ):
            constant, square, linear = _quadratic(mu, sigma)
            kept = math.erfc((lower - mu) / sigma / math.sqrt(2)) / 2
            return Density(lower, inf, (constant - math.log(kept), square, linear, 0, 0, 0))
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

    busy = threading.Lock()  # a compiled function has one set of buffers, and chains share it

    def at(value: float) -> tuple[float, float]:
        with busy:
            logp, slope = function(value)
        return float(logp), float(slope)

    return Density(float(lower), float(upper), at=at)
