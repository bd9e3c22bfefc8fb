"""What a term is, and how it gets its priors from the user's or from its own defaults."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.data.panel.summary import LineMeans
from bayeshf.errors import DataError
from bayeshf.terms.parameters import POSITIVE, REAL, Parameter, variable_name
from bayeshf.terms.priors import AnyPrior, Code, Prior, density, is_fixed

TYPICAL_EFFECT = 0.5
"""The scale of the half-normal prior on a pooled term's standard deviation."""


DYNAMICS = ("p", "q", "q_sd")
"""The keys of the priors that only some classes have."""

type Values = Mapping[str, Array]
"""Draws by parameter name, each with the draws on its first axis."""


class Choices:
    """The user's priors, handed out by key and checked as they are."""

    def __init__(self, given: Mapping[str, AnyPrior]) -> None:
        self.given = dict(given)
        self.asked: list[str] = []

    def __call__(self, key: str, default: Prior, support: tuple[float, float] = REAL) -> AnyPrior:
        """The user's prior or the `default`, which also stands in for a user's code."""
        self.asked.append(key)
        prior = self.given.get(key, default)
        if isinstance(prior, Code):
            return replace(prior, stand_in=default)
        lower, upper, *_ = density(prior)
        if is_fixed(prior):
            on_an_end = lower == support[0] and key != "p"
            if on_an_end or not support[0] <= lower <= support[1]:
                is_term_scale = lower == 0 and (key.endswith("_sd") or key == "noise")
                fix = "Choose a value in that range"
                if is_term_scale:
                    fix = "For a scale of 0, leave its term out"
                raise DataError(
                    f"{key} cannot be fixed at {lower:g}, since it lies within "
                    f"({support[0]:g}, {support[1]:g}). {fix}."
                )
        elif support == REAL != (lower, upper):  # whitening needs coefficients without bounds
            return Code(key, prior, elementwise=True, stand_in=default)
        elif lower < support[0] or upper > support[1]:
            raise DataError(
                f"{prior} reaches from {lower:g} to {upper:g}, but {key} lies within "
                f"({support[0]:g}, {support[1]:g}). Choose a distribution on that range, or a "
                "TruncatedNormal."
            )
        return prior

    def gives_whole(self, key: str) -> bool:
        """Whether the user's code gives all values of a vector at once, on the user's scale."""
        prior = self.given.get(key)
        return isinstance(prior, Code) and not prior.elementwise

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


class Context(NamedTuple):
    """What a term may consult to declare its parameters. The parts of `book` have `covariates`."""

    choose: Choices
    moments: ColumnMoments
    means: LineMeans
    book: Partitions


class Indicators(NamedTuple):
    """A matrix with one entry in each row: that row's `weight`, in the column of its level.

    Levels that the fit has not seen follow the fitted ones.
    """

    levels: pd.Categorical
    weight: Array


class Term(ABC):
    """A part of a model that declares its own parameters.

    A term of the regression also adds dense `columns` or sparse `indicators` to the matrix Z.
    """

    name: str
    """What `Fit.effects` calls it."""
    size = 0
    """How many fitted coefficients its indicators choose from."""

    @property
    def block(self) -> str:
        """The name of its coefficients."""
        return f"{variable_name(self.name)}_effect"

    @abstractmethod
    def parameters(self, context: Context) -> list[Parameter]:
        """Declare its parameters, with the user's priors or its own defaults."""

    def columns(self, covariates: Covariates, patterns: Array) -> Array:
        """Its dense columns for some distinct rows. Each line has its own coefficients for them."""
        return np.empty((len(patterns), 0))

    def indicators(self, covariates: Covariates, patterns: Array) -> list[Indicators]:
        """The sparse matrices whose sum is its part of Z, for some distinct rows."""
        return []

    def effects(self, values: Values, book: Partitions) -> list[pd.DataFrame]:
        """Draws of its effect on log λ, as (label, draw): one table, or one for each line."""
        return []

    def pooled_block(
        self, choose: Choices, noun: str, labels: Sequence[Any], part: str, spread: float
    ) -> list[Parameter]:
        """Declare its coefficients as a `normal_block`, whose dimension is named after `noun`."""
        name = variable_name(self.name)
        dim = f"{name.replace(',', '')}_{noun}"
        return normal_block(choose, name, self.block, dim, labels, part, spread)


def normal_block(
    choose: Choices,
    term: str,
    name: str,
    dim: str,
    labels: Sequence[Any],
    part: str | None,
    spread: float,
) -> list[Parameter]:
    """Declare σ ~ HalfNormal(`spread`), and the coefficients `name` ~ Normal(0, σ)."""
    if name in choose.given:
        raise DataError(
            f"{name} has the prior Normal(0, {term}_sd), from which unseen values are drawn too. "
            f"Give a prior for '{term}_sd', or write the term as f(...) with a prior of your own."
        )
    scale = choose.scalar(f"{term}_sd", Prior("HalfNormal", sigma=spread), POSITIVE)
    return [scale, Parameter(name, (), part, dim, labels, scale=scale.name, row=None)]


def line_name(design: Design) -> str:
    return variable_name("_".join(design.line_columns))


def bare(term: str) -> str:
    """A term's name, however much of its formula the user has written."""
    wanted = str(term).replace(" ", "")
    wanted = wanted[1:-1] if wanted.startswith("(") and wanted.endswith(")") else wanted
    return wanted.removeprefix("1|").removeprefix("0+")
