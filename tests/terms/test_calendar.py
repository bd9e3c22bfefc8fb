"""`trend()`, `season()` and `fourier()`, against the same columns made by hand."""

import numpy as np
import pandas as pd
import pytest
from oracles import quietly

import bayeshf as hf
from bayeshf.errors import collected

ROLES = {"entity": "Shop", "time": "When", "variance": "shared"}
MONTHS = pd.date_range("2021-03-01", periods=42, freq="MS")
WEEKS = pd.date_range("2019-12-05", periods=120, freq="7D")
DAYS = pd.date_range("2024-01-03", periods=70)


def sales(when, shops=8):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(shops), when], names=["Shop", "When"])
    rows = rows.to_frame(index=False).assign(t=np.tile(np.arange(len(when)), shops))
    mean = 9 * rng.gamma(6, 1 / 6, shops)[rows.Shop] * np.exp(0.01 * rows.t + 0.4 * np.sin(rows.t))
    return rows.assign(Sold=rng.poisson(mean), Kind=np.where(rows.Shop % 2, "a", "b"))


def waves(cycle):
    return " + ".join(
        f"I({f}({j} * 2 * np.pi * t / {cycle}))" for f in ("sin", "cos") for j in (1, 2)
    )


@pytest.mark.parametrize(
    ("when", "term", "by_hand"),
    [
        (MONTHS, "trend()", "t"),
        (MONTHS, "Kind * trend() + I(trend() ** 2)", "Kind * t + I(t ** 2)"),
        (MONTHS, "season('year')", "C(t - 12 * (t // 12))"),
        (MONTHS, "Kind:season(3)", "Kind:C(t - 3 * (t // 3))"),
        (MONTHS, "fourier('year', 2)", waves(12)),
        (MONTHS, "fourier(cycle=4, k=2)", "C(t - 4 * (t // 4))"),
        (DAYS, "season('week')", "C(t - 7 * (t // 7))"),
        (range(5, 45), "Kind * fourier(6.5, 2)", f"Kind * ({waves(6.5)})"),
    ],
)
def test_a_term_forecasts_as_its_columns_do_and_needs_none(when, term, by_hand, tmp_path):
    data = sales(when)
    past, later = data[data.t < len(when) - 5], data[data.t >= len(when) - 5]
    ours, theirs = (hf.Model(f"Sold ~ {x}", past, **ROLES).fit("mle") for x in (term, by_hand))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-4)
    ours.save(tmp_path / "fit.nc")
    opened = hf.load(tmp_path / "fit.nc")
    table = opened.forecast(opened.future(5))
    np.testing.assert_allclose(table["mean"], theirs.forecast(later)["mean"], rtol=2e-3)
    assert not table.extrapolated.any()
    clipped = opened.forecast(opened.future(5), extrapolation="clip")
    np.testing.assert_allclose(clipped["mean"], table["mean"])
    seen, last = later[later.t < data.t.max()], later[later.t == data.t.max()]
    updated = [quietly(fit.update, seen).forecast(last)["mean"] for fit in (opened, theirs)]
    np.testing.assert_allclose(*updated, rtol=2e-3)


@pytest.mark.parametrize(
    ("when", "cycle", "place"),
    [
        (MONTHS, "'year'", MONTHS.month),
        (DAYS, 7, DAYS.dayofweek + 1),
        (range(1, 25), 4, np.arange(24) % 4 + 1),
        (WEEKS, "'year'", WEEKS.isocalendar().week.to_numpy(int).clip(max=52)),
    ],
)
def test_seasons_have_the_calendars_own_numbers(when, cycle, place):
    data = sales(when)
    data["Sold"] = 20 + 40 * (np.asarray(place)[data.t] == 3)
    eta = quietly(hf.Model(f"Sold ~ season({cycle})", data, **ROLES).fit, "mle").params["eta"]
    assert eta.iloc[1:].idxmax().endswith("[T.3]")
    assert eta.iloc[1:].max() == pytest.approx(np.log(3), abs=0.01)


@pytest.mark.parametrize(
    ("when", "term", "message"),
    [
        (MONTHS, "season('week')", "by month, so it has no season within a week"),
        (range(30), "season('year')", "only numbers its periods"),
        (DAYS, "season('year')", "whole number of periods"),
        (MONTHS, "season(60)", "spans 42 of its 60"),
        (MONTHS, "fourier(12, 7)", "k is at most 6"),
        (DAYS, "fourier('year', 1)", "cannot be learned"),
        *((MONTHS, bad, "Write trend") for bad in ("season(1)", "season(t)", "season()")),
        *((MONTHS, bad, "Write trend") for bad in ("trend(2)", "fourier(12)", "fourier(12, 0)")),
    ],
)
def test_a_cycle_that_the_periods_cannot_have_is_refused(when, term, message):
    with pytest.raises(hf.DataError, match=message):
        hf.Model(f"Sold ~ {term}", sales(when), **ROLES)


def test_a_season_without_a_fitted_row_is_named_by_its_period():
    data = sales(DAYS)
    fit = hf.Model("Sold ~ season(7)", data[data.When.dt.dayofweek < 6], **ROLES).fit("mle")
    with pytest.raises(hf.DataError, match=r"'When' is in a season .*2024-03-17"):
        fit.forecast(fit.future(7))


def test_amounts_have_no_periods_to_follow():
    with pytest.raises(hf.DataError, match="For amounts, use a column"):
        hf.Severity("Sold ~ trend()", sales(MONTHS).query("Sold > 0"))


def test_pooled_terms_take_a_trend():
    data = sales(MONTHS)
    data["Sold"] = np.random.default_rng(0).poisson(50 * np.exp(0.01 * data.t * (data.Shop - 4)))
    for term in ("trend() + (0 + trend() | Shop)", "s(trend()) + (0 + trend() | Shop)"):
        model = hf.Model(f"Sold ~ {term}", data, **ROLES)
        fit = quietly(model.fit, "laplace", draws=200, random_seed=1)
        truth = 50 * np.exp(0.42 * (np.arange(8) - 4))
        np.testing.assert_allclose(fit.forecast(fit.future())["mean"], truth, rtol=0.2)


def test_a_study_renews_into_the_next_season_or_names_what_it_holds(tmp_path):
    data = sales(MONTHS[:34], shops=30).assign(Month=lambda d: d.When.dt.month)
    data["Sold"] = np.random.default_rng(0).poisson(np.where(data.Month == 12, 30, 10))
    settings = ROLES | {"method": "mle", "renewals": "in-force", "severity": 2.0}
    result = quietly(hf.study, data, formula="Sold ~ season(12)", **settings)
    assert result.forecast["mean"].mean() == pytest.approx(10, rel=0.1)
    assert "held-columns" not in [note.code for note in result.warnings]
    result.save(tmp_path)
    assert hf.load(tmp_path).price(data).premium.mean() == pytest.approx(20, rel=0.1)
    with pytest.warns(hf.FitWarning, match="keep the last period's 'Month'"):
        hf.study(data, formula="Sold ~ C(Month)", **settings)


def test_a_cyclic_spline_of_whole_numbers_needs_its_bounds():
    data = sales(MONTHS).assign(Month=lambda d: d.When.dt.month)
    with pytest.warns(hf.FitWarning, match="lower_bound=1, upper_bound=13"):
        hf.Model("Sold ~ cc(Month, df=4)", data, **ROLES)
    with collected() as notes:
        hf.Model("Sold ~ cc(Month, df=4, lower_bound=1, upper_bound=13)", data, **ROLES)
    assert not notes
