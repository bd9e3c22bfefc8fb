"""PyTensor's floatX=float32 changes the precision of a user's variables, and of nothing of ours."""

import numpy as np
import oracles
import pymc as pm
import pytensor
import pytest

import bayeshf as hf


def test_a_long_run_of_zeros_keeps_its_floors_in_single_precision():
    counts, given = np.r_[np.zeros(399, int), 1], {"beta0": 1.0, "variance": "increasing", "q": 0.5}

    def logp():
        variable = hf.HarveyFernandes.dist(np.ones(400), **given)
        return pm.logp(variable, counts).eval(mode="FAST_COMPILE")

    with pytensor.config.change_flags(floatX="float32"):
        single = logp()
    assert single == pytest.approx(logp(), rel=1e-12)
    assert -290 < single < -270


def test_the_pymc_model_has_the_same_density_in_single_precision():
    def logp():
        model = oracles.full_model(oracles.rich(30, 4)).pymc_model
        point = {name: np.full_like(value, 0.25) for name, value in model.initial_point().items()}
        return {v.dtype for v in model.value_vars}, model.compile_logp(mode="FAST_COMPILE")(point)

    with pytensor.config.change_flags(floatX="float32"):
        types, single = logp()
    assert types == {"float32"}
    assert single == pytest.approx(logp()[1], rel=1e-5)
