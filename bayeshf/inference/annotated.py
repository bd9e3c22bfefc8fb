"""A PyMC model that hands labels and checksums on to its draws, and leaves them out of its print.

PyMC copies a model's `data_vars` into the `constant_data` of every result. That is the only way in
for further labels along a dimension, since its coordinates are one for each dimension.
"""

from typing import Any

import pymc as pm
import xarray as xr
from pymc.printing import model_table, str_for_model
from pytensor.graph.basic import Constant
from pytensor.link.c.type import Generic


class _Vector(Generic):
    """The type of a vector that no graph computes with, so that it may hold text."""

    ndim = 1


class _Annotation(Constant):
    ndim = 1


class AnnotatedModel(pm.Model):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        del self.str_repr, self._repr_latex_  # PyMC sets them on each instance

    def annotate(self, data: xr.Dataset) -> None:
        """Add vectors to the constant data. One whose name is taken gets its dimension in front."""
        for key, values in data.items():
            (dim,) = values.dims
            name = f"{dim}_{key}" if key in self.coords or key in self.named_vars else str(key)
            if dim not in self.coords:
                self.add_coord(dim, length=len(values))
            self.data_vars.append(_Annotation(_Vector(), values.to_numpy(), name=name))
            self.named_vars_to_dims[name] = (dim,)

    def _without_annotations(self) -> pm.Model:
        shown = object.__new__(pm.Model)  # a shallow copy: `copy` would clone the whole graph
        vars(shown).update(vars(self))
        shown.data_vars = [each for each in self.data_vars if not isinstance(each, _Annotation)]
        return shown

    def str_repr(self, formatting: str = "plain", include_params: bool = True) -> str:
        return str(str_for_model(self._without_annotations(), formatting, include_params))

    def _repr_latex_(self) -> str:
        return self.str_repr("latex")

    def table(self, **options: Any) -> Any:
        return model_table(self._without_annotations(), **options)
