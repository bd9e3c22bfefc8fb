"""Ragged histories laid out on rectangles, so that no history pads the others."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, Tensor, ranges, sum_by

CHUNK_VALUES = 500_000
"""Cells times draws in a chunk: 4 MB an array, which bounds memory and suits the CPU's cache."""
CHUNK_ENTITIES, CHUNK_ROWS = 4096, 8192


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
    def column(self) -> Array:
        """The history of each of `row`."""
        return self.cell % max(self.step.shape[1], 1)

    @property
    def seen(self) -> Array:
        """Whether each cell holds a row."""
        return self.total(np.ones(len(self.row))) > 0

    def total(self, values: Array) -> Array:
        """The sum in each cell of `values`, which are in the order of `row`."""
        if self.shared:
            values = sum_by(values, self.cell, self.step.size)
        elif len(self.cell) < self.step.size:
            padded = np.zeros((self.step.size, *values.shape[1:]), values.dtype)
            padded[self.cell] = values
            values = padded
        return values.reshape(self.step.shape + values.shape[1:])

    def take(self, values: Array) -> Array:
        """The sum in each cell of `values`, which are given for all rows of the panel."""
        return self.total(values[self.row])

    def during(self, periods: range) -> "Grid":
        """The part of the grid that lies in some of its periods."""
        start, stop = periods.start * self.step.shape[1], periods.stop * self.step.shape[1]
        part = slice(*np.searchsorted(self.cell, [start, stop]))
        return Grid(
            self.step[periods.start : periods.stop], self.row[part], self.cell[part] - start
        )

    def period(self, t: int) -> tuple[slice, Array]:
        """The part of `row` that lies in period `t`, and the column of each of those rows."""
        width = self.step.shape[1]
        part = slice(*np.searchsorted(self.cell, [t * width, (t + 1) * width]))
        return part, self.cell[part] - t * width


class Runs:
    """Items that are sorted by a code, such as rows by their entity."""

    def __init__(self, code: Array, codes: int) -> None:
        self.size = np.bincount(code, minlength=codes)
        self.start = np.cumsum(self.size) - self.size

    def items(self, members: Array) -> tuple[Array, Array]:
        """The items of `members` (−1 has none), and for each the member's position."""
        position = np.flatnonzero(members >= 0)
        start, size = self.start[members[position]], self.size[members[position]]
        return ranges(start, size), np.repeat(position, size)

    def distinct(self, *values: Array) -> tuple[Array, Array]:
        """One run for each distinct sequence of `values`, and each run's place among them.

        The order follows the values alone, so relabelling the runs does not change it.
        """
        rows = np.ascontiguousarray(np.column_stack(values), dtype=float)
        raw, width = rows.tobytes(), rows.strides[0]
        ends = zip((self.start * width).tolist(), (self.size * width).tolist(), strict=True)
        keys = [raw[start : start + size] for start, size in ends]
        place = {key: i for i, key in enumerate(sorted(set(keys)))}
        inverse = np.fromiter(map(place.get, keys), int, len(keys))
        return np.unique(inverse, return_index=True)[1], inverse


class Histories(Runs):
    """Rows that are sorted by the code of their `history`, then by calendar step."""

    def __init__(self, history: Array, step: Array, histories: int) -> None:
        super().__init__(history, histories)
        self.history, self.step = history, step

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

    def grid(self, members: Array, origin: Array | None = None, depth: int | None = None) -> Grid:
        """Lay `members` on a grid of `depth` periods from `origin`: by default, all of theirs."""
        origin = self.first[members] if origin is None else origin
        depth = int(self.span[members].max(initial=1)) if depth is None else depth
        rows, column = self.items(members)
        cell = (self.step[rows] - origin[column]) * len(members) + column
        order = np.argsort(cell, kind="stable")
        return Grid(origin + np.arange(depth)[:, None], rows[order], cell[order])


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


def blocks(rows: int, width: int, together: Array | None = None) -> list[Array]:
    """Split so many rows, of which one entity can have any number, into parts of a chunk's size.

    Each row takes `width` values. Rows that have the same `together` stay in one part.
    """
    size = int(np.clip(CHUNK_VALUES // width, 1, CHUNK_ROWS))
    if rows <= size:
        return [np.arange(rows)]
    if together is None:
        return np.array_split(np.arange(rows), -(-rows // size))
    order = np.argsort(together, kind="stable")
    cuts = np.searchsorted(together[order], together[order[size::size]])
    return np.split(order, np.unique(cuts[cuts > 0]))


class Lanes(NamedTuple):
    """Histories packed end to end down the columns of a (depth, width) rectangle.

    Attributes
    ----------
    cell
        By row, its flat position in the rectangle.
    history, step, head
        By cell: the history that lies there, its calendar step, and the flat position of that
        history's first cell. An unused cell is its own head.
    """

    cell: Tensor
    history: Tensor
    step: Tensor
    head: Tensor

    def place(self, by_row: Array) -> Array:
        """The rectangle with each row's value in its cell, and 0 elsewhere."""
        out = np.zeros(self.history.shape)
        out.ravel()[self.cell] = by_row
        return out


def lay_in_lanes(history: Array, step: Array, least: int = 1) -> Lanes:
    """Pack rows that are sorted by their `history`, numbered from 0, and then by their `step`.

    The rectangle is at `least` so deep and so wide.
    """
    histories = Histories(history, step, history[-1] + 1)
    shape, top, lane = _pack(histories.span)
    depth, width = (max(length, least) for length in shape)
    head = top * width + lane
    occupant = np.repeat(np.arange(len(head)), histories.span)
    age = ranges(np.zeros_like(head), histories.span)
    occupied = head[occupant] + age * width

    def by_cell(values: Array, unused: Array | int) -> Array:
        out = np.full(depth * width, unused)
        out[occupied] = values
        return out.reshape(depth, width)

    return Lanes(
        cell=head[history] + (step - histories.first[history]) * width,
        history=by_cell(occupant, 0),
        step=by_cell(histories.first[occupant] + age, step.min()),
        head=by_cell(head[occupant], np.arange(depth * width)),
    )


def _pack(span: Array) -> tuple[tuple[int, int], Array, Array]:
    """First-fit decreasing: the rectangle's shape, and each history's top row and lane."""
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
    return (depth, width), top, lane
