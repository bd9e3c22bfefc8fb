"""The report's tables, cut down and labelled for a pricing committee."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import find, fold, has
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.data.labels import are_blank, as_entities, as_labels, match, reading_order
from bayeshf.data.panel.rows import Panel
from bayeshf.errors import collected
from bayeshf.pricing import steps
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.rating import PERIOD, Table, level_name
from bayeshf.studies.run import Run

MOST_LINES = 40
_BANDS, _LATEST_PERIODS = 6, 13
_NEARLY_FREE = 1e-9
"""Stands in for a premium of 0, which the quantile principle can give."""
_NAMES = {
    "calendar_sd": "Step of the calendar walk",
    "shape": "Gamma shape",
    "tail_share": "Share of large claims",
    "tail_scale": "Tail scale",
    "tail_shape": "Tail shape",
}
_PATTERNS = {
    r"(.*)\[T\.(.*)\]": r"\1: \2",
    r"dispersion\[(.*)\]": r"Slope of log beta0 in \1",
    r"(?!q_)(.*)_sd": r"Spread of \1",
}


def plain_name(parameter: str) -> str:
    for pattern, plain in _PATTERNS.items():
        if parameter not in _NAMES and re.fullmatch(pattern, parameter):
            return re.sub(f"^{pattern}$", plain, parameter)
    return _NAMES.get(parameter, parameter)


def readable(
    table: Table, covariates: Covariates, sums: dict[str, Array]
) -> tuple[pd.DataFrame, int]:
    """A rating table's lines, with a number in bands, and how many small ones are left out."""
    lines = table.lines
    if table.number is None or table.labels:
        kept = lines[lines[next(iter(sums))].rank(method="first", ascending=False) <= MOST_LINES]
        return kept.set_axis([level_name(key) for key in kept.index]), len(lines) - len(kept)
    name = table.columns[0]
    rows = pd.DataFrame({"value": covariates.table[name].to_numpy()[covariates.pattern], **sums})
    codes, labels = in_ranges(rows["value"].to_numpy())
    bands = rows.groupby(codes)
    middle = bands["value"].median().rename(name).to_frame()
    found = {key: table.look_up(middle, key) for key in ("relativity", "lower", "upper")}
    return bands[list(sums)].sum().assign(**found).set_axis(labels), 0


def main_lines(table: pd.DataFrame, time: str) -> pd.DataFrame:
    """The premium relativities of the latest periods, and of the levels with the most exposure."""
    for name in table.index.names:
        if fold(name) in (fold(PERIOD), fold(time)):
            periods = table.index.get_level_values(name)
            table = table[periods.isin(periods.unique()[-_LATEST_PERIODS:])]
    is_base = (table["lower"] == 1) & (table["upper"] == 1)
    exposure = table["exposure"].fillna(0).mask(is_base, np.inf)
    return table[exposure.rank(method="first", ascending=False) <= MOST_LINES]


def in_ranges(values: Array) -> tuple[Array, list[str]]:
    """A code for each value, and each code's label. Many distinct values are cut at quantiles."""
    few = len(np.unique(values)) <= 2 * _BANDS
    group = values if few else pd.qcut(values, _BANDS, labels=False, duplicates="drop")
    codes = np.unique(group, return_inverse=True)[1]
    ends = pd.Series(values).groupby(codes).agg(["min", "max"]).to_numpy()
    return codes, [" to ".join(dict.fromkeys(map(level_name, pair))) for pair in ends]


def by_period(panel: Panel) -> pd.DataFrame:
    """Totals by period, or by runs of periods where there are too many to list."""
    rows = pd.DataFrame({"rows": 1, "exposure": panel.exposure, "claims": panel.count})
    run = (panel.step - panel.step.min()) // (np.ptp(panel.step) // 15 + 1)
    table = rows.groupby(run).sum()
    table["frequency"] = table["claims"] / table["exposure"]
    table["largest"] = rows["claims"].groupby(run).max()
    return table.set_axis(
        pd.Series(panel.step).groupby(run).agg(panel.schema.time_axis.between).tolist()
    )


