"""Why a factor is what it is, and what claims would do to it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.recursion import run_filter
from bayeshf.core.smoother import credibility_weights
from bayeshf.results.forecast import table
from bayeshf.results.predictive import Beliefs, Columns


def explain(beliefs: Beliefs, new: pd.DataFrame) -> pd.DataFrame:
    """One line for each past period of each row of `new`, and one for the prior."""
    ahead = beliefs.ahead(new)
    future = ahead.future

    def run(members: Array) -> list[Columns]:
        past, (counts, past_rates, dynamics) = ahead.past(members)
        periods = list(run_filter(counts[..., None], past_rates, dynamics))
        weights, on_prior = credibility_weights(periods[:-1] or periods)
        when, who = np.nonzero(past.seen)
        weights, seen = weights[when, who], past_rates[when, who]
        grid, rates, dynamics, _ = ahead.start(members)
        p, out = dynamics.p[0], []
        for t in range(len(grid.step)):
            part, column = grid.period(t)
            # Draws count in proportion to their λ, as they do in the forecast's mean.
            share = np.where(rates[part].any(axis=1, keepdims=True), rates[part], 1.0)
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
            prior = (share * (1 - p**t * (1 - on_prior[column]))).sum(axis=1)
            rest = {"position": position, "weight": prior, "contribution": prior}
            out += [lines, dict.fromkeys(lines, prior * np.nan) | rest]
        return out

    parts = [part for parts in threaded(run, ahead.chunks()) for part in parts]
    lines = pd.DataFrame({k: np.concatenate([part[k] for part in parts]) for k in parts[0]})
    lines = lines.sort_values(["position", "step"], na_position="first")
    source = np.full(len(lines), "prior", object)
    dated = lines["step"].notna().to_numpy()
    source[dated] = beliefs.history.schema.calendar.labels(lines["step"][dated].to_numpy("int64"))
    columns = {"source": source} | {name: lines[name].to_numpy() for name in lines.columns[2:]}
    return table(beliefs.history.schema.roles, new.iloc[lines["position"]], columns)


def bonus_malus(
    beliefs: Beliefs, rate: float, claims: Iterable[int], periods: int, claim_free: int
) -> pd.DataFrame:
    claims = list(claims)
    if not 0 < rate < np.inf or periods < 1 or claim_free < 0:
        raise ValueError("Use rate > 0, periods >= 1 and claim_free >= 0.")
    if not claims or any(n < 0 or n != int(n) for n in claims):
        raise ValueError(f"`claims` lists whole numbers of 0 or more, not {claims}.")
    depth, draws = claim_free + 1 + periods, beliefs.draws
    counts = np.zeros((depth, len(claims), 1))
    counts[claim_free, :, 0] = claims
    step = beliefs.span.stop - claim_free + np.arange(depth)[:, None]
    rates = np.full((depth, len(claims), len(draws)), rate)
    factors = [
        each.predicted.mean.mean(axis=1) for each in run_filter(counts, rates, draws.dynamics(step))
    ]
    return pd.DataFrame(
        np.transpose(factors[claim_free + 1 :]),
        pd.Index(claims, name="claims"),
        pd.RangeIndex(1, periods + 1, name="periods later"),
    )
