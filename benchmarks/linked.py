"""Jobs with the permanent factor, and on what a renewal writes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeshf as hf
from benchmarks.common import SIX_FORMULA, Figures, finished, load, main, six_covers, timed
from benchmarks.jobs import convergence, microseconds

SIX = {"entity": "id", "time": "Year", "line": "Cover", "calendar": "random-walk"}
SIX["dispersion"] = "~ log(Coverage)"


def gradients(folder: str) -> Figures:
    case, train, _ = load(folder, "lgpif")
    covers = six_covers().query("Year < 2011")
    models = {
        "lgpif": hf.Model(case.formula, train, **case.columns),
        "lgpif with": hf.Model(f"{case.formula} + (1 | {case.entity})", train, **case.columns),
        "covers": hf.Model(SIX_FORMULA.removesuffix(" + (1 | id)"), covers, **SIX),
        "covers with": hf.Model(SIX_FORMULA, covers, **SIX),
    }

    def at_mode(model: hf.Model) -> Any:
        mode = model.spec.gaussian.centre
        return lambda: model.spec.posterior(mode)

    return microseconds({name: at_mode(model) for name, model in models.items()})


def laplace(folder: str) -> Figures:
    """From the table in memory to the fit. The peer's file is written too."""
    rows = six_covers()
    rows.to_csv(f"{folder}/covers.csv", index=False)
    hf.Model("Claims ~ (1 | id)", rows.head(300), **SIX).fit("laplace", draws=50)
    past = rows.query("Year < 2011")
    return {"fit": timed(lambda: hf.Model(SIX_FORMULA, past, **SIX).fit("laplace"))[1]}


def nuts(folder: str, how: str) -> Figures:
    """The factor integrated out, or sampled as a random effect of a copy of the id."""
    past = six_covers().query("Year < 2011")
    model, draws = hf.Model(SIX_FORMULA, past, **SIX), 1000
    if how == "sampled":
        # Each cover is a history of its own, and shares the policy's effect with the others.
        rows = past.assign(history=past["id"].astype(str) + past["Cover"])
        formula = "Claims ~ Cover * (EntityType + size + square) + lnDeduct + (1 | id)"
        options = SIX | {"entity": "history", "line": None, "dispersion": "~ Cover + size"}
        model, draws = hf.Model(formula, rows, **options), 250
    fit, seconds = timed(lambda: model.fit(draws=draws, random_seed=1, progressbar=False))
    found = convergence(fit) | {"converged": fit.converged, "fit": seconds}
    return found | {"sampling": fit.tree["posterior"].attrs["sampling_time"]}


def motor(folder: str) -> Figures:
    case, *parts = load(folder, "motor")
    model = hf.Model(f"{case.formula} + (1 | {case.entity})", pd.concat(parts), **case.columns)
    fit, seconds = timed(lambda: model.fit("laplace", random_seed=1))
    return finished() | {"fit": seconds, "converged": fit.converged}


def outputs(folder: str) -> Figures:
    """A study's folder for 100,000 renewals, beside pandas writing its forecast as CSV."""
    data = hf.datasets.simulated_portfolio(5000).assign(Premium=3000.0)
    renewals = data.drop_duplicates("Policy").sample(100_000, replace=True, random_state=1)
    renewals = renewals.assign(Policy=[f"SIM{number + 1:04}" for number in range(len(renewals))])
    renewals["Coverage"] *= np.random.default_rng(1).uniform(0.9, 1.1, len(renewals))
    study = hf.study(
        data,
        renewals=renewals.assign(Year=2012).reset_index(drop=True),
        formula="Claims ~ EntityType + s(log(Coverage)) + lnDeduct",
        **{"entity": "Policy", "time": "Year", "variance": "constant", "method": "laplace"},
        **{"severity": 9000, "current": "Premium", "max_change": 0.25, "draws": 200},
    )
    assert study.tariff is not None
    path = Path(folder, "outputs")
    return {
        "all": timed(lambda: study.save(path))[1],
        "workbook": timed(lambda: study.tariff.save(path / "tariff.xlsx"))[1],
        "csv": timed(lambda: study.forecast.to_csv(path / "plain.csv"))[1],
        "megabytes": (path / "tariff.xlsx").stat().st_size / 1e6,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hf.FitWarning)
    main(globals())
