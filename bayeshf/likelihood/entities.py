"""The log-likelihood of each entity for many draws at once, as LOO and diagnostics need it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, sum_by, threaded
from bayeshf.core.layout import blocks, chunks
from bayeshf.core.permanent import Evidence
from bayeshf.core.recursion import log_terms
from bayeshf.data.panel.rows import Panel
from bayeshf.terms.draws import Draws

_FEW_DRAWS = 8
"""Up to so many draws get the finest quadrature, whatever the fit has used."""


def loglik_chunks(panel: Panel, draws: Draws, entities: Array) -> Iterator[Array]:
    """Groups of positions in `entities` that are small enough for `chunk_loglik`."""
    nodes = 0 if draws.permanent_sd is None else _nodes(draws)
    return chunks(panel.load[entities] + nodes * panel.entity_histories.size[entities], len(draws))


def _nodes(draws: Draws) -> int:
    return quadrature.NODES[-1] if len(draws) <= _FEW_DRAWS else draws.terms.risk.nodes


def chunk_loglik(panel: Panel, draws: Draws, entities: Array, nodes: int | None = None) -> Array:
    """The log-likelihood of all of a few entities' counts, as (entity, draw)."""
    members, owner = panel.entity_histories.items(entities)
    grid = panel.histories.grid(members)
    window = draws.window(panel, grid, panel.dispersion_covariates[members])

    def summed(by_cell: Array) -> Array:
        return quadrature.by_entity(by_cell.sum(axis=0), owner, len(entities))

    def of_rows(over_cell: bool) -> Array:
        """Each entity's sum of y log λ − log y!, where λ may be taken over that of its cell."""
        total, claimed = np.zeros((len(entities), len(draws))), panel.count[grid.row] > 0
        for block in blocks(int(claimed.sum()), len(draws)):
            rows, cell = grid.row[claimed][block], grid.cell[claimed][block]
            means, y = draws.rates(panel, rows), panel.count[rows, None]
            if over_cell:
                means /= window.rates.reshape(grid.step.size, -1)[cell]
            terms = y * np.log(means) - gammaln(y + 1)
            total += sum_by(terms, owner[cell % len(members)], len(entities))
        return total

    if draws.permanent_sd is not None:
        evidence = Evidence(window, owner, len(entities), draws.permanent_sd)
        rule = quadrature.gauss_hermite(nodes or _nodes(draws))
        return evidence.loglik(rule) + of_rows(over_cell=False)
    terms = log_terms(*window)
    if not grid.shared:
        return summed(terms)
    # A period's claims fall on its rows as a multinomial.
    return summed(terms + gammaln(window.counts + 1)[..., None]) + of_rows(over_cell=True)


def distinct_histories(panel: Panel, draws: Draws) -> tuple[Array, Array]:
    """One of each set of entities with equal likelihoods, and each one's set."""
    return panel.distinct(dated=draws.terms.dated)


def quadrature_errors(panel: Panel, draws: Draws, chosen: Array, nodes: int) -> Array:
    """The error of a rule of so many `nodes` in some distinct entities, at their worst draw."""
    examples = distinct_histories(panel, draws)[0][chosen]
    errors = np.empty(len(examples))

    def fill(members: Array) -> None:
        used, finer = (
            chunk_loglik(panel, draws, examples[members], n) for n in (nodes, 2 * nodes + 1)
        )
        errors[members] = np.nan_to_num(np.abs(used - finer)).max(axis=1)

    list(threaded(fill, loglik_chunks(panel, draws, examples)))
    return errors


def entity_loglik(panel: Panel, draws: Draws) -> Array:
    """The log-likelihood of each entity's whole history, as (entity, draw)."""
    examples, inverse = distinct_histories(panel, draws)
    out = np.empty((len(examples), len(draws)))

    def fill(members: Array) -> None:
        out[members] = chunk_loglik(panel, draws, examples[members])

    list(threaded(fill, loglik_chunks(panel, draws, examples)))
    return out[inverse]


def total_loglik(panel: Panel, draws: Draws) -> Array:
    """The log-likelihood of the whole panel for each draw."""
    examples, inverse = distinct_histories(panel, draws)
    weight = np.bincount(inverse)

    def weighted(members: Array) -> Array:
        return weight[members] @ chunk_loglik(panel, draws, examples[members])

    return sum(threaded(weighted, loglik_chunks(panel, draws, examples)), np.zeros(len(draws)))
