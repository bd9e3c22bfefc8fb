"""The permanent factor and lines of cover, with each thing that a fit can do."""

import arviz as az
import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from scipy.special import softmax

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
DATA = oracles.covers()
PAST, LATER = DATA[DATA["year"] < 2005], DATA[DATA["year"] == 2005]
LINKED, QUICK = "y ~ kind + x + (1 | id)", {"draws": 200, "random_seed": 1}
RISKS = LATER.drop_duplicates("id").drop(columns=["cover", "y"])


@pytest.fixture(scope="module")
def linked():
    model = oracles.model(PAST, formula=LINKED, line="cover", calendar="random-walk")
    return model.fit("laplace", **QUICK)


@pytest.fixture(scope="module")
def known():
    """A point estimate with an intercept for each line, so that a grid can follow it."""
    return oracles.model(PAST, formula="y ~ (1 | id)", line="cover").fit("mle")


def by_grid(fit, past, entity, line, year):
    """The weights of U, with U and the (α, β) of a line's Θ in that year at each."""
    given, own = fit.params, past[past["id"] == entity]
    lines = {
        name: {
            row.year: (row.y, row.years * np.exp(given["eta"][f"{name}: Intercept"]))
            for row in rows.itertuples()
        }
        for name, rows in own.groupby("cover")
    }
    beta0, p = given["beta0"], given["p"]
    factor, mass = oracles.on_grid(
        lines.values(), "constant", beta0[list(lines)], given["id_sd"], p=p
    )
    scaled = {t: (count, rate * factor) for t, (count, rate) in lines.get(line, {}).items()}
    return softmax(mass), factor, *oracles.walk(scaled, year, "constant", beta0[line], p=p)[year]


@pytest.mark.parametrize("entity", ["P000", "P001", "P017"])
def test_a_forecast_is_the_mixture_over_a_fine_grid(known, entity):
    """P000 has never had theft cover, so only its other lines speak of that."""
    new = pd.DataFrame({"id": entity, "cover": ["glass", "theft"], "year": 2006, "years": 2.0})
    for row in known.forecast(new).itertuples():
        weight, factor, alpha, beta = by_grid(known, PAST, entity, row.cover, 2006)
        counts = oracles.nb(alpha, row.prior_mean * factor * alpha / beta)
        assert row.mean == pytest.approx(weight @ counts.mean(), 1e-3)
        assert row.sd**2 + row.mean**2 == pytest.approx(weight @ counts.moment(2), 3e-3)
        assert row.p_zero == pytest.approx(weight @ counts.pmf(0), abs=1e-3)
        assert weight @ counts.cdf(row.upper - 1) < 0.95 <= weight @ counts.cdf(row.upper)
    assert known.effects("id").loc[entity, "relativity"] == pytest.approx(weight @ factor, 1e-3)


def test_an_update_learns_the_factor_of_old_and_new_entities(known):
    rows = pd.concat([LATER, LATER[LATER["id"] == "P001"].assign(id="new", y=9)])
    new = pd.DataFrame({"id": ["P001", "new"], "cover": "fire", "year": 2006, "years": 1.0})
    for row in known.update(rows).forecast(new).itertuples():
        weight, factor, alpha, beta = by_grid(known, pd.concat([PAST, rows]), row.id, "fire", 2006)
        assert row.factor == pytest.approx(weight @ (factor * alpha / beta), 1e-3)


def test_the_truth_is_recovered_and_linking_forecasts_better(linked):
    table = linked.summary(0.99)
    for name, true in {"id_sd": 0.6, "glass: x": 0.3, "fire: Intercept": -0.8}.items():
        assert table.loc[name, "lower"] < true < table.loc[name, "upper"]
    apart = oracles.model(PAST, line="cover", calendar="random-walk").fit("laplace", **QUICK)
    assert linked.score(LATER)["log_score"] > apart.score(LATER)["log_score"]
    assert hf.compare({"apart": apart, "linked": linked}).index[0] == "linked"
    assert linked.loo().n_data_points == PAST["id"].nunique()
    lasting = linked.effects("id").join(PAST.groupby("id")["lasting"].first())
    assert 0.82 < lasting["lasting"].between(lasting["lower"], lasting["upper"]).mean() < 0.97


def test_states_and_explanations_agree_with_the_forecast(linked):
    forecast, parts = linked.forecast(LATER), linked.explain(LATER)
    np.testing.assert_allclose(
        parts.groupby(level=0)["contribution"].sum()[LATER.index], forecast["factor"], 0.02
    )
    assert "permanent" in set(parts["source"])
    states = linked.states("smoothed").merge(PAST, on=["id", "cover", "year"])
    held = (states["true"] / states["prior_mean"]).between(states["lower"], states["upper"])
    assert 0.84 < held.mean() < 0.95


