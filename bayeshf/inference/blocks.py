"""A panel packed for the likelihood: distinct histories only, in blocks that suit the CPU."""

from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.layout import pack
from bayeshf.data.panel import Panel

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


class Block(NamedTuple):
    """Some distinct histories in lanes: six arrays of floats, then four of indices.

    `design` is (coefficient, pattern), and `weight` is how many entities share a cell's history.
    """

    design: Tensor
    exposure: Tensor
    claims: Tensor
    carry: Tensor
    weight: Tensor
    claim_rank: Tensor
    pattern: Tensor
    step: Tensor
    claim_cell: Tensor
    claim_large: Tensor


class Packed(NamedTuple):
    """All blocks end to end in three flat arrays, which compiled code takes as they are.

    `sizes` has six numbers a block: coefficients, patterns, depth, lanes, early and large claims.
    """

    reals: Array
    indices: Array
    sizes: Array


def pack_panel(panel: Panel, standardise: Array, steps: range | None) -> Packed:
    """`steps` are the calendar steps that have a q of their own, if any do."""
    examples, inverse = panel.distinct(calendar=steps is not None)
    weight = np.bincount(inverse)
    design = panel.covariates.matrix @ standardise
    blocks = [
        _block(panel, examples[members], weight[members], design, steps)
        for members in _divide(panel.histories.span[examples])
    ]
    sizes = [
        (*b.design.shape, *b.exposure.shape, len(b.claim_cell), len(b.claim_large)) for b in blocks
    ]
    return Packed(
        np.concatenate([part.ravel() for block in blocks for part in block[:6]]),
        np.concatenate([part.ravel() for block in blocks for part in block[6:]]).astype("uint32"),
        np.array(sizes, "int64").ravel(),
    )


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
    panel: Panel, members: Array, weight: Array, design: Array, steps: range | None
) -> Block:
    histories = panel.histories
    span, first = histories.span[members], histories.first[members]
    lanes = pack(span)
    rows, owner = histories.rows(members)
    cell = lanes.cell(owner, panel.step[rows] - first[owner])
    used, pattern = np.unique(panel.covariates.pattern[rows], return_inverse=True)
    every, entity, age = lanes.occupants(span)
    count = lanes.place(cell, panel.count[rows])
    claims = find_claims(count.ravel(), np)
    step = np.minimum(first[entity] + age, steps.stop - 1) - steps.start if steps else 0

    return Block(
        design=design[used].T,
        exposure=lanes.place(cell, panel.exposure[rows]),
        claims=count,
        carry=lanes.place(every, age < span[entity] - 1),
        weight=lanes.place(cell, weight[owner]),
        claim_rank=claims.rank,
        pattern=lanes.place(cell, pattern, 0),
        step=lanes.place(every, step, 0),
        claim_cell=claims.cell,
        claim_large=claims.large,
    )
