"""Going through a long history in turn gives what starting afresh in each period gives."""

import tracemalloc

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.special import softmax

import bayeshf as hf

GIVEN = {"beta0": 30.0, "p": 0.9}


def long_fit(exposure):
    rng, periods = np.random.default_rng(0), len(exposure)
    data = pd.DataFrame({"id": np.repeat(["a", "b"], periods), "year": [*range(periods)] * 2})
    data["years"] = np.tile(exposure, 2)
    data["y"] = rng.poisson(data["years"] * np.where(data["id"] == "a", 0.4, 3.0))
    data = data.drop([periods, periods + 1, 5])  # a late start, and a gap
    model = oracles.model(data, formula="y ~ 1 + (1 | id)")
    return data, oracles.with_draws(
        model, eta=[[0.0]], id_sd=[0.8], **{k: [v] for k, v in GIVEN.items()}
    )


@pytest.mark.parametrize("exposure", [[1.0] * 20, [0.1] * 10 + [200.0] * 10], ids=["level", "jump"])
def test_states_and_one_step_means_match_a_fine_grid(exposure):
    data, fit = long_fit(exposure)
    predicted, filtered = (
        fit.states(kind).set_index(["id", "year"]) for kind in ("predicted", "filtered")
    )
    for (name, year), count, rate in zip(
        data[["id", "year"]].values, data["y"], data["years"], strict=True
    ):
        seen = data[(data["id"] == name) & (data["year"] <= year)]
        history = {
            t: (y, e) for t, y, e in zip(seen["year"], seen["y"], seen["years"], strict=True)
        }
        factor, mass = oracles.on_grid([history], "constant", sigma=0.8, **GIVEN)
        scaled = {t: (y, e * factor) for t, (y, e) in history.items()}
        alpha, beta = oracles.walk(scaled, year, "constant", **GIVEN)[year]
        before = mass - oracles.nb(alpha, rate * factor * alpha / beta).logpmf(count)
        expected = softmax(before) @ (factor * alpha / beta)
        assert predicted.loc[(name, year), "mean"] == pytest.approx(expected, rel=2e-3)
        after = softmax(mass) @ (factor * (alpha + count) / (beta + rate * factor))
        assert filtered.loc[(name, year), "mean"] == pytest.approx(after, rel=2e-3)
    means = (
        data.join(predicted["mean"], on=["id", "year"])
        .eval("mean * years")
        .groupby(data["year"])
        .sum()
    )
    np.testing.assert_allclose(hf.checks.period_totals(fit)["mean"], means, rtol=2e-3)


def test_a_point_estimates_draws_take_little_more_memory_than_their_own():
    fit = oracles.quiet_fit(oracles.panel(40), formula="y ~ x + (1 | id)")
    tracemalloc.start()
    draws = fit.predict(observed=True).posterior_predictive["y"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * draws.nbytes
