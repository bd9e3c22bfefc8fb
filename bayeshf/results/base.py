"""The base class of the fits of counts and of amounts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.errors import DataError, Note
from bayeshf.inference import laplace
from bayeshf.inference.specification import Specification
from bayeshf.results import netcdf, summaries, views
from bayeshf.terms.parameters import Parameters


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


def as_tree(draws: Any) -> xr.DataTree:
    """A tree whose posterior is by chain and draw, from what ArviZ makes of one.

    That can be the posterior group alone, one chain without its dimension, or stacked samples.
    """
    if isinstance(draws, xr.DataTree) and "posterior" in draws.children:
        groups = {name: node.to_dataset() for name, node in draws.children.items()}
        attrs = draws.attrs
    elif isinstance(draws, xr.Dataset | xr.DataTree) and draws.data_vars:
        groups = {"posterior": draws.to_dataset() if isinstance(draws, xr.DataTree) else draws}
        attrs = {key: draws.attrs[key] for key in laplace.RESULTS if key in draws.attrs}
    else:
        raise DataError(
            f"This {type(draws).__name__} has no posterior group. Give what pm.sample() returns, "
            "or its posterior."
        )
    tree = xr.DataTree.from_dict({name: _by_chain(group) for name, group in groups.items()})
    tree.attrs = dict(attrs)
    return tree


def _by_chain(group: xr.Dataset) -> xr.Dataset:
    if "sample" in group.dims:
        whole = {"chain", "draw"} <= set(group.xindexes)
        if whole and group.sizes["sample"] == np.prod(list(map(len, _levels(group)))):
            return group.unstack("sample").transpose("chain", "draw", ...)
        # Samples that were picked at random form no chains, and stand as one.
        group = group.drop_vars(["sample", "chain", "draw"], errors="ignore").rename(sample="draw")
        group = group.assign_coords(draw=np.arange(group.sizes["draw"]), chain=0)
    for dim in ("draw", "chain"):
        if dim not in group.dims and (dim in group.coords or "draw" in group.dims):
            group = group.expand_dims(dim if dim in group.coords else {dim: [0]})
    return group


def _levels(stacked: xr.Dataset) -> list[Array]:
    return [np.unique(stacked[dim]) for dim in ("chain", "draw")]


def adopted(specification: Specification, tree: xr.DataTree) -> xr.DataTree:
    """A user's draws `as_tree`, once they are known to be of this model."""
    try:
        specification.check_origin(tree)
    except DataError as error:
        raise DataError(f"{error} Sample this model's own pymc_model.") from None
    tree.attrs = {"method": "nuts", **tree.attrs}
    return tree
