"""Records and claims to rows, against counting one day at a time."""

from collections import Counter
from datetime import date, timedelta
from functools import partial

import oracles
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import bayeshf as hf

NAMES = {"entity": "id", "start": "from", "end": "to", "date": "on"}
ORIGIN = date(2019, 11, 1)


def prepare(records, claims=(), **options):
    policies = pd.DataFrame(records, columns=["id", "from", "to"])
    return hf.from_records(
        policies, pd.DataFrame(list(claims), columns=["id", "on"]), **NAMES | options
    )


@given(
    st.lists(
        st.lists(
            st.tuples(st.sampled_from([0, 0, 40]), st.integers(1, 500)), min_size=1, max_size=4
        ),
        min_size=1,
        max_size=4,
    ),
    st.lists(st.tuples(st.integers(0, 4), st.integers(-20, 1200)), max_size=25),
    st.sampled_from(["year", "quarter", "month"]),
    st.integers(50, 1300),
    st.booleans(),
)
def test_days_and_claims_in_equal_days_and_claims_out(terms, losses, period, extract, open_ended):
    records, covered, as_of = [], set(), ORIGIN + timedelta(extract)
    for id_, spells in enumerate(terms):
        day = ORIGIN
        for number, (pause, length) in enumerate(spells, 1):
            day += timedelta(pause)
            runs_on = open_ended and number == len(spells)
            records.append((id_, day, None if runs_on else day + timedelta(length - 1)))
            covered |= {(id_, day + timedelta(k)) for k in range(1400 if runs_on else length)}
            day += timedelta(length)
    covered = {(id_, day) for id_, day in covered if day <= as_of}
    assume(covered)
    claims = [(id_, ORIGIN + timedelta(day)) for id_, day in losses]
    rows = oracles.quietly(prepare, records, claims, period=period, as_of=as_of, unmatched="drop")

    def tally(pairs):
        return Counter((id_, str(pd.Period(day, period[0].upper()))) for id_, day in pairs)

    sums = rows.groupby(["id", rows["Period"].astype(str)])[["Exposure", "Claims"]].sum()
    days, counted = tally(covered), tally(claim for claim in claims if claim in covered)
    assert set(sums.index) == set(days)
    for key, (exposure, count) in sums.iterrows():
        whole = pd.Period(key[1])
        assert exposure == pytest.approx(days[key] / ((whole.end_time - whole.start_time).days + 1))
        assert count == counted[key]
    found = rows.attrs["reconciliation"]
    assert found["days in"] - found["days after as_of"] == found["days out"] == len(covered)
    left_out = ("after as_of", "without a policy", "outside cover", "out")
    assert sum(found[f"claims {how}"] for how in left_out) == found["claims in"] == len(claims)


def test_records_that_start_on_the_day_that_the_last_ends_show_what_an_end_means():
    records = [
        (1, "2023-01-01", "2024-01-01"),
        (1, "2024-01-01", "2025-01-01"),
        (2, "2024-01-01", "2024-01-01"),
    ]
    rows = prepare(records, [(1, "2024-01-01")])
    assert rows[["Period", "Exposure", "Claims"]].to_numpy().tolist() == [
        [2023, 1, 0],
        [2024, 1, 1],
    ]
    assert rows.attrs["reconciliation"]["records without a covered day"] == 1


def test_a_mid_term_change_takes_its_own_claims():
    records = [(1, "01/01/2024", "29/02/2024"), (1, "01/03/2024", "31/12/9999")]
    rows = prepare(records, [("001", "01/03/2024"), ("001", "02/03/2024")], as_of="2024-12-31")
    assert rows["Exposure"].tolist() == [60 / 366, 306 / 366]
    assert rows["Claims"].tolist() == [0, 2]


YEAR = (1, "2024-01-01", "2024-12-31")


