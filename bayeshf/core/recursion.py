"""The gamma recursion, written once for NumPy and for `pytensor.scan`.

Time is the first axis of every array. A period that is not observed has a rate and a count of
zero: its update then changes nothing, and it adds nothing to the likelihood.
"""

from collections.abc import Iterator
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from bayeshf.core.arrays import Array, Tensor

# Long gaps and long runs of zeros shrink α and β geometrically. The floors keep them, and the
# β² in gradients, from underflowing. They vanish in the rounding of any ordinary value.
ALPHA_FLOOR = 1e-290
BETA_FLOOR = 1e-120


class State(NamedTuple):
    """Θ ~ Gamma(shape `alpha`, rate `beta`)."""

    alpha: Tensor
    beta: Tensor

    @property
    def mean(self) -> Tensor:
        return self.alpha / self.beta


class Dynamics(NamedTuple):
    """How Θ moves. `p[t]` and `q[t]` govern the step out of period t; time leads both."""

    beta0: Tensor
    p: Tensor
    q: Tensor
    steady: bool = False

    @property
    def prior(self) -> State:
        return State(self.beta0, self.beta0)

    def leave(self, t: int, filtered: State) -> tuple[Tensor, Tensor]:
        """The p and the effective q of the step out of period t."""
        p, q = self.p[t % len(self.p)], self.q[t % len(self.q)]
        return p, discount(filtered.beta, self.beta0, p, q, 1.0) if self.steady else q


class Period(NamedTuple):
    """One period of the filter: Θ before and after its count, and the step that follows."""

    predicted: State
    filtered: State
    p: Tensor
    q: Tensor


def update(state: State, count: Tensor, rate: Tensor) -> State:
    """Condition on `count ~ Poisson(rate Θ)`."""
    return State(state.alpha + count, state.beta + rate)


def evolve(state: State, p: Tensor, q: Tensor) -> State:
    """Step ahead: β is discounted by q, and the mean keeps a share p of its distance from 1."""
    alpha, beta = state
    q = q + (beta < BETA_FLOOR) * (1 - q)  # stopping both at once leaves the mean exact
    return State(q * (p * alpha + (1 - p) * beta) + ALPHA_FLOOR, q * beta)


def discount(beta: Tensor, beta0: Tensor, p: Tensor, q: Tensor, steady: Tensor) -> Tensor:
    """The effective q: q itself when `steady` is 0, the constant-variance rule when it is 1."""
    pull = steady * (1 - p * p)
    return q * beta0 * reciprocal((1 - pull) * beta0 + pull * beta)


@singledispatch
def reciprocal(x: Tensor) -> Tensor:
    """1 / x. PyTensor registers a version whose gradient needs no further division."""
    return 1 / x


def run_filter(counts: Array, rates: Array, dynamics: Dynamics) -> Iterator[Period]:
    """Filter `counts` and `rates`, both (time, ...), one period at a time."""
    state = State(*np.broadcast_arrays(*dynamics.prior, rates[0])[:2])
    for t, (count, rate) in enumerate(zip(counts, rates, strict=True)):
        filtered = update(state, count, rate)
        p, q = dynamics.leave(t, filtered)
        yield Period(state, filtered, p, q)
        if t + 1 < len(rates):
            state = evolve(filtered, p, q)


def nb_logpmf(count: Array, size: Array, odds: Array) -> Array:
    """Log NB(count) with mean `size * odds`. Shapes: (row,), (row, draw), (row, draw).

    Only rows with a claim pay for a special function, and only those with several for `betaln`,
    which stays accurate where a difference of two `gammaln` would cancel.
    """
    log_total = np.log1p(odds)
    out = -size * log_total
    for rows, several in ((np.flatnonzero(count == 1), False), (np.flatnonzero(count > 1), True)):
        y = count[rows, None]
        with np.errstate(divide="ignore", over="ignore"):
            ways = -np.log(y) - betaln(y, size[rows]) if several else np.log(size[rows])
            out[rows] += ways - y * np.log1p(1 / odds[rows])
    return out


def log_terms(counts: Array, rates: Array, dynamics: Dynamics) -> Array:
    """Log p(count | earlier counts) for counts (time, entity) and rates (time, entity, draw)."""
    terms = np.empty(rates.shape)
    periods = list(run_filter(counts[..., None], rates, dynamics))
    floored = False
    for t, ((alpha, beta), *_) in enumerate(periods):
        terms[t] = nb_logpmf(counts[t], alpha, rates[t] / beta)
        floored = floored or alpha[counts[t] > 0].min(initial=1.0) < 1e-80
    if floored:
        terms += _below_floors(counts, rates, periods)
    return terms


def _below_floors(counts: Array, rates: Array, periods: list[Period]) -> Array:
    """What the floors add to the terms, negated: the recursion again, on the log scale.

    The chance of a claim is proportional to α once α is tiny, so only log α needs mending.
    """
    mend = np.zeros(rates.shape)
    log_alpha, log_beta = np.log(periods[0].predicted)
    with np.errstate(divide="ignore"):
        for t, (predicted, _, p, q) in enumerate(periods):
            claimed = counts[t] > 0
            mend[t, claimed] = (log_alpha - np.log(predicted.alpha))[claimed]
            log_alpha = np.logaddexp(log_alpha, np.log(counts[t, :, None]))
            log_beta = np.logaddexp(log_beta, np.log(rates[t]))
            log_alpha = np.log(q) + np.logaddexp(np.log(p) + log_alpha, np.log1p(-p) + log_beta)
            log_beta = np.log(q) + log_beta
    return mend
