"""Jobs of bayeshf and of the textbook model, on real data."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeshf as hf
from benchmarks.common import Figures, finished, load, main, smallest_ess, timed

ROOT = Path(__file__).parents[1]


def microseconds(functions: dict[str, Callable[[], Any]], rounds: int = 25) -> Figures:
    """The median time of a call. The functions take turns, so that they share the noise."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            function()
            started, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - started) < 0.05 or not calls:
                function()
                calls += 1
            times[name].append(1e6 * elapsed / calls)
    return {name: np.median(values) for name, values in times.items()}


def _pymc_gradient(model: Any) -> Callable[[], Any]:
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    point = model.initial_point()
    x = np.concatenate([np.ravel(point[value.name]) for value in model.value_vars])
    compiled = function._pytensor_function.vm.jit_fn  # as nutpie calls it, without the wrapper
    return lambda: compiled(x)


def gradients(folder: str, name: str) -> Figures:
    """The log posterior with its gradient, on one thread."""
    from threadpoolctl import threadpool_limits

    from benchmarks import textbook

    case, train, test = load(folder, name)
    data = pd.concat([train, test]) if name == "motor" else train
    model = hf.Model(case.formula, data, **case.columns)
    spec = model.spec
    mode = spec.gaussian.centre
    functions = {
        "bayeshf": lambda: spec.posterior(mode),
        "pymc_model": _pymc_gradient(model.pymc_model),
        "textbook": _pymc_gradient(textbook.build(case.formula, data, **case.columns)),
    }
    with threadpool_limits(1):
        return microseconds(functions)


def _sampled(idata: Any) -> Figures:
    figures = finished() | {"sampling": idata.posterior.attrs["sampling_time"]}
    return figures | {"ess": smallest_ess(idata, ["eta", "beta0", "p"])}


def nuts(folder: str, name: str, how: str, seed: str) -> Figures:
    """The constant class on LGPIF, by `model.fit` or by plain `pm.sample`."""
    case, train, test = load(folder, name)
    model = hf.Model(case.formula, train, **case.columns)
    if how == "fit":
        fit = model.fit(random_seed=int(seed), progressbar=False)
    else:
        import pymc as pm

        options = {"chains": 4, "cores": 2, "progressbar": False, "random_seed": int(seed)}
        fit = model.from_idata(pm.sample(model=model.pymc_model, **options))
    return _sampled(fit.tree) | fit.score(test).to_dict()


def textbook(folder: str, name: str, seed: str) -> Figures:
    import formulaic
    import pymc as pm

    from benchmarks.textbook import build

    case, train, test = load(folder, name)
    options = {"chains": 4, "cores": 2, "progressbar": False, "random_seed": int(seed)}
    idata = pm.sample(
        model=build(case.formula, train, **case.columns), nuts_sampler="nutpie", **options
    )
    figures = _sampled(idata)
    # It has no forecast of its own, so its draws are scored by ours.
    x = np.asarray(formulaic.model_matrix(case.formula, train).rhs, float)[:, 1:]
    values = {key: idata.posterior[key].values.copy() for key in ("eta", "beta0", "p")}
    values["eta"][..., 1:] /= x.std(axis=0)
    values["eta"][..., 0] -= values["eta"][..., 1:] @ x.mean(axis=0)
    model = hf.Model(case.formula, train, **case.columns)
    tree = type(idata).from_dict({"posterior": model.spec.parameters.dataset(values)})
    return figures | model.from_idata(tree).score(test).to_dict()


def waiting(folder: str, kind: str) -> Figures:
    """Seconds outside sampling, from the table to the draws with their log-likelihood.

    It is done twice, and for bayeshf once more with another class, formula and set of rows.
    """
    import formulaic
    import pymc as pm

    case, train, test = load(folder, "lgpif")

    def regression() -> pm.Model:
        y, x = (np.array(part, float) for part in formulaic.model_matrix(case.formula, train))
        x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)
        with pm.Model() as model:
            eta, size = pm.Normal("eta", 0, 2.5, shape=x.shape[1]), pm.LogNormal("size", 0, 1.5)
            pm.NegativeBinomial("y", mu=pm.math.exp(x @ eta), alpha=size, observed=y.ravel())
        return model

    def ours() -> pm.Model:
        return hf.Model(case.formula, train, **case.columns).pymc_model

    def another() -> pm.Model:
        rows = pd.concat([train, test])
        return hf.Model("FreqIM ~ EntityType", rows, variance="bounded", **case.columns).pymc_model

    def wait(build: Callable[[], pm.Model]) -> float:
        model, building = timed(build)
        options = {"model": model, "progressbar": False}
        idata, sampling = timed(lambda: pm.sample(chains=4, cores=2, random_seed=1, **options))
        _, scoring = timed(lambda: pm.compute_log_likelihood(idata, **options))
        return building + sampling + scoring - idata.posterior.attrs["sampling_time"]

    if kind == "regression":
        return {"first": wait(regression), "again": wait(regression)}
    figures = {"first": wait(ours), "again": wait(ours), "another": wait(another)}
    return figures | {"compiled_scan": "bayeshf.likelihood.numba_bridge" in sys.modules}


