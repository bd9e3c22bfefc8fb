"""The predictive distributions of some rows, and what is made of them a chunk at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayeshf.core.arrays import Array, sum_by
from bayeshf.core.mixture import Counts, average, chosen_at, variance
from bayeshf.core.recursion import State, nb_logpmf
from bayeshf.core.simulation import poisson

type Columns = dict[str, Array]


class RowForecasts(NamedTuple):
    """Some rows, each array being (row, component).

    Attributes
    ----------
    state
        The gamma law of the whole risk factor U Θ, times any noise. It mixes over draws, over
        values of U and, further than a step ahead, over simulated counts in between.
    theta_mean, theta_variance
        Its moments, which are exact given each draw and U.
    weight
        The probability of each component.
    history, entity
        By row. Rows of one history share their Θ, and rows of one entity their U.
    branches
        Components run over the nodes of U, then over draws, then over so many simulated paths.
    group
        If the rows are the lines of fewer rows of the user's, which of those each belongs to.
    """

    position: Array
    rate: Array
    state: State
    theta_mean: Array
    theta_variance: Array
    weight: Array
    history: Array
    entity: Array
    group: Array | None = None
    branches: int = 1

    @property
    def counts(self) -> Counts:
        return Counts(self.state.alpha, self.rate / self.state.beta, self.weight)

    def average(self, values: Array) -> Array:
        return average(values, self.weight)

    def moments(self) -> Columns:
        """Each row's `prior_mean` E λ, `mean` E λ U Θ, their ratio, and the count's sd."""
        means = self.rate * self.theta_mean
        prior_mean, mean = self.average(self.rate), self.average(means)
        within = self.average(self.rate**2 * self.theta_variance)
        factor = np.divide(
            mean, prior_mean, out=self.average(self.theta_mean), where=prior_mean > 0
        )
        sd = np.sqrt(mean + within + variance(means, self.weight))
        return {"prior_mean": prior_mean, "factor": factor, "mean": mean, "sd": sd}

    def by_draw(self, draws: int) -> tuple[Array, Array]:
        """λ and the mean of U Θ, each as (row, draw)."""
        shape = len(self.position), -1, draws, self.branches
        weighted = (self.weight * self.theta_mean).reshape(shape).sum(axis=(1, 3))
        factor = weighted / self.weight.reshape(shape).sum(axis=(1, 3))
        return self.rate.reshape(shape)[:, 0, :, 0], factor

    def loglik_by_draw(self, count: Array, draws: int) -> Array:
        """log p(count | the earlier periods, a draw) as (row, draw), with U integrated out."""
        terms = nb_logpmf(count, self.state.alpha, self.rate / self.state.beta)
        by_node = len(count), -1, draws
        return logsumexp(terms.reshape(by_node), 1, self.weight.reshape(by_node) * draws)

    def drawn(self, rng: np.random.Generator, step: Array, draws: int, copies: int) -> Array:
        """Draw counts (row, path) one step ahead, with so many paths for each draw.

        The rows of one `step` share their entity's node of U, and their history's Θ.
        """

        def groups(owner: Array) -> tuple[Array, Array]:
            keys = np.column_stack([owner, step])
            return np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]

        draw = np.repeat(np.arange(draws), copies)
        component = np.broadcast_to(draw, (len(step), len(draw)))
        if self.weight.shape[1] > draws:
            first, group = groups(self.entity)
            by_draw = self.weight[first].reshape(len(first), -1, draws).swapaxes(1, 2) * draws
            levels = rng.random((len(first) * draws, copies))
            node = chosen_at(by_draw.reshape(len(levels), -1), levels).reshape(len(first), -1)
            component = draw + draws * node[group]
        rate, alpha, beta = (np.take_along_axis(x, component, 1) for x in (self.rate, *self.state))
        first, cell = groups(self.history)
        return poisson(rng, rate * rng.standard_gamma(alpha[first])[cell] / beta)

    def over_lines(self, values: Array) -> Array:
        """Sum the values of the lines that make up each of the user's rows."""
        if self.group is None:
            return values
        return sum_by(values, self.group, self.group.max() + 1)

    def summed(self) -> "RowForecasts":
        """The distribution of each of the user's rows, with all its lines as one.

        Given U the lines are independent. Their mean Θ is taken as gamma, with its exact moments.
        """
        if self.group is None:
            return self
        first, rate = np.unique(self.group, return_index=True)[1], self.rate + 1e-300
        share = rate / self.over_lines(rate)[self.group]
        part = share * self.state.mean
        mean, spread = self.over_lines(part), self.over_lines(part * share / self.state.beta)
        return RowForecasts(
            position=self.position[first],
            rate=self.over_lines(self.rate),
            state=State(mean**2 / spread, mean / spread),
            theta_mean=self.over_lines(share * self.theta_mean),
            theta_variance=self.over_lines(share**2 * self.theta_variance),
            weight=self.weight[first],
            history=self.history[first],
            entity=self.entity[first],
        )


def collect(parts: Iterator[list[tuple[Array, Columns]]]) -> Columns:
    """Join results that come with the positions of their rows."""
    positions, results = zip(*(each for part in parts for each in part), strict=True)
    order = np.argsort(np.concatenate(positions))
    return {name: np.concatenate([r[name] for r in results])[order] for name in results[0]}


def tails(level: float) -> list[float]:
    """The probabilities at the two ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability between 0 and 1, such as 0.9, not {level}.")
    return [(1 - level) / 2, (1 + level) / 2]
