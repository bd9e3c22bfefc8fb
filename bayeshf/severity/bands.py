"""Counting each record's claims by size, so that a policy's own amounts count in its forecast."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayeshf.data.columns import find, finite, has, non_negative, with_values
from bayeshf.data.panel.lines import BAND, BAND_EDGES, BANDS
from bayeshf.data.records.preparation import Prepared
from bayeshf.severity.costs import CostModel


def by_size(found: Prepared, model: CostModel, exposure: str, time: str) -> Prepared:
    """Each row once for each band, with its `exposure` times the chance of a claim in it.

    A band that a row's limit keeps its claims out of has no exposure.
    """
    listing, used = model.spec.listing, found.row >= 0
    costs = model.of(found.rows, time=time)
    amount = finite(find(found.claims[used], listing.design.parsed.response, "the amount"))
    periods = find(found.rows, time, "the time").iloc[found.row[used]]
    amount = listing.final_amounts(amount, periods)
    band, number = (
        np.zeros(len(used), int),
        max(len(law.shares) for law in model.spec.sizes.laws),
    )
    band[used] = costs.band_of(amount, found.row[used])
    chance = np.column_stack(
        [costs.in_bands(np.full(len(found.rows), b)).chances() for b in range(number)]
    )
    whole = np.ones(len(chance))
    if has(found.rows, exposure):
        whole = non_negative(find(found.rows, exposure, "the exposure"))
    split = found.split(pd.DataFrame({BAND: BANDS[:number]}), band)
    rows = with_values(split.rows, exposure, (whole[:, None] * chance).ravel())
    rows.attrs = {**rows.attrs, BAND_EDGES: model.band_edges}
    return replace(split, rows=rows)
