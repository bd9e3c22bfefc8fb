"""The result of `hf.study`, and opening what has been saved."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data.columns import has
from bayeshf.errors import DataError
from bayeshf.fit import Fit
from bayeshf.model import load_file
from bayeshf.pricing.tariff import Tariff
from bayeshf.pricing.totals import Totals
from bayeshf.results.files import check_folder, replacing
from bayeshf.studies import folder as folders
from bayeshf.studies.cautions import warn_if_extrapolation_matters
from bayeshf.studies.definition import read_records
from bayeshf.studies.findings import Findings
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.settings import KEYS

_KEPT = ("title", "verdict", "warnings", "settings")


class Study:
    """The result of `hf.study`, or of `hf.load` on its folder. A notebook cell shows its report.

    Attributes
    ----------
    fit : Fit
        The leading class, fitted to all claims of all periods.
    severity : SeverityFit or None
        The fit of the amounts.
    bands : Fit or None
        The fit of the claims by size, which gives the prices if there is one.
    fits : dict of Fit
        Every class, fitted to the periods before the holdout. They are not saved.
    totals : Totals or None
        Of the rows priced. It is not saved.
    tariff : Tariff or None
        It is saved as a workbook, and not read back.
    forecast, changes, reconciliation, amounts : DataFrame or None
        Each row priced, how far premiums move, what was counted, and the amounts by period.
    diagnostics, parameters, comparison, scores, check : DataFrame or None
        The classes' estimates and ranking, and their counts against the holdout.
    cost_check, cost_scores : DataFrame or None
        The holdout in money: by decile, and its scores.
    movements, relativity_changes : DataFrame or None
        With `previous`: why each premium has moved, and the relativities beside last year's.
    settings : dict
        What the study was run with, by key, without its data.
    warnings : list of str
        What to distrust, with the most money at stake first.
    """

    fits: dict[str, Fit]
    totals: Totals | None = None
    tariff: Tariff | None = None
    forecast: Any

    def __init__(
        self, pricer: Pricer, tables: dict[str, Any], about: dict[str, Any], page: Callable[[], str]
    ) -> None:
        self._pricer, self._about, self._render = pricer, {key: about[key] for key in _KEPT}, page
        self.fit, self.severity, self.bands, self.fits = (
            pricer.fit,
            pricer.severity,
            pricer.bands,
            {},
        )
        self.settings, self.warnings = about["settings"], about["warnings"]
        vars(self).update(tables)

    def __repr__(self) -> str:
        return f"<Study {self._about['title']!r}. {self._about['verdict']}>"

    def _repr_html_(self) -> str:
        """In a frame, so that the report's styles and the notebook's leave each other alone."""
        page = self._page.replace("<head>", '<head><base href="about:srcdoc">', 1)
        style = "width:100%;height:40rem;border:0"
        return f'<iframe srcdoc="{escape(page)}" sandbox style="{style}"></iframe>'

    @cached_property
    def _page(self) -> str:
        return self._render()

    def price(self, records: Any, level: float = 0.9, **options: Any) -> pd.DataFrame:
        """Price records as the study priced its renewals, with its loading, caps and rebalancing.

        A record that begins after the study's data is priced for its own term. Of earlier ones,
        those in force at the end are renewed for a period, as is a row without any dates.

        Parameters
        ----------
        records : DataFrame, str or Path
            In the layout that the study took. One without a current premium is new business.
        level : float
            The probability that each interval holds.
        **options
            Any setting of `[premium]`, `extrapolation` or of reading files, in place of the
            study's.

        Returns
        -------
        DataFrame
            The columns of `forecast`, with the index of the records that are priced.

        Examples
        --------
        >>> quote = pd.DataFrame({"Policy": ["new"], "EntityType": "City", "Limit": 1e6})
        >>> study.price(quote).Period.tolist()
        [2012]
        """
        pricer, rows = self._quoting(records, options)
        table = pricer.table(rows, pricer.premiums(rows, level))
        warn_if_extrapolation_matters(pricer, rows, table)
        return table

    def explain(self, records: Any, **options: Any) -> pd.DataFrame:
        """The prices of `price` in money, step by step from the base rate.

        Parameters
        ----------
        records : DataFrame, str or Path
            As for `price`.
        **options
            As for `price`.

        Returns
        -------
        DataFrame
            For each record: each `step`, its `factor`, the `change` that it makes, and the `amount`
            so far. The last amount is the premium.

        Examples
        --------
        >>> quote = pd.DataFrame({"Policy": ["new"], "EntityType": "City", "Limit": 1e6})
        >>> study.explain(quote).step.iloc[0]
        'Base rate and cost'
        """
        pricer, rows = self._quoting(records, options)
        return pricer.explain(rows)

    def _quoting(self, records: Any, options: dict[str, Any]) -> tuple[Pricer, pd.DataFrame]:
        options, pricer = dict(options), self._pricer
        reading = {
            key: self.settings[key] for key in ("encoding", "decimal") if key in self.settings
        }
        reading |= {
            key: options.pop(key) for key in ("sheet", "encoding", "decimal") if key in options
        }
        pricer = replace(pricer, extrapolation=options.pop("extrapolation", pricer.extrapolation))
        if unknown := sorted(set(options) - set(KEYS["premium"])):
            raise DataError(f"There is no option {unknown[0]!r}. Use {', '.join(KEYS['premium'])}.")
        renewal = pricer.renewal
        if renewal is not None:
            basis = options.pop("current_basis", renewal.basis)
            renewal = replace(renewal, current=options.get("current", renewal.current), basis=basis)
        if "severity" in options:
            pricer = replace(pricer, severity=None, bands=None)
        if "rebalance" in options:  # asked for anew, so it is worked out on these rows
            pricer = replace(pricer, rebalancing=None)
        pricer = replace(pricer, options={**pricer.options, **options}, renewal=renewal)
        keys = renewal.layout.keys if renewal else list(filter(None, [pricer.schema.roles.entity]))
        rows = pricer.rows(read_records(records, [*keys, *pricer.schema.design.levels], reading))
        current = pricer.options.get("current")
        if current is not None and not has(rows, current) and "current" not in options:
            rows = rows.assign(**{current: np.nan})
        return pricer, rows

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the report, the tables as CSV, the fits, any tariff, and the settings.

        Parameters
        ----------
        folder : str or Path
            It is made if need be. `hf.load` opens it again.

        Examples
        --------
        >>> study.save("study")
        >>> hf.load("study").settings["formula"]
        'Claims ~ EntityType'
        """
        folder = Path(folder).expanduser()
        check_folder(folder)
        page = self._page
        folder.mkdir(parents=True, exist_ok=True)
        tables = {name: getattr(self, name) for name in folders.TABLES}
        folders.write(folder, self._pricer, tables, self.tariff, self._about)
        with replacing(folder / "report.html") as unfinished:
            unfinished.write_text(page, encoding="utf-8")


def study_of(found: Findings) -> Study:
    """For the package's own use, as is `pricer_of`."""
    about = {"title": found.title, "verdict": found.ranking.verdict}
    more = {"warnings": found.warnings, "settings": found.definition.plain}
    study = Study(found.pricer, found.tables, about | more, partial(_report, found))
    study.fits = found.fits
    if found.prices is not None:
        study.totals, study.tariff = found.prices.totals, found.prices.tariff
    return study


def _report(found: Findings) -> str:
    from bayeshf.report.page import render  # matplotlib takes long to import

    return render(found)


def pricer_of(study: Study) -> Pricer:
    return study._pricer


def load(path: str | PathLike[str]) -> Any:
    """Open a saved fit, severity or study. No code in it is run.

    Parameters
    ----------
    path : str or Path
        A file from `Fit.save` or `SeverityFit.save`, or a folder from `Study.save` or the command.

    Returns
    -------
    Fit, SeverityFit or Study

    Raises
    ------
    DataError
        If it is damaged, is none of those, or comes from a newer version.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> hf.load("fit.nc").method
    'laplace'
    """
    path = Path(path).expanduser()
    if not path.is_dir():
        return load_file(path)
    return Study(*folders.read(path), partial((path / "report.html").read_text, "utf-8"))
