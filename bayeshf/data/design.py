"""From covariate columns to the design matrix, in the same way for every later table."""

import ast
import threading
import warnings
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.utils.stateful_transforms import stateful_eval

from bayeshf.core.arrays import Array
from bayeshf.data import labels, limits
from bayeshf.data.columns import examples, find, finite, listing, refuse
from bayeshf.data.formula import CONTEXT, Factor, Parsed, parse
from bayeshf.errors import DataError

_FILTERS = threading.Lock()
"""Warning filters belong to the process, and a Dask worker reads several tables at once."""


class Covariates(NamedTuple):
    """The distinct rows of the covariates, their design matrix, and which one each row has."""

    table: pd.DataFrame
    matrix: Array
    pattern: Array


@dataclass(frozen=True)
class Design:
    """All that is learned about a formula from the fitted data. Plain values only.

    Attributes
    ----------
    levels
        The labels of each column that holds text.
    categories
        The levels of each `C(...)` term.
    state
        What `center`, `bs` and their like have learned.
    """

    formula: str
    levels: dict[str, list[str]]
    categories: dict[str, list[Any]]
    state: dict[str, Any]
    coefficients: tuple[str, ...] = ()

    @cached_property
    def parsed(self) -> Parsed:
        return parse(self.formula)

    @classmethod
    def learn(cls, formula: str, data: pd.DataFrame) -> "Design":
        draft = cls(formula, {}, {}, {})
        names = [name for name in draft.parsed.columns if draft.labelled(name, data)]
        draft.learn_levels([draft.tally(data, names)])
        table = draft.clean(data)
        for factor in draft.parsed.factors:
            for call in factor.stateful_calls():
                draft.check_finite(factor, call.args[0], table)
                draft.evaluate(factor, call, table)
        distinct, _ = _distinct(table)
        draft.learn_categories([draft.found_categories(distinct)])
        return draft.named(table)

    def labelled(self, name: str, data: pd.DataFrame) -> bool:
        """Whether a column holds labels. Its distinct values are enough to tell."""
        column = find(data, name, "in the formula")
        bare = any(f.categorical and f.columns == (name,) for f in self.parsed.factors)
        if pd.api.types.is_numeric_dtype(column):
            return bare and column.dtype.kind == "b"
        return bare or isinstance(column.dtype, pd.CategoricalDtype) or not _holds_numbers(column)

    @staticmethod
    def tally(data: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
        """How often each label occurs. The name of a tally says whether its order was declared."""
        out = {}
        for name in names:
            column = find(data, name, "in the formula")
            declared = isinstance(column.dtype, pd.CategoricalDtype)
            codes, found = labels.as_labels(column)
            out[name] = pd.Series(np.bincount(codes), found.astype("str"), name=declared)
            if declared:
                order = dict.fromkeys(map(labels.as_text, column.cat.categories))
                out[name] = out[name].reindex(list(order), fill_value=0)
        return out

    def learn_levels(self, tallies: Iterable[dict[str, pd.Series]]) -> None:
        """Sorted labels with letter case merged; a pandas categorical is taken as it stands."""
        tallies = list(tallies)
        for name in tallies[0]:
            parts = [tally[name] for tally in tallies]
            total = pd.concat(parts).groupby(level=0, sort=not parts[0].name).sum()
            spelling = {} if parts[0].name else labels.commonest_spellings(total)
            labels.warn_respelled(name, spelling)
            self.levels[name] = [label for label in total.index[total > 0] if label not in spelling]

    def found_categories(self, table: pd.DataFrame) -> dict[str, list[Any]]:
        return {
            factor.text: self._values(factor, table).dropna().unique().tolist()
            for factor in self.parsed.factors
            if factor.categorical
        }

    def learn_categories(self, found: Iterable[dict[str, list[Any]]]) -> None:
        found = list(found)
        for factor in self.parsed.factors:
            if factor.categorical:
                seen = {value for part in found for value in part[factor.text]}
                order = self.levels.get(factor.columns[0], [])
                self.categories[factor.text] = (
                    [label for label in order if label in seen]
                    if seen <= set(order)
                    else [
                        int(v) if isinstance(v, float) and v % 1 == 0 else v for v in sorted(seen)
                    ]
                )

    def named(self, table: pd.DataFrame) -> "Design":
        """The finished design, which knows its coefficients."""
        width = 0
        for term in self.parsed.terms:
            sizes = [len(self._levels_of(factor.expr)) or 1 for factor in term.factors]
            width += np.prod(sizes, dtype=float)
        if width > 2 * limits.COEFFICIENTS:
            self._too_wide(width)
        self._check(table.head(1))
        names = tuple(self._materialise(table.head(1)).model_spec.column_names)
        if len(names) > limits.COEFFICIENTS:
            self._too_wide(len(names))
        return replace(self, coefficients=names)

    def _levels_of(self, text: str) -> list[Any]:
        return self.categories.get(text, self.levels.get(text, []))

    def _too_wide(self, width: float) -> None:
        widest = max(self.parsed.factors, key=lambda f: len(self._levels_of(f.text)))
        found = self._levels_of(widest.text)
        raise DataError(
            f"The formula gives about {width:,.0f} coefficients, and the limit is "
            f"{limits.COEFFICIENTS:,}. Column {widest.columns[0]!r} has {len(found):,} levels "
            f"({listing(found, 3)}). Group its levels, or leave it out."
        )

    def clean(self, data: pd.DataFrame) -> pd.DataFrame:
        """The formula's columns as finite floats, and as categoricals of the learned levels."""
        out: dict[str, Any] = {}
        for name in self.parsed.columns:
            column = find(data, name, "in the formula")
            if name not in self.levels:
                out[name] = finite(column)
                continue
            codes, found = labels.as_labels(column)
            known = self.levels[name]
            position = labels.match(column, codes, found, known, exclusive=False)
            _refuse_unseen(column, position[codes] < 0, known)
            out[name] = pd.Categorical.from_codes(position[codes], known)
        return pd.DataFrame(out, index=data.index)

    def encode(self, data: pd.DataFrame) -> Covariates:
        """Check `data` and build its design matrix, once for each distinct row."""
        table = self.clean(data)
        distinct, pattern = _distinct(table)
        if len(distinct) * len(self.coefficients) > limits.DESIGN_VALUES:
            raise DataError(
                f"{len(distinct):,} distinct rows of {len(self.coefficients):,} coefficients pass "
                f"the limit of {limits.DESIGN_VALUES:,} values. Round or group the covariates."
            )
        try:
            self._check(distinct)
        except DataError:
            self._check(table)  # again on every row, so that the message names them all
            raise
        matrix = self._materialise(distinct)
        if tuple(matrix.model_spec.column_names) != self.coefficients:
            raise DataError(
                f"The formula now gives the columns {listing(matrix.model_spec.column_names)}, "
                f"but was fitted with {listing(self.coefficients)}. Fit the model again."
            )
        return Covariates(distinct.reset_index(drop=True), np.asarray(matrix, float), pattern)

    def evaluate(self, factor: Factor, node: ast.expr, table: pd.DataFrame) -> Any:
        """The value of part of a factor. A stateful transform learns on its first evaluation."""
        names = {name: table[name] for name in factor.columns}
        names |= {alias: table[name] for alias, name in factor.aliases}
        try:
            with _FILTERS, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                value = stateful_eval(ast.unparse(node), CONTEXT | names, None, self.state, None)
        except (
            ValueError,
            TypeError,
            IndexError,
            KeyError,
            RuntimeError,
            ArithmeticError,
        ) as error:
            raise DataError(self._explain(factor, table, error)) from error
        return getattr(value, "__wrapped__", value)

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
                        f"{examples(table[name], outside)}. Cap the values, or refit with "
                        "extrapolation='clip' or wider bounds in the spline."
                    )
        if text := [name for name in factor.columns if name in self.levels]:
            return (
                f"{factor.text} needs numbers, but column {text[0]!r} holds text "
                f"({listing(map(repr, self.levels[text[0]]), 3)}). Write plain numbers in it."
            )
        return f"{factor.text} cannot be computed from column {name!r}: {error}. Mend the formula."

    def check_finite(self, factor: Factor, node: ast.expr, table: pd.DataFrame) -> None:
        value = self.evaluate(factor, node, table)
        value = pd.DataFrame(value if isinstance(value, dict) else np.asarray(value))
        wrong = ~np.isfinite(value.select_dtypes("number").to_numpy(float)).all(axis=1)
        mend = "Remove those rows, or choose a transform that is defined there, such as log1p."
        refuse(table[factor.columns[0]], wrong, f"makes {factor.text} infinite or undefined", mend)

    def _values(self, factor: Factor, table: pd.DataFrame) -> pd.Series:
        assert isinstance(factor.tree, ast.Call)
        return pd.Series(np.asarray(self.evaluate(factor, factor.tree.args[0], table)))

    def _check(self, table: pd.DataFrame) -> None:
        for factor in self.parsed.factors:
            if isinstance(factor.tree, ast.Call) and factor.categorical:
                self.check_finite(factor, factor.tree.args[0], table)
                given = [k.value for k in factor.tree.keywords if k.arg == "levels"]
                known = self.evaluate(factor, given[0], table) if given else None
                known = known or self.categories[factor.text]
                unseen = ~self._values(factor, table).isin(known).to_numpy()
                _refuse_unseen(table[factor.columns[0]], unseen, known)
            elif factor.tree is not None:
                for node in (*(call.args[0] for call in factor.stateful_calls()), factor.tree):
                    self.check_finite(factor, node, table)

    def _materialise(self, table: pd.DataFrame) -> Any:
        kind = FormulaicFactor.Kind.CATEGORICAL
        spec = ModelSpec(
            formula=self.parsed.terms,
            output="numpy",
            na_action="ignore",
            transform_state=deepcopy(self.state),
            encoder_state={k: (kind, {"categories": v}) for k, v in self.categories.items()},
        )
        try:
            return spec.get_model_matrix(table.reset_index(drop=True), context=CONTEXT)
        except Exception as error:  # formulaic wraps some errors, and lets others through
            raise DataError(f"The formula {self.formula!r} cannot be applied: {error}") from error


