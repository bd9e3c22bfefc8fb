"""The moments of a claim's cost, and the costs of claims whose mean the user gives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc

from bayeshf.core.arrays import Array
from bayeshf.severity.layers import Layer

MOST_SIMULATED = 50
"""More claims of one row and kind are simulated as so many, stretched to fit."""


class ClaimMoments(NamedTuple):
    """Of one claim, as (row, draw): the means of its two parts, and its mean square."""

    attritional: Array
    large: Array
    square: Array

    @property
    def cost(self) -> Array:
        return self.attritional + self.large

    def above(self, lower: "ClaimMoments", start: Array) -> "ClaimMoments":
        """Of a layer, from those of claims cut at its stop, and `lower` ones cut at its start."""
        attritional, large = (np.maximum(self[k] - lower[k], 0) for k in range(2))
        square = self.square - lower.square - 2 * start * (attritional + large)
        return ClaimMoments(attritional, large, np.maximum(square, 0))


def stretched_sums(cell: Array, claims: Array, number: Array, mean: Array) -> Array:
    """By cell, sums of `number` claims, from at most `MOST_SIMULATED` with the right variance."""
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
        """The limited moments of the gamma distribution."""
        shape, limit = self.cv**-2, np.minimum(limit, 1e9 * mean)
        x = limit * shape / (mean + 1e-300)
        first = mean * gammainc(shape + 1, x) + limit * gammaincc(shape, x)
        second = mean**2 * (1 + 1 / shape) * gammainc(shape + 2, x) + limit**2 * gammaincc(shape, x)
        return ClaimMoments(first, 0 * first, second)

    def draw(self, rng: np.random.Generator, rows: Array, counts: Array) -> tuple[Array, Array]:
        """The attritional and the large losses of `counts` (row, path) claims."""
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
