"""A study's data: read, split, and checked as far as it can be before the fits take their time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.app.definition import Definition
from bayeshf.data.book import Whole
from bayeshf.data.columns import find, has, listing
from bayeshf.data.formula.parser import parse
from bayeshf.data.panel.future import Future
from bayeshf.data.panel.learning import Request, learn_panel
from bayeshf.data.panel.periods import FREQUENCIES
from bayeshf.data.panel.rows import Panel
from bayeshf.data.panel.summary import Summary, summarise, warn_of_counts
from bayeshf.data.records.preparation import CLAIMS
from bayeshf.errors import DataError, about, collected, warn
from bayeshf.pricing.amounts import positive_amounts
from bayeshf.pricing.limits import current_premiums
from bayeshf.pricing.premiums import Pricing
from bayeshf.pricing.severity import Severity


@dataclass(frozen=True, eq=False)
class Inputs:
    """`panel` has all observed rows, and `train` those before the holdout `test`.

    Renewals are `rolled` if they are the risks in force at the end, carried into the next period.
    """

    rows_read: int
    rows_kept: int
    panel: Panel
    summary: Summary
    train: Panel
    test: pd.DataFrame | None
    renewals: pd.DataFrame | None
    rolled: bool
    severity: Severity | None
    reconciliation: dict[str, int] | None

    @property
    def to_price(self) -> pd.DataFrame | None:
        """The renewals if there are any. Otherwise the holdout, as it would have been priced."""
        return self.test if self.renewals is None else self.renewals


def read_inputs(definition: Definition) -> Inputs:
    everything, claims, in_force, reconciliation = definition.read(), None, None, None
    if definition.records is not None:
        everything, claims, in_force, reconciliation = _from_records(definition, everything)
    kept = definition.kept(everything)
    data, request = everything[kept], definition.request
    panel = train = learn_panel(request, data)
    summary, roles = summarise(panel.schema, Whole(panel)), request.roles
    warn_of_counts(panel.schema, summary)
    step = panel.schema.calendar.steps(roles.periods(data))

    test, start = None, _holdout_start(definition.holdout, panel)
    if start is not None:
        test = data[(step >= start) & roles.outcomes(data)[2]]
        with collected():  # the whole table has given these warnings
            train = learn_panel(_like(request, panel), data[step < start])
        _check_later(definition, train, test, "In the holdout")

    renewals, rolled = (
        data[step > panel.step.max()] if step.max() > panel.step.max() else None,
        False,
    )
    if definition.renewals is not None:
        renewals = definition.table(definition.renewals, panel.schema.design.levels)
    elif renewals is None and in_force is not None and (in_force & kept).any():
        renewals, rolled = _rolled_forward(everything[in_force & kept], panel, definition), True
    if renewals is not None:
        _check_later(definition, panel, renewals, "In the renewals")

    severity = None
    if definition.amounts and claims is not None:
        options = dict(definition.amounts)
        with about("In the claims"):
            severity = Severity(
                options.pop("severity_formula"),
                _with_policies(*claims, everything, kept),
                **options,
            )
    inputs = Inputs(
        len(everything),
        len(data),
        panel,
        summary,
        train,
        test,
        renewals,
        rolled,
        severity,
        reconciliation,
    )
    if (new := inputs.to_price) is not None:
        _check_prices(definition, new)
    return inputs


def _like(request: Request, panel: Panel) -> Request:
    """Fewer rows must not change the length of a period."""
    calendar = panel.schema.calendar
    named = calendar.frequency in FREQUENCIES.values()
    return replace(request, period=calendar.unit) if named else request


def _from_records(definition: Definition, policies: pd.DataFrame) -> tuple[Any, ...]:
    """Rows; the claims with the place of each one's row; the rows in force; the reconciliation."""
    assert definition.records is not None
    claims, left_out = definition.table(definition.claims), {}
    if definition.amounts:
        with about("In the claims"):
            amount = find(
                claims, parse(definition.amounts["severity_formula"]).response, "the amount"
            )
            with collected():
                positive = positive_amounts(amount, definition.amounts.get("nonpositive", "refuse"))
        if not positive.all():
            left_out = {"claims in": len(claims), "claims of 0 or less": int((~positive).sum())}
            warn(
                f"{(~positive).sum():,} of {len(claims):,} claims have an amount of 0 or less, which "
                f"add up to {amount[~positive].astype(float).sum():,.0f}. They are left out of both "
                "the counts and the amounts."
            )
        claims = claims[positive]
    rows, row, in_force = definition.records.prepare(policies, claims)
    counts = rows.attrs.pop("reconciliation")
    rest = {
        name: counts.pop(name)
        for name in list(counts)
        if name.startswith("claims ") and name != "claims in"
    }
    return rows, (claims, row), in_force, counts | left_out | rest


def _with_policies(claims: pd.DataFrame, row: Any, rows: pd.DataFrame, kept: Any) -> pd.DataFrame:
    """The claims of the kept rows, with those of their row's columns that they lack."""
    used = (row >= 0) & kept[row]
    lacking = [name for name in rows.columns if not has(claims, name)]
    return pd.concat(
        [claims[used], rows[lacking].iloc[row[used]].set_axis(claims.index[used])], axis=1
    )


def _rolled_forward(rows: pd.DataFrame, panel: Panel, definition: Definition) -> pd.DataFrame:
    """Dated records get a whole period of cover. Records by period keep the exposure they had."""
    roles, rows = panel.schema.roles, rows.drop(columns=CLAIMS)
    names = {name: find(rows, name, "in the model") for name in roles[2:] if name is not None}
    rows = rows.loc[
        :, [not has(pd.DataFrame(columns=list(names)), label) for label in rows.columns]
    ]
    rows = rows.assign(**names | {roles.time: panel.schema.calendar.label(panel.span.stop)})
    dated = definition.records is not None and definition.records.time is None
    return rows.assign(**{str(roles.exposure): 1.0}) if dated else rows


def _check_later(definition: Definition, panel: Panel, rows: pd.DataFrame, where: str) -> None:
    clip = (
        summarise(panel.schema, Whole(panel)).ranges if definition.extrapolation == "clip" else None
    )
    with about(where), collected():
        Future.read(panel, panel.span, rows, clip)


def _check_prices(definition: Definition, new: pd.DataFrame) -> None:
    pricing = Pricing(**definition.premium)
    pricing.costs(new)
    if pricing.current is not None:
        with collected():  # pricing will give its warnings
            current_premiums(new, pricing.current)


def _holdout_start(holdout: Any, panel: Panel) -> int | None:
    steps, calendar = np.unique(panel.step), panel.schema.calendar
    if holdout is None and len(steps) < 3:
        warn("There are fewer than three periods, so none is held out to check the forecasts on.")
        return None
    word = "last" if holdout is None else str(holdout).lower()
    if word == "none":
        return None
    start = steps[-1] if word == "last" else calendar.steps(pd.Series([holdout], name="holdout"))[0]
    if not steps[0] < start <= steps[-1]:
        raise DataError(
            f"The holdout {holdout} must leave earlier periods to fit and have rows to score. "
            f"Choose from {listing(['none', *calendar.labels(steps[:0:-1])], 8)}."
        )
    return int(start)
