"""The model's parameters, each declared once: name, dimensions, prior, and where it goes."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.core.classes import VarianceClass, pooled_q
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.moments import Moments
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import Schema
from bayeshf.data.panel.summary import Summary
from bayeshf.errors import DataError
from bayeshf.inference.parameters import POSITIVE, REAL, SHARE, Derived, Parameter
from bayeshf.inference.priors import Prior, density

DYNAMICS = ("p", "q", "q_sd")
"""The keys of the priors that only some classes have."""
_UNIFORM = Prior("Uniform", lower=0, upper=1)


class Choices:
    """The user's priors, handed out by key and checked as they are."""

    def __init__(self, given: Mapping[str, Prior]) -> None:
        self.given = dict(given)
        self.asked: list[str] = []

    def __call__(self, key: str, default: Prior, support: tuple[float, float] = REAL) -> Prior:
        self.asked.append(key)
        prior = self.given.get(key, default)
        if not isinstance(prior, Prior):
            raise DataError(f"The prior for {key!r} must be an hf.Prior, not {prior!r}.")
        lower, upper, *_ = density(prior)
        if support == REAL != (lower, upper):
            raise DataError(f"The prior for {key!r} must allow every real number, as Normal does.")
        if lower < support[0] or upper > support[1]:
            raise DataError(
                f"{prior} reaches from {lower:g} to {upper:g}, but {key} lies within "
                f"({support[0]:g}, {support[1]:g}). Choose a distribution on that range, or a "
                "TruncatedNormal."
            )
        return prior

    def scalar(
        self, name: str, default: Prior, support: tuple[float, float], **more: Any
    ) -> Parameter:
        return Parameter(name, (self(name, default, support),), support=support, **more)

    def refuse_unknown(self, harmless: tuple[str, ...] = ()) -> None:
        options = list(dict.fromkeys([*self.asked, *harmless]))
        for key in self.given:
            if key not in options:
                near = get_close_matches(str(key), options, 1)
                mend = f"Did you mean {near[0]!r}?" if near else f"Choose from {options}."
                raise DataError(f"There is a prior for {key!r}, but no such parameter. {mend}")


def declare(
    schema: Schema,
    summary: Summary,
    variance: VarianceClass,
    steps: range,
    walk: bool,
    choose: Choices,
    pool_q: bool = True,
) -> list[Parameter]:
    """`steps` are those between the fitted periods. Point estimates do not `pool_q`."""
    eta, *pooled = regression(schema.design, summary.design, summary.level, choose)
    periods = plain(schema.calendar.labels(np.arange(steps.start, steps.stop + 1))).tolist()
    beta0 = choose.scalar("beta0", Prior("LogNormal", mu=0, sigma=1.5), POSITIVE, feeds="beta0")
    declared = [eta, beta0]
    if variance.p is None:
        declared.append(choose.scalar("p", _UNIFORM, SHARE, feeds="p", closed=(True, True)))
    if variance.by_step:
        declared += _q_by_step(periods[:-1], choose, pool_q)
    elif variance.q is None:
        declared.append(choose.scalar("q", _UNIFORM, SHARE, feeds="q", closed=(False, True)))
    if schema.design.dispersion is not None:
        declared.append(_dispersion(schema.design, summary.traits, choose))
    if walk:
        spread = 0.1 / np.sqrt(schema.calendar.per_year)
        declared += _block(
            "calendar", "step", "calendar_period", periods[1:], "walk", spread, choose
        )
    return [*declared, *pooled]


def regression(design: Design, moments: Moments, level: float, choose: Choices) -> list[Parameter]:
    """η, and the smooths and pooled factors. `level` centres the intercept's prior."""
    slope = choose("eta", Prior("Normal", mu=0, sigma=2.5))
    defaults = [Prior("Normal", mu=level, sigma=2.5) if c else slope for c in moments.intercept]
    priors, basis = _coefficients(design.coefficients, defaults, moments.standardise, choose)
    declared = [
        Parameter("eta", priors, "slopes", "coefficient", design.coefficients, basis, row="{label}")
    ]
    for terms, dim, feeds in (
        (design.smooths, "knot", "slopes"),
        (design.groups, "level", "effects"),
    ):
        for term in terms:
            name = variable_name(term.name)
            declared += _block(
                name, "effect", f"{name.replace(',', '')}_{dim}", term.labels, feeds, 0.5, choose
            )
    return declared


def variable_name(text: str) -> str:
    """A name that PyMC and NetCDF can use."""
    return re.sub(r"[/:]", "_", text)


def _block(
    term: str, noun: str, dim: str, labels: list[Any], feeds: str, spread: float, choose: Choices
) -> list[Parameter]:
    """Coefficients that are Normal(0, σ), with σ learned from a HalfNormal(`spread`) prior."""
    scale = choose.scalar(f"{term}_sd", Prior("HalfNormal", sigma=spread), POSITIVE)
    return [scale, Parameter(f"{term}_{noun}", (), feeds, dim, labels, scale=scale.name, row=None)]


def _coefficients(
    names: tuple[str, ...], defaults: list[Prior], standardise: Array, choose: Choices
) -> tuple[tuple[Prior, ...], Array]:
    """Priors and their basis. A default is standardised, and a named one on the user's scale."""
    own = [name in choose.given and name not in ("eta", "beta0", *DYNAMICS) for name in names]
    choose.asked += names
    priors = [
        choose(n, d) if named else d for n, d, named in zip(names, defaults, own, strict=True)
    ]
    seen_by_priors = np.where(np.array(own, bool)[:, None], standardise, np.eye(len(names)))
    return tuple(priors), standardise @ np.linalg.inv(seen_by_priors)


def _dispersion(design: Design, moments: Moments, choose: Choices) -> Parameter:
    """γ. Its columns are centred, so that beta0 is that of the average entity."""
    labels = design.traits[1:]
    slope = choose("dispersion", Prior("Normal", mu=0, sigma=1))
    keys = tuple(f"dispersion[{label}]" for label in labels)
    priors, basis = _coefficients(keys, [slope] * len(keys), moments.standardise[1:, 1:], choose)
    return Parameter(
        "dispersion", priors, "dispersion", "trait", labels, basis, row="{name}[{label}]"
    )


def _q_by_step(steps: list[Any], choose: Choices, pool: bool) -> list[Parameter]:
    """One q for each step, labelled by the period that it leads out of."""
    prior = choose("q", _UNIFORM, SHARE)
    spread = choose.scalar("q_sd", Prior("HalfNormal", sigma=0.5), POSITIVE, feeds="q_sd")
    q: dict[str, Any] = {"dim": "step", "labels": steps, "row": "q[{label}]"}
    q |= {"support": SHARE, "closed": (False, True)}
    if not pool:
        return [Parameter("q", (prior,) * len(steps), "q", **q)]
    standard = (Prior("Normal", mu=0, sigma=1),) * len(steps)
    inputs = "q_mean", "q_sd", "q_offset"
    return [
        Derived("q", inputs=inputs, function=pooled_q, **q),
        Parameter("q_mean", (prior,), "q", support=SHARE),
        spread,
        Parameter("q_offset", standard, "q_offset", dim="step", labels=steps, row=None),
    ]
