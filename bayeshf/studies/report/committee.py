"""The tables that a pricing committee asks for beyond the prices themselves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayeshf.data.columns import find, fold, has
from bayeshf.data.formula.design import Design
from bayeshf.data.labels import are_blank, as_labels, reading_order
from bayeshf.pricing import steps
from bayeshf.pricing.premiums import Premiums
from bayeshf.studies.findings import Findings
from bayeshf.studies.report.tables import MOST_LINES, in_ranges


def indicated_and_applied(premiums: Premiums) -> pd.DataFrame:
    """Against the current premiums of the same risks: at renewal, and if they came as new business.

    The indicated premium is the model's, before any selection, cap, minimum or rebalancing.
    """
    risks, compared = premiums.risks, ~np.isnan(premiums.risks.current)
    as_new = Premiums(
        premiums.costs, premiums.pricing, risks._replace(current=np.nan * risks.current)
    )
    pairs = {
        "Renewals": (premiums.through(steps.INDICATED, "pure_premium"), premiums.premium),
        "The same risks as new business": (
            as_new.through(steps.INDICATED, "prior_cost"),
            as_new.through(steps.STEPS, "prior_cost"),
        ),
    }
    sums = {name: [each[compared].sum() for each in pair] for name, pair in pairs.items()}
    table = pd.DataFrame.from_dict(sums, "index", columns=["indicated", "applied"])
    changes = (table / risks.current[compared].sum() - 1).add_suffix("_change")
    return table.join(changes).assign(current=risks.current[compared].sum())


def segments(found: Findings, rows: pd.DataFrame) -> Iterator[pd.Series]:
    """Each row's segment, by every column of the formulas and of the setting `segments`."""
    definition, schema = found.definition, found.inputs.panel.schema
    of_amounts = Design(definition.severity_formula).columns if definition.amounts else []
    names = {
        fold(name): name for name in (*schema.design.columns, *of_amounts, *definition.segments)
    }
    for name in names.values():
        if has(rows, name) and fold(name) != fold(schema.roles.time):
            yield _grouped(find(rows, name, "the segment"), labelled=name in schema.design.levels)


def _grouped(column: pd.Series, labelled: bool) -> pd.Series:
    """A number in ranges, and the rarest of many labels as one. The order is that of reading."""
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


def bonus_malus(found: Findings) -> tuple[pd.DataFrame, str | None]:
    """For a risk of average frequency, in the line with the most claims, which is named."""
    fit = found.pricer.fit
    history, lines = fit.forecaster.history, found.pricer.schema.design.line_labels
    line = lines[int(np.bincount(history.line, history.count).argmax())] if lines else None
    return fit.bonus_malus(line=line), line
