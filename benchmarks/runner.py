"""Starting jobs in processes of their own, and printing their figures."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from typing import Any

import pandas as pd

from benchmarks.common import Figures


class Runner:
    """Starts jobs. Each has a compile cache by name, which is empty the first time it is used."""

    def __init__(self, folder: str, peers: str) -> None:
        self.folder, self.peers = folder, peers
        self.targets: list[list[str]] = []

    def python(self, *arguments: Any, cache: str, release: str = "", peers: bool = False) -> str:
        """Run a module, and return what it prints. A `release` is a commit to run it from."""
        caches = {
            "NUMBA_CACHE_DIR": f"{self.folder}/{cache}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={self.folder}/{cache}/pytensor",
        }
        command = [self.peers if peers else sys.executable, "-m", *map(str, arguments)]
        tree = self.tree(release) if release else None
        done = subprocess.run(
            command, cwd=tree, env=os.environ | caches, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"{arguments[:2]} failed:\n{done.stderr}")
        return done.stdout

    def tree(self, commit: str) -> str:
        if not os.path.exists(tree := f"{self.folder}/{commit}/source"):
            archive = subprocess.run(["git", "archive", commit], check=True, capture_output=True)
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(tree, filter="data")
        return tree

    def __call__(
        self, job: str, *arguments: Any, cache: str = "bayeshf", release: str = ""
    ) -> Figures:
        module, name = job.split(".")
        print(job, *arguments[1:], file=sys.stderr, flush=True)
        started, peers = time.time(), module in ("peers", "rivals") or job == "panels.ets"
        command = f"benchmarks.{module}", name, *arguments
        printed = self.python(*command, cache=release or cache, release=release, peers=peers)
        figures = json.loads(printed.splitlines()[-1])
        return figures | {"process": figures.get("finished", time.time()) - started}

    def at_most(self, work: str, value: float, bound: float, unit: str = "×") -> None:
        self._target(work, f"≤ {bound:g}{unit}", f"{value:.4g}{unit}", value <= bound)

    def at_least(self, work: str, value: float, bound: float, unit: str = "×") -> None:
        self._target(work, f"≥ {bound:g}{unit}", f"{value:.4g}{unit}", value >= bound)

    def _target(self, work: str, goal: str, measured: str, met: bool) -> None:
        self.targets.append([work, goal, measured, "yes" if met else "**no**"])


def table(title: str, header: list[str], lines: list[list[str]]) -> None:
    rows = [header, ["---"] * len(header), *lines]
    print(f"\n### {title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)


def cells(figures: Figures, formats: dict[str, str]) -> list[str]:
    return ["" if pd.isna(figures.get(k)) else f.format(figures[k]) for k, f in formats.items()]
