"""Ragged histories laid out on rectangles, so that no history pads the others."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, ranges

CHUNK_VALUES = 500_000
"""Cells times draws in a chunk: 4 MB an array, which bounds memory and suits the CPU's cache."""
CHUNK_ENTITIES = 4096


class Grid(NamedTuple):
    """A (time, entity) window, with the calendar `step` of each cell.

    `row` lists the rows in it, ordered by `cell`, their flat position. A cell may hold several.
    """

    step: Array
    row: Array
    cell: Array

    @property
    def shared(self) -> bool:
        """Whether any cell holds several rows."""
        return bool((self.cell[1:] == self.cell[:-1]).any())

    @property
    def seen(self) -> Array:
        """Which cells hold a row."""
        return self.total(np.ones(len(self.row))) > 0

    def total(self, values: Array) -> Array:
        """The sum in each cell of `values`, which are in the order of `row`."""
        cell = self.cell
        if self.shared:
            cell, first = np.unique(cell, return_index=True)
            values = np.add.reduceat(values, first)
        if len(cell) < self.step.size:
            padded = np.zeros((self.step.size, *values.shape[1:]), values.dtype)
            padded[cell] = values
            values = padded
        return values.reshape(self.step.shape + values.shape[1:])

    def take(self, values: Array) -> Array:
        """`total` of values that are given for all rows."""
        return self.total(values[self.row])

    def period(self, t: int) -> tuple[slice, Array]:
        """The part of `row` that lies in period `t`, and the column of each of those rows."""
        width = self.step.shape[1]
        part = slice(*np.searchsorted(self.cell, [t * width, (t + 1) * width]))
        return part, self.cell[part] - t * width


class Histories:
    """Rows that are sorted by entity code, then by calendar step."""

    def __init__(self, entity: Array, step: Array, entities: int) -> None:
        self.entity, self.step = entity, step
        self.size = np.bincount(entity, minlength=entities)
        self.start = np.cumsum(self.size) - self.size

    @cached_property
    def first(self) -> Array:
        return self.step[self.start]

    @cached_property
    def last(self) -> Array:
        return self.step[self.start + self.size - 1]

    @cached_property
    def load(self) -> Array:
        """How many values an entity takes on a grid, for each draw."""
        return np.maximum(self.span, self.size)

    @cached_property
    def span(self) -> Array:
        """Periods from each entity's first row to its last, gaps included."""
        return self.last - self.first + 1

    def rows(self, members: Array) -> tuple[Array, Array]:
        """The rows of `members` (−1 has none), and for each the member's position."""
        size = np.where(members >= 0, self.size[members], 0)
        return ranges(self.start[members], size), np.repeat(np.arange(len(members)), size)

    def grid(self, members: Array, origin: Array | None = None, depth: int | None = None) -> Grid:
        """`depth` periods of `members` from `origin`: by default, their whole histories."""
        origin = self.first[members] if origin is None else origin
        depth = int(self.span[members].max()) if depth is None else depth
        rows, column = self.rows(members)
        cell = (self.step[rows] - origin[column]) * len(members) + column
        order = np.argsort(cell, kind="stable")
        return Grid(origin + np.arange(depth)[:, None], rows[order], cell[order])

    def distinct(self, *values: Array) -> tuple[Array, Array]:
        """One entity for each distinct sequence of `values`, and each entity's place among them.

        The order follows the values alone, so relabelling entities does not change it.
        """
        rows = np.ascontiguousarray(np.column_stack(values), dtype=float)
        raw, width = rows.tobytes(), rows.strides[0]
        ends = zip((self.start * width).tolist(), (self.size * width).tolist(), strict=True)
        keys = [raw[start : start + size] for start, size in ends]
        place = {key: i for i, key in enumerate(sorted(set(keys)))}
        inverse = np.fromiter(map(place.get, keys), int, len(keys))
        return np.unique(inverse, return_index=True)[1], inverse


def chunks(span: Array, draws: int) -> Iterator[Array]:
    """Split entities into groups of similar span, each small enough to hold with its draws."""
    order = np.argsort(-span, kind="stable")
    negated = -span[order]
    start = 0
    while start < len(order):
        depth = -negated[start]
        similar = np.searchsorted(negated, -depth / 2, side="right")
        stop = min(similar, start + np.clip(CHUNK_VALUES // (depth * draws), 1, CHUNK_ENTITIES))
        yield order[start:stop]
        start = stop


class Lanes(NamedTuple):
    """Histories packed end to end down the columns of a (depth, width) rectangle."""

    shape: tuple[int, int]
    top: Array
    lane: Array

    def cell(self, entity: Array, age: Array | int) -> Array:
        """Flat position of an entity's period, `age` steps after its first."""
        return (self.top[entity] + age) * self.shape[1] + self.lane[entity]

    def place(self, cell: Array, values: Array | float, fill: float = 0.0) -> Array:
        """The rectangle with `values` at `cell`, and `fill` elsewhere."""
        out = np.full(self.shape, fill)
        out.ravel()[cell] = values
        return out

    def occupants(self, span: Array) -> tuple[Array, Array, Array]:
        """The position, entity and age of every period of every history, gaps included."""
        entity = np.repeat(np.arange(len(span)), span)
        age = ranges(0 * span, span)
        return self.cell(entity, age), entity, age


def pack(span: Array) -> Lanes:
    """Fill lanes as deep as the longest history, each with the longest ones that still fit."""
    order = np.argsort(-span, kind="stable")
    negated, cursor, left = np.unique(-span[order], return_index=True, return_counts=True)
    lengths = -negated
    depth, width = int(lengths[0]), 0
    top, lane = np.empty(len(span), int), np.empty(len(span), int)
    while left.any():
        pattern, room = {}, depth
        for kind in np.flatnonzero(left):
            if lengths[kind] <= room:
                pattern[kind] = min(left[kind], room // lengths[kind])
                room -= pattern[kind] * lengths[kind]
        copies = min(left[kind] // number for kind, number in pattern.items())
        used = 0
        for kind, number in pattern.items():
            slot = np.arange(copies * number)
            members = order[cursor[kind] + slot]
            lane[members] = width + slot % copies
            top[members] = used + slot // copies * lengths[kind]
            used += number * lengths[kind]
            cursor[kind] += len(slot)
            left[kind] -= len(slot)
        width += int(copies)
    return Lanes((depth, width), top, lane)
