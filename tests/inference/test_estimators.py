import arviz as az
import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

import bayeshf as hf
from bayeshf.inference import nuts


def test_the_independent_class_is_statsmodels_nb_regression():
    data = oracles.panel(300)
    fit = oracles.quiet_fit(data, "independent")
    oracle = smf.negativebinomial(oracles.FORMULA, data, exposure=data["years"])
    oracle = oracle.fit(method="newton", disp=False)
    table = fit.summary()
    assert fit.params["eta"].to_numpy() == pytest.approx(oracle.params[:4], abs=1e-6)
    assert fit.params["beta0"] == pytest.approx(1 / oracle.params["alpha"], 1e-6)
    assert table["std_error"][:4].to_numpy() == pytest.approx(oracle.bse[:4], 1e-4)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx((oracle.llf, oracle.aic, oracle.bic))


def test_standard_errors_are_the_inverse_curvature():
    fit = oracles.quiet_fit(oracles.panel(400), "bounded")
    table = fit.summary()
    assert not table["on_boundary"].any()
    hessian = approx_hess(table["estimate"].to_numpy(), lambda x: fit.model.loglik(x[:4], *x[4:]))
    assert table["std_error"].to_numpy() == pytest.approx(
        np.sqrt(np.diag(np.linalg.inv(-hessian))), 1e-3
    )


def test_an_estimate_on_its_boundary_is_the_smaller_class():
    counts = np.repeat(
        np.resize([0, 1, 5, 2], 40), 5
    )  # more alike within an entity than p = 1 gives
    data = pd.DataFrame(
        {"id": np.arange(200) // 5, "year": np.arange(200) % 5, "y": counts, "years": 1}
    )
    wide, shared = (oracles.quiet_fit(data, v, formula="y ~ 1") for v in ("bounded", "shared"))
    assert (wide.params["p"], wide.params["q"]) == (1, 1)
    assert wide.loglik == pytest.approx(shared.loglik, abs=1e-8)
    assert wide.aic == pytest.approx(shared.aic + 4)
    errors = wide.summary()["std_error"]
    assert errors[["p", "q"]].isna().all()
    assert errors[:2].to_numpy() == pytest.approx(shared.summary()["std_error"], 1e-4)
    assert any("p = 1 lies on its boundary" in note for note in wide.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "two-step"])
def test_standard_errors_match_the_spread_of_estimates(method):
    tables = [
        oracles.quiet_fit(oracles.panel(600, seed=s), method=method).summary() for s in range(200)
    ]
    spread = np.std([table["estimate"] for table in tables], axis=0, ddof=1)
    stated = np.mean([table["std_error"] for table in tables], axis=0)
    assert stated == pytest.approx(spread, 3 / np.sqrt(2 * 200))


def test_nuts_and_laplace_match_a_posterior_by_quadrature():
    data = oracles.panel(40, 4, missing=0).assign(years=1.0)
    total = data.groupby("id")["y"].sum().to_numpy()
    level, log_beta0 = np.meshgrid(np.linspace(-2, 1.5, 300), np.linspace(-3, 5, 300))
    # Under the shared class an entity's total is negative binomial, and is all that matters.
    log_density = sum(oracles.nb(np.exp(log_beta0), 4 * np.exp(level)).logpmf(y) for y in total)
    log_density += stats.norm.logpdf(level, np.log((total.sum() + 0.5) / len(data)), 2.5)
    weight = np.exp(log_density + stats.norm.logpdf(log_beta0, 0, 1.5) - log_density.max())
    for method, draws in (("nuts", 2000), ("laplace", 8000)):
        posterior = oracles.quiet_fit(data, "shared", method, "y ~ 1", draws=draws).idata.posterior
        for grid, sample in ((level, posterior["eta"]), (log_beta0, np.log(posterior["beta0"]))):
            mean = np.average(grid, weights=weight)
            sd = np.sqrt(np.average((grid - mean) ** 2, weights=weight))
            assert float(sample.mean()) == pytest.approx(mean, abs=0.06 * sd)
            assert float(sample.std()) == pytest.approx(sd, 0.05)


