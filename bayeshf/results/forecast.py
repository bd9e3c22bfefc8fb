"""Forecast tables, scores and predictive draws."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import xlogy

from bayeshf.core.arrays import Array
from bayeshf.data import limits
from bayeshf.data.columns import refuse
from bayeshf.data.future import outcomes
from bayeshf.data.panel import Roles
from bayeshf.errors import DataError
from bayeshf.inference.problem import plain
from bayeshf.results.predictive import Ahead, Beliefs, Columns, Piece, tails


def table(roles: Roles, keys: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """`columns` behind the entity and time of `keys`, with its index."""
    first = [roles.ids(keys), roles.periods(keys)][roles.entity is None :]
    if clash := [column.name for column in first if column.name in columns]:
        raise DataError(f"Column {clash[0]!r} has the name of a result column. Rename it.")
    return pd.DataFrame({**{column.name: column.array for column in first}, **columns}, keys.index)


def checked_ahead(beliefs: Beliefs, new: pd.DataFrame) -> Ahead:
    """Refuse rows whose covariates give a rate beyond any count."""
    ahead = beliefs.ahead(new)
    future = ahead.future
    values, matrix, pattern = future.covariates
    wild = (matrix @ beliefs.draws.values["eta"].mean(axis=0) > np.log(limits.RATE))[pattern]
    if wild.any():
        ranges, wrong = beliefs.summary.ranges, wild[np.argsort(future.position)]
        name = max(
            ranges,
            key=lambda n: np.abs(values[n] - ranges[n][0]).max() / (np.ptp(ranges[n]) or 1),
            default=values.columns[0],
        )
        given = values[name].to_numpy()[pattern][np.argsort(future.position)]
        problem = f"gives more than {limits.RATE:g} expected claims"
        mend = "Check that it has the same units as in the fitted data."
        refuse(pd.Series(given, new.index, name=name), wrong, problem, mend)
    return ahead


def by_row(
    beliefs: Beliefs, new: pd.DataFrame, function: Callable[[Piece], Columns]
) -> pd.DataFrame:
    """A table of `function` of each row's distribution, flagged where it is extrapolated."""
    ahead = checked_ahead(beliefs, new)
    values, _, pattern = ahead.future.covariates
    outside = beliefs.summary.extrapolated(values)[pattern][np.argsort(ahead.future.position)]
    return table(beliefs.history.schema.roles, new, ahead.map(function) | {"extrapolated": outside})


def forecast(beliefs: Beliefs, new: pd.DataFrame, level: float) -> pd.DataFrame:
    levels = tails(level)

    def describe(piece: Piece) -> Columns:
        (lower, upper), p_zero = piece.counts.quantiles(levels)
        return piece.moments() | {"lower": lower, "upper": upper, "p_zero": p_zero}

    return by_row(beliefs, new, describe)


def row_scores(beliefs: Beliefs, new: pd.DataFrame) -> pd.DataFrame:
    count = outcomes(beliefs.history.schema, new)

    def judge(piece: Piece) -> Columns:
        y, mean, counts = count[piece.position], piece.moments()["mean"], piece.counts
        return {
            "squared_error": (y - mean) ** 2,
            "mae": np.abs(y - mean),
            "poisson_deviance": 2 * (mean - y + xlogy(y, y) - xlogy(y, mean)),
            "log_score": counts.logpmf(y),
            "crps": counts.crps(y),
        }

    return pd.DataFrame(checked_ahead(beliefs, new).map(judge), new.index)


def overall(totals: pd.Series, rows: int) -> pd.Series:
    """Scores from the column sums of `row_scores`."""
    means = totals / rows
    scores = {"rmse": np.sqrt(means["squared_error"]), **means[["mae", "poisson_deviance"]]}
    return pd.Series(scores | {"log_score": totals["log_score"], "crps": means["crps"]})


def predictions(
    beliefs: Beliefs, new: pd.DataFrame, name: str, chains: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Predictive draws as ArviZ's two groups for out-of-sample rows."""
    ahead = checked_ahead(beliefs, new)
    paths = len(beliefs.draws) * ahead.copies
    counts: Array = np.empty((paths, len(new)), np.int64)
    for position, values in ahead.simulate(rng):
        counts[:, position] = values.T
    if len(beliefs.draws) > 1:  # one path for each posterior draw, so that the groups align
        counts = counts[:: ahead.copies]
    counts = counts.reshape(chains, -1, len(new))
    coords = {"chain": range(chains), "draw": range(counts.shape[1]), "row": range(len(new))}
    roles = beliefs.history.schema.roles
    return {
        "predictions": xr.Dataset({name: (tuple(coords), counts)}, coords),
        "predictions_constant_data": row_keys(roles.ids(new), roles.periods(new)),
    }


def row_keys(entity: pd.Series | pd.Index, period: pd.Series | pd.Index | Array) -> xr.Dataset:
    keys = {"entity": plain(pd.Index(entity)), "period": plain(pd.Index(period))}
    return xr.Dataset({k: ("row", v) for k, v in keys.items()}, {"row": range(len(entity))})
