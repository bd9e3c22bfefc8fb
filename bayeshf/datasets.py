"""The Wisconsin LGPIF data, and a simulated portfolio of its shape."""

import hashlib
import os
import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bayeshf.core.recursion import Dynamics
from bayeshf.core.simulation import draw_paths
from bayeshf.errors import DataError

__all__ = ["load_lgpif", "simulated_portfolio"]

_SOURCE = (
    "https://raw.githubusercontent.com/jaeyoun-ahn/excessive-zero-order/"
    "528974ea31cff2be796527d06170ed7bc0e2cfa5/Data/"
)
_SHA256 = {
    "data.RData": "8e34172d401f0fa5ced66f5f62e609cebfe03fb587be1ae1de5f9e92ee351e8d",
    "dataout.RData": "911ca59583ca69c3e7abebf2f9dc74effbb1e9cf42321deda227195fd7b6e491",
}
_TYPES = ("City", "County", "Misc", "School", "Town", "Village")


def load_lgpif(path: str | PathLike[str] | None = None, download: bool = False) -> pd.DataFrame:
    """The Local Government Property Insurance Fund, 2006-2011: one row a policy and year.

    The data is from Frees, Lee and Yang (2016), *Risks* 4(1), 4. `EntityType` is made from the
    six `Type*` indicators. `Coverage*` is in millions of dollars and is not logged.

    Parameters
    ----------
    path
        The folder that holds `data.RData` and `dataout.RData`. By default the folder named by
        the environment variable `BAYESHF_DATA`, and then the user's cache.
    download
        Fetch the files if they are absent: into `path`, or else into the cache.
    """
    import pooch
    import rdata

    folders = [path] if path else [os.environ.get("BAYESHF_DATA"), pooch.os_cache("bayeshf")]
    places = [Path(folder).expanduser() for folder in folders if folder]
    places = [place.parent if place.is_file() else place for place in places]
    folder = next((p for p in places if all((p / name).is_file() for name in _SHA256)), places[-1])
    parts = []
    for name, digest in _SHA256.items():
        if download:
            try:
                pooch.retrieve(_SOURCE + name, f"sha256:{digest}", name, folder)
            except (OSError, ValueError) as error:
                raise DataError(
                    f"{_SOURCE}{name} could not be fetched whole: {error} "
                    f"Fetch it yourself into {folder}."
                ) from error
        if not (folder / name).is_file():
            raise DataError(
                f"The LGPIF files {' and '.join(_SHA256)} are not in "
                f"{' or '.join(map(str, places))}. Fetch them with load_lgpif(download=True) or "
                f"`bayeshf study --download`, or save them from {_SOURCE} and set BAYESHF_DATA "
                "to their folder."
            )
        if hashlib.sha256((folder / name).read_bytes()).hexdigest() != digest:
            raise DataError(
                f"{folder / name} is not the published file: its SHA-256 differs. "
                "Fetch it again with download=True."
            )
        with warnings.catch_warnings(action="ignore"):
            parts.append(rdata.read_rda(folder / name)[Path(name).stem].rename(columns=str))
    data = pd.concat(parts).astype(float)
    whole = [name for name in data if name.startswith(("Freq", "Type", "Year", "PolicyNum"))]
    data = data.astype(dict.fromkeys(whole, "int64"))
    kind = data[[f"Type{name}" for name in _TYPES]].to_numpy().argmax(axis=1)
    data.insert(2, "EntityType", np.array(_TYPES)[kind])
    return data.sort_values(["PolicyNum", "Year"], ignore_index=True)


def simulated_portfolio(policies: int = 1234, random_seed: int = 1) -> pd.DataFrame:
    """A simulated portfolio of LGPIF's shape, 2006-2011, from the constant-variance class.

    `attrs["formula"]` is the model that made it, and `attrs["truth"]` holds its parameters,
    named as in `Fit.summary`. `Theta` is the risk factor, which real data never shows.
    """
    rng = np.random.default_rng(random_seed)
    years, beta0, p = np.arange(2006, 2012), 0.6, 0.85
    effects = np.array([0.0, 0.5, -1.0, -1.2, -0.7, -0.4])
    intercept, by_coverage, by_deductible = -0.3, 0.7, -0.2
    kind = rng.choice(len(_TYPES), policies, p=[0.14, 0.06, 0.11, 0.28, 0.17, 0.24])
    growth = rng.normal(0.03, 0.05, (len(years), policies)).cumsum(axis=0)
    coverage = np.exp(rng.normal(effects[kind] - 0.3, 1.1) + growth).round(4) + 0.001
    deductible = np.log(rng.choice([500, 1000, 2500, 5000], policies, p=[0.5, 0.3, 0.1, 0.1]))
    joins = np.where(rng.random(policies) < 0.9, 0, rng.integers(1, len(years), policies))
    age = np.arange(len(years))[:, None] - joins
    present = (age >= 0) & (age < rng.geometric(0.025, policies)) & (rng.random(age.shape) > 0.003)
    linear = intercept + effects[kind] + by_coverage * np.log(coverage) + by_deductible * deductible
    dynamics = Dynamics(beta0, np.array([p]), np.array([1.0]), steady=True)
    theta, claims = draw_paths(rng, np.exp(linear) * present, dynamics)
    policy, year = np.nonzero(present.T)
    data = pd.DataFrame(
        {
            "Policy": [f"SIM{number + 1:04}" for number in policy],
            "Year": years[year],
            "EntityType": np.array(_TYPES)[kind[policy]],
            "Coverage": coverage[year, policy],
            "lnDeduct": deductible[policy],
            "Claims": claims[year, policy],
            "Theta": theta[year, policy],
        }
    )
    data.attrs["formula"] = "Claims ~ EntityType + log(Coverage) + lnDeduct"
    data.attrs["truth"] = {
        "Intercept": intercept,
        **{f"EntityType[T.{t}]": float(e) for t, e in zip(_TYPES[1:], effects[1:], strict=True)},
        "log(Coverage)": by_coverage,
        "lnDeduct": by_deductible,
        "beta0": beta0,
        "p": p,
    }
    return data
