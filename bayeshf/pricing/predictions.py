"""Draws of rows' counts, means and costs, one for each posterior draw, as groups for ArviZ."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array, memory
from bayeshf.core.budgets import PATHS
from bayeshf.data.columns import has
from bayeshf.data.panel.coords import as_coords, panel_keys, row_keys
from bayeshf.data.panel.future import outcomes
from bayeshf.errors import DataError
from bayeshf.pricing.expected import Cover, cover_of
from bayeshf.pricing.rules import Pricing
from bayeshf.results.distributions import RowForecasts
from bayeshf.results.filtering import in_turn
from bayeshf.results.forecaster import Forecaster
from bayeshf.results.projection import each_piece, simulate_rows
from bayeshf.severity.costs import Costs

_OF_COUNTS, _IN_MONEY = ("mean", "factor"), ("pure_premium", "loss")
_OF_THE_FITTED_ROWS = ("log_likelihood", "prior_predictive", "posterior_predictive")
"""Groups that would not match another `observed_data`."""


def variables(count: str, var_names: str | Sequence[str] | None, priced: bool) -> dict[str, str]:
    """What to draw, by the name that it gets. The count is named after its column."""
    if var_names is None:
        var_names = [count, *_IN_MONEY] if priced else [count]
    known = {name: name for name in (*_OF_COUNTS, *_IN_MONEY)} | {count: "count"}
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    if not wanted or any(name not in known for name in wanted):
        raise DataError(f"`var_names` has one or more of {list(known)}, and not {wanted}.")
    if not priced and (unpriced := [name for name in wanted if known[name] in _IN_MONEY]):
        raise DataError(f"{unpriced[0]!r} is in money. Give a `severity`, fitted or as a number.")
    return {name: known[name] for name in wanted}


class _Sums:
    """Draws as (row, path) by kind, filled a piece at a time. A row's lines are added up."""

    def __init__(self, kinds: set[str], costs: Costs, source: Array, paths: int) -> None:
        self.costs, self.source, self.paths = costs, source, paths
        rows = int(source.max()) + 1
        needed = kinds | ({"prior"} if "factor" in kinds else set())
        _refuse_if_too_large(len(needed), rows, paths)
        self.sums = {
            kind: np.zeros((rows, paths), "int64" if kind == "count" else float) for kind in needed
        }

    def _add(self, kind: str, position: Array, values: Array) -> None:
        if kind in self.sums:
            np.add.at(self.sums[kind], self.source[position], values)

    def add_counts(self, position: Array, counts: Array, rng: np.random.Generator) -> None:
        self._add("count", position, counts)
        if "loss" in self.sums:
            self._add("loss", position, np.add(*self.costs.draw(rng, position, counts)))

    def add_means(self, position: Array, rate: Array, factor: Array) -> None:
        weight = rate + 1e-200  # so that a row without exposure has its factor too
        self._add("prior", position, weight)
        self._add("factor", position, weight * factor)
        self._add("mean", position, rate * factor)
        if "pure_premium" in self.sums:
            cost = self.costs.moments(position).cost
            paired = cost[:, np.arange(self.paths) % cost.shape[1]]
            self._add("pure_premium", position, rate * factor * paired)

    def finished(self) -> dict[str, Array]:
        if "factor" in self.sums:
            self.sums["factor"] /= self.sums.pop("prior")
        return self.sums


def _refuse_if_too_large(arrays: int, rows: int, paths: int) -> None:
    needed, room = 8 * arrays * rows * paths, memory() / 2
    if needed > room:
        raise DataError(
            f"{paths:,} draws of {rows:,} rows would take {needed / 1e9:,.1f} GB, and half of this "
            f"machine's memory is {room / 1e9:,.1f} GB. Give fewer rows at a time or fewer "
            "`var_names`, or thin the draws: model.from_idata(az.thin(fit.idata, factor=10)). "
            "fit.forecast, fit.premiums and fit.total summarise any number of rows."
        )


