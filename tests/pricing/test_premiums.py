import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import bayeshf as hf


@pytest.fixture
def newcomers(train):
    """With one draw, a new policy's count is NB with size 2 and mean 3."""
    model = oracles.model(train, "shared")
    fit = oracles.with_draws(model, eta=[[np.log(3), 0, 0, 0]], beta0=[2])
    ids = [f"new{i}" for i in range(4)]
    return fit, pd.DataFrame(
        {"id": ids, "year": 2006, "kind": list("aabb"), "x": 0.0, "years": 1.0}
    )


def test_each_principle(newcomers):
    fit, new = newcomers
    count = oracles.nb(2, 3)
    table = fit.premiums(new, 100, loading=0.2).iloc[0]
    assert (table["pure_premium"], table["premium"]) == pytest.approx((300, 360))
    assert (table["lower"], table["upper"]) == pytest.approx(
        stats.gamma(2, scale=150).interval(0.9)
    )
    sd = 100 * np.sqrt(count.var() + 0.5**2 * count.mean())
    loaded = fit.premiums(new, 100, severity_cv=0.5, principle="standard-deviation", loading=0.1)
    assert loaded["premium"].iloc[0] == pytest.approx(300 + 0.1 * sd)
    fixed = fit.premiums(new, 100, principle="quantile", quantile=0.9)
    assert fixed["premium"].iloc[0] == 100 * count.ppf(0.9)
    x = fit.premiums(new, 100, severity_cv=0.5, principle="quantile", quantile=0.9)["premium"].iloc[
        0
    ]
    n = np.arange(1, 200)
    assert count.pmf(0) + count.pmf(n) @ stats.gamma.cdf(x, 4 * n, scale=25) == pytest.approx(
        0.9, 1e-5
    )


def test_caps_and_a_severity_column(fit, test):
    new = test.assign(cost=np.arange(len(test)) + 1.0)
    table, forecast = fit.premiums(new, "cost", min_factor=0.8, max_factor=1.2), fit.forecast(new)
    np.testing.assert_allclose(table["pure_premium"], forecast["mean"] * new["cost"])
    expected = forecast["prior_mean"] * forecast["factor"].clip(0.8, 1.2) * new["cost"]
    np.testing.assert_allclose(table["premium"], expected)
    assert {0.8, 1.2} < set(table["capped_factor"])


def test_var_and_tvar_of_a_known_total(newcomers):
    fit, new = newcomers
    found = fit.total(new, by="kind", random_seed=1).summary(0.9).loc["a"]
    total = oracles.nb(4, 6)  # two independent policies
    assert found["mean"] == pytest.approx(6, abs=4 * total.std() / 4000**0.5)
    assert found["VaR"] == total.ppf(0.9)
    assert found["TVaR"] == pytest.approx(total.ppf(np.linspace(0.9, 1, 10_001)[:-1]).mean(), 0.04)


def test_the_total_carries_the_shared_parameters(train):
    fit = oracles.with_draws(
        oracles.model(train, "shared"), eta=[[0, 0, 0, 0], [1, 0, 0, 0]], beta0=[50, 50]
    )
    new = pd.DataFrame({"id": range(500), "year": 2006, "kind": "a", "x": 0.0, "years": 1.0})
    found = fit.total(new, 10, severity_cv=1, random_seed=1).summary().iloc[0]
    assert found["sd"] == pytest.approx(10 * 500 * (np.e - 1) / 2, 0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"severity": -1}, "severity must be a number"),
        ({"severity": "cots"}, "'cots' .the severity. is not in"),
        ({"severity": 1, "principle": "mean"}, "Unknown principle"),
        ({"severity": 1, "min_factor": 2, "max_factor": 1}, "is above max_factor"),
        ({"severity": 1, "principle": "quantile", "quantile": 95}, "between 0 and 1"),
    ],
)
def test_wrong_options_are_refused(newcomers, options, message):
    with pytest.raises(hf.DataError, match=message):
        newcomers[0].premiums(newcomers[1], **options)
