"""Example data: the Wisconsin LGPIF data, and simulated books of its shape."""

import hashlib
import os
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bayeshf.core.sharing import silenced
from bayeshf.datasets.simulated import ENTITY_TYPES, simulated_portfolio, simulated_records
from bayeshf.errors import DataError

__all__ = ["load_lgpif", "simulated_portfolio", "simulated_records"]

_COVERS = ("BC", "IM", "PN", "PO", "CN", "CO")
SOURCE = (
    "https://raw.githubusercontent.com/jaeyoun-ahn/excessive-zero-order/"
    "528974ea31cff2be796527d06170ed7bc0e2cfa5/Data/"
)
SHA256 = {
    "data.RData": "8e34172d401f0fa5ced66f5f62e609cebfe03fb587be1ae1de5f9e92ee351e8d",
    "dataout.RData": "911ca59583ca69c3e7abebf2f9dc74effbb1e9cf42321deda227195fd7b6e491",
}


def load_lgpif(
    path: str | PathLike[str] | None = None, download: bool = False, *, by_cover: bool = False
) -> pd.DataFrame:
    """The Local Government Property Insurance Fund, 2006-2011: one row a policy and year.

    The data is from Frees, Lee and Yang (2016), *Risks* 4(1), 4. `EntityType` is made from the
    six `Type*` indicators. `Coverage*` is in millions of dollars and is not logged.

    Parameters
    ----------
    path : str or Path, optional
        The folder that holds `data.RData` and `dataout.RData`. By default the folder named by the
        environment variable `BAYESHF_DATA`, and then the user's cache.
    download : bool
        Fetch the files if they are absent: into `path`, or else into the cache.
    by_cover : bool
        Give a row for each policy, year and cover that it has, with the columns `Cover`,
        `Coverage`, `lnDeduct` (0 where a cover has none), `Claims` and their total `Paid`.

    Returns
    -------
    DataFrame
        `PolicyNum`, `Year`, `EntityType`, and for each cover its `Coverage`, `Freq` and `Claim`
        (the yearly total), with the other published columns.

    Examples
    --------
    >>> hf.datasets.load_lgpif(download=True).Year.max().item()  # doctest: +SKIP
    2011
    """
    import pooch
    import rdata

    folders = [path] if path else [os.environ.get("BAYESHF_DATA"), pooch.os_cache("bayeshf")]
    places = [Path(folder).expanduser() for folder in folders if folder]
    places = [place.parent if place.is_file() else place for place in places]
    folder = next((p for p in places if all((p / name).is_file() for name in SHA256)), places[-1])
    parts = []
    for name, digest in SHA256.items():
        if download:
            try:
                pooch.retrieve(SOURCE + name, f"sha256:{digest}", name, folder)
            except (OSError, ValueError) as error:
                raise DataError(
                    f"{SOURCE}{name} could not be fetched whole: {error} "
                    f"Fetch it yourself into {folder}."
                ) from error
        if not (folder / name).is_file():
            raise DataError(
                f"The LGPIF files {' and '.join(SHA256)} are not in "
                f"{' or '.join(map(str, places))}. Fetch them with load_lgpif(download=True) or "
                f"`bayeshf study --download`, or save them from {SOURCE} and set BAYESHF_DATA "
                "to their folder."
            )
        if hashlib.sha256((folder / name).read_bytes()).hexdigest() != digest:
            raise DataError(
                f"{folder / name} is not the published file: its SHA-256 differs. "
                "Fetch it again with download=True."
            )
        with silenced():
            parts.append(rdata.read_rda(folder / name)[Path(name).stem].rename(columns=str))
    data = pd.concat(parts).astype(float)
    whole = [name for name in data if name.startswith(("Freq", "Type", "Year", "PolicyNum"))]
    data = data.astype(dict.fromkeys(whole, "int64"))
    kind = data[[f"Type{name}" for name in ENTITY_TYPES]].to_numpy().argmax(axis=1)
    data.insert(2, "EntityType", np.array(ENTITY_TYPES)[kind])
    data = data.sort_values(["PolicyNum", "Year"], ignore_index=True)
    return _by_cover(data) if by_cover else data


def _by_cover(data: pd.DataFrame) -> pd.DataFrame:
    def rows(cover: str) -> pd.DataFrame:
        return data[["PolicyNum", "Year", "EntityType"]].assign(
            Cover=cover,
            Coverage=data[f"Coverage{cover}"],
            lnDeduct=data.get(f"lnDeduct{cover}", 0.0),
            Claims=data[f"Freq{cover}"],
            Paid=data[f"Claim{cover}"],
        )

    stacked = pd.concat(map(rows, _COVERS)).query("Coverage > 0")
    return stacked.sort_values(["PolicyNum", "Cover", "Year"], ignore_index=True)
