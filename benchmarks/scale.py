"""Jobs on simulated books of growing size, in one process and on a cluster."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayeshf as hf
from benchmarks.common import Figures, main, peak_megabytes

FORMULA = "Claims ~ EntityType + log(Coverage) + lnDeduct"
COLUMNS = {"entity": "Policy", "time": "Year"}
BATCH = 100_000
ROWS_A_POLICY = 4.4


def write(folder: str, rows: str) -> Figures:
    """At least `rows` rows to fit, in files by batch and year, so that every policy is split."""
    policies, written = round(int(rows) / ROWS_A_POLICY), 0
    for part in ("past", "next"):
        Path(folder, part).mkdir(parents=True)
    for start in range(0, policies, BATCH):
        data = hf.datasets.simulated_portfolio(min(BATCH, policies - start), random_seed=start)
        data = data.drop(columns="Theta").assign(Policy=data["Policy"].str[3:].astype(int) + start)
        for year, part in data.groupby("Year"):
            path = Path(folder, "past" if year < 2011 else "next", f"{start:09}-{year}.parquet")
            part.to_parquet(path, index=False)
        written += int((data["Year"] < 2011).sum())
    return {"rows": written}


def in_memory(folder: str, method: str) -> Figures:
    """Read, fit and forecast. Memory is the growth beyond imports and loaded code."""
    small = hf.datasets.simulated_portfolio(500)
    fit = hf.Model(FORMULA, small[small["Year"] < 2011], **COLUMNS).fit(method)
    fit.forecast(small[small["Year"] == 2011].head(5))
    before, started = peak_megabytes(), time.perf_counter()
    fit = hf.Model(FORMULA, pd.read_parquet(f"{folder}/past"), **COLUMNS).fit(method, random_seed=1)
    total = fit.forecast(pd.read_parquet(f"{folder}/next"))["mean"].sum()
    return {
        "seconds": time.perf_counter() - started,
        "megabytes": peak_megabytes() - before,
        "peak": peak_megabytes(),
        "total": total,
        "estimates": fit.summary()["estimate"].tolist(),
    }


def on_cluster(folder: str) -> Figures:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        marks = [time.perf_counter()]
        model = hf.Model(FORMULA, dd.read_parquet(f"{folder}/past"), **COLUMNS)
        marks.append(time.perf_counter())
        fit = model.fit("mle")
        marks.append(time.perf_counter())
        total = fit.forecast(dd.read_parquet(f"{folder}/next"))["mean"].sum().compute()
        marks.append(time.perf_counter())
        laplace = model.fit("laplace", random_seed=1)
        marks.append(time.perf_counter())
        steps = dict(zip(("read", "mle", "forecast", "laplace"), np.diff(marks), strict=True))
        return steps | {
            "client": peak_megabytes(),
            "worker": max(client.run(peak_megabytes).values()),
            "pareto_k": laplace._tree.attrs["pareto_k"],
            "total": total,
            "estimates": fit.summary()["estimate"].tolist(),
        }


if __name__ == "__main__":
    main(globals())
