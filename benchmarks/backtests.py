"""Forecast real years from the years before them, and print the tables as Markdown.

It needs `BAYESHF_DATA` to hold the LGPIF files, French motor, patents, the property fund and the
fleets.
"""

import argparse
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayeshf as hf
from benchmarks.common import SIX_FORMULA, SIX_TERMS, read, six_covers
from benchmarks.money import money
from benchmarks.panels import PROTOCOLS, WEEKLY
from benchmarks.runner import Runner, table

LINES = ("IM", "BC", "PN", "PO", "CN", "CO")
WALK = {"calendar": "random-walk"}
DRAWS, SEEDS = 1000, range(1, 4)


class Year(NamedTuple):
    name: str
    formula: str
    roles: dict[str, str]
    past: pd.DataFrame
    later: pd.DataFrame

    @property
    def permanent(self) -> str:
        return f"{self.formula} + (1 | {self.roles['entity']})"

    def model(self, formula: str | None = None, **terms: Any) -> hf.Model:
        return hf.Model(formula or self.formula, self.past, **self.roles, **terms)

    def fit(self, permanent: bool = False, **terms: Any) -> hf.Fit:
        model = self.model(self.permanent if permanent else None, **terms)
        return model.fit("laplace", draws=DRAWS, random_seed=1)

    def log_scores(self, model: hf.Model) -> np.ndarray:
        """By seed. A count far out in its tail is scored by a few draws, and so with much noise."""
        fits = (model.fit("laplace", draws=DRAWS, random_seed=seed) for seed in SEEDS)
        return np.array([fit.score(self.later)["log_score"] for fit in fits])


def years(name: str, formula: str, data: pd.DataFrame, span: range, **roles: str) -> Iterator[Year]:
    time = data[roles["time"]]
    for year in span:
        yield Year(f"{name} {year}", formula, roles, data[time < year], data[time == year])


def lgpif() -> Iterator[Year]:
    data = hf.datasets.load_lgpif()
    for line in LINES:
        deductible = f" + lnDeduct{line}" if line in ("IM", "BC") else ""
        formula = f"Freq{line} ~ EntityType + log(Coverage{line}){deductible}"
        covered = data[data[f"Coverage{line}"] > 0]
        yield from years(line, formula, covered, range(2009, 2012), entity="PolicyNum", time="Year")


def all_years() -> Iterator[Year]:
    yield from lgpif()
    motor = {"entity": "IDpol", "time": "Year", "exposure": "Expo"}
    yield from years(
        "motor", "NbClaim ~ 1", read("french_motor.csv.gz"), range(2003, 2008), **motor
    )
    firms = {"entity": "cusip", "time": "year"}
    yield from years(
        "patents", "patents ~ log(rd)", read("patents.csv"), range(1975, 1980), **firms
    )


def totals(_: Runner) -> None:
    """Winkler's score of the 90% interval, over the actual total."""
    lines, every = [], list(all_years())
    kinds: dict[str, dict[str, Any]] = {"Without the walk": {}, "With the walk": WALK}
    for name, terms in (
        kinds | {"With the walk and the factor": {**WALK, "permanent": True}}
    ).items():
        actual = np.array([year.later[year.formula.split()[0]].sum() for year in every])
        draws = [
            year.fit(**terms).total(year.later, random_seed=1).draws["total"] for year in every
        ]
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=1)
        beyond = np.maximum(lower - actual, 0) + np.maximum(actual - upper, 0)
        width, missed = (
            (upper - lower) / actual,
            [y.name for y, b in zip(every, beyond, strict=True) if b],
        )
        score = (width + 20 * beyond / actual).mean()
        held = f"{len(every) - len(missed)} of {len(every)}"
        lines.append([name, held, f"{score:.3f}", f"{width.mean():.2f}", ", ".join(missed)])
    table("The total count", ["", "Held", "Mean score", "Mean width", "Missed"], lines)


def _mixed(run: Runner, rows: pd.DataFrame, linked: bool, *terms: str) -> float:
    rows.to_csv(path := Path(run.folder, "mixed.csv"), index=False)
    return run("rivals.mixed", path, linked, *terms)["log_score"]


