"""Random slopes, wherever a random effect works."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
KEYS = {"entity": "id", "time": "year"}
TRUE = pd.Series(np.linspace(-0.06, 0.06, 8), [f"r{k}" for k in range(8)])


def book(policies=600):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(policies), range(4)], names=["id", "year"])
    rows = rows.to_frame(index=False)
    rows["region"] = rng.choice(TRUE.index, policies)[rows["id"]]
    rows["x"] = rng.normal(0, 10, len(rows)).round()
    rows["mean"] = np.exp(rows["x"] * (0.02 + rows["region"].map(TRUE)))
    risk = rng.gamma(4, 0.25, policies)[rows["id"]]
    return rows.assign(y=rng.poisson(rows["mean"] * risk), cost=rng.gamma(3, 100 * rows["mean"]))


ROWS = book()
NEW = ROWS[ROWS["year"] == 3].assign(year=4)


@pytest.fixture(scope="module")
def sloped():
    model = hf.Model("y ~ x + (1 + x || region)", ROWS, **KEYS, variance="shared")
    return model.fit("laplace", draws=400, random_seed=1)


def test_the_likelihood_is_that_of_the_same_slopes_as_fixed_effects():
    pooled, fixed = (
        hf.Model(f"y ~ {term}", ROWS, **KEYS, variance="shared")
        for term in ("(0 + x | region)", "x:region")
    )
    terms = {"x|region_effect": TRUE.to_numpy()}
    assert pooled.loglik([0.1], 2.0, terms=terms) == pytest.approx(fixed.loglik([0.1, *TRUE], 2.0))


def test_the_slopes_are_recovered_and_priced(sloped, tmp_path):
    found = sloped.effects("(0 + x | region)")["effect"] + sloped.params["eta"]["x"]
    glm = smf.poisson("y ~ x:region", ROWS).fit(disp=False)
    np.testing.assert_allclose(found, glm.params.iloc[1:], atol=glm.bse.iloc[1:].max())
    assert sloped.effects("region")["effect"].abs().max() < 0.1
    forecast = sloped.forecast(NEW)
    draws = sloped.idata["posterior"].to_dataset().stack(sample=("chain", "draw"))
    level = pd.Categorical(NEW["region"]).codes
    intercept = draws["eta"].values[0] + draws["region_effect"].values[level]
    slope = draws["eta"].values[1] + draws["x|region_effect"].values[level]
    by_hand = np.exp(intercept + slope * NEW[["x"]].to_numpy()).mean(axis=1)
    np.testing.assert_allclose(forecast["prior_mean"], by_hand)
    assert sloped.tariff(NEW, 100).gap["largest"] < 0.02
    sloped.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(hf.load(tmp_path / "fit.nc").forecast(NEW), forecast)


def test_a_new_level_takes_a_slope_from_the_others_distribution(sloped):
    found = sloped.forecast(NEW.head(1).assign(region="new", x=10.0))
    draws = sloped.idata["posterior"]
    variance = draws["region_sd"] ** 2 + 100 * draws["x|region_sd"] ** 2
    expected = np.exp(draws["eta"][..., 0] + 10 * draws["eta"][..., 1] + variance / 2).mean()
    assert found["prior_mean"].item() == pytest.approx(expected.item(), 0.04)
    assert found["extrapolated"].item()


@pytest.mark.slow
def test_pm_sample_agrees(sloped):
    tree = pm.sample(300, tune=300, model=sloped.model.pymc_model, random_seed=1, quiet=True)
    found = sloped.model.from_idata(tree).forecast(NEW)["mean"]
    np.testing.assert_allclose(found, sloped.forecast(NEW)["mean"], 0.06)


def test_a_severity_has_them_too():
    model = hf.Severity("cost ~ x + (0 + x | region)", ROWS, limit=1e5)
    found = model.fit("laplace", random_seed=1).effects("x | region")["effect"]
    np.testing.assert_allclose(found - found.mean(), TRUE, atol=0.01)


def test_each_line_has_its_own():
    model = oracles.model(oracles.covers(60), formula="y ~ (1 | id) + (0 + x | kind)", line="cover")
    fit = model.fit("laplace", draws=100, random_seed=1)
    lines = fit.params["beta0"].index
    assert fit.effects("x|kind").index.tolist() == [f"{a}: {b}" for a in lines for b in "ab"]


@pytest.mark.parametrize(
    ("written", "scales"),
    [
        ("(x || region)", ["region_sd", "x|region_sd"]),
        ("(log(id + 1) - 1 | region)", ["log(id + 1)|region_sd"]),
        ("(0 + x + I(x ** 2) || region:year)", ["x|region_year_sd", "I(x ** 2)|region_year_sd"]),
        ("(1 + `x` || id)", ["id_sd", "x|id_sd"]),
    ],
)
def test_the_ways_to_write_them(written, scales):
    shown = hf.Model(f"y ~ {written}", ROWS.head(80), **KEYS)._repr_html_()
    assert all(f"<th>{name}</th>" in shown for name in scales)
    assert shown.count("_sd</th>") == len(scales)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("(1 + x | region)", r"Write \(1 \+ x \|\| region\)"),
        ("(x | region)", "correlated"),
        ("(0 + region | id)", "one number a row"),
        ("(0 + x * year | region)", r"I\(a \* b\)"),
    ],
)
def test_what_cannot_be_a_slope_is_refused(written, message):
    with pytest.raises(hf.DataError, match=message):
        hf.Model(f"y ~ {written}", ROWS, **KEYS)
