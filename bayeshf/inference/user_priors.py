"""Running a user's own priors inside the current PyMC model."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor.elemwise import Elemwise

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.columns import listing
from bayeshf.errors import DataError
from bayeshf.likelihood.keys import shape_of
from bayeshf.terms.parameters import Parameter, Parameters, variable_name
from bayeshf.terms.priors import Code, Prior, family


def given_values(parameter: Parameter, taken: Collection[str]) -> list[tuple[Array, Tensor]]:
    """The raw values that are fixed or come from code, each lot with its places in the parameter.

    `taken` has the names that the model itself uses.
    """
    found, keys = [], [prior.key if isinstance(prior, Code) else None for prior in parameter.priors]
    for key in filter(None, dict.fromkeys(keys)):
        places = np.flatnonzero([each == key for each in keys])
        code = parameter.priors[places[0]]
        assert isinstance(code, Code)
        found.append((places, run_code(code, parameter, taken, len(places))))
    for place in np.flatnonzero(parameter.fixed):
        prior = parameter.priors[place]
        assert isinstance(prior, Prior)
        found.append((place[None], pt.as_tensor(np.float64(prior.parameters["c"]))))
    return found


def gives_whole(parameter: Parameter) -> Code | None:
    """The code that gives all of a parameter's values on the user's scale, if any does."""
    code = parameter.priors[0] if parameter.priors else None
    if not isinstance(code, Code):
        return None
    whole = parameter.basis is None or (code.key == parameter.name and not code.elementwise)
    return code if whole else None


def run_code(code: Code, parameter: Parameter, taken: Collection[str], size: int) -> Tensor:
    """Add a prior's variables to the model, and return its checked result for so many values."""
    if code.source is None:
        raise DataError(
            f"The prior for {code.key!r} was PyMC code, which a saved fit does not keep. This fit "
            "forecasts and prices, but to sample again, make the model anew with its priors."
        )
    model, whole = pm.modelcontext(None), gives_whole(parameter) is code
    before, name = (
        set(model.named_vars),
        parameter.name if whole else f"{variable_name(code.key)}_prior",
    )
    shape = (size,) if (parameter.dim if whole else code.elementwise and size > 1) else ()
    try:
        value = _call(code, name, shape, pd.Index(parameter.labels))
    except ValueError as error:
        if "already exists" not in str(error):
            raise
        raise DataError(f"The prior for {code.key!r} reuses a name: {error} Rename it.") from None
    _check_shape(code.key, value, shape, parameter.labels)
    code.variables[:] = [each for each in model.named_vars if each not in before]
    own = {parameter.name} if whole and value is model.named_vars.get(parameter.name) else set()
    if clash := [each for each in code.variables if each in taken and each not in own]:
        raise DataError(
            f"The prior for {code.key!r} reuses the name {clash[0]!r}, which the model itself has. "
            "Rename that variable."
        )
    return pt.specify_shape(value, shape) if value.type.shape != shape and not own else value


def _call(code: Code, name: str, shape: tuple[int, ...], labels: pd.Index) -> Tensor:
    source = code.source
    if isinstance(source, Prior):
        return family(source)(name, **source.parameters, shape=shape)
    if isinstance(source, pt.TensorVariable):
        fresh = change_dist_size(source, shape if code.elementwise else (), expand=True)
        return pm.modelcontext(None).register_rv(fresh, name)
    arguments = [labels] if shape else []
    try:
        inspect.signature(source).bind(*arguments)
    except TypeError:
        takes = "one argument, the labels of its values" if shape else "no argument"
        raise DataError(f"The function for {code.key!r} must take {takes}.") from None
    value = source(*arguments)
    if value is None:
        raise DataError(f"The function for {code.key!r} returns nothing. Return its values.")
    if isinstance(value, Mapping):
        value = pd.Series(value)
    own = _own_labels(value)
    if isinstance(value, pd.Series):
        value = value.tolist()
    value = pt.as_tensor(value.values if hasattr(value, "dims") else value)  # as pymc.dims makes
    return value if own is None or not shape else _by_label(code.key, value, own, labels)


def _own_labels(value: Any) -> pd.Index | None:
    """A vector's index, or the coords of its `dims`, also behind `scale * x` and the like."""
    if isinstance(value, pd.Series):
        return value.index
    if getattr(value, "ndim", None) != 1:
        return None
    if isinstance(value, xr.DataArray):
        return value.indexes.get(value.dims[0])
    model = pm.modelcontext(None)
    dims = getattr(value, "dims", None) or model.named_vars_to_dims.get(getattr(value, "name", ""))
    if dims:
        coords = model.coords.get(dims[0])
        return None if coords is None else pd.Index(list(coords))
    node = getattr(value, "owner", None)
    found = map(_own_labels, node.inputs if node and isinstance(node.op, Elemwise) else [])
    return next((each for each in found if each is not None), None)


def _by_label(key: str, value: Tensor, own: pd.Index, labels: pd.Index) -> Tensor:
    """A result in the order of `labels`, unless its `own` labels may be mere positions."""
    lacking = labels[~labels.isin(own)]
    may_be_positions = own.equals(pd.RangeIndex(len(own)))
    if own.equals(labels) or len(lacking) == len(labels) or (len(lacking) and may_be_positions):
        return value
    if len(lacking) or own.has_duplicates:
        twice = own[own.duplicated()].unique()
        problem = f"lacks {listing(lacking)}" if len(lacking) else f"repeats {listing(twice)}"
        raise DataError(
            f"The prior for {key!r} gives labelled values, but {problem}. Give one for each label."
        )
    return value[own.get_indexer(labels)]


def _check_shape(key: str, value: Tensor, shape: tuple[int, ...], labels: Sequence[Any]) -> None:
    if (found := shape_of(value)) != shape:
        wanted = f"one value for each of {listing(labels)}" if shape else "one number"
        raise DataError(
            f"The prior for {key!r} gives the shape {found}, and not {shape}: {wanted}."
        )


def try_out(parameters: Parameters, taken: Collection[str]) -> None:
    """Run every prior's code in a model of its own, so that its mistakes show at once."""
    with pm.Model(coords=parameters.coords, model=None):
        for each in (each for each in parameters.free if each.coded):
            given_values(each, taken)
