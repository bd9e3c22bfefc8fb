"""Measure bayeshf beside the alternatives in one run, and print the tables as Markdown.

It needs `BAYESHF_DATA` to hold the LGPIF files and `french_motor.csv.gz`, and an idle machine.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayeshf as hf
from benchmarks.common import Figures
from benchmarks.runner import Runner, cells, table

SCORES = {"rmse": "{:.3f}", "poisson_deviance": "{:.4f}", "log_score": "{:,.1f}"}


def gradients(run: Runner) -> None:
    lgpif, motor = (run("jobs.gradients", run.folder, name) for name in ("lgpif", "motor"))
    names = ("bayeshf", "pymc_model", "textbook", "floor")
    lines = [[name, f"{lgpif[name]:,.0f}", f"{motor[name]:,.0f}"] for name in names]
    table("One gradient", ["", "LGPIF, µs", "French motor, µs"], lines)
    run.target(
        "LGPIF gradient: speed against textbook", lgpif["textbook"] / lgpif["bayeshf"], 4, True
    )
    run.target(
        "LGPIF gradient: time against the floor", lgpif["bayeshf"] / lgpif["floor"], 1.5, False
    )
    run.target(
        "Motor gradient: speed against textbook", motor["textbook"] / motor["bayeshf"], 10, True
    )


def lgpif(run: Runner) -> None:
    cold_study = run("jobs.study", run.folder, cache="study")["process"]
    warm_study = run("jobs.study", run.folder, cache="study")["process"]
    cold_textbook = run("jobs.textbook", run.folder, "lgpif", 1, cache="textbook")["process"]
    run("jobs.nuts", run.folder, "lgpif", "pm.sample", 1, cache="study")
    samplers = {
        "`model.fit()`": run.median("jobs.nuts", "lgpif", "fit", cache="study"),
        "`pm.sample()` on `pymc_model`": run.median(
            "jobs.nuts", "lgpif", "pm.sample", cache="study"
        ),
        "Textbook": run.median("jobs.textbook", "lgpif", cache="textbook"),
        "`model.fit()`, paper's coding": run.median(
            "jobs.nuts", "lgpif-misc", "fit", cache="study"
        ),
        "Textbook, paper's coding": run.median("jobs.textbook", "lgpif-misc", cache="textbook"),
    }
    for sampler in ("nutpie", "pymc"):
        run("peers.bambi", run.folder, sampler, 1, cache="bambi")
        samplers[f"Bambi, {sampler} sampler"] = run.median("peers.bambi", sampler, cache="bambi")
    formats = {"ess": "{:,.0f}", "sampling": "{:.1f}", "process": "{:.1f}", **SCORES}
    header = ["", "Smallest ESS", "Sampling, s", "Process, s", "RMSE", "Deviance", "Log score"]
    table("LGPIF by NUTS", header, [[k, *cells(v, formats)] for k, v in samplers.items()])
    quick = {
        "Laplace": run("jobs.quick", run.folder, "lgpif", "laplace", cache="study"),
        "Two-step": run("jobs.quick", run.folder, "lgpif", "two-step", cache="study"),
        "statsmodels NB": _statsmodels(run, "lgpif"),
        "insurance-credibility": run("peers.credibility", run.folder),
    }
    _quick_table("LGPIF without NUTS", quick)
    ours, _, textbook, ours_misc, textbook_misc, *bambi = samplers.values()
    times = [
        ["Six-class study", cold_study, warm_study],
        ["Textbook, one class", cold_textbook, textbook["process"]],
    ]
    lines = [[name, f"{cold:.0f}", f"{warm:.0f}"] for name, cold, warm in times]
    table("Whole processes", ["", "Cold cache, s", "Warm cache, s"], lines)
    _agreement("LGPIF", run("jobs.lgpif_agreement", run.folder, cache="study"))

    def speed(figures: Figures, clock: str) -> float:
        return figures["ess"] / figures[clock]

    work = "LGPIF ESS a second of sampling, against textbook"
    ratio = speed(ours_misc, "sampling") / speed(textbook_misc, "sampling")
    run.target(f"{work}, paper's coding", ratio, 100, True)
    ratio = speed(ours, "sampling") / speed(textbook, "sampling")
    run.target(f"{work}, alphabetical coding", ratio, 100, True)
    ratio = speed(ours, "process") / speed(bambi[1], "process")
    run.target("LGPIF ESS a second of the process, against Bambi's default", ratio, 30, True)
    ratio = speed(ours, "process") / max(speed(each, "process") for each in bambi)
    run.target("LGPIF ESS a second of the process, against Bambi's better sampler", ratio, 30, True)
    run.target(
        "Study's time against textbook's one class, warm",
        warm_study / textbook["process"],
        1,
        False,
    )
    run.target("The same, cold", cold_study / cold_textbook, 2, False)


def _statsmodels(run: Runner, name: str) -> Figures:
    """The quicker of its optimisers, among those that reach the optimum."""
    fits = [run("peers.statsmodels", run.folder, name, how) for how in ("newton", "bfgs", "lbfgs")]
    best = np.nanmax([fit["loglik"] for fit in fits])
    return min((fit for fit in fits if fit["loglik"] > best - 0.1), key=lambda fit: fit["fit"])


def _quick_table(title: str, fits: dict[str, Figures]) -> None:
    lines = [[name, *cells(fit, {"fit": "{:.2f}", **SCORES})] for name, fit in fits.items()]
    table(title, ["", "Fit, s", "RMSE", "Deviance", "Log score"], lines)


def _agreement(name: str, figures: Figures) -> None:
    formats = {
        "pareto_k": "{:.2f}",
        "mean_gap": "{:.2f}",
        "sd_gap": "{:.0%}",
        "forecast_gap": "{:.1%}",
    }
    header = ["", "Pareto k", "Means, in sds", "Sds", "Forecasts"]
    table("Laplace against NUTS", header, [[name, *cells(figures, formats)]])


def motor(run: Runner) -> None:
    fits = {method: run("jobs.quick", run.folder, "motor", method) for method in ("laplace", "mle")}
    fits["statsmodels NB"] = _statsmodels(run, "motor")
    _quick_table("French motor", fits)
    ratio = fits["laplace"]["fit"] / fits["statsmodels NB"]["fit"]
    run.target("Motor by Laplace: time against statsmodels", ratio, 1, False)
    nuts = run("jobs.motor_nuts", run.folder)
    formats = dict.fromkeys(("fit", "loo", "forecast", "policies", "ess"), "{:,.0f}")
    formats |= {"r_hat": "{:.3f}", "converged": "{}"}
    header = ["Fit, s", "LOO, s", "Forecast, s", "Policies", "Smallest ESS", "R-hat", "Converged"]
    table("French motor by NUTS", header, [cells(nuts, formats)])
    _agreement("French motor", nuts)
    run.target(
        "Motor by NUTS, with LOO and forecasts: peak memory",
        nuts["megabytes"] / 1e3,
        2,
        False,
        " GB",
    )


def scaling(run: Runner) -> None:
    sizes = []
    for rows in (100_000, 1_000_000):
        folder = f"{run.folder}/{rows}"
        sizes.append(run("scale.write", folder, rows) | run("scale.in_memory", folder, "laplace"))
    formats = {"rows": "{:,}", "seconds": "{:.1f}", "megabytes": "{:,.0f}"}
    table("Growth", ["Rows", "Time, s", "Added memory, MB"], [cells(s, formats) for s in sizes])
    for name, key in (("time", "seconds"), ("memory", "megabytes")):
        run.target(f"Ten times the rows: {name}", sizes[1][key] / sizes[0][key], 12, False)


def cluster(run: Runner) -> None:
    folder = f"{run.folder}/cluster"
    rows = run("scale.write", folder, 10_000_000)["rows"]
    alone, spread = run("scale.in_memory", folder, "mle"), run("scale.on_cluster", folder)
    gap = np.abs(np.subtract(alone["estimates"], spread["estimates"])).max()
    lines = [
        ["Read and check, s", f"{spread['read']:.0f}"],
        ["`mle`, s", f"{spread['mle']:.0f}"],
        ["Forecast from it, s", f"{spread['forecast']:.0f}"],
        ["`laplace`, s (Pareto k)", f"{spread['laplace']:.0f} ({spread['pareto_k']:.2f})"],
        [
            "Peak memory of the client, and of a worker, MB",
            f"{spread['client']:,.0f}, {spread['worker']:,.0f}",
        ],
        ["The first three in one process: s, MB", f"{alone['seconds']:.0f}, {alone['peak']:,.0f}"],
        ["Largest difference of an estimate between the two", f"{gap:.0e}"],
        [
            "Relative difference of the forecast total",
            f"{abs(spread['total'] / alone['total'] - 1):.0e}",
        ],
    ]
    table(f"{rows:,} rows on two workers", ["", ""], lines)


def main() -> None:
    parts = {part.__name__: part for part in (gradients, lgpif, motor, scaling, cluster)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--peers", default=sys.executable, help="a Python that has peers.txt")
    arguments = parser.parse_args()
    motor_file = Path(os.environ.get("BAYESHF_DATA", ""), "french_motor.csv.gz")
    if set(arguments.only) - set(parts) or not motor_file.exists():
        parser.error(f"choose from {', '.join(parts)}, and put {motor_file.name} in BAYESHF_DATA")
    with tempfile.TemporaryDirectory() as folder:
        hf.datasets.load_lgpif().to_csv(f"{folder}/lgpif.csv", index=False)
        pd.read_csv(motor_file).to_csv(f"{folder}/motor.csv", index=False)
        run = Runner(folder, arguments.peers)
        run("jobs.nuts", folder, "lgpif", "fit", 1)  # fills the cache
        for name in arguments.only or parts:
            parts[name](run)
        table("Targets", ["Work", "Target", "Measured", "Met"], run.targets)


if __name__ == "__main__":
    main()
