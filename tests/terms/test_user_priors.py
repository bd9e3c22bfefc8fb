"""Numbers, PyMC distributions and functions as priors."""

import pickle

import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayeshf as hf
from bayeshf.terms.priors import as_priors

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
QUICK = {"draws": 500, "tune": 300, "chains": 2, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize(
    "dist",
    [
        pm.Beta.dist(mu=0.8, sigma=0.1),
        pm.Gamma.dist(2, 3),
        pm.Exponential.dist(4),
        pm.HalfNormal.dist(2),
        pm.HalfCauchy.dist(2),
        pm.HalfStudentT.dist(3, 2),
        pm.InverseGamma.dist(3, 2),
        pm.LogNormal.dist(1, tau=4),
        pm.TruncatedNormal.dist(1, 2, lower=0.1),
        pm.Uniform.dist(0.1, 2),
        pm.StudentT.dist(3, mu=1, sigma=2),
        pm.Cauchy.dist(1, 2),
        pm.Laplace.dist(1, 2),
    ],
    ids=str,
)
def test_a_dist_is_read_as_the_prior_with_its_density(dist):
    prior, x = as_priors({"a": dist})["a"], np.array([0.3, 0.7])
    again = getattr(pm, prior.distribution).dist(**prior.parameters)
    np.testing.assert_allclose(
        *(pm.logp(each, x).eval(mode="FAST_COMPILE") for each in (dist, again))
    )


@pytest.mark.parametrize("method", ["mle", "two-step", "laplace", "nuts"])
def test_a_number_fixes_a_parameter_in_every_method(train, test, method, tmp_path):
    """A fixed slope is an offset, and the bounded class with q = 1 is the decreasing one."""
    fixed = oracles.model(train, "bounded", priors={"x": 0.5, "q": 1, "p": 0.9})
    same = oracles.model(train, "decreasing", "y ~ kind + offset(0.5 * x)", priors={"p": 0.9})
    fit, expected = (each.fit(method, random_seed=1, progressbar=False) for each in (fixed, same))
    assert fit.converged
    assert not fit.warnings
    assert fit.summary().loc[["x", "p", "q"], "estimate"].tolist() == pytest.approx([0.5, 0.9, 1])
    fit.save(tmp_path / "fit.nc")
    exact = method in ("mle", "two-step")
    found = hf.load(tmp_path / "fit.nc").forecast(test)["mean"]
    np.testing.assert_allclose(found, expected.forecast(test)["mean"], rtol=1e-5 if exact else 0.03)
    if exact:
        assert fit.aic == pytest.approx(expected.aic)
        assert fit.loglik == pytest.approx(fixed.loglik(fit.params["eta"], fit.params["beta0"]))


def test_fixed_scales_and_slopes_hold_in_every_line_and_in_pymc():
    data, priors = oracles.covers(40), {"id_sd": 0.5, "kind_sd": 0.3, "x": 0.3, "beta0": 4}
    model = oracles.model(
        data, formula="y ~ x + (1 | kind) + (1 | id)", line="cover", priors=priors
    )
    fit = model.fit("laplace", random_seed=1)
    assert fit.params["eta"].filter(like=": x").tolist() == pytest.approx([0.3] * 3)
    assert (fit.params["id_sd"], fit.params["kind_sd"]) == pytest.approx((0.5, 0.3))
    drawn = pm.draw(
        [model.pymc_model[name] for name in ("eta", "kind_effect")], 300, 1, mode="FAST_COMPILE"
    )
    np.testing.assert_allclose(drawn[0][:, 1::2], 0.3)
    assert drawn[1].std() == pytest.approx(0.3, rel=0.1)
    with pytest.raises(hf.DataError, match="do not fix id_sd"):
        oracles.model(
            data, formula=model.formula, line="cover", priors=priors | {"id_sd": 0.9}
        ).from_idata(fit.idata)


@pytest.mark.slow
def test_functions_that_restate_the_defaults_give_the_same_posterior(train, fit, tmp_path):
    priors = {
        "p": lambda: pm.Uniform("p"),
        "beta0": lambda: pt.exp(1.5 * pm.Normal("z")),
        "x": lambda: pm.Normal("slope", 0, 2.5 / train["x"].std()),
    }
    own = oracles.model(train, priors=priors).fit(**QUICK)
    ours, theirs = fit.summary(), own.summary()
    noise = ours["std_error"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * noise).all()
    np.testing.assert_allclose(
        own.idata.posterior["eta"].sel(coefficient="x"), own.idata.posterior["slope"]
    )
    own.save(tmp_path / "fit.nc")
    for again in (hf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(own))):
        assert "passed-over" not in [
            note.code for note in again.model.from_idata(own.idata).warnings
        ]
        with pytest.raises(hf.DataError, match="make the model anew"):
            again.model.fit()
    with pytest.raises(hf.DataError, match='correct="refit"'):
        own.loo("moment-match")
    with pytest.raises(hf.DataError, match="compute_log_prior"):
        hf.checks.prior_sensitivity(own)


