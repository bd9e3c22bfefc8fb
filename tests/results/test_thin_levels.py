"""Every shortcut gives the posterior's price, in claim-free, thin and unseen levels too."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
ROLES = {"entity": "id", "time": "year", "variance": "shared"}
CLASSES = ["common", "free", "rare", "thin"]


def book(rows, seed):
    """Five years, in which a few policies of "free" have no claims and those of "thin" have one."""
    rng, policies = np.random.default_rng(seed), rows // 5
    kind = np.array(["common"] * policies, object)
    kind[:6], kind[6:9], kind[9:19] = "free", "thin", "rare"
    area = rng.integers(8, size=policies)
    risks = pd.DataFrame({"id": range(policies), "kind": kind, "area": [f"A{k}" for k in area]})
    risks["x"] = rng.normal(size=policies).round(1)
    rate = 0.3 * np.exp(
        0.2 * risks["x"] + rng.normal(0, 0.4, 8)[area] + rng.normal(0, 0.5, policies)
    )
    data = risks.merge(pd.DataFrame({"year": range(5)}), how="cross")
    data["y"] = np.where(data["kind"].isin(["free", "thin"]), 0, rng.poisson(rate[data["id"]]))
    data.loc[data.index[data["kind"] == "thin"][0], "y"] = 1
    return data


def new_risks():
    risks = pd.MultiIndex.from_product([CLASSES, ["A1", "New", "Other"]], names=["kind", "area"])
    return risks.to_frame(index=False).assign(id=lambda d: -1 - d.index, year=5, x=1.0)


def under_all_draws(fit, new):
    """E λ by hand, where an unseen area's effect is lognormal given its scale."""
    draws, means = fit.idata.posterior.to_dataset().stack(sample=("chain", "draw")), []
    eta = draws["eta"].to_pandas()
    for kind, area in zip(new["kind"], new["area"], strict=True):
        logs = eta.loc["Intercept"] + eta.loc["x"] + eta.T.get(f"kind[T.{kind}]", 0)
        seen = draws["area_effect"].to_pandas().T.get(area)
        means.append(
            np.exp(logs + (draws["area_sd"].values ** 2 / 2 if seen is None else seen)).mean()
        )
    return np.array(means)


def model(rows, seed, factor=" + (1 | id)"):
    return hf.Model("y ~ kind + x + (1 | area)" + factor, book(rows, seed), **ROLES)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("rows", "seed"),
    [(500, 0), (12_000, 1), *(slow(n, s) for n in (1_250, 1_400, 5_000, 50_000) for s in (2, 3))],
)
def test_a_new_risk_has_its_mean_under_all_draws(rows, seed):
    fit, new = model(rows, seed).fit("laplace", random_seed=seed), new_risks()
    expected = under_all_draws(fit, new)
    forecast = fit.forecast(new)
    np.testing.assert_allclose(forecast["mean"], expected, rtol=1e-6)
    np.testing.assert_allclose(fit.premiums(new, 10)["pure_premium"], 10 * expected, rtol=1e-6)
    by_name = [forecast[new["area"] == name][["mean", "sd", "upper"]] for name in ("New", "Other")]
    np.testing.assert_allclose(*by_name)
    table = fit.tariff(new).relativities["kind"]["relativity"]
    np.testing.assert_allclose(
        table[CLASSES] / table["common"], expected[::3] / expected[0], rtol=0.1
    )


@pytest.mark.parametrize("rows", [500, 2_400, 2_600, 20_000])
@pytest.mark.parametrize("reference", ["a", "z"], ids=["the reference is free", "another is"])
def test_laplace_prices_a_level_without_claims_as_quadrature_does(rows, reference):
    """With counts that are all but Poisson and priors on each level, the levels are independent."""
    data = book(rows, 0).assign(kind=lambda d: d["kind"].replace("free", reference))
    names = sorted(data["kind"].unique())
    priors = {f"kind[{name}]": hf.Prior("Normal", mu=-1, sigma=8) for name in names}
    priors["beta0"] = hf.Prior("LogNormal", mu=15, sigma=0.1)
    fitted = hf.Model("y ~ 0 + kind", data, **ROLES, priors=priors)
    sums, grid = (
        data.groupby("kind")["y"].agg(["sum", "size"]),
        np.linspace(-60, 5, 40_000)[:, None],
    )
    logs = stats.norm.logpdf(grid, -1, 8) + stats.poisson.logpmf(
        sums["sum"], sums["size"].values * np.exp(grid)
    )
    expected = (softmax(logs, axis=0) * np.exp(grid)).sum(axis=0)
    new = pd.DataFrame({"id": -1 - np.arange(4), "year": 5, "kind": names})
    for seed in (1, 2):
        fit = fitted.fit("laplace", random_seed=seed)
        assert fit.converged
        np.testing.assert_allclose(fit.forecast(new)["mean"], expected, rtol=0.06)


@pytest.mark.parametrize(
    ("rows", "seed", "factor"),
    [
        (500, 0, ""),
        *(slow(n, s, f) for n in (500, 5_000) for s, f in enumerate(["", " + (1 | id)"], 4)),
    ],
)
def test_laplace_gives_the_prices_of_a_long_run_of_nuts(rows, seed, factor):
    fitted, new = model(rows, seed, factor), new_risks()
    exact = fitted.fit(draws=4000, random_seed=1, progressbar=False).forecast(new)["mean"]
    fit = fitted.fit("laplace", random_seed=seed)
    error = (fit.forecast(new)["mean"] / exact - 1).abs()
    assert fit.converged
    assert (error < np.where(new["kind"] == "free", 0.3, 0.1)).all()


def test_laplace_says_when_it_cannot_follow_all_thin_levels():
    data = book(1500, 0).assign(
        kind=lambda d: np.where(d["id"] < 50, d["id"].astype(str) + "x", "a")
    )
    data.loc[data["id"] < 50, "y"] = 0
    fit = hf.Model("y ~ kind", data, **ROLES).fit("laplace", draws=100, random_seed=1)
    assert not fit.converged
    assert any("skewed" in note for note in fit.warnings)


def test_unseen_levels_are_independent_in_a_total():
    fit = model(500, 0, "").fit("laplace", random_seed=1)
    new = pd.DataFrame({"id": -1 - np.arange(400), "year": 5, "kind": "common", "x": 0.0})
    one, many = (new.assign(area=names) for names in ("New", [f"N{k}" for k in range(400)]))
    together, apart = (fit.total(rows, random_seed=1).summary().iloc[0] for rows in (one, many))
    assert together["mean"] == pytest.approx(apart["mean"], rel=0.03)
    assert together["sd"] > 1.5 * apart["sd"]
