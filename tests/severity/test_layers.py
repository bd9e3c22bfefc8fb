"""Layers: exact moments, and simulations that agree with them."""

import books
import numpy as np
import oracles
import pytest
from scipy import stats

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
KEYS = {"entity": "Policy", "time": "Year"}
ROWS, CLAIMS = books.yearly_book(600, limits=(8000, 1e5))
NEW = ROWS[ROWS["Year"] == 2023].assign(Year=2024, Excess=500.0)[:40]


@pytest.fixture(scope="module")
def severity():
    return hf.Severity("Amount ~ Type", CLAIMS, limit="Limit").fit("laplace", random_seed=1)


@pytest.fixture(scope="module", params=["plain", "bands"])
def counts(request, severity):
    banded = request.param == "bands"
    rows = hf.from_records(ROWS, CLAIMS, **KEYS, bands=severity if banded else None)
    more = {"line": "Band", "exposure": "Exposure"} if banded else {}
    model = hf.Model("Claims ~ Type", rows, **KEYS, variance="shared", **more)
    return model.fit("laplace", draws=400, random_seed=1)


def test_layers_add_up_to_the_whole(severity, counts):
    layers = (0, "Excess"), ("Excess", 20_000), (20_000, None)
    parts = [counts.premiums(NEW, severity, layer=layer)["pure_premium"] for layer in layers]
    np.testing.assert_allclose(sum(parts), counts.premiums(NEW, severity)["pure_premium"])
    assert (parts[2][NEW["Limit"] < 20_000] == 0).all()


@pytest.mark.parametrize("layer", [(500, None), (0, 2000), (4000, 12_000)])
def test_the_moments_are_those_of_the_truth_and_of_simulation(severity, counts, layer):
    true = books.layer_cost(NEW, layer[0], layer[1] or np.inf)
    assert severity.costs(NEW, layer=layer)["severity"].sum() == pytest.approx(true.sum(), 0.1)
    exact = counts.premiums(NEW, severity, layer=layer)
    drawn = counts.total(NEW, severity, layer=layer, by="Policy", random_seed=1).draws
    total = drawn.sum(axis=1)
    assert total.mean() == pytest.approx(exact["pure_premium"].sum(), abs=4 * total.sem())
    assert drawn.var().sum() == pytest.approx((exact["loss_sd"] ** 2).sum(), 0.08)
    tree = counts.predict(NEW, severity=severity, layer=layer, var_names="pure_premium")
    np.testing.assert_allclose(
        tree["predictions/pure_premium"].mean(("chain", "draw")), exact["pure_premium"], 0.01
    )


def test_a_layer_of_gamma_claims_is_scipys(train, test):
    fit, law = oracles.quiet_fit(train), stats.gamma(0.25, scale=400)
    first, second = (law.expect(lambda x, k=k: np.clip(x - 50, 0, 250) ** k) for k in (1, 2))
    found = fit.premiums(test, 100, severity_cv=2, layer=(50, 300))
    count = fit.forecast(test)
    np.testing.assert_allclose(found["severity"], first, 1e-6)
    variance = count["mean"] * (second - first**2) + count["sd"] ** 2 * first**2
    np.testing.assert_allclose(found["loss_sd"] ** 2, variance, 1e-6)
    total = fit.total(test, 100, severity_cv=2, layer=(50, 300), random_seed=1).draws["total"]
    assert total.mean() == pytest.approx(found["pure_premium"].sum(), 0.02)


@pytest.mark.parametrize("layer", [(500, 100), (-1, None), 500, (1, 2, 3), ("Limit", "Excess")])
def test_a_layer_that_is_none_is_refused(severity, layer):
    with pytest.raises(hf.DataError, match="layer"):
        severity.costs(NEW, layer=layer)
