"""History reaches its policy, numbers stay numbers, and nothing missing passes for a value."""

import pickle
import uuid
from decimal import Decimal

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayeshf as hf
from bayeshf.data.labels import is_typo

pytestmark = pytest.mark.filterwarnings("error::bayeshf.FitWarning")
on_both = pytest.mark.usefixtures("both_back_ends")


def number(rows):
    return rows["id"].str[1:].astype(int)


def with_ids(make):
    return lambda rows: rows.assign(id=number(rows).map(make))


@on_both
@pytest.mark.parametrize(
    ("fitted", "later"),
    [
        ("P{}".format, lambda n: f"P{n}".encode()),
        (int, lambda n: Decimal(f"{n}.00")),
        (lambda n: uuid.UUID(int=n), lambda n: str(uuid.UUID(int=n)).upper()),
        (int, np.float32),
        (int, "'{}".format),
        ("P{}".format, "\u200bP{}\ufeff".format),
    ],
)
def test_ids_match_across_types(price, fitted, later):
    np.testing.assert_allclose(price(with_ids(fitted), new=with_ids(later)), price(), 1e-6)


@on_both
def test_ids_that_do_not_match_are_counted(train, test):
    fit = oracles.quiet_fit(train)
    with pytest.warns(
        hf.FitWarning, match=rf"'id' has {len(test)} new ids among {len(test)}.*'POL-P0"
    ):
        fit.forecast(test.assign(id="POL-" + test["id"]))
    some = test.assign(id=test["id"].mask(np.arange(len(test)) < 9, "N" + test["id"]))
    assert fit.forecast(some).attrs["new_entities"] == 9
    assert fit.forecast(some[:1])["factor"].item() == pytest.approx(1)


