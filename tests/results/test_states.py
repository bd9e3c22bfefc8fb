"""States and explanations."""

import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import FREE, HAND
from scipy import stats

import bayeshf as hf


def hand_fit(variance):
    model = hf.Model("y ~ 1", HAND, entity=None, time="t", exposure="rate", variance=variance)
    free = {name: [value] for name, value in FREE[variance].items()}
    return oracles.with_draws(model, eta=[[0]], beta0=[1.5], **free)


@pytest.mark.parametrize("variance", FREE)
def test_the_smoother_matches_importance_sampling(variance):
    """Θ is simulated forward with the observed counts in the recursion, and then weighted."""
    rng, n, free = np.random.default_rng(0), 400_000, FREE[variance]
    history = dict(zip(HAND.t, zip(HAND.y, HAND.rate, strict=True), strict=True))
    states = oracles.walk(history, 6, variance, 1.5, **free)
    p = 0.0 if variance == "independent" else free.get("p", 1.0)
    theta, paths, weight = rng.gamma(1.5, 1 / 1.5, n), [], np.ones(n)
    for t in range(1, 6):
        count, rate = history.get(t, (0, 0))
        paths.append(theta)
        weight *= stats.poisson.pmf(count, rate * theta)
        alpha, beta = states[t][0] + count, states[t][1] + rate
        q = states[t + 1][1] / beta
        kept = p * q if p * q in (0, 1) else rng.beta(p * q * alpha, (1 - p * q) * alpha, n)
        theta = theta * kept / q + rng.gamma(q * (1 - p) * beta, 1 / (q * beta), n)
    mean = np.average(paths, axis=1, weights=weight)
    sd = np.sqrt(np.average(np.square(paths), axis=1, weights=weight) - mean**2)
    found = hand_fit(variance).states("smoothed")
    assert found["mean"].to_numpy() == pytest.approx(mean, abs=0.006)
    assert found["sd"].to_numpy() == pytest.approx(sd, abs=0.006)
    for end, level in (("lower", 0.05), ("upper", 0.95)):
        below = np.average(paths <= found[[end]].to_numpy(), axis=1, weights=weight)
        assert below == pytest.approx(level, abs=4 * np.sqrt(0.05 * 0.95 / 2000))


def test_predicted_and_filtered_states_are_the_gammas_of_the_recursion():
    history = dict(zip(HAND.t, zip(HAND.y, HAND.rate, strict=True), strict=True))
    alpha, beta = np.array(list(oracles.walk(history, 5, "bounded", 1.5, 0.7, 0.8).values())).T
    gammas = {
        "predicted": stats.gamma(alpha, scale=1 / beta),
        "filtered": stats.gamma(
            np.add(alpha, [0, 3, 0, 1, 0]), scale=1 / np.add(beta, [0.7, 1.2, 0, 0.5, 1])
        ),
    }
    for kind, gamma in gammas.items():
        found = hand_fit("bounded").states(kind)
        assert found["t"].tolist() == [1, 2, 3, 4, 5]
        expected = np.transpose([gamma.mean(), gamma.std(), *gamma.interval(0.9)])
        np.testing.assert_allclose(found[["mean", "sd", "lower", "upper"]], expected, 1e-9)


def test_an_entitys_states_do_not_depend_on_the_others(three_draws):
    fit, _ = three_draws
    everyone, one = fit.states("smoothed"), fit.states("smoothed", entities=["P007"])
    np.testing.assert_allclose(everyone.query("id == 'P007'")[["mean", "sd"]], one[["mean", "sd"]])
    last = everyone.groupby("id").tail(1).index
    np.testing.assert_allclose(everyone.loc[last, "mean"], fit.states("filtered").loc[last, "mean"])
    with pytest.raises(hf.DataError, match="no entity nobody"):
        fit.states(entities=["nobody"])


def test_an_explanation_adds_up_to_the_forecast(fit, test):
    new = pd.concat(
        [test, test.assign(year=2008), test.head(1).assign(id="new")], ignore_index=True
    )
    sums = fit.explain(new).groupby(level=0)[["weight", "contribution"]].sum()
    np.testing.assert_allclose(sums["weight"], 1, 1e-12)
    np.testing.assert_allclose(sums["contribution"], fit.forecast(new)["factor"], 1e-12)


def test_the_shared_class_has_buhlmann_straub_weights():
    lines = hand_fit("shared").explain(pd.DataFrame({"t": [6], "rate": [1.0]}))
    assert lines["source"].tolist() == ["prior", 1, 2, 4, 5]
    assert lines["weight"].to_numpy() == pytest.approx(
        np.r_[1.5, HAND.rate] / (1.5 + HAND.rate.sum())
    )


def test_bonus_malus_follows_the_recursion():
    table = hand_fit("constant").bonus_malus(rate=0.2, claims=[0, 2], periods=3, claim_free=1)
    for claims in (0, 2):
        history = {t: (claims * (t == 1), 0.2) for t in range(5)}
        states = oracles.walk(history, 4, "constant", 1.5, 0.7)
        assert table.loc[claims].tolist() == pytest.approx(
            [np.divide(*states[t]) for t in (2, 3, 4)]
        )


def test_bonus_malus_with_dispersion_is_that_of_the_average_risk():
    rows = pd.concat([HAND.assign(id=size, size=size) for size in (1.0, 2.0, 6.0)])
    model = hf.Model("y ~ 1", rows, entity="id", time="t", exposure="rate", dispersion="~ size")
    fit = oracles.with_draws(model, eta=[[0]], beta0=[1.5], p=[0.7], dispersion=[[0.4]])
    pd.testing.assert_frame_equal(fit.bonus_malus(0.2), hand_fit("constant").bonus_malus(0.2))
