"""`f(x)`: a table that the user's prior fills."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
QUICK = {"draws": 300, "tune": 300, "chains": 2, "random_seed": 1, "progressbar": False}
EXCESSES = np.array([500, 1000, 2500, 10_000])


def falling(excesses):
    step = pm.HalfNormal("step", 0.5, shape=len(excesses) - 1)
    return pt.concatenate([[0], -pt.cumsum(step)])


def book():
    data = oracles.covers(120)
    data["excess"] = EXCESSES[data["id"].str[1:].astype(int) % 4]
    return data.assign(
        y=np.random.default_rng(0).binomial(data["y"], (500 / data["excess"]) ** 0.3)
    )


@pytest.fixture(scope="module")
def monotone():
    data, formula = book(), "y ~ x + f(excess) + (1 | id)"
    model = oracles.model(
        data[data["year"] < 2005], formula=formula, line="cover", priors={"f(excess)": falling}
    )
    return model.fit(**QUICK), data[data["year"] == 2005]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("f(excess)", EXCESSES),
        ("f(log(excess))", np.log(EXCESSES)),
        ("f(kind)", ["a", "b"]),
        ("f(code)", ["10", "9"]),
        ("f(grade)", ["low", "high"]),
        ("f(many)", np.linspace(0, 59, 20)),
        ("f(many, k=3)", [0, 29.5, 59]),
    ],
)
def test_the_function_gets_the_sorted_values(term, expected):
    data, got = book().query("cover == 'fire'"), []
    data = data.assign(many=np.arange(len(data)) % 60, code=np.resize(["9", "10"], len(data)))
    data["grade"] = pd.Categorical(
        np.resize(["high", "low"], len(data)), ["low", "high"], ordered=True
    )
    oracles.model(
        data, formula=f"y ~ {term}", priors={term: lambda at: got.append(at) or np.zeros(len(at))}
    )
    assert isinstance(got[0], pd.Index)
    assert got[0].tolist() == pytest.approx(list(expected))


def in_own_order(kinds):
    pm.modelcontext(None).add_coord("own", ["b", "unused", "c", "a"])
    return 2 * pm.Normal("z", [1, 5, 0, -0.5], 1e-9, dims="own")


@pytest.mark.parametrize(
    "function",
    [
        lambda kinds: pd.Series({"b": 2.0, "c": 0.0, "a": -1.0}),
        lambda kinds: pd.Series([-1.0, 2.0, 0.0]),
        lambda kinds: {"b": pm.Normal("z", 2, 1e-9), "c": 0.0, "a": -1.0},
        lambda kinds: xr.DataArray([2.0, 0.0, -1.0], {"kind": ["b", "c", "a"]}),
        in_own_order,
    ],
    ids=["series", "positions", "dict", "xarray", "dims"],
)
def test_a_labelled_result_is_matched_by_label(train, function):
    model = oracles.model(train, formula="y ~ f(kind)", priors={"f(kind)": function})
    found = pm.draw(model.pymc_model["f(kind)"], random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(found, [-1, 2, 0], atol=1e-6)


@pytest.mark.parametrize(("index", "problem"), [("ac", "lacks b"), ("abca", "repeats a")])
def test_a_labelled_result_needs_each_label_once(train, index, problem):
    priors = {"f(kind)": lambda kinds: pd.Series(0.0, list(index))}
    with pytest.raises(hf.DataError, match=problem):
        oracles.model(train, formula="y ~ f(kind)", priors=priors)


@pytest.mark.parametrize("variance", ["independent", "constant", "time-varying"])
def test_the_likelihood_is_that_of_an_interpolated_offset(train, variance):
    values, knots = np.array([0.3, -0.2, 0.5]), np.quantile(np.unique(train["x"]), [0, 0.5, 1])
    table = oracles.model(train, variance, "y ~ f(x, k=3)", priors={"f(x)": lambda at: values})
    plain = oracles.model(
        train.assign(z=np.interp(train["x"], knots, values)), variance, "y ~ offset(z)"
    )
    dynamics = {"independent": {}, "constant": {"p": 0.7}, "time-varying": {"p": 0.7, "q": 0.8}}[
        variance
    ]
    expected = plain.loglik([0.1], 2.0, **dynamics)
    assert table.loglik([0.1], 2.0, **dynamics, terms={"f(x, k=3)": values}) == pytest.approx(
        expected
    )
    if variance != "time-varying":
        held = pm.do(table.pymc_model, {"eta": [0.1], "beta0": 2.0, **dynamics})
        assert held.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected)


def test_a_falling_table_quotes_falling_prices_after_saving(monotone, tmp_path):
    fit, later = monotone
    effects = fit.effects("f(excess)")
    assert effects.index.tolist() == EXCESSES.tolist()
    assert effects.loc[10_000, "lower"] < (500 / 10_000) ** 0.3 < effects.loc[10_000, "upper"]
    fit.save(tmp_path / "fit.nc")
    excess = [400, 500, 700, 1000, 2500, 5000, 10_000, 20_000]
    risks = later.iloc[[0] * 8].assign(id=list("abcdefgh"), excess=excess).reset_index()
    prices = hf.load(tmp_path / "fit.nc").premiums(risks, 100)
    assert (np.diff(prices["premium"][1:-1]) < 0).all()
    assert prices["extrapolated"].tolist() == [True, *[False] * 6, True]
    pd.testing.assert_frame_equal(prices, fit.premiums(risks, 100))


def test_its_fit_does_what_a_fit_does(monotone, tmp_path):
    fit, later = monotone
    assert "passed-over" not in [note.code for note in fit.warnings]
    tariff = fit.tariff(later, 100)
    assert tariff.gap["mean"] < 0.03
    assert tariff.relativities["excess"].loc["fire", "relativity"].is_monotonic_decreasing
    tariff.save(tmp_path / "tariff.xlsx")
    assert fit.total(later, random_seed=1).draws["total"].mean() == pytest.approx(
        fit.forecast(later)["mean"].sum(), rel=0.02
    )
    assert fit.update(later).states()["year"].max() == 2005
    assert fit.loo().n_data_points == 120
    assert len(oracles.drawn(hf.plots.effects(fit.effects("f(excess)")))) >= 4


def test_a_new_label_is_refused_and_a_prior_is_needed(train, test):
    fit = oracles.model(train, formula="y ~ f(kind)", priors={"f(kind)": pm.Normal.dist(0, 1)}).fit(
        "laplace"
    )
    with pytest.raises(hf.DataError, match=r"'kind' has a category.*'z'"):
        fit.forecast(test.assign(kind="z"))
    with pytest.raises(hf.DataError, match=r"f\(kind\) needs a prior"):
        oracles.model(train, formula="y ~ f(kind)")
    with pytest.raises(hf.DataError, match="interaction"):
        oracles.model(train, formula="y ~ x:f(kind)")


def test_a_severity_takes_a_table(tmp_path):
    rng = np.random.default_rng(0)
    claims = pd.DataFrame({"excess": np.resize(EXCESSES, 1200)})
    claims["Amount"] = rng.gamma(2, 500 * (500 / claims["excess"]) ** 0.3)
    model = hf.Severity(
        "Amount ~ f(excess)", claims, limit=1e5, priors={"f(excess)": falling, "tail_shape": 0.2}
    )
    fit = model.fit(**QUICK)
    fit.save(tmp_path / "severity.nc")
    costs = hf.load(tmp_path / "severity.nc").costs(claims.head(4))["severity"]
    np.testing.assert_allclose(costs, 1000 * (500 / EXCESSES) ** 0.3, rtol=0.15)
    assert fit.effects("f(excess)")["relativity"].is_monotonic_decreasing


@pytest.mark.slow
def test_a_falling_deductible_on_the_property_fund(data_folder):
    data = pd.read_csv(data_folder / "property_policies.csv")
    formula, past = (
        "Freq ~ EntityType + log(Coverage) + f(Deduct) + (1 | PolicyNum)",
        data["Year"] < 2010,
    )
    model = hf.Model(
        formula, data[past], entity="PolicyNum", time="Year", priors={"f(Deduct)": falling}
    )
    fit = model.fit(random_seed=1, progressbar=False)
    assert fit.score(data[~past])["log_score"] == pytest.approx(-1147.3, abs=1)
    assert fit.effects("f(Deduct)").loc[25_000, "relativity"] == pytest.approx(0.26, abs=0.03)
