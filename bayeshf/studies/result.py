"""The result of `hf.study`, and opening what has been saved."""

from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshf.core.sharing import keeping_filters, methods_keeping_filters
from bayeshf.fit import Fit
from bayeshf.model import load_file
from bayeshf.pricing.tariff import Tariff
from bayeshf.pricing.totals import Totals
from bayeshf.results.files import check_folder
from bayeshf.studies import folder as folders
from bayeshf.studies.pricer import Pricer

_KEPT = ("title", "verdict", "warnings", "settings", "sign_off")


@methods_keeping_filters
class Study:
    """The result of `hf.study`, or of `hf.load` on its folder. A notebook cell shows its report.

    Attributes
    ----------
    fit : Fit
        The leading class, fitted to all claims of all periods.
    severity : SeverityFit or None
        The fit of the amounts.
    bands : Fit or None
        The fit of the claims by size, which says how a policy's own amounts change its cost.
    fits : dict of Fit
        Every class, fitted to the periods before the holdout. They are not saved.
    totals : Totals or None
        Of the rows priced. It is not saved.
    tariff : Tariff or None
        The one that quotes use. It is saved as a workbook and as JSON, and not read back.
    forecast, changes, reconciliation, amounts : DataFrame or None
        Each row priced, how far premiums move, what was counted, and the amounts by period.
    diagnostics, parameters, comparison, scores, check : DataFrame or None
        The classes' estimates and ranking, and their counts against the holdout.
    cost_check, cost_scores : DataFrame or None
        The holdout in money: by decile, and its scores.
    cost_bridge : DataFrame or None
        The steps from the past burning cost to the expected cost of the renewals.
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
    baseline: Any

    def __init__(
        self,
        pricer: Pricer,
        tables: folders.Tables,
        about: dict[str, Any],
        documents: folders.Documents,
    ) -> None:
        self.pricer, self.fits = pricer, {}
        self.fit, self.severity, self.bands = pricer.fit, pricer.severity, pricer.bands
        self.settings, self.warnings = about["settings"], about["warnings"]
        self._about = {key: about.get(key) for key in _KEPT}
        self._table_names, self._documents = list(tables), documents
        vars(self).update(tables)

    def __repr__(self) -> str:
        return f"<Study {self._about['title']!r}. {self._about['verdict']}>"

    def _repr_html_(self) -> str:
        """The report in a frame, so that its styles and the notebook's leave each other alone."""
        if folders.REPORT not in self._documents:
            return escape(repr(self))
        page = self._documents[folders.REPORT]().decode()
        page = page.replace("<head>", '<head><base href="about:srcdoc">', 1)
        style = "width:100%;height:40rem;border:0"
        return f'<iframe srcdoc="{escape(page)}" sandbox style="{style}"></iframe>'

    def quote(self, records: Any, level: float = 0.9, **options: Any) -> pd.DataFrame:
        """Give each row one price, for its own term. No price depends on another row.

        The study's loading, selections, caps and off-balance factor apply. An id that it knows
        keeps its experience, however many rows have it. A row may have no id, and no dates: it is
        then new business, and for the next period. A backdated start is priced at that period's
        rates.

        Parameters
        ----------
        records : DataFrame, str or Path
            In the layout that the study took. One without a current premium has no cap. Where the
            details differ from those last insured, that premium first moves by their relativity.
        level : float
            The probability that each interval holds.
        **options
            Any setting of `[premium]` but `rebalance`, `extrapolation`, or one of reading files, in
            place of the study's.

        Returns
        -------
        DataFrame
            The columns of `forecast`, with the index of `records`.

        Examples
        --------
        >>> risk = {"EntityType": "City", "Limit": 1e6, "From": "2012-01-01"}
        >>> quotes = pd.DataFrame(risk | {"To": ["2012-06-30", "2012-12-31"]})
        >>> study.quote(quotes).exposure.tolist()
        [0.5, 1.0]
        """
        pricer, asked = self.pricer.request(records, options, self.settings, quote=True)
        return pricer.table(asked.rows, pricer.premiums(asked.rows, asked, level), asked)

    def price(self, records: Any, level: float = 0.9, **options: Any) -> pd.DataFrame:
        """Renew an extract as the study renewed its own, with its loading, caps and rebalancing.

        A record that begins after the study's data is priced for its own term. Of earlier ones,
        those in force at the end are renewed for a period. A warning names any risk that is left
        out. For one price for every row, use `quote`.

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
            The columns of `forecast`, with the index of the records that are priced. Its column
            `renewed` says which were, and `attrs["records"]` accounts for them all.

        Examples
        --------
        >>> extract = pd.DataFrame({"Policy": ["new"], "EntityType": "City", "Limit": 1e6})
        >>> study.price(extract).Period.tolist()
        [2012]
        """
        pricer, asked = self.pricer.request(records, options, self.settings, quote=False)
        return pricer.table(asked.rows, pricer.premiums(asked.rows, asked, level), asked)

    def explain(self, records: Any, *, quote: bool | None = None, **options: Any) -> pd.DataFrame:
        """The prices of `quote` or of `price` in money, step by step from the base rate.

        Parameters
        ----------
        records : DataFrame, str or Path
            As for `quote` or `price`.
        quote : bool, optional
            Whether to explain `quote` or `price`. By default `price` if the records are an extract,
            with cover that has ended when the study's data ends, and otherwise `quote`.
        **options
            As for `quote` or `price`.

        Returns
        -------
        DataFrame
            For each record: each `step`, its `factor`, the `change` that it makes, and the `amount`
            so far. The last amount is the premium.

        Examples
        --------
        >>> risk = pd.DataFrame({"Policy": ["new"], "EntityType": "City", "Limit": 1e6})
        >>> study.explain(risk).step.iloc[0]
        'Base rate and cost'
        """
        pricer, asked = self.pricer.request(records, options, self.settings, quote)
        return pricer.explain(asked.rows, pricer.premiums(asked.rows, asked, None))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the report, the tables as CSV, the fits, any tariff, and the settings.

        The folder holds its earlier study or this one, whole, whatever stops the save. Your own
        files in it stay. One whose name the study needs, such as an edited workbook, is kept as
        `tariff.kept-1.xlsx`, with a warning.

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
        tables = {name: getattr(self, name) for name in self._table_names}
        folders.write(folder, self.pricer, tables, self._about, self._documents)


@keeping_filters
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
    return folders.read(path, Study) if path.is_dir() else load_file(path)
