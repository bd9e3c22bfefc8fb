"""Rows to price, with every line of cover named and what their claims cost."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, has, non_negative, refuse, with_values
from bayeshf.data.panel.lines import BAND, BANDS, ByLine, for_all_lines, in_bands
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import DataError
from bayeshf.pricing.rules import Pricing
from bayeshf.results.predictive import Forecaster
from bayeshf.severity.costs import Costs, FittedCosts

_SAME_EDGES = 0.02


class Cover(NamedTuple):
    """`exposure` is as given. If `by_chance`, the rows have that times their band's chance."""

    lines: ByLine
    costs: Costs
    exposure: Array
    by_chance: bool


def cover_of(forecaster: Forecaster, new: pd.DataFrame, pricing: Pricing) -> Cover:
    schema = forecaster.history.schema
    design, roles = schema.design, schema.roles
    lines = for_all_lines(design, new, sized=pricing.model is not None)
    rows, costs = lines.rows, pricing.costs(lines.rows, forecaster.clip is not None, roles.time)
    sized = isinstance(costs, FittedCosts) and in_bands(design)
    by_chance = sized and not has(new, BAND) and _exposure_is_split(forecaster.history)
    exposure = np.ones(len(rows))
    # Records by period need no exposure, although their bands have one.
    if roles.exposure is not None and (has(rows, roles.exposure) or not by_chance):
        exposure = non_negative(find(rows, roles.exposure, "the exposure"))
    if isinstance(costs, FittedCosts) and sized:
        _refuse_other_bands(schema.band_edges, costs.model.band_edges)
        costs = costs.in_bands(pd.Index(BANDS).get_indexer(design.clean(rows)[BAND]))
        if by_chance:
            chance = costs.chances()
            problem = "has claims of a size that the fit of the counts has not seen"
            fix = "Fit the bands again, with a lower threshold."
            refuse(roles.ids(new), lines.summed(chance) < 0.999, problem, fix)
            lines = lines._replace(rows=with_values(rows, str(roles.exposure), exposure * chance))
    return Cover(lines, costs, exposure, by_chance)


def _exposure_is_split(history: Panel) -> bool:
    """Whether each fitted band had its chance's share of the exposure, and not all of it."""
    band = history.covariates.table[BAND].cat.codes.to_numpy()[history.covariates.pattern]
    first, second = np.bincount(band, history.exposure, 2)[:2]
    return history.schema.roles.exposure is not None and not np.isclose(first, second, rtol=1e-9)


def _refuse_other_bands(fitted: list[float] | None, own: list[float]) -> None:
    if fitted is not None and (
        len(fitted) != len(own) or not np.allclose(fitted, own, _SAME_EDGES)
    ):
        raise DataError(
            "The counts' size bands were cut by another severity, with another threshold or scale. "
            "Price with that one, or cut the bands again with hf.from_records(..., bands=severity)."
        )
