"""Forecasts several periods ahead: their rows, quantiles, sums and backtests."""

import numpy as np
import pandas as pd
import pytest
from oracles import quietly
from scipy import stats
from typer.testing import CliRunner

import bayeshf as hf
from bayeshf.cli.main import app
from bayeshf.errors import collected

ROLES = {"entity": "Shop", "time": "t"}


def sales(periods=20, shops=12, rate=8.0, drift=0.15):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(shops), range(periods)], names=["Shop", "t"])
    rows = rows.to_frame(index=False)
    walk = rng.normal(0, drift, (shops, periods)).cumsum(axis=1).ravel()
    rows = rows.assign(Sold=rng.poisson(rate * np.exp(walk)), Size=1.0 + rows.Shop % 3)
    return rows.assign(Kind=np.where(rows.Shop % 2, "a", "b"), Price=rng.random(len(rows)))


@pytest.fixture(scope="module")
def fit():
    return hf.Model("Sold ~ Kind", sales(), **ROLES, exposure="Size").fit("mle")


def test_future_rows_are_those_of_the_last_period_carried_on():
    data = sales().query("Shop != 3 or t < 19")
    fit = hf.Model("Sold ~ Kind + Price + t", data, **ROLES, exposure="Size").fit("mle")
    with pytest.warns(hf.FitWarning, match="keep the last period's 'Price', which"):
        rows = fit.future(2)
    last = data[data.t == 19]
    expected = pd.concat([last.assign(t=20), last.assign(t=21)]).sort_values(["Shop", "t"])
    expected = expected[["Shop", "t", "Kind", "Price", "Size"]].reset_index(drop=True)
    pd.testing.assert_frame_equal(rows, expected, check_dtype=False)


def test_future_rows_have_every_line_and_follow_an_update():
    data = pd.concat([sales().assign(Part=part) for part in "xy"])
    fit = hf.Model("Sold ~ 1", data[data.t < 19], **ROLES, line="Part").fit("mle")
    rows = quietly(fit.update, data[data.t == 19]).future()
    assert rows.groupby(["t", "Part"]).size().to_dict() == {(20, "x"): 12, (20, "y"): 12}


@pytest.mark.parametrize("horizon", [0, -1, 1.5, "3", True, 10_000])
def test_a_horizon_beyond_the_limits_is_refused(fit, horizon):
    with pytest.raises(hf.DataError, match="horizon"):
        fit.future(horizon)


def test_quantiles_are_those_of_the_negative_binomial(fit):
    table = fit.forecast(fit.future(), quantiles=[0.025, 0.5, 0.999])
    chance = table["mean"] / table.sd**2
    for level in (0.025, 0.5, 0.999):
        expected = stats.nbinom.ppf(level, table["mean"] * chance / (1 - chance), chance)
        np.testing.assert_array_equal(table[f"q{level}"], expected)


@pytest.mark.parametrize("quantiles", [[0], [0.5, 1], [90], ["median"], [np.nan]])
def test_a_quantile_outside_0_and_1_is_refused(fit, quantiles):
    with pytest.raises(hf.DataError, match="between 0 and 1"):
        fit.forecast(fit.future(), quantiles=quantiles)


def test_totals_by_two_columns_are_sums_over_the_lead_time(fit):
    rows = fit.future(4)
    found = fit.total(rows, by=["Kind", "Size"], random_seed=1).summary()
    expected = fit.forecast(rows)["mean"].groupby([rows.Kind, rows.Size]).sum()
    assert found.index.names == ["Kind", "Size"]
    np.testing.assert_allclose(found["mean"], expected, rtol=0.03)


def test_skipped_periods_are_named_where_they_change_the_interval(fit):
    wild = sales(60, rate=100, drift=0.4).assign(Sold=lambda d: d.Sold.clip(upper=10**5))
    other = quietly(hf.Model("Sold ~ 1", wild, **ROLES, variance="increasing").fit, "mle")
    with pytest.warns(hf.FitWarning, match="skips periods for 12 entities, from 60"):
        other.forecast(other.future(4).query("t == 63"))
    steady = hf.Model("Sold ~ 1", sales(drift=0.02), **ROLES, variance="shared")
    steady = quietly(steady.fit, "mle")
    with collected() as notes:
        steady.forecast(steady.future(4).query("t == 23"))
        other.forecast(other.future(4))
    assert not notes


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("horizon", [1, 3])
def test_a_backtest_forecasts_each_period_from_data_that_ends_a_horizon_before(horizon, refit):
    data = sales()

    def model(rows):
        return hf.Model("Sold ~ trend()", rows, **ROLES, noise=True)

    found = quietly(hf.backtest, {"m": model(data)}, 3, "mle", horizon=horizon, refit=refit)
    for target in (17, 18, 19):
        end = (target if refit else 17) - horizon
        fit = quietly(model(data[data.t <= end]).fit, "mle")
        if end < target - horizon:
            fit = quietly(fit.update, data[data.t.between(end + 1, target - horizon)])
        ahead = data[data.t.between(target - horizon + 1, target)]
        before = fit.score(ahead[ahead.t < target]).log_score if horizon > 1 else 0
        expected = fit.score(ahead).log_score - before
        assert found.scores.loc[("m", target), "log_score"] == pytest.approx(expected)


def test_a_backtest_needs_data_before_its_horizon(fit):
    with pytest.raises(hf.DataError, match="Choose from 18, 19"):
        hf.backtest({"m": fit.model}, 3, "mle", horizon=18)


def test_the_command_forecasts_a_horizon(fit, tmp_path):
    fit.save(saved := tmp_path / "fit.nc")
    options = ["--horizon", "3", "--quantiles", "0.1,0.9", "-o", str(tmp_path / "out.csv")]
    assert CliRunner().invoke(app, ["forecast", str(saved), *options]).exit_code == 0
    found, expected = pd.read_csv(tmp_path / "out.csv"), fit.forecast(fit.future(3), quantiles=0.9)
    np.testing.assert_allclose(found[["mean", "q0.9"]], expected[["mean", "q0.9"]], rtol=1e-5)
    assert "--horizon" in CliRunner().invoke(app, ["forecast", str(saved)]).output


def test_the_fan_ahead_is_of_the_counts(fit):
    rows = fit.future(5)
    ax = hf.plots.history(fit, 2, rows)
    fans = [fan for fan in ax.collections if fan.get_paths()[0].vertices[:, 0].min() > 19]
    expected = fit.forecast(rows[rows.Shop == 2], 0.95)
    assert fans[0].get_paths()[0].vertices[:, 1].max() == expected.upper.max()
