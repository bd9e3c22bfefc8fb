"""Forecast real years from the years before them, and print the tables as Markdown.

It needs `BAYESHF_DATA` to hold the LGPIF files, French motor, patents and the property fund.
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
from benchmarks.runner import Runner, table

LINES = ("IM", "BC", "PN", "PO", "CN", "CO")
WALK = {"calendar": "random-walk"}
DRAWS, SEEDS = 4000, range(1, 6)


class Year(NamedTuple):
    name: str
    formula: str
    roles: dict[str, str]
    past: pd.DataFrame
    later: pd.DataFrame

    def model(self, formula: str | None = None, **terms: Any) -> hf.Model:
        return hf.Model(formula or self.formula, self.past, **self.roles, **terms)

    def fit(self, **terms: Any) -> hf.Fit:
        return self.model(**terms).fit("laplace", draws=DRAWS, random_seed=1)

    def log_scores(self, model: hf.Model) -> np.ndarray:
        """By seed. A count far out in its tail is scored by a few draws, and so with much noise."""
        fits = (model.fit("laplace", draws=DRAWS, random_seed=seed) for seed in SEEDS)
        return np.array([fit.score(self.later)["log_score"] for fit in fits])


def read(name: str) -> pd.DataFrame:
    return hf.read_table(Path(os.environ["BAYESHF_DATA"], name))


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
    for name, terms in (("Without the walk", {}), ("With the walk", WALK)):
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


def policies(run: Runner) -> None:
    scores: dict[str, Any] = {}
    for year in lgpif():
        size = f"log(Coverage{year.name[:2]})"
        smooth, by_size = year.formula.replace(size, f"s({size})"), {"dispersion": f"~ {size}"}
        models = {
            "The paper's constant class": year.model(),
            "With the walk": year.model(**WALK),
            "With a smooth": year.model(smooth),
            "With dispersion": year.model(**by_size),
            "With all three": year.model(smooth, **WALK, **by_size),
        }
        path = Path(run.folder, "year.csv")
        pd.concat([year.past, year.later]).to_csv(path, index=False)
        found = {name: year.log_scores(model) for name, model in models.items()}
        peers = run("peers.lagged", path, year.name[:2])
        found |= {f"{name}, with lagged claims": peers[name] for name in ("glum", "LightGBM")}
        scores = {name: scores.get(name, 0) + score for name, score in found.items()}
    lines = [
        [name, *(f"{summary(by_seed):,.1f}" for summary in (np.mean, np.min, np.max))]
        for name, by_seed in scores.items()
    ]
    table("Each policy's count", ["", "Total log score", "Worst seed", "Best seed"], lines)


def costs(_: Runner) -> None:
    rows, claims = read("property_policies.csv"), read("property_claims.csv")
    claims = claims.merge(rows, on=["PolicyNum", "Year"])
    formula, lines = "Freq ~ EntityType + log(Coverage) + log(Deduct)", []
    for year in years("", formula, rows, range(2008, 2011), entity="PolicyNum", time="Year"):
        number = int(year.name)
        known = claims[claims["Year"] < number]
        model = hf.Severity("Claim ~ EntityType", known, limit="Coverage")
        amounts = model.fit(random_seed=1, progressbar=False)
        line = [str(number), f"{claims.loc[claims['Year'] == number, 'Claim'].sum() / 1e6:.1f}"]
        for terms, severity in (({}, known["Claim"].mean()), ({}, amounts), (WALK, amounts)):
            total = year.fit(**terms).total(year.later, severity, random_seed=1)
            draws = total.draws["total"] / 1e6
            line.append("{:.1f} to {:.1f}; {:.0f}".format(*draws.quantile([0.05, 0.95, 0.99])))
        lines.append(line)
    header = ["Year", "Actual", "Fixed cost", "`hf.Severity`", "`hf.Severity` and the walk"]
    table("The property fund's total cost, in millions", header, lines)


def main() -> None:
    parts = {part.__name__: part for part in (totals, policies, costs)}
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
