"""The Laplace approximation's scales, on likelihoods whose marginals are known."""

import numpy as np
import pytest
from scipy import stats

from bayeshf.inference.gaussian import Guess, approximate
from bayeshf.inference.posterior import Posterior
from bayeshf.likelihood.packing import Likelihood
from bayeshf.terms.base import Choices, normal_block
from bayeshf.terms.parameters import Parameters


class Quadratic:
    """The log-likelihood g b − s b² / 2, which curves the wrong way where s is negative."""

    def __init__(self, slope, information):
        self.slope, self.information = np.array(slope), np.array(information)

    def __call__(self, b, _):
        return b @ self.slope - b**2 @ self.information / 2, self.slope - self.information * b

    many = __call__


def scales(slope, information, blocks):
    declared = [
        each
        for name in blocks
        for each in normal_block(Choices({}), name, name, name, range(2), "effects", 0.5)
    ]
    parameters = Parameters(declared)
    likelihood = Likelihood(Quadratic(slope, information), parameters, ["effects"], {})
    guess = Guess(np.zeros(parameters.size), np.eye(parameters.size))
    found = approximate(Posterior(likelihood), guess)
    return [marginal.median for marginal in found.marginals.values()]


def test_a_scale_has_the_median_of_its_exact_marginal():
    sigma, estimate, variance = np.linspace(1e-4, 4, 4000), np.array([1.0, -0.6]), 0.05
    spread = np.sqrt(sigma[:, None] ** 2 + variance)
    mass = stats.halfnorm.pdf(sigma, scale=0.5) * stats.norm.pdf(estimate, 0, spread).prod(axis=1)
    median = np.interp(0.5, np.cumsum(mass) / mass.sum(), sigma)
    assert scales(estimate / variance, [1 / variance] * 2, "a") == pytest.approx([median], rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("blocks", ["a", "ab"])
def test_an_axis_that_curves_the_wrong_way_does_not_send_a_scale_off(blocks):
    slope, information = [4.0, 2.0] * len(blocks), [11.0, -0.3] * len(blocks)
    assert all(0.3 < median < 3 for median in scales(slope, information, blocks))