@pytest.mark.parametrize("line", [None, "cover"])
def test_a_function_for_eta_gives_every_coefficient_on_the_users_scale(line):
    data = oracles.covers(20)
    data = data if line else data[data["cover"] == "fire"]
    priors = {"eta": lambda labels: pm.Normal("b", 0, 0.1, shape=len(labels))}
    model = oracles.model(data, line=line, priors=priors)
    b = np.linspace(-0.3, 0.3, len(model.coefficients))
    held = pm.do(model.pymc_model, {"b": b, "beta0": np.full(3, 2.0) if line else 2.0, "p": 0.7})
    assert held["eta"].eval(mode="FAST_COMPILE") == pytest.approx(b)
    assert held.logp().eval(mode="FAST_COMPILE") == pytest.approx(model.loglik(b, 2.0, 0.7))


@pytest.mark.parametrize(
    "prior", [pm.HalfNormal.dist(1), hf.Prior("HalfNormal", sigma=1)], ids=["dist", "Prior"]
)
def test_a_coefficient_can_be_positive(train, prior):
    model = oracles.model(train, priors={"kind[T.c]": prior})
    drawn = pm.draw(model.pymc_model["eta"], 300, 1, mode="FAST_COMPILE")[
        :, model.coefficients.index("kind[T.c]")
    ]
    assert stats.kstest(drawn, stats.halfnorm.cdf).pvalue > 0.001
    for method in ("laplace", "mle"):
        with pytest.raises(hf.DataError, match=r"kind\[T.c\].*pm.sample"):
            model.fit(method)


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"p": lambda: pm.Beta("a", 2, 2, shape=2)}, r"'p' gives the shape \(2,\)"),
        (
            {"eta": lambda labels: pm.Normal("a", shape=3)},
            r"'eta' gives the shape \(3,\), and not \(4,\)",
        ),
        ({"p": lambda: pm.Beta("beta0", 2, 2)}, "'p' reuses the name 'beta0'"),
        ({"p": lambda: pm.Beta("y", 2, 2)}, "'p' reuses the name 'y'"),
        (
            {"p": lambda: pm.Beta("a", 2, 2), "beta0": lambda: pm.Gamma("a", 2, 2)},
            "'p' reuses a name",
        ),
        ({"p": lambda: None}, "'p' returns nothing"),
        ({"eta": lambda: 0.0}, "'eta' must take one argument"),
        ({"eta": lambda labels: np.zeros(4), "x": 1.0}, "Leave out that for 'x'"),
        ({"p": 1.2}, "p cannot be fixed at 1.2"),
        ({"beta0": 0}, "beta0 cannot be fixed at 0"),
        ({"p": "Beta"}, "'p' must be an hf.Prior, a number"),
    ],
)
def test_a_mistake_names_its_prior(train, priors, words):
    with pytest.raises(hf.DataError, match=words):
        oracles.model(train, priors=priors)


def test_from_idata_never_drops_a_term_in_silence(train, fit):
    model, posterior = oracles.model(train), fit.idata.posterior.to_dataset()
    with pytest.raises(hf.DataError, match=r"another model.*id_sd"):
        model.from_idata(posterior.assign(id_sd=posterior["p"]))
    with pytest.warns(hf.FitWarning, match="also have bump"):
        model.from_idata(posterior.assign(bump=posterior["p"]))
    tree = fit.idata.copy()
    tree["posterior"] = posterior.assign(bump=posterior["p"])
    assert model.from_idata(tree).warnings[0].code == "passed-over"
    tree["log_likelihood"] = tree["log_likelihood"].to_dataset() + 0.1
    with pytest.raises(hf.DataError, match=r"another model.*bump"):
        model.from_idata(tree)
