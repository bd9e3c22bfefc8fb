"""The dispersion: log beta0 = W c, where W has each history's columns of its first period."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.data.panel.rows import DispersionRows
from bayeshf.terms.choices import Choices
from bayeshf.terms.fixed import coefficient_priors
from bayeshf.terms.parameters import INDEXED, POSITIVE, Parameter
from bayeshf.terms.priors import Prior

_LARGEST_SHIFT = 40


def intercept(design: Design, choose: Choices) -> Parameter:
    """beta0 of the average entity, in each line."""
    one = choose.scalar("beta0", Prior("LogNormal", mu=0, sigma=1.5), POSITIVE, feeds="beta0")
    by_line: dict[str, Any] = {"dim": "line", "labels": design.line_labels, "row": INDEXED}
    return replace(one, priors=one.priors * design.line_count, **by_line) if design.lines else one


def slopes(design: Design, moments: ColumnMoments, choose: Choices) -> Parameter:
    """c, with the values of each line in turn."""
    names, lines = design.traits[1:], design.line_count
    default = choose("dispersion", Prior("Normal", mu=0, sigma=1))
    keys = tuple(f"dispersion[{name}]" for name in names)
    standardise = moments.standardise[1:, 1:]
    priors, basis = coefficient_priors(keys, [default] * len(keys), standardise, choose)
    labels, basis = design.by_line(names), np.kron(np.eye(lines), basis)
    return Parameter(
        "dispersion", priors * lines, "dispersion", "trait", labels, basis, row=INDEXED
    )


def centring(means: Array) -> Array:
    """By line, the matrix that drops the intercept and takes the line's `means` off the rest."""
    return np.array([np.vstack([-mean[1:], np.eye(len(mean) - 1)]) for mean in means])


def columns(traits: DispersionRows, bases: Array) -> Array:
    """W. Each line has its own columns, which its basis makes from the dispersion's formula."""
    lines, _, width = bases.shape
    found = np.zeros((len(traits.line), lines, width))
    for line, basis in enumerate(bases):
        own = traits.line == line
        found[own, line] = traits.values[own] @ basis
    return found.reshape(len(traits.line), lines * width)


def beta0(typical: Tensor, matrix: Array, coefficients: Tensor, xp: Tensor = np) -> Tensor:
    """By history. The parameters may have a last axis of draws."""
    return typical * xp.exp(xp.clip(matrix @ coefficients, -_LARGEST_SHIFT, _LARGEST_SHIFT))