@on_both
@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (lambda d: (number(d) + 20_000_000).astype("float32"), "float32, which rounds them"),
        (lambda d: d["id"].mask(d["id"] == "P003", "-"), "mark for a missing id"),
        (lambda d: d["id"].mask(d["id"] == "P003", "\\N"), "mark for a missing id"),
        (lambda d: d["id"].mask(d["id"] == "P003", "1.23457E+11"), "spreadsheet has rounded"),
        (lambda d: d["id"].mask(d["id"] == "P003", "#REF!"), "error value"),
        (lambda d: d["id"].mask(d["id"] == "P003", "#¿NOMBRE?"), "error value"),
        (lambda d: d["id"].mask(d["id"] == "P003", ".A"), "mark for a missing id"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ids_that_would_join_strangers_are_refused(train, test, ids, message):
    with pytest.raises(hf.DataError, match=message):
        oracles.model(train.assign(id=ids))
    later = pd.concat([test[test["id"] != "P003"], test[:1].assign(id="P003")])
    with pytest.raises(hf.DataError, match=message):
        oracles.quiet_fit(train).forecast(later.assign(id=ids))


@on_both
def test_letter_case_is_settled_once_for_the_book(train):
    lowered = train.assign(id=train["id"].mask(train["year"] == 2003, train["id"].str.lower()))
    twin = lowered[lowered["year"] == 2004][:1].assign(id=lambda d: d["id"].str.lower())
    assert "60 entities" in repr(oracles.quietly(oracles.model, lowered))
    both = pd.concat([lowered, twin])
    assert f"{both['id'].nunique()} entities" in repr(oracles.model(both))


@on_both
def test_an_error_counts_the_rows_of_the_whole_book(train):
    with pytest.raises(hf.DataError, match=r"'y' is negative in rows .* and 35 more"):
        oracles.model(train.assign(y=train["y"].mask(np.arange(len(train)) < 40, -1)))


def first(rows, name, value, count=1):
    return rows.assign(**{name: rows[name].mask(np.arange(len(rows)) < count, value)})


NAMES = {"a": "North", "b": "South", "c": "Western"}


@on_both
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.assign(kind=d["kind"].map({"a": "10", "b": "20", "c": "30"})),
            r"one slope.*C\(kind\)",
        ),
        (
            lambda d: d.assign(kind=d["kind"].map({"a": "018", "b": "020", "c": "130"})),
            "leading zeros",
        ),
        (lambda d: d.assign(kind=d["kind"].map({"a": "0%", "b": "10%", "c": "25%"})), "such as %"),
        (lambda d: first(d, "kind", "NULL", 9), "'NULL' in 9 rows"),
        (
            lambda d: first(d.assign(kind=d["kind"].map(NAMES)), "kind", "North."),
            r"'North\.' \(1\) beside 'North'",
        ),
        (lambda d: first(d, "id", "Grand Total"), "row of totals"),
        (lambda d: first(d, "id", "None"), "looks like a missing id"),
        (
            lambda d: pd.concat(
                [
                    d,
                    d.groupby("year", as_index=False)[["y", "years"]]
                    .sum()
                    .assign(id="X", kind="a", x=0.0),
                ]
            ),
            "sum of the others",
        ),
        (lambda d: d.assign(y=d["y"] * 1250), "looks like amounts"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubtful_values_are_pointed_out(train, change, message):
    with pytest.warns(hf.FitWarning, match=message):
        oracles.model(change(train))


@on_both
def test_what_only_looks_doubtful_passes_without_a_word(train, price):
    oracles.model(first(first(train, "kind", "NA", 9), "kind", "None", 2))
    oracles.model(train.replace({"id": {"P001": "NA", "P002": "NZ"}}))
    oracles.model(
        train.assign(kind=train["kind"].map({"a": "10", "b": "20", "c": "30"})),
        formula="y ~ C(kind)",
    )
    padded = price(lambda d: d.assign(z=(number(d) + 1).map("{:03}".format)), "y ~ log(z)")
    np.testing.assert_allclose(
        padded, price(lambda d: d.assign(z=number(d) + 1), "y ~ log(z)"), 1e-6
    )


@pytest.mark.parametrize(
    "pair",
    [
        "Nroth|North",
        "Nort|North",
        "Soutth|South",
        "Zone-A|Zone A",
        "St. Paul|St Paul",
        "NewYork|New York",
    ],
)
def test_typos(pair):
    assert is_typo(*pair.split("|"))


@pytest.mark.parametrize(
    "pair",
    [
        "Usage1|Usage11",
        "Zone A|Zone B",
        "Class II|Class III",
        "TypeA|TypeB",
        "A+|A",
        "A-|A",
        "<25|>25",
        "1.5|15",
        "Van|Man",
        "North|South",
    ],
)
def test_levels_that_are_no_typos(pair):
    assert not is_typo(*pair.split("|"))


def test_the_public_data_gives_no_warning(data_folder):
    books = {
        "lgpif.csv": ("FreqBC ~ EntityType + CoverageBC", "PolicyNum", "Year", None),
        "french_motor.csv.gz": ("NbClaim ~ Usage + VehType + VehPower", "IDpol", "Year", "Expo"),
        "patents.csv": ("patents ~ log(rd) + scisect", "cusip", "year", None),
        "property_policies.csv": ("Freq ~ EntityType + log(Coverage)", "PolicyNum", "Year", None),
        "fleet_policies.csv.gz": (
            "ClaimNb ~ Area + BusinessType + Deduc + VehiclPower",
            "PolicyID",
            "Year",
            "Exposure",
        ),
    }
    for name, (formula, entity, time, exposure) in books.items():
        data = hf.read_table(data_folder / name)
        pd.testing.assert_frame_equal(data, pd.read_csv(data_folder / name))
        hf.Model(formula, data, entity=entity, time=time, exposure=exposure, repeats="shared")


@pytest.mark.parametrize(
    "dress",
    [
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        pl.from_pandas,
        lambda rows: pl.from_pandas(rows).lazy(),
        lambda rows: rows.set_index("kind", drop=False),
        lambda rows: rows.set_index(["id", "year"], drop=False),
        lambda rows: rows.rename_axis("x"),
        lambda rows: rows.convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_any_frame_and_any_index(price, dress):
    np.testing.assert_allclose(price(dress), price(), 1e-9)


def test_any_column_name(price):
    def renamed(rows):
        return rows.rename(columns={"id": 0, "year": "line", "kind": "s", "x": "offset"})

    np.testing.assert_allclose(
        price(renamed, "y ~ s + offset", entity=0, time="line"), price(), 1e-9
    )


def test_values_in_place_of_a_name_are_refused(train):
    with pytest.raises(hf.DataError, match="name of a column"):
        oracles.model(train, exposure=train["years"].to_numpy())


def test_a_model_and_its_fit_can_be_pickled(train, test):
    fit = oracles.quiet_fit(train, method="laplace", draws=100)
    assert fit.model.pymc_model is not None
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.forecast(test), fit.forecast(test))
    assert copy.model.fit("mle").loglik == fit.model.fit("mle").loglik


@on_both
def test_a_last_period_that_is_not_fully_reported():
    data, rng = oracles.panel(900), np.random.default_rng(0)
    late = data["year"] == 2006
    thinned = data.assign(y=rng.binomial(data["y"], np.where(late, 0.5, 1)))
    with pytest.warns(hf.FitWarning, match=r"last period, 2006, has a low count.*`reported`"):
        oracles.model(thinned)
    fit = oracles.model(thinned, reported={2006: 0.5}).fit("mle")
    scaled = oracles.model(thinned.assign(years=thinned["years"] * np.where(late, 0.5, 1))).fit(
        "mle"
    )
    later = data[late].assign(year=2007)
    pd.testing.assert_frame_equal(fit.forecast(later), scaled.forecast(later), rtol=1e-6)
    for reported, message in (({2006: 80}, "at most 1"), ({1999: 0.5}, "no such period")):
        with pytest.raises(hf.DataError, match=message):
            oracles.model(thinned, reported=reported)
