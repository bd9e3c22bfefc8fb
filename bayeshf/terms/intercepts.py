"""`(1 | group)`: a random intercept for each level. With lines, each line has its own levels."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.formula.design import Covariates, Group
from bayeshf.terms.base import TYPICAL_EFFECT, Context, Effects, Indicators, IndicatorTerm
from bayeshf.terms.parameters import Parameter
from bayeshf.terms.samples import Samples


class RandomIntercepts(IndicatorTerm):
    @property
    def _place(self) -> int:
        return [group.factor.text for group in self.design.groups].index(self.factors[0].text)

    @property
    def group(self) -> Group:
        return self.design.groups[self._place]

    @property
    def name(self) -> str:
        return self.group.name

    @property
    def size(self) -> int:
        return len(self.group.labels)

    def parameters(self, context: Context) -> list[Parameter]:
        return self.declare_block(
            context.choose, "level", self.group.labels, "effects", TYPICAL_EFFECT
        )

    def indicators(self, covariates: Covariates, patterns: Array) -> Indicators:
        return Indicators(covariates.groups[self._place][patterns], np.ones(len(patterns)))

    def effects(self, draws: Samples, book: Partitions) -> list[Effects]:
        labels = pd.Index(self.group.labels, name=self.group.name)
        return [Effects(draws.values[self.block].T, labels)]
