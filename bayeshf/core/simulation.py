"""Forward simulation of the model, and its exact moments."""

from collections.abc import Callable, Iterator

import numpy as np

from bayeshf.core.arrays import Array, Tensor, sum_by
from bayeshf.core.layout import Grid, blocks
from bayeshf.core.mixture import nb_quantile
from bayeshf.core.recursion import Dynamics, State, evolve, run_filter, update

LARGEST_MEAN = 1e15
"""Poisson means stop here. Vague priors reach further, beyond what a 64-bit count can hold."""
_RARE, _LARGEST_INVERTED = 0.3, 100


def poisson(rng: np.random.Generator, mean: Array) -> Array:
    return rng.poisson(np.minimum(mean, LARGEST_MEAN))


def beta_share(rng: np.random.Generator, a: Tensor, b: Tensor) -> Array:
    """Beta(a, b), which is exactly 0 where a is 0 and exactly 1 where b is 0."""
    a, b = np.broadcast_arrays(a, b)
    share = np.array(b <= 0, dtype=float)
    inside = (a > 0) & (b > 0)
    share[inside] = rng.beta(a[inside], b[inside])
    return share


def draw_walk(rng: np.random.Generator, sd: float, shape: tuple[int, ...]) -> Array:
    """Random walks along the last axis, each starting at 0."""
    if not 0 <= sd < np.inf:
        raise ValueError(f"The scale of a walk is 0 or more, not {sd}.")
    levels = np.cumsum(sd * rng.standard_normal(shape), axis=-1)
    return levels - levels[..., :1]


def negative_binomial(rng: np.random.Generator, size: Array, odds: Array) -> Array:
    """Poisson counts of gamma means. Rare ones come faster by inversion, as most are 0."""
    mean = size * odds
    if mean.mean() > _RARE or mean.max() > _LARGEST_INVERTED:
        return poisson(rng, rng.standard_gamma(size) * odds)
    uniform, counts = rng.random(mean.shape), np.zeros(mean.shape, np.int64)
    some = np.flatnonzero(uniform < mean)  # the chance of any claim is at most the mean
    level, size, odds = (values.ravel()[some] for values in (uniform, size, odds))
    counts.ravel()[some] = nb_quantile(1 - level, size, odds)
    return counts


def draw_counts(
    rng: np.random.Generator,
    grid: Grid,
    rates: Callable[[Array], Array],
    paths: int,
    dynamics: Dynamics,
    state: State | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Blocks of a grid's rows: their places in `grid.row`, and their counts as (row, path).

    `rates` gives those of some such places. Each period's draws feed the next's.
    """
    periods, histories = grid.step.shape
    state = dynamics.prior if state is None else state
    for t in range(periods):
        part, column = grid.period(t)
        alpha, beta = (np.broadcast_to(values, (histories, paths)) for values in state)
        shared, last = (column[1:] == column[:-1]).any(), t + 1 == periods
        theta = rng.standard_gamma(alpha) / beta if shared else None
        claims, total = np.zeros((2, histories, paths))
        for block in blocks(len(column), paths) if len(column) else ():
            at, own = part.start + block, column[block]
            rate = rates(at)
            if theta is None:
                counts = negative_binomial(rng, alpha[own], rate / beta[own])
            else:
                counts = poisson(rng, rate * theta[own])
            yield at, counts
            if not last:
                claims += sum_by(counts, own, histories)
                total += sum_by(rate, own, histories)
        if not last:
            state = update(state, claims, total)
            state = evolve(state, *dynamics.leave(t, state))


def draw_paths(rng: np.random.Generator, rates: Array, dynamics: Dynamics) -> tuple[Array, Array]:
    """(Θ, Y), each shaped like `rates`, from the state equation Θ' = Θ B / q + noise."""
    state = State(*np.broadcast_arrays(*dynamics.prior, rates[0])[:2])
    thetas, counts = np.empty(rates.shape), np.empty(rates.shape, np.int64)
    theta = rng.standard_gamma(state.alpha) / state.beta
    for t, rate in enumerate(rates):
        thetas[t], counts[t] = theta, poisson(rng, rate * theta)
        state = update(state, counts[t], rate)
        p, q = dynamics.leave(t, state)
        q = np.minimum(q, 1.0)  # the constant-variance rule can round to just above 1
        kept = beta_share(rng, p * q * state.alpha, (1 - p * q) * state.alpha)
        noise = rng.standard_gamma(q * (1 - p) * state.beta) / (q * state.beta)
        theta = theta * kept / q + noise
        state = evolve(state, p, q)
    return thetas, counts


def variance_path(rates: Array, dynamics: Dynamics) -> Array:
    """Var(Θ_t), shaped like `rates`: V' = 1 / (q β) + p² (V − 1 / β), with β after the update."""
    path = np.empty(rates.shape)
    variance = 1 / dynamics.beta0
    for t, (_, filtered, p, q) in enumerate(run_filter(rates, rates, dynamics)):
        path[t] = variance
        variance = 1 / (q * filtered.beta) + p**2 * (variance - 1 / filtered.beta)
    return path
