"""Totals of rows with many claims, against simulating every claim."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
AMOUNTS = np.random.default_rng(0).lognormal(6, 1.5, 3000)


@pytest.fixture(scope="module")
def fit():
    rows = pd.DataFrame({"id": np.arange(60) // 3, "year": np.arange(60) % 3, "size": 1000.0})
    rows["y"] = 1000  # so that the fit is Poisson
    keys = {"entity": "id", "time": "year", "exposure": "size"}
    return hf.Model("y ~ 1", rows, **keys, variance="independent").fit("mle")


@pytest.fixture(scope="module")
def severity():
    model = hf.Severity("amount ~ 1", pd.DataFrame({"amount": AMOUNTS}), limit=2e5)
    return model.fit("laplace", draws=100, random_seed=1)


def risks(claims, number=10):
    return pd.DataFrame({"id": 100 + np.arange(number), "year": 3, "size": float(claims)})


def assert_same_law(found, expected):
    """Each quantile of `expected`, into the far tails, is passed equally often."""
    found, expected = np.ravel(found), np.ravel(expected)
    for edge in np.quantile(expected, [0.002, 0.02, 0.5, 0.9, 0.99, 0.998]) * (1 + 1e-9):
        shares = np.mean(found > edge), np.mean(expected > edge)
        variance = np.mean(shares) * (1 - np.mean(shares)) * (1 / len(found) + 1 / len(expected))
        assert shares[0] == pytest.approx(shares[1], abs=4 * np.sqrt(variance))


@pytest.mark.parametrize(
    ("claims", "layer"),
    [(32, (0, 5000)), (300, (500, None)), (300, (100, 200)), (1000, (25_000, 35_000))],
)
def test_a_layer_of_gamma_claims_has_the_tails_of_every_claim(fit, claims, layer):
    rng, law, new = np.random.default_rng(2), stats.gamma(0.25, scale=4000), risks(claims)
    counts = fit.total(new, by="id", random_seed=1).draws.to_numpy(int).ravel()
    amounts = law.rvs(counts.sum(), rng).clip(*layer) - layer[0]
    expected = np.add.reduceat(amounts, np.cumsum(counts) - counts)
    found = fit.total(new, 1000, severity_cv=2, layer=layer, by="id", random_seed=3).draws
    assert_same_law(found, expected)


@pytest.mark.parametrize("layer", [None, (3000, 4000), (50_000, None)])
def test_a_busy_row_of_a_fitted_severity_is_many_quiet_ones(fit, severity, layer):
    """Rows of ten claims simulate each one. Counts are Poisson, so a hundred make a busy row."""
    busy = fit.total(risks(1000, 1), severity, layer=layer, random_seed=1).draws
    quiet = fit.total(risks(10, 100), severity, layer=layer, random_seed=2).draws
    assert_same_law(busy, quiet)


def test_memory_does_not_follow_the_number_of_claims(fit, severity):
    peaks = []
    for claims in (1e3, 1e3, 1e7):
        tracemalloc.start()
        total = fit.total(risks(claims, 2), severity, random_seed=1).draws["total"]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]
    expected = fit.premiums(risks(1e7, 2), severity)["pure_premium"].sum()
    assert total.mean() == pytest.approx(expected, abs=4 * total.sem())
