"""A model's terms together, and the linear predictor Z b of counts and of amounts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.parser import PooledTerm
from bayeshf.terms import fixed
from bayeshf.terms.base import Context, Indicators, Term
from bayeshf.terms.groups import RandomIntercepts, RandomSlopes
from bayeshf.terms.parameters import Parameter, Parameters
from bayeshf.terms.risk import Dispersion, RiskFactor
from bayeshf.terms.smooth import Smooth
from bayeshf.terms.table import LookupTable
from bayeshf.terms.walk import Walk

KINDS: dict[str, Callable[[Design, PooledTerm], Term]] = {
    "smooth": Smooth,
    "intercepts": RandomIntercepts,
    "slopes": RandomSlopes,
    "table": LookupTable,
}
"""The class for each kind of term that the parser finds, in the order of their parameters."""


class Predictor(NamedTuple):
    """Z for distinct rows that are sorted by line: dense columns, and indicators as indices.

    Attributes
    ----------
    columns
        By row: the columns of η, and those of the dense terms. Each line has its own slopes.
    levels, weights
        By indicator term and row: the place of its coefficient, and what multiplies that.
    starts
        Where each line's rows start, and where the last one's stop.
    """

    columns: Array
    levels: Array
    weights: Array
    starts: Array

    def take(self, rows: Array) -> "Predictor":
        """The matrix of some rows, which are given in rising order."""
        starts = np.searchsorted(rows, self.starts)
        return Predictor(self.columns[rows], self.levels[:, rows], self.weights[:, rows], starts)

    @property
    def by_line(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.starts.tolist())]

    def linear(self, slopes: Tensor, effects: Tensor, xp: Tensor = np) -> Tensor:
        """Z b, from `slopes` as (line, column) and `effects`, with any last axis of draws."""
        parts = [self.columns[rows] @ slopes[line] for line, rows in enumerate(self.by_line)]
        linear = xp.concatenate(parts) if len(parts) > 1 else parts[0]
        for level, weight in zip(self.levels, self.weights, strict=True):
            linear = linear + (effects[level].T * weight).T
        return linear

    def graph(self, parameters: Parameters, raw: Mapping[str, Tensor], xp: Tensor) -> Tensor:
        """Z b as a PyTensor graph of the parameters' `raw` values by name."""
        lines = len(self.by_line)
        slopes = [raw[name].reshape((lines, -1)) for name in parameters.of_part("slopes")]
        effects = [raw[name] for name in parameters.of_part("effects")]
        return self.linear(
            xp.concatenate(slopes or [np.empty((lines, 0))], axis=1),
            xp.concatenate(effects or [np.empty(0)]),
            xp,
        )

    def pull_back(self, d_linear: Array, effects: int) -> Array:
        """The gradient in the slopes and then in so many `effects`, from that in `linear`."""
        d_slope = [d_linear[rows] @ self.columns[rows] for rows in self.by_line]
        d_effect = np.bincount(self.levels.ravel(), (self.weights * d_linear).ravel(), effects)
        return np.concatenate([*d_slope, d_effect])

    def information(self, weight: Array, effects: int) -> list[Array]:
        """The diagonal blocks of Zᵀ diag(weight) Z, in the order of `pull_back`."""
        slopes = [(self.columns[r].T * weight[r]) @ self.columns[r] for r in self.by_line]
        d_effect = np.bincount(self.levels.ravel(), (self.weights**2 * weight).ravel(), effects)
        return [*slopes, d_effect]


class Terms:
    """All terms of a model: the fixed effects of a design, its `pooled` terms, and any `further`.

    Counts have the further terms `risk` and `dispersion`, and may have a `walk`.
    """

    def __init__(self, design: Design, *further: Term) -> None:
        written = sorted(design.parsed.pooled, key=lambda term: list(KINDS).index(term.kind))
        self.design, self.further = design, further
        self.pooled = [KINDS[term.kind](design, term) for term in written]
        self.walk = next((term for term in further if isinstance(term, Walk)), None)

    @property
    def risk(self) -> RiskFactor:
        return next(term for term in self.further if isinstance(term, RiskFactor))

    @property
    def dispersion(self) -> Dispersion:
        return next(term for term in self.further if isinstance(term, Dispersion))

    def with_risk(self, **changes: Any) -> "Terms":
        """The same terms, with some fields of the risk factor changed."""
        others = [term for term in self.further if term is not self.risk]
        return Terms(self.design, replace(self.risk, **changes), *others)

    @property
    def dated(self) -> bool:
        """Whether any parameter belongs to a calendar step."""
        return self.risk.variance.by_step or self.walk is not None

    @property
    def levels(self) -> int:
        """How many coefficients the indicators choose from."""
        return sum(term.size for term in self.pooled)

    def parameters(self, context: Context) -> list[Parameter]:
        eta, *of_lines = fixed.parameters(self.design, context)
        own = [each for term in (*self.further, *self.pooled) for each in term.parameters(context)]
        # The lines' slopes come last, so that they are whitened given the curves that they lean on.
        return [eta, *own, *of_lines]

    def matrix(
        self, covariates: Covariates, patterns: Array, places: Callable[[Term, Indicators], Array]
    ) -> Predictor:
        """Z for some patterns in rising order. `places` finds each row's coefficient among all."""
        dense = [term.columns(covariates, patterns) for term in self.pooled]
        sparse = [(t, each) for t in self.pooled for each in t.indicators(covariates, patterns)]
        shape = len(sparse), len(patterns)
        return Predictor(
            columns=np.hstack([covariates.matrix[patterns], *dense]),
            levels=np.reshape([places(term, each) for term, each in sparse], shape).astype("int64"),
            weights=np.reshape([each.weight for _, each in sparse], shape),
            starts=np.searchsorted(covariates.line[patterns], range(self.design.line_count + 1)),
        )

    def predictor(self, covariates: Covariates, parameters: Parameters) -> Predictor:
        """Z of the fitted rows, for the raw coefficients that the likelihood takes.

        η is then on the scale of its priors, and the indicators' coefficients lie end to end.
        """
        starts = np.cumsum([0, *(term.size for term in self.pooled)])

        def places(term: Term, indicators: Indicators) -> Array:
            return starts[self.pooled.index(term)] + indicators.levels.codes.astype("int64")

        found = self.matrix(covariates, np.arange(len(covariates.table)), places)
        for rows, basis in zip(found.by_line, parameters.bases("eta"), strict=True):
            found.columns[rows, : len(basis)] = found.columns[rows, : len(basis)] @ basis
        return found
