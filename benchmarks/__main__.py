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
from benchmarks.releases import demo, laplace, release_gradients, studies
from benchmarks.runner import Runner, cells, table

SCORES = {"rmse": "{:.3f}", "poisson_deviance": "{:.4f}", "log_score": "{:,.1f}"}


def gradients(run: Runner) -> None:
    lgpif, motor = (run("jobs.gradients", run.folder, name) for name in ("lgpif", "motor"))
    names = ("bayeshf", "pymc_model", "textbook")
    lines = [[name, f"{lgpif[name]:,.0f}", f"{motor[name]:,.0f}"] for name in names]
    table("One gradient", ["", "LGPIF, µs", "French motor, µs"], lines)
    run.at_least("LGPIF gradient: speed against textbook", lgpif["textbook"] / lgpif["bayeshf"], 4)
    run.at_least("Motor gradient: speed against textbook", motor["textbook"] / motor["bayeshf"], 10)


def permanent(run: Runner) -> None:
    times = run("linked.gradients", run.folder)
    books = "lgpif", "covers"
    lines = [[name, f"{times[name]:,.0f}", f"{times[f'{name} with']:,.0f}"] for name in books]
    table("One gradient, in µs", ["", "Without the factor", "With it"], lines)
    for name in books:
        run.at_most(f"The factor on {name}: gradient", times[f"{name} with"] / times[name], 8)
    large = run("linked.motor", run.folder)
    run.at_most(
        f"Motor with the factor, in {large['fit']:.0f} s: memory",
        large["megabytes"] / 1e3,
        2,
        " GB",
    )


def covers(run: Runner) -> None:
    fits = {how: run("linked.nuts", run.folder, how) for how in ("integrated", "sampled")}
    formats = {"fit": "{:.0f}", "ess": "{:,.0f}", "r_hat": "{:.3f}", "converged": "{}"}
    header = ["", "Fit, s", "Smallest ESS", "R-hat", "Converged"]
    table("Six covers by NUTS", header, [[how, *cells(fit, formats)] for how, fit in fits.items()])
    ours, theirs = (fit["ess"] / fit["fit"] for fit in fits.values())
    run.at_least("Six covers: ESS a second against a sampled effect", ours / theirs, 20)


def outputs(run: Runner) -> None:
    found = run("linked.outputs", run.folder)
    header = ["The whole folder, s", "Its workbook, s", "pandas' CSV, s", "Workbook, MB"]
    table("100,000 renewals", header, [cells(found, dict.fromkeys(list(found)[:4], "{:.1f}"))])
    run.at_most("A study's outputs against pandas' CSV", found["all"] / found["csv"], 10)
    run.at_most("The workbook", found["megabytes"], 15, " MB")


def waiting(run: Runner) -> None:
    """From empty caches the two take turns three times, since a machine's speed drifts."""
    kinds, waits = ("bayeshf", "regression"), {}
    turns = [
        {kind: run("jobs.waiting", run.folder, kind, cache=f"wait-{kind}-{n}") for kind in kinds}
        for n in range(3)
    ]
    for kind in kinds:
        cold = pd.DataFrame([turn[kind] for turn in turns]).median()
        later = run("jobs.waiting", run.folder, kind, cache=f"wait-{kind}-0")
        waits[kind] = {"empty caches": cold["first"], "new process": later["first"]}
        waits[kind] |= {"warm": later["again"], "another model": cold.get("another")}
        if kind == "bayeshf":
            run.at_most("Compilations of the scan in a new process", later["compiled_scan"], 0, "")
    formats = dict.fromkeys(waits["bayeshf"], "{:.1f}")
    lines = [[kind, *cells(wait, formats)] for kind, wait in waits.items()]
    table("Seconds outside sampling with `pm.sample()`", ["", *formats], lines)
    further = waits["bayeshf"]["another model"] / waits["regression"]["warm"]
    run.at_most("The wait for a further class against a regression's", further, 1.5)
    for state in ("empty caches", "new process", "warm"):
        ratio = waits["bayeshf"][state] / waits["regression"][state]
        run.at_most(
            f"The wait against a regression's, {state}",
            ratio,
            2 if state == "empty caches" else 1.5,
        )


def lgpif(run: Runner) -> None:
    jobs = {
        "`model.fit()`": ("jobs.nuts", run.folder, "lgpif", "fit", 1),
        "`pm.sample()` on `pymc_model`": ("jobs.nuts", run.folder, "lgpif", "pm.sample", 1),
        "Textbook": ("jobs.textbook", run.folder, "lgpif", 1),
        "Bambi with nutpie": ("peers.bambi", run.folder, "nutpie", 1),
    }
    caches = {"jobs.nuts": "bayeshf", "jobs.textbook": "textbook", "peers.bambi": "bambi"}
    # The first run of each fills its cache.
    samplers = {
        name: [run(*job, cache=caches[job[0]]) for _ in range(2)][1] for name, job in jobs.items()
    }
    formats = {"ess": "{:,.0f}", "sampling": "{:.1f}", "process": "{:.1f}", **SCORES}
    header = ["", "Smallest ESS", "Sampling, s", "Process, s", "RMSE", "Deviance", "Log score"]
    table("LGPIF by NUTS", header, [[k, *cells(v, formats)] for k, v in samplers.items()])
    quick = {
        "Laplace": run("jobs.quick", run.folder, "lgpif", "laplace"),
        "Two-step": run("jobs.quick", run.folder, "lgpif", "two-step"),
        "statsmodels NB": _statsmodels(run, "lgpif"),
        "insurance-credibility": run("peers.credibility", run.folder),
    }
    _quick_table("LGPIF without NUTS", quick)
    _agreement("LGPIF", run("jobs.lgpif_agreement", run.folder))
    study = run("jobs.study", run.folder)["process"]
    table("The paper's study", ["Process, s"], [[f"{study:.0f}"]])
    run.at_most(
        "The study against textbook's one class", study / samplers["Textbook"]["process"], 1
    )


