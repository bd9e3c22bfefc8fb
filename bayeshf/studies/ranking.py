"""Ranking a study's classes, and saying in plain words how sure that ranking is."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.garbage import uncollected
from bayeshf.data.columns import listing
from bayeshf.errors import collected, warn
from bayeshf.fit import Fit
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.likelihood.entities import entity_loglik

SMALLEST_GAP = 4.0
"""Between nested classes a smaller gap can have a tiny standard error, and still mean nothing."""
FEWEST_ENTITIES = 30
"""With fewer, the standard error of a difference is itself too uncertain to decide by."""


class Ranking(NamedTuple):
    """`leader` prices. The `verdict` calls it the best only if it leads beyond noise.

    `unreliable` is, by class, how many entities have a high Pareto k.
    """

    table: pd.DataFrame
    measure: str
    leader: str
    verdict: str
    unreliable: pd.Series | None


def rank(fits: Mapping[str, Fit], correct: str | None, seed: int) -> Ranking:
    with uncollected():  # ArviZ takes a second to import, and a quote does not need it
        from bayeshf.checks.comparison import compare
        from bayeshf.results.loo import as_elpd, ranking

    first = next(iter(fits.values()))
    entities, unreliable = first.spec.summary.entities, None
    if first.method in POINT_METHODS or entities == 1:
        if correct:
            warn(
                "unused-correction",
                f"LOO needs draws and several entities, so the correction {correct} is not used.",
            )
        measure = "log-likelihood less the number of parameters"
        table = ranking({name: as_elpd(_penalised(fit)) for name, fit in fits.items()})
    else:
        measure = "leave-one-policyholder-out log score (LOO)"
        with collected():  # its advice is for Python; ours, below, is for the command line
            table = compare(fits, correct, seed)
        if doubtful := list(dict.fromkeys(id_ for ids in table["high_k"] for id_ in ids)):
            how = "refit" if correct else "moment-match"
            warn(
                "unreliable-loo",
                f"LOO is unreliable for {listing(doubtful, 8)}: leaving one out moves the fit too "
                f'far (high Pareto k). To compute those terms again, use correct="{how}".',
            )
        unreliable = table["high_k"].map(len)
        table["high_k"] = [" ".join(map(str, ids)) for ids in table["high_k"]]
    shown = [c for c in ("elpd", "se", "elpd_diff", "dse", "weight", "high_k") if c in table]
    shown = [c for c in shown if entities > 1 or c.startswith("elpd")]
    table = table[shown].round({"weight": 3}).rename_axis("class")
    converged = {name: fit.converged for name, fit in fits.items()}
    return Ranking(table, measure, *judge(table, converged, entities), unreliable)


def _penalised(fit: Fit) -> Array:
    """−AIC / 2, shared out over the entities. A posterior stands at its mean."""
    terms = entity_loglik(fit.forecaster.history, fit.forecaster.draws.at_mean())[:, 0]
    return terms - sum(each.size for each in fit.spec.unpooled() if each.part) / len(terms)


def judge(table: pd.DataFrame, converged: Mapping[str, bool], entities: int) -> tuple[str, str]:
    """The class to price with, and the sentence that says how sure that choice is."""
    leader = next((name for name in table.index if converged[name]), table.index[0])
    used = f"Premiums use the {leader} class, which has the highest score"
    if len(table) == 1:
        return leader, f"Only the {leader} class was fitted, so there is no comparison."
    if failed := [name for name in table.index if not converged[name]]:
        why = f"The classes cannot be ranked, because {_series(failed)} did not converge."
        return leader, f"{why} {used}{' among the others' * converged[leader]}."
    if entities < FEWEST_ENTITIES:
        few = (
            "is one series, which cannot"
            if entities == 1
            else f"are {entities} policyholders, too few to"
        )
        return leader, f"There {few} tell the classes apart. {used}."
    gap = (table["elpd"].iloc[0] - table["elpd"]).iloc[1:]
    close = gap.index[gap <= (2 * table["dse"].iloc[1:]).clip(lower=SMALLEST_GAP)].tolist()
    if not close:
        lead = f"{gap.iloc[0]:,.1f} with a standard error of {table['dse'].iloc[1]:,.1f}"
        return (
            leader,
            f"The {leader} class is the best: it leads the next, {gap.index[0]}, by {lead}.",
        )
    worse = [name for name in gap.index if name not in close]
    behind = f" Behind {leader} beyond noise: {_series(worse)}." if worse else ""
    tied = f"The data cannot tell {_series([leader, *close])} apart"
    return leader, f"{tied}: their differences are within noise.{behind} {used}."


def _series(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
