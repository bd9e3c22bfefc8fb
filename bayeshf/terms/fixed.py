"""The fixed effects η. With lines, each line's slopes are partially pooled towards their mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.terms.base import DYNAMICS, TYPICAL_EFFECT, Choices, Context, line_name, normal_block
from bayeshf.terms.parameters import Combined, Parameter
from bayeshf.terms.priors import Prior


def parameters(design: Design, context: Context) -> list[Parameter]:
    """Declare η, and with lines what it is made of. Its matrix is `Covariates.matrix`.

    Each line's mean level centres the prior of its intercept.
    """
    choose, moments, means, _ = context
    slope = choose("eta", Prior("Normal", mu=0, sigma=2.5))
    by_line = []
    for level, centre in zip(means.level, means.design, strict=True):
        defaults = [Prior("Normal", mu=level, sigma=2.5) if c else slope for c in moments.intercept]
        standardise = moments.centred_at(centre)
        by_line.append(coefficient_priors(design.coefficients, defaults, standardise, choose))
    priors, bases = zip(*by_line, strict=True)
    eta: dict[str, Any] = {"part": "slopes", "dim": "coefficient", "row": "{label}"}
    eta |= {"labels": design.by_line(design.coefficients), "basis": block_diag(*bases)}
    if design.lines and not moments.intercept.all():
        return _eta_by_line(design, moments, priors, eta, choose)
    return [Parameter("eta", sum(priors, ()), **eta)]


def _eta_by_line(
    design: Design,
    moments: ColumnMoments,
    priors: Sequence[tuple[Prior, ...]],
    eta: dict[str, Any],
    choose: Choices,
) -> list[Parameter]:
    """Declare an intercept for each line, and slopes partially pooled towards their mean."""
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
    term, labels = f"{line_name(design)}_slope", design.by_line(names[~constant].tolist())
    scale, distance = normal_block(
        choose, term, f"{term}_effect", "line_slope", labels, None, TYPICAL_EFFECT
    )
    combined = Combined("eta", **eta, inputs=(mean.name, distance.name), matrices=matrices)
    return [combined, mean, scale, distance]


def coefficient_priors(
    names: tuple[str, ...], defaults: list[Prior], standardise: Array, choose: Choices
) -> tuple[tuple[Prior, ...], Array]:
    """Each coefficient's prior, and the basis that takes raw values to coefficients.

    A default prior is for a standardised covariate, and a named one is on the user's scale.
    """
    own = [name in choose.given and name not in ("eta", "beta0", *DYNAMICS) for name in names]
    choose.asked += names
    priors = [
        choose(n, d) if named else d for n, d, named in zip(names, defaults, own, strict=True)
    ]
    seen_by_priors = np.where(np.array(own, bool)[:, None], standardise, np.eye(len(names)))
    return tuple(priors), standardise @ np.linalg.inv(seen_by_priors)
