"""Section 4 of the paper: simulation against the exact moments, and each lemma's claim."""

import numpy as np
import oracles
import pytest
from scipy import stats

import bayeshf as hf

SECTION_4 = {
    "increasing": {"q_star": 0.8, "q_star_star": 0.8},
    "decreasing": {"q_star": 0.8, "q_star_star": 1.0},
    "converging": {"q_star": 0.8, "q_star_star": 0.9},
    "constant": {"variance": "constant", "p": 0.9},
}
RNG = np.random.default_rng(0)
SEQUENCES = {"q_star_star": (q := RNG.uniform(0.5, 1, 49)), "q_star": q * RNG.random(49)}
BOUNDED_RATE = RNG.uniform(0.5, 2, 2000)


def within_noise(sample, exact):
    error = sample.std(axis=0) / np.sqrt(len(sample))
    return np.all(np.abs(sample.mean(axis=0) - exact) <= 4.5 * error)


@pytest.mark.parametrize("setting", [*SECTION_4.values(), SEQUENCES], ids=[*SECTION_4, "sequences"])
def test_simulation_has_the_exact_moments(setting):
    rate = BOUNDED_RATE[:50] if setting is SEQUENCES else np.ones(50)
    theta, counts = hf.simulate(rate, 3, paths=40_000, random_seed=1, **setting)
    exact = hf.moments(rate, 3, **setting)
    assert within_noise(theta, exact.theta_mean)
    assert within_noise(counts, exact.count_mean)
    assert within_noise((theta - 1) ** 2, exact.theta_variance)
    assert within_noise((counts - rate) ** 2, exact.count_variance)


def test_the_state_equation_gives_the_gamma_filter():
    """Given the counts so far, Θ has the gamma distribution that the recursion says."""
    theta, counts = hf.simulate([1.0, 2, 1], 2, p=0.7, q=0.6, paths=200_000, random_seed=2)
    chosen = theta[(counts[:, 0] == 2) & (counts[:, 1] == 1), 2]
    alpha, beta = oracles.walk({0: (2, 1.0), 1: (1, 2.0)}, 2, "bounded", 2, 0.7, 0.6)[2]
    assert stats.kstest(chosen, stats.gamma(alpha, scale=1 / beta).cdf).pvalue > 0.001


def variance(name, rate=BOUNDED_RATE):
    return hf.moments(rate, 3, **SECTION_4[name]).theta_variance


def test_the_harvey_fernandes_variance_grows_without_bound():
    steps = np.diff(variance("increasing"))
    assert steps.min() >= (1 / 0.8 - 1) / 10  # β never passes 2 / (1 − 0.8)


def test_the_decreasing_variance_falls_to_zero():
    path = variance("decreasing")
    assert (np.diff(path) < 0).all()
    assert path[-1] < 1e-3


def test_the_variance_converges_under_a_constant_rate():
    p, q = 0.8 / 0.9, 0.9
    limit = (1 - q) * (1 / q - p**2) / (1 - p**2)
    assert variance("converging", np.ones(2000))[-1] == pytest.approx(limit, 1e-12)


def test_the_variance_stays_bounded_under_a_bounded_rate():
    p, q, least_beta = 0.8 / 0.9, 0.9, 3.5
    assert variance("converging").max() <= (1 / q - p**2) / (1 - p**2) / least_beta


def test_the_constant_variance_is_constant_whatever_the_rate():
    assert variance("constant") == pytest.approx(1 / 3, 1e-12)


def test_degenerate_cases_are_exact():
    shared = hf.simulate(np.ones(9), 2, variance="shared", paths=50, random_seed=3).theta
    assert (shared == shared[:, :1]).all()
    theta = hf.simulate(np.ones(3), 2, variance="independent", paths=50_000, random_seed=3).theta
    assert abs(np.corrcoef(theta[:, 1], theta[:, 2])[0, 1]) < 4 / np.sqrt(50_000)
    assert stats.kstest(theta[:, 2], stats.gamma(2, scale=0.5).cdf).pvalue > 0.001
    thinned = hf.simulate(np.ones(9), 2, p=1, q=0.5, paths=500, random_seed=3).theta
    assert (thinned[:, 1:] <= thinned[:, :-1] / 0.5).all()  # no noise is added when p = 1


def test_the_clock_starts_at_the_first_positive_rate():
    late, early = (hf.moments(r, 2, p=0.9, q=0.5).theta_variance for r in ([0, 0, 1, 1], [1, 1]))
    assert late[2:].tolist() == early.tolist()


@pytest.mark.parametrize(
    "setting",
    [{"q_star": 0.9, "q_star_star": 0.8}, {"q_star": 0.5}, {"p": [0.5] * 7, "q": 1}, {"p": 0.5}],
)
def test_impossible_settings_are_refused(setting):
    with pytest.raises(ValueError, match=r"q_star|q\*|steps"):
        hf.simulate(np.ones(3), 1, **setting)
