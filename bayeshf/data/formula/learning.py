"""Learning one design from all partitions of the fitted rows."""

import ast
import re
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels, size_limits
from bayeshf.data.book import Partitions, from_distinct
from bayeshf.data.columns import MISSING_NUMBERS, find, listing, refuse, tidy
from bayeshf.data.formula.calendar import CALENDAR_FUNCTIONS
from bayeshf.data.formula.design import Design, distinct_rows
from bayeshf.data.formula.expressions import GROUP, calendar_arguments
from bayeshf.data.formula.parser import Factor, check_lost_terms
from bayeshf.errors import DataError, warn

_FROM_SUMS = {"center", "scale", "standardize"}
_DRESSED_NUMBER = r"[-+(]?[$€£¥₹]? ?-?\d[\d.,' ]*[%$€£¥₹]?\)?"


def learn_design(book: Partitions, draft: Design) -> Design:
    """Complete a `draft` that has only what the user has said."""
    for text in filter(None, (draft.formula, draft.dispersion)):
        check_lost_terms(text)
    _check_calendar(draft)
    names = [name for name in draft.given_columns if _labelled(book, draft, name)]
    tallies = book(_tally, names)
    for name in names:
        draft.levels[name] = _levels(name, [tally[name] for tally in tallies])
    if draft.line_columns:
        seen_lines = distinct_rows(pd.concat(book(_lines, draft)))[0]
        draft.lines.extend(seen_lines.to_numpy().tolist())
    for factor in draft.factors:
        for call in factor.stateful_calls():
            _learn_transform(book, draft, factor, call)
    found, rows = zip(*book(_categories, draft), strict=True)
    for factor in draft.factors:
        if factor.categorical:
            seen = {value for part in found for value in part[factor.text]}
            draft.categories[factor.text] = _in_order(seen, draft.levels.get(factor.columns[0], []))
    _warn_of_unlogged_offsets(book, draft)
    _warn_of_joined_ends(book, draft)
    return _named(draft, rows[0])


def _check_calendar(draft: Design) -> None:
    for call in (call for factor in draft.factors for call in factor.calls_of(CALENDAR_FUNCTIONS)):
        if draft.calendar is None:
            raise DataError(
                f"{ast.unparse(call)} follows the periods of a model of counts. For amounts, "
                "use a column such as the year."
            )
        draft.calendar.check(ast.unparse(call), **calendar_arguments(call))


def _warn_of_joined_ends(book: Partitions, draft: Design) -> None:
    """Warn of a cyclic spline of whole numbers without bounds: it makes December equal January."""
    for factor in draft.factors:
        for call in factor.calls_of(["cc"]):
            bounded = {"lower_bound", "upper_bound"} & {keyword.arg for keyword in call.keywords}
            values = np.concatenate([each for each, _ in book(_frequencies, draft, factor, call)])
            if not bounded and not (values % 1).any():
                low, high = int(values.min()), int(values.max())
                warn(
                    "joined-ends",
                    f"{ast.unparse(call)} joins the ends of its cycle, so {low} and {high} get the "
                    f"same effect. If {low} follows {high}, add lower_bound={low}, "
                    f"upper_bound={high + 1}, or use fourier().",
                )


def _lines(data: pd.DataFrame, draft: Design) -> pd.DataFrame:
    return draft.clean(data)[list(draft.line_columns)].drop_duplicates()


def _labelled(book: Partitions, draft: Design, name: str) -> bool:
    """Whether a column holds labels."""
    if name in draft.line_columns:
        return True
    uses = [factor for factor in draft.factors if name in factor.columns]
    declared = any(f.function == GROUP or (f.categorical and f.columns == (name,)) for f in uses)
    types = book(_type, name)
    if all(pd.api.types.is_numeric_dtype(dtype) for dtype in types):
        only_pooled = all(factor.function == GROUP for factor in uses)
        return declared and (only_pooled or types[0].kind == "b" or any(book(_too_long, name)))
    tabulated = any(f.function == "f" and isinstance(f.arguments[0], ast.Name) for f in uses)
    if declared or tabulated or isinstance(types[0], pd.CategoricalDtype):
        return True
    computed = all(f.tree is not None and "'" not in f.text for f in uses)
    return not from_distinct(book, name, partial(_holds_numbers, computed=computed))


