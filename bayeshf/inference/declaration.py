"""The parameters of the counts: those of the terms, and those of the dynamics."""

from typing import Any

import numpy as np

from bayeshf.core.classes import VarianceClass, pooled_q
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import Schema
from bayeshf.data.panel.summary import Summary
from bayeshf.terms import dispersion, walk
from bayeshf.terms.choices import Choices
from bayeshf.terms.parameters import POSITIVE, SHARE, Derived, Parameter, variable_name
from bayeshf.terms.priors import Prior

_UNIFORM = Prior("Uniform", lower=0, upper=1)
_PERMANENT_SD = Prior("Gamma", alpha=2, beta=3)
"""It vanishes at 0, so log σ has no long tail to slow NUTS where the factor is not needed."""


def declare(
    schema: Schema,
    summary: Summary,
    variance: VarianceClass,
    steps: range,
    with_walk: bool,
    choose: Choices,
    pool_q: bool,
) -> list[Parameter]:
    """All but the regression's. `steps` are those between the fitted periods.

    Point estimates do not `pool_q`.
    """
    design = schema.design
    periods = plain(schema.time_axis.labels(np.arange(steps.start, steps.stop + 1))).tolist()
    declared = [dispersion.intercept(design, choose)]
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
        declared.append(dispersion.slopes(design, summary.traits, choose))
    if with_walk:
        declared += walk.parameters(schema, periods[1:], choose)
    return declared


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
