"""The model as a process with known parameters: simulation and exact moments."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayeshf.core.arrays import Array
from bayeshf.core.classes import check_ranges, resolve
from bayeshf.core.recursion import Dynamics
from bayeshf.core.simulation import draw_paths, draw_walk, variance_path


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
