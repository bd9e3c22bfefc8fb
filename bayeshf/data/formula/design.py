"""From covariate columns to the design, in the same way for every later table."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor as FormulaicFactor

from bayeshf.core.arrays import Array
from bayeshf.data import labels, size_limits
from bayeshf.data.columns import examples, find, finite, has, listing, refuse
from bayeshf.data.formula.calendar import ELAPSED, Calendar
from bayeshf.data.formula.expressions import GROUP, interpret, unwrapped
from bayeshf.data.formula.parser import Factor, Parsed, parse, parse_dispersion
from bayeshf.errors import DataError

type Ranges = Mapping[str, tuple[Array, Array]]
"""Each column's lowest and highest fitted value in each line."""
_FAILURES = (ValueError, TypeError, IndexError, KeyError, RuntimeError, ArithmeticError)


class Group(NamedTuple):
    """A grouping factor, with its fitted levels."""

    name: str
    factor: Factor
    labels: list[Any]


@dataclass(frozen=True, eq=False)
class Covariates:
    """The distinct rows of the covariates, and which one each row has: its `pattern`.

    Attributes
    ----------
    matrix, dispersion_covariates
        By distinct row: the columns of η, and of the dispersion.
    numbers
        By their text, the numeric factors of pooled terms that are no column of η.
    groups
        For each pooled factor, the level of each distinct row. Unseen levels follow the fitted.
    line
        By distinct row, and in rising order: its line of cover. Without lines it is 0.
    """

    table: pd.DataFrame
    pattern: Array
    matrix: Array
    numbers: dict[str, Array]
    dispersion_covariates: Array
    offset: Array
    line: Array
    groups: tuple[pd.Categorical, ...]

    def of_rows(self, rows: Array) -> "Covariates":
        """The covariates of some of the rows, or of all of them in another order."""
        used, pattern = np.unique(self.pattern[rows], return_inverse=True)
        if len(used) == len(self.table):
            return replace(self, pattern=pattern)
        return Covariates(
            table=self.table.iloc[used].reset_index(drop=True),
            pattern=pattern,
            matrix=self.matrix[used],
            numbers={text: values[used] for text, values in self.numbers.items()},
            dispersion_covariates=self.dispersion_covariates[used],
            offset=self.offset[used],
            line=self.line[used],
            groups=tuple(group[used] for group in self.groups),
        )


