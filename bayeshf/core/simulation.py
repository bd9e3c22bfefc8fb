"""The model as a process with known parameters: forward simulation and exact moments."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayeshf.core.arrays import Array, Tensor, sum_by
from bayeshf.core.classes import check_ranges, resolve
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
    """Draw Poisson counts of gamma means, or by inversion where most are 0."""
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
    """Simulate a grid's counts period by period, each given the ones before it.

    Yields blocks of rows: their places in `grid.row`, and their counts as (row, path). `rates`
    gives λ for some such places.
    """
    periods, histories = grid.step.shape
    state = dynamics.prior if state is None else state
    for t in range(periods):
        part, column = grid.period(t)
        alpha, beta = (
            np.broadcast_to(values, (histories, paths)) for values in dynamics.with_noise(state)
        )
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
            state = update(state, *dynamics.weighted(claims, total))
            state = evolve(state, *dynamics.leave(t, state))


def draw_paths(rng: np.random.Generator, rates: Array, dynamics: Dynamics) -> tuple[Array, Array]:
    """Draw Θ and Y, each shaped like `rates`, by the state equation Θ' = Θ B / q + noise."""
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


class Paths(NamedTuple):
    """The result of `simulate`.

    Attributes
    ----------
    theta, counts : array
        The risk factors and the counts. Time is the last axis.
    """

    theta: Array
    counts: Array


class Moments(NamedTuple):
    """The result of `moments`.

    Attributes
    ----------
    theta_mean, theta_variance, count_mean, count_variance : array
        Of Θ and of the count, before any count is seen. Time is the last axis.
    """

    theta_mean: Array
    theta_variance: Array
    count_mean: Array
    count_variance: Array


def simulate(
    rate: ArrayLike,
    beta0: ArrayLike,
    *,
    variance: str | None = None,
    p: ArrayLike | None = None,
    q: ArrayLike | None = None,
    q_star: ArrayLike | None = None,
    q_star_star: ArrayLike | None = None,
    calendar_sd: float = 0.0,
    paths: int | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> Paths:
    """Draw (Θ, Y) through the state equation Θ' = Θ B / q + noise, B beta and noise gamma.

    Parameters
    ----------
    rate : array
        λ, as (time,) or (entity, time). Zero marks a period that is not observed, and an entity's
        clock starts at its first positive rate.
    beta0 : float or array
        One number, or one for each entity.
    variance : str, optional
        A class, as for `Model`. Without it, give both p and q.
    p : float or array, optional
        Where the class leaves it free. It broadcasts against (entity, step), where step t leads
        from period t to period t + 1.
    q : float or array, optional
        Like `p`.
    q_star : float or array, optional
        The paper's q*, which is p q. With `q_star_star` it replaces `variance`, `p` and `q`.
    q_star_star : float or array, optional
        The paper's q**, which is q.
    calendar_sd : float
        The scale of a random walk in log λ that all entities of a path share. It starts at 0.
    paths : int, optional
        Repeat everything this many times, along a new first axis.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    Paths
        `theta` and `counts`, with time on the last axis.

    Examples
    --------
    >>> hf.simulate([1.0] * 50, 3, variance="constant", p=0.9, paths=5000).theta.shape
    (5000, 50)
    """
    rates = np.asarray(rate, float)
    if paths is not None:
        rates = np.broadcast_to(rates, (paths, *rates.shape))
    rng = np.random.default_rng(random_seed)
    if calendar_sd:
        shape = [paths or 1, *[1] * (rates.ndim - 2), rates.shape[-1]][-rates.ndim :]
        rates = rates * np.exp(draw_walk(rng, calendar_sd, tuple(shape)))
    rates, dynamics = _prepare(rates, beta0, *resolve(variance, p, q, q_star, q_star_star))
    drawn = draw_paths(rng, rates, dynamics)
    return Paths(*(np.moveaxis(values, 0, -1) for values in drawn))


def moments(
    rate: ArrayLike,
    beta0: ArrayLike,
    *,
    variance: str | None = None,
    p: ArrayLike | None = None,
    q: ArrayLike | None = None,
    q_star: ArrayLike | None = None,
    q_star_star: ArrayLike | None = None,
) -> Moments:
    """The exact mean and variance paths of what `simulate` draws, for the same arguments.

    E Θ = 1, E Y = λ and Var Y = λ + λ² V, where V₁ = 1 / beta0 and V' = 1 / (q β) + p² (V − 1 / β).

    Parameters
    ----------
    rate : array
        λ, as (time,) or (entity, time). Zero marks a period that is not observed, and an entity's
        clock starts at its first positive rate.
    beta0 : float or array
        One number, or one for each entity.
    variance : str, optional
        A class, as for `Model`. Without it, give both p and q.
    p : float or array, optional
        Where the class leaves it free. It broadcasts against (entity, step), where step t leads
        from period t to period t + 1.
    q : float or array, optional
        Like `p`.
    q_star : float or array, optional
        The paper's q*, which is p q. With `q_star_star` it replaces `variance`, `p` and `q`.
    q_star_star : float or array, optional
        The paper's q**, which is q.

    Returns
    -------
    Moments
        `theta_mean`, `theta_variance`, `count_mean` and `count_variance`.

    Examples
    --------
    >>> hf.moments([1.0, 1.0], 2, variance="increasing", q=0.5).theta_variance.round(3)
    array([0.5  , 0.833])
    """
    rate = np.array(rate, float)
    rates, dynamics = _prepare(rate, beta0, *resolve(variance, p, q, q_star, q_star_star))
    path = np.moveaxis(variance_path(rates, dynamics), 0, -1)
    return Moments(np.ones(path.shape), path, rate, rate + rate**2 * path)


def _prepare(
    rate: Array, beta0: ArrayLike, p: ArrayLike, q: ArrayLike, steady: bool
) -> tuple[Array, Dynamics]:
    """Check the arguments and put time first."""
    if rate.ndim == 0 or not rate.size or not np.all((rate >= 0) & (rate < np.inf)):
        raise ValueError("`rate` needs a finite value of 0 or more for each period, time last.")
    check_ranges(beta0, p, q)

    def by_step(value: ArrayLike) -> Array:
        value = np.atleast_1d(np.asarray(value, float))
        periods = rate.shape[-1]
        if value.shape[-1] not in (1, periods - 1, periods):
            raise ValueError(
                f"{periods} periods need {periods - 1} steps on the last axis of p and q, "
                f"not {value.shape[-1]}. For one value an entity, use the shape (entity, 1)."
            )
        step = np.minimum(np.arange(periods), value.shape[-1] - 1)
        return np.moveaxis(np.broadcast_to(value[..., step], rate.shape), -1, 0)

    rates = np.moveaxis(rate, -1, 0)
    started = np.cumsum(rates, axis=0) > 0
    p, q = (np.where(started, by_step(value), 1.0) for value in (p, q))
    return rates, Dynamics(np.asarray(beta0, float), p, q, steady)
