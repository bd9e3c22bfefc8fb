"""A problem as an ordinary `pm.Model`."""

from functools import partial
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.classes import VarianceClass, pooled_q
from bayeshf.data.panel.rows import Panel
from bayeshf.inference import checksums
from bayeshf.inference.posterior import Likelihood
from bayeshf.inference.problem import Problem
from bayeshf.inference.pymc_priors import add_variables
from bayeshf.likelihood.blocks import Coding, dense_design, pooled_levels
from bayeshf.likelihood.distribution import HarveyFernandes
from bayeshf.likelihood.kernel import Kernel, Theta
from bayeshf.likelihood.op import Compiled, EntityLoglik


def build(problem: Problem) -> pm.Model:
    panel, parameters = problem.source.panel, problem.parameters
    likelihood, kernel = problem.posterior.likelihood, problem.kernel
    assert isinstance(kernel, Kernel)
    counts = partial(_counts, panel, problem.coding, problem.variance, likelihood.edges)
    observed = panel.count.astype("int64")
    by_entity = EntityLoglik(Compiled(kernel, likelihood.edges, partial(_logp, counts, observed)))

    def logp(value: Tensor, theta: Tensor) -> Tensor:
        """The kernel holds the observed counts, so any others go through the scan's graph."""
        ours = isinstance(value, pt.TensorConstant) and np.array_equal(value.data, observed)
        return by_entity(theta) if ours else _logp(counts, value, theta)

    coords = {**parameters.coords, "row": np.arange(len(panel))}
    with pm.Model(coords=coords, model=None) as model:
        raw = add_variables(parameters, problem.gaussian)
        pm.CustomDist(
            problem.observed_name,
            _theta(likelihood, raw),
            dist=lambda theta, _: counts(theta),
            logp=logp,
            support_point=lambda *_: pt.as_tensor(observed),
            signature="(k)->(n)",
            observed=observed,
            dims="row",
            class_name="HarveyFernandes",
        )
        checksums.add_to_model(problem.checksums())
    return model


def _theta(likelihood: Likelihood, raw: dict[str, Tensor]) -> Tensor:
    """Added into place, since the gradient of a concatenation takes Numba seconds to compile."""
    theta = pt.as_tensor(likelihood.template)
    for name, place in likelihood.places.items():
        theta = theta[place].inc(raw[name])
    return theta


def _counts(
    panel: Panel, coding: Coding, variance: VarianceClass, edges: Array, theta: Tensor
) -> Tensor:
    """The distribution of the counts, written out for PyTensor."""
    given = Theta(*(theta[start:stop] for start, stop in pairwise(edges.tolist())))
    size = Theta(*np.diff(edges))
    step = panel.step - panel.step.min()
    linear = pt.zeros(len(panel.covariates.table))
    if size.slopes:
        linear += dense_design(panel.covariates, coding.basis) @ given.slopes
    if size.effects:
        linear += given.effects[pooled_levels(panel.schema.design, panel.covariates)].sum(axis=0)
    rate = pt.exp(pt.minimum(linear, 300))[panel.covariates.pattern] * panel.at_risk
    if size.walk:
        rate *= pt.exp(pt.cumsum(pt.concatenate([[0.0], given.walk])))[step]
    beta0 = given.beta0[0]
    if size.dispersion:
        beta0 *= pt.exp(panel.traits @ coding.trait_basis @ given.dispersion)
    q = pooled_q(given.q[0], given.q_sd[0], given.q_offset) if size.q_offset else given.q[0]
    return HarveyFernandes.dist(
        rate,
        beta0,
        entity=panel.entity,
        time=step,
        variance=variance.name,
        p=given.p[0] if variance.p is None else None,
        q=q if variance.q is None else None,
        repeats="shared",
    )


def _logp(counts: partial[Tensor], value: Tensor, theta: Tensor) -> Tensor:
    return pm.logp(counts(theta), value)
