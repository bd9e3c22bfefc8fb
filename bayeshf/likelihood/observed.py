"""A panel's counts as the observed variable of a PyMC model."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.classes import VarianceClass, pooled_q
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import Panel
from bayeshf.likelihood.blocks import Coding
from bayeshf.likelihood.distribution import OnRows, checked_inputs
from bayeshf.likelihood.inputs import KernelInput
from bayeshf.likelihood.kernel import Kernel
from bayeshf.likelihood.keys import RowKeys
from bayeshf.likelihood.op import Compiled, EntityLoglik
from bayeshf.terms import dispersion, walk


def observe_counts(
    name: str,
    panel: Panel,
    coding: Coding,
    variance: VarianceClass,
    kernel: Kernel,
    edges: Array,
    theta: Tensor,
) -> None:
    counts = partial(_counts, panel, coding, variance, edges)
    observed = panel.count.astype("int64")
    by_entity = EntityLoglik(Compiled(kernel, edges, partial(_logp, counts, observed)))

    def logp(value: Tensor, theta: Tensor) -> Tensor:
        """The kernel holds the observed counts, so any others go through the scan's graph."""
        ours = isinstance(value, pt.TensorConstant) and np.array_equal(value.data, observed)
        return by_entity(theta) if ours else _logp(counts, value, theta)

    # The log-likelihood is not by row, so ArviZ gives its axis this default name.
    coords = {"row": np.arange(len(panel)), f"{name}_dim_0": plain(panel.ids)}
    pm.modelcontext(None).add_coords(coords)
    variable = pm.CustomDist(
        name,
        theta,
        dist=lambda theta, _: counts(theta),
        logp=logp,
        support_point=lambda *_: pt.as_tensor(observed),
        signature="(k)->(n)",
        observed=observed,
        dims="row",
        class_name="HarveyFernandes",
    )
    variable.owner.op.written_out = counts  # for `conditional`


def _counts(
    panel: Panel, coding: Coding, variance: VarianceClass, edges: Array, theta: Tensor
) -> Tensor:
    """The distribution of the counts, written out for PyTensor."""
    given = KernelInput(*(theta[start:stop] for start, stop in pairwise(edges.tolist())))
    size = KernelInput(*np.diff(edges).tolist())
    step, lines = panel.step - panel.step.min(), len(coding.basis)
    slopes = given.slopes.reshape((lines, -1)) if size.slopes else np.empty((lines, 0))
    linear = coding.predictor(panel).linear(slopes, given.effects, pt)
    rate = pt.exp(pt.minimum(linear, 300))[panel.covariates.pattern] * panel.at_risk
    if size.walk:
        steps = given.walk[None] + (given.line_walk.reshape((lines, -1)) if size.line_walk else 0)
        rate *= pt.exp(walk.levels(steps, pt))[panel.line, step]
    beta0 = given.beta0[0 if lines == 1 else panel.traits.line]
    if size.dispersion:
        beta0 = dispersion.beta0(beta0, coding.traits(panel.traits), given.dispersion, pt)
    q = pooled_q(given.q[0], given.q_sd[0], given.q_offset) if size.q_offset else given.q[0]
    p = given.p[0] if variance.p is None else variance.p
    q = q if variance.q is None else variance.q
    sigma = given.permanent_sd[0] if size.permanent_sd else None
    keys = _keys(panel)
    inputs = checked_inputs(keys, rate, beta0, p, q, variance.steady, sigma, int(size.rule) // 2)
    return OnRows.dist(inputs, keys)


def _keys(panel: Panel) -> RowKeys:
    schema = panel.schema
    return RowKeys(
        entity=panel.entity,
        line=panel.line,
        step=panel.step,
        first_step=panel.span.start,
        ids=None if schema.roles.entity is None else panel.ids,
        lines=pd.Index(schema.design.line_labels) if schema.design.lines else None,
        time_axis=schema.time_axis,
        shared=schema.shared,
    )


def _logp(counts: partial[Tensor], value: Tensor, theta: Tensor) -> Tensor:
    return pm.logp(counts(theta), value)
