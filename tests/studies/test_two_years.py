"""Two renewals on the command line alone, as `docs/renewal.md` tells them."""

import books
import numpy as np
import pandas as pd
import pytest
from terminal import Page, run

import bayeshf as hf

DEFINITION = """
formula = "Claims ~ Area + Age"
[data]
file = "policies.csv"
entity = "Policy"
[records]
claims = "payments.csv"
start = "From"
end = "To"
date = "Loss"
claim = "Number"
year_start = "07-01"
advance = "Age"
[amounts]
severity_formula = "Amount ~ 1"
limit = 50000
[fit]
method = "laplace"
draws = 300
[premium]
loading = 0.4
expense = 30
current = "Premium"
current_basis = "term"
"""
BOOK = books.july_book()
pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")


def true_premium(year, risks=BOOK.risks):
    return 1.4 * books.true_rate(risks, year) * books.MEAN_CLAIM + 30


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("renewals")
    (folder / "book.toml").write_text(DEFINITION)
    for year, more in {2023: [], 2024: ["--previous", folder / "2023"]}.items():
        extract = BOOK.until(f"{year}-06-30")
        extract.records.to_csv(folder / "policies.csv", index=False)
        extract.ledger.to_csv(folder / "payments.csv", index=False)
        run("study", folder / "book.toml", "-o", folder / str(year), *more)
    return folder


@pytest.mark.parametrize("year", [2023, 2024])
def test_every_policy_is_renewed_for_a_year_at_about_its_true_price(folder, year):
    priced = pd.read_csv(folder / f"{year}/forecast.csv", index_col="Policy").sort_index()
    assert priced.index.equals(BOOK.risks.index)
    assert (priced["Period"] == year).all()
    np.testing.assert_allclose(priced["exposure"], 1)
    np.testing.assert_allclose(priced["current"], 1800, 0.02)
    true, area = true_premium(year), BOOK.risks["Area"]
    np.testing.assert_allclose(
        priced["premium"].groupby(area).sum(), true.groupby(area).sum(), 0.15
    )
    assert np.corrcoef(priced["premium"], true)[0, 1] > 0.7
    held = ((true - 30) / 1.4).between(priced["pure_premium_lower"], priced["pure_premium_upper"])
    assert held.mean() > 0.85


def test_the_ledger_is_reconciled_in_claims_and_in_money(folder):
    found = pd.read_csv(folder / "2024/reconciliation.csv", index_col="item")["number"]
    assert found["lines in the listing"] == len(BOOK.ledger)
    assert found["claims out"] == len(BOOK.claims)
    assert found["amount out"] == pytest.approx(BOOK.claims["Amount"].sum())


def test_a_quote_keeps_the_loading_and_is_explained(folder):
    quotes = pd.DataFrame({"Policy": ["new", "half"], "Area": "Town", "Age": 40})
    quotes.assign(From="2023-09-01", To=["2024-08-31", "2024-02-29"]).to_csv(folder / "quotes.csv")
    files = ["-o", folder / "prices.csv", "--explain", folder / "steps.csv"]
    said = run("forecast", folder / "2023", folder / "quotes.csv", *files)
    assert said.output.count("No row has a current premium") == 1
    prices, steps = (pd.read_csv(folder / name) for name in ("prices.csv", "steps.csv"))
    np.testing.assert_allclose(prices["exposure"], [1, 0.5], 0.01)
    np.testing.assert_allclose(prices["premium"], 1.4 * prices["pure_premium"] + 30)
    assert prices["pure_premium"][0] == pytest.approx(0.8 * books.MEAN_CLAIM, 0.2)
    by_policy = steps.groupby("Policy", sort=False)
    np.testing.assert_allclose(by_policy["change"].sum(), prices["premium"])
    assert steps.query("step == 'Loading'")["factor"].tolist() == pytest.approx([1.4, 1.4])


def test_a_quotes_steps_are_the_same_whatever_is_quoted_beside_it(folder):
    quotes = BOOK.records.drop_duplicates("Area").assign(From="2023-09-01", To="2024-08-31")
    study = hf.load(folder / "2023")
    alone, together = study.explain(quotes.head(1)), study.explain(quotes)
    assert len(together) > len(alone)
    np.testing.assert_allclose(alone["amount"], together["amount"].head(len(alone)), 1e-9)


def test_a_saved_study_prices_its_own_records_as_it_did(folder):
    study = hf.load(folder / "2024")
    assert study.settings["loading"] == 0.4
    assert study.bands is not None
    again = study.price(folder / "policies.csv")
    np.testing.assert_allclose(again["premium"], study.forecast["premium"], 1e-9)
    older = study.price(BOOK.records.assign(Age=BOOK.records["Age"] + 1))
    slope = study.fit.params["eta"]["Age"]
    assert np.log(older["prior_mean"] / again["prior_mean"]).mean() == pytest.approx(slope, 0.3)


def test_the_second_year_says_why_premiums_moved(folder):
    moved = pd.read_csv(folder / "2024/movements.csv", index_col="Policy")
    before, after = (
        hf.load(folder / year).forecast.set_index("Policy") for year in ("2023", "2024")
    )
    np.testing.assert_allclose(moved["previous"], before["premium"][moved.index])
    np.testing.assert_allclose(
        moved.drop(columns="premium").sum(axis=1), after["premium"][moved.index]
    )
    assert (moved["details"] > 0).all()  # everyone is a year older
    claimed = BOOK.claims.query("Loss >= '2023-07-01'")["Policy"].value_counts()
    assert moved["experience"].corr(claimed.reindex(moved.index, fill_value=0)) > 0.5
    changes = pd.read_csv(folder / "2024/relativity_changes.csv")
    assert changes["change"].abs().max() < 0.2
    text = Page(folder / "2024/report.html").text
    assert "Premiums for 2024/25" in text
    assert "Since last year's study" in text


def test_all_faults_come_in_one_run_with_their_lines_and_options(folder, tmp_path):
    records, ledger = BOOK.records.astype({"Age": object, "To": str}), BOOK.ledger.copy()
    records.loc[10, "Area"], records.loc[20, "Age"] = None, "forty"
    ledger.loc[5, "Policy"] = "unknown"
    records.to_csv(tmp_path / "policies.csv", index=False)
    ledger.to_csv(tmp_path / "payments.csv", index=False)
    (tmp_path / "book.toml").write_text(DEFINITION)
    said = run("study", tmp_path / "book.toml", "-o", tmp_path / "out", code=1).output
    for part in "3 faults", "line 12", "line 22", "line 7", "--unmatched drop":
        assert part in said
    assert "Fitting" not in said