def _too_long(data: pd.DataFrame, name: str) -> bool:
    """Whether whole numbers have more digits than a float keeps."""
    column = find(data, name, "in the formula")
    return column.dtype.kind in "iu" and bool((column.abs() > 2**53).any())


def _warn_of_unlogged_offsets(book: Partitions, draft: Design) -> None:
    for offset in draft.parsed.calls("offset"):
        logged = re.search("log|ln|offset.*offset", offset.text, re.IGNORECASE)
        lows, highs = (
            zip(*book(_extremes, draft, offset), strict=True) if not logged else ([-1], [0])
        )
        if 0 <= min(lows) < max(highs):
            inside = ast.unparse(offset.arguments[0])
            warn(
                "unlogged-offset",
                f"{offset.text} is added to the logarithm of the mean, but is never negative, as "
                f"an unlogged size would be. For a mean in proportion to it, write "
                f"offset(log({inside})).",
            )


def _extremes(data: pd.DataFrame, draft: Design, factor: Factor) -> tuple[float, float]:
    assert factor.tree is not None
    values = np.asarray(draft.checked(factor, factor.tree, draft.clean(data)), float)
    return values.min(), values.max()


def _type(data: pd.DataFrame, name: str) -> Any:
    return find(data, name, "in the formula").dtype


def _holds_numbers(column: pd.Series, computed: bool) -> bool:
    """Whether distinct values that are not typed as numbers are numbers. Refuses a mixture.

    `computed` says that the formula only calculates with them, which leaves no doubt.
    """
    name, values = column.name, column.dropna()
    category = f"C({name})" if str(name).isidentifier() else f"C(`{name}`)"
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        fix = f"Use a number such as the year, or {category} for one level a date."
        refuse(column, np.ones(len(column), bool), "holds dates, which are not a covariate,", fix)
    if len(values) and not any(isinstance(value, str | bytes) for value in values):
        return True
    text = pd.Series([tidy(value) for value in values], dtype=object)
    numeric = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    if computed and numeric.all():
        return True
    confirm = f"Convert it to plain numbers, or write {category} if it is a category."
    holds = f"Column {name!r} holds text such as {listing(map(repr, text[numeric]), 3)}"
    if text.str.fullmatch(r"0\d+").any():
        if numeric.all():
            warn(
                "text-as-category",
                f"{holds}. Some have leading zeros, so it is read as a category. {confirm}",
            )
        return False
    if numeric.sum() > max(2, 2 * (~numeric).sum()):
        fix = f"Correct those values, or write {category} if the column is a category."
        refuse(values, ~numeric, "holds numbers, but text", fix)
        warn("text-as-numbers", f"{holds}, which is read as numbers, with one slope. {confirm}")
        return True
    written = text[~text.str.casefold().isin(MISSING_NUMBERS)]
    if len(written) > 1 and not numeric.all() and written.str.fullmatch(_DRESSED_NUMBER).all():
        warn(
            "text-as-category",
            f"Column {name!r} holds numbers with marks or signs such as % or a currency "
            f"({listing(map(repr, text[~numeric]), 3)}), so it is read as a category. {confirm}",
        )
    return False


