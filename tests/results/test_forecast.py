"""Forecasts and scores, against mixtures of SciPy distributions."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import bayeshf as hf
from bayeshf.errors import collected

COUNTS = np.arange(400)


def one_step_pmf(train, row, draws):
    """P(Y = k) for one future row, averaged over the draws."""
    tables = []
    for draw in draws:
        history = oracles.histories(train[train["id"] == row["id"].item()], draw["eta"])
        year, rate = row["year"].item(), oracles.rates(row, draw["eta"]).item()
        past = history.get(row["id"].item(), {})
        alpha, beta = oracles.walk(past, year, "constant", draw["beta0"], draw["p"])[year]
        tables.append(oracles.nb(alpha, rate * alpha / beta).pmf(COUNTS))
    return np.mean(tables, axis=0)


def test_known_returning_and_new_policies(train, test, three_draws):
    fit, draws = three_draws
    new = test.head(12).copy()
    new.iloc[:3, new.columns.get_loc("id")] = ["new1", "new2", "new3"]
    new.iloc[2:6, new.columns.get_loc("year")] = 2009
    pmf = np.array([one_step_pmf(train, new.iloc[[i]], draws) for i in range(len(new))])
    found, cdf, mean = (
        fit.forecast(new.drop(columns="y"), level=0.8),
        pmf.cumsum(axis=1),
        pmf @ COUNTS,
    )
    columns = "id year prior_mean factor mean sd lower upper p_zero extrapolated"
    assert list(found) == columns.split()
    assert found.index.equals(new.index)
    assert found["mean"].to_numpy() == pytest.approx(mean, 1e-9)
    assert found["sd"].to_numpy() == pytest.approx(np.sqrt(pmf @ COUNTS**2 - mean**2), 1e-9)
    assert found["p_zero"].to_numpy() == pytest.approx(pmf[:, 0], 1e-9)
    assert found["lower"].tolist() == (cdf < 0.1).sum(axis=1).tolist()
    assert found["upper"].tolist() == (cdf < 0.9).sum(axis=1).tolist()
    assert (found["prior_mean"] * found["factor"]).to_numpy() == pytest.approx(mean)
    assert found["factor"][:3].tolist() == pytest.approx([1, 1, 1])

    y = new["y"].to_numpy()
    expected = {
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "mae": np.mean(np.abs(y - mean)),
        "poisson_deviance": 2 * np.mean(stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, mean)),
        "log_score": np.log(pmf[np.arange(len(y)), y]).sum(),
        "crps": ((cdf - (y[:, None] <= COUNTS)) ** 2).sum(axis=1).mean(),
    }
    assert fit.score(new).to_dict() == pytest.approx(expected, 1e-8)


def test_counts_in_between_are_integrated_out(train):
    draw = {"eta": [0.8, 0.4, -0.3, 0.3], "beta0": 0.7, "p": 0.9, "q": 0.6}
    fit = oracles.with_draws(oracles.model(train, "bounded"), **{k: [v] for k, v in draw.items()})
    new = pd.DataFrame({"id": "P001", "year": [2006, 2007], "kind": "b", "x": 0.0, "years": 1.0})
    past, rate = oracles.histories(train, draw["eta"])["P001"], np.exp(1.2)

    def pmf(history, year):
        alpha, beta = oracles.walk(history, year, "bounded", 0.7, 0.9, 0.6)[year]
        return oracles.nb(alpha, rate * alpha / beta).pmf(COUNTS)

    exact = pmf(past, 2006) @ [pmf(past | {2006: (y, rate)}, 2007) for y in COUNTS]
    both, skipped = fit.forecast(new).iloc[1], fit.forecast(new[1:]).iloc[0]
    assert both["mean"] == pytest.approx(exact @ COUNTS, 1e-9)
    assert both["mean"] == pytest.approx(skipped["mean"], 1e-12)
    assert both["sd"] ** 2 == pytest.approx(exact @ COUNTS**2 - both["mean"] ** 2, 1e-8)
    assert both["p_zero"] == pytest.approx(exact[0], abs=1e-3)
    assert abs(skipped["p_zero"] - exact[0]) > 0.01


def test_scenarios_start_from_the_same_state(fit, test):
    years = pd.concat([test, test.assign(year=2007), test.assign(year=2008)], ignore_index=True)
    before = fit.forecast(years)
    changed = fit.forecast(years.assign(x=years["x"].where(years["year"] < 2008, 1.0)))
    pd.testing.assert_frame_equal(changed[years["year"] < 2008], before[years["year"] < 2008])
    pd.testing.assert_frame_equal(fit.forecast(years.assign(y="never read")), before)


def test_rows_outside_the_fitted_range_are_flagged(fit, train, test):
    new = test.head(3).assign(x=[train["x"].max(), train["x"].max() + 0.1, train["x"].min() - 0.1])
    assert fit.forecast(new)["extrapolated"].tolist() == [False, True, True]


def test_zero_exposure_forecasts_no_claims(fit, test):
    found = fit.forecast(test.assign(years=0.0))
    assert (found[["mean", "sd", "upper"]] == 0).all(axis=None)
    assert found["factor"].to_numpy() == pytest.approx(fit.forecast(test)["factor"], 0.1)


def test_predictive_draws_go_in_the_predictions_groups(fit, test):
    tree, forecast = fit.predict(test, random_seed=1), fit.forecast(test)
    draws = tree.predictions["y"]
    assert draws.shape == (4, 500, len(test))
    assert tree.predictions_constant_data["entity"].values.tolist() == test["id"].tolist()
    assert (
        np.abs(draws.mean(("chain", "draw")) - forecast["mean"]) < 4.5 * forecast["sd"] / 2000**0.5
    ).all()
    assert "predictions" not in fit.idata.children


def test_future_steps_of_the_time_varying_class_draw_from_the_pool(train, test):
    n, eta = 3000, [0.5, 0, 0, 0]
    values = {
        "eta": [eta] * n,
        "beta0": [1] * n,
        "p": [0.9] * n,
        "q_mean": [0.5] * n,
        "q_sd": [1] * n,
    }
    fit = oracles.with_draws(
        oracles.model(train, "time-varying"), **values, q=[[0.9] * 4] * n, q_offset=[[0] * 4] * n
    )
    row = test[test["id"].isin(train.query("year == 2005")["id"])].head(1).assign(years=1.0)
    past, chances = oracles.histories(train, eta)[row["id"].item()], []
    for z in stats.norm.ppf((np.arange(200) + 0.5) / 200):
        q = dict.fromkeys(range(2001, 2005), 0.9) | {2005: 1 / (1 + np.exp(-z))}
        alpha, beta = oracles.walk(past, 2006, "time-varying", 1, 0.9, q)[2006]
        chances.append(oracles.nb(alpha, np.exp(0.5) * alpha / beta).pmf(0))
    assert fit.forecast(row)["p_zero"].item() == pytest.approx(
        np.mean(chances), abs=4 * np.std(chances) / n**0.5
    )


def test_update_equals_filtering_everything_with_the_same_draws(train, test, three_draws):
    fit, draws = three_draws
    later, rows = test.assign(year=2007), pd.concat([test, test.head(1).assign(id="joined")])
    same = {name: [draw[name] for draw in draws] for name in draws[0]}
    whole = oracles.with_draws(oracles.model(pd.concat([train, rows])), **same)
    before = fit.forecast(later)
    with collected():
        updated = fit.update(rows)
    pd.testing.assert_frame_equal(updated.forecast(later), whole.forecast(later))
    pd.testing.assert_frame_equal(fit.forecast(later), before)
    assert updated.params["beta0"] == fit.params["beta0"]
    with pytest.raises(hf.DataError, match="already seen"):
        updated.forecast(test)


def test_update_warns_only_when_a_refit_is_due(fit, train, test):
    assert fit.update(test).warnings == []
    for each in (fit, oracles.quiet_fit(train)):
        with pytest.warns(hf.FitWarning, match="A refit is due"):
            each.update(test.assign(y=test["y"] * 4 + 3))


def test_equal_entities_worked_out_once_get_what_each_gets_alone():
    rows = oracles.rich()
    twins = [rows.assign(id=rows["id"] + copy) for copy in "ab"]
    book = pd.concat([*twins, rows.assign(y=rows["y"] + 1)]).sample(frac=1, random_state=1)
    past, new = book[book["year"] < 2004], book[book["year"] >= 2004]
    new = pd.concat([new, new[:5].assign(id="N1"), new[:5].assign(id="N2"), new[:3]])
    fit = oracles.quietly(oracles.full_model(past).fit, "laplace", draws=400, random_seed=1)
    new = new.reset_index(drop=True)
    few_at_a_time = [fit.forecast(rows) for _, rows in new.groupby(pd.factorize(new["id"])[0] % 20)]
    pd.testing.assert_frame_equal(
        fit.forecast(new), pd.concat(few_at_a_time).sort_index(), rtol=1e-10
    )


def test_a_known_history_keeps_its_dispersion_while_other_threads_look(monkeypatch):
    """A thread that came between the two steps would price with the new row's dispersion."""
    data = oracles.rich()
    past, new = data[data["year"] < 2005], data[data["year"] == 2005].assign(size=3.0)
    fit = oracles.quietly(oracles.model(past, repeats="shared", dispersion="~ size").fit, "mle")
    future, seen = fit.forecaster.future(new), []
    continued = future.continued

    def meanwhile(self):
        seen.append("dispersion_covariates" in vars(self))
        return continued

    monkeypatch.setattr(type(future), "continued", property(meanwhile))
    assert (future.dispersion_covariates.values[continued >= 0, 1] < 3).all()
    assert seen and not any(seen)
