"""One NetCDF file: ArviZ's groups, and one more for a model's rows and settings.

`docs/saved-fits.md` describes the format.
"""

import io
import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import H5NetCDFStore

from bayeshf.core.arrays import Array
from bayeshf.data.formula.design import Covariates, Design
from bayeshf.errors import DataError, Note
from bayeshf.results.files import as_json, from_json, write_bytes
from bayeshf.terms.priors import AnyPrior, Code, Prior

FORMAT = 5
"""Raise this with any change that an older release would misread, and add a migration."""
NO_LINES: dict[str, Any] = {"entity": None, "line_columns": [], "lines": []}
"""The fields of a design that formats 1 and 2 lack."""
_GROUP, _CODE = "bayeshf", "code"
_FIELDS = [each for each in fields(Design) if each.name != "calendar"]
"""The fields of a design that a file holds. Its calendar follows from the rows."""
_SAVED_AS = {"dispersion_names": "traits"}
"""The fields of a design that have another name in a file."""


class Contents(NamedTuple):
    """What a file holds.

    `arrays` are by name, each with its dimensions. `settings` are plain values.
    """

    tree: xr.DataTree
    arrays: dict[str, tuple[Any, Array]]
    settings: dict[str, Any]


def write(path: str | PathLike[str], contents: Contents) -> None:
    tree, arrays, settings = contents
    text = json.dumps(settings | {"results": as_json(dict(tree.attrs), reversible=True)})
    own = xr.Dataset({"settings": ("byte", np.frombuffer(text.encode(), np.uint8)), **arrays})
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
    # In memory first, since HDF5 answers a full disk with a segmentation fault. With a Dask client
    # running, `to_netcdf` would ask its scheduler to lock that memory, which it cannot.
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        for node in xr.DataTree.from_dict(groups).subtree:
            store = H5NetCDFStore(file if node.is_root else file.create_group(node.path), mode="w")
            node.to_dataset(inherit=False).dump_to_store(store, encoding=encoding[node.path])
    write_bytes(path, content.getbuffer())


def _storable(data: xr.Dataset) -> xr.Dataset:
    """The group as NetCDF holds it, without samplers' `None` in text or objects in attributes."""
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


def read[R](path: str | PathLike[str], restore: Callable[[Contents, int], R]) -> R:
    """Call `restore(contents, format)` on a file, and report any failure as damage to it."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            found = _format(opened)
            return restore(_contents(opened.load().copy()), found)
    except DataError as error:
        raise DataError(f"{path} cannot be loaded: {error}") from None
    except Exception as error:  # HDF5 and xarray report damage with many kinds of exception
        raise DataError(
            f"{path} is damaged, or is not a bayeshf fit ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit the model again."
        ) from error


def _format(tree: xr.DataTree) -> int:
    found = tree.attrs.get("bayeshf_format")
    if found is None:
        raise DataError(
            "it is NetCDF, but not a bayeshf fit. For draws from pm.sample, use "
            "model.from_idata(az.from_netcdf(path))."
        )
    if found > FORMAT:
        raise DataError(
            f"it has format {found}, from a newer version of bayeshf "
            f"({tree.attrs.get('bayeshf_version')}). This version reads formats up to "
            f"{FORMAT}: upgrade bayeshf."
        )
    return int(found)


def _contents(tree: xr.DataTree) -> Contents:
    arrays = {
        str(name): (array.dims, array.values) for name, array in tree[_GROUP].data_vars.items()
    }
    settings = json.loads(arrays.pop("settings")[1].tobytes())
    tree = tree.drop_nodes(_GROUP)
    tree.attrs = from_json(settings.pop("results"))
    return Contents(tree, arrays, settings)


def regression_parts(
    design: Design, covariates: Covariates, priors: Mapping[str, AnyPrior]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arrays and the settings that every kind of fit has."""
    table = covariates.table
    values = [table[name].cat.codes if name in design.levels else table[name] for name in table]
    arrays = {
        "covariates": (("column", "distinct"), np.array(values or [[0]], float)),
        "pattern": ("row", covariates.pattern),
    }
    settings = {_SAVED_AS.get(f.name, f.name): getattr(design, f.name) for f in _FIELDS}
    settings["state"] = as_json(design.state, reversible=True)
    settings["labels"] = {name: table[name].cat.categories.tolist() for name in design.levels}
    settings["priors"] = {key: _stored_prior(prior) for key, prior in priors.items()}
    return arrays, settings


def stored_design(settings: Mapping[str, Any]) -> Design:
    values = {each.name: settings[_SAVED_AS.get(each.name, each.name)] for each in _FIELDS}
    names = {
        key: tuple(values[key]) for key in ("coefficients", "dispersion_names", "line_columns")
    }
    values |= {**names, "state": from_json(values["state"])}
    return Design(**values)


def stored_table(design: Design, contents: Contents) -> pd.DataFrame:
    """The distinct rows of the covariates."""
    values, labels = contents.arrays["covariates"][1], contents.settings["labels"]
    columns = {
        name: pd.Categorical.from_codes(row.astype(int), labels[name]) if name in labels else row
        for name, row in zip(design.columns, values, strict=False)
    }
    return pd.DataFrame(columns, range(values.shape[1]))


def stored_covariates(design: Design, contents: Contents) -> Covariates:
    """The saved covariates. Labels are not checked again, as an earlier release may allow more."""
    distinct = design.encode_clean(stored_table(design, contents))
    return distinct.of_rows(contents.arrays["pattern"][1])


def note_parts(notes: list[Note]) -> dict[str, Any]:
    return {"warnings": notes, "warning_codes": [note.code for note in notes]}


def stored_notes(settings: Mapping[str, Any]) -> list[Note]:
    """The saved warnings.

    Formats up to 3 have the text alone. Only a refit that is due needs its code again.
    """
    texts = settings["warnings"]
    guessed = ["refit-due" if text.startswith("A refit is due") else "saved" for text in texts]
    return list(map(Note.of, settings.get("warning_codes", guessed), texts))


def _stored_prior(prior: AnyPrior) -> list[Any]:
    """A prior's name and parameters. Of code there is only the record that it was there."""
    if isinstance(prior, Code):
        return [_CODE, {"elementwise": prior.elementwise, "variables": prior.variables}]
    return [prior.distribution, prior.parameters]


def stored_priors(settings: Mapping[str, Any]) -> dict[str, AnyPrior]:
    return {
        key: Code(key, None, **values) if name == _CODE else Prior(name, **values)
        for key, (name, values) in settings["priors"].items()
    }
