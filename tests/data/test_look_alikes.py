"""Things that look alike and are not: claim numbers, spellings of an id, and records or rows."""

import books
import numpy as np
import oracles
import pandas as pd
import pytest

import bayeshf as hf
from bayeshf.errors import collected

CLAIMS = books.yearly_book(200, limits=(1e4, 1e5))[1]
CLAIMS["No"] = CLAIMS.groupby("Policy").cumcount() + 1


def heard(action):
    with collected() as notes:
        action()
    return {note.code: note for note in notes}


@pytest.mark.parametrize(
    ("formula", "limit", "code"),
    [
        ("Amount ~ Type", 1e7, "unlike-claim-lines"),
        ("Amount ~ 1", "Limit", "unlike-claim-lines"),
        ("Amount ~ 1", 1e7, "restarting-claim-numbers"),
    ],
)
def test_claim_numbers_that_restart_are_named(formula, limit, code):
    note = heard(lambda: hf.Severity(formula, CLAIMS, claim="No", limit=limit))[code]
    assert "'No'" in note and "`entity`" in note and note.stake > 0.9
    assert not heard(lambda: hf.Severity(formula, CLAIMS, claim="No", limit=limit, entity="Policy"))


def test_the_payments_of_numbered_claims_are_netted_without_a_word():
    halves = CLAIMS.assign(No=CLAIMS.index + 1, Amount=CLAIMS["Amount"] / 2)
    ledger = pd.concat([halves, halves.assign(Type=halves["Type"].str.upper())])
    assert not heard(lambda: hf.Severity("Amount ~ Type", ledger, claim="No", limit="Limit"))


def numbered(ids, years):
    return pd.DataFrame({"id": ids, "year": years, "y": 1})


@pytest.mark.parametrize("method", ["forecast", "update"])
def test_a_second_spelling_of_a_fitted_id_is_named(method):
    rows = numbered(np.repeat([4, 5], 2), [1, 2, 1, 2])
    model = hf.Model("y ~ 1", rows, entity="id", time="year", variance="shared")
    use = getattr(oracles.with_draws(model, eta=[[0.0]], beta0=[1.0]), method)
    note = heard(lambda: use(numbered(["004", "4"], [3, 4])))["id-spelled-twice"]
    assert "'004' beside '4'" in note
    assert "id-spelled-twice" not in heard(lambda: use(numbered(["004", "5", "6"], 3)))


@pytest.mark.parametrize(("years", "warned"), [([1, 2, 3, 4], True), ([1, 2, 2, 3], False)])
def test_a_history_that_changes_its_padding_is_named(years, warned):
    rows = numbered(["007", "007", "7", "7"], years)
    found = heard(lambda: hf.Model("y ~ 1", rows, entity="id", time="year"))
    assert ("id-spelled-twice" in found) == warned


def dated_study(size):
    book = books.july_book(60, years=3)
    settings = {"variance": "shared", "method": "mle", "holdout": "none", "severity": 1000}
    with collected():
        return hf.study(
            book.records.assign(**{size: 10}),
            claims=book.claims,
            formula="Claims ~ Area",
            exposure=size,
            year_start="07-01",
            **books.RECORDS,
            **settings,
        )


HALF_A_YEAR = pd.DataFrame(
    {"Policy": ["K0001"], "From": "2022-07-01", "To": "2022-12-31", "Area": "Town"}
)


@pytest.mark.parametrize("size", ["Exposure", "exposure"])
def test_a_column_called_period_does_not_turn_records_into_rows(size):
    study, record = dated_study(size), HALF_A_YEAR.assign(**{size: 4})
    for more in ({}, {"Period": 2022}, {"period": "2022/23"}, {"Period": "half a year"}):
        for price in (study.price, study.quote):
            assert price(record.assign(**more))["exposure"].item() == pytest.approx(2, rel=0.01)


def test_rows_with_more_exposure_than_their_dates_give_are_named():
    study, row = dated_study("Fleet"), HALF_A_YEAR.assign(Fleet=4, Period=2022)
    assert "exposure-beyond-term" in heard(lambda: study.price(row.assign(Exposure=4)))
    assert not heard(lambda: study.price(row.assign(Exposure=2)))
    by_dates = study.price(row.assign(Exposure=4, Period="half a year"))
    assert by_dates["exposure"].item() == pytest.approx(2, rel=0.01)
