"""Jobs on simulated books of growing size, in one process and on a cluster."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayeshf as hf
from benchmarks.common import Figures, main, peak_megabytes, timed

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
    past = pd.read_parquet(f"{folder}/past")
    fit = hf.Model(FORMULA, past, **COLUMNS).fit(method, random_seed=1)
    total = fit.forecast(pd.read_parquet(f"{folder}/next"))["mean"].sum()
    return {
        "rows": len(past),
        "seconds": time.perf_counter() - started,
        "megabytes": peak_megabytes() - before,
        "peak": peak_megabytes(),
        "total": total,
        "estimates": fit.summary()["estimate"].tolist(),
    }


def pooled(folder: str, levels: str) -> Figures:
    """Laplace without and with a pooled factor that thins each policy's claims."""
    rng, data = np.random.default_rng(1), pd.read_parquet(f"{folder}/past")
    data["Place"] = data["Policy"] % int(levels)
    kept = np.exp(rng.normal(-0.7, 0.25, int(levels))).clip(max=1)
    data["Claims"] = rng.binomial(data["Claims"], kept[data["Place"]])

    def fit(formula: str, rows: pd.DataFrame) -> hf.Fit:
        return hf.Model(formula, rows, **COLUMNS).fit("laplace", random_seed=1)

    fit(FORMULA, data.head(500))
    _, plain = timed(lambda: fit(FORMULA, data))
    found, seconds = timed(lambda: fit(f"{FORMULA} + (1 | Place)", data))
    figures = {"plain": plain, "seconds": seconds, "peak": peak_megabytes()}
    return figures | {"converged": found.converged}


def reading(folder: str, reader: str) -> Figures:
    """A CSV file of text and numbers. Memory is the growth beyond imports."""
    read = hf.read_table if reader == "bayeshf" else pd.read_csv
    path, small = Path(folder, "book.csv"), Path(folder, "small.csv")
    if reader == "write":
        data = pd.read_parquet(f"{folder}/past")
        data["Policy"] = "P" + data["Policy"].astype(str)
        data.to_csv(path, index=False)
        data.head(100).to_csv(small, index=False)
        return {}
    read(small)
    before = peak_megabytes()
    seconds = min(timed(lambda: len(read(path)))[1] for _ in range(3))
    return {"seconds": seconds, "megabytes": peak_megabytes() - before}


def records(folder: str, count: str) -> Figures:
    """From dated records and a listing to rows by year, and then Laplace on those."""

    def prepare(policies: pd.DataFrame, claims: pd.DataFrame) -> pd.DataFrame:
        dates = {"start": "From", "end": "To", "date": "LossDate", "as_of": "2011-12-31"}
        return hf.from_records(policies, claims, entity="Policy", **dates)

    def fit(rows: pd.DataFrame) -> hf.Fit:
        columns = {"entity": "Policy", "time": "Period", "exposure": "Exposure"}
        return hf.Model(FORMULA, rows, repeats="shared", **columns).fit("laplace", random_seed=1)

    fit(prepare(*hf.datasets.simulated_records(200)))
    policies, claims = hf.datasets.simulated_records(int(count) // 5)
    rows, seconds = min(
        (timed(lambda: prepare(policies, claims)) for _ in range(2)), key=lambda run: run[1]
    )
    return {"records": len(policies), "seconds": seconds, "fit": timed(lambda: fit(rows))[1]}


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
            "pareto_k": laplace.tree.attrs["pareto_k"],
            "total": total,
            "estimates": fit.summary()["estimate"].tolist(),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hf.FitWarning)
    main(globals())
