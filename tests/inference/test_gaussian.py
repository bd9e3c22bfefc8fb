import numpy as np
import pytest

from bayeshf.inference import gaussian


@pytest.mark.filterwarnings("error")
def test_an_axis_that_curves_the_wrong_way_does_not_send_a_scale_off():
    sigma = np.exp(gaussian._GRID)
    half_normal = gaussian._GRID - (sigma / 0.5) ** 2 / 2
    covariance = 0.34**2 * np.diag([0.43, 1.04])  # wider than the prior on its second axis
    found = gaussian._marginal(np.array([0.2, 1.0]), covariance, 0.34, sigma, half_normal)
    assert 0.3 < found.median < 3


def test_loosening_one_of_several_scales_leaves_a_covariance():
    tightness, covariance = np.array([0.0, 4, 4, 100]), np.diag([7, 0.1, 0.26, 0.005])
    bounded = gaussian._within_prior(covariance, tightness)
    np.testing.assert_allclose(np.diag(bounded), [0, 0.1, 0.25, 0.005])
