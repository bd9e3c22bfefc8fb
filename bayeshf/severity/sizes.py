"""The Kaplan-Meier estimate of claims' relative sizes up to a threshold, in a few bands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.severity.sums import ClaimLaw

BAND_QUANTILES = (0.5, 0.8)
TAIL_SHARE = 0.05
_TIED_SHARE, _TIED_WIDTH = 0.15, 1.02
"""Claims count as tied if this share of them have sizes within this ratio."""


def default_threshold(size: Array, censored: Array) -> float:
    """The threshold that leaves `TAIL_SHARE` of the claims above it and under their limits."""
    if censored.all():
        return float(size.min())
    lowest = np.median(size[~censored])  # where nearly all claims reach their limits
    return float(max(np.quantile(np.where(censored, 0, size), 1 - TAIL_SHARE), lowest))


@dataclass(frozen=True, eq=False)
class SizeLaw:
    """Kaplan and Meier's estimate: each of the rising `atoms` has its `mass`.

    What mass is left lies in the tail, beyond the `threshold`. The tail is the last band. Tied
    claims may have a band of their own, so that a segment of flat amounts costs just those.
    """

    atoms: Array
    mass: Array
    threshold: float
    ties_apart: bool = False

    @classmethod
    def of(
        cls, size: Array, censored: Array, threshold: float, ties_apart: bool = False
    ) -> "SizeLaw":
        atoms, events = np.unique(size[~censored & (size <= threshold)], return_counts=True)
        if not len(atoms):
            return cls(np.array([threshold]), np.array([0.5 / (len(size) + 1)]), threshold)
        at_risk = len(size) - np.searchsorted(np.sort(size), atoms)
        return cls(
            atoms, -np.diff(np.cumprod(1 - events / at_risk), prepend=1), threshold, ties_apart
        )

    @cached_property
    def edges(self) -> Array:
        """The upper end of each band but the tail. Equal amounts can leave fewer than three."""
        cuts = np.searchsorted(np.cumsum(self.mass), BAND_QUANTILES)
        cuts = np.r_[self._around_ties(), cuts] if self.ties_apart else cuts
        inner = list(dict.fromkeys(cuts[(cuts >= 0) & (cuts < len(self.atoms) - 1)].tolist()))
        return np.r_[self.atoms[sorted(inner[: len(BAND_QUANTILES)])], self.threshold]

    def _around_ties(self) -> Array:
        """The last atom below the largest run of tied sizes, and the last within it."""
        below = np.r_[0, np.cumsum(self.mass)]
        stop = np.searchsorted(self.atoms, self.atoms * _TIED_WIDTH, side="right")
        shares = below[stop] - below[:-1]
        first = int(shares.argmax())
        return np.array([first - 1, stop[first] - 1] if shares[first] >= _TIED_SHARE else [], int)

    @cached_property
    def bands(self) -> list[tuple[Array, Array]]:
        """The atoms of each band but the tail, and their probabilities within it."""
        stops = np.searchsorted(self.atoms, self.edges[:-1], side="right")
        pairs = zip(np.split(self.atoms, stops), np.split(self.mass, stops), strict=True)
        return [(atoms, mass / mass.sum()) for atoms, mass in pairs]

    @cached_property
    def shares(self) -> Array:
        """The probability of each band, the tail included."""
        body = np.bincount(self.band_of(self.atoms), self.mass)
        return np.r_[body, max(1 - body.sum(), 0)]

    def band_of(self, size: Array) -> Array:
        return np.searchsorted(self.edges * (1 + 1e-11), size)

    def limited(self, limit: Array, power: int) -> Array:
        """E min(size, `limit`) ** `power` in each band but the tail, along a new first axis."""
        found = np.empty((len(self.bands), *limit.shape))
        for out, (atoms, mass) in zip(found, self.bands, strict=True):
            knots = np.r_[0, atoms**power]
            reached = np.cumsum(mass[::-1])[::-1]
            values = np.r_[0, np.cumsum(np.diff(knots) * reached)]
            out[:], binding = values[-1], limit < atoms[-1]
            out[binding] = np.interp(limit[binding] ** power, knots, values)
        return found

    def within(self, band: int) -> ClaimLaw:
        """The law of the sizes in one band below the tail, which is the same for every cell."""
        atoms, mass = self.bands[band]
        beyond = np.r_[1, np.cumsum(mass[::-1])[::-1][1:], 0]
        return ClaimLaw(
            survival=lambda _, size: beyond[np.searchsorted(atoms, size, side="right")],
            inverse=lambda _, level: self.quantile(1 - level, band),
            limited=lambda _, limit: (self.limited(limit, 1)[band], self.limited(limit, 2)[band]),
        )

    def shape_variance(self, start: Array, stop: Array) -> Array:
        """The variance of a claim's attritional part in a layer, less what its scale accounts for.

        Over the number of claims, it is the sampling error that the law's shape gives that layer.
        """

        def capped(limit: Array, power: int) -> Array:
            of_tail = self.shares[-1] * np.minimum(limit, self.threshold) ** power
            return self.shares[:-1] @ self.limited(limit, power) + of_tail

        def paid(scale: float) -> Array:
            return scale * (capped(stop / scale, 1) - capped(start / scale, 1))

        mean, whole = paid(1), np.array([self.threshold])
        variance = capped(stop, 2) - capped(start, 2) - 2 * start * mean - mean**2
        d_log_scale = (paid(1.05) - paid(0.95)) / 0.1
        of_scale = capped(whole, 2) / capped(whole, 1) ** 2 - 1
        return np.maximum(variance - d_log_scale**2 * of_scale, 0)

    def evidence(self, size: Array, censored: Array) -> Array:
        """The likelihood (claim, band) of each claim given its band, up to a factor."""
        seen = np.eye(len(self.shares))[self.band_of(size)]
        for band, (atoms, mass) in enumerate(self.bands):
            beyond = np.r_[np.cumsum(mass[::-1])[::-1], 0]
            seen[censored, band] = beyond[np.searchsorted(atoms, size[censored])]
        seen[censored, -1] = 1
        return seen

    def completed(self, size: Array, censored: Array) -> tuple[Array, Array]:
        """Each claim's size up to the threshold, and its chance of lying beyond.

        For a claim that its limit cut off below the threshold, these are expected values.
        """
        capped, large = np.minimum(size, self.threshold), 1.0 * (size > self.threshold)
        hidden = censored & (size <= self.threshold)
        atoms, mass = np.r_[self.atoms, self.threshold], np.r_[self.mass, self.shares[-1] + 1e-12]
        first = np.searchsorted(atoms, size[hidden])
        chance, total = (np.cumsum(each[::-1])[::-1][first] for each in (mass, mass * atoms))
        capped[hidden], large[hidden] = total / chance, mass[-1] / chance
        return capped, large

    def quantile(self, level: Array, band: int | None = None) -> Array:
        """The quantiles of the sizes within one band, or of all sizes up to the threshold."""
        atoms, mass = (self.atoms, self.mass) if band is None else self.bands[band]
        return atoms[np.searchsorted(np.cumsum(mass)[:-1], level * mass.sum())]
