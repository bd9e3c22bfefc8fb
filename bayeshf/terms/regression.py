"""The terms of one formula together: their parameters, their matrix Z, and draws of Z b."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.parser import PooledTerm
from bayeshf.terms import fixed
from bayeshf.terms.base import Context, DenseTerm, IndicatorTerm, Term
from bayeshf.terms.intercepts import RandomIntercepts
from bayeshf.terms.parameters import Parameter
from bayeshf.terms.predictor import Predictor, line_starts
from bayeshf.terms.samples import Samples
from bayeshf.terms.slopes import RandomSlopes
from bayeshf.terms.smooth import Smooth

KINDS: dict[str, Callable[[Design, PooledTerm], Term]] = {
    "smooth": Smooth,
    "intercepts": RandomIntercepts,
    "slopes": RandomSlopes,
}
"""The class for each kind of term that the parser finds, in the order of their parameters."""
_LARGEST_LOG = 300


class RegressionTerms:
    """The fixed effects of a design, and its `pooled` terms."""

    def __init__(self, design: Design) -> None:
        written = sorted(design.parsed.pooled, key=lambda term: list(KINDS).index(term.kind))
        self.design, self.pooled = design, [KINDS[term.kind](design, term) for term in written]
        self.dense = [term for term in self.pooled if isinstance(term, DenseTerm)]
        self.indicated = [term for term in self.pooled if isinstance(term, IndicatorTerm)]

    def parameters(self, context: Context) -> list[Parameter]:
        eta, *of_lines = fixed.parameters(self.design, context)
        pooled = [each for term in self.pooled for each in term.parameters(context)]
        # The lines' slopes come last, so that they are whitened given the curves that they lean on.
        return [eta, *pooled, *of_lines]

    @property
    def levels(self) -> int:
        """How many coefficients the indicator terms have."""
        return sum(term.size for term in self.indicated)

    def matrix(self, covariates: Covariates, patterns: Array) -> Predictor:
        """Z for some patterns in rising order. Each term's levels are numbered from 0."""
        dense = [term.columns(covariates, patterns) for term in self.dense]
        found = [term.indicators(covariates, patterns) for term in self.indicated]
        shape = len(found), len(patterns)
        return Predictor(
            columns=np.hstack([covariates.matrix[patterns], *dense]),
            levels=np.reshape([each.levels.codes for each in found], shape).astype("int64"),
            weights=np.reshape([each.weight for each in found], shape),
            starts=line_starts(covariates.line[patterns], self.design.line_count),
        )

    def predictor(self, covariates: Covariates, basis: Array) -> Predictor:
        """Z of the fitted rows, for the coefficients as the likelihood takes them.

        Each line's `basis` puts η on the scale of its priors. The indicator terms' coefficients
        lie end to end.
        """
        found, width = self.matrix(covariates, np.arange(len(covariates.table))), basis.shape[1]
        for rows, own in zip(found.by_line, basis, strict=True):
            found.columns[rows, :width] = found.columns[rows, :width] @ own
        sizes = [term.size for term in self.indicated]
        return found._replace(levels=found.levels + np.cumsum([0, *sizes])[:-1, None])


@dataclass(frozen=True, eq=False)
class Regression(Samples):
    """Draws of the coefficients of some `terms`."""

    terms: RegressionTerms

    @cached_property
    def _slopes(self) -> Array:
        return self.part("slopes")

    def linear(self, covariates: Covariates, patterns: Array) -> Array:
        """Z b for patterns in rising order, as (pattern, draw). It leaves out the offsets."""
        predictor, effects = self.terms.matrix(covariates, patterns), [np.empty((0, len(self)))]
        for term, levels in zip(self.terms.indicated, predictor.levels, strict=True):
            coefficients, place = term.coefficients(
                self, term.indicators(covariates, patterns).levels
            )
            levels[:] = place + sum(map(len, effects))
            effects.append(coefficients)
        linear = predictor.linear(self._slopes, np.vstack(effects))
        return np.minimum(linear, _LARGEST_LOG, out=linear)
