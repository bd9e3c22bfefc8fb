"""The classes against the counts of the periods that were held out."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeshf import checks
from bayeshf.core.arrays import Array
from bayeshf.errors import DataError, warn
from bayeshf.fit import Fit
from bayeshf.pricing.extrapolation import warn_if_it_matters
from bayeshf.pricing.rules import Pricing
from bayeshf.results import forecast, rowchecks
from bayeshf.results.distributions import Columns, RowForecasts
from bayeshf.studies import cautions
from bayeshf.studies.definition import Definition
from bayeshf.studies.findings import LARGEST_COUNT, Holdout
from bayeshf.studies.inputs import Inputs


def hold_out(
    definition: Definition, inputs: Inputs, fits: Mapping[str, Fit], leader: str
) -> Holdout:
    """One pass for each class and kind of extrapolation."""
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
