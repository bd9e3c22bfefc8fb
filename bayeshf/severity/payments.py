"""What one claim pays: its layer, the moments of its cost, and claims of a given mean."""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, gammainc, gammaincc, gammainccinv, gammaincinv, logit

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, non_negative, numbers, refuse
from bayeshf.errors import DataError
from bayeshf.severity.sums import ClaimLaw, layer_sums

type LayerEnds = tuple[float | str, float | str | None]
_LOGITS = np.linspace(-40, 40, 8001)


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


@lru_cache(maxsize=8)
def _log_quantiles(shape: float) -> Array:
    """The log of a unit gamma's amounts at the survival levels whose logits are `_LOGITS`."""
    upper, lower = gammainccinv(shape, expit(_LOGITS)), gammaincinv(shape, expit(-_LOGITS))
    return np.log(np.where(_LOGITS < 0, upper, lower) + 1e-300)


def _gamma_law(shape: float, scale: Array) -> ClaimLaw:
    """Gamma claims with a `scale` for each cell. Quantiles are interpolated, for speed."""

    def survival(cells: Array, amount: Array) -> Array:
        return gammaincc(shape, amount / scale[cells])

    def inverse(cells: Array, level: Array) -> Array:
        return scale[cells] * np.exp(np.interp(logit(level), _LOGITS, _log_quantiles(shape)))

    def limited(cells: Array, limit: Array) -> tuple[Array, Array]:
        cut = _cut_gamma(shape, shape * scale[cells], limit)
        return cut.cost, cut.square

    return ClaimLaw(survival, inverse, limited)


def _cut_gamma(shape: float, mean: Array, limit: Array) -> ClaimMoments:
    """E min(X, limit) and E min(X, limit)² of a gamma X with this shape and mean."""
    limit = np.minimum(limit, 1e9 * mean)
    x = limit * shape / (mean + 1e-300)
    first = mean * gammainc(shape + 1, x) + limit * gammaincc(shape, x)
    second = mean**2 * (1 + 1 / shape) * gammainc(shape + 2, x) + limit**2 * gammaincc(shape, x)
    return ClaimMoments(first, 0 * first, second)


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
        upper, lower = (_cut_gamma(self.cv**-2, mean, end) for end in (stop, start))
        return upper.above(lower, start)

    def draw(self, rng: np.random.Generator, rows: Array, counts: Array) -> tuple[Array, Array]:
        """Simulate the attritional and the large losses of `counts` (row, path) claims."""
        none = np.zeros(counts.shape)
        if self.layer is None:
            units = rng.gamma(counts / self.cv**2, self.cv**2) if self.cv else counts
            return units * self.mean[rows, None], none
        row, path = np.nonzero(counts * (self.mean[rows, None] > 0))
        number, losses = counts[row, path], np.zeros(counts.shape)
        law = _gamma_law(self.cv**-2, self.mean[rows[row]] * self.cv**2)
        losses[row, path] = layer_sums(rng, law, number, *self.layer.take(rows[row]))
        return losses, none
