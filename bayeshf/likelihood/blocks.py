"""A panel packed for the likelihood: distinct histories only, in blocks that suit the CPU."""

from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.layout import pack
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.panel.rows import Panel

BLOCK_CELLS = 6144
"""A block's temporaries stay in the CPU's cache, and the allocator reuses their memory."""
BLOCK_LANES = 64
SINGLE_CLAIMS = 8
"""Γ(α + y) / Γ(α) is a product. Its first factors cost a `log` each; `gammaln` does the rest."""


class Claims(NamedTuple):
    """Where the positive counts are: cell and rank of each early claim; cells that have more."""

    cell: Tensor
    rank: Tensor
    large: Tensor


def find_claims(count: Tensor, xp: Tensor) -> Claims:
    """Index a flat vector of counts, with `xp` being NumPy or `pytensor.tensor`."""
    positive = xp.nonzero(count > 0)[0]
    which, rank = xp.nonzero(count[positive][:, None] > xp.arange(SINGLE_CLAIMS))
    return Claims(positive[which], rank.astype("float64"), xp.nonzero(count > SINGLE_CLAIMS)[0])


class Coding(NamedTuple):
    """How the kernel's parameters relate to a panel's columns and periods.

    Attributes
    ----------
    basis, trait_basis
        Each multiplies its columns of the design, to put them on the scale of their priors.
    steps
        The fitted calendar steps, if any parameter belongs to one.
    """

    basis: Array
    trait_basis: Array
    steps: range | None


class Block(NamedTuple):
    """Some distinct histories in lanes. A weight is the number of entities that share a history.

    Attributes
    ----------
    design, levels
        By pattern, on the last axis: the columns that have slopes, and the pooled levels.
    traits
        By history, on the last axis: the columns of the dispersion.
    exposure, row_claims, pattern, cell
        By row. `row_claims` is weighted.
    claims, carry, weight, step, owner
        By cell. `owner` is the history that lies there.
    """

    design: Array
    traits: Array
    exposure: Array
    row_claims: Array
    claims: Array
    carry: Array
    weight: Array
    claim_rank: Array
    large_count: Array
    levels: Array
    pattern: Array
    cell: Array
    step: Array
    owner: Array
    claim_cell: Array
    large_cell: Array


REALS = Block._fields.index("levels")
"""A block has this many arrays of floats, and then its arrays of indices."""


class Packed(NamedTuple):
    """All blocks end to end in two flat arrays, which compiled code takes as they are.

    Attributes
    ----------
    bounds
        By block and field of `Block`: where its values start and stop.
    sizes
        By block: its depth, and its numbers of patterns and histories.
    """

    reals: Array
    indices: Array
    bounds: Array
    sizes: Array


def dense_design(covariates: Covariates, basis: Array) -> Array:
    """By pattern: the columns of η on the scale of their priors, and those of the smooths."""
    return np.hstack([covariates.matrix @ basis, covariates.curves])


def pooled_levels(design: Design, covariates: Covariates) -> Array:
    """By pooled factor and pattern: the level, numbered on from one factor to the next."""
    sizes = [len(group.labels) for group in design.groups]
    codes = [group.codes.astype("int64") for group in covariates.groups]
    levels = np.reshape(codes, (len(sizes), len(covariates.table))).astype("int64")
    return levels + np.cumsum([0, *sizes])[:-1, None]


def pack_panel(panel: Panel, coding: Coding) -> tuple[Packed, Array]:
    """The blocks, and the place of each entity's history in them."""
    examples, inverse = panel.distinct(calendar=coding.steps is not None)
    weight = np.bincount(inverse)
    design = dense_design(panel.covariates, coding.basis)
    levels = pooled_levels(panel.schema.design, panel.covariates)
    groups = _divide(panel.histories.span[examples])
    blocks = [
        _block(panel, examples[members], weight[members], design, levels, coding)
        for members in groups
    ]
    lengths = np.array([[part.size for part in block] for block in blocks])
    halves = np.hsplit(lengths, [REALS])
    stops = np.hstack([half.cumsum().reshape(half.shape) for half in halves])
    indices = [part.ravel().astype("uint32") for block in blocks for part in block[REALS:]]
    packed = Packed(
        reals=np.concatenate([part.ravel() for block in blocks for part in block[:REALS]]),
        indices=np.concatenate(indices),
        bounds=np.stack([stops - lengths, stops], axis=-1),
        sizes=np.array([(len(b.claims), b.design.shape[1], b.traits.shape[1]) for b in blocks]),
    )
    return packed, np.argsort(np.concatenate(groups))[inverse]


def _divide(span: Array) -> list[Array]:
    """Split histories into blocks, longest first, so that short ones are not made deep."""
    order = np.argsort(-span, kind="stable")
    filled = np.cumsum(span[order])
    blocks, start = [], 0
    while start < len(order):
        depth = span[order[start]]
        room = filled[start] - depth + max(BLOCK_CELLS, BLOCK_LANES * depth)
        stop = int(np.searchsorted(filled, room, side="right"))
        blocks.append(order[start:stop])
        start = stop
    return blocks


def _block(
    panel: Panel, members: Array, weight: Array, design: Array, levels: Array, coding: Coding
) -> Block:
    histories = panel.histories
    span, first = histories.span[members], histories.first[members]
    lanes = pack(span)
    rows, owner = histories.rows(members)
    cell = lanes.cell(owner, panel.step[rows] - first[owner])
    order = np.argsort(cell, kind="stable")
    rows, owner, cell = rows[order], owner[order], cell[order]
    used, pattern = np.unique(panel.covariates.pattern[rows], return_inverse=True)
    every, entity, age = lanes.occupants(span)
    count = np.bincount(cell, panel.count[rows], np.prod(lanes.shape))
    claims = find_claims(count, np)
    step = first[entity] + age - coding.steps.start if coding.steps else 0
    return Block(
        design=design[used].T,
        traits=(panel.traits[members] @ coding.trait_basis).T,
        exposure=panel.at_risk[rows],
        row_claims=panel.count[rows] * weight[owner],
        claims=count.reshape(lanes.shape),
        carry=lanes.place(every, age > 0),
        weight=lanes.place(cell, weight[owner]),
        claim_rank=claims.rank,
        large_count=count[claims.large],
        levels=levels[:, used],
        pattern=pattern,
        cell=cell,
        step=lanes.place(every, step),
        owner=lanes.place(every, entity),
        claim_cell=claims.cell,
        large_cell=claims.large,
    )
