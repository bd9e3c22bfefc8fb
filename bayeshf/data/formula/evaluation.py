"""The value of a factor on a table, or a refusal that says which rows it fails on, and why."""

import ast
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data.columns import examples, listing, refuse
from bayeshf.data.formula.expressions import interpret, unwrapped
from bayeshf.data.formula.parser import Factor
from bayeshf.errors import DataError

_FILTERS = threading.Lock()
"""Warning filters belong to the process, and a Dask worker reads several tables at once."""
_FAILURES = (ValueError, TypeError, IndexError, KeyError, RuntimeError, ArithmeticError)


@dataclass(frozen=True)
class FactorEvaluator:
    """Evaluates factors for a `Design`, whose `state` it shares and does not copy."""

    state: dict[str, Any]
    levels: dict[str, list[str]]
    logical_sums: bool

    def evaluate(self, factor: Factor, node: ast.expr, table: pd.DataFrame) -> Any:
        """The value of part of a factor. A stateful transform learns on its first evaluation."""
        columns = {name: table[name].reset_index(drop=True) for name in factor.columns}
        try:
            with _FILTERS, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return interpret(node, columns, self.state, self.logical_sums)
        except _FAILURES as error:
            failure = error
        raise DataError(self._explain(factor, table, failure)) from failure

    def checked(self, factor: Factor, node: ast.expr, table: pd.DataFrame) -> Any:
        """Do as `evaluate` does, and refuse the rows where the value is not finite."""
        value = self.evaluate(factor, node, table)
        plain = unwrapped(value)
        columns = pd.DataFrame(plain if isinstance(plain, dict) else np.asarray(plain))
        numeric = columns.select_dtypes(["number", "bool"])
        if factor.function == "offset" and numeric.shape[1] != 1:
            raise DataError(self._explain(factor, table, TypeError("it is not one number a row")))
        wrong = ~np.isfinite(numeric.to_numpy(float)).all(axis=1)
        fix = "Remove those rows, or choose a transform that is defined there, such as log1p."
        refuse(table[factor.columns[0]], wrong, f"makes {factor.text} infinite or undefined", fix)
        return value

    def _explain(self, factor: Factor, table: pd.DataFrame, error: Exception) -> str:
        name = factor.columns[0]
        for call in factor.stateful_calls():
            learned = self.state.get(ast.unparse(call), {})
            if "lower_bound" in learned and "upper_bound" in learned:
                x = np.asarray(self.evaluate(factor, call.args[0], table))
                outside = (x < learned["lower_bound"]) | (x > learned["upper_bound"])
                if outside.any():
                    return (
                        f"Column {name!r} is outside the range of the spline {factor.text} in "
                        f"{examples(table[name], outside)}. Pass extrapolation='clip', or refit "
                        f"with s({name}), which goes on as a straight line."
                    )
        if text := [name for name in factor.columns if name in self.levels]:
            return (
                f"{factor.text} needs numbers, but column {text[0]!r} holds text "
                f"({listing(map(repr, self.levels[text[0]]), 3)}). Write plain numbers in it."
            )
        return (
            f"{factor.text} cannot be computed from column {name!r}: {error}. Correct the formula."
        )
