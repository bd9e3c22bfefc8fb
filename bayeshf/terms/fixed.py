"""The fixed effects η. With lines, each line's slopes are partially pooled towards their mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array
from bayeshf.data.formula.design import Design
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.errors import DataError
from bayeshf.terms.base import DYNAMICS, TYPICAL_EFFECT, Choices, Context, line_name, normal_block
from bayeshf.terms.parameters import Combined, Parameter
from bayeshf.terms.priors import AnyPrior, Prior, is_fixed


def parameters(design: Design, context: Context) -> list[Parameter]:
    """Declare η, and with lines what it is made of. Its matrix is `Covariates.matrix`.

    Each line's mean level centres the prior of its intercept.
    """
    choose, moments, means, _ = context
    by_line = []
    for level, centre in zip(means.level, means.design, strict=True):
        defaults = [Prior("Normal", mu=level if c else 0, sigma=2.5) for c in moments.intercept]
        slopes, standardise = ~moments.intercept, moments.centred_at(centre)
        by_line.append(
            coefficient_priors("eta", design.coefficients, defaults, slopes, standardise, choose)
        )
    priors, bases = zip(*by_line, strict=True)
    eta: dict[str, Any] = {"part": "slopes", "dim": "coefficient", "row": "{label}"}
    eta |= {"labels": design.by_line(design.coefficients), "basis": block_diag(*bases)}
    if design.lines and not moments.intercept.all() and not choose.gives_whole("eta"):
        return _eta_by_line(design, moments, priors, eta, choose)
    return [Parameter("eta", sum(priors, ()), **eta)]


def _eta_by_line(
    design: Design,
    moments: ColumnMoments,
    priors: Sequence[tuple[AnyPrior, ...]],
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
    # A slope that is fixed, bounded or given by code is the same in every line.
    to_raw *= [isinstance(prior, Prior) and not is_fixed(prior) for prior in priors[0]]
    matrices = np.hstack([own, shared]), np.kron(np.eye(lines), (columns * to_raw)[:, ~constant])
    term, labels = f"{line_name(design)}_slope", design.by_line(names[~constant].tolist())
    scale, distance = normal_block(
        choose, term, f"{term}_effect", "line_slope", labels, None, TYPICAL_EFFECT
    )
    combined = Combined("eta", **eta, inputs=(mean.name, distance.name), matrices=matrices)
    return [combined, mean, scale, distance]


def coefficient_priors(
    vector: str,
    names: tuple[str, ...],
    defaults: list[Prior],
    slopes: Array,
    standardise: Array,
    choose: Choices,
) -> tuple[tuple[AnyPrior, ...], Array]:
    """Each coefficient's prior, and the basis that takes raw values to coefficients.

    The `defaults`, and a distribution that is given for all `slopes` of the `vector`, are for
    standardised covariates. A number, or a prior by a coefficient's name, is on the user's scale.
    """
    choose.asked += [vector, *names]
    priors, on_own_scale = [], []
    for name, default, slope, row in zip(names, defaults, slopes, standardise, strict=True):
        named = name in choose.given and name not in ("eta", "beta0", *DYNAMICS)
        if named and choose.gives_whole(vector):
            raise DataError(
                f"The prior for {vector!r} gives every coefficient. Leave out that for {name!r}."
            )
        if named:
            spread = 2.5 * float(np.linalg.norm(row))
            priors.append(choose(name, Prior("Normal", mu=default.parameters["mu"], sigma=spread)))
        else:
            priors.append(
                choose(vector, default) if slope or choose.gives_whole(vector) else default
            )
        on_own_scale.append(named or is_fixed(priors[-1]))
    seen_by_priors = np.where(
        np.array(on_own_scale, bool)[:, None], standardise, np.eye(len(names))
    )
    return tuple(priors), standardise @ np.linalg.inv(seen_by_priors)