def test_rows_without_a_line_are_priced_for_all_and_summed(linked):
    every = pd.concat([RISKS.assign(cover=name) for name in ("fire", "glass", "theft")])
    by_line, summed = linked.premiums(every, 10.0), linked.premiums(RISKS, 10.0)
    np.testing.assert_allclose(
        summed["premium"], by_line.groupby(level=0)["premium"].sum()[RISKS.index]
    )
    alone = np.sqrt((by_line["loss_sd"] ** 2).groupby(level=0).sum())[RISKS.index]
    assert (summed["loss_sd"] > alone).all()
    totals = linked.total(RISKS, 10.0, by="id", random_seed=1).summary()
    assert totals["sd"].sum() == pytest.approx(summed["loss_sd"].sum(), 0.02)
    lines = linked.total(RISKS, 10.0, by="cover", random_seed=1).summary()
    np.testing.assert_allclose(lines["mean"], by_line.groupby("cover")["premium"].sum(), 0.02)
    assert linked.tariff(RISKS, 10.0).gap["mean"] < 0.02


@pytest.mark.slow
def test_several_periods_ahead_match_their_simulation(linked):
    own = LATER[LATER["id"] < "P010"]
    new = pd.concat([own.assign(year=year) for year in (2005, 2006, 2008)], ignore_index=True)
    forecast = linked.forecast(new)
    totals = linked.total(new.assign(row=new.index), by="row", random_seed=1).summary()
    assert totals["mean"].sum() == pytest.approx(forecast["mean"].sum(), 0.02)
    assert totals["sd"].sum() == pytest.approx(forecast["sd"].sum(), 0.03)


def test_the_checks_find_the_true_model_calibrated(linked):
    assert hf.checks.pit(linked, random_seed=1).std() == pytest.approx(12**-0.5, 0.03)
    covered = hf.checks.coverage(linked, LATER)
    assert ((covered["observed"] - covered["expected"]).abs() < 3 * covered["std_error"]).all()
    by_line = hf.checks.actual_vs_expected(linked, by="cover")
    np.testing.assert_allclose(by_line["ratio"], 1, atol=0.1)
    for table in hf.checks.replicated(linked, draws=100), hf.checks.holdout(linked, LATER):
        assert 0.01 < table.loc["total claims", "p_above"] < 0.99
    lags = hf.checks.serial_dependence(linked, 3, 0.98, draws=200, random_seed=1)
    assert lags["observed"].between(lags["lower"], lags["upper"]).all()
    assert hf.checks.period_totals(linked)["observed"].sum() == PAST["y"].sum()
    assert hf.checks.prior_sensitivity(linked).loc["id_sd", "likelihood"] > 0.02
    assert linked.bonus_malus(line="fire").iloc[:, 0].is_monotonic_increasing


def test_plots_are_by_line(linked):
    own = PAST[(PAST["id"] == "P001") & (PAST["cover"] == "glass")].sort_values("year")
    observed = hf.plots.history(linked, "P001", LATER, line="glass").lines[2].get_ydata()
    assert observed[: len(own)].tolist() == own["y"].tolist()
    legend = hf.plots.effects(linked.effects("calendar")).get_legend()
    assert [text.get_text() for text in legend.texts] == ["fire", "glass", "theft"]


def test_a_saved_fit_gives_the_same(linked, tmp_path):
    updated = linked.update(LATER)
    updated.save(tmp_path / "fit.nc")
    new, loaded = RISKS.assign(year=2006), hf.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.premiums(new, 5.0), updated.premiums(new, 5.0))
    pd.testing.assert_frame_equal(loaded.effects("id"), updated.effects("id"))


@pytest.mark.parametrize("variance", [*oracles.FREE, "time-varying"])
def test_every_class_has_no_experience_of_a_new_entity(variance):
    rows = PAST[(PAST["cover"] == "glass") & (PAST["id"] < "P060")]
    fit = oracles.quiet_fit(rows, variance, "laplace", LINKED, draws=60)
    assert fit.forecast(rows[:1].assign(id="new", year=2005))["factor"].item() == pytest.approx(
        1, 0.01
    )
    assert hf.checks.period_totals(fit)["mean"].sum() == pytest.approx(rows["y"].sum(), 0.1)


