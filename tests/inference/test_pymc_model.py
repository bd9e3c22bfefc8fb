"""`model.pymc_model` is an ordinary PyMC model, with the same posterior as the compiled kernel."""

import subprocess
import sys
import warnings

import numpy as np
import oracles
import pymc as pm
import pytensor
import pytest
from pytensor.graph import ancestors
from scipy import stats

import bayeshf as hf

INTERPRETED = {"mode": "FAST_COMPILE"}
UNUSUAL = {
    "x": hf.Prior("StudentT", nu=3, mu=0.1, sigma=0.5),
    "Intercept": hf.Prior("Normal", mu=-1, sigma=0.7),
    "beta0": hf.Prior("Gamma", alpha=2, beta=1),
    "p": hf.Prior("Beta", alpha=8, beta=2),
    "q": hf.Prior("TruncatedNormal", mu=0.8, sigma=0.2, lower=0.1, upper=1),
}


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: oracles.model(rows, "time-varying"),
        lambda rows: oracles.model(rows, "bounded", priors=UNUSUAL),
        lambda _: oracles.full_model(
            oracles.rich(), priors={"area_sd": hf.Prior("Uniform", lower=0, upper=2)}
        ),
    ],
    ids=["time-varying", "unusual priors", "all terms"],
)
def test_pymc_and_the_estimators_have_one_posterior(train, make):
    model = make(train)
    posterior, pymc_model = model.spec.posterior, model.pymc_model
    assert [rv.name for rv in pymc_model.observed_RVs] == ["y"]
    assert not pymc_model.potentials
    rng, names = np.random.default_rng(0), [rv.name for rv in pymc_model.free_RVs]
    outputs = [
        pymc_model.logp(jacobian=False),
        *pymc_model.replace_rvs_by_values(pymc_model.free_RVs),
    ]
    evaluate, gaps = pymc_model.compile_fn(outputs, inputs=pymc_model.value_vars, **INTERPRETED), []
    for _ in range(3):
        point = {k: rng.normal(0, 0.5, v.shape) for k, v in pymc_model.initial_point().items()}
        logp, *values = evaluate(point)
        x = posterior.parameters.unconstrain(dict(zip(names, values, strict=True)))
        slopes = posterior.prior(x)[1][1]
        gaps.append(logp - posterior(x)[0] + np.log(slopes).sum())
    assert np.ptp(gaps) < 1e-8


def test_whitening_leaves_the_stated_priors_alone(train):
    train = train.assign(x=1e9 * (3 + train["x"]))  # a sum insured
    model = oracles.model(train, priors={"kind[T.b]": hf.Prior("Normal", mu=1, sigma=0.1)})
    drawn = pm.sample_prior_predictive(1500, model.pymc_model, random_seed=1)
    eta = drawn.prior["eta"].values[0]
    assert stats.kstest(eta[:, 1], stats.norm(1, 0.1).cdf).pvalue > 0.001
    assert stats.kstest(eta[:, 3] * train["x"].std(), stats.norm(0, 2.5).cdf).pvalue > 0.001
    counts = drawn.prior_predictive["y"].values
    assert counts.min() == 0
    assert np.median(counts.mean(axis=-1)) < 1e4


def test_independent_priors_are_independent_in_the_graph():
    data = oracles.rich()
    model = oracles.model(data, formula=oracles.FULL + " + (1 | id)", **oracles.TERMS).pymc_model
    free = set(model.free_RVs)
    parents = {rv.name: {each.name for each in (free & set(ancestors([rv]))) - {rv}} for rv in free}
    assert {name: found for name, found in parents.items() if found} == {
        "area_effect": {"area_sd"},
        "calendar_step": {"calendar_sd"},
        "s(x, k=5)_effect": {"s(x, k=5)_sd"},
    }
    with warnings.catch_warnings(action="error"):
        held = pm.do(model, {"area_effect": np.zeros(7)})
    assert "area_effect" not in [rv.name for rv in held.free_RVs]


