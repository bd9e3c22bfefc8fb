"""A quote is priced for its own term, and an extract is renewed as the study's book was."""

import books
import numpy as np
import pandas as pd
import pytest
from terminal import run

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
BOOK = books.july_book(80, 3)
QUICK = {"formula": "Claims ~ Area", "variance": "shared", "method": "mle", "severity": 1000}


def study(records=BOOK.records, claims=BOOK.claims, **settings):
    fixed = books.RECORDS | QUICK | {"year_start": "07-01", "holdout": "none"}
    return hf.study(records, claims=claims, **fixed | settings)


def quotes(*rows):
    return pd.DataFrame(rows, columns=["Policy", "From", "To"]).assign(Area="Town")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Of a book that writes the day first."""
    dates = {name: BOOK.records[name].dt.strftime("%d/%m/%Y") for name in ("From", "To")}
    study(BOOK.records.assign(**dates)).save(folder := tmp_path_factory.mktemp("study"))
    return folder


def test_options_backdating_and_new_business_are_ordinary(folder):
    asked = quotes(
        ("K0001", "01/07/2022", "30/06/2023"),
        ("K0001", "01/07/2022", "31/12/2022"),
        ("K0001", "01/06/2022", "31/08/2022"),
        (None, "01/07/2022", None),
        ("k0001", None, None),
    ).set_axis(list("vwxyz"))
    saved = hf.load(folder)
    found, own = saved.quote(asked), saved.forecast.set_index("Policy")["factor"]["K0001"]
    assert found.index.equals(asked.index)
    np.testing.assert_allclose(found["exposure"], [1, 0.5, 0.25, 1, 1])
    np.testing.assert_allclose(found["factor"], [own, own, own, 1, own])
    assert saved.quote(asked.drop(columns="Policy"))["factor"].tolist() == [1] * 5


def test_the_book_settles_the_order_of_day_and_month_and_no_other_row_does(folder):
    unsettled = quotes(("a", "01/08/2022", "10/08/2022"), ("b", "01/08/2022", "31/08/2022"))
    assert 365 * hf.load(folder).quote(unsettled[:1])["exposure"].item() == pytest.approx(10)
    with pytest.raises(hf.DataError, match=r"day first or month first in row 0"):
        study().quote(unsettled)
    with pytest.raises(hf.DataError, match=r"'To' is not day first.* row 0"):
        hf.load(folder).quote(quotes(("a", "08/01/2022", "08/31/2022")))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (quotes(("a", "2022-08-01", "2022-07-31")), "'To' leaves no day of cover"),
        (quotes(("a", None, "2022-07-31")), "'From' is missing"),
        (quotes(("a", "2022-08-01", "2023-07-31")).drop(columns="To"), "'To'"),
        (quotes(("a", "2022-08-01", "2023-07-31")).assign(Area="Moon"), "'Area'.* row 0"),
    ],
)
def test_a_row_that_cannot_be_priced_is_refused_by_its_cause(folder, asked, message):
    with pytest.raises(hf.DataError, match=message):
        hf.load(folder).quote(asked)


def test_the_command_quotes_and_explains(folder, tmp_path):
    quotes(("Łódź", "01/07/2022", "31/12/2022")).to_csv(new := tmp_path / "new.csv", index=False)
    options = ["--loading", 0.5, "--adjust", "Area:Town=0.9", "--explain", tmp_path / "steps.csv"]
    run("quote", folder, new, *options, "-o", tmp_path / "out.csv")
    price, steps = (pd.read_csv(tmp_path / name) for name in ("out.csv", "steps.csv"))
    assert price["premium"].item() == pytest.approx(1.5 * 0.9 * price["pure_premium"].item())
    assert steps["step"].tolist()[-2:] == ["Loading", "Selected factors"]
    assert steps["amount"].iloc[-1] == pytest.approx(price["premium"].item())
    said = run("quote", folder, new, *options, "-o", tmp_path / "steps.csv", code=1).stderr
    assert "--output and --explain are both" in said


def test_an_extract_is_accounted_for():
    lapsed = (BOOK.records["Policy"] == "K0002") & (BOOK.records["From"] >= "2020-07-01")
    result = study()
    with pytest.warns(hf.FitWarning, match="K0002") as heard:
        found = result.price(BOOK.records[~lapsed])
    assert [each.message.code for each in heard] == ["left-out"]
    assert found["renewed"].sum() == found.attrs["records"]["renewed"] == 79
    assert sum(found.attrs["records"].values()) == (~lapsed).sum()


def test_an_open_end_in_utc_beside_starts_in_another_zone():
    starts = pd.to_datetime(["2021-01-01", "2021-07-01"]).tz_localize("Asia/Tokyo")
    ends = pd.Series(np.array(["9999-12-31T23:59:59"] * 2, "datetime64[s]")).dt.tz_localize("UTC")
    records = pd.DataFrame({"Policy": [1, 2], "From": starts, "To": ends})
    claims = pd.DataFrame({"Policy": [1], "Loss": ["2021-03-01"]})
    rows = hf.from_records(records, claims, **books.RECORDS, as_of="2021-12-31")
    np.testing.assert_allclose(rows["Exposure"], [1, 184 / 365])


def test_the_sheet_of_the_policies_is_not_sought_in_the_listing(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        BOOK.records.to_excel(writer, sheet_name="Policies", index=False)
        BOOK.risks.to_excel(writer, sheet_name="Notes")
    BOOK.claims.to_excel(tmp_path / "claims.xlsx", index=False)
    found = study(tmp_path / "book.xlsx", tmp_path / "claims.xlsx", sheet="Policies")
    np.testing.assert_allclose(found.forecast["premium"], study().forecast["premium"])


def test_a_claim_number_is_no_line():
    with pytest.raises(hf.DataError, match="name it as `claim`"):
        hf.from_records(BOOK.records, BOOK.claims, **books.RECORDS, line="Number")


TABLE = hf.from_records(BOOK.records, BOOK.claims, **books.RECORDS, year_start="07-01")
BY_PERIOD = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}


@pytest.mark.parametrize("basis", ["annual", "term"])
def test_the_rows_in_force_are_renewed_for_a_whole_period(basis):
    table = TABLE.assign(Premium=1800 * (TABLE["Exposure"] if basis == "term" else 1))
    settings = {"renewals": "in-force", "advance": "Age", "current": "Premium"}
    settings |= QUICK | BY_PERIOD | {"formula": "Claims ~ Age", "current_basis": basis}
    found = hf.study(table, **settings)
    last = TABLE[TABLE["Period"] == 2021].drop_duplicates("Policy", keep="last")
    expected = found.fit.forecast(last.assign(Period=2022, Exposure=1.0, Age=last["Age"] + 1))
    np.testing.assert_allclose(found.forecast["mean"], expected["mean"])
    np.testing.assert_allclose(found.forecast["current"], 1800)


def test_without_renewals_the_tariff_is_that_of_the_quotes():
    found = hf.study(TABLE, **QUICK, **BY_PERIOD, loading=0.2)
    quoted = found.quote(TABLE[TABLE["Period"] == 2021].drop(columns="Period"))
    np.testing.assert_allclose(found.tariff.policies["premium"], quoted["premium"])
    assert set(found.forecast["priced_as"]) == {"holdout, beforehand"}
    moved = hf.study(TABLE, **QUICK, **BY_PERIOD, loading=0.2, previous=found).movements
    assert moved.drop(columns=["previous", "premium"]).abs().max(axis=None) < 1e-6
