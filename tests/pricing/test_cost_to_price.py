"""Loading, expense, commission and minimum, in their order."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")


def test_from_cost_to_price(fit, test):
    new = pd.concat([test, test[:1].assign(id="idle", years=0.0)])
    options = {"loading": 0.1, "expense": 20, "commission": 0.2, "min_premium": 90}
    table = fit.premiums(new, 100, **options)
    wanted = ((1.1 * table["pure_premium"] + 20) / 0.8).clip(lower=90)
    np.testing.assert_allclose(table["premium"], wanted * (new["years"] > 0))
    assert (table["premium"] == 90).any()
    assert fit.tariff(new, 100, **options).gap["largest"] < 0.03