def test_a_backtest_scores_the_holdout_as_a_fit_does(known):
    model = oracles.model(DATA, formula="y ~ (1 | id)", line="cover")
    found = hf.backtest({"linked": model}, 1, "mle").scores["log_score"].item()
    assert found == pytest.approx(known.score(LATER)["log_score"], 1e-5)


def test_several_columns_make_a_line_and_a_constant_column_is_no_error():
    data = PAST.assign(excess=np.where(PAST["cover"] == "fire", PAST["x"] ** 2, 0))
    formula = "y ~ excess + (1 | id)"
    one = oracles.model(
        data.assign(both=data["cover"] + data["kind"]), formula=formula, line="both"
    )
    two = oracles.model(data, formula=formula, line=["cover", "kind"])
    values = {"eta": [0.1, 0.2], "beta0": np.arange(1, 7), "p": 0.5, "terms": {"id_sd": 0.5}}
    assert one.loglik(**values) == pytest.approx(two.loglik(**values))
    assert two.fit("laplace", **QUICK).converged


def test_what_has_no_meaning_is_refused(linked):
    with pytest.raises(hf.DataError, match=r"'cover'.*flood"):
        linked.forecast(LATER[:1].assign(cover="flood"))
    with pytest.raises(hf.DataError, match=r"'cover'.*flood"):
        linked.update(LATER[:1].assign(cover="flood"))
    with pytest.raises(ValueError, match="two-step"):
        oracles.model(PAST[PAST["cover"] == "fire"], formula=LINKED).fit("two-step")
    with pytest.raises(ValueError, match="line"):
        linked.bonus_malus()


@pytest.mark.slow
def test_a_large_class_that_has_always_been_good_is_not_forgotten():
    rng, years = np.random.default_rng(0), np.arange(2015, 2023)
    rate, size = rng.lognormal(0, 1, 120), rng.lognormal(3, 1, 120)
    rate[0], size[0] = rate.mean() / 20, 1200
    data = pd.DataFrame({"id": np.repeat(range(120), 8), "year": np.tile(years, 120)})
    data["years"] = size[data["id"]]
    data["y"] = rng.poisson((rate * size)[data["id"]] * rng.gamma(16, 1 / 16, len(data)))
    study = hf.study(data, formula="y ~ 1", **oracles.COLUMNS, method="laplace")
    assert study.comparison.index[0] == "permanent"
    mean = study.fit.forecast(data[:1].assign(year=2023))["mean"].item()
    assert mean == pytest.approx(data["y"][:8].mean(), 0.1)


def test_nuts_cannot_run_away_on_the_error_of_the_quadrature():
    rows = PAST[(PAST["cover"] == "glass") & (PAST["id"] < "P020")]
    fit = oracles.quiet_fit(
        rows, "constant", "nuts", LINKED, draws=20, chains=1, target_accept=1 - 1e-9
    )
    assert fit.idata["sample_stats/n_steps"].max() < 64


def agrees(fit, idata):
    ours, theirs = fit.summary(), fit.model.from_idata(idata).summary()
    return ((ours["estimate"] - theirs["estimate"]).abs() < 0.5 * ours["std_error"]).all()


def test_the_pymc_model_has_the_same_likelihood(linked):
    idata = linked.idata.isel(draw=slice(3), missing_dims="ignore").drop_nodes("log_likelihood")
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    found = pm.compute_log_likelihood(idata, model=linked.model.pymc_model, **options)
    expected = linked.idata["log_likelihood/y"][:, :3]
    np.testing.assert_allclose(found["log_likelihood/y"], expected, atol=1e-3)


@pytest.mark.slow
def test_pymc_samples_it_and_draws_from_it():
    model = oracles.model(PAST, formula=LINKED, line="cover")
    with model.pymc_model:
        idata = pm.sample(300, tune=300, chains=2, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        counts = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    fit = model.fit(draws=300, random_seed=1, progressbar=False)
    assert agrees(fit, idata)
    assert az.loo(idata).elpd == pytest.approx(fit.loo().elpd, abs=2)
    (entity,) = set(idata["log_likelihood/y"].dims) - {"chain", "draw"}
    assert idata["log_likelihood/y"][entity].values.tolist() == sorted(set(PAST["id"]))
    assert counts["posterior_predictive/y"].mean() == pytest.approx(PAST["y"].mean(), 0.1)


@pytest.mark.slow
def test_jax_samples_it():
    pytest.importorskip("numpyro")
    model = oracles.model(PAST, formula=LINKED, line="cover")
    options = {"chains": 2, "random_seed": 1, "progressbar": False}
    idata = pm.sample(300, tune=300, nuts_sampler="numpyro", model=model.pymc_model, **options)
    assert agrees(model.fit(**options), idata)
