"""`s(x)`: the penalised part of a natural cubic spline. Its straight line is a fixed effect."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.expressions import unwrapped
from bayeshf.data.formula.parser import PooledTerm
from bayeshf.data.formula.smooths import curved_part
from bayeshf.terms.base import TYPICAL_EFFECT, Context, Term, Values
from bayeshf.terms.parameters import Parameter

_POINTS = 101


class Smooth(Term):
    def __init__(self, design: Design, written: PooledTerm) -> None:
        self.design, self.factors = design, written.factors
        self.name = self.factors[0].text

    @property
    def _knots(self) -> Array:
        assert self.factors[0].tree is not None
        return self.design.state[ast.unparse(self.factors[0].tree)]["knots"]

    def parameters(self, context: Context) -> list[Parameter]:
        labels = self.design.by_line(range(1, len(self._knots) - 1))
        return self.pooled_block(context.choose, "knot", labels, "slopes", TYPICAL_EFFECT)

    def columns(self, covariates: Covariates, patterns: Array) -> Array:
        return curved_part(self.design.number(covariates, self.factors[0])[patterns], self._knots)

    def effects(self, values: Values, book: Partitions) -> list[pd.DataFrame]:
        """Each line's whole curve, against its mean over that line's rows."""
        fitted, found = pd.concat(book(self._arguments)), []
        eta = values["eta"].T.reshape(self.design.line_count, len(self.design.coefficients), -1)
        straight = eta[:, self.design.coefficients.index(self.name)]
        bends = np.split(values[self.block].T, self.design.line_count)
        for line, coefficients in enumerate(map(np.vstack, zip(straight, bends, strict=True))):
            seen = fitted.loc[[line]]
            x, labels = self._grid(seen)
            basis = self._basis(seen["argument"].to_numpy())
            centre = np.average(basis, axis=0, weights=seen["rows"])
            found.append(pd.DataFrame((self._basis(x) - centre) @ coefficients, labels))
        return found

    def _basis(self, x: Array) -> Array:
        return np.column_stack([x, curved_part(x, self._knots)])

    def _arguments(self, part: Any) -> pd.DataFrame:
        """A partition's distinct arguments by line, with their column and their rows."""
        covariates, factor = part.covariates, self.factors[0]
        columns = {
            "argument": self.design.number(covariates, factor),
            "column": covariates.table[factor.columns[0]].to_numpy(),
            "rows": np.bincount(covariates.pattern),
        }
        return pd.DataFrame(columns, covariates.line)

    def _grid(self, seen: pd.DataFrame) -> tuple[Array, pd.Index]:
        """The arguments at which to show the curve, labelled on their column's own scale."""
        factor, x = self.factors[0], np.linspace(self._knots[0], self._knots[-1], _POINTS)
        if len(factor.columns) > 1:
            return x, pd.Index(x, name=self.name[2:-1])
        seen = seen.sort_values("argument")
        spaced = np.unique(np.interp(x, seen["argument"], seen["column"]))
        labels = pd.Index(spaced, name=factor.columns[0])
        argument = self.design.evaluate(factor, factor.arguments[0], labels.to_frame())
        return np.asarray(unwrapped(argument)), labels