@dataclass(frozen=True)
class Design:
    """All that is learned about the formulas from the fitted data. Plain values only.

    Attributes
    ----------
    levels
        The labels of each column that holds text.
    categories
        The levels of each `C(...)` and each pooled factor.
    state
        What `center`, `bs` and their like have learned.
    dispersion_names
        The names of the dispersion's columns, its intercept first.
    entity
        The column of ids. Its `(1 | entity)` is the permanent factor, and no term of the design.
    line_columns, lines
        The columns that name a line of cover, and their labels in each fitted line.
    calendar
        The periods that `trend()`, `season()` and `fourier()` follow. A severity has none.
    """

    formula: str
    dispersion: str | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    categories: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    coefficients: tuple[str, ...] = ()
    dispersion_names: tuple[str, ...] = ()
    logical_sums: bool = False
    entity: str | None = None
    line_columns: tuple[str, ...] = ()
    lines: list[list[str]] = field(default_factory=list)
    calendar: Calendar | None = None

    @cached_property
    def parsed(self) -> Parsed:
        whole = parse(self.formula)
        return whole.without(whole.intercepts_of(self.entity))

    @cached_property
    def permanent(self) -> bool:
        """Whether each entity has a permanent risk factor."""
        return parse(self.formula).intercepts_of(self.entity) is not None

    @property
    def line_count(self) -> int:
        return len(self.lines) or 1

    @property
    def line_labels(self) -> list[str]:
        return [", ".join(line) for line in self.lines]

    def by_line(self, names: Iterable[Any]) -> list[Any]:
        """Labels for one of each of `names` in each line."""
        names = list(names)
        return [f"{line}: {name}" for line in self.line_labels for name in names] or names

    def line_number(self, line: Any) -> int:
        """The place of the one line that the user has named, by its label or a list of labels."""
        if not self.lines:
            if line is not None:
                raise DataError(f"The model has no lines, so it has no line {line!r}.")
            return 0
        parts = line if isinstance(line, list | tuple) else [line]
        wanted = labels.loose(", ".join(map(labels.as_text, parts)))
        known = [labels.loose(label) for label in self.line_labels]
        if wanted not in known:
            problem = "has several lines" if line is None else f"has no line {line!r}"
            choices = listing(map(repr, self.line_labels), 12)
            raise DataError(f"The model {problem}. Give one of {choices} as `line`.")
        return known.index(wanted)

    def line_of(self, table: pd.DataFrame) -> Array:
        """The line of each cleaned row, or −1 if its labels are not fitted together."""
        if not self.lines:
            return np.zeros(len(table), int)
        given = pd.MultiIndex.from_frame(table[list(self.line_columns)])
        return pd.MultiIndex.from_tuples(map(tuple, self.lines)).get_indexer(given)

    def clipped(self, table: pd.DataFrame, ranges: Ranges | None) -> pd.DataFrame:
        """Cleaned rows, with each column of `ranges` held within that of the row's line."""
        if not ranges:
            return table
        line = self.line_of(table)
        held = {name: table[name].clip(lo[line], hi[line]) for name, (lo, hi) in ranges.items()}
        return table.assign(**held)

    @cached_property
    def parsed_dispersion(self) -> Parsed:
        return parse_dispersion("~ 1" if self.dispersion is None else self.dispersion)

    @cached_property
    def factors(self) -> list[Factor]:
        both = (*self.parsed.factors, *self.parsed_dispersion.factors)
        return list({factor.text: factor for factor in both}.values())

    @cached_property
    def columns(self) -> list[str]:
        used = (name for factor in self.factors for name in factor.columns)
        return list(dict.fromkeys([*self.line_columns, *used]))

    @property
    def given_columns(self) -> list[str]:
        """The `columns` that the user's table must have."""
        return [name for name in self.columns if name != ELAPSED]

    @property
    def measured(self) -> list[str]:
        """The numeric columns in which a row can lie outside what was fitted."""
        used = {name for factor in self.factors if factor.measured for name in factor.columns}
        return [name for name in self.given_columns if name in used and name not in self.levels]

    @cached_property
    def groups(self) -> list[Group]:
        calls = self.parsed.calls(GROUP)
        return [Group(":".join(f.columns), f, self.categories[f.text]) for f in calls]

    def number(self, covariates: Covariates, factor: Factor) -> Array:
        """The value of a pooled term's numeric factor in each distinct row."""
        if factor.text in self.coefficients:
            return covariates.matrix[:, self.coefficients.index(factor.text)]
        return covariates.numbers[factor.text]

    def beyond_knots(self, covariates: Covariates) -> Array:
        """Which distinct rows lie beyond the table of an `f(x)`, even if x is the time."""
        beyond = np.zeros(len(covariates.table), bool)
        for factor in self.parsed.calls("f"):
            assert factor.tree is not None
            if ast.unparse(factor.arguments[0]).strip("`") not in self.levels:
                knots = self.state[ast.unparse(factor.tree)]["knots"]
                values, slack = self.number(covariates, factor), 1e-9 * np.abs(knots).max()
                beyond |= (values < knots[0] - slack) | (values > knots[-1] + slack)
        return beyond

    def columns_with(self, factors: Collection[str], covariates: Covariates) -> Array:
        """Which columns of η belong to a term with any of these factors."""
        found = np.zeros(len(self.coefficients), bool)
        if factors and any(f.expr in factors for term in self.parsed.terms for f in term.factors):
            matrix = self._model_matrix(self.parsed, self.values(covariates.table.head(1)), 1)
            for term, columns in matrix.model_spec.term_indices.items():
                found[columns] = any(factor.expr in factors for factor in term.factors)
        return found

    def levels_of(self, text: str) -> list[Any]:
        """The levels of a factor, or none if it is numeric."""
        return self.categories.get(text, self.levels.get(text, []))

    def clean(self, data: pd.DataFrame) -> pd.DataFrame:
        """The formulas' columns as finite floats, and as categoricals of the learned levels."""
        plain = {name for f in self.factors if f.function != GROUP for name in f.columns}
        out: dict[str, Any] = {}
        for name in self.columns:
            if name == ELAPSED and self.calendar and not has(data, ELAPSED):
                out[name] = self.calendar.elapsed(data)
                continue
            column = find(data, name, "the line" if name in self.line_columns else "in the formula")
            if name not in self.levels:
                if name not in plain:
                    labels.refuse_rounded(column)
                out[name] = finite(column)
                continue
            codes, found = labels.as_labels(column)
            known = self.levels[name]
            position = labels.match(column, codes, found, known, exclusive=False)
            if name in self.line_columns:
                self._refuse_line(column, position[codes] < 0)
            if name in plain:
                _refuse_unseen(column, position[codes] < 0, known)
            unseen = found[position < 0].astype("str").tolist()
            position[position < 0] = len(known) + np.arange(len(unseen))
            out[name] = pd.Categorical.from_codes(position[codes], [*known, *unseen])
        table = pd.DataFrame(out, index=data.index)
        if len(self.line_columns) > 1 and (unseen_line := self.line_of(table) < 0).any():
            named = table[list(self.line_columns)].astype(str).agg(", ".join, axis=1)
            self._refuse_line(named.rename(", ".join(self.line_columns)), unseen_line)
        return table

    def _refuse_line(self, column: pd.Series, unseen: Array) -> None:
        known = listing(map(repr, self.line_labels), 12)
        fix = f"The fitted lines are {known}. Fit again with the new line's own history."
        refuse(column, unseen, "has a line that the fit has not seen", fix)

    def encode(self, data: pd.DataFrame, clip: Ranges | None = None) -> Covariates:
        """Check `data` and build its design, once for each distinct row.

        With `clip`, slopes see each of those columns held within its range. Offsets never do.
        """
        return self.encode_clean(self.clean(data), clip)

    def encode_clean(self, table: pd.DataFrame, clip: Ranges | None = None) -> Covariates:
        distinct, pattern = distinct_rows(table)
        if len(distinct) * len(self.coefficients) > size_limits.DESIGN_VALUES:
            raise DataError(
                f"{len(distinct):,} distinct rows of {len(self.coefficients):,} coefficients pass "
                f"the limit of {size_limits.DESIGN_VALUES:,} values. Round or group the covariates."
            )
        try:
            values = self.values(distinct, clip)
        except DataError:
            self.values(table, clip)  # again on every row, so that the message names them all
            raise
        rows = len(distinct)
        names, matrix = self.materialise(self.parsed, values, rows)
        if names != self.coefficients:
            raise DataError(
                f"The formula now gives the columns {listing(names)}, "
                f"but was fitted with {listing(self.coefficients)}. Fit the model again."
            )
        pooled = [f for term in self.parsed.pooled for f in term.factors if f.function != GROUP]
        offsets = [np.asarray(values[factor.text], float) for factor in self.parsed.calls("offset")]
        return Covariates(
            table=distinct.reset_index(drop=True),
            pattern=pattern,
            matrix=matrix,
            numbers={f.text: _one_number(f, values[f.text]) for f in pooled if f.text not in names},
            dispersion_covariates=self.materialise(self.parsed_dispersion, values, rows)[1],
            offset=sum(offsets, np.zeros(rows)),
            line=self.line_of(distinct),
            groups=tuple(_with_unseen(values[g.factor.text], g.labels) for g in self.groups),
        )

    def values(self, table: pd.DataFrame, clip: Ranges | None = None) -> dict[str, Any]:
        """The checked value of every factor, by its text."""
        held = self.clipped(table, clip)
        return {f.text: self._value(f, held if f.measured else table) for f in self.factors}

    def _value(self, factor: Factor, table: pd.DataFrame) -> Any:
        if factor.tree is None:
            return table[factor.text].reset_index(drop=True)
        if factor.function == GROUP:
            return self.category(factor, table)
        for call in factor.stateful_calls():
            self.checked(factor, call.args[0], table)
        if not factor.categorical:
            return self.checked(factor, factor.tree, table)
        assert isinstance(factor.tree, ast.Call)
        given = [k.value for k in factor.tree.keywords if k.arg == "levels"]
        known = self.evaluate(factor, given[0], table) if given else self.categories[factor.text]
        unseen = ~self.category(factor, table).isin(known).to_numpy()
        if factor.columns == (ELAPSED,) and self.calendar and unseen.any():
            periods = self.calendar.axis.labels(
                table[ELAPSED].to_numpy(int) + self.calendar.span[0]
            )
            problem = f"is in a season of {factor.text} that no fitted row has"
            fix = "Leave those rows out, or fit a smooth season with fourier()."
            refuse(pd.Series(periods, table.index, name=self.calendar.time), unseen, problem, fix)
        _refuse_unseen(table[factor.columns[0]], unseen, known)
        return self.evaluate(factor, factor.tree, table)

    def evaluate(self, factor: Factor, node: ast.expr, table: pd.DataFrame) -> Any:
        """The value of part of a factor. A stateful transform learns on its first evaluation."""
        columns = {name: table[name].reset_index(drop=True) for name in factor.columns}
        try:
            with np.errstate(all="ignore"):
                return interpret(node, columns, self.state, self.logical_sums, self.calendar)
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

    def category(self, factor: Factor, table: pd.DataFrame) -> pd.Series:
        """Each row's level of `C(...)`, or as text of a pooled factor, which differs by line."""
        if factor.function != GROUP:
            return pd.Series(np.asarray(self.checked(factor, factor.arguments[0], table)))
        first, *rest = (labels.as_texts(table[name]) for name in factor.columns)
        level = first.str.cat(rest, sep=":") if rest else first
        if not self.lines:
            return level
        return pd.Series(self.line_labels, dtype="str").array[self.line_of(table)] + ": " + level

    def materialise(
        self, parsed: Parsed, values: dict[str, Any], rows: int
    ) -> tuple[tuple[str, ...], Array]:
        """Column names and matrix. formulaic codes the categories and forms the interactions."""
        if [str(term) for term in parsed.terms] in ([], ["1"]):
            return ("Intercept",) * len(parsed.terms), np.ones((rows, len(parsed.terms)))
        matrix = self._model_matrix(parsed, values, rows)
        return tuple(matrix.model_spec.column_names), np.asarray(matrix, float)

    def _model_matrix(self, parsed: Parsed, values: dict[str, Any], rows: int) -> Any:
        kind = FormulaicFactor.Kind.CATEGORICAL
        spec = ModelSpec(
            formula=Formula(parsed.terms),
            output="numpy",
            na_action="ignore",
            encoder_state={k: (kind, {"categories": v}) for k, v in self.categories.items()},
        )
        try:
            return spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
        except Exception as error:  # formulaic wraps some errors, and lets others through
            raise DataError(f"The formula {self.formula!r} cannot be applied: {error}") from error


