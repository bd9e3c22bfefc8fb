"""The simulated total cost of a book against its premiums."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error::bayeshf.FitWarning")


def test_premiums_and_totals_agree_on_the_mean_and_the_spread(book):
    fit, severity, _, renewals = book
    large = renewals.nlargest(12, "Coverage").assign(Exposure=30.0, Limit=1e5)
    premiums = fit.premiums(large, severity).set_index("Policy").sort_index()
    totals = fit.total(large, severity, by="Policy", random_seed=1).summary()
    np.testing.assert_allclose(
        premiums["ordinary_cost"] + premiums["large_loading"], premiums["pure_premium"]
    )
    assert (
        np.abs(totals["mean"] - premiums["pure_premium"]) < 4 * totals["sd"] / np.sqrt(4000)
    ).all()
    assert (totals["sd"] / premiums["loss_sd"]).mean() == pytest.approx(1, abs=0.03)
    assert totals["large_loading"].sum() == pytest.approx(premiums["large_loading"].sum(), 0.04)
    assert (premiums["lower"] < premiums["pure_premium"]).all()
    assert (premiums["pure_premium"] < premiums["upper"]).all()
