"""The fit of the amounts against SciPy and statsmodels, and what it refuses."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import bayeshf as hf
from bayeshf.severity import pareto

pytestmark = pytest.mark.filterwarnings("error::bayeshf.FitWarning")


def listing(size=4000, seed=0):
    rng = np.random.default_rng(seed)
    claims = pd.DataFrame(
        {"kind": rng.choice(["a", "b"], size), "x": rng.normal(size=size), "limit": 2e5}
    )
    ordinary = rng.gamma(2, 500 * np.exp(0.4 * (claims["kind"] == "b") + 0.2 * claims["x"]))
    large = 20_000 + stats.genpareto.rvs(0.6, scale=30_000, size=size, random_state=rng)
    return claims.assign(amount=np.minimum(np.where(rng.random(size) < 0.1, large, ordinary), 2e5))


@pytest.mark.parametrize("shape", [0.01, 0.5, 1.0, 1.7])
def test_the_cut_tail_matches_scipy(shape):
    tail, excess = stats.genpareto(shape, scale=3.0), np.array([0.5, 40.0])
    expected = [tail.expect(lambda z, k=k: z**k, ub=40) + 40**k * tail.sf(40) for k in (1, 2)]
    assert pareto.cut_moments(np.array(40.0), np.array(3.0), np.array(shape)) == pytest.approx(
        expected, 1e-7
    )
    terms = pareto.log_terms(excess, np.array([1, 0]), 3.0, shape)
    assert terms == pytest.approx([tail.logpdf(0.5), tail.logsf(40)])


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_fit_matches_statsmodels_and_scipy(method):
    claims = listing()
    fit = hf.Severity("amount ~ kind + x", claims, limit="limit", threshold=20_000).fit(
        method, random_seed=1, progressbar=False
    )
    table, gamma = fit.summary(), sm.families.Gamma(sm.families.links.Log())
    relative = np.ones(len(claims))
    for _ in range(20):  # each claim's cap follows its fitted scale
        capped = claims.assign(amount=claims["amount"].clip(upper=20_000 * relative))
        glm = smf.glm("amount ~ kind + x", capped, family=gamma).fit()
        relative = glm.fittedvalues / stats.gmean(glm.fittedvalues)
    large = claims["amount"] > 20_000 * relative
    excess = (claims["amount"] / relative)[large] - 20_000
    censored = stats.CensoredData.right_censored(
        excess.to_numpy(), (claims["amount"] >= 2e5)[large].to_numpy()
    )
    shape, _, scale = stats.genpareto.fit(censored, 0.5, floc=0, scale=30_000)
    expected = {
        **glm.params,
        "tail_share": len(excess) / len(claims),
        "tail_scale": scale,
        "tail_shape": shape,
    }
    assert fit.converged
    gaps = (table["estimate"] - pd.Series(expected)) / table["std_error"]
    assert (gaps[list(expected)].abs() < 0.3).all()
    costs = fit.costs(claims)
    assert costs["ordinary"].sum() == pytest.approx(capped["amount"].sum(), 0.01)
    assert costs["large_loading"].sum() == pytest.approx((excess * relative).sum(), 0.05)
    tail = fit.tail()
    assert tail["observed"].between(tail["lower"], tail["upper"]).mean() > 0.8
    assert np.isin(tail["observed"], oracles.drawn(hf.plots.tail(tail))).all()


@pytest.mark.slow
def test_the_pymc_model_has_the_same_posterior(tmp_path):
    claims = listing(500).assign(area=lambda d: d.index % 9, size=2.0)
    model = hf.Severity("amount ~ s(x, k=4) + (1 | area) + offset(log(size))", claims, limit=2e5)
    idata = pm.sample(
        500, chains=2, target_accept=0.9, model=model.pymc_model, random_seed=1, progressbar=False
    )
    fit = model.fit(random_seed=1, progressbar=False)
    ours, theirs = fit.summary(), oracles.quietly(model.from_idata, idata).summary()
    noise = ours["std_error"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * noise).all()
    fit.save(tmp_path / "severity.nc")
    loaded, new = hf.load(tmp_path / "severity.nc"), claims[:20].assign(area=range(20))
    pd.testing.assert_frame_equal(loaded.costs(new), fit.costs(new), check_exact=True)
    assert loaded.costs(new)["extrapolated"].tolist() == [False] * 9 + [True] * 11
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.effects("area"), fit.effects("area"))


def test_amounts_of_zero_or_less_are_refused_or_counted():
    claims = listing(300)
    claims.loc[[3, 8], "amount"] = 0, -50
    with pytest.raises(hf.DataError, match=r"0 or less in rows 3 \(0\), 8 \(-50\).*nonpositive"):
        hf.Severity("amount ~ 1", claims)
    with pytest.warns(hf.FitWarning, match="2 of 300 claims are left out"):
        assert "2 left out" in repr(hf.Severity("amount ~ 1", claims, nonpositive="drop"))


def test_without_a_limit_the_results_say_what_they_assumed(fit, test):
    with (
        pytest.warns(hf.FitWarning, match="assumed to cost at most 2,000,000"),
        pytest.warns(hf.FitWarning, match="The tail expects"),  # the listing stops at 200,000
    ):
        severity = hf.Severity("amount ~ 1", listing()).fit("laplace", random_seed=1)
    with pytest.warns(hf.FitWarning, match="assumed to cost at most"):
        fit.total(test, severity)


def test_a_total_with_a_fixed_cost_says_what_it_leaves_out(fit, test):
    with pytest.warns(hf.FitWarning, match="leaves out the spread of amounts"):
        assert "spread of amounts" in repr(fit.total(test, 1000))
    assert not fit.total(test).warnings
    assert not fit.total(test, 1000, severity_cv=1).warnings


@pytest.mark.parametrize("large_share", [0.0, 0.06])
def test_each_segment_bears_its_own_large_claims(large_share, tmp_path):
    """Without a tail of their own, the large claims are nearly all of the dearer kind."""
    rng = np.random.default_rng(1)
    claims = pd.DataFrame({"kind": rng.choice(["a", "b"], 40_000)})
    ordinary = rng.exponential(np.where(claims["kind"] == "a", 1000, 3000))
    large = rng.random(len(claims)) < large_share
    claims["amount"] = np.where(large, 30_000 + rng.exponential(20_000, len(claims)), ordinary)
    fit = hf.Severity("amount ~ kind", claims, limit=1e6).fit("laplace", random_seed=1)
    costs = fit.costs(claims)
    expected = claims.groupby("kind")["amount"].mean()
    np.testing.assert_allclose(costs.groupby(claims["kind"])["severity"].mean(), expected, 0.04)
    fit.save(tmp_path / "severity.nc")
    pd.testing.assert_frame_equal(hf.load(tmp_path / "severity.nc").costs(claims[:9]), costs[:9])


def test_thin_levels_do_not_earn_a_loading_by_their_own_large_claims():
    rng = np.random.default_rng(0)
    claims = pd.DataFrame(
        {"area": rng.integers(40, size=1200), "amount": rng.lognormal(7, 1.3, 1200)}
    )
    fit = hf.Severity("amount ~ C(area)", claims, limit=1e7).fit("laplace", random_seed=1)
    costs = fit.costs(claims)
    assert np.log(costs["large_loading"] / costs["ordinary"]).std() < 0.01


@pytest.mark.parametrize("column", ["amount", "x", "kind", "limit"])
def test_draws_from_other_claims_are_refused(column):
    claims = listing(400).assign(limit=lambda d: 2e5 + 1000 * d.index)
    other = claims.assign(**{column: claims[column].to_numpy()[::-1]})
    ours, theirs = (hf.Severity("amount ~ kind + x", c, limit="limit") for c in (claims, other))
    idata = oracles.quietly(ours.fit, "laplace", random_seed=1).idata
    oracles.quietly(ours.from_idata, idata)
    with pytest.raises(hf.DataError, match="sampled from other"):
        theirs.from_idata(idata)


def test_amounts_without_an_ordinary_spread_are_refused():
    with pytest.raises(hf.DataError, match=r"100% of the claims.*units"):
        hf.Severity("amount ~ 1", listing(300), threshold=5)
    with pytest.raises(hf.DataError, match="is 250 in every claim"):
        hf.Severity("amount ~ 1", listing(300).assign(amount=250))
