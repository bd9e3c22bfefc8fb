"""A study that fits the claim amounts: by band, by line, from totals, and with a trend."""

import books
import numpy as np
import pandas as pd
import pytest
from terminal import Page

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
BOOK = books.july_book(500)
LAYOUT = books.RECORDS | {"year_start": "07-01"}
ROWS = hf.from_records(BOOK.records, BOOK.claims, **LAYOUT)
NEW = BOOK.risks.reset_index().assign(Period=2024, Exposure=1.0, Age=lambda d: d["Age"] + 5)
TRUE = books.true_rate(BOOK.risks, 2024).to_numpy()


def study(records=BOOK.records, claims=BOOK.claims, **settings):
    usual = {
        "formula": "Claims ~ Area + Age",
        "severity_formula": "Amount ~ 1",
        "limit": books.LIMIT,
    }
    fitting = {"method": "laplace", "draws": 200, "variance": "constant", "advance": "Age"}
    return hf.study(records, claims=claims, **LAYOUT | usual | fitting | settings)


def test_large_claims_raise_a_premium_more_than_small_ones():
    """Here some policies have only large claims, so sizes do tell of the risk."""
    sized = BOOK.claims["Policy"].str[-1].isin(["0", "1"])
    claims = BOOK.claims.assign(
        Amount=np.where(sized, 9000, 300) * (1 + BOOK.claims.index % 50 / 50)
    )
    with_bands, without = (study(claims=claims, bands=bands) for bands in (None, False))
    assert without.bands is None
    assert with_bands.fit.model.formula == f"{without.fit.model.formula} + (1 | Policy)"
    large = with_bands.forecast["Policy"].str[-1].isin(["0", "1"])
    ratios = [
        each.forecast["premium"][large].mean() / each.forecast["premium"][~large].mean()
        for each in (with_bands, without)
    ]
    assert ratios[0] > 2 * ratios[1]


@pytest.mark.parametrize("bands", [False, True])
@pytest.mark.slow
def test_a_study_by_peril_prices_each_with_its_own_amounts(bands, tmp_path):
    result = study(line="Peril", bands=bands)
    assert "(1 | Policy)" in result.fit.model.formula
    result.save(tmp_path)
    saved = hf.load(tmp_path)
    for peril, (share, law) in books.PERILS.items():
        true = share * TRUE.sum() * books.limited_mean(law, books.LIMIT)
        priced = saved.price(BOOK.records.assign(Peril=peril))
        assert priced["premium"].sum() == pytest.approx(true, 0.15)
    assert len(result.forecast) == len(BOOK.risks)
    assert result.tariff.gap["mean"] < 0.03
    assert result.cost_check["actual"].sum() == pytest.approx(result.amounts["cost"].iloc[-1])


@pytest.mark.slow
def test_a_study_of_yearly_totals(tmp_path):
    year = (BOOK.claims["Loss"] - pd.DateOffset(months=6)).dt.year.rename("Period")
    paid = BOOK.claims.groupby(["Policy", year])["Amount"].sum()
    rows = ROWS.groupby(["Policy", "Period"]).agg({"Area": "first", "Claims": "sum"})
    rows = rows.assign(Paid=paid).fillna({"Paid": 0}).reset_index()
    amounts = {"severity_formula": "Paid ~ 1", "count": "Claims", "limit": books.LIMIT}
    settings = {"formula": "Claims ~ Area", "entity": "Policy", "time": "Period", "renewals": NEW}
    result = hf.study(rows, **settings, **amounts, method="laplace", variance="shared", draws=200)
    assert result.forecast["severity"].mean() == pytest.approx(books.MEAN_CLAIM, 0.12)
    assert result.bands.states().groupby("Band")["count"].sum().sum() == len(BOOK.claims)
    result.save(tmp_path)
    again = hf.load(tmp_path).price(NEW.drop(columns="Exposure"))
    np.testing.assert_allclose(again["premium"], result.forecast["premium"])
    assert "capped, that is" not in Page(tmp_path / "report.html").text


def test_inflation_is_pointed_out_until_the_formula_has_it():
    years = (BOOK.claims["Loss"] - pd.Timestamp("2020-01-01")).dt.days / 365
    claims = BOOK.claims.assign(Amount=BOOK.claims["Amount"] * 1.2**years)
    options = {"claims": claims, "bands": False, "limit": 1e6, "extrapolation": "clip"}
    flat, trended = (study(**options, severity_formula=f"Amount ~ {x}") for x in ("1", "Period"))
    assert any("inflation" in note for note in flat.warnings)
    assert not any("inflation" in note or "extrapol" in note for note in trended.warnings)
    assert trended.forecast["severity"].mean() == pytest.approx(books.MEAN_CLAIM * 1.2**5, 0.2)


def test_the_holdouts_amounts_do_not_reach_its_prices(tmp_path):
    late = BOOK.claims["Loss"] >= "2023-07-01"
    dearer = BOOK.claims.assign(Amount=BOOK.claims["Amount"] * np.where(late, 0.5, 1))
    first, second = (study(claims=c, current="Premium") for c in (BOOK.claims, dearer))
    np.testing.assert_allclose(first.cost_check["expected"], second.cost_check["expected"])
    np.testing.assert_allclose(first.cost_check["actual"], 2 * second.cost_check["actual"])
    first.save(tmp_path)
    assert "so there is no rate change" in Page(tmp_path / "report.html").text
