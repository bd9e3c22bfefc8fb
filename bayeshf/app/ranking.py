"""Ranking a study's classes, and saying in plain words how sure that ranking is."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf import comparison
from bayeshf.data.columns import listing
from bayeshf.errors import collected, warn
from bayeshf.fit import Fit
from bayeshf.inference.draws import entity_loglik
from bayeshf.results.diagnostics import POINT_METHODS

SMALLEST_GAP = 4.0
"""Between nested classes a smaller gap can have a tiny standard error, and still mean nothing."""
FEWEST_ENTITIES = 30
"""With fewer, the standard error of a difference is itself too uncertain to decide by."""


class Ranking(NamedTuple):
    """`leader` prices. It is called `best` only when it leads every other class beyond noise."""

    table: pd.DataFrame
    measure: str
    leader: str
    best: bool
    verdict: str


def rank(fits: Mapping[str, Fit], correct: str | None, seed: int) -> Ranking:
    first = next(iter(fits.values()))
    entities = first._problem.summary.entities
    if first.method in POINT_METHODS or entities == 1:
        if correct:
            warn(f"LOO needs draws and several entities, so the correction {correct} is not used.")
        measure = "log-likelihood less the number of parameters"
        table = comparison._ranking({name: _penalised(fit) for name, fit in fits.items()})
    else:
        measure = "leave-one-policyholder-out log score (LOO)"
        with collected():  # its advice is for Python; ours, below, is for the command line
            table = comparison.compare(fits, correct, seed)
        if doubtful := list(dict.fromkeys(id_ for ids in table["high_k"] for id_ in ids)):
            how = "refit" if correct else "moment-match"
            warn(
                f"LOO is unreliable for {listing(doubtful, 8)}: leaving one out moves the fit too "
                f"far (high Pareto k). To compute those terms again, add --correct {how}."
            )
        table["high_k"] = [" ".join(map(str, ids)) for ids in table["high_k"]]
    shown = [c for c in ("elpd", "se", "elpd_diff", "dse", "weight", "high_k") if c in table]
    shown = [c for c in shown if entities > 1 or c.startswith("elpd")]
    table = table[shown].round({"weight": 3}).rename_axis("class")
    converged = {name: fit.converged for name, fit in fits.items()}
    return Ranking(table, measure, *judge(table, converged, entities))


def _penalised(fit: Fit) -> "comparison.az.ELPDData":
    """−AIC / 2, shared out over the entities. A posterior stands at its mean."""
    problem, estimates = fit._problem, fit.params
    centre = problem.draws({name: np.asarray(value)[None] for name, value in estimates.items()})
    terms = pd.Series(entity_loglik(problem.source.panel, centre)[:, 0])
    return comparison._elpd(terms - sum(map(np.size, estimates.values())) / len(terms))


def judge(
    table: pd.DataFrame, converged: Mapping[str, bool], entities: int
) -> tuple[str, bool, str]:
    """The class to price with, whether it is the best beyond noise, and the sentence for it."""
    leader = next((name for name in table.index if converged[name]), table.index[0])
    used = f"Premiums use the {leader} class"
    if len(table) == 1:
        return leader, False, f"Only the {leader} class was fitted, so there is no comparison."
    if failed := [name for name in table.index if not converged[name]]:
        why = "the highest score" + " among the others" * converged[leader]
        return (
            leader,
            False,
            (
                f"The classes cannot be ranked, because {_series(failed)} did not converge. "
                f"{used}, which has {why}."
            ),
        )
    if entities < FEWEST_ENTITIES:
        return (
            leader,
            False,
            (
                f"There are too few policyholders ({entities}) to tell the classes apart. "
                f"{used}, which has the highest score."
            ),
        )
    gap = (table["elpd"].iloc[0] - table["elpd"]).iloc[1:]
    close = gap.index[gap <= (2 * table["dse"].iloc[1:]).clip(lower=SMALLEST_GAP)].tolist()
    if not close:
        return (
            leader,
            True,
            (
                f"The {leader} class is the best: it leads the next, {gap.index[0]}, by "
                f"{gap.iloc[0]:,.1f} with a standard error of {table['dse'].iloc[1]:,.1f}."
            ),
        )
    worse = [name for name in gap.index if name not in close]
    behind = f" Behind {leader} beyond noise: {_series(worse)}." if worse else ""
    return (
        leader,
        False,
        (
            f"The data cannot tell {_series([leader, *close])} apart: their differences are within "
            f"noise.{behind} {used}, which has the highest score."
        ),
    )


def _series(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