def policies(run: Runner) -> None:
    """Each row's count on LGPIF's six covers, in three years."""
    data, found = six_covers(), []
    plain, roles = SIX_FORMULA.removesuffix(" + (1 | id)"), {"entity": "id", "time": "Year"}
    by_size = {"dispersion": "~ log(Coverage)"}
    for year in years("", SIX_FORMULA, data, range(2009, 2012), **roles):
        both, linked = pd.concat([year.past, year.later]), by_size | {"line": "Cover"}
        shocks = SIX_FORMULA + " + (1 | Year)"
        scores = {
            "Six covers in one model": year.log_scores(year.model(**linked, **WALK)),
            "The same without the walk": year.log_scores(year.model(**linked)),
            "With `(1 | Year)` in its place": year.log_scores(year.model(shocks, **linked)),
            "GPBoost, covers linked": _mixed(run, both, True, *SIX_TERMS),
        }
        found.append(scores)
        for _, rows in both.groupby("Cover"):
            less = "" if rows["lnDeduct"].any() else " + lnDeduct"
            (alone,) = years("", "", rows, range(int(year.name), int(year.name) + 1), **roles)
            models = {
                "Each cover alone, with the factor": (SIX_FORMULA, WALK),
                "The same, without the walk": (SIX_FORMULA, {}),
                "Each cover alone, without the factor": (plain, WALK),
            }
            scores = {
                name: alone.log_scores(alone.model(formula.replace(less, ""), **by_size, **more))
                for name, (formula, more) in models.items()
            }
            scores["GPBoost, each cover alone"] = _mixed(run, rows, False, *SIX_TERMS)
            peers = run("rivals.lagged", Path(run.folder, "mixed.csv"))
            found.append(
                scores | {f"{n}, with lagged claims": peers[n] for n in ("glum", "LightGBM")}
            )
    names = dict.fromkeys(name for scores in found for name in scores)
    sums = {name: sum(scores.get(name, 0) for scores in found) for name in names}
    lines = [
        [name, *(f"{summary(by_seed):,.1f}" for summary in (np.mean, np.min, np.max))]
        for name, by_seed in sums.items()
    ]
    table("Each policy's count", ["", "Total log score", "Worst seed", "Best seed"], lines)


def drifting(run: Runner) -> None:
    """The last year of two books whose risks drift."""
    lines = []
    for year in all_years():
        if year.name in ("motor 2007", "patents 1979"):
            ours = (year.log_scores(year.model(f)).mean() for f in (year.formula, year.permanent))
            both, roles = pd.concat([year.past, year.later]), year.roles
            rows = both.assign(Cover="one", Exposure=both.get(roles.get("exposure"), 1.0))
            rows = rows.assign(id=both[roles["entity"]], Year=both[roles["time"]])
            rows = rows.assign(Claims=both[year.formula.split()[0]], size=np.log(both.get("rd", 1)))
            lines.append(
                [year.name, *(f"{x:,.1f}" for x in (*ours, _mixed(run, rows, False, "size")))]
            )
    table("Where risks drift", ["", "Without the factor", "With it", "GPBoost"], lines)


def panels(run: Runner) -> None:
    """Long panels, beside statsforecast's AutoETS."""
    lines = []
    for name, protocol in PROTOCOLS.items():
        paper, noisy = (run("panels.ours", name, noise) for noise in (False, True))
        ets = run("panels.ets", name)
        scores = paper["score"], noisy["score"], ets["score"], ets["cut"]
        seconds = f"{noisy['cpu']:.0f} s against {ets['cpu']:.0f} s"
        lines.append([f"{name}, {protocol.score}", *(f"{x:.4f}" for x in scores), seconds])
    header = ["", "Without noise", "With noise", "AutoETS", "Cut at 0", "Processor time"]
    table("Several periods ahead", header, lines)
    baseline = run("panels.own_quantiles", "Car parts")["score"]
    table("Each part's own deciles", ["", "WQL"], [["Car parts", f"{baseline:.4f}"]])
    lines = [
        [name, *(f"{run('panels.weekly', name, noise)['score']:.3f}" for noise in (False, True))]
        for name in WEEKLY
    ]
    table("One week ahead", ["", "Without noise", "With noise"], lines)


def main() -> None:
    parts = {part.__name__: part for part in (totals, policies, drifting, money, panels)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.backtests", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--peers", default=sys.executable, help="a Python that has peers.txt")
    arguments = parser.parse_args()
    if set(arguments.only) - set(parts) or not os.environ.get("BAYESHF_DATA"):
        parser.error(f"choose from {', '.join(parts)}, and set BAYESHF_DATA")
    warnings.simplefilter("ignore", hf.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only or parts:
            parts[name](Runner(folder, arguments.peers))


if __name__ == "__main__":
    main()
