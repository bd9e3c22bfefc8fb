"""The user's priors, handed out to the parameters that ask for them."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from bayeshf.errors import DataError
from bayeshf.terms.parameters import REAL, Parameter
from bayeshf.terms.priors import Prior, density

DYNAMICS = ("p", "q", "q_sd")
"""The keys of the priors that only some classes have."""


class Choices:
    """The user's priors, handed out by key and checked as they are."""

    def __init__(self, given: Mapping[str, Prior]) -> None:
        self.given = dict(given)
        self.asked: list[str] = []

    def __call__(self, key: str, default: Prior, support: tuple[float, float] = REAL) -> Prior:
        self.asked.append(key)
        prior = self.given.get(key, default)
        if not isinstance(prior, Prior):
            raise DataError(f"The prior for {key!r} must be an hf.Prior, not {prior!r}.")
        lower, upper, *_ = density(prior)
        if support == REAL != (lower, upper):
            raise DataError(f"The prior for {key!r} must allow every real number, as Normal does.")
        if lower < support[0] or upper > support[1]:
            raise DataError(
                f"{prior} reaches from {lower:g} to {upper:g}, but {key} lies within "
                f"({support[0]:g}, {support[1]:g}). Choose a distribution on that range, or a "
                "TruncatedNormal."
            )
        return prior

    def scalar(
        self, name: str, default: Prior, support: tuple[float, float], **more: Any
    ) -> Parameter:
        return Parameter(name, (self(name, default, support),), support=support, **more)

    def refuse_unknown(self, harmless: tuple[str, ...] = ()) -> None:
        options = list(dict.fromkeys([*self.asked, *harmless]))
        for key in self.given:
            if key not in options:
                near = get_close_matches(str(key), options, 1)
                fix = f"Did you mean {near[0]!r}?" if near else f"Choose from {options}."
                raise DataError(f"There is a prior for {key!r}, but no such parameter. {fix}")
