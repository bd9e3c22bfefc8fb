"""The compiled scan, against SciPy and finite differences."""

import numba
import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import FREE, HAND, HAND_RESULTS
from scipy import differentiate

import bayeshf as hf
from bayeshf.core import vectormath
from bayeshf.inference.whitening import Reparameterisation


def kernel(model, eta, beta0, **free):
    """The kernel as a function of the parameters' raw values, and those values."""
    spec = model.spec
    parameters, values = spec.unpooled(), {"eta": eta, "beta0": beta0, **free}
    raw = np.concatenate([each.to_raw(np.asarray(values[each.name], float)) for each in parameters])
    return spec.likelihood(parameters, spec.variance), raw


def numerical_gradient(function, x):
    def values(points):
        return np.apply_along_axis(lambda point: function(np.array(point))[0], 0, points)

    return differentiate.jacobian(values, x, initial_step=0.01).df


@pytest.mark.parametrize("variance", FREE)
def test_hand_worked_case(variance):
    model = hf.Model("y ~ 1", HAND, entity=None, time="t", exposure="rate", variance=variance)
    function, theta = kernel(model, [0], 1.5, **FREE[variance])
    assert function(theta)[0] == pytest.approx(HAND_RESULTS[variance][0], abs=1e-9)


@pytest.mark.parametrize("variance", [*FREE, "time-varying"])
def test_gradients_match_finite_differences(variance):
    data = oracles.panel(40, level=1.5)  # some counts pass the point where `gammaln` takes over
    model = oracles.model(data, variance)
    posterior = model.spec.posterior
    x = np.random.default_rng(0).normal(0, 0.5, posterior.parameters.size)
    assert posterior(x)[1] == pytest.approx(numerical_gradient(posterior, x), 1e-6, abs=1e-6)
    values = posterior.parameters.constrain(x)
    free = {name: values[name] for name in ("p", "q") if name in values}
    function, theta = kernel(model, values["eta"], values["beta0"], **free)
    assert function(theta)[0] == pytest.approx(
        model.loglik(values["eta"], values["beta0"], **free), 1e-11
    )


@pytest.mark.parametrize("variance", ["constant", "time-varying"])
def test_gradients_of_every_term_match_finite_differences(variance):
    model = oracles.full_model(oracles.rich(), variance)
    spec = model.spec
    z = np.random.default_rng(0).normal(0, 0.7, spec.parameters.size)
    whitened = Reparameterisation(spec.posterior, spec.gaussian)
    assert whitened(z)[1] == pytest.approx(numerical_gradient(whitened, z), 1e-6, abs=1e-6)
    values = whitened.values(z)
    free = {name: values.pop(name) for name in ("eta", "beta0", "p", "q") if name in values}
    terms = {k: v for k, v in values.items() if not k.startswith("q_") and not k.endswith("_sd")}
    function, raw = kernel(model, **free, **values)
    assert function(raw)[0] == pytest.approx(model.loglik(**free, terms=terms), 1e-11)


@pytest.mark.parametrize(("variance", "expected"), oracles.REPEATS_LOGLIK.items())
def test_hand_worked_case_with_several_rows_in_a_period(variance, expected):
    roles = {"entity": None, "time": "t", "exposure": "rate", "repeats": "shared"}
    model = hf.Model("y ~ 1", oracles.REPEATS, variance=variance, **roles)
    function, raw = kernel(model, [0], 1.5, **FREE[variance])
    assert function(raw)[0] == pytest.approx(expected, abs=1e-9)
    assert model.loglik([0], 1.5, **FREE[variance]) == pytest.approx(expected, abs=1e-9)


def test_blocks_and_repeated_histories_add_up():
    """Several blocks, one history far longer than the rest, and many that are the same."""
    short = oracles.panel(4000, seed=1)
    same = oracles.panel(3000, 3, seed=2).assign(x=0.0, years=1.0, id=lambda d: "S" + d["id"])
    data = pd.concat([short, same, oracles.panel(1, 400).assign(id="long")])
    model, eta = oracles.model(data, "bounded"), [-0.2, 0.3, 0.1, 0.2]
    function, theta = kernel(model, eta, 0.9, p=0.7, q=0.8)
    expected = oracles.entity_logliks(data, eta, "bounded", 0.9, p=0.7, q=0.8).sum()
    assert function(theta)[0] == pytest.approx(expected, 1e-11)
    assert function(theta)[1] == pytest.approx(numerical_gradient(function, theta), 1e-6)


@pytest.mark.parametrize("q", [0.7, 0.95])
def test_a_claim_after_a_thousand_zeros(q):
    rows = pd.DataFrame({"t": range(1002), "y": [0] * 1000 + [1, 2]})
    model = hf.Model("y ~ 1", rows, entity=None, time="t", variance="increasing")
    function, theta = kernel(model, [0.1], 1.5, q=q)
    value, gradient = function(theta)
    assert value == pytest.approx(model.loglik([0.1], 1.5, q=q), 1e-10)
    slope = (model.loglik([0.1], 1.5, q=q + 1e-6) - model.loglik([0.1], 1.5, q=q - 1e-6)) / 2e-6
    assert gradient[-1] == pytest.approx(slope, 1e-6)


@pytest.mark.parametrize(
    ("ours", "exact", "x"),
    [
        (vectormath.exp, np.exp, np.r_[np.linspace(-700, 700, 20_001), 1e-20, 0]),
        (
            vectormath.log1p,
            np.log1p,
            np.r_[0, np.geomspace(1e-300, 1e300, 9001), np.linspace(0, 3, 9001)],
        ),
        (
            vectormath.log,
            np.log,
            np.r_[np.geomspace(1e-300, 1e300, 9001), np.linspace(0.1, 3, 9001)],
        ),
    ],
    ids=["exp", "log1p", "log"],
)
def test_vectorised_functions_are_exact_to_rounding(ours, exact, x):
    np.testing.assert_allclose(numba.vectorize(lambda value: ours(value))(x), exact(x), rtol=1e-15)
