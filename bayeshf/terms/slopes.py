"""`(0 + x | group)`: a random slope in x for each level, around any fixed slope."""

from typing import Any

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.data.formula.design import Covariates
from bayeshf.errors import DataError
from bayeshf.terms.base import TYPICAL_EFFECT, Context, Indicators
from bayeshf.terms.intercepts import RandomIntercepts
from bayeshf.terms.parameters import Parameter


class RandomSlopes(RandomIntercepts):
    """As in lme4, x is taken as it stands, so the levels' lines meet where x is 0."""

    @property
    def name(self) -> str:
        return f"{self.factors[1].text}|{self.group.name}"

    def parameters(self, context: Context) -> list[Parameter]:
        """The default prior is for one standard deviation of x, whatever its units."""
        rows, means, variances = np.transpose(context.book(self._moments))
        centre = np.average(means, weights=rows)
        sd = np.sqrt(np.average(variances + (means - centre) ** 2, weights=rows))
        if sd <= 1e-12 * abs(centre):
            raise DataError(
                f"{self.factors[1].text} is {centre:g} in every observed row, so it has no slope. "
                f"Write (1 | {self.group.name})."
            )
        spread = float(TYPICAL_EFFECT / sd)
        return self.declare_block(context.choose, "level", self.group.labels, "effects", spread)

    def indicators(self, covariates: Covariates, patterns: Array) -> Indicators:
        x = self.design.number(covariates, self.factors[1])[patterns]
        return super().indicators(covariates, patterns)._replace(weight=x)

    def _moments(self, part: Any) -> tuple[int, float, float]:
        x = self.design.number(part.covariates, self.factors[1])[part.covariates.pattern]
        return len(x), x.mean(), x.var()
