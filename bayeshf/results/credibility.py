"""Credibility weights of past periods, and the bonus-malus table."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.layout import Grid, blocks
from bayeshf.core.mixture import average
from bayeshf.core.recursion import Window, last_predicted_state, run_filter
from bayeshf.core.smoother import credibility_weights
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.panel.rows import DispersionRows
from bayeshf.results import projection
from bayeshf.results.distributions import Columns
from bayeshf.results.forecast import table
from bayeshf.results.forecaster import Forecaster


def explain(forecaster: Forecaster, new: pd.DataFrame) -> pd.DataFrame:
    """One line for each past period of each row of `new`, and one for what Θ returns to.

    U Θ is a credibility average of the past periods' count / λ and of U, which is 1 unless the
    model has the permanent factor.
    """
    schema = forecaster.schema
    new = for_all_lines(schema.design, new).rows
    future, draws = forecaster.future(new), forecaster.mixed

    def run(entities: Array) -> list[Columns]:
        members, owner = future.entity_histories.items(entities)
        mixture = draws.mixture(future.past, future.known[entities]).of(owner)
        past, window = projection.past_window(future, draws, members)
        counts, rates, dynamics = mixture.given(window)
        periods = list(run_filter(counts[..., None], rates, dynamics))
        weights, on_prior = credibility_weights(periods[:-1] or periods)
        when, who = np.nonzero(past.seen)
        weights, seen = weights[when, who], mixture.tiled(window.rates[when, who])
        grid, dynamics, _ = projection.start(future, draws, members, mixture)
        p, out = dynamics.p[0], []
        for part in _blocks_by_period(grid, len(periods) * seen.shape[1]):
            t, column = grid.cell[part[0]] // len(members), grid.column[part]
            rates = mixture.tiled(draws.rates(future, grid.row[part]))
            # Components count in proportion to their λ, as they do in the forecast's mean.
            own = mixture.of(column)
            share = np.where(rates.any(axis=1, keepdims=True), rates, 1.0)
            share *= own.weight
            share /= share.sum(axis=1, keepdims=True)
            position = future.position[grid.row[part]]
            row, source = np.nonzero(column[:, None] == who)
            weighted, count = share[row] * weights[source] * p**t, counts[when, who][source]
            lines = {
                "position": position[row],
                "step": past.step[when, who][source].astype(float),
                "count": count,
                "prior_mean": seen.mean(axis=1)[source],
                "weight": weighted.sum(axis=1),
                "contribution": (weighted / seen[source]).sum(axis=1) * count,
            }
            prior = share * (1 - p**t * (1 - on_prior[column]))
            rest = {"position": position, "weight": prior.sum(axis=1)}
            rest["contribution"] = (prior * own.factor).sum(axis=1)
            if schema.design.permanent:
                rest["permanent"] = (share * own.factor).sum(axis=1)
                lines["permanent"] = rest["permanent"][row]
            out += [lines, dict.fromkeys(lines, position * np.nan) | rest]
        return out

    parts = [
        part for parts in threaded(run, projection.entity_chunks(future, draws)) for part in parts
    ]
    lines = pd.DataFrame({k: np.concatenate([part[k] for part in parts]) for k in parts[0]})
    lines = lines.sort_values(["position", "step"], na_position="first")
    source = np.full(len(lines), "permanent" if schema.design.permanent else "prior", object)
    dated = lines["step"].notna().to_numpy()
    source[dated] = forecaster.schema.time_axis.labels(lines["step"][dated].to_numpy("int64"))
    columns = {"source": source} | {name: lines[name].to_numpy() for name in lines.columns[2:]}
    return table(schema, new.iloc[lines["position"]], columns)


def _blocks_by_period(grid: Grid, width: int) -> Iterator[Array]:
    """Places in `grid.row`, each lot within one period."""
    for t in range(len(grid.step)):
        part, column = grid.period(t)
        yield from (part.start + block for block in blocks(len(column), width) if len(block))


def bonus_malus(
    forecaster: Forecaster,
    rate: float | None,
    claims: Iterable[int],
    periods: int,
    claim_free: int,
    line: Any,
) -> pd.DataFrame:
    claims, history = list(claims), forecaster.history
    number = history.schema.design.line_number(line)
    if rate is None:
        counted = history.count[~history.added & (history.line == number)]
        rate = max(counted.sum(), 0.5) / len(counted)
    if not 0 < rate < np.inf or periods < 1 or claim_free < 0:
        raise ValueError("Use rate > 0, periods >= 1 and claim_free >= 0.")
    if not claims or any(n < 0 or n != int(n) for n in claims):
        raise ValueError(f"`claims` lists whole numbers of 0 or more, not {claims}.")
    depth, draws = claim_free + 1 + periods, forecaster.draws.for_mixing()
    counts = np.zeros((depth, len(claims)))
    counts[claim_free] = claims
    step = forecaster.span.stop - claim_free + np.arange(depth)[:, None]
    rates = np.full((depth, len(claims), len(draws)), rate)
    average_policy = DispersionRows(draws.terms.dispersion.centre[[number]], np.array([number]))
    dynamics = draws.dynamics(step, average_policy, np.ones(step.shape, bool))
    factors = []
    for t in range(claim_free + 1, depth):
        known = Window(counts[:t], rates[:t], dynamics)
        mixture = draws.mixture_given(known, np.arange(len(claims)), len(claims))
        theta = last_predicted_state(
            *mixture.given(Window(counts[: t + 1], rates[: t + 1], dynamics))
        )
        factors.append(average(theta.mean * mixture.factor, mixture.weight))
    return pd.DataFrame(
        np.transpose(factors),
        pd.Index(claims, name="claims"),
        pd.RangeIndex(1, periods + 1, name="periods later"),
    )
