"""Going through the fitted periods in turn, in a time that is linear in their number.

What is known of an entity's U changes with each period. Its nodes are placed afresh whenever the
history has doubled, or the weight has gathered on too few of them. In between, each period's
likelihood reweights them.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import softmax

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import Grid, Runs, chunks
from bayeshf.core.permanent import Mixture
from bayeshf.core.quadrature import by_entity
from bayeshf.core.recursion import State, Window, log_terms, predicted_states
from bayeshf.data.panel.rows import Panel
from bayeshf.results.distributions import RowForecasts
from bayeshf.results.projection import Split, split_rates
from bayeshf.terms.draws import Draws

_FEWEST_EFFECTIVE = 2.2
"""Fresh nodes have an effective number of 3.4. This many still integrate to within 0.1%."""
_MOST_AT_AN_END = 1e-3
"""The weight that an outermost node may have, before the posterior is leaving the nodes."""


def from_the_start(history: Panel, entities: Array) -> tuple[Array, Array, Grid]:
    """Some entities' histories, their owners, and a grid from each entity's first period on."""
    members, owner = history.entity_histories.items(entities)
    starts, histories = Runs(owner, len(entities)).start, history.histories
    origin = np.minimum.reduceat(histories.first[members], starts)[owner]
    depth = int((histories.last[members] - origin).max()) + 1
    return members, owner, histories.grid(members, origin, depth)


def stretches(
    draws: Draws, window: Window, owner: Array, periods: int
) -> Iterator[tuple[range, Mixture, Array]]:
    """Cut the first `periods` into stretches that share their nodes of U.

    Each comes with its mixture by history, and with the weights (period, history, component) given
    the counts before each of its periods.
    """
    start, entities = 0, int(owner[-1]) + 1
    while start < periods:
        mixture = draws.mixture_given(window.head(start), owner, entities).of(owner)
        if mixture.nodes == 1:
            weights = np.broadcast_to(mixture.weight, (periods, *mixture.weight.shape))
        else:
            seen = mixture.given(window.head(min(2 * start, periods - 1)))
            weights = _reweighted(mixture, seen, owner, start)
        yield range(start, start + len(weights)), mixture, weights
        start += len(weights)


def _reweighted(mixture: Mixture, given: Window, owner: Array, start: int) -> Array:
    """The weights at `start` and after each later period, for as long as the nodes will do."""
    if len(given.counts) <= start:
        return mixture.weight[None]
    terms = log_terms(*given)[start:].swapaxes(0, 1)
    evidence = np.cumsum(by_entity(terms, owner, int(owner[-1]) + 1), axis=1)[owner].swapaxes(0, 1)
    by_node = (np.log(mixture.weight + 1e-300) + evidence).reshape(
        len(evidence), len(owner), mixture.nodes, -1
    )
    weights = softmax(by_node, axis=2)
    effective = (1 / (weights**2).sum(axis=2)).mean(axis=2).min(axis=1)
    at_ends = weights[:, :, [0, -1]].mean(axis=3).max(axis=(1, 2))
    sound = np.logical_and.accumulate((effective > _FEWEST_EFFECTIVE) & (at_ends < _MOST_AT_AN_END))
    later = weights[sound].reshape(-1, *mixture.weight.shape) / weights.shape[3]
    return np.concatenate([mixture.weight[None], later])


def in_turn[R](
    history: Panel, draws: Draws, function: Callable[[RowForecasts], R], how: Split = "blocks"
) -> Iterator[R]:
    """`function` of the fitted rows' distributions, each given its entity's earlier periods."""

    def run(entities: Array) -> list[R]:
        members, owner, grid = from_the_start(history, entities)
        window, found = draws.window(history, grid, history.dispersion_covariates[members]), []
        for periods, mixture, weights in stretches(draws, window, owner, len(grid.step)):
            given = mixture.given(window.head(periods.stop))
            alpha, beta = given.dynamics.with_noise(predicted_states(*given))
            part = grid.during(periods)
            parts = split_rates(draws, history, part, how, draws.components)
            for at, rates in parts if len(part.row) else ():
                rows, (t, column) = part.row[at], np.divmod(part.cell[at], len(members))
                cell = periods.start + t, column
                state = State(alpha[cell], beta[cell] / mixture.factor[column])
                moments = state.mean, state.mean / state.beta, weights[t, column]
                owners = members[column], history.entity[rows]
                found.append(
                    function(RowForecasts(rows, mixture.tiled(rates), state, *moments, *owners))
                )
        return found

    for found in threaded(run, chunks(history.load, draws.components)):
        yield from found
