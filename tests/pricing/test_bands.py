"""A policy's own amounts, lines and totals in a study, and the checks in money."""

import books
import numpy as np
import oracles
import pandas as pd
import pytest
from terminal import Page

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
BOOK, QUICK = books.july_book(500), {"draws": 200, "random_seed": 1}
LAYOUT = books.RECORDS | {"year_start": "07-01"}
ROLES = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}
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


def test_large_claims_raise_a_premium_more_than_small_ones():
    """Here some policies have only large claims, so sizes do tell of the risk."""
    sized = BOOK.claims["Policy"].str[-1].isin(["0", "1"])
    claims = BOOK.claims.assign(
        Amount=np.where(sized, 9000, 300) * (1 + BOOK.claims.index % 50 / 50)
    )
    with_bands, without = (study(claims=claims, bands=bands) for bands in (None, False))
    assert without.bands is None
    assert with_bands.fit.model.formula == without.fit.model.formula
    large = with_bands.forecast["Policy"].str[-1].isin(["0", "1"])
    ratios = [
        each.forecast["premium"][large].mean() / each.forecast["premium"][~large].mean()
        for each in (with_bands, without)
    ]
    assert ratios[0] > 2 * ratios[1]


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


@pytest.mark.parametrize("bands", [False, True])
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


def test_from_cost_to_price(fit, test):
    new = pd.concat([test, test[:1].assign(id="idle", years=0.0)])
    options = {"loading": 0.1, "expense": 20, "commission": 0.2, "min_premium": 90}
    table = fit.premiums(new, 100, **options)
    wanted = ((1.1 * table["pure_premium"] + 20) / 0.8).clip(lower=90)
    np.testing.assert_allclose(table["premium"], wanted * (new["years"] > 0))
    assert (table["premium"] == 90).any()
    assert fit.tariff(new, 100, **options).gap["largest"] < 0.03


def test_the_checks_in_money_by_hand(severity):
    past, later = ROWS[ROWS["Period"] < 2023], ROWS[ROWS["Period"] == 2023]
    fit = hf.Model("Claims ~ Area + Age", past, **ROLES).fit("laplace", **QUICK)
    claims = BOOK.claims[BOOK.claims["Loss"] >= "2023-07-01"]
    costs = hf.checks.holdout_costs(
        fit, later, claims, severity, current="Premium", date="Loss", year_start="07-01"
    )
    by_area = hf.checks.cost_by_segment(costs, later["Area"])
    amounts = claims["Amount"].groupby(claims["Policy"].map(BOOK.risks["Area"]))
    np.testing.assert_allclose(by_area["actual"], amounts.sum())
    capped = claims["Amount"].clip(upper=severity.model.threshold).sum()
    assert by_area["actual_capped"].sum() == pytest.approx(capped, 0.01)

    scores = hf.checks.cost_scores(costs, random_seed=1)
    y, mean = costs["actual"], costs["expected"]
    deviance = 4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean)
    assert scores.loc["Tweedie deviance", "estimate"] == pytest.approx(deviance.mean())
    ordered = costs.iloc[np.argsort((mean / costs["current"]).to_numpy())]
    x, share = (np.r_[0, ordered[n].cumsum() / ordered[n].sum()] for n in ("current", "actual"))
    gini = scores.loc["Gini against the current premium"]
    assert gini["estimate"] == pytest.approx(1 - 2 * np.trapezoid(share, x), abs=0.01)
    assert 0 < gini["lower"] < gini["estimate"] < gini["upper"]

    lift, deciles = hf.checks.double_lift(costs, random_seed=1), hf.checks.cost_by_decile(costs)
    assert lift["actual_capped"].iloc[-1] > 1 > lift["actual_capped"].iloc[0]
    assert np.isin(lift["actual_capped"], oracles.drawn(hf.plots.double_lift(lift))).all()
    assert np.isin(deciles["ratio"], oracles.drawn(hf.plots.cost_by_decile(deciles))).all()
    with pytest.raises(hf.DataError, match="premiums charged"):
        hf.checks.double_lift(costs.drop(columns="current"))
