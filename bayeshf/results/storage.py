"""A fit as one NetCDF file. `docs/saved-fits.md` describes the format."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.core.classes import variance_class
from bayeshf.data.design import Covariates, Design
from bayeshf.data.panel import Panel, Roles, Schema
from bayeshf.data.periods import Calendar
from bayeshf.errors import DataError
from bayeshf.inference.priors import Prior
from bayeshf.inference.problem import InMemory, Problem
from bayeshf.results.files import replacing

FORMAT = 1
"""Raise this with any change that an older release would misread, and add a migration to `read`."""
_GROUP = "bayeshf"


class Stored(NamedTuple):
    problem: Problem
    history: Panel
    tree: xr.DataTree
    notes: list[str]


def write(path: str | PathLike[str], stored: Stored) -> None:
    problem, history, tree, notes = stored
    schema, (table, _, pattern) = history.schema, history.covariates
    design = schema.design
    settings = {
        "formula": design.formula,
        "roles": schema.roles._asdict(),
        "frequency": schema.calendar.frequency,
        "variance": problem.variance.name,
        "priors": {key: [p.distribution, p.parameters] for key, p in problem.given.items()},
        "levels": design.levels,
        "categories": design.categories,
        "state": _encode(design.state),
        "coefficients": design.coefficients,
        "fitted_until": problem.summary.span[-1],
        "ids": history.ids.tolist(),
        "results": _encode(dict(tree.attrs)),
        "warnings": notes,
    }
    values = [table[n].cat.codes if n in design.levels else table[n] for n in table]
    own = xr.Dataset(
        {
            "settings": ("byte", np.frombuffer(json.dumps(settings).encode(), np.uint8)),
            "covariates": (("column", "distinct"), np.array(values or [[0]], float)),
            "pattern": ("row", pattern),
            **{k: ("row", getattr(history, k)) for k in ("entity", "step", "count", "exposure")},
        }
    )
    groups = {node.path: _storable(node.to_dataset()) for node in tree.subtree}
    groups[f"/{_GROUP}"] = own
    groups["/"].attrs |= {"bayeshf_format": FORMAT, "bayeshf_version": version("bayeshf")}
    encoding = {
        group: {
            name: {"fletcher32": True, "zlib": array.dtype.kind != "f" or data is own}
            for name, array in data.variables.items()
            if array.dtype.kind in "biuf" and array.ndim and array.size
        }
        for group, data in groups.items()
    }
    with replacing(path) as partial:
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf", encoding=encoding)


def _storable(data: xr.Dataset) -> xr.Dataset:
    """Samplers leave `None` in text variables and arbitrary objects in attributes."""
    data = data.drop_encoding()
    for name, array in data.data_vars.items():
        if array.dtype == object:
            data[name] = array.fillna("").astype(str)
    data.attrs = {key: _attribute(value) for key, value in data.attrs.items()}
    if not len(data.attrs.get("sample_dims", [0])):
        del data.attrs["sample_dims"]
    return data


def _attribute(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    return value if isinstance(value, str | float | np.number) or type(value) is int else str(value)


def read(path: str | PathLike[str]) -> Stored:
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            found = opened.attrs.get("bayeshf_format")
            if found is None:
                raise DataError(
                    "it is NetCDF, but not a bayeshf fit. For draws from pm.sample, use "
                    "model.from_idata(az.from_netcdf(path))."
                )
            if found > FORMAT:
                raise DataError(
                    f"it has format {found}, from a newer version of bayeshf "
                    f"({opened.attrs.get('bayeshf_version')}). This version reads formats up to "
                    f"{FORMAT}: upgrade bayeshf."
                )
            return _restore(opened.load().copy())
    except DataError as error:
        raise DataError(f"{path} cannot be loaded: {error}") from None
    except Exception as error:  # HDF5 and xarray report damage with many kinds of exception
        raise DataError(
            f"{path} is damaged, or is not a bayeshf fit ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit the model again."
        ) from error


def _restore(tree: xr.DataTree) -> Stored:
    own = {name: array.values for name, array in tree[_GROUP].data_vars.items()}
    settings = json.loads(own["settings"].tobytes())
    design = Design(
        settings["formula"],
        settings["levels"],
        settings["categories"],
        _decode(settings["state"]),
        tuple(settings["coefficients"]),
    )
    schema = Schema(Roles(**settings["roles"]), Calendar(settings["frequency"]), design)
    history = Panel(
        schema,
        pd.Index(settings["ids"]),
        **{name: own[name] for name in ("entity", "step", "count", "exposure")},
        covariates=_covariates(design, own["covariates"], own["pattern"]),
        source=pd.RangeIndex(len(own["step"])),
    )
    fitted = history.step <= settings["fitted_until"]
    panel = history if fitted.all() else history.select(fitted)
    priors = {key: Prior(name, **values) for key, (name, values) in settings["priors"].items()}
    problem = Problem(InMemory(panel), variance_class(settings["variance"]), priors)
    tree = tree.drop_nodes(_GROUP)
    tree.attrs = _decode(settings["results"])
    return Stored(problem, history, tree, settings["warnings"])


def _covariates(design: Design, values: Array, pattern: Array) -> Covariates:
    levels = design.levels
    columns = {
        name: pd.Categorical.from_codes(row.astype(int), levels[name]) if name in levels else row
        for name, row in zip(design.parsed.columns, values, strict=False)
    }
    table, matrix, order = design.encode(pd.DataFrame(columns, range(values.shape[1])))
    return Covariates(table, matrix, order[pattern])


def _encode(value: Any) -> Any:
    """As JSON, keeping arrays as arrays and integer keys as integers."""
    if isinstance(value, Mapping):
        return {"items": [[key, _encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        if "array" in value:
            return np.array(value["array"])
        return {key: _decode(item) for key, item in value["items"]}
    return [_decode(item) for item in value] if isinstance(value, list) else value
