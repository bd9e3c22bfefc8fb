"""Simulation-based calibration of every variance class and every term.

Each replication draws parameters from the priors with NumPy, simulates a small panel through the
state equation, and fits it by NUTS. If simulator, likelihood, priors and sampler all agree, the
rank of the true value among the posterior draws is uniform.
"""

import argparse
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayeshf as hf
from bayeshf.core.classes import CLASSES
from bayeshf.data.formula.smooths import curved_part

ENTITIES, PERIODS, RANKS, DRAWS = 60, 5, 100, 2000
# The default prior of the intercept is centred on the data, so it cannot be drawn from first.
PRIORS = {
    "Intercept": hf.Prior("Normal", mu=0, sigma=0.5),
    "x": hf.Prior("Normal", mu=0, sigma=0.5),
}
TERMS = ("walk", "pooled", "smooth", "dispersion")
STUDIES = {name: (name, ()) for name in CLASSES}
STUDIES |= {term: ("constant", (term,)) for term in TERMS}
STUDIES["all terms"] = "constant", (*TERMS, "offset", "repeats")
STUDIES["permanent"] = "constant", ("permanent",)
STUDIES["lines"] = "constant", ("lines", "permanent")
LINES = 3


def draw_dynamics(variance: str, rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
    """The class's free p and q, and the true values that are ranked."""
    chosen = CLASSES[variance]
    free: dict[str, Any] = {name: rng.uniform() for name in chosen.free[1:]}
    truth = dict(free)
    if chosen.by_step:
        truth |= {"q_mean": free["q"], "q_sd": abs(rng.normal(0, 0.5))}
        offsets = truth["q_sd"] * rng.standard_normal(PERIODS - 1)
        truth["q"] = free["q"] = special.expit(special.logit(truth["q_mean"]) + offsets)
    return free, truth


class Book:
    """Rows with their log rates, to which each term adds its part and its true values."""

    def __init__(self, constant_rate: bool, repeats: bool, rng: np.random.Generator) -> None:
        x = rng.standard_normal((ENTITIES, 1 if constant_rate else PERIODS)) * np.ones(PERIODS)
        entity, period = np.nonzero(rng.random(x.shape) > 0.15)
        self.rows = pd.DataFrame({"id": entity, "t": period, "x": x[entity, period]})
        self.options: dict[str, Any] = {"formula": "y ~ x", "priors": PRIORS, "entity": "id"}
        if repeats:
            more = self.rows.sample(frac=0.3, random_state=rng).assign(x=lambda rows: -rows["x"])
            self.rows = pd.concat([self.rows, more], ignore_index=True)
            self.options["repeats"] = "shared"
        self.rng, eta, beta0 = rng, rng.normal(0, 0.5, 2), rng.lognormal(0, 1.5)
        self.truth: dict[str, Any] = {"eta": eta, "beta0": beta0}
        self.log_rate = eta[0] + eta[1] * self.rows["x"].to_numpy()
        self.beta0 = np.full(ENTITIES, beta0)

    def block(self, term: str, noun: str, spread: float, columns: Any) -> None:
        scale = abs(self.rng.normal(0, spread))
        values = self.rng.normal(0, scale, columns.shape[1])
        self.truth |= {f"{term}_sd": scale, f"{term}_{noun}": values}
        self.log_rate = self.log_rate + columns @ values

    def walk(self) -> None:
        self.block("calendar", "step", 0.1, self.rows[["t"]].to_numpy() >= np.arange(1, PERIODS))
        self.options["calendar"] = "random-walk"

    def pooled(self) -> None:
        self.rows["area"] = self.rows["id"] % 8
        self.block("area", "effect", 0.5, np.eye(8)[self.rows["area"]])
        self.options["formula"] += " + (1 | area)"

    def smooth(self) -> None:
        x = self.rows["x"].to_numpy()
        knots = np.quantile(np.unique(x), np.linspace(0, 1, 10))
        self.block("s(x)", "effect", 0.5, curved_part(x, knots))
        self.options["formula"] = self.options["formula"].replace("x", "s(x)", 1)
        self.options["priors"] = {"Intercept": PRIORS["Intercept"], "s(x)": PRIORS["x"]}

    def dispersion(self) -> None:
        size, slope = self.rng.standard_normal(ENTITIES), self.rng.normal(size=1)
        present = np.unique(self.rows["id"])
        size = (size - size[present].mean()) / size[present].std()
        self.rows["size"], self.truth["dispersion"] = size[self.rows["id"]], slope
        self.beta0 = self.beta0 * np.exp(slope * size)
        self.options["dispersion"] = "~ size"

    def offset(self) -> None:
        self.rows["tariff"] = self.rng.normal(0, 0.3, len(self.rows))
        self.log_rate = self.log_rate + self.rows["tariff"].to_numpy()
        self.options["formula"] += " + offset(tariff)"

    def lines(self) -> None:
        """Each of the histories becomes one line of an entity."""
        rng, line = self.rng, self.rows["id"].to_numpy() % LINES
        self.rows = self.rows.assign(line=line, owner=self.rows["id"] // LINES)
        scale, beta0 = abs(rng.normal(0, 0.5)), rng.lognormal(0, 1.5, LINES)
        self.truth |= {"line_slope_sd": scale, "beta0": beta0}
        # Slopes are drawn together for one standard deviation of their column.
        slopes = rng.normal(0, 0.5) + rng.normal(0, scale, LINES) / self.rows["x"].std(ddof=0)
        eta = np.column_stack([rng.normal(0, 0.5, LINES), slopes])
        self.log_rate = eta[line, 0] + eta[line, 1] * self.rows["x"].to_numpy()
        self.truth["eta"], self.beta0 = eta.ravel(), beta0[np.arange(ENTITIES) % LINES]
        self.options |= {"line": "line", "entity": "owner"}

    def permanent(self) -> None:
        entity, sigma = self.options["entity"], self.rng.gamma(2, 1 / 3)
        factors = self.rng.normal(-(sigma**2) / 2, sigma, ENTITIES)
        self.log_rate = self.log_rate + factors[self.rows[entity]]
        self.truth[f"{entity}_sd"] = sigma
        self.options["formula"] += f" + (1 | {entity})"

    def model(self, variance: str, free: dict[str, Any]) -> hf.Model:
        """Draw each entity's total for a period, and share it among its rows by their rates."""
        rate, total = np.exp(self.log_rate), np.zeros((ENTITIES, PERIODS))
        np.add.at(total, (self.rows["id"], self.rows["t"]), rate)
        paths = hf.simulate(total, self.beta0, variance=variance, random_seed=self.rng, **free)
        counts = np.zeros(len(rate), int)
        for cell, rows in self.rows.groupby(["id", "t"]).indices.items():
            counts[rows] = self.rng.multinomial(paths.counts[cell], rate[rows] / rate[rows].sum())
        data = self.rows.assign(y=counts)
        return hf.Model(data=data, time="t", variance=variance, **self.options)


def replicate(study: str, rng: np.random.Generator) -> tuple[dict[str, int], bool]:
    """The ranks of one replication, and whether the fit passed its own convergence checks."""
    variance, terms = STUDIES[study]
    book = Book(CLASSES[variance].constant_rate, "repeats" in terms, rng)
    for term in terms:
        if term != "repeats":
            getattr(book, term)()
    free, truth = draw_dynamics(variance, rng)
    model, truth = book.model(variance, free), book.truth | truth
    fit = model.fit(chains=2, cores=1, random_seed=rng, progressbar=False)

    # Of a vector, the first value is ranked.
    posterior = fit.idata.posterior
    draws = {name: posterior[name].values.reshape(DRAWS, -1)[:, 0] for name in truth}
    draws["slope"] = posterior["eta"].values.reshape(DRAWS, -1)[:, 1]
    draws["loglik"] = fit.idata.log_likelihood["y"].sum("entity").values.ravel()
    vectors = {k: v for k, v in book.truth.items() if k not in ("eta", "beta0") and np.ndim(v)}
    vectors |= {k: v for k, v in book.truth.items() if k in ("id_sd", "owner_sd")}
    loglik = model.loglik(truth["eta"], truth["beta0"], **free, terms=vectors)
    truth |= {"slope": truth["eta"][1], "loglik": loglik}
    thinned = np.linspace(0, DRAWS - 1, RANKS - 1).astype(int)
    ranks = {name: int((draws[name][thinned] < np.ravel(truth[name])[0]).sum()) for name in truth}
    return {"intercept": ranks.pop("eta"), **ranks}, fit.converged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--seed", type=int, default=1)

    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hf.FitWarning)
    p_values = []
    print("| Model | Quantities | Smallest p-value | 90% intervals held | Fits that warned |")
    print("| --- " * 5 + "|")
    for study in arguments.studies:
        number = list(STUDIES).index(study)
        rngs = np.random.default_rng([arguments.seed, number]).spawn(arguments.replications)
        found, converged = zip(*(replicate(study, rng) for rng in rngs), strict=True)
        table = pd.DataFrame(found)
        tests = table.apply(
            lambda r: stats.chisquare(np.bincount(r * 10 // RANKS, minlength=10))[1]
        )
        held = ((table >= 0.05 * RANKS) & (table < 0.95 * RANKS)).mean()
        p_values += tests.tolist()
        print(
            f"| {study} | {len(tests)} | {tests.min():.3f} ({tests.idxmin()}) | "
            f"{held.min():.1%} to {held.max():.1%} | {converged.count(False)} |",
            flush=True,
        )
    adjusted = min(min(p_values) * len(p_values), 1)
    print(
        f"\nThe smallest of {len(p_values)} p-values, with Bonferroni's correction: {adjusted:.2f}"
    )
    sys.exit(0 if adjusted >= 0.01 else "The ranks are not uniform.")


if __name__ == "__main__":
    main()
