import os
from pathlib import Path

import matplotlib
import oracles
import pytest
from hypothesis import settings

import bayeshf as hf

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("BAYESHF_DATA")
    if not folder or not Path(folder, "data.RData").exists():
        pytest.skip("Set BAYESHF_DATA to the folder with the public data.")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def lgpif(data_folder):
    return hf.datasets.load_lgpif(data_folder)


@pytest.fixture
def train():
    return oracles.panel().query("year < 2006")


@pytest.fixture
def test():
    return oracles.panel().query("year == 2006")


@pytest.fixture(scope="session")
def fit():
    """NUTS on `train`."""
    return oracles.quiet_fit(oracles.panel().query("year < 2006"), method="nuts", draws=500)


DRAWS = {
    "eta": [[-0.3, 0.4, -0.3, 0.3], [-0.1, 0.2, -0.5, 0.2], [-0.5, 0.6, 0.0, 0.4]],
    "beta0": [1.2, 0.6, 2.5],
    "p": [0.8, 0.95, 0.5],
}


@pytest.fixture
def three_draws(train):
    """A fit of the constant class that is small enough to check by hand, and its draws."""
    draws = [dict(zip(DRAWS, values, strict=True)) for values in zip(*DRAWS.values(), strict=True)]
    return oracles.with_draws(oracles.model(train), **DRAWS), draws
