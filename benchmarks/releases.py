"""This tree against the last release, in turns."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks import dated
from benchmarks.common import SIX_TERMS, Figures, timed
from benchmarks.runner import Runner, table

RELEASE = "fa74a8c"
BOTH = ("", RELEASE)


def _job(run: Runner, release: str, *arguments: object) -> Figures:
    """A job of `dated`, with the seconds that its process takes."""
    print(release or "now", *arguments[:2], file=sys.stderr, flush=True)
    if release:
        shutil.copy(dated.__file__, Path(run.tree(release), "benchmarks"))
    printed, seconds = timed(
        lambda: run.python(
            "benchmarks.dated", *arguments, cache=release or "bayeshf", release=release
        )
    )
    return json.loads(printed.splitlines()[-1]) | {"seconds": seconds}


def _study(run: Runner, release: str, policies: int, fleet: int = 1) -> Figures:
    folder = Path(run.folder, f"dated-{policies}-{fleet}")
    definition = dated.write(folder, policies, fleet)
    return _job(run, release, "command", "study", definition, "-o", folder / f"study{release}")


def studies(run: Runner) -> None:
    """Of two runs of a study, and of three of a quote, the quickest counts."""
    definition = dated.write(Path(run.folder, "seeds"), 200, rate=0.6)
    change = [_job(run, release, "seeds", definition)["change"] for release in BOTH]  # and compiles
    small = np.min([[_study(run, r, 2000)["seconds"] for r in BOTH] for _ in range(2)], axis=0)
    folder = Path(run.folder, "dated-2000-1")

    def quote(release: str) -> float:
        files = folder / f"study{release}", folder / "quote.csv", "-o", folder / "price.csv"
        return _job(run, release, "command", "quote", *files)["seconds"]

    price = np.min([[quote(release) for release in BOTH] for _ in range(3)], axis=0)
    lines = [
        ["A study of 2,000 policies, s", *(f"{x:.1f}" for x in small)],
        ["One price from its folder, s", *(f"{x:.1f}" for x in price)],
        ["The change in premiums between seeds", *(f"{x:.2%}" for x in change)],
    ]
    table("A whole study", ["", "Now", RELEASE], lines)
    run.at_most("A study of 2,000 policies", small[0] / small[1], 1.1)
    run.at_most("One price", price[0] / price[1], 1.1)
    run.at_most("The change between seeds", 100 * change[0], 0.5, "%")
    books = {"20,000 policies": (20_000, 1, 1.5), "A fleet of 1,800": (200, 1800, 1)}
    books["A fleet of 18,000"], lines = (200, 18_000, 2), []
    for name, (policies, fleet, gigabytes) in books.items():
        found = _study(run, "", policies, fleet)
        lines.append([name, f"{found['seconds']:.0f}", f"{found['gigabytes']:.2f}"])
        run.at_most(f"{name}: memory", found["gigabytes"], gigabytes, " GB")
        if fleet == 1:
            run.at_most("Ten times the policies: time", found["seconds"] / small[0], 10)
    table("Larger studies", ["", "Time, s", "Peak memory, GB"], lines)


def demo(run: Runner) -> None:
    """The first turn fills the caches."""
    for _ in range(2):
        now, before = (
            _job(run, release, "command", "demo", "-o", f"{run.folder}/demo{release}")["seconds"]
            for release in BOTH
        )
    run.at_most(f"The demo: {now:.0f} s against {before:.0f} at {RELEASE}", now / before, 0.6)


def release_gradients(run: Runner) -> None:
    jobs = {
        "LGPIF": ("bayeshf", "jobs.gradients", run.folder, "lgpif"),
        "French motor": ("bayeshf", "jobs.gradients", run.folder, "motor"),
        "six covers": ("covers with", "linked.gradients", run.folder),
    }
    for name, (key, *job) in jobs.items():
        now, before = (run(*job, release=release)[key] for release in BOTH)
        run.at_most(f"A gradient on {name}: {now:,.0f} µs against {before:,.0f}", now / before, 1.1)


def laplace(run: Runner) -> None:
    ours = run("linked.laplace", run.folder)["fit"]
    theirs = run("rivals.mixed", f"{run.folder}/covers.csv", True, *SIX_TERMS)["fit"]
    run.at_most(
        f"Six covers by Laplace: {ours:.1f} s against GPBoost's {theirs:.1f}", ours / theirs, 2
    )