def _tally(data: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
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


def _levels(name: str, tallies: list[pd.Series]) -> list[str]:
    """Sorted labels with letter case merged. A pandas categorical is taken as it stands."""
    declared = bool(tallies[0].name)
    rows = pd.concat(tallies).groupby(level=0, sort=not declared).sum()
    spelling = {} if declared else labels.commonest_spellings(rows)
    labels.warn_respelled(name, spelling)
    rows = rows[(rows > 0) & ~rows.index.isin(list(spelling))]
    labels.warn_of_levels(name, rows)
    return rows.index.tolist()


def _learn_transform(book: Partitions, draft: Design, factor: Factor, call: ast.Call) -> None:
    """Learn a transform's state. Across partitions, it learns on a stand-in for the real column.

    Centring and scaling need only the length, mean and variance. Splines need quantiles, so the
    distinct values of their one column travel, with their frequencies.
    """
    if book.local:
        table = draft.clean(book.whole)
        draft.checked(factor, call.args[0], table)
        draft.evaluate(factor, call, table)
        return
    if factor.columns[0] not in draft.levels and ast.unparse(call.func) in _FROM_SUMS:
        size, mean, variance = np.array(book(_moments, draft, factor, call)).T
        centre = np.average(mean, weights=size)
        spread = np.sqrt((size * (variance + (mean - centre) ** 2)).sum() / 2)
        column = np.full(int(size.sum()), centre)
        if len(column) > 1:
            column[:2] += spread, -spread
    else:
        values, counts = zip(*book(_frequencies, draft, factor, call), strict=True)
        column = np.repeat(np.concatenate(values), np.concatenate(counts))
    stand_in, name = deepcopy(call), factor.columns[0]
    stand_in.args[0] = ast.Name(name)
    scratch, factor = replace(draft, state={}), Factor(factor.text, (name,), stand_in)
    scratch.evaluate(factor, stand_in, pd.DataFrame({name: column}))
    draft.state[ast.unparse(call)] = scratch.state[ast.unparse(stand_in)]


def _argument(data: pd.DataFrame, draft: Design, factor: Factor, call: ast.Call) -> Array:
    return np.asarray(draft.checked(factor, call.args[0], draft.clean(data)))


def _moments(data: pd.DataFrame, *where: Any) -> tuple[int, float, float]:
    x = _argument(data, *where)
    return len(x), x.mean(), x.var()


def _frequencies(data: pd.DataFrame, *where: Any) -> tuple[Array, Array]:
    return np.unique(_argument(data, *where), return_counts=True)


def _categories(data: pd.DataFrame, draft: Design) -> tuple[dict[str, list[Any]], pd.DataFrame]:
    """The levels of each category in one partition, and one of its rows."""
    table, found = draft.clean(data), {}
    for factor in draft.factors:
        if factor.categorical:
            rows = table[list(dict.fromkeys([*draft.line_columns, *factor.columns]))]
            rows = distinct_rows(rows)[0] if factor.of_column else rows
            found[factor.text] = draft.category(factor, rows).dropna().unique().tolist()
    return found, table.head(1)


def _in_order(seen: set[Any], declared: list[str]) -> list[Any]:
    if seen <= set(declared):
        return [label for label in declared if label in seen]
    return [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in sorted(seen)]


def _named(draft: Design, row: pd.DataFrame) -> Design:
    """The finished design, which knows its coefficients."""
    if (levels := sum(len(group.labels) for group in draft.groups)) > size_limits.POOLED_LEVELS:
        raise DataError(
            f"The pooled factors ({listing(group.name for group in draft.groups)}) have "
            f"{levels:,} levels, and the limit is {size_limits.POOLED_LEVELS:,}. Use coarser "
            "levels."
        )
    names = []
    for parsed in (draft.parsed, draft.parsed_dispersion):
        sizes = [[len(draft.levels_of(f.expr)) or 1 for f in term.factors] for term in parsed.terms]
        _refuse_width(draft, sum(np.prod(size, dtype=float) for size in sizes), slack=2)
        names.append(draft.materialise(parsed, draft.values(row), 1)[0])
        _refuse_width(draft, len(names[-1]))
    _refuse_width(draft, len(names[0]) * draft.line_count)
    return replace(draft, coefficients=names[0], dispersion_names=names[1])


def _refuse_width(draft: Design, width: float, slack: int = 1) -> None:
    if width > slack * size_limits.COEFFICIENTS:
        plain = [factor for factor in draft.factors if factor.function != GROUP]
        plain += [Factor(name, (name,)) for name in draft.line_columns]
        widest = max(plain, key=lambda factor: len(draft.levels_of(factor.text)))
        name, found = widest.columns[0], draft.levels_of(widest.text)
        raise DataError(
            f"The formula gives about {width:,.0f} coefficients, and the limit is "
            f"{size_limits.COEFFICIENTS:,}. Column {name!r} has {len(found):,} levels "
            f"({listing(found, 3)}). Pool them with (1 | {name}), group them, or leave it out."
        )
