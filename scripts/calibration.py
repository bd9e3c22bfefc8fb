"""Simulation-based calibration of every variance class.

Each replication draws parameters from the priors with NumPy, simulates a small panel through the
state equation, and fits it by NUTS. If simulator, likelihood, priors and sampler all agree, the
rank of the true value among the posterior draws is uniform.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats

import bayeshf as hf
from bayeshf.core.classes import CLASSES

ENTITIES, PERIODS, RANKS = 60, 5, 100
# The default prior of the intercept is centred on the data, so it cannot be drawn from first.
PRIORS = {
    "Intercept": hf.Prior("Normal", mu=0, sigma=0.5),
    "x": hf.Prior("Normal", mu=0, sigma=0.5),
}


def replicate(variance: str, rng: np.random.Generator) -> tuple[dict[str, int], bool]:
    """The ranks of one replication, and whether the fit passed its own convergence checks."""
    chosen = CLASSES[variance]
    eta, beta0 = rng.normal(0, 0.5, 2), rng.lognormal(0, 1.5)
    free = {name: rng.uniform() for name in chosen.free[1:]}
    truth = {"beta0": beta0, **free}
    if chosen.by_step:
        truth |= {"q_mean": free["q"], "q_sd": abs(rng.normal(0, 0.5))}
        offsets = truth["q_sd"] * rng.standard_normal(PERIODS - 1)
        free["q"] = special.expit(special.logit(truth["q_mean"]) + offsets)
        truth["q"] = free["q"][0]
    x = rng.standard_normal((ENTITIES, 1 if chosen.constant_rate else PERIODS)) * np.ones(PERIODS)
    seen = rng.random(x.shape) > 0.15
    rate = np.exp(eta[0] + eta[1] * x) * seen
    counts = hf.simulate(rate, beta0, variance=variance, random_seed=rng, **free).counts
    entity, period = np.nonzero(seen)
    data = pd.DataFrame({"id": entity, "t": period, "x": x[seen], "y": counts[seen]})
    model = hf.Model("y ~ x", data, entity="id", time="t", variance=variance, priors=PRIORS)
    fit = model.fit(random_seed=rng, progressbar=False)

    posterior = fit.idata.posterior
    draws = {name: posterior[name].values.reshape(4000, -1)[:, 0] for name in truth}
    draws["Intercept"], draws["x"] = posterior["eta"].values.reshape(-1, 2).T
    draws["loglik"] = fit.idata.log_likelihood["y"].sum("entity").values.ravel()
    truth |= {"Intercept": eta[0], "x": eta[1], "loglik": model.loglik(eta, beta0, **free)}
    thinned = np.linspace(0, 3999, RANKS - 1).astype(int)
    return {name: int((draws[name][thinned] < truth[name]).sum()) for name in truth}, fit.converged


def draw(ranks: dict[str, pd.DataFrame], path: Path) -> None:
    """Each distribution function of ranks less the uniform one, in Kolmogorov's 95% band."""
    figure = Figure((10, 4.8), layout="constrained")
    names = list(dict.fromkeys(name for table in ranks.values() for name in table))
    grid, lines = np.arange(RANKS + 1), {}
    panels = figure.subplots(2, -(-len(ranks) // 2), sharex=True, sharey=True).flat
    for ax, (variance, table) in zip(panels, ranks.items(), strict=False):
        band = stats.kstwo.ppf(0.95, len(table))
        ax.axhspan(-band, band, color="0.92")
        for name, values in table.items():
            gap = (values.to_numpy()[:, None] < grid).mean(axis=0) - grid / RANKS
            (lines[name],) = ax.plot(grid, gap, color=f"C{names.index(name)}", linewidth=1)
        ax.set(title=variance, ylim=(-1.6 * band, 1.6 * band))
    figure.supxlabel("Rank of the true value", size="medium")
    figure.supylabel("Distribution function less the uniform", size="medium")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--classes", nargs="+", choices=list(CLASSES), default=list(CLASSES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--figure", type=Path, default=Path(__file__).parents[1] / "docs/calibration.png"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hf.FitWarning)
    ranks, p_values = {}, []
    print("| Class | Quantities | Smallest p-value | 90% intervals held | Fits that warned |")
    print("| --- " * 5 + "|")
    for variance in arguments.classes:
        number = list(CLASSES).index(variance)
        rngs = np.random.default_rng([arguments.seed, number]).spawn(arguments.replications)
        found, converged = zip(*(replicate(variance, rng) for rng in rngs), strict=True)
        table = ranks[variance] = pd.DataFrame(found)
        tests = table.apply(
            lambda r: stats.chisquare(np.bincount(r * 10 // RANKS, minlength=10))[1]
        )
        held = ((table >= 0.05 * RANKS) & (table < 0.95 * RANKS)).mean()
        p_values += tests.tolist()
        print(
            f"| {variance} | {len(tests)} | {tests.min():.3f} ({tests.idxmin()}) | "
            f"{held.min():.1%} to {held.max():.1%} | {converged.count(False)} |",
            flush=True,
        )
    draw(ranks, arguments.figure)
    adjusted = min(min(p_values) * len(p_values), 1)
    print(
        f"\nThe smallest of {len(p_values)} p-values, with Bonferroni's correction: {adjusted:.2f}"
    )
    sys.exit(0 if adjusted >= 0.01 else "The ranks are not uniform.")


if __name__ == "__main__":
    main()
