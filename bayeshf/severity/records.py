"""From policy records and a listing of claims to a model's rows, by size band if asked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.sharing import keeping_filters
from bayeshf.data.columns import find, finite, has, non_negative, with_values
from bayeshf.data.panel.lines import BAND, BAND_EDGES, BANDS
from bayeshf.data.records.layout import EXPOSURE, PERIOD, RecordLayout
from bayeshf.data.records.preparation import Prepared, prepare
from bayeshf.errors import DataError
from bayeshf.severity.costs import CostModel
from bayeshf.severity.fit import SeverityFit


@keeping_filters
def from_records(
    policies: pd.DataFrame,
    claims: pd.DataFrame,
    *,
    entity: str,
    start: str | None = None,
    end: str | None = None,
    time: str | None = None,
    date: str | None = None,
    on: str | Sequence[str] = (),
    period: str = "year",
    as_of: Any = None,
    unmatched: str = "refuse",
    claim: str | None = None,
    amount: str | None = None,
    year_start: str | None = None,
    exposure: str | None = None,
    line: str | Sequence[str] | None = None,
    advance: str | Sequence[str] = (),
    bands: SeverityFit | None = None,
) -> pd.DataFrame:
    """Rows for a `Model`, from policy records and a listing of claims or of their payments.

    Parameters
    ----------
    policies : DataFrame
        One row for each record: a term, or a part of one between changes.
    claims : DataFrame
        One row for each claim, or with `claim` for each payment.
    entity : str
        The column of policy ids, in both tables.
    start, end : str, optional
        The columns of each record's first and last day. An empty end is open.
    time : str, optional
        In place of `start` and `end`, the column of periods of records that are by period already.
    date : str, optional
        The column of each claim's date of loss, or with `time` its period. It can be left out where
        the columns `on` find the record, and that lies within one period.
    on : str or list of str
        Further columns of both tables that tell an entity's records apart, such as a vehicle's.
    period : {"year", "quarter", "month"}
        Dated records are cut at the edges of these.
    as_of : date or str, optional
        The last day of the extract. Cover and claims after it are left out.
    unmatched : {"refuse", "drop"}
        What to do with claims that have no record. Dropped ones are listed in a warning.
    claim : str, optional
        The column of claim numbers. A claim then counts once, however many lines it has.
    amount : str, optional
        The column of amounts. The reconciliation then shows money too, and a claim whose payments
        were all reversed does not count.
    year_start : str, optional
        The month and day on which a year starts, such as `"07-01"`. A year is named after the
        calendar year in which it starts.
    exposure : str, optional
        The column of each dated record's size, such as a number of vehicles, which multiplies its
        exposure. With `time`, the column of the exposures themselves, which only `bands` needs.
    line : str or list of str, optional
        The columns of the peril or cover. Where only the listing has one, every record gets a row
        for each of its values.
    advance : str or list of str
        Columns such as ages, which go up by 1 at each anniversary within a long record.
    bands : SeverityFit, optional
        Count the claims by size as well, in a column `Band`. Fit those rows with `line="Band"`
        and `(1 | entity)`, and price with the same severity.

    Returns
    -------
    DataFrame
        The policies' columns with `Period`, `Exposure` and `Claims`. With `time` only `Claims` is
        added, and for `bands` an `Exposure` if there is none. `attrs["reconciliation"]` accounts
        for every record, day and claim. An entity can have several rows in a period, so fit with
        `repeats="shared"`.

    Examples
    --------
    >>> policies = pd.DataFrame({"Policy": [1], "From": ["2023-07-01"], "To": ["2024-06-30"]})
    >>> claims = pd.DataFrame({"Policy": [1], "Date": ["2024-02-29"]})
    >>> dated = {"entity": "Policy", "start": "From", "end": "To", "date": "Date"}
    >>> rows = hf.from_records(policies, claims, **dated)
    >>> rows[["Period", "Exposure", "Claims"]].round(3).to_numpy().tolist()
    [[2023.0, 0.504, 0.0], [2024.0, 0.497, 1.0]]
    """
    if bands is not None and not isinstance(bands, SeverityFit):
        raise DataError("`bands` is a fitted severity: give the result of hf.Severity(...).fit().")
    model = None if bands is None else bands.cost_model
    if model is not None:
        amount = amount or model.spec.listing.design.parsed.response
    layout = RecordLayout(
        *(entity, start, end, time, date, on, period, as_of, unmatched),
        *(claim, amount, year_start, exposure, line, advance),
    )

    def costly(netted: pd.DataFrame) -> Any:
        """Which claims cost more than 0. A severity leaves out the others, so its bands do too."""
        return finite(find(netted, str(amount), "the amount")) > 0

    prepared = prepare(layout, policies, claims, None if model is None else costly)
    prepared = prepared.by_line(layout.line)
    if model is not None:
        column = EXPOSURE if layout.dated else exposure or EXPOSURE
        prepared = by_size(prepared, model, column, time or PERIOD)
    split = layout.dated or len(prepared.rows) > prepared.reconciliation["records in"]
    rows = prepared.rows.reset_index(drop=True) if split else prepared.rows
    rows.attrs["reconciliation"] = prepared.reconciliation
    return rows


def by_size(prepared: Prepared, model: CostModel, exposure: str, time: str) -> Prepared:
    """Repeat each row for each band, with its `exposure` times the chance of a claim in it.

    A band that a row's limit keeps its claims out of has no exposure.
    """
    listing, used = model.spec.listing, prepared.row >= 0
    costs = model.of(prepared.rows, time=time)
    amount = finite(find(prepared.claims[used], listing.design.parsed.response, "the amount"))
    periods = find(prepared.rows, time, "the time").iloc[prepared.row[used]]
    amount = listing.final_amounts(amount, periods)
    band = np.zeros(len(used), int)
    number = max(len(law.shares) for law in model.spec.sizes.laws)
    band[used] = costs.band_of(amount, prepared.row[used])
    chance = np.column_stack(
        [costs.in_bands(np.full(len(prepared.rows), b)).chances() for b in range(number)]
    )
    whole = np.ones(len(chance))
    if has(prepared.rows, exposure):
        whole = non_negative(find(prepared.rows, exposure, "the exposure"))
    split = prepared.split(pd.DataFrame({BAND: BANDS[:number]}), band)
    rows = with_values(split.rows, exposure, (whole[:, None] * chance).ravel())
    rows.attrs = {**rows.attrs, BAND_EDGES: model.band_edges}
    return replace(split, rows=rows)