@pytest.mark.parametrize(
    ("records", "claims", "message"),
    [
        (
            [YEAR, (2, *YEAR[1:]), (1, "2024-06-01", "2024-06-30")],
            [],
            r"same days in rows 0 \(1\), 2 \(1\).*`on`",
        ),
        (
            [YEAR],
            [(1, "2025-01-01"), (7, "2024-05-05")],
            r"1 without a policy, in row 1 \(7\); 1 outside .* row 0",
        ),
        ([(1, "2024-01-01", None)], [], "is open.*`as_of`"),
        ([(1, "2024-01-01", "2023-06-01")], [], "'to' is before 'from' in row 0"),
        ([(1, None, "2024-01-01"), YEAR], [], "'from' is missing in row 0"),
        ([YEAR], [(1, None)], "'on' is missing in row 0"),
        ([(1, 45292, 45657)], [], "day numbers"),
        ([(1, "01/02/2024", "01/03/2024")], [], "day first or month first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(records, claims, message):
    with pytest.raises(hf.DataError, match=message):
        prepare(records, claims)


def test_an_undated_claim_needs_a_record_within_one_period():
    with pytest.raises(hf.DataError, match="fit several rows"):
        prepare([(1, "2023-07-01", "2024-06-30")], [(1, None)], date=None)


def test_records_by_period_take_the_period_of_a_claims_date():
    policies = pd.DataFrame({"id": ["a", "a", "b"], "year": [2023, 2024, 2024]}, [7, 8, 9])
    claims = pd.DataFrame(
        {"id": ["a", "a", "b", "b"], "on": ["2024-01-01", "2024-12-31", "2024-03-03", "2023-03-03"]}
    )
    with pytest.warns(hf.FitWarning, match=r"row 3 \('b'\)\. These 1 of 4 claims are left out"):
        rows = hf.from_records(
            policies, claims, entity="id", time="year", date="on", unmatched="drop"
        )
    pd.testing.assert_frame_equal(rows, policies.assign(Claims=[0, 2, 1]))


@pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
def test_the_real_books(data_folder):
    policies, claims = (
        hf.read_table(data_folder / f"property_{name}.csv") for name in ("policies", "claims")
    )
    rows = hf.from_records(policies, claims, entity="PolicyNum", time="Year", unmatched="drop")
    assert (rows["Claims"].sum(), (rows["Claims"] != rows["Freq"]).sum()) == (6257, 10)

    policies, claims = (
        hf.read_table(data_folder / f"fleet_{name}") for name in ("policies.csv.gz", "claims.csv")
    )
    rows = hf.from_records(
        policies,
        claims,
        entity="PolicyID",
        start="BeginDate",
        end="EndDate",
        on=["LicNb", "BeginDate"],
    )
    assert rows["Claims"].equals(policies["ClaimNb"].rename("Claims"))
    # Two published exposures are twice what their own dates give.
    assert ((rows["Exposure"] - policies["Exposure"]).abs() > 0.011).sum() == 2
    model = hf.Model(
        "ClaimNb ~ 1",
        policies,
        entity="PolicyID",
        time="Year",
        exposure="Exposure",
        repeats="shared",
    )
    assert model.loglik([-2.1], 1.5, p=0.7) == pytest.approx(-17291.029143, abs=1e-5)
    assert model.fit("mle").summary()["estimate"].tolist() == pytest.approx(
        [-2.1356, 1.777, 0.493], abs=1e-3
    )


def a_book_with_claims_between(first, last):
    policies = pd.DataFrame({"P": range(200), "From": "2020-01-01", "To": "2023-12-31"})
    days = pd.date_range(first, last, periods=200).normalize()
    claims = pd.DataFrame({"P": range(200), "D": days})
    return partial(hf.from_records, policies, claims, entity="P", start="From", end="To", date="D")


@pytest.mark.filterwarnings("error::bayeshf.FitWarning")
def test_cover_that_the_listing_does_not_reach_is_pointed_out():
    cut_short = a_book_with_claims_between("2020-01-09", "2022-12-31")
    with pytest.warns(hf.FitWarning, match="after 2022-12-31, although 25% .* about 67 .*as_of"):
        cut_short()
    cut_short(as_of="2022-12-31")
    with pytest.warns(hf.FitWarning, match="before 2022-01-01, although 50%"):
        a_book_with_claims_between("2022-01-01", "2023-12-20")()
    every_summer = a_book_with_claims_between("2020-01-01", "2023-12-31")
    policies, claims = every_summer.args
    every_summer.func(policies, claims[claims["D"].dt.month.between(5, 8)], **every_summer.keywords)


def test_an_open_end_as_a_number_and_cover_cancelled_on_its_first_day():
    ends = {"From": [20220101] * 3, "To": [99991231, 20220101, 20221231]}
    policies, roles = pd.DataFrame({"P": [1, 2, 2], **ends}), {"start": "From", "end": "To"}
    rows = hf.from_records(policies, pl.DataFrame(), entity="P", **roles, as_of="2022-12-31")
    assert rows["Exposure"].tolist() == [1, 1]