def terms(run: Runner) -> None:
    books = {name: run("jobs.terms", run.folder, name) for name in ("lgpif", "motor")}
    formats = dict.fromkeys(("plain", "walk", "all"), "{:.1f}")
    formats |= {"r_hat": "{:.3f}", "ess": "{:,.0f}", "divergences": "{}", "width": "{:.2f}"}
    header = [
        "",
        "No terms, s",
        "Walk, s",
        "All, s",
        "R-hat",
        "ESS",
        "Divergences",
        "Laplace's width",
    ]
    table("Terms by NUTS", header, [[name, *cells(book, formats)] for name, book in books.items()])
    for name, book in books.items():
        run.at_most(f"The walk on {name}: time", book["walk"] / book["plain"], 2)
        run.at_most(f"All terms on {name}: R-hat", book["r_hat"], 1.01, "")
        run.at_least(f"All terms on {name}: ESS", book["ess"], 400, "")
        run.at_most(f"All terms on {name}: divergences", book["divergences"], 0, "")
        run.at_most(f"Laplace's width on {name}: gap", 100 * abs(book["width"] - 1), 10, "%")
    run.at_most("All terms on lgpif: time", books["lgpif"]["all"] / books["lgpif"]["plain"], 5)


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
    run.at_most("Motor by Laplace: time against statsmodels", ratio, 1)
    nuts = run("jobs.motor_nuts", run.folder)
    formats = dict.fromkeys(("fit", "loo", "forecast"), "{:.1f}")
    formats |= {"policies": "{:,}", "ess": "{:,.0f}"}
    formats |= {"r_hat": "{:.3f}", "converged": "{}"}
    header = ["Fit, s", "LOO, s", "Forecast, s", "Policies", "Smallest ESS", "R-hat", "Converged"]
    table("French motor by NUTS", header, [cells(nuts, formats)])
    _agreement("French motor", nuts)
    run.at_most("Motor by NUTS, LOO and forecasts: memory", nuts["megabytes"] / 1e3, 2, " GB")
    for work in ("loo", "forecast"):
        run.at_most(f"Motor's {work}: time against NUTS", nuts[work] / nuts["fit"], 0.25)


def _book(run: Runner, rows: int) -> str:
    folder = Path(run.folder, str(rows))
    if not folder.exists():
        run("scale.write", folder, rows)
    return str(folder)


def scaling(run: Runner) -> None:
    sizes = [run("scale.in_memory", _book(run, rows), "laplace") for rows in (10**5, 10**6)]
    formats = {"rows": "{:,}", "seconds": "{:.1f}", "megabytes": "{:,.0f}"}
    table("Growth", ["Rows", "Time, s", "Added memory, MB"], [cells(s, formats) for s in sizes])
    for name, key in (("time", "seconds"), ("memory", "megabytes")):
        run.at_most(f"Ten times the rows: {name}", sizes[1][key] / sizes[0][key], 12)


def levels(run: Runner) -> None:
    found = run("scale.pooled", _book(run, 10**6), 2000)
    formats = {"plain": "{:.1f}", "seconds": "{:.1f}", "peak": "{:,.0f}", "converged": "{}"}
    header = ["Without, s", "With, s", "Peak memory, MB", "Converged"]
    table("2,000 pooled levels on a million rows", header, [cells(found, formats)])
    run.at_most("2,000 levels: time", found["seconds"] / found["plain"], 10)
    run.at_most("2,000 levels: memory", found["peak"] / 1e3, 4, " GB")


def reading(run: Runner) -> None:
    folder = _book(run, 10**6)
    run("scale.reading", folder, "write")
    found = {reader: run("scale.reading", folder, reader) for reader in ("bayeshf", "pandas")}
    formats = {"seconds": "{:.2f}", "megabytes": "{:,.0f}"}
    lines = [[reader, *cells(figures, formats)] for reader, figures in found.items()]
    table("A CSV file of a million rows", ["", "Time, s", "Added memory, MB"], lines)
    for name, key, bound in (("time", "seconds", 3), ("memory", "megabytes", 2)):
        run.at_most(f"Reading: {name}", found["bayeshf"][key] / found["pandas"][key], bound)


def records(run: Runner) -> None:
    small, large = (run("scale.records", run.folder, count) for count in (10**5, 10**6))
    formats = {"records": "{:,}", "seconds": "{:.2f}", "fit": "{:.1f}"}
    lines = [cells(small, formats), cells(large, formats)]
    table("Dated records", ["Records", "Preparation, s", "Laplace, s"], lines)
    run.at_most("Preparation against Laplace", large["seconds"] / large["fit"], 1)
    run.at_most("Ten times the records: time", large["seconds"] / small["seconds"], 12)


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
    every = [studies, demo, gradients, release_gradients, waiting, lgpif, terms, permanent, laplace]
    every += [covers, motor, scaling, levels, reading, records, outputs, cluster]
    parts = {part.__name__: part for part in every}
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
