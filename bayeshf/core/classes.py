"""The variance classes: which of p and q are free, and how q is set."""

from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
from numba.extending import register_jitable

from bayeshf.core.arrays import Tensor


@dataclass(frozen=True)
class VarianceClass:
    """One restriction of the model. A `p` or `q` of `None` is estimated.

    Attributes
    ----------
    steady
        The discount follows β so that Var(Θ) stays at 1 / beta0.
    by_step
        There is one q for each calendar step.
    constant_rate
        Each entity's λ must not change over time.
    """

    name: str
    p: float | None = None
    q: float | None = None
    steady: bool = False
    by_step: bool = False
    constant_rate: bool = False

    @property
    def free(self) -> tuple[str, ...]:
        """The estimated parameters of the dynamics."""
        return ("beta0", *(name for name in ("p", "q") if getattr(self, name) is None))

    def complete[T](self, p: T | None, q: T | None) -> tuple[T | float, T | float]:
        """Fill in the fixed ones of p and q, and refuse values that contradict the class."""

        def settle(name: str, given: T | None, fixed: float | None) -> T | float:
            if fixed is None:
                if given is None:
                    raise ValueError(f"The {self.name} class needs a value for {name}.")
                return given
            if given is not None and not (isinstance(given, int | float) and given == fixed):
                raise ValueError(f"The {self.name} class sets {name} itself. Leave {name} out.")
            return fixed

        return settle("p", p, self.p), settle("q", q, self.q)


NO_NOISE_IF_INDEPENDENT = (
    "The independent class has no memory, so its Θ is a noise already. Leave `noise` out, or "
    "choose another class."
)
CLASSES = {
    variance.name: variance
    for variance in (
        VarianceClass("independent", p=0.0, q=1.0, steady=True),
        VarianceClass("shared", p=1.0, q=1.0),
        VarianceClass("increasing", p=1.0),
        VarianceClass("decreasing", q=1.0),
        VarianceClass("bounded"),
        VarianceClass("converging", constant_rate=True),
        VarianceClass("constant", q=1.0, steady=True),
        VarianceClass("time-varying", by_step=True),
    )
}


@register_jitable(error_model="numpy")
def pooled_q(mean: Tensor, sd: Tensor, offset: Tensor) -> Tensor:
    """The time-varying class's q, for which logit q = logit mean + sd offset."""
    return 1 / (1 + (1 - mean) / mean * np.e ** (-sd * offset))


def variance_class(name: str) -> VarianceClass:
    """Look a class up by name."""
    if name not in CLASSES:
        near = "".join(f" Did you mean {n!r}?" for n in get_close_matches(str(name), CLASSES, 1))
        raise ValueError(f"Unknown variance class {name!r}.{near} Choose from {list(CLASSES)}.")
    return CLASSES[name]


def resolve(
    variance: str | None, p: Tensor, q: Tensor, q_star: Tensor, q_star_star: Tensor
) -> tuple[Tensor, Tensor, bool]:
    """Find p, q and `steady` from a class, or from the paper's q* = p q and q** = q."""
    if q_star is None and q_star_star is None:
        if variance is None and (p is None or q is None):
            raise ValueError("Give a `variance` class, both p and q, or q_star and q_star_star.")
        chosen = variance_class(variance or "bounded")
        return *chosen.complete(p, q), chosen.steady
    if q_star is None or q_star_star is None or any(x is not None for x in (variance, p, q)):
        raise ValueError("Give q_star and q_star_star together, without variance, p or q.")
    with np.errstate(all="ignore"):
        return np.true_divide(q_star, q_star_star), q_star_star, False


def check_ranges(beta0: Tensor = 1.0, p: Tensor = 1.0, q: Tensor = 1.0) -> None:
    """Refuse numbers outside the model."""
    beta0, p, q = (np.asarray(value, float) for value in (beta0, p, q))
    for rule, value, holds in (
        ("beta0 must be positive and finite", beta0, (beta0 > 0) & (beta0 < np.inf)),
        ("q (the paper's q**) must be above 0 and at most 1", q, (q > 0) & (q <= 1)),
        ("p (the paper's q* / q**) must be between 0 and 1", p, (p >= 0) & (p <= 1)),
    ):
        if not holds.all():
            raise ValueError(f"{rule}, not {value[~holds].flat[0]:g}.")