def terms(folder: str, name: str) -> Figures:
    """NUTS without terms, with the walk, and with all. Then Laplace's total against that."""
    case, *parts = load(folder, name)
    data = pd.concat(parts)
    if name == "lgpif":
        data, size = data[data["CoverageBC"] > 0], "log(CoverageBC)"
        past, new = data[data["Year"] < 2009], data[data["Year"] == 2009]
        plain = f"FreqBC ~ EntityType + {size} + lnDeductBC"
        full = f"FreqBC ~ (1 | EntityType) + s({size}) + lnDeductBC"
    else:
        data["Power"], size = data["VehPower"].str.removeprefix("VehPower").astype(int), "Power"
        past, new = data, data[data["Year"] == 2007].assign(Year=2008)
        plain, full = case.formula, "NbClaim ~ (1 | Usage) + (1 | VehType) + s(Power)"

    def fit(formula: str, seed: int, **options: Any) -> hf.Fit:
        model = hf.Model(formula, past, **case.columns, **options)
        return model.fit(random_seed=seed, progressbar=False)

    def seconds(formula: str, **options: Any) -> tuple[hf.Fit, float]:
        """The run with the median time."""
        seeds = range(1, 6 if name == "lgpif" else 2)
        runs = [timed(partial(fit, formula, seed, **options)) for seed in seeds]
        return sorted(runs, key=lambda run: run[1])[len(runs) // 2]

    walk = {"calendar": "random-walk"}
    every = walk | {"dispersion": f"~ {size}"}
    figures = {"plain": seconds(plain)[1], "walk": seconds(plain, **walk)[1]}
    exact, figures["all"] = seconds(full, **every)
    widths = [
        np.ptp(each.total(new, random_seed=1).draws["total"].quantile([0.05, 0.95]))
        for each in (exact, exact.model.fit("laplace", draws=4000, random_seed=1))
    ]
    return figures | convergence(exact) | {"width": widths[1] / widths[0]}


def convergence(fit: hf.Fit) -> Figures:
    import arviz as az

    tree = fit.tree
    return {
        "r_hat": max(float(each.max()) for each in az.rhat(tree.posterior.to_dataset()).values()),
        "ess": smallest_ess(tree, list(tree.posterior)),
        "divergences": int(tree.sample_stats["diverging"].sum()),
    }


def study(folder: str) -> Figures:
    from bayeshf.cli.main import app

    app(["study", str(ROOT / "models/lgpif.toml"), "-o", f"{folder}/study"], standalone_mode=False)
    return finished()


def quick(folder: str, name: str, method: str) -> Figures:
    """From the table in memory to the fit, with imports and loading done on a few rows before."""
    case, train, test = load(folder, name)
    hf.Model(f"{case.claims} ~ 1", train.head(50), **case.columns).fit(method)
    started = time.perf_counter()
    fit = hf.Model(case.formula, train, **case.columns).fit(method, random_seed=1)
    figures = {
        "fit": time.perf_counter() - started,
        "pareto_k": fit.tree.attrs.get("pareto_k"),
    }
    return figures | finished() | fit.score(test).to_dict()


def motor_nuts(folder: str) -> Figures:
    """All rows: NUTS, LOO, and next year for every policy. Then Laplace, to hold against it."""
    case, *parts = load(folder, "motor")
    data, marks = pd.concat(parts), [time.perf_counter()]
    model = hf.Model(case.formula, data, **case.columns)
    fit = model.fit(random_seed=1, progressbar=False)
    marks.append(time.perf_counter())
    loo = fit.loo()
    marks.append(time.perf_counter())
    renewals = data.sort_values("Year").groupby("IDpol").tail(1).assign(Year=2008, Expo=1.0)
    forecast = fit.forecast(renewals)
    marks.append(time.perf_counter())
    table = fit.summary()
    figures = finished() | dict(zip(("fit", "loo", "forecast"), np.diff(marks), strict=True))
    figures |= {"r_hat": table["r_hat"].max(), "ess": table["ess_bulk"].min()}
    figures |= {"converged": fit.converged, "policies": len(forecast), "elpd": loo.elpd}
    return figures | _agreement(fit, renewals, forecast)


def lgpif_agreement(folder: str) -> Figures:
    case, train, test = load(folder, "lgpif")
    fit = hf.Model(case.formula, train, **case.columns).fit(random_seed=1, progressbar=False)
    return _agreement(fit, test, fit.forecast(test))


def _agreement(fit: hf.Fit, new: pd.DataFrame, forecast: pd.DataFrame) -> Figures:
    other = fit.model.fit("laplace", random_seed=1)
    exact, rough = fit.summary(), other.summary()
    return {
        "pareto_k": other.tree.attrs["pareto_k"],
        "mean_gap": ((rough["estimate"] - exact["estimate"]) / exact["std_error"]).abs().max(),
        "sd_gap": (rough["std_error"] / exact["std_error"] - 1).abs().max(),
        "forecast_gap": (other.forecast(new)["mean"] / forecast["mean"] - 1).abs().quantile(0.99),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hf.FitWarning)
    main(globals())
