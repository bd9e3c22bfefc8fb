"""Warnings of counts that are valid, but look like a mistake in the extract."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayeshf.core.arrays import Array
from bayeshf.data.book import Partitions
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import Panel, Schema
from bayeshf.data.panel.summary import SMALL_COUNT, Summary, by_pattern
from bayeshf.errors import warn

_LOW_FREQUENCY = 0.75
_FEWEST_ENTITIES = 10
_USUAL_FALL = 0.02
"""A fall is nothing new if this share of the earlier periods had one nearly as deep."""


def warn_of_counts(schema: Schema, summary: Summary, book: Partitions) -> None:
    """Point out counts that look like amounts or totals, lack their zeros, or end too low."""
    periods, name = summary.periods, schema.roles.claims
    rows, zeros, ones, small = periods[["rows", "zeros", "ones", "small"]].sum()
    if zeros >= 0.05 * rows and rows - zeros >= 5 and small < 0.05 * (rows - zeros):
        warn(
            "amounts-as-counts",
            f"Column {name!r} looks like amounts: it is often 0, and otherwise hardly ever below "
            f"{SMALL_COUNT}. Give the counts there, and any amounts to hf.Severity.",
        )
    if (periods["claims"] == 2 * periods["largest"]).all() and small >= 10 and len(periods) > 1:
        warn(
            "row-of-totals",
            f"In every period, one row of column {name!r} is the sum of the others. "
            "Remove any row of totals, or everything counts twice.",
        )
    if not zeros and ones >= max(0.05 * rows, 10):
        _warn_of_lost_zeros(schema, sum(book(_gaps)), rows)
    if summary.entities >= _FEWEST_ENTITIES and len(periods) > 1:
        _warn_of_late_counts(schema, summary, book)


def _cells(panel: Panel) -> pd.Series:
    """The count of each history in each of its periods."""
    return pd.Series(panel.count).groupby([panel.histories.history, panel.step]).sum()


def _gaps(panel: Panel) -> int:
    """The number of periods without a row, between each history's first and last."""
    return int(panel.histories.span.sum()) - len(_cells(panel))


def _warn_of_lost_zeros(schema: Schema, gaps: int, rows: int) -> None:
    if gaps < max(0.02 * rows, 3):
        return
    roles = schema.roles
    keys = [*filter(None, [roles.entity]), *schema.design.line_columns]
    mend = f"data.set_index({roles.time!r})[{roles.claims!r}].reindex(all_periods, fill_value=0)"
    if keys:
        table = f"data.pivot_table({roles.claims!r}, {keys}, {roles.time!r}, 'sum', fill_value=0)"
        mend = f"{table}.stack().reset_index(name={roles.claims!r})"
    others = [*schema.design.given_columns, *filter(None, [roles.exposure])]
    others = [name for name in others if name not in (*keys, roles.time)]
    further = f"The added rows will need their {listing(map(repr, others))}. " if others else ""
    warn(
        "lost-zeros",
        f"Column {roles.claims!r} is often 1 and never 0, and {gaps:,} periods inside the "
        "histories have no row. An absent row is not observed, so if those had a count of zero, "
        f"every forecast is too high. {further}Put the zeros back with {mend}",
        stake=gaps / (gaps + rows),
    )


def _warn_of_late_counts(schema: Schema, summary: Summary, book: Partitions) -> None:
    """Warn if the last period is far below the three before it, for what the formula expects.

    The fall must exceed its sampling error, and the falls that this book has had before.
    """
    periods = summary.periods
    steps, counts = periods.index.to_numpy(), periods["claims"].to_numpy()
    exposure = periods["exposure"].to_numpy()
    expected = exposure * _calendar_effects(book, periods)
    level = (counts + 0.5) / expected
    lowest = level[-4:-1].min()
    if not level[-1] < _LOW_FREQUENCY * lowest:
        return
    falls = level[1:] / level[:-1]
    if len(falls) > 3 and falls[-1] > 0.9 * np.quantile(falls[:-1], _USUAL_FALL):
        return
    # The two totals are of the same entities, so their ratio has the error of a paired sample.
    ratio, due = (counts[-1] + 0.5) / (counts[-2] + 0.5), lowest * expected[-1]
    paired = sum(book(_paired_squares, steps[-2:], ratio))
    # A sliver of a period without counts shows no variance, but has that of the counts due.
    poisson = due * (1 + due / (counts[-2] + 0.5))
    if due - counts[-1] > 3 * np.sqrt(max(paired, poisson)):
        warn(
            "late-claims",
            f"The last period, {schema.time_axis.label(steps[-1])}, has a low count for its "
            f"exposure and the formula: {counts[-1] / due:.0%} of the level of the periods before "
            "it. If it is not fully reported, give the share that is with `reported`.",
            stake=1 - counts[-1] / due,
        )


def _paired_squares(panel: Panel, steps: Array, ratio: float) -> float:
    """Σ (y_last − ratio · y_before)² over the entities, for two `steps`."""
    weight = np.select([panel.step == steps[1], panel.step == steps[0]], [1, -ratio])
    return float((np.bincount(panel.entity, weight * panel.count) ** 2).sum())


def _calendar_effects(book: Partitions, periods: pd.DataFrame) -> Array:
    """Each period's relativity, by least squares on the columns that follow the period.

    The last period takes no part in the fit. It gets NaN if the others cannot foretell it.
    """
    parts = book(_column_sums, periods.index.to_numpy())
    sums, squares = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    rows, counts = periods["rows"].to_numpy(), periods["claims"].to_numpy() + 0.5
    centre = sums.sum(axis=0) / rows.sum()
    means, variance = sums / rows[:, None] - centre, squares / rows.sum() - centre**2
    between = np.average(means**2, axis=0, weights=rows)
    follows = (between > 0.5 * variance) & (variance > 1e-10 * centre**2) & (variance > 0)
    x = np.column_stack([np.ones(len(rows)), means[:, follows] / np.sqrt(between[follows])])
    weight = np.sqrt(counts[:-1])
    inverse = np.linalg.pinv(x[:-1] * weight[:, None])
    effects = x @ inverse @ (weight * np.log(counts / periods["exposure"].to_numpy())[:-1])
    if not np.allclose(x[-1] @ inverse @ (x[:-1] * weight[:, None]), x[-1], atol=1e-6):
        effects[-1] = np.nan
    return np.exp(effects.clip(-50, 50))


def _column_sums(panel: Panel, steps: Array) -> tuple[Array, Array]:
    """The sums of the design's columns in each period, and the sums of their squares."""
    matrix, places = panel.covariates.matrix, np.searchsorted(steps, panel.step)
    rows = sparse.csr_array(
        (np.ones(len(panel)), (places, panel.covariates.pattern)), (len(steps), len(matrix))
    )
    return rows @ matrix, np.einsum("p,pc,pc->c", by_pattern(panel), matrix, matrix)
