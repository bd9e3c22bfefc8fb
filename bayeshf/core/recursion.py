"""The gamma recursion, written once for NumPy, Numba and `pytensor.scan`.

Time is the first axis of every array. A period that is not observed has a rate and a count of
zero: its update then changes nothing, and it adds nothing to the likelihood.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.special import betaln

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.compiling import compiled_for_threads

# Long gaps and long runs of zeros shrink α and β geometrically. The floors keep them, and the
# β² in gradients, from underflowing. They vanish in the rounding of any ordinary value.
# They are typed, or PyTensor's floatX=float32 would round them to 0.
ALPHA_FLOOR = np.float64(1e-290)
BETA_FLOOR = np.float64(1e-120)

NO_NOISE = np.zeros(1)

_also_in_numba = register_jitable(error_model="numpy", forceinline=True)


class State(NamedTuple):
    """Θ ~ Gamma(shape `alpha`, rate `beta`)."""

    alpha: Tensor
    beta: Tensor

    @property
    def mean(self) -> Tensor:
        return self.alpha / self.beta


class Dynamics(NamedTuple):
    """How Θ moves. `p[t]` and `q[t]` govern the step out of period t; time leads both.

    `noise` is the variance v of a white noise on each period's rate. It is shaped like beta0.
    """

    beta0: Tensor
    p: Tensor
    q: Tensor
    steady: bool = False
    noise: Array = NO_NOISE

    @property
    def prior(self) -> State:
        return State(self.beta0, self.beta0)

    def map(self, function: Callable[[Array], Array]) -> "Dynamics":
        """The dynamics with `function` applied to each parameter's array."""
        beta0, p, q, noise = map(function, (self.beta0, self.p, self.q, self.noise))
        return Dynamics(beta0, p, q, self.steady, noise if self.noise.any() else NO_NOISE)

    def with_noise(self, state: State) -> State:
        """The gamma law of Θ times the period's noise, under which its count is Poisson."""
        return with_noise(state, self.noise) if self.noise.any() else state

    def weighted(self, count: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """w y and w λ, which are what a period adds to α and to β."""
        if not self.noise.any():
            return count, rate
        weight = credibility(rate, self.noise)
        return weight * count, weight * rate

    def leave(self, t: int, filtered: State) -> tuple[Tensor, Tensor]:
        """The p and the effective q of the step out of period t."""
        p, q = self.p[t % len(self.p)], self.q[t % len(self.q)]
        return p, discount(filtered.beta, self.beta0, p, q, 1.0) if self.steady else q


class Window(NamedTuple):
    """What the filter reads: counts (time, history), and rates (time, history, draw)."""

    counts: Array
    rates: Array
    dynamics: Dynamics

    def head(self, periods: int) -> "Window":
        """The window of its first periods."""
        return Window(self.counts[:periods], self.rates[:periods], self.dynamics)


class Period(NamedTuple):
    """One period of the filter: Θ before and after its count, and the step that follows."""

    predicted: State
    filtered: State
    p: Tensor
    q: Tensor


@_also_in_numba
def update(state: State, count: Tensor, rate: Tensor) -> State:
    """Condition on y ~ Poisson(λ Θ): α' = α + y and β' = β + λ."""
    return State(state.alpha + count, state.beta + rate)


@_also_in_numba
def with_noise(state: State, noise: Tensor) -> State:
    """The gamma with the two moments of Θ times a noise of variance v.

    It has the same mean, and the shape α / (1 + v (α + 1)).
    """
    shrinkage = 1 + noise * (state.alpha + 1)
    return State(state.alpha / shrinkage, state.beta / shrinkage)


@_also_in_numba
def credibility(rate: Tensor, noise: Tensor) -> Tensor:
    """Bühlmann and Straub's weight of a period's count and rate: w = 1 / (1 + v λ)."""
    return 1 / (1 + noise * rate)


@_also_in_numba
def evolve(state: State, p: Tensor, q: Tensor) -> State:
    """Step to the next period: α' = q (p α + (1 − p) β) and β' = q β."""
    alpha, beta = state
    q = q + (beta < BETA_FLOOR) * (1 - q)  # stopping both at once leaves the mean exact
    return State(q * (p * alpha + (1 - p) * beta) + ALPHA_FLOOR, q * beta)


@_also_in_numba
def discount(beta: Tensor, beta0: Tensor, p: Tensor, q: Tensor, steady: Tensor) -> Tensor:
    """The effective q: q itself, or beta0 / (p² beta0 + (1 − p²) β) where `steady` is 1."""
    renewed = steady * (1 - p * p)
    return q * beta0 / ((1 - renewed) * beta0 + renewed * beta)


@_also_in_numba
def advance(
    predicted: State,
    count: Tensor,
    rate: Tensor,
    beta0: Tensor,
    p: Tensor,
    q: Tensor,
    steady: Tensor,
) -> State:
    """Take in a period's count, and step to the next period."""
    filtered = update(predicted, count, rate)
    return evolve(filtered, p, discount(filtered.beta, beta0, p, q, steady))


def run_filter(counts: Array, rates: Array, dynamics: Dynamics) -> Iterator[Period]:
    """Filter `counts` and `rates`, both (time, ...), one period at a time."""
    state = State(*np.broadcast_arrays(*dynamics.prior, rates[0])[:2])
    for t, (count, rate) in enumerate(zip(counts, rates, strict=True)):
        filtered = update(state, *dynamics.weighted(count, rate))
        p, q = dynamics.leave(t, filtered)
        yield Period(state, filtered, p, q)
        if t + 1 < len(rates):
            state = evolve(filtered, p, q)


def predicted_states(counts: Array, rates: Array, dynamics: Dynamics) -> State:
    """Θ before each period's count, as (time, entity, draw), by a compiled filter.

    `counts` is (time, entity) and `rates` (time, entity, draw).
    """
    return _states(counts, rates, dynamics, kept=len(rates))


def last_predicted_state(counts: Array, rates: Array, dynamics: Dynamics) -> State:
    """The last of `predicted_states`. Without the others, the work stays in the CPU's cache."""
    alpha, beta = _states(counts, rates, dynamics, kept=2)
    return State(alpha[(len(rates) - 1) % 2], beta[(len(rates) - 1) % 2])


def as_arrays(counts: Array, rates: Array, dynamics: Dynamics) -> tuple[Any, ...]:
    """The counts, the rates and the dynamics as compiled loops take them: one value a draw."""

    def along_draws(values: Tensor, ndim: int) -> Array:
        shape = np.broadcast_shapes(np.shape(values), (1,) * (ndim - 1) + rates.shape[-1:])
        return np.array(np.broadcast_to(values, shape), float, order="C")

    beta0, p, q, steady, noise = dynamics
    parameters = along_draws(beta0, 2), along_draws(p, 3), along_draws(q, 3), float(steady)
    return counts.astype(float), np.ascontiguousarray(rates), *parameters, along_draws(noise, 2)


def _states(counts: Array, rates: Array, dynamics: Dynamics, kept: int) -> State:
    alpha, beta = np.empty((2, kept, *rates.shape[1:]))
    _fill_states(alpha, beta, *as_arrays(counts, rates, dynamics))
    return State(alpha, beta)


@compiled_for_threads
def _fill_states(
    alpha: Array,
    beta: Array,
    counts: Array,
    rates: Array,
    beta0: Array,
    p: Array,
    q: Array,
    steady: float,
    noise: Array,
) -> None:
    """Run the filter, and write each period's predicted state into `alpha` and `beta`.

    If those have too few periods, later ones overwrite the earlier in turn. An axis of length 1 in
    `beta0`, `p` or `q` stands for all entities, or all periods.
    """
    periods, entities, draws = rates.shape
    for i in range(entities):
        prior, variance = beta0[i % len(beta0)], noise[i % len(noise)]
        noisy = variance.any()
        for d in range(draws):
            alpha[0, i, d] = beta[0, i, d] = prior[d]
        for t in range(periods - 1):
            p_now, q_now = p[t % len(p), i % p.shape[1]], q[t % len(q), i % q.shape[1]]
            now, following = t % len(alpha), (t + 1) % len(alpha)
            shapes, scales, count, rate = alpha[now, i], beta[now, i], counts[t, i], rates[t, i]
            next_shapes, next_scales = alpha[following, i], beta[following, i]
            for d in range(draws):
                state = State(shapes[d], scales[d])
                w = credibility(rate[d], variance[d]) if noisy else 1.0
                next_shapes[d], next_scales[d] = advance(
                    state, w * count, w * rate[d], prior[d], p_now[d], q_now[d], steady
                )


def nb_logpmf(count: Array, size: Array, odds: Array) -> Array:
    """The negative binomial's log probability, with the mean `size * odds`.

    It is −log y − log B(y, size) − y log(1 + 1 / odds) − size log(1 + odds), for `count` by row and
    the others by (row, draw). Unlike the kernel's terms in `vectormath`, this form keeps its
    precision for counts of 10¹² and sizes of 10⁻²⁹⁰.
    """
    out = np.log1p(odds)
    out *= size
    np.negative(out, out=out)
    for rows, several in ((np.flatnonzero(count == 1), False), (np.flatnonzero(count > 1), True)):
        y = count[rows, None]
        with np.errstate(divide="ignore", over="ignore"):
            ways = -np.log(y) - betaln(y, size[rows]) if several else np.log(size[rows])
            out[rows] += ways - y * np.log1p(1 / odds[rows])
    return out


def log_terms(counts: Array, rates: Array, dynamics: Dynamics) -> Array:
    """Log p(count | earlier counts) for counts (time, entity) and rates (time, entity, draw)."""
    alpha, beta = dynamics.with_noise(predicted_states(counts, rates, dynamics))
    odds, by_cell = np.divide(rates, beta, out=beta), (counts.size, -1)
    terms = nb_logpmf(counts.ravel(), alpha.reshape(by_cell), odds.reshape(by_cell))
    terms = terms.reshape(rates.shape)
    if alpha[counts > 0].min(initial=1.0) < 1e-80:
        terms += _below_floors(counts, rates, dynamics)
    return terms


def _below_floors(counts: Array, rates: Array, dynamics: Dynamics) -> Array:
    """What the floors add to the terms, negated: the recursion again, on the log scale.

    The chance of a claim is proportional to α once α is tiny, so only log α needs mending.
    """
    correction, periods = (
        np.zeros(rates.shape),
        list(run_filter(counts[..., None], rates, dynamics)),
    )
    log_alpha, log_beta = np.log(periods[0].predicted)
    with np.errstate(divide="ignore"):
        for t, (predicted, _, p, q) in enumerate(periods):
            claimed = counts[t] > 0
            correction[t, claimed] = (log_alpha - np.log(predicted.alpha))[claimed]
            count, rate = dynamics.weighted(counts[t, :, None], rates[t])
            log_alpha = np.logaddexp(log_alpha, np.log(count))
            log_beta = np.logaddexp(log_beta, np.log(rate))
            log_alpha = np.log(q) + np.logaddexp(np.log(p) + log_alpha, np.log1p(-p) + log_beta)
            log_beta = np.log(q) + log_beta
    return correction
