"""What a term is, and the hierarchical normal prior that most of them have."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.moments import ColumnMoments
from bayeshf.data.formula.parser import PooledTerm
from bayeshf.data.panel.summary import LineMeans
from bayeshf.terms.choices import Choices
from bayeshf.terms.parameters import POSITIVE, Parameter, variable_name
from bayeshf.terms.priors import Prior
from bayeshf.terms.samples import Samples

TYPICAL_EFFECT = 0.5
"""The scale of the half-normal prior on a pooled term's standard deviation."""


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


class Effects(NamedTuple):
    """Draws on the log scale as (label, draw). A term that is by line has one of these a line."""

    logs: Array
    labels: pd.Index


class Term(ABC):
    """A part of Z b whose coefficients are Normal(0, σ), with σ learned."""

    def __init__(self, design: Design, written: PooledTerm) -> None:
        self.design, self.factors = design, written.factors

    @property
    @abstractmethod
    def name(self) -> str:
        """What `Fit.effects` calls it."""

    @property
    def block(self) -> str:
        """The name of its coefficients."""
        return f"{variable_name(self.name)}_effect"

    @abstractmethod
    def parameters(self, context: Context) -> list[Parameter]: ...

    @abstractmethod
    def effects(self, draws: Samples, book: Partitions) -> list[Effects]: ...

    def declare_block(
        self, choose: Choices, noun: str, labels: Sequence[Any], feeds: str, spread: float
    ) -> list[Parameter]:
        name = variable_name(self.name)
        dim = f"{name.replace(',', '')}_{noun}"
        return normal_block(choose, name, self.block, dim, labels, feeds, spread)


class DenseTerm(Term):
    """A term with a few columns, and coefficients of their own in each line."""

    @abstractmethod
    def columns(self, covariates: Covariates, patterns: Array) -> Array: ...


class IndicatorTerm(Term):
    """A term with one coefficient for each level of a grouping factor."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many levels were fitted."""

    @abstractmethod
    def indicators(self, covariates: Covariates, patterns: Array) -> Indicators: ...

    def coefficients(self, draws: Samples, levels: pd.Categorical) -> tuple[Array, Array]:
        """Those of the `levels` that occur, as (level, draw), and each row's place among them.

        An unseen level is drawn from the term's own distribution.
        """
        fitted = draws.values[self.block]
        codes, place = np.unique(levels.codes, return_inverse=True)
        seen = codes < fitted.shape[1]
        unseen = [draws.fresh(self.block, label) for label in levels.categories[codes[~seen]]]
        return np.vstack([fitted[:, codes[seen]].T, *unseen]), place


def normal_block(
    choose: Choices,
    term: str,
    name: str,
    dim: str,
    labels: Sequence[Any],
    feeds: str | None,
    spread: float,
) -> list[Parameter]:
    """σ ~ HalfNormal(`spread`), and the coefficients `name` ~ Normal(0, σ)."""
    scale = choose.scalar(f"{term}_sd", Prior("HalfNormal", sigma=spread), POSITIVE)
    return [scale, Parameter(name, (), feeds, dim, labels, scale=scale.name, row=None)]


def line_name(design: Design) -> str:
    return variable_name("_".join(design.line_columns))
