"""`hf.HarveyFernandes` in users' own models."""

import numpy as np
import oracles
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles import FREE, HAND, HAND_RESULTS

import bayeshf as hf

INTERPRETED = "FAST_COMPILE"  # most of these graphs run once, and compiling would take longer


@pytest.mark.parametrize("variance", FREE)
def test_hand_worked_case(variance):
    dist = hf.HarveyFernandes.dist(HAND.rate, 1.5, time=HAND.t, variance=variance, **FREE[variance])
    logp = pm.logp(dist, HAND.y.to_numpy()).eval(mode=INTERPRETED)
    assert logp == pytest.approx([HAND_RESULTS[variance][0]], abs=1e-9)


@pytest.mark.parametrize(("variance", "expected"), oracles.REPEATS_LOGLIK.items())
def test_several_rows_in_a_period(variance, expected):
    rows = oracles.REPEATS.iloc[[4, 0, 2, 3, 1]]
    dist = hf.HarveyFernandes.dist(
        rows.rate, 1.5, time=rows.t, variance=variance, repeats="shared", **FREE[variance]
    )
    assert pm.logp(dist, rows.y.to_numpy()).eval(mode=INTERPRETED) == pytest.approx(
        [expected], abs=1e-9
    )


def test_parameters_may_differ_by_entity_and_step():
    data, eta = oracles.panel(15, level=1.5, missing=0.4), [1, 0.2, 0.3, 0.4]
    rng, histories = np.random.default_rng(0), oracles.histories(data, eta)
    beta0, p = rng.uniform(0.3, 1, (2, len(histories)))
    q = rng.uniform(0.3, 1, 5)
    rate = oracles.rates(data, eta)
    dist = hf.HarveyFernandes.dist(
        rate, beta0, entity=data.id, time=data.year, q_star=p[:, None] * q, q_star_star=q
    )
    by_year = dict(enumerate(q, 2001))
    expected = [
        oracles.history_loglik(history, "time-varying", beta0[i], p=p[i], q=by_year)
        for i, history in enumerate(histories.values())
    ]
    assert pm.logp(dist, data.y.to_numpy()).eval(mode=INTERPRETED) == pytest.approx(expected, 1e-10)


def test_gradients_by_entity_match_finite_differences():
    data = oracles.panel(4, level=1, missing=0.3)
    x = pt.dvector(shape=(8 + len(data),))
    dist = hf.HarveyFernandes.dist(
        x[8:], x[:4], entity=data.id, time=data.year, variance="constant", p=x[4:8, None]
    )
    logp = pm.logp(dist, data.y.to_numpy()).sum()
    function = pytensor.function([x], [logp, pt.grad(logp, x)], mode=INTERPRETED)
    at = np.random.default_rng(1).uniform(0.3, 0.9, 8 + len(data))
    slopes = [(function(at + h)[0] - function(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(at))]
    assert function(at)[1] == pytest.approx(slopes, abs=1e-6)


def test_rows_with_a_zero_rate_are_not_observed():
    padded = hf.HarveyFernandes.dist([0, 0, 0.7, 1.2, 0, 0.5, 1.0, 0], 1.5, p=0.7, q=0.8)
    logp = pm.logp(padded, [0, 0, 0, 3, 0, 1, 0, 0]).eval(mode=INTERPRETED)
    assert logp == pytest.approx([HAND_RESULTS["bounded"][0]], abs=1e-9)


def test_draws_feed_simulated_counts_back_and_never_observed_ones():
    n, rate = 40_000, np.array([0.7, 1.2, 0.5])
    with pm.Model():
        hf.HarveyFernandes(
            "y",
            np.tile(rate, n),
            1.5,
            entity=np.repeat(np.arange(n), 3),
            time=np.tile([1, 2, 4], n),
            p=0.7,
            q=0.8,
            observed=np.full(3 * n, 50),
        )
        draws = (
            pm.sample_prior_predictive(1, random_seed=1).prior_predictive["y"].values.reshape(n, 3)
        )
    for counts in ((0, 0, 0), (1, 2, 0), (0, 1, 1), (2, 2, 1)):
        history = dict(zip((1, 2, 4), zip(counts, rate, strict=True), strict=True))
        chance = np.exp(oracles.history_loglik(history, "bounded", 1.5, p=0.7, q=0.8))
        assert (draws == counts).all(axis=1).mean() == pytest.approx(
            chance, abs=4 * np.sqrt(chance / n)
        )


def test_mistakes_are_refused():
    with pytest.raises(hf.DataError, match="repeats a period"):
        hf.HarveyFernandes.dist([1, 1], 1, entity=["a", "a"], time=[1, 1], variance="shared")
    with pytest.raises(ValueError, match="Axis 0 of beta0"):
        hf.HarveyFernandes.dist([1, 1], [1, 1, 1], entity=["a", "b"], variance="shared")
    with pm.Model(), pytest.raises(hf.DataError, match="not a whole number"):
        hf.HarveyFernandes("y", [1, 1], 1, variance="shared", observed=[0.5, 1])
