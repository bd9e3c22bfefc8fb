"""What the pooled terms have learned: the walk's levels, a factor's effects, a smooth's curve."""

from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import chunks
from bayeshf.core.mixture import average, variance
from bayeshf.data.book import Partitions
from bayeshf.data.columns import listing
from bayeshf.data.formula.design import Design, Pooled
from bayeshf.data.formula.expressions import unwrapped
from bayeshf.data.formula.smooths import curved_part
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.errors import DataError
from bayeshf.likelihood.draws import Draws, Regression, distinct_histories
from bayeshf.results.distributions import Columns, collect, tails

CALENDAR = "calendar"
_POINTS = 101


def terms(design: Design, draws: Regression) -> list[str]:
    walk = [CALENDAR] * ("walk" in draws.wiring.feeds)
    permanent = [str(design.entity)] * design.permanent
    return [*walk, *permanent, *(term.name for term in (*design.smooths, *design.groups))]


def _bare(term: str) -> str:
    wanted = str(term).replace(" ", "")
    return wanted.removeprefix("(1|").removesuffix(")") if wanted.startswith("(1|") else wanted


def effects(
    schema: Schema, each: Partitions, span: range, draws: Draws, term: str, level: float
) -> pd.DataFrame:
    """`each` has the rows that the fit has seen, over the steps `span`."""
    design = schema.design
    if term == CALENDAR and draws.walks:
        periods = schema.calendar.labels(np.array(span)).rename(schema.roles.time)
        return _by_line(design, [relativities(x, periods, level) for x in draws.levels(span[-1])])
    if design.permanent and _bare(term) == _bare(str(design.entity)):
        return pd.concat(each(_permanent, draws.for_mixing(), tails(level))).sort_index()
    return regression_effects(design, each, draws, term, level)


def _permanent(panel: Panel, draws: Draws, levels: list[float]) -> pd.DataFrame:
    """Each entity's U given all its counts. Its `relativity` is the posterior mean."""
    examples, inverse = distinct_histories(panel, draws)

    def run(part: Array) -> list[tuple[Array, Columns]]:
        factor, weight, _ = draws.mixture(panel, examples[part])
        assert factor is not None and weight is not None
        order = np.argsort(factor, axis=1)
        logs, mass = (np.take_along_axis(x, order, axis=1) for x in (np.log(factor), weight))
        below = np.cumsum(mass, axis=1) - mass / 2
        lower, upper = np.exp(
            [np.interp(levels, *pair) for pair in zip(below, logs, strict=True)]
        ).T
        columns = {"relativity": average(factor, weight), "lower": lower, "upper": upper}
        return [
            (part, columns | {"effect": average(logs, mass), "sd": variance(logs, mass) ** 0.5})
        ]

    table = pd.DataFrame(
        collect(threaded(run, chunks(panel.load[examples], draws.components // 3)))
    )
    return table.iloc[inverse].set_axis(panel.ids.rename(panel.schema.roles.entity))


def _by_line(design: Design, tables: list[pd.DataFrame]) -> pd.DataFrame:
    if not design.lines:
        return tables[0]
    return pd.concat(tables, keys=design.line_labels, names=[", ".join(design.line_columns)])


def regression_effects(
    design: Design, each: Partitions, draws: Regression, term: str, level: float
) -> pd.DataFrame:
    """The parts of `each` have `covariates`."""
    wanted = _bare(term)
    for group, block in zip(design.groups, draws.wiring.feeds.get("effects", []), strict=True):
        if wanted == group.name.replace(" ", ""):
            return relativities(
                draws.values[block].T, pd.Index(group.labels, name=group.name), level
            )
    for smooth, block in zip(design.smooths, draws.wiring.feeds.get("slopes", [])[1:], strict=True):
        if wanted == smooth.name.replace(" ", ""):
            fitted = pd.concat(each(_values_of, design, smooth))
            curves = (
                _curve(design, fitted.loc[[line]], draws, smooth, block, line)
                for line in range(design.line_count)
            )
            return _by_line(design, [relativities(*curve, level) for curve in curves])
    known = listing(map(repr, terms(design, draws)), 20)
    fix = f"Choose from {known}." if known else "It has no calendar walk, s() or (1 | )."
    raise DataError(f"The model has no pooled term {term!r}. {fix}")


def _values_of(part: Any, design: Design, smooth: Pooled) -> pd.DataFrame:
    """By line: a smooth's distinct arguments, the first column that it uses, and how many rows."""
    covariates = part.covariates
    columns = {
        "argument": covariates.matrix[:, design.coefficients.index(smooth.name)],
        "column": covariates.table[smooth.factor.columns[0]].to_numpy(),
        "rows": np.bincount(covariates.pattern),
    }
    return pd.DataFrame(columns, covariates.line)


def _curve(
    design: Design, seen: pd.DataFrame, draws: Regression, smooth: Pooled, block: str, line: int
) -> tuple[Array, pd.Index]:
    """One line's log curve against its mean over the rows `seen`, and where it is taken."""
    factor, knots = smooth.factor, design.knots(smooth.factor)
    column, fitted = design.coefficients.index(smooth.name), seen["argument"].to_numpy()
    if len(factor.columns) == 1:  # on the user's own scale, however it was transformed
        name, values = factor.columns[0], seen["column"].to_numpy()
        order = np.argsort(fitted)
        spaced = np.interp(np.linspace(knots[0], knots[-1], _POINTS), fitted[order], values[order])
        index = pd.Index(np.unique(spaced), name=name)
        argument = design.evaluator.evaluate(factor, factor.arguments[0], index.to_frame())
        x = np.asarray(unwrapped(argument))
    else:
        x = np.linspace(knots[0], knots[-1], _POINTS)
        index = pd.Index(x, name=smooth.name[2:-1])

    def columns(at: Array) -> Array:
        return np.column_stack([at, curved_part(at, knots)])

    centre = np.average(columns(fitted), axis=0, weights=seen["rows"])
    bends = np.split(draws.values[block].T, design.line_count)[line]
    slopes = np.vstack([draws.part("slopes")[line, column], bends])
    return (columns(x) - centre) @ slopes, index


def relativities(logs: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """Draws (row, draw) on the log scale, as multipliers of the rate."""
    lower, upper = np.exp(np.quantile(logs, tails(level), axis=1))
    columns = {"relativity": np.exp(logs.mean(axis=1)), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"effect": logs.mean(axis=1), "sd": logs.std(axis=1)}, index)