def test_the_plain_pymc_workflow(train, test, fit):
    model = oracles.model(train)
    with model.pymc_model:
        idata = pm.sample(500, tune=400, chains=2, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, progressbar=False, random_seed=1
        )
    other = model.from_idata(idata)
    np.testing.assert_allclose(
        idata.log_likelihood["y"], other.idata.log_likelihood["y"], atol=1e-9
    )
    assert idata.log_likelihood["y_dim_0"].values.tolist() == sorted(set(train["id"]))
    assert idata.posterior_predictive["y"].shape == (2, 500, len(train))
    agree(other, fit)
    assert other.score(test)["log_score"] == pytest.approx(fit.score(test)["log_score"], abs=0.3)
    with pytest.raises(hf.DataError, match="shared class needs"):
        oracles.model(train, "shared").from_idata(idata)
    with pytest.raises(hf.DataError, match="other counts"):
        oracles.model(train.assign(y=train["y"] + 1)).from_idata(idata)
    for change in ({"x": train["x"] / 10}, {"years": 1.0}):
        with pytest.raises(hf.DataError, match="other covariate values"):
            oracles.model(train.assign(**change)).from_idata(idata)
    with pytest.raises(hf.DataError, match="another class"):
        oracles.model(train, "decreasing").from_idata(idata)


def agree(found, fit):
    """Posterior means within four of their standard errors."""
    ours, theirs = fit.summary(), found.summary()
    noise = ours["std_error"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * noise).all()


@pytest.mark.slow
def test_pymcs_own_sampler_and_optimisers_work(train, fit):
    model, means = oracles.model(train), fit.summary()
    with model.pymc_model:
        options = {"chains": 2, "cores": 2, "progressbar": False, "random_seed": 1}
        agree(
            oracles.quietly(
                model.from_idata, pm.sample(300, tune=300, nuts_sampler="pymc", **options)
            ),
            fit,
        )
        mode = pm.find_MAP(progressbar=False)
        advi = pm.fit(
            4000, progressbar=False, random_seed=1, obj_optimizer=pm.adam(learning_rate=0.02)
        )
    for eta in (
        mode["eta"],
        advi.sample(400, random_seed=1).posterior["eta"].mean(("chain", "draw")),
    ):
        assert (
            np.abs(np.asarray(eta) - means["estimate"][:4]) < 0.6 * means["std_error"][:4]
        ).all()


def test_all_terms_through_plain_pm_sample():
    model = oracles.full_model(oracles.rich())
    idata = pm.sample(500, chains=2, model=model.pymc_model, random_seed=1, progressbar=False)
    agree(oracles.quietly(model.from_idata, idata), model.fit(random_seed=1, progressbar=False))


@pytest.mark.slow
@pytest.mark.parametrize("terms", [False, True])
def test_numpyro_samples_the_scan_under_jax(train, terms):
    pytest.importorskip("numpyro", reason="Install the jax extra.")
    model = oracles.full_model(oracles.rich()) if terms else oracles.model(train)
    options = {"chains": 2, "progressbar": False, "random_seed": 1}
    agree(
        oracles.quietly(model.fit, draws=500, tune=500, nuts_sampler="numpyro", **options),
        model.fit(**options),
    )


@pytest.mark.slow
def test_other_arguments_reach_pm_sample(train):
    options = {"draws": 300, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    fit = oracles.quiet_fit(train, "time-varying", "nuts", **options)
    assert fit.idata.posterior.attrs["inference_library"] == "pymc"
    assert fit.idata.posterior["q"].shape == (2, 300, 4)


@pytest.mark.slow
def test_scores_on_threads_while_jax_is_installed_but_not_loaded():
    script = """
import bayeshf as hf
data = hf.datasets.simulated_portfolio(3000)
fit = hf.Model("Claims ~ 1", data[data.Year < 2011], entity="Policy", time="Year").fit("laplace")
print(fit.score(data[data.Year == 2011])["log_score"])
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 0


def test_the_observed_variable_is_a_harvey_fernandes_of_the_parameters(train):
    model = oracles.model(train, "bounded").pymc_model
    node, eta = model["y"].owner, [-0.3, 0.4, -0.3, 0.3]
    assert isinstance(node.op, hf.HarveyFernandes)
    given = {"eta": eta, "beta0": 1.2, "p": 0.8, "q": 0.9}
    read = pytensor.function(
        [model[name] for name in given], node.op.dist_params(node), **INTERPRETED
    )
    rate, *dynamics = read(*given.values())
    np.testing.assert_allclose(rate, oracles.rates(train.sort_values(["id", "year"]), eta))
    assert [value.item() for value in dynamics] == [1.2, 0.8, 0.9]


def test_other_counts_than_the_kernels_get_their_own_likelihood(train):
    given = {"eta": [-0.3, 0.4, -0.3, 0.3], "beta0": 1.2, "p": 0.8}
    other = train.sort_values(["id", "year"]).assign(y=lambda rows: rows["y"].to_numpy()[::-1])
    model = pm.do(oracles.model(train).pymc_model, given)
    found = pm.logp(model["y"], other["y"].to_numpy()).eval(**INTERPRETED)
    np.testing.assert_allclose(found, oracles.entity_logliks(other, variance="constant", **given))
