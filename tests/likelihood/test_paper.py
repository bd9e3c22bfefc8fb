"""The plain scan of the paper's model, against SciPy and against the fast scan."""

import inspect
from pathlib import Path

import numpy as np
import oracles
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayeshf as hf
from bayeshf.likelihood import paper


@pytest.mark.parametrize("variance", ["bounded", "constant"])
def test_the_fast_scan_has_the_value_and_gradient_of_the_plain_one(variance):
    rng = np.random.default_rng(0)
    counts, at = rng.poisson([0.3, 1.5, 14], (5, 3)), [rng.gamma(2, 1, (5, 3)), 1.3, 0.7, 0.8]
    inputs = rate, beta0, p, q = [pt.dmatrix(), *pt.dscalars(3)]
    time, entity = np.indices(counts.shape).reshape(2, -1)
    dynamics = {"p": p, "q": q} if variance == "bounded" else {"p": p}
    fast = hf.HarveyFernandes.dist(
        rate.ravel(), beta0, entity=entity, time=time, variance=variance, **dynamics
    )
    plain = paper.loglik(pt.as_tensor(counts), rate, beta0, p, q, variance == "constant")

    def evaluated(terms):
        gradients = pytensor.grad(terms.sum(), inputs, disconnected_inputs="ignore")
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        return pytensor.function(inputs, [terms, *gradients], **options)(*at)

    expected = evaluated(plain)
    for ours, theirs in zip(evaluated(pm.logp(fast, counts.ravel())), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    history = dict(enumerate(zip(counts[:, 2], at[0][:, 2], strict=True)))
    by_hand = oracles.history_loglik(history, variance, 1.3, p=0.7, q=0.8)
    assert expected[0][2] == pytest.approx(by_hand)


def test_the_page_on_the_model_shows_the_source():
    page = Path(__file__).parents[2] / "docs/model.md"
    assert inspect.getsource(paper.loglik) in page.read_text("utf-8")
