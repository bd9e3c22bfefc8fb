"""What one claim pays: its layer, the moments of its cost, and claims of a given mean."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincc

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, non_negative, numbers, refuse
from bayeshf.errors import DataError

type LayerEnds = tuple[float | str, float | str | None]
MOST_SIMULATED = 50
"""More claims of one row and kind are simulated as so many, stretched to fit."""


class Layer(NamedTuple):
    """The part of each row's claims between `start` and `stop`, which may be infinite."""

    start: Array
    stop: Array

    @classmethod
    def of(cls, ends: Any, rows: pd.DataFrame) -> "Layer":
        start, stop = checked_ends(ends)
        starts, stops = (
            np.full(len(rows), np.inf if end is None else end) for end in (start, stop)
        )
        if isinstance(start, str):
            starts = non_negative(find(rows, start, "the layer's start"))
        if isinstance(stop, str):
            stops = numbers(find(rows, stop, "the layer's stop"))
        for name in (end for end in (stop, start) if isinstance(end, str)):
            fix = "Give each row a stop at or above its start, and inf for none."
            column = find(rows, name, "the layer")
            refuse(column, ~(stops >= starts), "gives a layer that stops before it starts", fix)
        return cls(starts.astype(float), stops.astype(float))

    def take(self, rows: Array) -> "Layer":
        return Layer(self.start[rows], self.stop[rows])

    def paid(self, amount: Array) -> Array:
        return np.clip(amount, self.start, self.stop) - self.start


def checked_ends(ends: Any) -> LayerEnds:
    """A layer's checked start and stop. TOML has no `None`, so the stop may be left out."""
    given: list[Any] = list(ends) if isinstance(ends, list | tuple) and ends else [None]
    start, stop, *more = *given, None
    amounts = [end for end in (start, stop) if end is not None and not isinstance(end, str)]
    valid = start is not None and len(more) < 2 and all(isinstance(end, Real) for end in amounts)
    if not (valid and all(end >= 0 for end in amounts) and start != np.inf):
        raise DataError(
            "`layer` is (start, stop), each an amount of 0 or more or a column, and the stop may "
            f"be None. It is not {ends!r}."
        )
    if len(amounts) == 2 and stop <= start:
        raise DataError(
            f"The `layer` {ends!r} must stop above its start. Give its top, not its width."
        )
    return start, stop


class ClaimMoments(NamedTuple):
    """One claim's moments, as (row, draw): the means of its two parts, and its mean square."""

    attritional: Array
    large: Array
    square: Array

    @property
    def cost(self) -> Array:
        return self.attritional + self.large

    def above(self, lower: "ClaimMoments", start: Array) -> "ClaimMoments":
        """A layer's moments, from these, cut at its stop, and the `lower` ones, cut at its `start`.

        With U and L for the claim cut at each, E (U − L)² = E U² − E L² − 2 · start · E (U − L).
        """
        attritional, large = (np.maximum(self[k] - lower[k], 0) for k in range(2))
        square = self.square - lower.square - 2 * start * (attritional + large)
        return ClaimMoments(attritional, large, np.maximum(square, 0))


def stretched_sums(cell: Array, claims: Array, number: Array, mean: Array) -> Array:
    """Each cell's sum of n = `number` claims, from m ≤ `MOST_SIMULATED` simulated ones.

    It is n · mean + √(n / m) · Σ (claim − mean), which has the right variance.
    """
    simulated = np.minimum(number, MOST_SIMULATED)
    noise = np.bincount(cell, claims, len(number)) - simulated * mean
    return np.maximum(number * mean + noise * np.sqrt(number / np.maximum(simulated, 1)), 0)


@dataclass(frozen=True, eq=False)
class GivenCosts:
    """A known mean for each row. With a coefficient of variation, claims are gamma."""

    mean: Array
    cv: float
    layer: Layer | None = None
    extrapolated = False

    def moments(self, rows: Array) -> ClaimMoments:
        mean = self.mean[rows, None]
        if self.layer is None:
            return ClaimMoments(mean, 0 * mean, mean**2 * (1 + self.cv**2))
        start, stop = (end[:, None] for end in self.layer.take(rows))
        return self._cut(mean, stop).above(self._cut(mean, start), start)

    def _cut(self, mean: Array, limit: Array) -> ClaimMoments:
        """E min(X, limit) and E min(X, limit)² of a gamma X with this mean."""
        shape, limit = self.cv**-2, np.minimum(limit, 1e9 * mean)
        x = limit * shape / (mean + 1e-300)
        first = mean * gammainc(shape + 1, x) + limit * gammaincc(shape, x)
        second = mean**2 * (1 + 1 / shape) * gammainc(shape + 2, x) + limit**2 * gammaincc(shape, x)
        return ClaimMoments(first, 0 * first, second)

    def draw(self, rng: np.random.Generator, rows: Array, counts: Array) -> tuple[Array, Array]:
        """Simulate the attritional and the large losses of `counts` (row, path) claims."""
        none = np.zeros(counts.shape)
        if self.layer is None:
            units = rng.gamma(counts / self.cv**2, self.cv**2) if self.cv else counts
            return units * self.mean[rows, None], none
        row, path = np.nonzero(counts)
        number, losses = counts[row, path], np.zeros(counts.shape)
        cell = np.repeat(np.arange(len(row)), np.minimum(number, MOST_SIMULATED))
        own = rows[row[cell]]
        paid = self.layer.take(own).paid(rng.gamma(self.cv**-2, self.mean[own] * self.cv**2))
        losses[row, path] = stretched_sums(cell, paid, number, self.moments(rows).cost[row, 0])
        return losses, none
