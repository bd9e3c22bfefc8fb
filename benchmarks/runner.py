"""Starting jobs in processes of their own, and printing their figures."""

import json
import os
import subprocess
import sys
import time
from typing import Any

import pandas as pd

from benchmarks.common import Figures


class Runner:
    """Starts jobs. Each has a compile cache by name, which is empty the first time it is used."""

    def __init__(self, folder: str, peers: str) -> None:
        self.folder, self.peers = folder, peers
        self.targets: list[list[str]] = []

    def __call__(self, job: str, *arguments: Any, cache: str = "bayeshf") -> Figures:
        module, name = job.split(".")
        print(job, *arguments[1:], file=sys.stderr, flush=True)
        caches = {
            "NUMBA_CACHE_DIR": f"{self.folder}/{cache}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={self.folder}/{cache}/pytensor",
        }
        python = self.peers if module in ("peers", "rivals") else sys.executable
        command = [python, "-m", f"benchmarks.{module}", name, *map(str, arguments)]
        started = time.time()
        done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{job} failed:\n{done.stderr}")
        figures = json.loads(done.stdout.splitlines()[-1])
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
