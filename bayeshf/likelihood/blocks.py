"""A panel packed for the likelihood: distinct entities only, in blocks that suit the CPU."""

from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.core.layout import lay_in_lanes
from bayeshf.core.quadrature import gauss_hermite
from bayeshf.data.panel.rows import Panel
from bayeshf.terms.parameters import Parameters
from bayeshf.terms.regression import Predictor, Terms

BLOCK_CELLS = 6144
"""A block's temporaries stay in the CPU's cache, and the allocator reuses their memory."""
BLOCK_LANES = 64


class Block(NamedTuple):
    """The histories of some distinct entities, in lanes.

    Attributes
    ----------
    design, loading, levels, starts
        A `Predictor` of the block's patterns, with those on the last axis.
    dispersion_covariates, line, entity
        By history, on the last axis.
    sharing
        By entity: how many of the panel's are equal to it.
    exposure, row_claims, pattern, cell, level
        By row. `row_claims` is weighted by `sharing`, and `level` places it among the walk's.
    claims, carry, weight, step, history, owner
        By cell. `weight` is the `sharing` of the `owner`, the entity, where there is a row.
    rule
        The points of the permanent factor's quadrature, and then their log weights.
    claimed
        The cells that have a claim, fewest first, so that the CPU predicts the branches.
    """

    design: Array
    loading: Array
    dispersion_covariates: Array
    sharing: Array
    exposure: Array
    row_claims: Array
    claims: Array
    carry: Array
    weight: Array
    rule: Array
    levels: Array
    starts: Array
    line: Array
    entity: Array
    pattern: Array
    cell: Array
    level: Array
    step: Array
    history: Array
    owner: Array
    claimed: Array


REALS = Block._fields.index("levels")
"""A block has this many arrays of floats, and then its arrays of indices."""


class Packed(NamedTuple):
    """All blocks end to end in two flat arrays, which compiled code takes as they are.

    Attributes
    ----------
    bounds
        By block and field of `Block`: where its values start and stop.
    depths
        By block: how many cells deep its lanes are.
    """

    reals: Array
    indices: Array
    bounds: Array
    depths: Array


def pack_panel(
    panel: Panel, terms: Terms, parameters: Parameters, nodes: Array
) -> tuple[Packed, Array]:
    """Pack a panel into blocks. Returns them, and the place of each entity in them.

    `nodes` is the size of each distinct entity's quadrature, which a block's entities share.
    """
    examples, inverse = panel.distinct(terms.dated)
    sharing, predictor = np.bincount(inverse), terms.predictor(panel.covariates, parameters)
    dispersion = terms.dispersion.matrix(
        panel.dispersion_covariates, parameters.bases("dispersion")
    )
    depth, cells = (
        ufunc.reduceat(panel.histories.span, panel.entity_histories.start)[examples]
        for ufunc in (np.maximum, np.add)
    )
    alike = [np.flatnonzero(nodes == size) for size in np.unique(nodes)]
    groups = [own[part] for own in alike for part in _divide(depth[own], cells[own])]
    blocks = [
        _block(panel, examples[each], sharing[each], predictor, dispersion, terms, nodes[each[0]])
        for each in groups
    ]
    lengths = np.array([[part.size for part in block] for block in blocks])
    halves = np.hsplit(lengths, [REALS])
    stops = np.hstack([half.cumsum().reshape(half.shape) for half in halves])
    indices = [part.ravel().astype("uint32") for block in blocks for part in block[REALS:]]
    packed = Packed(
        reals=np.concatenate([part.ravel() for block in blocks for part in block[:REALS]]),
        indices=np.concatenate(indices),
        bounds=np.stack([stops - lengths, stops], axis=-1),
        depths=np.array([len(block.claims) for block in blocks]),
    )
    return packed, np.argsort(np.concatenate(groups))[inverse]


def _divide(depth: Array, cells: Array) -> list[Array]:
    """Split entities into blocks, longest first, so that short histories are not made deep."""
    order = np.argsort(-depth, kind="stable")
    filled = np.cumsum(cells[order])
    blocks, start = [], 0
    while start < len(order):
        first = order[start]
        end = (
            filled[start]
            - cells[first]
            + max(BLOCK_CELLS, BLOCK_LANES * depth[first], cells[first])
        )
        stop = int(np.searchsorted(filled, end, side="right"))
        blocks.append(order[start:stop])
        start = stop
    return blocks


def _block(
    panel: Panel,
    entities: Array,
    sharing: Array,
    predictor: Predictor,
    dispersion: Array,
    terms: Terms,
    nodes: int,
) -> Block:
    """Lay the histories of some `entities` in lanes. Each stands for `sharing` equal ones."""
    members, entity = panel.entity_histories.items(entities)
    rows, history = panel.histories.items(members)
    lanes = lay_in_lanes(history, panel.step[rows])
    order = np.argsort(lanes.cell, kind="stable")
    rows, history, lanes = rows[order], history[order], lanes._replace(cell=lanes.cell[order])
    used, pattern = np.unique(panel.covariates.pattern[rows], return_inverse=True)
    own, weight = predictor.take(used), sharing[entity[history]]
    count, steps = np.bincount(lanes.cell, panel.count[rows], lanes.head.size), terms.risk.steps
    return Block(
        design=own.columns.T,
        loading=own.weights,
        dispersion_covariates=dispersion[members].T,
        sharing=sharing.astype(float),
        exposure=panel.at_risk[rows],
        row_claims=panel.count[rows] * weight,
        claims=count.reshape(lanes.head.shape),
        carry=1.0 * (lanes.head.ravel() != np.arange(lanes.head.size)),
        weight=lanes.place(weight),
        rule=np.concatenate(gauss_hermite(int(nodes))),
        levels=own.levels,
        starts=own.starts,
        line=panel.dispersion_covariates.line[members],
        entity=entity,
        pattern=pattern,
        cell=lanes.cell,
        level=panel.line[rows] * (len(steps) + 1) + panel.step[rows] - steps.start,
        step=lanes.step - steps.start,
        history=lanes.history,
        owner=entity[lanes.history],
        claimed=np.argsort(count, kind="stable")[(count == 0).sum() :],
    )
