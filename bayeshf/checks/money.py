"""Checks in money: premiums against the costs that followed, and against those now charged."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshf.data.columns import as_table, find, finite, numbers
from bayeshf.data.records.layout import RecordLayout
from bayeshf.data.records.preparation import prepare
from bayeshf.errors import DataError, about, collected, refuse_tree
from bayeshf.fit import Fit, Seed
from bayeshf.pricing import changes, outcomes
from bayeshf.severity.fit import SeverityFit


def holdout_costs(
    fit: Fit,
    new: pd.DataFrame,
    claims: pd.DataFrame | str,
    severity: SeverityFit,
    *,
    current: str | None = None,
    on: str | Sequence[str] = (),
    date: str | None = None,
    year_start: str | None = None,
    extrapolation: str = "flag",
) -> pd.DataFrame:
    """Each row's pure premium beside what its claims cost. The other checks in money take this.

    Fit both the counts and the severity to earlier periods, so that nothing of the holdout reaches
    its prices. Rows that the keys do not tell apart share their claims by their expected cost.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    new : DataFrame
        Rows of later periods.
    claims : DataFrame or str
        Their claims, each once, with the entity, the period, the amount and any line. Or the column
        of `new` with each row's total cost, which leaves the capped costs empty.
    severity : SeverityFit
        The fitted amounts.
    current : str, optional
        The column of the premium that was earned on each row.
    on : str or list of str
        Further columns of both tables that tell an entity's rows apart.
    date : str, optional
        The column of loss dates, if the listing has none of periods.
    year_start : str, optional
        The day on which a year starts, such as `"07-01"`.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.

    Returns
    -------
    DataFrame
        With the index of `new`: `entity`, `expected` and `actual` cost, `expected_capped` and
        `actual_capped` with each claim cut at its row's threshold, the `sd` of the cost, and any
        `current` premium.

    Examples
    --------
    >>> of_2011 = claims[claims.LossDate.dt.year == 2011].assign(Period=2011)
    >>> costs = hf.checks.holdout_costs(fit, later, of_2011, severity, current="Earned")
    >>> bool(abs(costs.actual.sum() - of_2011.Amount.sum()) < 0.01)
    True
    """
    refuse_tree("fit", fit)
    refuse_tree("severity", severity)
    if not isinstance(severity, SeverityFit):
        raise DataError("`severity` is the result of hf.Severity(...).fit(), on earlier claims.")
    new, roles = as_table(new), fit.forecaster.schema.roles
    premiums = fit.premiums(new, severity, extrapolation=extrapolation)
    rows = np.arange(len(new))
    entity = roles.ids(new).to_numpy() if roles.entity else rows
    if isinstance(claims, str):
        total = finite(find(new, claims, "the actual cost"))
        table = outcomes.table(premiums, entity, rows, total, None)
    elif roles.entity is None:
        raise DataError("A single series has no ids for a listing. Give a column of actual costs.")
    else:
        model = severity.cost_model
        design = model.spec.listing.design
        layout = RecordLayout(
            roles.entity,
            time=roles.time,
            date=date,
            on=on,
            year_start=year_start,
            line=design.line_columns,
        )
        names = [*layout.record_keys(new), roles.time]
        keys = pd.DataFrame({name: find(new, name, "a key").array for name in names})
        risk = keys.groupby(names, sort=False, dropna=False).ngroup()
        first = np.unique(risk, return_index=True)[1]
        with collected():  # what it doubts in a listing is for `from_records` to say
            found = prepare(layout, new.iloc[first], claims).by_line(layout.line)
        with about("In the claims"):
            amount = finite(find(found.claims, design.parsed.response, "the amount"))
        costs = model.of(found.rows, extrapolation == "clip", roles.time)
        final = model.spec.listing.final_amounts(amount, roles.periods(found.rows).iloc[found.row])
        amount = np.minimum(final, np.maximum(amount, costs.limits[found.row]))
        cap = costs.threshold[found.row]
        table = outcomes.table(premiums, entity, first[found.record[found.row]], amount, cap)
        table = outcomes.shared_within(table, risk.to_numpy())
    schema = fit.forecaster.schema
    table = outcomes.as_reported(
        table, schema.reported_share(schema.time_axis.steps(roles.periods(new)))
    )
    if current is None:
        return table
    return table.assign(current=numbers(find(new, current, "the premium charged")))


def cost_by_decile(costs: pd.DataFrame, bins: int = 10) -> pd.DataFrame:
    """Actual against expected cost, from the rows that were priced lowest to the highest.

    Parameters
    ----------
    costs : DataFrame
        The result of `holdout_costs`.
    bins : int
        The number of groups, of equally many rows.

    Returns
    -------
    DataFrame
        By group: `rows`, the `actual` and the `expected` cost, their `ratio`, the `sd` of the cost,
        and with large claims capped `actual_capped`, `expected_capped` and `ratio_capped`.

    Examples
    --------
    >>> hf.checks.cost_by_decile(costs).expected.is_monotonic_increasing
    True
    """
    return outcomes.by_decile(costs, bins)


def cost_by_segment(costs: pd.DataFrame, by: pd.Series) -> pd.DataFrame:
    """Actual against expected cost in each segment.

    Parameters
    ----------
    costs : DataFrame
        The result of `holdout_costs`.
    by : Series
        Each row's segment, such as `new["Region"]`.

    Returns
    -------
    DataFrame
        By segment: `rows`, the `actual` and the `expected` cost, their `ratio`, the `sd` of the
        cost, and with large claims capped `actual_capped`, `expected_capped` and `ratio_capped`.

    Examples
    --------
    >>> hf.checks.cost_by_segment(costs, later.EntityType).index[0]
    'City'
    """
    return outcomes.by_segment(costs, by)


def cost_scores(costs: pd.DataFrame, level: float = 0.9, random_seed: Seed = None) -> pd.DataFrame:
    """How well the pure premiums did, with intervals from resampling whole policies.

    The Tweedie deviance has the power 1.5, and lower is better. With current premiums, it is also
    set over theirs at the same total. The Gini index orders the rows by pure over current premium:
    above 0, the model finds risks that the current premiums misjudge.

    Parameters
    ----------
    costs : DataFrame
        The result of `holdout_costs`.
    level : float
        The probability that each interval holds.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        By score: `estimate`, `lower` and `upper`.

    Examples
    --------
    >>> hf.checks.cost_scores(costs, random_seed=1).index[2]
    'Tweedie deviance'
    """
    return outcomes.scores(costs, level, random_seed)


def double_lift(
    costs: pd.DataFrame, bins: int = 5, level: float = 0.9, random_seed: Seed = None
) -> pd.DataFrame:
    """Where the model and the current premiums disagree, which of them the claims bore out.

    Parameters
    ----------
    costs : DataFrame
        The result of `holdout_costs`.
    bins : int
        The number of groups, of equally many rows.
    level : float
        The probability that each interval holds.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        By group, from the model's largest cuts to its largest rises: `rows` and `current` premiums;
        the loss ratio at those over the book's, as `expected` and `actual`, with `lower` and
        `upper`; and the same `_capped`.

    Examples
    --------
    >>> hf.checks.double_lift(costs, random_seed=1).expected.is_monotonic_increasing
    True
    """
    return outcomes.double_lift(costs, bins, level, random_seed)


def price_changes(premiums: pd.DataFrame) -> pd.DataFrame:
    """How many rows of `Fit.premiums` move by how much from their `current` premium.

    Parameters
    ----------
    premiums : DataFrame
        The result of `Fit.premiums` with `current`.

    Returns
    -------
    DataFrame
        By size of change: `rows`, how many of them are `limited`, and the sums of `current` and
        `premium`.

    Examples
    --------
    >>> premiums = fit.premiums(renewals, severity, current="Premium", max_change=0.2)
    >>> int(hf.checks.price_changes(premiums).loc["above +50%", "rows"])
    0
    """
    return changes.by_size(premiums)


def loss_ratios(premiums: pd.DataFrame, by: pd.Series | None = None) -> pd.DataFrame:
    """Expected loss over premium, at the current premiums and at the new.

    Rows without a current premium are left out.

    Parameters
    ----------
    premiums : DataFrame
        The result of `Fit.premiums` with `current`.
    by : Series, optional
        Each row's segment.

    Returns
    -------
    DataFrame
        By segment and for `All`: `rows`, the sums of `pure_premium`, `current` and `premium`, the
        `change`, and the loss ratios `before` and `after`.

    Examples
    --------
    >>> premiums = fit.premiums(renewals, severity, loading=0.25, current="Premium")
    >>> float(hf.checks.loss_ratios(premiums).after.round(2).iloc[0])
    0.8
    """
    return changes.loss_ratios(premiums, by)
