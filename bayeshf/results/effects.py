"""What the pooled terms have learned: the walk's levels, a factor's effects, a smooth's curve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import chunks
from bayeshf.core.mixture import average, variance
from bayeshf.data.book import Partitions
from bayeshf.data.columns import listing
from bayeshf.data.formula.design import Design
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError
from bayeshf.likelihood.entities import distinct_histories
from bayeshf.results.distributions import Columns, collect, tails
from bayeshf.results.forecaster import Forecaster
from bayeshf.terms.base import bare
from bayeshf.terms.draws import Draws
from bayeshf.terms.walk import CALENDAR


def effects(forecaster: Forecaster, term: str, level: float) -> pd.DataFrame:
    """The table of `Fit.effects`, from all rows that the fit has seen."""
    schema, draws, span = forecaster.schema, forecaster.draws, forecaster.span
    design, others = schema.design, []
    if draws.terms.walk:
        others.append(CALENDAR)
        if term == CALENDAR:
            periods = schema.time_axis.labels(np.array(span)).rename(schema.roles.time)
            levels = [pd.DataFrame(logs, periods) for logs in draws.walk_levels(span[-1])]
            return _table(design, levels, level)
    if design.permanent:
        others.append(str(design.entity))
        if bare(term) == bare(str(design.entity)):
            parts = forecaster.panels(_permanent, draws.for_mixing(), tails(level))
            return pd.concat(parts).sort_index()
    return regression_effects(forecaster.panels, draws, term, level, others)


def _permanent(panel: Panel, draws: Draws, levels: list[float]) -> pd.DataFrame:
    """Each entity's U given all its counts. Its `relativity` is the posterior mean."""
    examples, inverse = distinct_histories(panel, draws)

    def run(part: Array) -> list[tuple[Array, Columns]]:
        factor, weight, _ = draws.mixture(panel, examples[part])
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


def regression_effects(
    each: Partitions, draws: Draws, name: str, level: float, others: Sequence[str] = ()
) -> pd.DataFrame:
    """The effects of the pooled term `name`. An error also suggests the `others`."""
    for term in draws.terms.pooled:
        if bare(name) == bare(term.name):
            return _table(draws.terms.design, term.effects(draws.values, each), level)
    known = listing(map(repr, [*others, *(term.name for term in draws.terms.pooled)]), 20)
    fix = f"Choose from {known}." if known else "It has no calendar walk, s(), f() or (1 | )."
    raise DataError(f"The model has no pooled term {name!r}. {fix}")


def _table(design: Design, by_line: list[pd.DataFrame], level: float) -> pd.DataFrame:
    tables = [relativities(each.to_numpy(), each.index, level) for each in by_line]
    if not design.lines or len(tables) < design.line_count:
        return tables[0]
    return pd.concat(tables, keys=design.line_labels, names=[", ".join(design.line_columns)])


def relativities(logs: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """Summarise draws (row, draw) on the log scale as multipliers of the rate."""
    lower, upper = np.exp(np.quantile(logs, tails(level), axis=1))
    columns = {"relativity": np.exp(logs.mean(axis=1)), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"effect": logs.mean(axis=1), "sd": logs.std(axis=1)}, index)
