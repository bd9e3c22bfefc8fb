"""However periods are written, they give the forecasts of plain years, or say why not."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bayeshf as hf

pytestmark = [
    pytest.mark.usefixtures("both_back_ends"),
    pytest.mark.filterwarnings("error::bayeshf.FitWarning"),
]


def dates(rows, month=1, day=1):
    return pd.to_datetime(pd.DataFrame({"year": rows["year"], "month": month, "day": day}))


def anniversary(rows):
    return 1 + rows["id"].str[1:].astype(int) % 12


def months(rows):
    return pd.PeriodIndex.from_ordinals(rows["year"] - 1406, freq="M")


SPELLINGS = {
    "SAS date": lambda d: dates(d).dt.strftime("%d%b%Y").str.upper(),
    "SAS time": lambda d: dates(d).dt.strftime("%d%b%y:00:00:00").str.upper(),
    "Oracle": lambda d: dates(d).dt.strftime("%d-%b-%y 12.00.00.000000 AM").str.upper(),
    "SQL": lambda d: dates(d, 7).dt.strftime("%Y-%m-%d 00:00:00.000+02"),
    "dots": lambda d: dates(d, 12, 31).dt.strftime("%d.%m.%Y"),
    "fiscal": lambda d: "FY" + d["year"].astype(str),
    "short fiscal": lambda d: "FY " + d["year"].astype(str).str[2:],
    "fiscal, last": lambda d: d["year"].astype(str) + " FY",
    "fiscal, clipped": lambda d: "FY'" + d["year"].astype(str).str[2:],
    "long date": lambda d: dates(d).dt.strftime("%A, %B %d, %Y"),
    "split fiscal": lambda d: d["year"].map(lambda year: f"FY{year}/{year % 100 + 1:02}"),
    "spreadsheet month": lambda d: months(d).strftime("%b-%y"),
    "quarter": lambda d: pd.PeriodIndex.from_ordinals(d["year"] - 1850, freq="Q").strftime("%qQ%y"),
    "anniversaries": lambda d: dates(d, anniversary(d), 15),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(price, name):
    np.testing.assert_allclose(price(lambda d: d.assign(year=SPELLINGS[name](d))), price(), 1e-6)


def test_a_few_mistyped_dates_leave_years_as_years(price, train):
    def dated(rows):
        return rows.assign(year=dates(rows, 1 + rows.index.isin(train.index[:4])))

    with pytest.warns(hf.FitWarning, match="is read by year, although some dates are off"):
        np.testing.assert_allclose(price(dated), price(), 1e-6)
    np.testing.assert_allclose(price(dated, period="year"), price(), 1e-6)
    assert "2005 by year" in repr(oracles.model(dated(train), period="year"))
    assert "by month" in repr(oracles.quietly(oracles.model, dated(train), period="month"))


def test_a_date_that_slips_into_a_neighbours_year_is_refused(train):
    rows = train.sort_values(["id", "year"], ignore_index=True).assign(year=dates)
    rows.loc[1, "year"] -= pd.Timedelta(days=1)
    with pytest.raises(hf.DataError, match=r"mostly by year, .* row 1 .*period="):
        oracles.model(rows)


def test_sparse_months_stay_months():
    rows = oracles.panel(40, 30, missing=0.7)
    assert "by month" in repr(oracles.model(rows.assign(year=months(rows).start_time)))


def test_period_settles_numbers_that_could_be_quarters_or_months(price):
    def coded(rows):
        return rows.assign(year=(1500 + rows["year"] // 4) * 100 + rows["year"] % 4 + 1)

    np.testing.assert_allclose(price(coded, period="quarter"), price(), 1e-6)


@pytest.mark.parametrize("form", ["type", "text"])
def test_dates_count_in_one_time_zone(price, form):
    def berlin(rows):
        return rows.assign(year=dates(rows).dt.tz_localize("Europe/Berlin"))

    def utc(rows):
        instants = berlin(rows)["year"].dt.tz_convert("UTC")
        return rows.assign(year=instants if form == "type" else instants.astype(str))

    np.testing.assert_allclose(price(berlin, new=utc), price(), 1e-6)
    with pytest.warns(hf.FitWarning, match="time zone UTC"):
        np.testing.assert_allclose(price(utc, new=berlin), price(), 1e-6)


@pytest.mark.parametrize("origin", ["1899-12-30", "1960-01-01"])
def test_day_numbers_are_caught_however_they_vary(train, origin):
    days = (dates(train, anniversary(train)) - pd.Timestamp(origin)).dt.days + train.index % 27
    with pytest.raises(hf.DataError, match=rf"day numbers in .* and {len(train) - 5} more"):
        oracles.model(train.assign(year=days))


def test_day_or_month_first_is_decided_once_for_the_book(price):
    def dated(rows):
        telling = (rows["id"] == "P007") * 20
        quarters = pd.PeriodIndex.from_ordinals(rows["year"] - 1850, freq="Q").start_time
        return rows.assign(
            year=(quarters + pd.to_timedelta(telling.to_numpy() + 3, "D")).strftime("%m/%d/%Y")
        )

    np.testing.assert_allclose(price(dated), price(), 1e-6)


def test_after_a_midyear_extract_each_entity_has_its_own_next_period():
    data = oracles.panel(missing=0)
    seen = (data["year"] < 2006) | (anniversary(data) < 7)
    later = pd.concat([data[~seen], data[data["year"] == 2006][:1].assign(id="new")])
    fit = oracles.quiet_fit(data[seen])
    beta0, p, eta = (fit.params[name] for name in ("beta0", "p", "eta"))
    histories = oracles.histories(data[seen], eta)
    states = [
        oracles.walk(histories.get(id_, {}), 2006, "constant", beta0, p)[2006]
        for id_ in later["id"]
    ]
    np.testing.assert_allclose(fit.forecast(later)["factor"], [a / b for a, b in states], 1e-9)
    with pytest.raises(hf.DataError, match="already seen"):
        fit.forecast(data[data["year"] == 2006])
