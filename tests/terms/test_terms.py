"""The walk, pooled factors, smooths, offsets, dispersion and shared periods, in every result."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, stats

import bayeshf as hf
from bayeshf.core.classes import CLASSES
from bayeshf.data.formula.smooths import curved_part
from bayeshf.errors import collected

DATA = oracles.rich(120, 6)
PAST, NEXT = DATA[DATA["year"] < 2006], DATA[DATA["year"] == 2006]
WALK = {"calendar": "random-walk"}


def laplace(model, **options):
    return oracles.quietly(model.fit, "laplace", random_seed=1, **options)


@pytest.fixture(scope="module")
def full():
    return laplace(oracles.full_model(PAST))


def naive_rates(rows, values):
    """λ under `oracles.FULL`, for one set of values, in NumPy or in PyTensor."""
    knots = np.quantile(np.unique(PAST["x"]), np.linspace(0, 1, 5))
    design = np.column_stack(
        [np.ones(len(rows)), rows["kind"] == "b", rows["kind"] == "c", rows["x"]]
    )
    steps = (rows["year"].to_numpy()[:, None] >= np.arange(2002, 2006)) * 1.0
    linear = design @ values["eta"] + steps @ values["calendar_step"]
    linear += curved_part(rows["x"].to_numpy(), knots) @ values["s(x, k=5)_effect"]
    linear += values["area_effect"][rows["area"].str[1].astype(int).to_numpy()]
    return np.e**linear * (rows["years"] * rows["tariff"]).to_numpy()


def first_sizes():
    first = PAST[PAST["year"] == PAST.groupby("id")["year"].transform("min")]
    exposure = first["years"].groupby(first["id"]).sum()
    size = (first["size"] * first["years"]).groupby(first["id"]).sum() / exposure
    return size - size.mean()


def test_the_likelihood_of_all_terms_matches_scipy(full):
    values = {name: np.asarray(value) for name, value in full.params.items()}
    rows, expected = PAST.assign(rate=naive_rates(PAST, values)), 0.0
    for id_, size in first_sizes().items():
        cells = rows[rows["id"] == id_].groupby("year")
        history = {year: (cell["y"].sum(), cell["rate"].sum()) for year, cell in cells}
        beta0 = values["beta0"] * np.exp(size * values["dispersion"][0])
        expected += oracles.history_loglik(history, "constant", beta0, p=values["p"])
        expected += sum(
            stats.multinomial.logpmf(list(c["y"]), c["y"].sum(), list(c["rate"] / c["rate"].sum()))
            for _, c in cells
        )
    main = {name: values.pop(name) for name in ("eta", "beta0", "p")}
    terms = {name: value for name, value in values.items() if not name.endswith("_sd")}
    assert full.model.loglik(**main, terms=terms) == pytest.approx(expected, 1e-9)


@pytest.mark.slow
def test_the_posterior_of_all_terms_matches_a_naive_pymc_model():
    size, x = first_sizes(), PAST["x"]
    columns = np.column_stack([PAST["kind"] == "b", PAST["kind"] == "c", x]).astype(float)
    level = np.log((PAST["y"].sum() + 0.5) / (PAST["years"] * PAST["tariff"]).sum())
    with pm.Model() as model:
        slopes = pm.Normal("slopes", 0, 2.5 / columns.std(axis=0))
        intercept = pm.Normal("level", level, 2.5) - columns.mean(axis=0) @ slopes
        values = {"eta": pm.Deterministic("eta", pm.math.concatenate([intercept[None], slopes]))}
        blocks = {"calendar_step": (0.1, 4), "area_effect": (0.5, 7), "s(x, k=5)_effect": (0.5, 3)}
        for number, (name, (spread, length)) in enumerate(blocks.items()):
            scale = pm.HalfNormal(f"{name.split('_')[0]}_sd", spread)
            model.add_coord(dim := f"block{number}", range(length))
            values[name] = pm.Deterministic(
                name, scale * pm.Normal(f"z{number}", dims=dim), dims=dim
            )
        gamma = pm.Normal("dispersion", 0, 1 / size.std(ddof=0), shape=1)
        beta0 = pm.LogNormal("beta0", 0, 1.5) * pm.math.exp(size.to_numpy() * gamma[0])
        keys = {"entity": PAST["id"], "time": PAST["year"], "repeats": "shared"}
        hf.HarveyFernandes(
            "y",
            naive_rates(PAST, values),
            beta0,
            variance="constant",
            p=pm.Uniform("p"),
            **keys,
            observed=PAST["y"],
        )
        naive = pm.sample(
            1500, target_accept=0.97, chains=4, random_seed=1, progressbar=False
        ).posterior
    model = oracles.full_model(PAST)
    for method, draws in (("nuts", 1500), ("laplace", 6000)):
        ours = model.fit(method, draws=draws, random_seed=1, progressbar=False).idata.posterior
        for name in ours.data_vars:
            found, expected = (each[name].values.reshape(6000, -1) for each in (ours, naive))
            assert (
                np.abs(found.mean(axis=0) - expected.mean(axis=0)) < 0.12 * expected.std(axis=0)
            ).all(), name
            np.testing.assert_allclose(found.std(axis=0), expected.std(axis=0), 0.12, err_msg=name)


def test_the_terms_recover_what_was_simulated():
    data = hf.datasets.simulated_portfolio(
        9000, calendar_sd=0.15, county_sd=0.3, curve=0.5, dispersion=0.4
    )
    model = hf.Model(
        data.attrs["formula"],
        data,
        entity="Policy",
        time="Year",
        **WALK,
        dispersion="~ log(Coverage)",
    )
    fit = model.fit("laplace", random_seed=1)
    table = fit.summary().loc[list(data.attrs["truth"])]
    assert fit.converged
    assert (
        (table["estimate"] - pd.Series(data.attrs["truth"])).abs() < 3 * table["std_error"]
    ).all()
    curve, size = fit.effects("s(log(Coverage))"), np.log(data["Coverage"])
    true = (
        0.7 * np.log(curve.index)
        + 0.5 * np.sin(np.log(curve.index))
        - (0.7 * size + 0.5 * np.sin(size)).mean()
    )
    assert (np.abs(curve["effect"] - true) < 3.5 * curve["sd"]).all()
    pd.testing.assert_frame_equal(fit.effects("County"), fit.effects("(1 | County)"))


@pytest.mark.parametrize("variance", [name for name in CLASSES if name != "converging"])
def test_everything_works_in_every_class(tmp_path, variance):
    fit = laplace(oracles.full_model(PAST, variance), draws=100)
    later = pd.concat([NEXT, NEXT.assign(year=2008, area="unseen")], ignore_index=True)
    with collected():
        forecast, explained = fit.forecast(later), fit.explain(later)
        np.testing.assert_allclose(
            explained["contribution"].groupby(level=0).sum(), forecast["factor"], 1e-9
        )
        total = fit.total(later, random_seed=1).draws["total"]
        assert total.mean() == pytest.approx(forecast["mean"].sum(), abs=4 * total.std() / 60)
        counted = fit.states("smoothed").dropna(subset="count").set_index(["id", "year"])["count"]
        assert counted.to_dict() == PAST.groupby(["id", "year"])["y"].sum().to_dict()
        assert fit.loo().elpd_i.shape == (PAST["id"].nunique(),)
        updated = fit.update(NEXT.assign(area=NEXT["area"].replace("A1", "new")))
        updated.save(tmp_path / "fit.nc")
        loaded, later = hf.load(tmp_path / "fit.nc"), later[len(NEXT) :]
        pd.testing.assert_frame_equal(
            loaded.forecast(later), updated.forecast(later), check_exact=True
        )
        assert repr(loaded) == repr(updated)


def test_checks_backtests_and_plots_take_all_terms(full):
    for check in ("holdout", "pit", "rootogram", "coverage", "lift", "gini"):
        assert np.isfinite(getattr(hf.checks, check)(full, NEXT, extrapolation="clip")).all(
            axis=None
        )
    for check in (
        "replicated",
        "serial_dependence",
        "period_totals",
        "lorenz",
        "prior_sensitivity",
    ):
        assert len(getattr(hf.checks, check)(full))
    assert stats.kstest(hf.checks.pit(full, random_seed=1), "uniform").pvalue > 0.001
    models = {"full": oracles.full_model(DATA), "plain": oracles.model(DATA, repeats="shared")}
    scores = oracles.quietly(hf.backtest, models, 1, "laplace", random_seed=1).scores
    assert scores.loc[("full", 2006), "log_score"] == pytest.approx(
        full.score(NEXT)["log_score"], 1e-6
    )
    for term in ("calendar", "area", "s(x, k=5)"):
        ax, table = hf.plots.effects(full.effects(term)), full.effects(term)
        assert set(table["relativity"]) <= set(ax.lines[-1].get_xydata().ravel())
    own = NEXT[NEXT["id"] == NEXT["id"].iloc[0]]
    path = hf.plots.history(full, own["id"].iloc[0], NEXT).lines[0].get_ydata()
    assert path[-1] == pytest.approx(full.forecast(own)["mean"].sum())
    assert "calendar_sd" in full._repr_html_()
    assert "HalfNormal" in full.model._repr_html_()


def test_the_walks_uncertainty_grows_with_the_horizon_and_is_shared(train):
    fit = laplace(oracles.model(train, "independent", "y ~ 1", **WALK), draws=4000)
    values = fit.forecaster.draws.values
    for horizon in (1, 4):
        new = pd.DataFrame({"id": range(3000), "year": 2005 + horizon, "years": 100.0})
        with collected():
            total = np.log(fit.total(new, random_seed=1).draws["total"])
        known = values["eta"][:, 0] + values["calendar_step"].sum(axis=1)
        expected = (
            known.var()
            + horizon * (values["calendar_sd"] ** 2).mean()
            + (1 / values["beta0"]).mean() / 3000
        )
        assert total.var() == pytest.approx(expected, 0.1)


def test_the_walks_prior_shrinks_with_the_period(train):
    quarters = pd.PeriodIndex.from_ordinals(train["year"] - 1850, freq="Q")
    assert "sigma=0.05)" in oracles.model(train.assign(year=quarters), **WALK)._repr_html_()
    firm = oracles.model(
        train, **WALK, priors={"calendar_sd": hf.Prior("LogNormal", mu=-1, sigma=0.001)}
    )
    assert laplace(firm).params["calendar_sd"] == pytest.approx(np.exp(-1), 0.001)


@pytest.mark.parametrize("gap", [0, 2])
def test_an_update_learns_the_new_level_for_each_draw(gap):
    past, rows = (
        oracles.panel(150).query("year < 2006"),
        oracles.panel(150, level=0.1).query("year == 2006"),
    )
    model, rows = oracles.model(past, formula="y ~ 1", **WALK), rows.assign(year=2006 + gap)
    one = {
        "eta": [-0.2],
        "beta0": 1.2,
        "p": 0.8,
        "calendar_sd": 0.15,
        "calendar_step": [0, 0.1, 0, -0.1],
    }
    fit = oracles.with_draws(model, **{name: [value] * 1000 for name, value in one.items()})
    histories = past.assign(
        rate=past["years"] * np.exp(-0.2 + 0.1 * past["year"].isin([2003, 2004]))
    )
    histories = {
        id_: dict(zip(h["year"], zip(h["y"], h["rate"], strict=True), strict=True))
        for id_, h in histories.groupby("id")
    }
    alpha, beta = np.transpose(
        [
            oracles.walk(histories[i], 2006 + gap, "constant", 1.2, 0.8)[2006 + gap]
            for i in rows["id"]
        ]
    )
    grid = np.linspace(-1, 1.5, 1001)
    means = np.exp(grid[:, None] - 0.2) * rows["years"].to_numpy() * alpha / beta
    log_density = oracles.nb(alpha, means).logpmf(rows["y"]).sum(axis=1) + stats.norm.logpdf(
        grid, 0, 0.15 * np.sqrt(1 + gap)
    )
    weight = np.exp(log_density - log_density.max())
    mean, square = (integrate.simpson(weight * grid**k) / integrate.simpson(weight) for k in (1, 2))
    updated = oracles.quietly(fit.update, rows)
    level = updated.effects("calendar").iloc[-1]
    assert level["effect"] == pytest.approx(mean, abs=0.005)
    assert level["sd"] == pytest.approx(np.sqrt(square - mean**2), 0.03)
    assert updated.idata.posterior.to_dataset().equals(fit.idata.posterior.to_dataset())


def test_an_unseen_level_is_priced_from_the_pool_and_flagged(full):
    row, values = NEXT[:1].assign(id="new", x=0.0, size=0.0), full.forecaster.draws.values
    new = pd.concat([row.assign(id=i, area=area) for i, area in enumerate(["A0", "Z", "Z", "Y"])])
    found = oracles.quietly(full.forecast, new)
    assert found["extrapolated"].tolist() == [False, True, True, True]
    assert found["mean"].iloc[1] == found["mean"].iloc[2] == found["mean"].iloc[3]
    draws = [{name: value[d] for name, value in values.items()} for d in range(1000)]
    typical = np.array(
        [naive_rates(new[:1], each)[0] / np.exp(each["area_effect"][0]) for each in draws]
    )
    expected = (typical * np.exp((values["area_sd"] ** 2 + values["calendar_sd"] ** 2) / 2)).mean()
    assert found["mean"].iloc[1] == pytest.approx(expected, 0.02)


@pytest.mark.parametrize("method", ["mle", "two-step", "laplace", "nuts"])
def test_an_offset_is_an_exposure_even_without_any_coefficient(train, test, method, tmp_path):
    def priced(rows):
        return rows.assign(tariff=oracles.rates(rows, [-0.3, 0.4, -0.3, 0.3]) / rows["years"])

    fit = oracles.quiet_fit(priced(train), method=method, formula="y ~ 0 + offset(log(tariff))")
    assert fit.model.coefficients == []
    beta0, p = fit.params["beta0"], fit.params["p"]
    expected = oracles.entity_logliks(train, [-0.3, 0.4, -0.3, 0.3], "constant", beta0, p=p).sum()
    assert fit.model.loglik([], beta0, p) == pytest.approx(expected)
    fit.save(tmp_path / "fit.nc")
    new = priced(test).assign(tariff=50.0)
    forecast = hf.load(tmp_path / "fit.nc").forecast(new, extrapolation="clip")
    np.testing.assert_allclose(forecast["prior_mean"], 50 * new["years"])
    assert not forecast["extrapolated"].any()


@pytest.mark.parametrize("method", ["mle", "two-step"])
def test_point_estimates_take_dispersion_and_refuse_learned_scales(method):
    data = hf.datasets.simulated_portfolio(6000, dispersion=0.5)
    keys = {"entity": "Policy", "time": "Year"}
    fit = hf.Model(data.attrs["formula"], data, **keys, dispersion="~ log(Coverage)").fit(method)
    estimate, error = fit.summary().loc["dispersion[log(Coverage)]", ["estimate", "std_error"]]
    assert abs(estimate - 0.5) < 3 * error < 0.3
    with pytest.raises(hf.DataError, match="cannot learn the scale of a pooled term"):
        hf.Model("Claims ~ 1", data, **keys, **WALK).fit(method)


def test_clipping_holds_covariates_but_never_the_time(train, test):
    fit, new = oracles.quiet_fit(train, formula="y ~ x + year"), test.assign(x=test["x"] * 4)
    held = new.assign(x=new["x"].clip(train["x"].min(), train["x"].max()))
    clipped, expected = fit.forecast(new, extrapolation="clip"), fit.forecast(held)
    np.testing.assert_allclose(clipped["mean"], expected["mean"])
    assert clipped["extrapolated"].equals(new["x"] != held["x"])
    assert not expected["extrapolated"].any()
    later = held.assign(year=2007)
    pd.testing.assert_frame_equal(
        fit.update(new, extrapolation="clip").forecast(later), fit.update(held).forecast(later)
    )


def test_rows_of_one_period_share_their_risk_factor(train, test):
    halves = [
        pd.concat(
            [rows.assign(years=rows["years"] / 4, y=0), rows.assign(years=rows["years"] * 0.75)]
        )
        for rows in (train, test)
    ]
    with pytest.raises(hf.DataError, match='repeats="shared"'):
        oracles.model(halves[0])
    split, whole = (
        oracles.model(halves[0], repeats="shared").fit("mle"),
        oracles.model(train).fit("mle"),
    )
    np.testing.assert_allclose(split.summary()["estimate"], whole.summary()["estimate"], 1e-6)
    later = [pd.concat([rows, rows.assign(year=2007)]) for rows in (halves[1], test)]
    sums = split.forecast(later[0]).groupby(["year", "id"])["mean"].sum()
    np.testing.assert_allclose(
        sums, whole.forecast(later[1]).groupby(["year", "id"])["mean"].sum(), 1e-6
    )
    spreads = [
        oracles.quietly(f.total, rows, random_seed=1).draws["total"].std()
        for f, rows in zip((split, whole), later, strict=True)
    ]
    assert spreads[0] == pytest.approx(spreads[1], 0.05)


def test_a_total_without_the_walk_warns_when_periods_swing():
    keys = {"entity": "Policy", "time": "Year"}
    for swing, terms, expected in ((0.0, {}, 0), (0.3, {}, 1), (0.3, WALK, 0)):
        data = hf.datasets.simulated_portfolio(6000, calendar_sd=swing)
        fit = laplace(
            hf.Model(data.attrs["formula"], data[data["Year"] < 2011], **keys, **terms), draws=200
        )
        total = oracles.quietly(fit.total, data[data["Year"] == 2011].head(50))
        assert sum("calendar=" in note for note in total.warnings) == expected
        table = hf.checks.period_totals(fit)
        assert table["observed"].tolist() == data.groupby("Year")["Claims"].sum().tolist()[:5]
        assert (table["held"].sum() < 4) == expected


def test_laplace_keeps_sound_draws_with_very_many_levels():
    rng, data = np.random.default_rng(0), oracles.panel(6000, 4, missing=0)
    place, effects = data["id"].str[1:].astype(int) % 600, rng.normal(0, 0.4, 600)
    risk = rng.gamma(2, 1 / 2, 6000)[data["id"].str[1:].astype(int)]
    data = data.assign(
        place=place, y=rng.poisson(risk * data["years"] * np.exp(effects[place] - 1))
    )
    fit = laplace(oracles.model(data, "shared", "y ~ (1 | place)"))
    table = fit.effects("place").rename(int).sort_index()
    assert fit.converged
    assert fit.params["place_sd"] == pytest.approx(effects.std(), abs=0.04)
    assert ((table["effect"] - effects) / table["sd"]).std() == pytest.approx(1, abs=0.1)


def test_the_simulators_walk_is_shared_by_a_paths_entities():
    counts = hf.simulate(
        np.full((50, 4), 1e4), 1e9, variance="shared", calendar_sd=0.2, paths=2000, random_seed=1
    ).counts
    np.testing.assert_allclose(
        np.log(counts.mean(axis=1)).var(axis=0), 0.04 * np.arange(4), 0.1, 1e-4
    )
