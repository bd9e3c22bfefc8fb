"""One compiled pass of the scan over a block's cells, forwards and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from bayeshf.core import vectormath
from bayeshf.core.arrays import Array
from bayeshf.core.compiling import compiled_for_callers, made_from
from bayeshf.core.linking import linked

SOURCES = ("core/recursion", "core/vectormath", "likelihood/scan", "likelihood/numba_bridge")
"""The other modules that the machine code is made from."""


class ByCell(NamedTuple):
    """Log-likelihood terms, without the rows' y log λ − log y!, and the gradients of their sum."""

    terms: Array
    d_rate: Array
    d_beta0: Array
    d_p: Array
    d_q: Array


class PassInput(NamedTuple):
    """What a pass takes besides the rates. The first four are (depth, width); see `Block`."""

    claims: Array
    carry: Array
    beta0: Array
    q: Array
    p: Array
    steady: Array
    weight: Array
    claimed: Array


_GRID, _SCALAR = np.zeros((0, 0)), np.zeros(())
ANY_REALS, ANY_INDICES = np.zeros(0), np.zeros(0, "uint32")
ANY_LANES = PassInput(_GRID, _GRID, _GRID, _GRID, _SCALAR, _SCALAR, ANY_REALS, ANY_INDICES)
ANY_CELLS = ByCell(*[ANY_REALS] * len(ByCell._fields))
"""Examples, which give linked functions their types."""


@linked(ANY_LANES, ANY_REALS, True, result=ANY_CELLS)
@compiled_for_callers
@made_from(*SOURCES)
def one_pass(lanes: PassInput, rate: Array, gradient: bool) -> ByCell:
    """Run the scan forwards for the terms, and with `gradient` backwards for the rest."""
    shape = lanes.claims.shape
    cells = (
        rate.reshape(shape),
        lanes.claims,
        lanes.carry,
        lanes.beta0,
        lanes.p,
        lanes.q,
        lanes.steady,
    )
    alpha, beta = _forward(*cells)
    terms, d_alpha, d_beta, direct = _terms(lanes, alpha.ravel(), beta.ravel(), rate, gradient)
    if not gradient:
        return ByCell(terms, terms, terms, terms, terms)
    states = alpha, beta, d_alpha.reshape(shape), d_beta.reshape(shape)
    later, d_beta0, d_p, d_q = _backward(*(cells + states))
    through_states = later.ravel()
    for i in range(len(direct)):
        direct[i] += through_states[i]
    return ByCell(terms, direct, d_beta0.ravel(), d_p.ravel(), d_q.ravel())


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
