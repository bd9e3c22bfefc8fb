"""The terms of an entity's risk factor U Θ: how it moves, and how widely it starts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.classes import VarianceClass, pooled_q
from bayeshf.core.recursion import Dynamics
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import DispersionRows, Schema
from bayeshf.terms.base import Choices, Context, Term, Values
from bayeshf.terms.fixed import coefficient_priors
from bayeshf.terms.parameters import INDEXED, POSITIVE, SHARE, Derived, Parameter, variable_name
from bayeshf.terms.priors import Prior

_UNIFORM = Prior("Uniform", lower=0, upper=1)
_PERMANENT_SD = Prior("Gamma", alpha=2, beta=3)
"""It vanishes at 0, so log σ has no long tail to slow NUTS where the factor is not needed."""
_LARGEST_SHIFT = 40


@dataclass(frozen=True, eq=False)
class RiskFactor(Term):
    """beta0, p and q of the drifting factor Θ, and σ of the permanent factor U.

    Attributes
    ----------
    steps
        The steps between the fitted periods. A single period has the one that follows it.
    noise
        Whether each period's rate has a white noise, whose variance differs by line.
    nodes
        The largest quadrature over U that any entity has needed.
    pool_q
        Whether the time-varying class pools its q. Point estimates do not.
    """

    schema: Schema
    variance: VarianceClass
    steps: range
    noise: bool = False
    nodes: int = quadrature.NODES[0]
    pool_q: bool = True

    name = "risk factor"

    @property
    def permanent_sd(self) -> str | None:
        """The name of σ, if the model has the permanent factor."""
        design = self.schema.design
        return f"{variable_name(str(design.entity))}_sd" if design.permanent else None

    def parameters(self, context: Context) -> list[Parameter]:
        choose, variance = context.choose, self.variance
        declared = [self._by_line(choose, "beta0", Prior("LogNormal", mu=0, sigma=1.5))]
        if variance.p is None:
            declared.append(choose.scalar("p", _UNIFORM, SHARE, part="p", closed=(True, True)))
        if variance.by_step:
            declared += self._q_by_step(choose)
        elif variance.q is None:
            declared.append(choose.scalar("q", _UNIFORM, SHARE, part="q", closed=(False, True)))
        if self.noise:
            declared.append(self._by_line(choose, "noise", Prior("LogNormal", mu=-2, sigma=2)))
        if name := self.permanent_sd:
            declared.append(choose.scalar(name, _PERMANENT_SD, POSITIVE, part="permanent_sd"))
        return declared

    def _by_line(self, choose: Choices, name: str, default: Prior) -> Parameter:
        """Declare a positive parameter that has a value in each line."""
        design = self.schema.design
        one = choose.scalar(name, default, POSITIVE, part=name)
        if not design.lines:
            return one
        priors = one.priors * design.line_count
        return replace(one, priors=priors, dim="line", labels=design.line_labels, row=INDEXED)

    def _q_by_step(self, choose: Choices) -> list[Parameter]:
        """Declare one q for each step, labelled by the period that it leads out of."""
        steps = plain(self.schema.time_axis.labels(np.array(self.steps))).tolist()
        prior = choose("q", _UNIFORM, SHARE)
        spread = choose.scalar("q_sd", Prior("HalfNormal", sigma=0.5), POSITIVE, part="q_sd")
        q: dict[str, Any] = {"dim": "step", "labels": steps, "row": "q[{label}]"}
        q |= {"support": SHARE, "closed": (False, True)}
        if not self.pool_q:
            return [Parameter("q", (prior,) * len(steps), "q", **q)]
        standard = (Prior("Normal", mu=0, sigma=1),) * len(steps)
        return [
            Derived("q", inputs=("q_mean", "q_sd", "q_offset"), function=pooled_q, **q),
            Parameter("q_mean", (prior,), "q", support=SHARE),
            spread,
            Parameter("q_offset", standard, "q_offset", dim="step", labels=steps, row=None),
        ]

    def dynamics(self, values: Values, beta0: Array, step: Array, started: Array) -> Dynamics:
        """The dynamics on a grid of calendar steps. A state stands still until it has `started`."""
        variance = self.variance
        p = values["p"] if variance.p is None else np.float64(variance.p)
        q = values["q"] if variance.q is None else np.float64(variance.q)
        if variance.by_step:
            steps, where = np.unique(step, return_inverse=True)
            by_step = np.reshape(
                [self._q_at(values, s) for s in steps], (len(steps), len(values["q"]))
            )
            q = by_step[where.reshape(step.shape)]
        else:
            q = np.reshape(q, (1, 1, -1))
        if variance.q is None and not started.all():
            q = np.where(started[..., None], q, 1.0)
        return Dynamics(beta0, np.reshape(p, (1, 1, -1)), q, variance.steady)

    def _q_at(self, values: Values, step: int) -> Array:
        """The q of a fitted step, or for any other a draw from the pooled distribution.

        The noise is seeded by the step, so that every entity and every call share it.
        """
        fitted, index = values["q"], int(step - self.steps.start)
        if 0 <= index < fitted.shape[1]:
            return fitted[:, index]
        if "q_sd" not in values:
            return fitted.mean(axis=1)
        noise = np.random.default_rng(abs(index)).standard_normal(len(fitted))
        return expit(logit(values["q_mean"]) + values["q_sd"] * noise)


class Dispersion(Term):
    """A history's beta0 is its line's times exp((w − w̄) c), with w from its first period.

    `moments` are those of w over all histories, and `centre` is each line's w̄.
    """

    name = "dispersion"

    def __init__(self, design: Design, moments: ColumnMoments, centre: Array) -> None:
        self.design, self.moments, self.centre = design, moments, centre

    def parameters(self, context: Context) -> list[Parameter]:
        """Declare c, with the values of each line in turn."""
        design, choose = self.design, context.choose
        if design.dispersion is None:
            return []
        names, lines = design.dispersion_names[1:], design.line_count
        defaults, slopes = [Prior("Normal", mu=0, sigma=1)] * len(names), np.ones(len(names), bool)
        keys = tuple(f"{self.name}[{name}]" for name in names)
        standardise = self.moments.standardise[1:, 1:]
        priors, basis = coefficient_priors(self.name, keys, defaults, slopes, standardise, choose)
        labels, basis = design.by_line(names), np.kron(np.eye(lines), basis)
        return [
            Parameter(self.name, priors * lines, "dispersion", "trait", labels, basis, row=INDEXED)
        ]

    def matrix(self, histories: DispersionRows, bases: Array | None = None) -> Array:
        """w − w̄ by history, where each line has its own columns.

        With each line's `bases`, the columns are those that the raw values of c multiply.
        """
        lines, width = len(self.centre), self.centre.shape[1] - 1
        found = np.zeros((len(histories.line), lines, width))
        for line, centre in enumerate(self.centre):
            own = histories.line == line
            centred = histories.values[own, 1:] - centre[1:]
            found[own, line] = centred if bases is None else centred @ bases[line]
        return found.reshape(len(histories.line), lines * width)

    @staticmethod
    def scaled(typical: Tensor, matrix: Array, coefficients: Tensor, xp: Tensor = np) -> Tensor:
        """beta0 by history: `typical` exp(`matrix` c). The parameters may have an axis of draws."""
        return typical * xp.exp(xp.clip(matrix @ coefficients, -_LARGEST_SHIFT, _LARGEST_SHIFT))
