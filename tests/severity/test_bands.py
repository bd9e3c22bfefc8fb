"""Claims counted by size band, so that a policy's own amounts count in its price."""

import books
import numpy as np
import pandas as pd
import pytest

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
BOOK, QUICK = books.july_book(500), {"draws": 200, "random_seed": 1}
LAYOUT = books.RECORDS | {"year_start": "07-01"}
ROLES = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}
ROWS = hf.from_records(BOOK.records, BOOK.claims, **LAYOUT)
NEW = BOOK.risks.reset_index().assign(Period=2024, Exposure=1.0, Age=lambda d: d["Age"] + 5)
TRUE = books.true_rate(BOOK.risks, 2024).to_numpy()


@pytest.fixture(scope="module")
def severity():
    return hf.Severity("Amount ~ 1", BOOK.claims, limit=books.LIMIT).fit("laplace", **QUICK)


@pytest.fixture(scope="module")
def banded(severity):
    rows = hf.from_records(BOOK.records, BOOK.claims, **LAYOUT, bands=severity)
    model = hf.Model("Claims ~ Area + Age + (1 | Policy)", rows, **ROLES, line="Band")
    return rows, model.fit("laplace", **QUICK)


def test_bands_share_out_the_claims_and_the_exposure(banded):
    sums = banded[0].groupby("Band")[["Claims", "Exposure"]].sum()
    np.testing.assert_allclose(sums.sum(), ROWS[["Claims", "Exposure"]].sum())
    for column in sums:
        np.testing.assert_allclose(sums[column] / sums[column].sum(), [0.5, 0.3, 0.15, 0.05], 0.05)


def test_premiums_totals_and_the_tariff_agree(banded, severity):
    fit = banded[1]
    premiums = fit.premiums(NEW, severity)
    assert premiums["pure_premium"].sum() == pytest.approx(TRUE.sum() * books.MEAN_CLAIM, 0.15)
    total = fit.total(NEW, severity, random_seed=1).summary().iloc[0]
    assert total["mean"] == pytest.approx(premiums["pure_premium"].sum(), 0.01)
    assert fit.tariff(NEW, severity).gap["mean"] < 0.02


def test_an_update_takes_in_later_bands(banded, severity):
    records = NEW[:2].assign(From=pd.Timestamp("2024-07-01"), To=pd.Timestamp("2025-06-30"))
    records = records.drop(columns=["Period", "Exposure"])
    claims = pd.DataFrame(
        {"Policy": "K0000", "Loss": pd.date_range("2024-08", periods=4), "Amount": 9e3}
    )
    updated = banded[1].update(hf.from_records(records, claims, **LAYOUT, bands=severity))
    before, after = (
        fit.premiums(NEW[:2].assign(Period=2025), severity) for fit in (banded[1], updated)
    )
    assert np.sign(after["premium"] - before["premium"]).tolist() == [1, -1]
