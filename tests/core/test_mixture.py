import numpy as np
import pytest
from scipy import stats

from bayeshf.core.mixture import Counts, equal_weights, gamma_quantiles, nb_quantile
from bayeshf.core.recursion import State


def mixture(mean):
    rng = np.random.default_rng(0)
    size = rng.uniform(0.8, 6, (1, 7))
    odds = mean * rng.uniform(0.7, 1.3, (1, 7)) / size
    counts = np.arange(int(60 * mean) + 200)
    return Counts(size, odds, equal_weights(size.shape)), stats.nbinom.cdf(
        counts[:, None], size, 1 / (1 + odds)
    ).mean(axis=1)


@pytest.mark.parametrize("mean", [0.01, 2, 90, 3000])
def test_quantiles_and_crps_match_brute_force(mean):
    counts, cdf = mixture(mean)
    levels = [0.05, 0.5, 0.95]
    found, p_zero = counts.quantiles(levels)
    assert found[:, 0].tolist() == np.searchsorted(cdf, levels).tolist()
    assert p_zero[0] == pytest.approx(cdf[0], 1e-10)
    for y in (0, round(mean), round(5 * mean) + 30):
        exact = ((cdf - (np.arange(len(cdf)) >= y)) ** 2).sum()
        assert counts.crps(np.array([float(y)]))[0] == pytest.approx(exact, 1e-5, abs=1e-9)


def test_nb_quantile_matches_scipy():
    rng = np.random.default_rng(1)
    level, size, odds = rng.random(500), rng.uniform(0.1, 9, 500), np.exp(rng.normal(0, 4, 500))
    assert np.array_equal(
        nb_quantile(level, size, odds), stats.nbinom.ppf(level, size, 1 / (1 + odds))
    )


@pytest.mark.parametrize(("low", "high"), [(0.05, 30), (0.01, 0.02), (1, 1.1), (1e6, 1.001e6)])
def test_gamma_mixture_quantiles_invert_the_distribution_function(low, high):
    rng = np.random.default_rng(2)
    alpha, beta = rng.uniform(low, high, (2, 20, 9))
    for level, x in zip(
        (0.05, 0.95),
        gamma_quantiles(State(alpha, beta), [0.05, 0.95], equal_weights(alpha.shape)),
        strict=True,
    ):
        assert stats.gamma.cdf(x[:, None] * beta, alpha).mean(axis=1) == pytest.approx(level, 1e-6)


@pytest.mark.parametrize("mean", [0.5, 2000])
def test_loss_quantile_matches_simulation(mean):
    counts, _ = mixture(mean)
    rng = np.random.default_rng(3)
    y = rng.negative_binomial(counts.size, 1 / (1 + counts.odds), (60_000, 7))
    below = (rng.gamma(y / 1.5**2, 1.5**2) <= counts.loss_quantile(0.9, 1.5)[0]).mean()
    assert below == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / y.size))
