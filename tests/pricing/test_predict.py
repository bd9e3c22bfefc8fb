"""Draws for ArviZ: `Fit.predict`, and what `from_idata` takes."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest

import bayeshf as hf

SAMPLES = ("chain", "draw")


@pytest.fixture(scope="module")
def linked():
    data = oracles.covers(60)
    model = oracles.model(data[data.year < 2004], formula="y ~ x + (1 | id)", line="cover")
    return oracles.quietly(model.fit, "laplace", draws=400, random_seed=1), data[data.year > 2003]


def test_each_draw_has_the_mean_of_a_hand_filter(three_draws, train, test):
    fit, draws = three_draws
    found = fit.predict(test, var_names=["mean", "factor"]).predictions
    row = test.iloc[0]
    for number, draw in enumerate(draws):
        past = oracles.histories(train, draw["eta"])[row.id]
        alpha, beta = oracles.walk(past, 2006, "constant", draw["beta0"], p=draw["p"])[2006]
        own = found.to_dataset().sel(entity=row.id, chain=0, draw=number)
        assert own["factor"].item() == pytest.approx(alpha / beta)
        rate = oracles.rates(test, draw["eta"]).iloc[0]
        assert own["mean"].item() == pytest.approx(rate * alpha / beta)


@pytest.mark.parametrize("summed", [False, True])
def test_draws_with_lines_and_the_factor_average_to_the_premiums(linked, summed):
    fit, new = linked
    new = new.drop(columns="cover").drop_duplicates(["id", "year"]) if summed else new
    names = ["y", "mean", "factor", "pure_premium", "loss"]
    found = fit.predict(new, 1, var_names=names, severity=100, severity_cv=1).predictions
    table, means = fit.premiums(new, 100), found.to_dataset().mean(SAMPLES)
    np.testing.assert_allclose(means["pure_premium"], table.pure_premium, rtol=1e-9)
    np.testing.assert_allclose(means["factor"], table.factor, rtol=0.05)
    assert means["loss"].sum() == pytest.approx(table.pure_premium.sum(), rel=0.02)
    assert ((found["loss"] > 0) == (found["y"] > 0)).all()
    assert ("line" in found.coords) != summed


def test_the_fitted_rows_are_drawn_one_step_ahead(linked, fit):
    for each in (linked[0], fit):
        tree = each.predict(observed=True, var_names="mean", random_seed=1)
        mean, counts = tree.predictions["mean"].mean(SAMPLES), tree.posterior_predictive["y"]
        z = (counts.mean(SAMPLES) - mean) / counts.std(SAMPLES) * np.sqrt(counts.size / mean.size)
        assert abs(z.mean()) < 0.25 and 0.8 < z.std() < 1.2
        zeros = hf.checks.rootogram(each).expected.iloc[0]
        assert (counts == 0).mean(SAMPLES).sum() == pytest.approx(zeros, rel=0.02)
        assert tree.observed_data["y"].equals(each.idata.observed_data["y"])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("plot", ["rootogram", "pit", "dist", "dist_pit", "interval", "tstat"])
def test_arviz_checks_later_and_fitted_rows(fit, test, plot):
    fit = oracles.quietly(fit.model.from_idata, fit.idata.isel(draw=slice(50)))
    tree = fit.predict(test, observed=True, severity=10)
    assert tree.observed_data["y"].values.tolist() == test.y.tolist()
    assert tree.posterior_predictive["entity"].values.tolist() == test.id.tolist()
    for each in (tree, fit.predict(observed=True)):
        assert getattr(az, f"plot_ppc_{plot}")(each).viz["figure"].item().axes
    plt.close("all")


def test_bad_requests_are_refused_before_any_work(fit, test, monkeypatch):
    with pytest.raises(hf.DataError, match="Give a `severity`"):
        fit.predict(test, var_names="loss")
    with pytest.raises(hf.DataError, match="var_names"):
        fit.predict(test, var_names="premium")
    monkeypatch.setattr("bayeshf.pricing.predictions.memory", lambda: 10**6)
    with pytest.raises(hf.DataError, match="fewer rows"):
        fit.predict(test)


@pytest.mark.parametrize(
    ("change", "shape"),
    [
        (lambda tree: az.thin(tree, factor=2), (4, 250)),
        (lambda tree: tree.isel(draw=slice(100, None, 2)), (4, 200)),
        (lambda tree: tree.sel(chain=[2]), (1, 500)),
        (lambda tree: tree.sel(chain=2), (1, 500)),
        (lambda tree: tree.posterior, (4, 500)),
        (az.extract, (4, 500)),
        (lambda tree: az.extract(tree, num_samples=300, random_seed=1), (1, 300)),
    ],
)
def test_from_idata_takes_what_arviz_makes(fit, test, change, shape, tmp_path):
    again = oracles.quietly(fit.model.from_idata, change(fit.idata))
    assert not any("cannot be computed" in note for note in again.warnings)
    assert again.params["p"] == pytest.approx(mean_of_p(change(fit.idata)))
    tree = again.predict(test)
    assert tree.predictions["y"].shape[:2] == shape
    assert tree.predictions["draw"].equals(tree.posterior["draw"])
    again.save(tmp_path / "fit.nc")
    assert hf.load(tmp_path / "fit.nc").params["p"] == again.params["p"]


def mean_of_p(draws):
    return float(draws.get("posterior", draws)["p"].mean())


def test_pymc_results_have_the_rows_labels_and_the_print_has_the_priors(linked):
    model = linked[0].model.pymc_model
    printed = model.str_repr()
    assert "Standardised(Normal(" in printed and "Data" not in printed
    for each in (model, pm.do(model, {"p": 0.5})):
        labels = pm.sample_prior_predictive(2, each, var_names=["beta0"]).constant_data
        ours = linked[0].idata.observed_data
        for theirs, name in {"entity": "entity", "period": "period", "row_line": "line"}.items():
            assert labels[theirs].values.tolist() == ours[name].values.tolist()


def test_a_row_far_outside_the_data_is_named_wherever_it_is_priced(fit, test):
    far = test.assign(x=np.r_[25, test.x[1:]])
    for method in (fit.premiums, fit.tariff, fit.total):
        with pytest.warns(hf.FitWarning) as heard:
            method(far, 1)
        assert any(f"for id {far.id.iloc[0]}. Those rows" in str(w.message) for w in heard)


@pytest.mark.parametrize(("days", "unit"), [(7, "week"), (1, "day")])
def test_weekly_and_daily_dates_count_as_their_numbers_do(train, days, unit):
    dated = train.assign(day=pd.Timestamp("2024-01-24") + pd.to_timedelta(days * train.year, "D"))
    formula, at = "y ~ sin(2 * np.pi * x) + cos(x)", ([0.1, 0.2, 0.3], 1.5, 0.7)
    by_date = oracles.model(dated, formula=formula, time="day")
    assert f"by {unit}" in repr(by_date)
    plain = dated.assign(a=np.sin(2 * np.pi * dated.x), b=np.cos(dated.x))
    expected = oracles.model(plain, formula="y ~ a + b").loglik(*at)
    assert by_date.loglik(*at) == pytest.approx(expected)


@pytest.mark.parametrize("factor", ["", " + (1 | id)"])
def test_the_fitted_rows_log_likelihoods_add_up_to_their_entities(train, factor):
    fit = oracles.quiet_fit(train, method="laplace", formula="y ~ x" + factor, draws=200)
    tree = fit.predict(observed=True, random_seed=1)
    by_row = tree.log_likelihood["y"]
    by_entity = by_row.groupby("entity").sum().transpose("chain", "draw", ...)
    error = np.abs(by_entity.values - fit.idata.log_likelihood["y"].values)
    # A forecast has ten nodes of U in each draw, whose error averages out over the draws.
    assert error.mean() < (1e-3 if factor else 1e-9)
    assert error.max() < (0.05 if factor else 1e-9)
    assert az.loo_pit(tree)["y"].shape == (len(train),)
    assert 0 < az.loo_metrics(tree, kind="mae").mean < train["y"].mean() * 1.5