def test_the_result_is_an_arviz_datatree(fit, train):
    assert fit.converged
    assert fit.idata.posterior["eta"].dims == ("chain", "draw", "coefficient")
    assert fit.idata.log_likelihood["y"].sizes["entity"] == train["id"].nunique()
    theirs = az.summary(fit.idata, round_to="none")
    assert fit.summary()["ess_bulk"].sort_values().to_numpy() == pytest.approx(
        np.sort(theirs["ess_bulk"])
    )
    assert set(fit.params) == {"eta", "beta0", "p"}


def test_a_seed_repeats_a_fit(train):
    first, second = (oracles.quiet_fit(train, method="nuts", draws=50) for _ in range(2))
    assert first.idata.posterior.to_dataset().equals(second.idata.posterior.to_dataset())


def test_a_fit_that_has_not_converged_says_so(train):
    with pytest.warns(hf.FitWarning, match="has not converged"):
        fit = oracles.model(train).fit(draws=20, tune=5, random_seed=1, progressbar=False)
    assert not fit.converged
    assert "has not converged" in repr(fit)


def test_a_level_without_claims_converges_by_default():
    data = oracles.panel(300, level=-1.5)
    fit = oracles.quiet_fit(data.assign(y=data["y"].where(data["kind"] != "c", 0)), method="nuts")
    assert fit.converged


def test_a_poor_laplace_approximation_says_so():
    data = oracles.panel(4, 400)
    model = oracles.model(data, "time-varying", priors={"q_sd": hf.Prior("HalfNormal", sigma=3)})
    with pytest.warns(hf.FitWarning, match="Laplace approximation is poor: Pareto k is"):
        fit = model.fit("laplace", draws=200, random_seed=1)
    assert not fit.converged


def test_time_varying_finds_the_step_that_forgets():
    n, q = 4000, [0.95, 0.95, 0.3, 0.95]
    counts = hf.simulate(np.full((n, 5), 2.0), 2, p=0.95, q=q, random_seed=1).counts
    data = pd.DataFrame(
        {"id": np.arange(5 * n) // 5, "year": np.arange(5 * n) % 5, "y": counts.ravel()}
    )
    fit = oracles.quiet_fit(data.assign(years=1), "time-varying", formula="y ~ 1")
    assert fit.params["q"].to_numpy() == pytest.approx(q, abs=0.08)


def test_wrong_methods_and_options_are_refused(train, fit):
    with pytest.raises(ValueError, match="Unknown method"):
        oracles.model(train).fit("vi")
    with pytest.raises(TypeError, match="does not take chains"):
        oracles.model(train).fit("mle", chains=2)
    with pytest.raises(ValueError, match=r"fit\.loo"):
        fit.aic  # noqa: B018


@pytest.mark.parametrize(
    ("divergences", "options", "tried"),
    [
        ([0], {}, [0.8]),
        ([1, 0], {}, [0.8, 0.95]),
        ([1, 1, 1], {}, [0.8, 0.95, 0.99]),
        ([30, 0], {}, [0.8, 0.99]),
        ([30], {"target_accept": 0.7}, [0.7]),
    ],
)
def test_a_run_that_diverges_is_repeated_with_smaller_steps(
    train, monkeypatch, divergences, options, tried
):
    sample, found = nuts.sample, []

    def diverging(posterior, **settings):
        tree = sample(posterior, **settings)
        flags = tree["sample_stats/diverging"]
        flags.values = np.arange(flags.size).reshape(flags.shape) < divergences[len(found)]
        found.append(settings["target_accept"])
        return tree

    monkeypatch.setattr(nuts, "sample", diverging)
    fit = oracles.quiet_fit(train, method="nuts", draws=100, **options)
    assert found == tried
    assert any("diverg" in note for note in fit.warnings) == bool(divergences[-1])
