"""Scoring a study's classes: their ranking, how sure it is, and their forecasts of the holdout."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf import checks
from bayeshf.core.arrays import Array
from bayeshf.core.garbage import uncollected
from bayeshf.data.columns import listing
from bayeshf.errors import DataError, collected, warn
from bayeshf.fit import Fit
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.likelihood.entities import entity_loglik
from bayeshf.pricing.extrapolation import warn_if_it_matters
from bayeshf.pricing.rules import Pricing
from bayeshf.results import forecast, rowchecks
from bayeshf.results.distributions import Columns, RowForecasts
from bayeshf.studies import cautions
from bayeshf.studies.definition import Definition
from bayeshf.studies.inputs import StudyData

SMALLEST_GAP = 4.0
"""Between nested classes a smaller gap can have a tiny standard error, and still mean nothing."""
FEWEST_ENTITIES = 30
"""With fewer entities, the standard error of a difference is itself too uncertain to decide by."""
LARGEST_COUNT = 8


class Ranking(NamedTuple):
    """The classes in order of their scores.

    `leader` prices. The `verdict` calls it the best only if it leads beyond noise.

    `unreliable` is, by class, how many entities have a high Pareto k.
    """

    table: pd.DataFrame
    measure: str
    leader: str
    verdict: str
    unreliable: pd.Series | None


def rank(fits: Mapping[str, Fit], correct: str | None, seed: int, banded: bool = False) -> Ranking:
    """Rank the classes. If the study is `banded`, one with the permanent factor prices."""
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
    leader, verdict = judge(table, converged, entities)
    lasting = [name for name in table.index if fits[name].spec.schema.design.permanent]
    if banded and lasting and leader not in lasting:
        leader = next((name for name in lasting if converged[name]), lasting[0])
        found = verdict.partition(" Premiums use ")[0]
        verdict = f"{found} Premiums use the {leader} class, as size bands need its factor."
    return Ranking(table, measure, leader, verdict, unreliable)


def _penalised(fit: Fit) -> Array:
    """Each entity's share of −AIC / 2, at the estimate or at the posterior mean."""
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
        return leader, f"{why} {used}{' among the others' if converged[leader] else ''}."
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
    behind = f" Clearly behind {leader}: {_series(worse)}." if worse else ""
    tied = f"The data cannot tell {_series([leader, *close])} apart"
    return leader, f"{tied}: their differences are within chance.{behind} {used}."


def _series(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


class Holdout(NamedTuple):
    """How the classes have forecast the periods that were held out.

    Attributes
    ----------
    scores
        Those of every class. The rest is of the leading one.
    check, rows, by_previous
        The counts against their forecast: in total, by row, and by the previous period's claims.
    costs, cost_rows
        With fitted amounts, the table of `hf.checks.holdout_costs` and the rows that it is of.
    """

    scores: pd.DataFrame
    check: pd.DataFrame
    rows: pd.DataFrame
    by_previous: pd.DataFrame
    costs: pd.DataFrame | None = None
    cost_rows: pd.DataFrame | None = None


def hold_out(
    definition: Definition, inputs: StudyData, fits: Mapping[str, Fit], leader: str
) -> Holdout:
    """Score the classes on the holdout, in one pass for each class and kind of extrapolation."""
    extrapolation, test = definition.extrapolation, inputs.test
    assert test is not None
    forecaster = fits[leader].forecaster.extrapolating(extrapolation)

    def everything(piece: RowForecasts, count: Array) -> Columns:
        checked = rowchecks.steps(piece, count) | rowchecks.masses(piece, LARGEST_COUNT)
        return forecast.judge(piece, count) | piece.moments() | checked

    rows = rowchecks.rows(forecaster, test, everything)

    def score(name: str, how: str) -> pd.Series:
        if (name, how) == (leader, extrapolation):
            return forecast.overall(rows.sum(), len(rows))
        return fits[name].score(test, extrapolation=how)

    scores = pd.DataFrame({name: score(name, extrapolation) for name in fits}).T
    if extrapolation == "clip":
        try:
            flagged = pd.DataFrame({name: score(name, "flag") for name in fits}).T
        except DataError as error:
            flagged = scores * np.nan
            warn("holdout-unscored", f"The holdout can be scored only when clipped. {error}")
        scores = flagged.join(scores.add_prefix("clipped_"))
    check = checks.holdout(
        fits[leader], test, random_seed=definition.seed, extrapolation=extrapolation
    )
    cautions.warn_of_misses(check)
    by_previous = cautions.by_previous_claims(forecaster.history, test, rows)
    cautions.warn_of_previous_claims(by_previous)
    if inputs.renewals is not None:  # otherwise its prices will say so
        claims = rows.assign(expected_claims=rows["mean"], pure_premium=rows["mean"])
        warn_if_it_matters(forecaster, test, Pricing(), claims)
    return Holdout(scores.rename_axis("class"), check, rows, by_previous)