def experience(
    premiums: Premiums, as_new: Premiums, history: Panel, new: pd.DataFrame
) -> pd.DataFrame:
    """Priced rows by their id, with their history and how far it has `moved` their cost."""
    roles, rows = history.schema.roles, premiums.table().reset_index(drop=True)
    rows["tariff"] = premiums.costs["prior_cost"].to_numpy()
    rows["charged"] = premiums.costs["charged_cost"].to_numpy()
    rows["as_new"] = as_new.through(steps.BEFORE_CAPS)
    rows["uncapped"] = premiums.through(steps.BEFORE_CAPS)
    with collected():  # pricing has given these warnings
        entity, ids = as_entities(
            roles.ids(new), history.schema.time_axis.steps(roles.periods(new))
        )
        known = match(roles.ids(new), entity, ids, history.ids, exclusive=True)[entity]
    rows["past_periods"] = np.r_[pd.Series(history.step).groupby(history.entity).nunique(), 0][
        known
    ]
    rows["past_claims"] = np.r_[np.bincount(history.entity, history.count), 0][known]
    label = rows[roles.entity or roles.time].astype(str)
    if roles.entity and rows[roles.time].nunique() > 1:
        label = label + ", " + rows[roles.time].astype(str)
    rows = rows.assign(rows=1, current=rows.get("current", np.nan)).set_axis(label.to_numpy())
    # Rows of one entity and period share their experience, so they are shown as one.
    how = dict.fromkeys(("rows", "tariff", "charged", "pure_premium", "premium", "current"), "sum")
    how |= dict.fromkeys(("as_new", "uncapped"), "sum")
    how |= dict.fromkeys(("past_periods", "past_claims", "extrapolated"), "max")
    summed = rows.groupby(level=0, sort=False).agg(how)
    factor = (summed["charged"] / summed["tariff"]).fillna(1)
    return summed.assign(capped_factor=factor, moved=summed["charged"] - summed["tariff"])


def movers(rows: pd.DataFrame, pure: bool, unit: str, most: int) -> pd.DataFrame:
    """The rows of `experience` that are furthest from their current premium, each with a reason.

    The changes by rating factors, by experience and by the caps multiply to the whole change.
    `pure` premiums are first brought to the total of the current ones.
    """
    rows = rows[rows["current"] > 0]
    scale = rows["current"].sum() / rows["premium"].sum() if pure else 1
    rows = rows.assign(**scale * rows[["as_new", "uncapped", "premium"]])
    rows = rows.loc[(rows["premium"] - rows["current"]).abs().nlargest(most).index]
    rows = rows.assign(
        change=rows["premium"] / rows["current"] - 1,
        rating_change=rows["as_new"] / rows["current"] - 1,
        experience_change=rows["uncapped"] / rows["as_new"].replace(0, np.nan) - 1,
        cap_change=rows["premium"] / rows["uncapped"].replace(0, np.nan) - 1,
    )

    def reason(row: Any) -> str:
        path = np.maximum([row.current, row.as_new, row.uncapped, row.premium], _NEARLY_FREE)
        parts = np.sign(row.change) * np.diff(np.log(path))
        way = "dearer" if row.rating_change > 0 else "cheaper"
        past = f"{_so_many(row.past_claims, 'claim')} in {_so_many(row.past_periods, unit)}"
        return (
            f"Rating factors: {abs(row.rating_change):.0%} {way} than now charged",
            f"Own experience: {past}, a factor of {row.capped_factor:.2f}",
            "The minimum premium",
        )[int(parts.argmax())]

    return rows.assign(reason=[reason(row) for row in rows.itertuples()])


