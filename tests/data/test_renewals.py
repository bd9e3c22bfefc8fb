"""Who is renewed and on what terms, and that a claim counts once in the term that has it."""

import books
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bayeshf as hf

BOOK, DAY = books.july_book(120, 4), books.DAY
JULY = books.RECORDS | {"year_start": "07-01"}
pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")


def study(records=BOOK.records, claims=BOOK.claims, **settings):
    quick = {"formula": "Claims ~ Area", "variance": "shared", "method": "mle"}
    return hf.study(records, claims=claims, **JULY | quick | settings)


def frame(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


@pytest.mark.parametrize("year_start", ["07-01", "04-06", "01-01", "12-28"])
def test_a_loss_lies_in_the_period_and_the_record_that_contain_it(year_start):
    rows = hf.from_records(BOOK.records, BOOK.claims, **books.RECORDS, year_start=year_start)
    loss = BOOK.claims["Loss"]
    year = loss.dt.year - (loss.dt.strftime("%m-%d") < year_start)
    pairs = BOOK.claims.assign(Period=year).merge(BOOK.records).query("From <= Loss <= To")
    keys = ["Policy", "From", "Period"]
    found = rows[rows["Claims"] > 0].groupby(keys)["Claims"].sum()
    assert found.to_dict() == pairs.groupby(keys).size().to_dict()


def test_a_size_multiplies_the_exposure_and_ages_advance_within_a_record():
    records = frame("Policy From To Cars Age", (1, "2021-07-01", "2023-12-31", 3, 40))
    claims = frame("Policy Loss", (1, "2022-07-01"))
    rows = hf.from_records(records, claims, **JULY, exposure="Cars", advance="Age")
    expected = [[2021, 3, 40, 0], [2022, 3, 41, 1], [2023, 3 * 184 / 366, 42, 0]]
    np.testing.assert_allclose(rows[["Period", "Exposure", "Age", "Claims"]], expected)


def test_payments_are_netted_and_repeats_are_named_without_a_number():
    cancelled = BOOK.claims[:1].assign(Number="void")
    ledger = pd.concat([BOOK.ledger, cancelled, cancelled.assign(Amount=-cancelled["Amount"])])
    rows = hf.from_records(BOOK.records, ledger, **JULY, claim="Number", amount="Amount")
    assert rows["Claims"].equals(hf.from_records(BOOK.records, BOOK.claims, **JULY)["Claims"])
    with pytest.warns(hf.FitWarning, match="Number"):
        hf.from_records(BOOK.records, BOOK.ledger, **JULY)


@pytest.mark.parametrize(
    "gap", [("2019-07", "2020-02"), ("2021-01", "2021-08"), ("2022-11", "2024")]
)
def test_a_gap_in_the_listing_is_noticed_wherever_it_lies(gap):
    with pytest.warns(hf.FitWarning, match=r"free of claims|few claims"):
        hf.from_records(BOOK.records, BOOK.claims[~BOOK.claims["Loss"].between(*gap)], **JULY)


def test_a_listing_is_counted_by_line():
    rows = hf.from_records(BOOK.records, BOOK.claims, **JULY, line="Peril")
    assert len(rows) == 2 * len(BOOK.records)
    assert rows.groupby("Peril")["Claims"].sum().to_dict() == dict(
        BOOK.claims["Peril"].value_counts()
    )


@pytest.mark.parametrize("as_of", [None, "2023-06-30"])
def test_staggered_terms_are_all_renewed_and_lapsed_ones_are_not(as_of):
    def shifted(table, *columns):
        days = pd.to_timedelta(table["Policy"].str[1:].astype(int) * 3, "D")
        return table.assign(**{name: table[name] + days for name in columns})

    records, claims = shifted(BOOK.records, "From", "To"), shifted(BOOK.claims, "Loss")
    records = records.query("Policy != 'K0007' or To < '2021-01-01'")
    priced = study(records, claims.query("Policy != 'K0007'"), as_of=as_of).forecast
    assert sorted(priced["Policy"]) == list(BOOK.risks.index.drop("K0007"))
    np.testing.assert_allclose(priced["exposure"], 1)


def test_a_stray_record_moves_neither_the_holdout_nor_the_year():
    stray = BOOK.records[:1].assign(
        Policy="late", From=pd.Timestamp("2031-01"), To=pd.Timestamp("2031-03")
    )
    result = study(pd.concat([BOOK.records, stray], ignore_index=True))
    assert set(result.forecast["Period"]) == {2023}
    assert any("beyond the rest" in note for note in result.warnings)


@pytest.mark.parametrize(("period", "share"), [("year", 1), ("quarter", 0.25)])
def test_current_premiums_are_for_the_period_priced(period, share):
    options = {"severity": 1000, "current": "Premium", "period": period}
    by_term = study(**options, current_basis="term").forecast
    annual = study(BOOK.records.assign(Premium=1800.0), **options, current_basis="annual").forecast
    np.testing.assert_allclose([by_term["current"], annual["current"]], 1800 * share, 0.02)
    assert any("current_basis" in note for note in study(**options).warnings)


def test_a_fleets_vehicles_are_told_apart_and_ages_advance():
    def fleets(table):
        return table.assign(Car=table["Policy"], Policy=table["Policy"].str[:-1])

    result = study(
        fleets(BOOK.records), fleets(BOOK.claims), on="Car", formula="Claims ~ Age", advance="Age"
    )
    priced, eta = result.forecast.set_index("Car"), result.fit.params["eta"]
    expected = np.exp(eta["Intercept"] + eta["Age"] * (BOOK.risks["Age"] + 4))
    np.testing.assert_allclose(priced["prior_mean"][expected.index], expected)


def test_a_part_year_is_renewed_for_a_whole_one():
    rows = hf.from_records(BOOK.records, BOOK.claims, **JULY).drop_duplicates(["Policy", "Period"])
    records = rows[["Policy", "Period", "Area", "Exposure"]]
    claims = rows.loc[rows.index.repeat(rows["Claims"]), ["Policy", "Period"]]
    by_period = {"start": None, "end": None, "date": None, "time": "Period", "exposure": "Exposure"}
    assert records.query("Period == 2022")["Exposure"].min() < 0.5
    assert (study(records, claims, **by_period).forecast["exposure"] == 1).all()


@pytest.mark.parametrize("never", ["", "9999-12-31", "31/12/2999", "infinity", "0000-00-00"])
def test_an_open_end_runs_to_the_extract(never):
    dates = ("15/01/2023", "14/07/2023") if "/" in never else ("2023-01-15", "2023-07-14")
    records = frame("Policy From To", (1, *dates), (2, dates[0], never))
    claims = frame("Policy Loss", (2, dates[1]))
    rows = hf.from_records(records, claims, **books.RECORDS, as_of="2023-12-31")
    np.testing.assert_allclose(rows["Exposure"], [181 / 365, 351 / 365])


def test_the_time_of_day_decides_a_claim_on_a_renewal_day():
    noons = [f"{year}-03-01 12:00" for year in (2021, 2022, 2023)]
    records = frame("Policy From To Term", (1, *noons[:2], "first"), (1, *noons[1:], "second"))
    claims = frame("Policy Loss", *[(1, f"2022-03-01 {hour}:00") for hour in ("09", "13", "18")])
    rows = hf.from_records(records, claims, **books.RECORDS)
    assert rows.groupby("Term")["Claims"].sum().tolist() == [1, 2]


def test_each_table_has_its_own_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        BOOK.records.to_excel(writer, sheet_name="Cover", index=False)
        BOOK.claims.to_excel(writer, sheet_name="Losses", index=False)
    found = study(path, path, sheet="Cover", claims_sheet="Losses").forecast
    np.testing.assert_allclose(found["mean"], study().forecast["mean"])


def test_dictionary_columns_are_read_as_text(tmp_path):
    columns = {"Policy": ["=1", "007"], "Area": ["North", "South"]}
    coded = pa.table({name: pa.array(cells).dictionary_encode() for name, cells in columns.items()})
    pq.write_table(coded, tmp_path / "coded.parquet")
    pq.write_table(pa.table(columns), tmp_path / "plain.parquet")
    pd.testing.assert_frame_equal(
        *(hf.read_table(tmp_path / f"{n}.parquet") for n in ("coded", "plain"))
    )


def test_accounting_formats(tmp_path):
    cells = ["0"] * 500 + ["(1,250.50)", "£3.00", "12.00"]
    pd.DataFrame({"id": range(len(cells)), "Paid": cells}).to_csv(tmp_path / "a.csv", index=False)
    assert hf.read_table(tmp_path / "a.csv")["Paid"][500:].tolist() == [-1250.5, 3, 12]
