"""Random intercepts and random slopes. With lines, each line has its own levels."""

from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.parser import PooledTerm
from bayeshf.data.labels import reading_order
from bayeshf.errors import DataError
from bayeshf.terms.base import TYPICAL_EFFECT, Context, Indicators, Term, Values
from bayeshf.terms.parameters import Parameter


class RandomIntercepts(Term):
    """`(1 | group)`: each level adds its own b ~ Normal(0, σ) to log λ."""

    def __init__(self, design: Design, written: PooledTerm) -> None:
        self.design, self.factors = design, written.factors
        self.place = [group.factor.text for group in design.groups].index(self.factors[0].text)
        self.group = design.groups[self.place]
        self.name, self.size = self.group.name, len(self.group.labels)

    def parameters(self, context: Context) -> list[Parameter]:
        labels = self.group.labels
        return self.pooled_block(context.choose, "level", labels, "effects", TYPICAL_EFFECT)

    def indicators(self, covariates: Covariates, patterns: Array) -> list[Indicators]:
        return [Indicators(covariates.groups[self.place][patterns], np.ones(len(patterns)))]

    def effects(self, values: Values, book: Partitions) -> list[pd.DataFrame]:
        labels = pd.Index(self.group.labels, name=self.group.name)
        return [pd.DataFrame(values[self.block].T, labels).loc[reading_order(labels)]]


class RandomSlopes(RandomIntercepts):
    """`(0 + x | group)`: each level adds b x to log λ, around any fixed slope.

    As in lme4, x is taken as it stands, so the levels' lines meet where x is 0.
    """

    def __init__(self, design: Design, written: PooledTerm) -> None:
        super().__init__(design, written)
        self.name = f"{self.factors[1].text}|{self.group.name}"

    def parameters(self, context: Context) -> list[Parameter]:
        """Declare the slopes, with a default prior for one standard deviation of x."""
        rows, means, variances = np.transpose(context.book(self._moments))
        centre = np.average(means, weights=rows)
        sd = np.sqrt(np.average(variances + (means - centre) ** 2, weights=rows))
        if sd <= 1e-12 * abs(centre):
            raise DataError(
                f"{self.factors[1].text} is {centre:g} in every observed row, so it has no slope. "
                f"Write (1 | {self.group.name})."
            )
        spread = float(TYPICAL_EFFECT / sd)
        return self.pooled_block(context.choose, "level", self.group.labels, "effects", spread)

    def indicators(self, covariates: Covariates, patterns: Array) -> list[Indicators]:
        x = self.design.number(covariates, self.factors[1])[patterns]
        return [Indicators(covariates.groups[self.place][patterns], x)]

    def _moments(self, part: Any) -> tuple[int, float, float]:
        x = self.design.number(part.covariates, self.factors[1])[part.covariates.pattern]
        return len(x), x.mean(), x.var()
