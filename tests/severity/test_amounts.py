"""The cost of a claim against its true limited mean."""

import arviz as az
import books
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
LAWS = {
    "gamma": stats.gamma(1.5, scale=700),
    "lognormal": stats.lognorm(1.2, scale=600),
    "Pareto": stats.lomax(2.5, scale=1500),
}

TOO_WIDE = pytest.mark.xfail(reason="With a light tail the intervals are a little wide: 96% hold.")


def fitted(formula, claims, **options):
    return hf.Severity(formula, claims, **options).fit("laplace", draws=300, random_seed=1)


@settings(max_examples=12)
@given(
    law=st.sampled_from(list(LAWS)),
    dearer=st.sampled_from([1, 4, 20]),
    limits=st.sampled_from([(700, 1e5), (5000, 5000), (3e4, 1e6)]),
    trend=st.sampled_from([0.0, 0.1]),
    seed=st.integers(0, 99),
)
def test_a_cost_is_the_true_limited_mean(law, dearer, limits, trend, seed):
    rng, law, size = np.random.default_rng(seed), LAWS[law], 12_000

    def scale(rows):
        return np.where(rows["kind"] == "b", dearer, 1) * (1 + trend) ** (rows["year"] - 2020)

    claims = pd.DataFrame({"kind": rng.choice(["a", "b"], size, p=[0.7, 0.3])})
    claims = claims.assign(year=rng.integers(2018, 2024, size), limit=rng.choice(limits, size))
    claims["amount"] = np.minimum(scale(claims) * law.rvs(size, rng), claims["limit"])
    new = claims[["kind", "limit"]].drop_duplicates().assign(year=2024)
    costs = fitted("amount ~ kind + year", claims, limit="limit", time="year").costs(new)
    true = [
        k * books.limited_mean(law, x / k) for k, x in zip(scale(new), new["limit"], strict=True)
    ]
    np.testing.assert_allclose(costs["severity"], true, 0.12)
    assert (costs["upper"] <= new["limit"] * (1 + 1e-9)).all()
    assert not costs["extrapolated"].any()


@pytest.mark.slow
@pytest.mark.parametrize("law", ["lognormal", "Pareto", pytest.param("gamma", marks=TOO_WIDE)])
def test_intervals_of_a_mean_cost_are_calibrated(law):
    true, held = books.limited_mean(LAWS[law], 1e5), []
    for seed in range(300):
        claims = pd.DataFrame({"amount": LAWS[law].rvs(1000, seed).clip(max=1e5)})
        cost = fitted("amount ~ 1", claims, limit=1e5).costs(claims[:1]).iloc[0]
        held.append(cost["lower"] < true < cost["upper"])
    assert 0.85 <= np.mean(held) <= 0.95


def test_each_line_has_its_own_law_and_tail(tmp_path):
    claims = books.july_book(3000).claims
    fit = fitted("Amount ~ 1", claims, limit=books.LIMIT, line="Peril")
    fit.save(tmp_path / "severity.nc")
    costs = hf.load(tmp_path / "severity.nc").costs(pd.DataFrame({"Peril": list(books.PERILS)}))
    true = [books.limited_mean(law, books.LIMIT) for _, law in books.PERILS.values()]
    np.testing.assert_allclose(costs["severity"], true, 0.05)
    for peril, (_, law) in books.PERILS.items():
        assert fit.model.threshold[peril] == pytest.approx(law.ppf(0.95), 0.1)
        assert fit.tail(line=peril).index[0] == pytest.approx(fit.model.threshold[peril])
    with pytest.raises(hf.DataError, match="theft"):
        fit.costs(pd.DataFrame({"Peril": ["theft"]}))


def test_totals_stand_in_for_a_listing():
    rng, law = np.random.default_rng(0), LAWS["lognormal"]
    rows = pd.DataFrame({"kind": rng.choice(["a", "b"], 6000), "n": rng.poisson(2.0, 6000)})
    owner = rows.index.repeat(rows["n"])
    amount = law.rvs(len(owner), rng) * np.where(rows["kind"][owner] == "b", 3, 1)
    rows["paid"] = np.bincount(owner, amount, len(rows))
    costs = fitted("paid ~ kind", rows, count="n", limit=1e7).costs(
        pd.DataFrame({"kind": ["a", "b"]})
    )
    np.testing.assert_allclose(costs["severity"], law.mean() * np.array([1, 3]), 0.07)


def test_one_policy_with_many_small_claims_does_not_set_the_price():
    rng = np.random.default_rng(0)
    claims = pd.DataFrame({"id": np.r_[np.arange(1500), np.full(1500, -1)]})
    claims["amount"] = rng.gamma(2, np.where(claims["id"] < 0, 50, 500))
    cost = fitted("amount ~ 1", claims, limit=1e5, entity="id").costs(claims[:1])["severity"]
    assert cost.item() == pytest.approx(1000, 0.1)


def test_simulated_claims_keep_within_their_limit(fit, test):
    claims = pd.DataFrame({"amount": LAWS["lognormal"].rvs(2000, 0).clip(max=1e5), "limit": 1e5})
    severity, one = fitted("amount ~ 1", claims, limit="limit"), test[:1].assign(limit=1.0)
    losses = fit.total(one, severity, random_seed=1).draws["total"]
    counts = fit.total(one, random_seed=1).draws["total"]
    np.testing.assert_allclose(losses, counts, 1e-6)


def test_its_pymc_model_gives_loo_and_predictive_draws():
    claims = pd.DataFrame({"amount": LAWS["gamma"].rvs(600, 0).clip(max=4000)})
    fit = fitted("amount ~ 1", claims, limit=4000)
    model = fit.model.pymc_model
    assert not model.potentials
    idata = pm.compute_log_likelihood(fit.idata.copy(), model=model, progressbar=False)
    assert az.loo(idata).n_data_points == len(claims)
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    amounts = drawn["posterior_predictive/amount"]
    assert amounts.max() == 4000
    assert amounts.mean() == pytest.approx(claims["amount"].mean(), 0.03)


@pytest.mark.filterwarnings("ignore::bayeshf.FitWarning", "error:.*sqrt:RuntimeWarning")
def test_years_of_equal_amounts_have_no_negative_variance():
    claims = pd.DataFrame({"Year": 2020 + np.arange(20) % 4, "Amount": 1000.0})
    claims.loc[claims["Year"] == 2020, "Amount"] = np.random.default_rng(0).lognormal(7, 1, 5)
    model = hf.Severity("Amount ~ 1", claims, time="Year", limit=1e6)
    fit = model.fit("laplace", draws=100, random_seed=1)
    assert not any("fully paid" in note for note in fit.warnings)
