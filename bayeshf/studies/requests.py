"""Later records put to a study: as quotes, or as an extract to renew."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.data.columns import has
from bayeshf.data.records.quotes import are_an_extract, quoted
from bayeshf.data.records.renewal import Renewed, renew
from bayeshf.errors import DataError, without
from bayeshf.pricing.premiums import Premiums
from bayeshf.pricing.rules import refuse_unknown_selections
from bayeshf.studies.cautions import warn_if_extrapolation_matters
from bayeshf.studies.definition import read_records
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.settings import KEYS, READING, take

type Options = Mapping[str, Any]


class Answer(NamedTuple):
    """Priced `rows`. Those of an extract have what was `renewed`."""

    pricer: Pricer
    rows: pd.DataFrame
    premiums: Premiums
    renewed: Renewed | None = None

    def table(self) -> pd.DataFrame:
        table = self.pricer.table(self.rows, self.premiums)
        warn_if_extrapolation_matters(self.pricer, self.rows, self.premiums.costs)
        if self.renewed is not None and self.pricer.book.renews:
            table["renewed"] = self.renewed.renewed[self.renewed.chosen]
            table.attrs["records"] = self.renewed.account
        return table

    def explain(self) -> pd.DataFrame:
        return self.pricer.explain(self.rows, self.premiums)


def quote(
    pricer: Pricer, settings: Options, records: Any, level: float | None, options: Options
) -> Answer:
    if options.get("rebalance"):
        raise DataError(
            "`rebalance` would make a quote depend on the other rows. Quotes keep the study's "
            "off-balance factor, or have none with rebalance=False."
        )
    pricer, records = _prepared(replace(pricer, apart=True), settings, records, options)
    rows = quoted(pricer.book, records)
    with without("new-business"):  # which is what most quotes are for
        return Answer(pricer, rows, pricer.premiums(rows, level))


def price(
    pricer: Pricer, settings: Options, records: Any, level: float | None, options: Options
) -> Answer:
    pricer, records = _prepared(pricer, settings, records, options)
    renewed = renew(pricer.book, records)
    renewed.warn_of_surprises(pricer.schema.roles.ids(records), pricer.fit.forecaster.history.ids)
    premiums = pricer.premiums(renewed.rows, level, solve="rebalance" in options)
    return Answer(pricer, renewed.rows, premiums, renewed)


def either(
    pricer: Pricer, settings: Options, records: Any, level: float | None, options: Options
) -> Answer:
    _, records = _prepared(pricer, settings, records, options)
    renewing = options.get("rebalance") or are_an_extract(pricer.book, records)
    return (price if renewing else quote)(pricer, settings, records, level, options)


def _prepared(
    pricer: Pricer, settings: Options, source: Any, given: Options
) -> tuple[Pricer, pd.DataFrame]:
    """The pricer with the `given` options in place of its own, and the records as a table."""
    options = dict(given)
    reading = take(dict(settings), ("encoding", "decimal")) | take(options, READING)
    extrapolation = options.pop("extrapolation", pricer.extrapolation)
    if unknown := sorted(set(options) - set(KEYS["premium"])):
        raise DataError(f"There is no option {unknown[0]!r}. Use {', '.join(KEYS['premium'])}.")
    basis = options.pop("current_basis", pricer.book.basis)
    book = replace(pricer.book, current=options.get("current", pricer.book.current), basis=basis)
    if "severity" in options:
        pricer = replace(pricer, severity=None, bands=None)
    pricer = replace(
        pricer, options={**pricer.options, **options}, book=book, extrapolation=extrapolation
    )
    design = pricer.schema.design
    records = read_records(source, [*book.layout.keys, *design.levels], reading)
    if book.current is not None and not has(records, book.current) and "current" not in options:
        records = records.assign(**{book.current: np.nan})
    if "adjust" in options:
        refuse_unknown_selections(pricer.pricing.adjust, [records], [design])
    return pricer, records
