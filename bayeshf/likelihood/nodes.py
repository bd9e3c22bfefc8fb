"""A block's log-likelihood with the permanent factor integrated out: one pass for each node."""

import math

import numpy as np
from numba.extending import register_jitable

from bayeshf.core import quadrature, vectormath
from bayeshf.core.arrays import Array
from bayeshf.core.compiling import compiled_for_callers, made_from
from bayeshf.core.linking import linked
from bayeshf.core.quadrature import STENCIL, Placement, log_factor
from bayeshf.likelihood.blocks import REALS, Block
from bayeshf.likelihood.inputs import KernelInput, exp, filled, gather_back, inner
from bayeshf.likelihood.passes import (
    ANY_CELLS,
    ANY_INDICES,
    ANY_LANES,
    ANY_REALS,
    ByCell,
    PassInput,
    one_pass,
)

SOURCES = (
    *(f"core/{name}" for name in ("classes", "linking", "quadrature", "vectormath")),
    *(f"likelihood/{name}" for name in ("blocks", "inputs", "nodes", "passes")),
)
"""The modules that the machine code is made from."""
_ANY_BLOCK = Block(*[ANY_REALS] * REALS, *[ANY_INDICES] * (len(Block._fields) - REALS))
_ANY_INPUT = KernelInput(*[ANY_REALS] * len(KernelInput._fields))
_one_pass = one_pass.call


@linked(
    _ANY_BLOCK,
    ANY_LANES,
    ANY_REALS,
    ANY_REALS,
    _ANY_INPUT,
    _ANY_INPUT,
    result=(ANY_CELLS, ANY_REALS),
)
@compiled_for_callers
@made_from(*SOURCES)
def integrated(
    block: Block,
    lanes: PassInput,
    rate: Array,
    beta0: Array,
    given: KernelInput,
    grad: KernelInput,
) -> tuple[ByCell, Array]:
    """Integrate U out. Returns the gradients by cell, and the log-likelihood by entity.

    A gradient is the mean of the nodes' gradients, weighted by each entity's posterior.
    """
    sigma, nodes, entities = given.permanent_sd[0], len(block.rule) // 2, len(block.sharing)
    claims, centre, scale = _place_nodes(block, lanes, rate, beta0, sigma)
    passes, masses = [], np.empty((nodes, entities))
    for k in range(nodes):
        z = _shifted(centre, scale, block.rule[k])
        loglik, factor, found = _at_node(block, lanes, rate, claims, sigma, z, np.bool_(True))
        for e in range(entities):
            masses[k, e] = quadrature.log_mass(loglik[e], z[e], scale[e], block.rule[nodes + k], np)
        passes.append((z, factor, found))
    marginal = _normalise(masses, block.sharing)

    size, d_sigma = len(rate), 0.0
    mean = ByCell(
        filled(size, 0.0),
        filled(size, 0.0),
        filled(size, 0.0),
        filled(size, 0.0),
        filled(size, 0.0),
        filled(len(lanes.noise), 0.0),
    )
    for k in range(nodes):
        z, factor, found = passes[k]
        for i in range(size):
            e = block.owner[i]
            weight = masses[k, e]
            d_rate = weight * factor[e] * found.d_rate[i]
            d_sigma += d_rate * rate[i] * (z[e] - sigma)
            mean.d_rate[i] += d_rate
            mean.d_beta0[i] += weight * found.d_beta0[i]
            mean.d_p[i] += weight * found.d_p[i]
            mean.d_q[i] += weight * found.d_q[i]
        for i in range(len(lanes.noise)):
            mean.d_noise[i] += masses[k, block.owner[i]] * found.d_noise[i]
        for e in range(entities):
            d_sigma += masses[k, e] * block.sharing[e] * claims[e] * (z[e] - sigma)
    grad.permanent_sd[0] += d_sigma
    return mean, marginal


@inner
def _place_nodes(
    block: Block, lanes: PassInput, rate: Array, beta0: Array, sigma: float
) -> tuple[Array, Array, Array]:
    """Each entity's claims, and the centre and the scale of its nodes."""
    histories, entities = len(block.entity), len(block.sharing)
    counted, expected = filled(histories, 0.0), filled(histories, 0.0)
    gather_back(block.claims, block.history, counted)
    gather_back(rate, block.history, expected)
    claims, precision, weighted_sum = (
        filled(entities, 0.0),
        filled(entities, 0.0),
        filled(entities, 0.0),
    )
    for h in range(histories):
        reading = quadrature.evidence(counted[h], expected[h], beta0[min(h, len(beta0) - 1)], np)
        claims[block.entity[h]] += counted[h]
        precision[block.entity[h]] += reading[0]
        weighted_sum[block.entity[h]] += reading[1]
    centre, scale = np.empty(entities), np.empty(entities)
    for e in range(entities):
        centre[e], scale[e] = quadrature.first_guess(sigma, precision[e], weighted_sum[e])
    at = np.empty((len(STENCIL), entities))
    left = filled(entities, float(quadrature.NEWTON_STEPS))
    for _ in range(quadrature.MOST_NEWTON_STEPS):
        for k in range(len(STENCIL)):
            z = _shifted(centre, scale, STENCIL[k])
            found = _at_node(block, lanes, rate, claims, sigma, z, np.bool_(False))[0]
            for e in range(entities):
                at[k, e] = found[e]
        unsettled = 0.0
        for e in range(entities):
            if left[e] > 0:
                now = Placement(centre[e], scale[e])
                moved = quadrature.newton_step(now, sigma, at[0, e], at[1, e], at[2, e], np)
                centre[e], scale[e] = moved
                left[e] = quadrature.steps_left(left[e], now, moved, np)
                unsettled += left[e]
        if not unsettled:
            break
    return claims, centre, scale


@inner
def _shifted(centre: Array, scale: Array, point: float) -> Array:
    z = np.empty(len(centre))
    for e in range(len(z)):
        z[e] = centre[e] + scale[e] * point
    return z


@inner
def _at_node(
    block: Block,
    lanes: PassInput,
    rate: Array,
    claims: Array,
    sigma: float,
    z: Array,
    gradient: bool,
) -> tuple[Array, Array, ByCell]:
    """Each entity's log-likelihood and U at its z, and the pass that gave them."""
    logged, scaled, loglik = np.empty(len(z)), np.empty(len(rate)), filled(len(z), 0.0)
    for e in range(len(z)):
        logged[e] = log_factor(sigma, z[e])
    factor = exp(logged)
    for i in range(len(rate)):
        scaled[i] = rate[i] * factor[block.owner[i]]
    found = _one_pass((lanes, scaled, gradient))
    gather_back(found.terms, block.owner, loglik)
    for e in range(len(z)):
        loglik[e] = loglik[e] / block.sharing[e] + claims[e] * logged[e]
    return loglik, factor, found


@register_jitable(error_model="numpy")
def _normalise(masses: Array, sharing: Array) -> Array:
    """Turn log masses (node, entity) into probabilities. Returns the weighted log of their sum."""
    largest, total = filled(len(sharing), -np.inf), filled(len(sharing), 0.0)
    for row in masses:
        for e in range(len(row)):
            largest[e] = max(largest[e], row[e])
    for row in masses:
        for e in range(len(row)):
            row[e] = vectormath.exp(row[e] - largest[e])
            total[e] += row[e]
    for row in masses:
        for e in range(len(row)):
            row[e] /= total[e]
    for e in range(len(total)):
        total[e] = sharing[e] * (largest[e] + math.log(total[e]))
    return total
