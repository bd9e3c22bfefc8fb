"""A panel's counts as the observed `HarveyFernandes` variable of a PyMC model."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayeshf.core.arrays import Tensor
from bayeshf.core.classes import pooled_q
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import Panel
from bayeshf.likelihood.distribution import checked_arguments, scan_logp
from bayeshf.likelihood.kernel import Kernel
from bayeshf.likelihood.op import Compiled, EntityLoglik
from bayeshf.likelihood.packing import Likelihood
from bayeshf.likelihood.variable import Arguments, HarveyFernandesRV
from bayeshf.terms.parameters import Parameters
from bayeshf.terms.regression import Terms
from bayeshf.terms.walk import cumulated


def observe_counts(
    name: str, panel: Panel, terms: Terms, likelihood: Likelihood, raw: Mapping[str, Tensor]
) -> None:
    """Add the counts to the current model, given its parameters' `raw` values by name."""
    counts, kernel = panel.count.astype("int64"), likelihood.evaluator
    assert isinstance(kernel, Kernel)
    graph = partial(_scan_loglik, panel, terms, likelihood)
    by_entity = EntityLoglik(Compiled(kernel, likelihood.edges, counts, graph))
    arguments = _arguments(panel, terms, likelihood.parameters, raw)
    arguments = arguments._replace(compiled=by_entity(likelihood.pack(raw, pt)))
    variable = HarveyFernandesRV.rv_op(*arguments.flat, index=panel)
    model = pm.modelcontext(None)
    # The log-likelihood is not by row, so ArviZ gives its axis this default name.
    model.add_coords({"row": np.arange(len(panel)), f"{name}_dim_0": plain(panel.ids)})
    model.register_rv(variable, name, observed=counts, dims=("row",))


def _scan_loglik(panel: Panel, terms: Terms, likelihood: Likelihood, theta: Tensor) -> Tensor:
    """What the kernel computes from θ, as the scan's graph."""
    arguments = _arguments(panel, terms, likelihood.parameters, likelihood.unpack(theta))
    return scan_logp(pt.as_tensor(panel.count.astype("int64")), Arguments.of(*arguments.flat))


def _arguments(
    panel: Panel, terms: Terms, parameters: Parameters, raw: Mapping[str, Tensor]
) -> Arguments:
    """λ, beta0, p, q and σ as graphs of the parameters."""
    risk, variance = terms.risk, terms.risk.variance
    linear = terms.predictor(panel.covariates, parameters).graph(parameters, raw, pt)
    rate = pt.exp(pt.minimum(linear, 300))[panel.covariates.pattern] * panel.at_risk
    if walk := terms.walk:
        steps = sum(raw[block].reshape((-1, len(walk.steps))) for block in walk.blocks)
        rate *= pt.exp(cumulated(steps, pt))[panel.line, panel.step - walk.steps.start]
    beta0 = raw["beta0"][panel.dispersion_covariates.line] if terms.design.lines else raw["beta0"]
    if "dispersion" in raw:
        matrix = terms.dispersion.matrix(
            panel.dispersion_covariates, parameters.bases("dispersion")
        )
        beta0 = terms.dispersion.scaled(beta0, matrix, raw["dispersion"], pt)
    p, q = raw.get("p", variance.p), raw.get("q", variance.q)
    if q is None:
        q = pooled_q(raw["q_mean"], raw["q_sd"], raw["q_offset"])
    sigma = raw[risk.permanent_sd] if risk.permanent_sd else None
    rate = pt.specify_shape(rate, len(panel))
    beta0 = pt.specify_shape(beta0, len(panel.owner)) if beta0.ndim else beta0
    q = pt.specify_shape(q, len(risk.steps)) if variance.by_step else q
    noise = raw.get("noise")
    if noise is not None and terms.design.lines:
        noise = pt.specify_shape(noise[panel.dispersion_covariates.line], len(panel.owner))
    return checked_arguments(panel, rate, beta0, p, q, variance.steady, sigma, risk.nodes, noise)
