"""A whole study and a quote on the command line, as this tree and an earlier release run them.

This file runs from outside the tree that it measures, so it uses the public interface alone.
"""

import json
import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

YEARS = range(2020, 2025)
SETTINGS = {
    "": {"formula": "Claims ~ Region + Age + log(Value) + (1 | Policy)", "classes": ["constant"]},
    "data": {"file": "policies.csv", "entity": "Policy"},
    "records": {
        **{"claims": "claims.csv", "start": "From", "end": "To", "date": "Loss"},
        **{"on": "Vehicle", "advance": "Age"},
    },
    "amounts": {"severity_formula": "Amount ~ Region", "limit": 50_000, "bands": True},
    "fit": {"method": "laplace"},
    "premium": {"loading": 0.4, "expense": 30, "current": "Premium", "current_basis": "term"},
}


def write(folder: Path, policies: int, fleet: int = 1, rate: float = 0.25) -> Path:
    """Five years of a motor book, whose first policy has `fleet` vehicles. Gives its definition."""
    rng, owner = np.random.default_rng(1), np.r_[np.zeros(fleet - 1, int), :policies]
    vehicles = pd.DataFrame({"Policy": owner + 1, "Vehicle": np.arange(len(owner)) + 1})
    region = rng.integers(5, size=len(owner))
    vehicles["Region"] = np.array(["North", "East", "South", "West", "Centre"])[region]
    vehicles["Age"] = rng.integers(20, 70, len(owner))
    vehicles["Value"] = rng.lognormal(10, 0.5, len(owner)).round(-1)
    lasting, dearness = rng.lognormal(-0.125, 0.5, policies), rng.lognormal(0, 0.6, policies)
    typical = rate * np.exp(0.15 * (region - 2) - 0.01 * (vehicles["Age"] - 45))
    records, claims = [], []
    for age, year in enumerate(YEARS):
        term = {"From": f"{year}-01-01", "To": f"{year}-12-31", "Premium": 600.0}
        records.append(vehicles.assign(Age=vehicles["Age"] + age, **term))
        risk = lasting * rng.gamma(5, 1 / 5, policies)
        hit = np.repeat(np.arange(len(owner)), rng.poisson(typical * risk[owner]))
        day = np.datetime64(term["From"]) + rng.integers(365, size=len(hit))
        amount = dearness[owner[hit]] * rng.lognormal(6.8, 1, len(hit))
        listed = vehicles.loc[hit, ["Policy", "Vehicle"]]
        claims.append(listed.assign(Loss=day, Amount=amount.clip(max=50_000).round(2)))
    folder.mkdir(parents=True, exist_ok=True)
    pd.concat(records).to_csv(folder / "policies.csv", index=False)
    pd.concat(claims).to_csv(folder / "claims.csv", index=False)
    records[-1].head(1).assign(From="2025-01-01", To="2025-12-31").to_csv(
        folder / "quote.csv", index=False
    )
    lines = []
    for section, settings in SETTINGS.items():
        lines += [f"[{section}]"] * bool(section)
        lines += [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
    (folder / "book.toml").write_text("\n".join(lines))
    return folder / "book.toml"


def command(*arguments: str) -> dict[str, float]:
    """Run `bayeshf` in this process, to learn its peak memory."""
    sys.argv = ["bayeshf", *arguments]
    try:
        runpy.run_module("bayeshf", run_name="__main__")
    except SystemExit as ended:
        if ended.code:
            raise
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return {"gigabytes": int(peak) * 1024 / 1e9, "cpu": time.process_time()}


def seeds(definition: str) -> dict[str, float]:
    """The mean change in premiums from each of four seeds to the next."""
    import bayeshf as hf

    warnings.simplefilter("ignore", hf.FitWarning)
    premiums = np.array([hf.study(definition, seed=seed).forecast["premium"] for seed in range(4)])
    return {"change": np.abs(premiums / np.roll(premiums, 1, axis=0) - 1).mean()}


if __name__ == "__main__":
    print("\n" + json.dumps({"command": command, "seeds": seeds}[sys.argv[1]](*sys.argv[2:])))
