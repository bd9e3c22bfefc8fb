"""Warning of rows to forecast that skip periods, where that changes their distribution."""

from dataclasses import replace

import numpy as np

from bayeshf.core.arrays import Array, evenly
from bayeshf.data.panel.future import Future
from bayeshf.errors import warn
from bayeshf.results.distributions import Columns, RowForecasts
from bayeshf.results.projection import map_rows
from bayeshf.terms.draws import Draws

_TRIED_ENTITIES, _MOST_FILLED = 12, 60
_MATTERS = 0.2


def warn_of_skips(future: Future, draws: Draws, span: range, partial: bool) -> None:
    """Forecast a few entities with and without rows for the periods that they skip after `span`.

    A period without a row is a gap, in which Θ drifts and no count steadies it. The mean is the
    same either way, but the spread need not be. The rows of a `partial` book are one bucket of a
    cluster's, whose warnings are joined if they read alike.
    """
    history = future.histories.history
    follows = np.diff(history, prepend=-1) == 0
    # A new entity's history begins at its first row, wherever that is.
    start = np.where(future.continued[history] >= 0, span[-1], future.step)
    before = np.where(follows, np.roll(future.step, 1), start).clip(span[-1])
    skipped = (future.step - before - 1).clip(0, _MOST_FILLED)
    if not skipped.any():
        return
    entities = np.unique(future.entity[skipped > 0])
    rows = np.flatnonzero(np.isin(future.entity, entities[evenly(len(entities), _TRIED_ENTITIES)]))
    copies = skipped[rows] + 1
    repeated, own = np.repeat(rows, copies), np.cumsum(copies) - 1
    earlier = np.repeat(own, copies) - np.arange(len(repeated))
    mean = draws.at_mean()
    alone = map_rows(_of_rows(future, rows, future.step[rows]), mean, _spread)
    filled = map_rows(_of_rows(future, repeated, future.step[repeated] - earlier), mean, _spread)
    for name, least in {"sd": 0.1, "width": 2}.items():
        move = np.abs(alone[name] - filled[name][own])
        if (move > np.maximum(_MATTERS * filled[name][own], least)).mean() > _MATTERS:
            first = future.schema.time_axis.label(before[skipped > 0].min() + 1)
            number = "some" if partial else f"{len(entities):,}"
            warn(
                "skipped-periods",
                f"Column {future.schema.roles.time!r} skips periods for {number} "
                f"entities, from {first}. Those count as gaps without exposure, which changes the "
                "later rows' intervals a good deal. If the entities go on in between, forecast "
                "every period, as in fit.future(h), and keep the rows that you need.",
            )
            return


def _of_rows(future: Future, rows: Array, step: Array) -> Future:
    """Some sorted `rows` of a future, which may repeat, moved to these steps."""
    present, entity = np.unique(future.entity[rows], return_inverse=True)
    by_row = {name: getattr(future, name)[rows] for name in ("line", "exposure", "count", "added")}
    return replace(
        future,
        ids=future.ids[present],
        known=future.known[present],
        entity=entity,
        step=step,
        position=np.arange(len(rows)),
        covariates=future.covariates.of_rows(rows),
        source=future.source[rows],
        user_row=None,
        **by_row,
    )


def _spread(rows: RowForecasts) -> Columns:
    (lower, upper), _ = rows.counts.quantiles([0.05, 0.95])
    return {"sd": rows.moments()["sd"], "width": upper - lower}
