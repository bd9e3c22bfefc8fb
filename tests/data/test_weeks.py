"""Weeks and days as people write them, and later periods written in the same way."""

import numpy as np
import pandas as pd
import pytest
from oracles import quietly, with_draws

import bayeshf as hf

MONDAYS = pd.date_range("2020-10-05", periods=23, freq="7D")  # 2020 has a week 53
MONTHS = pd.date_range("2023-01-01", periods=23, freq="MS")
SATURDAYS = MONDAYS + pd.Timedelta(days=5)
WAYS = {
    "ISO text": (MONDAYS.strftime("%G-W%V"), {}),
    "ISO text in lower case": (MONDAYS.strftime("%G-w%V"), {}),
    "ISO numbers": (MONDAYS.strftime("%G%V").astype(int), {"period": "week"}),
    "Saturdays": (SATURDAYS, {}),
    "Saturdays in a time zone": (SATURDAYS.tz_localize("Europe/Berlin"), {}),
    "shared Saturdays": (SATURDAYS, {"repeats": "shared"}),
    "shared days": (pd.date_range("2024-02-10", periods=23), {"repeats": "shared"}),
    "periods to Saturday": (SATURDAYS.to_period("W-SAT"), {"period": "week"}),
    "first of the month": (MONTHS, {}),
    "end of the month": (MONTHS + pd.offsets.MonthEnd(), {}),
    "month as text": (MONTHS.strftime("%Y-%m"), {}),
    "month as a number": (MONTHS.strftime("%Y%m").astype(int), {"period": "month"}),
}


def table(when):
    rng, step = np.random.default_rng(0), np.tile(np.arange(len(when)), 6)
    mean = 20 * np.exp(rng.normal(0, 0.3, (6, len(when))).cumsum(axis=1)).ravel()
    shop = np.repeat(range(6), len(when))
    return pd.DataFrame({"Shop": shop, "Step": step, "When": when[step], "Sold": rng.poisson(mean)})


def model(data, time="When", **options):
    return hf.Model("Sold ~ 1", data, entity="Shop", time=time, **options)


def loglik(*arguments, **options):
    return model(*arguments, **options).loglik([3.0], 2.0, p=0.9)


@pytest.mark.parametrize("way", WAYS)
def test_periods_follow_one_another_and_go_on_as_they_were_written(way, tmp_path):
    when, options = WAYS[way]
    data = table(when)
    assert loglik(data, **options) == pytest.approx(loglik(data, "Step"))
    quietly(model(data[data.Step < 20], **options).fit, "mle").save(tmp_path / "fit.nc")
    fit, later = hf.load(tmp_path / "fit.nc"), data[data.Step >= 20]
    assert fit.future(3).When.tolist() == later.When.tolist()
    np.testing.assert_allclose(fit.forecast(fit.future(3))["mean"], fit.forecast(later)["mean"])


@pytest.mark.parametrize(
    "when", [SATURDAYS.to_period("W-SAT"), MONDAYS.to_period("W"), MONDAYS.strftime("KW %V/%G")]
)
def test_weeks_survive_a_file(when, tmp_path):
    table(when).to_csv(tmp_path / "weeks.csv", index=False)
    data = hf.read_table(tmp_path / "weeks.csv")
    assert loglik(data) == pytest.approx(loglik(data, "Step"))


def test_numbers_that_can_only_be_weeks_are_read_so_with_a_warning():
    data = table(WAYS["ISO numbers"][0])
    with pytest.warns(hf.FitWarning, match="a year and an ISO week"):
        assert loglik(data) == pytest.approx(loglik(data, "Step"))


def test_a_week_that_its_year_lacks_is_refused():
    with pytest.raises(hf.DataError, match=r"'When' has no such ISO week.*2021-W53"):
        model(table(pd.Index(["2021-W52", "2021-W53", "2022-W01"])))


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y"])
def test_a_saved_fit_remembers_whether_the_day_comes_first(form, tmp_path):
    data = table(pd.date_range("2024-01-01", periods=36, freq="7D").strftime(form))
    past, later = data[data.Step < 35], data[data.Step == 35]
    quietly(model(past).fit, "mle").save(tmp_path / "fit.nc")
    expected = quietly(model(past, "Step").fit, "mle").forecast(later)["mean"]
    np.testing.assert_allclose(hf.load(tmp_path / "fit.nc").forecast(later)["mean"], expected)


def test_sharing_says_when_it_joins_close_dates_into_months():
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(20) * 10, "D")
    with pytest.warns(hf.FitWarning, match="read by month"):
        model(table(dates), repeats="shared")


@pytest.mark.parametrize(
    "text",
    [
        '"Shop" "Big name" "Sold"\n"1" "a b" 2020 3\n"2" "c" 2021 4\n',
        'Shop   "Big name"  Sold\n  "a b"  2020   3\n  c      2021   4\n',
    ],
)
def test_a_table_separated_by_spaces_is_read(text, tmp_path):
    (tmp_path / "table.txt").write_text(text)
    found = hf.read_table(tmp_path / "table.txt")[["Shop", "Big name", "Sold"]]
    assert found.to_numpy().tolist() == [["a b", 2020, 3], ["c", 2021, 4]]


def test_one_column_of_names_is_not_split_at_its_spaces(tmp_path):
    (tmp_path / "names.csv").write_text("Shop name\nHigh Street\nLow Road\n")
    assert hf.read_table(tmp_path / "names.csv").columns.tolist() == ["Shop name"]


@pytest.mark.parametrize(
    ("form", "period"),
    [("KW {1}/{0}", None), ("{0}W{1}", None), ("{0}-{1:02}", "week"), ("{1}/{0}", "week")],
)
def test_later_weeks_are_written_as_the_fitted_ones_were(form, period, tmp_path):
    weeks = [form.format(2020, week) for week in range(5, 53)]
    rows = pd.DataFrame({"t": weeks, "y": 2})
    model = hf.Model("y ~ 1", rows, entity=None, time="t", variance="shared", period=period)
    with_draws(model, eta=[[0.0]], beta0=[1.0]).save(tmp_path / "fit.nc")
    fit = hf.load(tmp_path / "fit.nc")
    assert fit.future(2)["t"].tolist() == [form.format(2020, 53), form.format(2021, 1)]
    assert fit.forecast(fit.future(2))["t"].tolist() == fit.future(2)["t"].tolist()


def test_bare_week_numbers_are_told_the_option_that_reads_them():
    rows = pd.DataFrame({"t": ["2020-12", "2020-13"], "y": 2})
    with pytest.raises(hf.DataError, match='period="week"'):
        hf.Model("y ~ 1", rows, entity=None, time="t")