def predict(
    idata: xr.DataTree,
    forecaster: Forecaster,
    new: pd.DataFrame | None,
    pricing: Pricing,
    names: dict[str, str],
    observed: bool,
    rng: np.random.Generator,
) -> xr.DataTree:
    """`idata` with draws of the `new` rows, or else of the fitted rows one step ahead."""
    history, draws = forecaster.history, len(forecaster.draws)
    rows = history.to_frame() if new is None else new
    actual = outcomes(history.schema, rows) if observed else None
    lines, costs, *_ = _cover(forecaster, rows, pricing, fitted=new is None)
    source = np.arange(len(rows)) if lines.source is None else lines.source
    copies = PATHS if draws == 1 else 1  # a point estimate has many paths of its one draw
    found = _Sums(set(names.values()), costs, source, draws * copies)

    def means(piece: RowForecasts) -> tuple[Array, Array, Array]:
        return piece.position, *piece.by_draw(draws)

    if new is None:
        keys = panel_keys(history)
        pieces, paths = in_turn(history, forecaster.draws, means), _in_turn(forecaster, copies, rng)
    else:
        future, roles = forecaster.future(lines.rows, as_reported=observed), history.schema.roles
        line = future.in_table_order(future.line) if lines.source is None else None
        keys = row_keys(roles.ids(new), roles.periods(new), history.schema.design, line)
        pieces, paths = (
            each_piece(future, forecaster.draws.jointly, means, copies=1),
            simulate_rows(future, forecaster.draws, rng, lambda at, y, _: (at, y), copies),
        )
    if {"count", "loss"} & set(names.values()):
        for position, counts in paths:
            found.add_counts(position, counts, rng)
    if {*_OF_COUNTS, "pure_premium"} & set(names.values()):
        for piece in pieces:
            found.add_means(*piece)
    tree = _with_groups(idata, found.finished(), names, keys, actual)
    if observed and new is None:
        drawn, loglik = tree["posterior_predictive"].to_dataset(), _one_step_loglik(forecaster)
        (name,) = drawn.data_vars
        by_draw = np.broadcast_to(loglik.T, (draws * copies, len(rows))).reshape(drawn[name].shape)
        tree["log_likelihood"] = drawn.copy(data={name: by_draw})
    return tree


def _one_step_loglik(forecaster: Forecaster) -> Array:
    """Each fitted row's log-likelihood given its entity's earlier periods, as (row, draw)."""
    history, draws = forecaster.history, forecaster.draws
    found = np.empty((len(history), len(draws)))

    def fill(rows: RowForecasts) -> None:
        found[rows.position] = rows.loglik_by_draw(history.count[rows.position], len(draws))

    list(in_turn(history, draws, fill))
    return found


def _cover(forecaster: Forecaster, rows: pd.DataFrame, pricing: Pricing, fitted: bool) -> Cover:
    """`cover_of` the rows. The `fitted` ones have only the columns that the counts' model uses."""
    try:
        return cover_of(forecaster, rows, pricing)
    except DataError as error:
        if not fitted or error.column is None or has(rows, error.column):
            raise
        raise DataError(
            f"The costs need the column {error.column!r}, and a fit keeps only those columns of "
            "its fitted rows that its formula uses. Give later rows as `new`, or draw the fitted "
            "rows without a `severity`.",
            code=error.code,
            column=error.column,
        ) from None


def _in_turn(
    forecaster: Forecaster, copies: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Positions and counts of the fitted rows, each drawn given its entity's earlier periods."""
    history, draws, seed = forecaster.history, forecaster.draws, rng.integers(2**62)

    def drawn(piece: RowForecasts) -> tuple[Array, Array]:
        own = np.random.default_rng([seed, piece.position[0]])  # pieces run on threads
        return piece.position, piece.drawn(own, history.step[piece.position], len(draws), copies)

    return in_turn(history, draws, drawn, "none")


def _with_groups(
    idata: xr.DataTree,
    found: dict[str, Array],
    names: dict[str, str],
    keys: xr.Dataset,
    actual: Array | None,
) -> xr.DataTree:
    posterior, paths = idata["posterior"], next(iter(found.values())).shape[1]
    samples: dict[str, Any] = {dim: posterior[dim].values for dim in ("chain", "draw")}
    if len(samples["chain"]) * len(samples["draw"]) < paths:
        samples["draw"] = np.arange(paths)
    shape, dims = (len(samples["chain"]), len(samples["draw"]), -1), ("chain", "draw", "row")
    arrays = {name: (dims, found[kind].T.reshape(shape)) for name, kind in names.items()}
    data = xr.Dataset(arrays, as_coords(keys)).assign_coords(samples)
    groups = {"predictions": data, "predictions_constant_data": keys}
    tree = idata.drop_nodes(list(groups), errors="ignore")
    if actual is not None:
        (count,) = (name for name, kind in names.items() if kind == "count")
        tree, others = tree.drop_nodes(_OF_THE_FITTED_ROWS, errors="ignore"), data.drop_vars(count)
        groups = groups | {"predictions": others} if others else {}
        groups["posterior_predictive"], groups["constant_data"] = data[[count]], keys
        counts = {count: ("row", actual.astype("int64"))}
        groups["observed_data"] = xr.Dataset(counts, as_coords(keys))
    return tree.assign({name: xr.DataTree(group) for name, group in groups.items()})
