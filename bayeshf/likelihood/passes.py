"""One compiled pass of the scan over a block's cells, forwards and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from bayeshf.core import vectormath
from bayeshf.core.arrays import Array
from bayeshf.core.compiling import compiled_for_callers, made_from
from bayeshf.core.linking import linked
from bayeshf.core.recursion import State, credibility, with_noise

SOURCES = ("core/recursion", "core/vectormath", "likelihood/scan", "likelihood/numba_bridge")
"""The other modules that the machine code is made from."""


class ByCell(NamedTuple):
    """Log-likelihood terms, without the rows' y log λ − log y!, and the gradients of their sum."""

    terms: Array
    d_rate: Array
    d_beta0: Array
    d_p: Array
    d_q: Array
    d_noise: Array


class PassInput(NamedTuple):
    """What a pass takes besides the rates. The first four are (depth, width); see `Block`.

    `noise` is flat by cell. It is empty for a model without it, and so is its gradient.
    """

    claims: Array
    carry: Array
    beta0: Array
    q: Array
    p: Array
    steady: Array
    noise: Array
    weight: Array
    claimed: Array


_GRID, _SCALAR = np.zeros((0, 0)), np.zeros(())
ANY_REALS, ANY_INDICES = np.zeros(0), np.zeros(0, "uint32")
ANY_LANES = PassInput(
    _GRID, _GRID, _GRID, _GRID, _SCALAR, _SCALAR, ANY_REALS, ANY_REALS, ANY_INDICES
)
ANY_CELLS = ByCell(*[ANY_REALS] * len(ByCell._fields))
"""Examples, which give linked functions their types."""


@linked(ANY_LANES, ANY_REALS, True, result=ANY_CELLS)
@compiled_for_callers
@made_from(*SOURCES)
def one_pass(lanes: PassInput, rate: Array, gradient: bool) -> ByCell:
    """Run the scan forwards for the terms, and with `gradient` backwards for the rest."""
    shape, noise = lanes.claims.shape, lanes.noise
    added, claims = _weighted(rate, lanes.claims.ravel(), noise)
    cells = (
        added.reshape(shape),
        claims.reshape(shape),
        lanes.carry,
        lanes.beta0,
        lanes.p,
        lanes.q,
        lanes.steady,
    )
    alpha, beta = _forward(*cells)
    size, scale = _with_noise(alpha.ravel(), beta.ravel(), noise)
    terms, d_alpha, d_beta, direct = _terms(lanes, size, scale, rate, gradient)
    if not gradient:
        return ByCell(terms, terms, terms, terms, terms, terms)
    d_noise, predicted = np.empty(len(noise)), alpha.ravel()
    for i in range(len(noise)):  # back through `with_noise`
        inverse = 1 / (1 + noise[i] * (predicted[i] + 1))
        d_shrinkage = -(d_alpha[i] * size[i] + d_beta[i] * scale[i]) * inverse
        d_alpha[i], d_beta[i] = d_alpha[i] * inverse + d_shrinkage * noise[i], d_beta[i] * inverse
        d_noise[i] = d_shrinkage * (predicted[i] + 1)
    states = alpha, beta, d_alpha.reshape(shape), d_beta.reshape(shape)
    of_added, of_claims, d_beta0, d_p, d_q = _backward(*(cells + states))
    d_added, d_claims, counts = of_added.ravel(), of_claims.ravel(), lanes.claims.ravel()
    for i in range(len(noise)):  # back through `credibility`
        w = credibility(rate[i], noise[i])
        d_product = -(d_added[i] * rate[i] + d_claims[i] * counts[i]) * w * w
        direct[i] += d_added[i] * w + d_product * noise[i]
        d_noise[i] += d_product * rate[i]
    for i in range(0 if len(noise) else len(direct)):
        direct[i] += d_added[i]
    return ByCell(terms, direct, d_beta0.ravel(), d_p.ravel(), d_q.ravel(), d_noise)


@register_jitable(error_model="numpy")
def _weighted(rate: Array, claims: Array, noise: Array) -> tuple[Array, Array]:
    """w λ and w y, which are all that the scan needs to know of the noise."""
    if not len(noise):
        return rate, claims
    added, counted = np.empty(len(rate)), np.empty(len(rate))
    for i in range(len(rate)):
        w = credibility(rate[i], noise[i])
        added[i], counted[i] = w * rate[i], w * claims[i]
    return added, counted


@register_jitable(error_model="numpy")
def _with_noise(alpha: Array, beta: Array, noise: Array) -> tuple[Array, Array]:
    """The shape and the rate of each cell's Θ times its noise."""
    if not len(noise):
        return alpha, beta
    size, scale = np.empty(len(alpha)), np.empty(len(alpha))
    for i in range(len(alpha)):
        size[i], scale[i] = with_noise(State(alpha[i], beta[i]), noise[i])
    return size, scale


@register_jitable(error_model="numpy")
def _terms(
    lanes: PassInput, alpha: Array, beta: Array, rate: Array, gradient: bool
) -> tuple[Array, Array, Array, Array]:
    """The weighted negative binomial terms, and their derivatives in α, β and the rate."""
    size, weight, claims = len(rate), lanes.weight, lanes.claims.ravel()
    terms, d_alpha = np.empty(size), np.empty(size)
    d_beta, d_rate = np.empty(size), np.empty(size)
    for i in range(size):
        d_alpha[i] = -weight[i] * vectormath.log1p(rate[i] / beta[i])
        terms[i] = alpha[i] * d_alpha[i]
    _add_claims_terms(terms, lanes, alpha, beta, rate)
    if gradient:
        for i in range(size):
            share = weight[i] / (beta[i] + rate[i])
            d_rate[i] = -share * (alpha[i] + claims[i])
            d_beta[i] = share * (alpha[i] * rate[i] / beta[i] - claims[i])
        for i in lanes.claimed:
            d_alpha[i] += weight[i] * vectormath.claims_slope(alpha[i], claims[i])
    return terms, d_alpha, d_beta, d_rate


@register_jitable(error_model="numpy")
def _add_claims_terms(
    terms: Array, lanes: PassInput, alpha: Array, beta: Array, rate: Array
) -> None:
    """Add log(Γ(α + y) / Γ(α) / (β + λ)^y) to the terms of the cells with claims.

    Those cells are copied side by side first, so that their logarithms vectorise.
    """
    size, claims = len(lanes.claimed), lanes.claims.ravel()
    shape, total, count, term = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for j, i in enumerate(lanes.claimed):
        shape[j], total[j], count[j] = alpha[i], beta[i] + rate[i], claims[i]
    for j in range(size):
        term[j] = vectormath.first_claims_term(shape[j], total[j], count[j])
    for j, i in enumerate(lanes.claimed):
        if count[j] > vectormath.FACTORS:
            term[j] += vectormath.further_claims_term(shape[j], total[j], count[j])
        terms[i] += lanes.weight[i] * term[j]


def _from_graph(name: str) -> Callable[..., Any]:
    """A function of `numba_bridge`. Its graph is made only when Numba comes to compile a call."""

    def placeholder(*arguments: Any) -> Any:
        raise NotImplementedError("Only compiled code calls this.")

    def build(*arguments: Any) -> Any:
        from bayeshf.likelihood.numba_bridge import functions

        return functions()[name]

    overload(placeholder, strict=False)(build)
    return placeholder


_forward, _backward = _from_graph("forward"), _from_graph("backward")
