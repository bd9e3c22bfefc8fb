"""The model's parameters, each declared once: name, dimensions, prior, and where it goes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array
from bayeshf.core.classes import VarianceClass, pooled_q
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import Schema
from bayeshf.data.panel.summary import LineMeans, Summary
from bayeshf.errors import DataError
from bayeshf.inference.parameters import POSITIVE, REAL, SHARE, Combined, Derived, Parameter
from bayeshf.inference.priors import Prior, density

DYNAMICS = ("p", "q", "q_sd")
"""The keys of the priors that only some classes have."""
_UNIFORM = Prior("Uniform", lower=0, upper=1)
_PERMANENT_SD = Prior("Gamma", alpha=2, beta=3)
"""It vanishes at 0, so log σ has no long tail to slow NUTS where the factor is not needed."""
_INDEXED = "{name}[{label}]"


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
                fix = f"Did you mean {near[0]!r}?" if near else f"Choose from {options}."
                raise DataError(f"There is a prior for {key!r}, but no such parameter. {fix}")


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
    design = schema.design
    eta, *pooled = regression(design, summary.design, summary.lines, choose)
    periods = plain(schema.calendar.labels(np.arange(steps.start, steps.stop + 1))).tolist()
    beta0 = choose.scalar("beta0", Prior("LogNormal", mu=0, sigma=1.5), POSITIVE, feeds="beta0")
    if design.lines:
        by_line: dict[str, Any] = {"dim": "line", "labels": design.line_labels}
        beta0 = replace(beta0, priors=beta0.priors * design.line_count, **by_line, row=_INDEXED)
    declared = [eta, beta0]
    if variance.p is None:
        declared.append(choose.scalar("p", _UNIFORM, SHARE, feeds="p", closed=(True, True)))
    if variance.by_step:
        declared += _q_by_step(periods[:-1], choose, pool_q)
    elif variance.q is None:
        declared.append(choose.scalar("q", _UNIFORM, SHARE, feeds="q", closed=(False, True)))
    if design.permanent:
        name = f"{variable_name(str(design.entity))}_sd"
        declared.append(choose.scalar(name, _PERMANENT_SD, POSITIVE, feeds="permanent_sd"))
    if design.dispersion is not None:
        declared.append(_dispersion(design, summary.traits, choose))
    if walk:
        spread = 0.1 / np.sqrt(schema.calendar.per_year)
        declared += _block(
            "calendar", "step", "calendar_period", periods[1:], "walk", spread, choose
        )
        if design.lines:
            term, labels = f"{_line_name(design)}_calendar", design.by_line(periods[1:])
            declared += _block(term, "step", "line_period", labels, "line_walk", spread, choose)
    return [*declared, *pooled]


def regression(
    design: Design, moments: ColumnMoments, means: LineMeans, choose: Choices
) -> list[Parameter]:
    """η, the smooths and pooled factors, and then what η is made of if there are lines.

    Each line's `level` centres the prior of its intercept.
    """
    slope = choose("eta", Prior("Normal", mu=0, sigma=2.5))
    by_line = []
    for level, centre in zip(means.level, means.design, strict=True):
        defaults = [Prior("Normal", mu=level, sigma=2.5) if c else slope for c in moments.intercept]
        by_line.append(
            _coefficients(design.coefficients, defaults, moments.centred_at(centre), choose)
        )
    priors, bases = zip(*by_line, strict=True)
    eta: dict[str, Any] = {"feeds": "slopes", "dim": "coefficient", "row": "{label}"}
    eta |= {"labels": design.by_line(design.coefficients), "basis": block_diag(*bases)}
    if design.lines and not moments.intercept.all():
        declared = _eta_by_line(design, moments, priors, eta, choose)
    else:
        declared = [Parameter("eta", sum(priors, ()), **eta)]
    terms = []
    for smooth in design.smooths:
        terms += _term(smooth.name, "knot", design.by_line(smooth.labels), "slopes", choose)
    for group in design.groups:
        terms += _term(group.name, "level", group.labels, "effects", choose)
    # The lines' slopes come last, so that they are whitened given the curves that they lean on.
    return [declared[0], *terms, *declared[1:]]


def _eta_by_line(
    design: Design,
    moments: ColumnMoments,
    priors: Sequence[tuple[Prior, ...]],
    eta: dict[str, Any],
    choose: Choices,
) -> list[Parameter]:
    """Each line has its own intercept, and slopes that are partially pooled towards their mean."""
    lines, constant, names = design.line_count, moments.intercept, np.array(design.coefficients)
    columns = np.eye(len(names))
    own = np.kron(np.eye(lines), columns[:, constant])
    shared = np.tile(columns[:, ~constant], (lines, 1))
    labels = design.by_line(names[constant].tolist()) + names[~constant].tolist()
    chosen = [line[j] for line in priors for j in np.flatnonzero(constant)]
    chosen += [priors[0][j] for j in np.flatnonzero(~constant)]
    mean = Parameter(
        "eta_mean", tuple(chosen), None, "mean_of", labels, np.eye(len(labels)), row=None
    )
    # A line's distance from the mean is for one standard deviation, whatever the prior's scale.
    to_raw = np.diag(moments.standardise) / np.diag(eta["basis"])[: len(names)]
    matrices = np.hstack([own, shared]), np.kron(np.eye(lines), (columns * to_raw)[:, ~constant])
    term, labels = f"{_line_name(design)}_slope", design.by_line(names[~constant].tolist())
    scale, distance = _block(term, "effect", "line_slope", labels, None, 0.5, choose)
    combined = Combined("eta", **eta, inputs=(mean.name, distance.name), matrices=matrices)
    return [combined, mean, scale, distance]


def _line_name(design: Design) -> str:
    return variable_name("_".join(design.line_columns))


def _term(term: str, dim: str, labels: list[Any], feeds: str, choose: Choices) -> list[Parameter]:
    name = variable_name(term)
    return _block(name, "effect", f"{name.replace(',', '')}_{dim}", labels, feeds, 0.5, choose)


def variable_name(text: str) -> str:
    """A name that PyMC and NetCDF can use."""
    return re.sub(r"[/:]", "_", text)


def _block(
    term: str,
    noun: str,
    dim: str,
    labels: list[Any],
    feeds: str | None,
    spread: float,
    choose: Choices,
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


def _dispersion(design: Design, moments: ColumnMoments, choose: Choices) -> Parameter:
    """γ. Its columns are centred, so that beta0 is that of the average entity."""
    labels = design.traits[1:]
    slope = choose("dispersion", Prior("Normal", mu=0, sigma=1))
    keys = tuple(f"dispersion[{label}]" for label in labels)
    priors, basis = _coefficients(keys, [slope] * len(keys), moments.standardise[1:, 1:], choose)
    lines = design.line_count
    basis = np.kron(np.eye(lines), basis)
    return Parameter(
        "dispersion",
        priors * lines,
        "dispersion",
        "trait",
        design.by_line(labels),
        basis,
        row=_INDEXED,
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