def distinct_rows(table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Distinct rows in sorted order, which does not depend on the order of the table."""
    if not len(table.columns):
        return table.head(1), np.zeros(len(table), int)
    by_value = table.reset_index(drop=True).groupby(list(table.columns), observed=True, sort=True)
    pattern = by_value.ngroup().to_numpy()
    return table.iloc[np.unique(pattern, return_index=True)[1]], pattern


def _one_number(factor: Factor, value: Any) -> Array:
    plain = unwrapped(value)
    column = pd.DataFrame(plain if isinstance(plain, dict) else np.asarray(plain))
    if factor.categorical or column.shape[1] != 1 or column.dtypes.iloc[0].kind not in "biuf":
        raise DataError(
            f"A pooled term needs {factor.text} to be one number a row. For the levels of a "
            f"category within a group, write (1 | group:{factor.columns[0]})."
        )
    return column.to_numpy(float)[:, 0]


def _with_unseen(values: pd.Series, known: list[str]) -> pd.Categorical:
    unseen = sorted(set(values.unique()) - set(known))
    return pd.Categorical(values, [*known, *unseen])


def _refuse_unseen(column: pd.Series, unseen: Array, known: list[Any]) -> None:
    fix = (
        f"Map it to a fitted level ({listing(map(repr, known), 8)}), or refit with "
        f"(1 | {column.name}), which forecasts a new level from the others. For the effect of a "
        'period, use calendar="random-walk".'
    )
    if any(re.fullmatch(r"0\d+", str(label)) for label in known):
        fix += " If it is a number, drop its leading zeros, which make it a category."
    refuse(column, unseen, "has a category that the fitted data does not have", fix)
