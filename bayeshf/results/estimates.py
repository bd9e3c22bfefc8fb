"""What the fits of counts and of amounts have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from os import PathLike
from typing import Any

import pandas as pd
import xarray as xr

from bayeshf.errors import DataError
from bayeshf.inference.parameters import Parameters
from bayeshf.inference.specification import Specification
from bayeshf.results import netcdf, summaries, views


class Estimates(ABC):
    """A model with the estimates of its parameters, and what to know before relying on them."""

    model: Any
    warnings: list[str]

    @abstractmethod
    def _posterior(self) -> tuple[xr.DataTree, Parameters]: ...

    @abstractmethod
    def _contents(self) -> netcdf.Contents: ...

    def _view(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return f"Fit by {self.method} of {self.model!r}", self.summary(), self.warnings

    def __repr__(self) -> str:
        return views.text(*self._view())

    def _repr_html_(self) -> str:
        return views.html(*self._view())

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


def adopted(specification: Specification, idata: xr.DataTree) -> xr.DataTree:
    """A copy of a user's draws, once they are known to be of this model."""
    try:
        specification.check_origin(idata)
    except DataError as error:
        raise DataError(f"{error} Sample this model's own pymc_model.") from None
    tree = idata.copy()
    tree.attrs = {"method": "nuts", **tree.attrs}
    return tree
