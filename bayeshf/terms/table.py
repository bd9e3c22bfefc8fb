"""`f(x)`: a table of values that the user's prior fills. All lines of cover share it."""

import ast

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import size_limits
from bayeshf.data.book import Partitions
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.formula.parser import PooledTerm
from bayeshf.errors import DataError
from bayeshf.terms.base import Context, Indicators, Term, Values, bare
from bayeshf.terms.parameters import Parameter, variable_name
from bayeshf.terms.priors import Prior

_STAND_IN = Prior("Normal", mu=0, sigma=0.5)


class LookupTable(Term):
    """Each label adds its own value to log λ, and a number is interpolated between its knots.

    Beyond the outer knots a number keeps the value of the nearer one.
    """

    def __init__(self, design: Design, written: PooledTerm) -> None:
        self.design, (self.factor,) = design, written.factors
        assert self.factor.tree is not None
        self.name, argument = self.factor.text, ast.unparse(self.factor.arguments[0]).strip("`")
        if argument in design.levels:
            self.labels = pd.Index(design.levels[argument], name=argument)
            self.knots = np.arange(len(self.labels))
        else:
            self.knots = design.state[ast.unparse(self.factor.tree)]["knots"]
            whole = (self.knots % 1 == 0).all() and np.abs(self.knots).max() < 2**53
            self.labels = pd.Index(self.knots, "int64" if whole else float, name=argument)
        self.size = len(self.labels)
        if self.size > size_limits.POOLED_LEVELS:
            raise DataError(
                f"{self.name} has {self.size:,} labels, and the limit is "
                f"{size_limits.POOLED_LEVELS:,}. Use coarser ones."
            )

    @property
    def block(self) -> str:
        return variable_name(self.name)

    def parameters(self, context: Context) -> list[Parameter]:
        """Declare the values. Their key in `priors` may leave out the number of knots."""
        spellings = {bare(self.name), bare(f"f({ast.unparse(self.factor.arguments[0])})")}
        key = next((key for key in context.choose.given if bare(key) in spellings), None)
        if key is None:
            raise DataError(
                f"{self.name} needs a prior. Give priors={{{self.name!r}: function}}, where the "
                f"function takes the sorted values of {self.labels.name} and returns one PyMC "
                "value for each."
            )
        priors = (context.choose(key, _STAND_IN),) * self.size
        dim = f"{self.block.replace(',', '')}_at"
        return [Parameter(self.block, priors, "effects", dim, self.labels.tolist(), row=None)]

    def indicators(self, covariates: Covariates, patterns: Array) -> list[Indicators]:
        """The knot below each row and the one above, weighted by how near they are."""
        x, places = self.design.number(covariates, self.factor)[patterns], range(self.size)
        below, share = np.divmod(np.interp(x, self.knots, places), 1)
        lower = Indicators(pd.Categorical.from_codes(below.astype(int), places), 1 - share)
        above = np.minimum(below.astype(int) + 1, self.size - 1)
        return (
            [lower, Indicators(pd.Categorical.from_codes(above, places), share)]
            if share.any()
            else [lower]
        )

    def effects(self, values: Values, book: Partitions) -> list[pd.DataFrame]:
        """Give numbers as floats, by which a plot tells a curve from the ids of levels."""
        at = self.labels.astype(float) if self.labels.dtype.kind == "i" else self.labels
        return [pd.DataFrame(values[self.block].T, at)]
