"""Draws of the parameters, by name."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from bayeshf.core.arrays import Array, evenly
from bayeshf.terms.parameters import ParameterMap, Parameters


@dataclass(frozen=True, eq=False)
class Samples:
    """Values by parameter name, each with draws on the first axis. A point estimate is one draw."""

    values: Mapping[str, Array]
    parameter_map: ParameterMap
    stream: str = field(default="", kw_only=True)
    """Keeps the `fresh` noise of two models apart where their blocks have the same name."""
    matching: Parameters | None = field(default=None, kw_only=True)
    """The declarations, where `thinned` may move the draws that it keeps to the mean of all."""

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def take(self, which: Array) -> Self:
        return replace(self, values={name: values[which] for name, values in self.values.items()})

    def at_mean(self) -> Self:
        """One draw, in which a level that the fit has not seen has no effect."""
        return replace(
            self, values={k: v.mean(axis=0, keepdims=True) for k, v in self.values.items()}
        )

    def thinned(self, most: int) -> Self:
        """Evenly spaced draws. With `matching`, their unconstrained mean is that of all."""
        if len(self) <= most:
            return self
        if most not in self._thinned:
            kept = self.take(evenly(len(self), most))
            if self.matching is not None:
                every, some = (self.matching.unconstrain(each.values) for each in (self, kept))
                moved = some + every.mean(axis=0) - some.mean(axis=0)
                if np.isfinite(moved).all():
                    kept = replace(kept, values=self.matching.constrain(moved))
            self._thinned[most] = kept
        return self._thinned[most]

    @cached_property
    def _thinned(self) -> dict[int, Self]:
        return {}

    def part(self, name: str) -> Array:
        """All that feeds a part of the likelihood that is by line, as (line, value, draw)."""
        shape = self.parameter_map.lines, -1, len(self)
        found = [
            self.values[each].T.reshape(shape) for each in self.parameter_map.feeds.get(name, [])
        ]
        return np.concatenate([np.empty((self.parameter_map.lines, 0, len(self))), *found], axis=1)

    def fresh(self, block: str, label: object) -> Array:
        """In each draw, a coefficient of `block` that the fit has not seen.

        The noise is stratified, and seeded by the label alone. So every row, partition and call
        that meets the label gets the same.
        """
        seed = hashlib.sha256(f"{self.stream}{block} {label}".encode()).digest()
        rank = np.random.default_rng(list(seed)).permutation(len(self))
        found = self.values[self.parameter_map.scales[block]] * ndtri((rank + 0.5) / len(self))
        return found if self.matching is None else found - found.mean()