def _distinct(table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Distinct rows in sorted order, which does not depend on the order of the table."""
    if not len(table.columns):
        return table.head(1), np.zeros(len(table), int)
    pattern = table.groupby(list(table.columns), observed=True, sort=True).ngroup().to_numpy()
    return table.iloc[np.unique(pattern, return_index=True)[1]], pattern


def _holds_numbers(column: pd.Series) -> bool:
    """Whether a column that is not typed as numbers holds them. Refuses a mixture."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        mend = f"Use a number such as the year, or C(`{column.name}`) for one level a date."
        refuse(column, np.ones(len(column), bool), "holds dates, which are not a covariate,", mend)
    codes, values = pd.factorize(column)
    if len(values) and not any(isinstance(value, str) for value in values):
        return True
    text = pd.Series([str(value).strip() for value in values], dtype=object)
    numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    if text.str.fullmatch(r"0\d+").any():
        return False
    if numeric.sum() > max(2, 2 * (~numeric).sum()):
        mend = f"Mend those values, or write C(`{column.name}`) if the column is a category."
        refuse(column, np.r_[~numeric, False][codes], "holds numbers, but text", mend)
        return True
    return False


def _refuse_unseen(column: pd.Series, unseen: Array, known: list[Any]) -> None:
    mend = f"Map it to a fitted level ({listing(map(repr, known), 8)}), or refit on data with it."
    refuse(column, unseen, "has a category that the fitted data does not have", mend)
