"""What the fits of counts and of amounts share, and how results show as text and as HTML."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from html import escape
from os import PathLike
from typing import Any

import pandas as pd
import xarray as xr

from bayeshf.errors import Note
from bayeshf.results import netcdf, summaries
from bayeshf.terms.parameters import Parameters

_FIGURES = "{:.4g}".format


class FitBase(ABC):
    """A model with the estimates of its parameters, and what to know before relying on them."""

    model: Any
    warnings: list[Note]

    @abstractmethod
    def _posterior(self) -> tuple[xr.DataTree, Parameters]: ...

    @abstractmethod
    def _contents(self) -> netcdf.Contents: ...

    def _view(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return f"Fit by {self.method} of {self.model!r}", self.summary(), self.warnings

    def __repr__(self) -> str:
        return as_text_view(*self._view())

    def _repr_html_(self) -> str:
        return as_html_view(*self._view())

    @property
    def method(self) -> str:
        """`"nuts"`, `"laplace"`, `"mle"` or `"two-step"`."""
        return str(self._posterior()[0].attrs["method"])

    @property
    def converged(self) -> bool:
        """False if R-hat, ESS, divergences, Pareto k or the optimiser cast doubt on the result."""
        return not any(summaries.failures(*self._posterior()))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Each parameter's estimate and interval.

        Of a random effect or a smooth this gives the scale, and `effects` the rest.

        Parameters
        ----------
        level : float
            The probability that each central interval holds.

        Returns
        -------
        DataFrame
            By parameter: `estimate`, `std_error` (or posterior sd), `lower` and `upper`. NUTS adds
            `ess_bulk` and `r_hat`. A point estimate adds `on_boundary`, where it has no error.

        Examples
        --------
        >>> fit.summary().loc["p", ["lower", "upper"]].between(0, 1).tolist()
        [True, True]
        """
        return summaries.summary(*self._posterior(), level)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, for `hf.load` or ArviZ.

        Parameters
        ----------
        path : str or Path
            Such as `"fit.nc"`. The file holds the columns that the model uses, so guard it as you
            do the data.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        netcdf.write(path, self._contents())


def as_text_view(heading: str, table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    lines = [heading, table.to_string(float_format=_FIGURES)]
    return "\n".join([*lines, *(f"Warning: {note}" for note in notes)])


def as_html_view(heading: str, table: pd.DataFrame, notes: Iterable[str] = ()) -> str:
    plain = heading.replace(" of <", " of ").removeprefix("<").removesuffix(">")
    body = table.to_html(float_format=_FIGURES, max_rows=40, border=0, na_rep="")
    warnings = "".join(f"<p><strong>Warning:</strong> {escape(note)}</p>" for note in notes)
    return f"<div><p><strong>{escape(plain)}</strong></p>{body}{warnings}</div>"
