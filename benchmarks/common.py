"""What every job shares. A job is a function in a process of its own, which returns figures."""

import json
import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

type Figures = dict[str, Any]


class Case(NamedTuple):
    formula: str
    entity: str
    time: str
    exposure: str | None
    holdout: int

    @property
    def claims(self) -> str:
        return self.formula.split()[0]

    @property
    def columns(self) -> dict[str, Any]:
        return {"entity": self.entity, "time": self.time, "exposure": self.exposure}


CASES = {
    "lgpif": Case("FreqIM ~ EntityType + CoverageIM + lnDeductIM", "PolicyNum", "Year", None, 2011),
    "motor": Case("NbClaim ~ Usage + VehType + VehPower", "IDpol", "Year", "Expo", 2007),
}


def load(folder: str, name: str) -> tuple[Case, pd.DataFrame, pd.DataFrame]:
    """A case with its rows to fit and to score, from the runner's scratch folder."""
    case, data = CASES[name], pd.read_csv(Path(folder, f"{name}.csv"))
    later = data[case.time] >= case.holdout
    return case, data[~later], data[later]


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["BAYESHF_DATA"], name))


SIX_FORMULA = "Claims ~ EntityType + s(log(Coverage)) + lnDeduct + (1 | id)"
SIX_TERMS = "EntityType", "size", "square", "lnDeduct"
"""What the mixed model has in place of that formula."""


def six_covers() -> pd.DataFrame:
    import bayeshf as hf  # the peers' environment lacks it

    rows = hf.datasets.load_lgpif(by_cover=True).rename(columns={"PolicyNum": "id"})
    size = np.log(rows["Coverage"])
    return rows.assign(Exposure=1.0, size=size, square=size**2)


def tweedie_deviance(cost: Any, mean: Any) -> float:
    """The mean over rows, at the power 1.5."""
    cost, mean = np.asarray(cost), np.asarray(mean)
    return np.mean(4 * (np.sqrt(cost) - np.sqrt(mean)) ** 2 / np.sqrt(mean))


def peak_megabytes() -> float:
    """This process's own peak. On Linux `ru_maxrss` would start from that of its parent."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def finished() -> Figures:
    """The end of the timed work. Scoring comes after it."""
    return {"finished": time.time(), "megabytes": peak_megabytes()}


def scores(count: Any, mean: Any, log_terms: Any = np.nan) -> Figures:
    from scipy.special import xlogy

    y, mean = np.asarray(count, float), np.asarray(mean, float)
    return {
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "poisson_deviance": 2 * np.mean(mean - y + xlogy(y, y / mean)),
        "log_score": np.sum(log_terms),
    }


def smallest_ess(idata: Any, names: list[str]) -> float:
    import arviz as az

    sizes = az.ess(idata.posterior.to_dataset()[names])
    return min(float(size.min()) for size in sizes.values())


def main(jobs: dict[str, Callable[..., Figures]]) -> None:
    name, *arguments = sys.argv[1:]
    print("\n" + json.dumps(jobs[name](*arguments), default=float))
