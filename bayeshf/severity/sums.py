"""Simulating what any number of claims pay in a layer, in bounded time and memory.

A cell is one row on one path. Its claims fall into strata by their survival level u = P(X > x):

    u < beyond              exhaust the layer, and are counted
    beyond < u < top        are the largest of the rest, and are simulated one by one
    top < u < reach         are the bulk, whose sum is drawn from its mean and variance
    reach < u               pay nothing

Of n claims, top = min(reach, beyond + `_SIMULATED` / n). So there is no bulk until that many claims
are expected within the layer, and it then grows from nothing. Each of its claims is smaller than
all the simulated ones, which therefore make the sum's tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array

_SIMULATED = 32
_CLAIMS_AT_ONCE = 30_000


class ClaimLaw(NamedTuple):
    """The law of a claim X. Each function takes some cells, and one value for each of them.

    Attributes
    ----------
    survival, inverse
        P(X > x), and the x at which that is a given level.
    limited
        E min(X, x) and E min(X, x)².
    """

    survival: Callable[[Array, Array], Array]
    inverse: Callable[[Array, Array], Array]
    limited: Callable[[Array, Array], tuple[Array, Array]]


def layer_sums(
    rng: np.random.Generator, law: ClaimLaw, number: Array, start: Array, stop: Array
) -> Array:
    """Each cell's simulated sum of clip(X, start, stop) − start over its `number` of claims."""
    sums, beyond, top = np.zeros(len(number)), np.zeros(len(number)), np.ones(len(number))
    singly = number.copy()  # few claims have no bulk, so they need no strata
    if len(busy := np.flatnonzero(number > _SIMULATED)):
        reach, beyond[busy] = (law.survival(busy, end[busy]) for end in (start, stop))
        top[busy] = np.minimum(reach, beyond[busy] + _SIMULATED / number[busy])
        strata = np.diff([0 * reach, beyond[busy], top[busy], reach, 1 + 0 * reach], axis=0)
        exhausting, singly[busy], bulk, _ = rng.multinomial(number[busy], strata.clip(0, 1).T).T
        sums[busy] = exhausting * np.where(exhausting > 0, stop[busy] - start[busy], 0)
        cells, has = busy[bulk > 0], bulk > 0
        sums[cells] += _bulk_sums(rng, law, cells, bulk[has], start[cells], top[cells], reach[has])

    for cells in _batches(singly):
        place = np.repeat(np.arange(len(cells)), singly[cells])
        cell = cells[place]
        level = top[cell] - rng.random(len(cell)) * (top[cell] - beyond[cell])
        paid = np.clip(law.inverse(cell, level), start[cell], stop[cell]) - start[cell]
        sums[cells] += np.bincount(place, paid, len(cells))
    return sums


def _batches(number: Array) -> list[Array]:
    """The cells that have claims, in runs of about `_CLAIMS_AT_ONCE` claims."""
    cells = np.flatnonzero(number)
    batch = np.cumsum(number[cells]) // _CLAIMS_AT_ONCE
    return np.split(cells, np.flatnonzero(np.diff(batch)) + 1)


def _bulk_sums(
    rng: np.random.Generator,
    law: ClaimLaw,
    cells: Array,
    number: Array,
    start: Array,
    top: Array,
    reach: Array,
) -> Array:
    """Gamma draws of the sums of `number` payments whose levels lie between `top` and `reach`.

    With c the claim at `top` and Y = clip(X, start, c) − start, one such payment has the moments
    (E Yᵏ − top · (c − start)ᵏ) / (reach − top).
    """
    largest = np.maximum(law.inverse(cells, top), start)
    width = largest - start
    first, second = np.subtract(law.limited(cells, largest), law.limited(cells, start))
    second -= 2 * start * first
    mean = np.clip((first - top * width) / (reach - top), 0, width)
    variance = (second - top * width**2) / (reach - top) - mean**2
    variance = np.clip(variance, 0, mean * (width - mean))
    scale = np.maximum(variance / (mean + 1e-300), 1e-12 * mean) + 1e-300
    return np.minimum(rng.gamma(number * mean / scale, scale), number * width)
