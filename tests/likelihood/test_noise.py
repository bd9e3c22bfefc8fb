"""The white noise on each period's rate, against hand values, a plain loop and simulation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import quietly, with_draws
from scipy import integrate, stats

import bayeshf as hf

BY_HAND = pd.DataFrame({"t": [1, 2, 4, 5], "y": [0, 3, 1, 0], "rate": [0.7, 1.2, 0.5, 1.0]})
ROLES = {"entity": "id", "time": "t"}


def step(alpha, beta, y, rate, beta0, p, v):
    """Take in a count, and go on to the next period, in the constant class."""
    w = 1 / (1 + v * rate)
    alpha, beta = alpha + w * y, beta + w * rate
    q = beta0 / (p**2 * beta0 + (1 - p**2) * beta)
    return q * (p * alpha + (1 - p) * beta), q * beta


def law(alpha, beta, rate, v):
    size = alpha / (1 + v * (alpha + 1))
    return stats.nbinom(size, size / (size + rate * alpha / beta))


def simulated(entities, periods, rate=3.0, start=(2.0, 2.0), p=0.9, v=0.5, seed=0):
    rng, counts = np.random.default_rng(seed), []
    alpha, beta = (np.full(entities, each) for each in start)
    for _ in range(periods):
        counts.append(law(alpha, beta, rate, v).rvs(random_state=rng))
        alpha, beta = step(alpha, beta, counts[-1], rate, 2.0, p, v)
    return pd.DataFrame(counts).rename_axis(index="t", columns="id").stack().reset_index(name="y")


@pytest.mark.parametrize(
    ("variance", "free", "loglik", "mean"),
    [
        ("shared", {}, -5.7527785402, 1.3316710374),
        ("bounded", {"p": 0.7, "q": 0.8}, -5.6368317245, 1.2477445158),
        ("constant", {"p": 0.7}, -5.6292166196, 1.2368335635),
    ],
)
def test_the_values_by_hand(variance, free, loglik, mean):
    options = {"entity": None, "time": "t", "exposure": "rate", "variance": variance, "noise": True}
    model = hf.Model("y ~ 1", BY_HAND, **options)
    assert model.loglik([0], 1.5, **free, terms={"noise": 0.4}) == pytest.approx(loglik, abs=1e-9)
    values = {name: [value] for name, value in (free | {"beta0": 1.5, "noise": 0.4}).items()}
    fit = with_draws(hf.Model("y ~ 1", BY_HAND[:3], **options), eta=[[0.0]], **values)
    assert fit.forecast(BY_HAND[3:])["mean"].item() == pytest.approx(mean, abs=1e-9)
    assert fit.explain(BY_HAND[3:]).contribution.sum() == pytest.approx(mean, abs=1e-9)
    past = {"time": BY_HAND.t[:3], "variance": variance, "noise": 0.4, **free}
    with pm.Model() as own:
        y = hf.HarveyFernandes("y", BY_HAND.rate[:3], 1.5, observed=BY_HAND.y[:3], **past)
        later = hf.conditional("later", y, rate=[1.0], time=[5])
    both = pm.logp(y, BY_HAND.y[:3]).sum() + pm.logp(later, [0]).sum()
    assert both.eval(mode="FAST_COMPILE") == pytest.approx(loglik, abs=1e-9)
    assert own["later_mean"].eval(mode="FAST_COMPILE").item() == pytest.approx(mean, abs=1e-9)


def test_the_permanent_factor_is_inside_the_weight():
    def density(z):
        alpha = beta = 1.5
        total, u = 1.0, np.exp(0.8 * z - 0.32)
        for y, rate in zip([0, 3, 0, 1, 0], u * np.array([0.7, 1.2, 0, 0.5, 1.0]), strict=True):
            total *= law(alpha, beta, rate, 0.4).pmf(y)
            alpha, beta = step(alpha, beta, y, rate, 1.5, 0.7, 0.4)
        return total * stats.norm.pdf(z)

    data = pd.concat([BY_HAND.assign(id=name) for name in "ab"])
    model = hf.Model("y ~ 1 + (1 | id)", data, **ROLES, exposure="rate", noise=True)
    found = model.loglik([0], 1.5, 0.7, terms={"noise": 0.4, "id_sd": 0.8})
    assert found / 2 == pytest.approx(np.log(integrate.quad(density, -8, 8)[0]), abs=1e-5)


def test_rows_of_a_period_share_their_noise():
    halves = pd.concat([BY_HAND.assign(rate=BY_HAND.rate / 2, y=y) for y in (BY_HAND.y, 0)])
    options = {"entity": None, "time": "t", "exposure": "rate", "repeats": "shared", "noise": True}
    found = hf.Model("y ~ 1", halves, **options).loglik([0], 1.5, 0.7, terms={"noise": 0.4})
    assert found == pytest.approx(-5.6292166196 + 4 * np.log(0.5))


def test_the_scan_and_the_kernel_agree_in_their_gradients():
    data = simulated(20, 8)
    model = hf.Model("y ~ 1", data, **ROLES, noise=True)
    point = np.array([1.0, 1.7, 0.8, 0.3])
    with pm.Model() as own:
        x = pm.Flat("x", shape=4)
        keys = {"entity": data.id, "time": data.t, "variance": "constant", "observed": data.y}
        hf.HarveyFernandes("y", np.ones(160) * x[0].exp(), x[1], p=x[2], noise=x[3], **keys)

    def kernel(x):
        return model.loglik(x[:1], x[1], x[2], terms={"noise": x[3]})

    slopes = [(kernel(point + h) - kernel(point - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(own.compile_dlogp()({"x": point}), slopes, rtol=1e-5)


def test_moments_quantiles_and_totals_far_ahead_are_those_of_the_recursion():
    past = pd.DataFrame({"id": 0, "t": [0, 1], "y": [9, 4]})
    model = hf.Model("y ~ 1", past, **ROLES, noise=True)
    fit = with_draws(model, eta=[[np.log(3)]], beta0=[2.0], p=[0.9], noise=[0.5])
    state = step(*step(2.0, 2.0, 9, 3.0, 2.0, 0.9, 0.5), 4, 3.0, 2.0, 0.9, 0.5)
    paths = simulated(200_000, 6, start=state)
    table, by_period = fit.forecast(fit.future(6), quantiles=[0.8]), paths.groupby("t").y
    np.testing.assert_allclose(table["mean"], by_period.mean(), rtol=0.01)
    np.testing.assert_allclose(table.sd, by_period.std(), rtol=0.015)
    np.testing.assert_allclose(table.p_zero, by_period.agg(lambda y: (y == 0).mean()), atol=0.004)
    np.testing.assert_allclose(table["q0.8"], by_period.quantile(0.8), atol=1)
    total = fit.total(fit.future(6), random_seed=1).summary().loc["total"]
    assert total.sd == pytest.approx(paths.groupby("id").y.sum().std(), rel=0.06)


@pytest.mark.parametrize("method", ["mle", "laplace", "nuts"])
def test_a_fit_finds_the_noise_is_calibrated_and_is_saved(method, tmp_path):
    data = simulated(400, 24)
    options = {} if method == "mle" else {"draws": 300, "random_seed": 1}
    fit = quietly(hf.Model("y ~ 1", data[data.t < 20], **ROLES, noise=True).fit, method, **options)
    assert (fit.params["noise"], fit.params["p"]) == pytest.approx((0.5, 0.9), abs=0.05)
    fit.save(tmp_path / "fit.nc")
    opened, later = hf.load(tmp_path / "fit.nc"), data[data.t >= 20]
    table = opened.forecast(later, quantiles=[0.9])
    pd.testing.assert_frame_equal(table, fit.forecast(later, quantiles=[0.9]))
    assert (later.y < table["q0.9"]).mean() - 0.02 < 0.9 < (later.y <= table["q0.9"]).mean() + 0.02
    assert (later.y == 0).mean() == pytest.approx(table.p_zero.mean(), abs=0.025)
    updated = quietly(opened.update, later[later.t == 20])
    filtered = updated.states(entities=[0]).iloc[-1]
    factor = updated.forecast(later[(later.t == 21) & (later.id == 0)]).factor.item()
    assert factor == pytest.approx(1 + fit.params["p"] * (filtered["mean"] - 1), rel=0.01)


def test_loo_and_a_long_study_prefer_the_noise_that_is_there():
    data = simulated(60, 14)
    result = quietly(
        hf.study, data, formula="y ~ 1", **ROLES, classes=["shared", "constant"],
        method="laplace", draws=300, calendar="none", permanent=False,
    )  # fmt: skip
    assert result.comparison.index[0] == "noise"
    assert result.fit.states("smoothed", entities=[0])["mean"].gt(0).all()


def test_each_line_has_its_own_noise():
    lines = [simulated(150, 16, v=v, seed=n).assign(cover=n) for n, v in enumerate((0.1, 1.0))]
    model = hf.Model("y ~ 1", pd.concat(lines), **ROLES, line="cover", noise=True)
    np.testing.assert_allclose(model.fit("mle").params["noise"], [0.1, 1.0], rtol=0.35)


def test_what_cannot_have_a_noise_refuses():
    data = simulated(10, 4)
    with pytest.raises(ValueError, match="no memory"):
        hf.Model("y ~ 1", data, **ROLES, variance="independent", noise=True)
    with pytest.raises(ValueError, match="noise"):
        hf.Model("y ~ 1", data, **ROLES, noise=True).fit("two-step")
    with pytest.raises(ValueError, match="variance of 0 or more"):
        hf.HarveyFernandes.dist([1.0], 1.0, variance="shared", noise=-1)
