"""Priors: how users state them, and their densities."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayeshf.errors import DataError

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