def largest_moves(changes: pd.DataFrame, most: int = 12) -> pd.DataFrame:
    """The relativities that have moved most since last year: each factor's largest, each way."""
    table = changes.reset_index()
    moved = table[table["change"].abs() > 0.005]
    by_way = moved["change"].abs().groupby([moved["of"], moved["factor"], moved["change"] > 0])
    table = table.loc[table.loc[by_way.idxmax(), "change"].abs().nlargest(most).index]
    return table.set_axis(table["of"] + ", " + table["factor"] + ", " + table["level"])


def _so_many(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def by_factor(rows: pd.DataFrame) -> pd.DataFrame:
    names = ["below 0.5", "0.5 to 0.8", "0.8 to 1.25", "1.25 to 2", "2 and above"]
    band = np.searchsorted([0.5, 0.8, 1.25, 2], rows["capped_factor"], side="right")
    money = rows[["rows", "tariff", "pure_premium", "premium"]]
    table = money.groupby(band).sum().reindex(range(len(names)), fill_value=0).set_axis(names)
    return pd.concat([table, money.sum().to_frame("All").T])


def indicated_and_applied(premiums: Premiums, as_new: Premiums) -> pd.DataFrame:
    """The indicated and the applied change from current premiums, at renewal and as new business.

    The indicated premium is the model's, before any selection, cap, minimum or rebalancing.
    """
    risks, compared = premiums.risks, ~np.isnan(premiums.risks.current)
    pairs = {
        "Renewals": (premiums.through(steps.INDICATED, "pure_premium"), premiums.premium),
        "The same risks as new business": (as_new.through(steps.INDICATED), as_new.premium),
    }
    sums = {name: [each[compared].sum() for each in pair] for name, pair in pairs.items()}
    table = pd.DataFrame.from_dict(sums, "index", columns=["indicated", "applied"])
    changes = (table / risks.current[compared].sum() - 1).add_suffix("_change")
    return table.join(changes).assign(current=risks.current[compared].sum())


def segments(run: Run, rows: pd.DataFrame) -> Iterator[pd.Series]:
    """Each row's segment, by every column of the formulas and of the setting `segments`."""
    definition, schema = run.definition, run.inputs.panel.schema
    of_amounts = Design(str(definition.severity_formula)).columns if definition.amounts else []
    names = {
        fold(name): name
        for name in (*schema.design.given_columns, *of_amounts, *definition.segments)
    }
    for name in names.values():
        if has(rows, name) and fold(name) != fold(schema.roles.time):
            yield _grouped(find(rows, name, "the segment"), labelled=name in schema.design.levels)


def _grouped(column: pd.Series, labelled: bool) -> pd.Series:
    """A column as segments in reading order: numbers in ranges, and the rarest labels as one."""
    blank, found = are_blank(column), np.full(len(column), "Not given", object)
    given = column[~blank]
    order: list[str] = []
    if len(given) and pd.api.types.is_numeric_dtype(given) and not labelled:
        codes, order = in_ranges(given.to_numpy(float))
        found[~blank] = np.array(order, object)[codes]
    elif len(given):
        codes, names = as_labels(given)
        common = np.argsort(np.argsort(-np.bincount(codes), kind="stable")) < MOST_LINES
        found[~blank] = np.where(common, names.astype(str), "All others")[codes]
        order = [str(name) for name in reading_order(names[common])]
    order = list(dict.fromkeys([*order, "All others", "Not given"]))
    return pd.Series(pd.Categorical(found, order, ordered=True), column.index, name=column.name)


def in_order(table: pd.DataFrame, segment: pd.Series) -> pd.DataFrame:
    wanted = [*segment.cat.categories, "All"]
    return table.loc[[label for label in dict.fromkeys(wanted) if label in table.index]]


def bonus_malus(run: Run) -> tuple[pd.DataFrame, str | None]:
    """The bonus-malus table of an average risk in the line with the most claims, and that line."""
    fit = run.pricer.fit
    history, lines = fit.forecaster.history, run.pricer.schema.design.line_labels
    line = lines[int(np.bincount(history.line, history.count).argmax())] if lines else None
    return fit.bonus_malus(line=line), line
