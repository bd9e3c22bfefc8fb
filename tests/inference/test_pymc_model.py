"""`model.pymc_model` is an ordinary PyMC model, with the same posterior as the compiled kernel."""

import numpy as np
import oracles
import pymc as pm
import pytest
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


@pytest.mark.parametrize(("variance", "priors"), [("time-varying", {}), ("bounded", UNUSUAL)])
def test_both_back_ends_have_one_posterior(train, variance, priors):
    model = oracles.model(train, variance, priors=priors)
    posterior, pymc_model = model._problem.posterior, model.pymc_model
    assert [rv.name for rv in pymc_model.observed_RVs] == ["y"]
    assert not pymc_model.potentials
    logp, whiten = (
        pymc_model.compile_logp(**INTERPRETED),
        pymc_model.rvs_to_transforms[pymc_model["eta"]],
    )
    gaps = []
    for x in np.random.default_rng(0).normal(0, 0.5, (3, posterior.size)):
        parts = [whiten.forward(posterior.constrain(x)["eta"]), *x[4 : 4 + len(posterior.scalars)]]
        parts += [x[-4:]] if variance == "time-varying" else []
        point = {
            v.name: np.array(part) for v, part in zip(pymc_model.value_vars, parts, strict=True)
        }
        gaps.append(logp(point) - posterior(x)[0])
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
    assert idata.posterior_predictive["y"].shape == (2, 500, len(train))
    ours, theirs = fit.summary(), other.summary()
    noise = ours["std_error"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * noise).all()
    assert other.score(test)["log_score"] == pytest.approx(fit.score(test)["log_score"], abs=0.3)
    with pytest.raises(hf.DataError, match="shared class needs"):
        oracles.model(train, "shared").from_idata(idata)
    with pytest.raises(hf.DataError, match="other counts"):
        oracles.model(train.assign(y=train["y"] + 1)).from_idata(idata)


@pytest.mark.slow
def test_other_arguments_reach_pm_sample(train):
    options = {"draws": 300, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    fit = oracles.quiet_fit(train, "time-varying", "nuts", **options)
    assert fit.idata.posterior.attrs["inference_library"] == "pymc"
    assert fit.idata.posterior["q"].shape == (2, 300, 4)
