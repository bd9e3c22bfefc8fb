import math

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import FREE, HAND, HAND_RESULTS
from scipy import stats

import bayeshf as hf
from bayeshf.core.classes import variance_class
from bayeshf.core.recursion import nb_logpmf


def hand_model(variance, rows=HAND):
    return hf.Model("y ~ 1", rows, entity=None, time="t", exposure="rate", variance=variance)


@pytest.mark.parametrize("variance", FREE)
def test_hand_worked_case(variance):
    loglik, mean = HAND_RESULTS[variance]
    assert hand_model(variance).loglik([0], 1.5, **FREE[variance]) == pytest.approx(
        loglik, abs=1e-9
    )
    draws = {name: [value] for name, value in FREE[variance].items()}
    fit = oracles.with_draws(hand_model(variance, HAND[:3]), eta=[[0]], beta0=[1.5], **draws)
    assert fit.forecast(HAND[3:])["mean"].item() == pytest.approx(mean, abs=1e-9)


@given(
    st.sampled_from(list(FREE)),
    st.integers(0, 1000),
    st.floats(0.05, 50),
    st.floats(0, 1),
    st.floats(0.05, 1),
)
def test_loglik_matches_scipy(variance, seed, beta0, p, q):
    data, eta = oracles.panel(12, seed=seed, level=1), [0.5, -0.2, 0.3, 0.4]
    free = {name: {"p": p, "q": q}[name] for name in FREE[variance]}
    expected = oracles.entity_logliks(data, eta, variance, beta0, **free).sum()
    assert oracles.model(data, variance).loglik(eta, beta0, **free) == pytest.approx(
        expected, 1e-10
    )


def test_time_varying_q_follows_the_calendar(train):
    q, eta = {2001: 0.9, 2002: 0.3, 2003: 1.0, 2004: 0.6}, [0.1, 0.2, 0.3, 0.4]
    expected = oracles.entity_logliks(train, eta, "time-varying", 1.1, p=0.7, q=q).sum()
    found = oracles.model(train, "time-varying").loglik(eta, 1.1, 0.7, list(q.values()))
    assert found == pytest.approx(expected, 1e-12)


def test_converging_is_bounded_with_a_constant_rate(train):
    with pytest.raises(hf.DataError, match=r"'x' changes within an entity.*bounded"):
        oracles.model(train, "converging")
    steady = train.assign(years=1.0, x=train.groupby("id")["x"].transform("first"))
    values = [
        oracles.model(steady, v).loglik([0] * 4, 1, 0.7, 0.8) for v in ("converging", "bounded")
    ]
    assert values[0] == values[1]


def test_a_claim_after_a_thousand_zeros_has_its_exact_probability():
    """α is q^1000 beta0 there, which is far below the smallest double."""
    rows = {"t": range(1001), "y": [0] * 1000 + [1], "rate": 1.0}
    log_alpha, beta, total = math.log(1.5), 1.5, 0.0
    for _ in range(1000):
        total -= math.exp(log_alpha) * math.log1p(1 / beta)
        log_alpha, beta = log_alpha + math.log(0.3), 0.3 * (beta + 1)
    total += log_alpha - math.log1p(beta)
    model = hand_model("increasing", pd.DataFrame(rows))
    assert model.loglik([0], 1.5, q=0.3) == pytest.approx(total, 1e-12)


def test_the_poisson_limit_keeps_its_precision():
    count, size = np.array([0.0, 1, 2, 40]), np.full((4, 1), 1e14)
    assert nb_logpmf(count, size, 3 / size)[:, 0] == pytest.approx(
        stats.poisson.logpmf(count, 3), 1e-9
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"beta0": 0, "p": 0.5}, "beta0 must be positive"),
        ({"beta0": 1, "p": 1.5}, "between 0 and 1"),
        ({"beta0": 1}, "needs a value for p"),
        ({"beta0": 1, "p": 0.5, "q": 0.5}, "sets q itself"),
    ],
)
def test_parameters_outside_the_class_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        hand_model("constant").loglik([0], **arguments)


def test_a_misspelt_class_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'constant'"):
        variance_class("constnat")
