import numpy as np
import oracles
import pytest
from scipy import stats

import bayeshf as hf
from bayeshf.terms.priors import density


@pytest.mark.parametrize(
    ("prior", "oracle"),
    [
        (hf.Prior("Normal", mu=1, sigma=2), stats.norm(1, 2)),
        (hf.Prior("HalfNormal", sigma=2), stats.halfnorm(0, 2)),
        (
            hf.Prior("TruncatedNormal", mu=0.5, sigma=0.3, lower=0),
            stats.truncnorm(-5 / 3, np.inf, 0.5, 0.3),
        ),
        (hf.Prior("LogNormal", mu=1, sigma=2), stats.lognorm(2, scale=np.e)),
        (hf.Prior("Gamma", alpha=3, beta=2), stats.gamma(3, scale=0.5)),
        (hf.Prior("Uniform", lower=0.1, upper=0.9), stats.uniform(0.1, 0.8)),
        (hf.Prior("Beta", alpha=8, beta=2), stats.beta(8, 2)),
    ],
)
def test_written_out_densities_match_scipy(prior, oracle):
    x, found = np.array([0.2, 0.5, 0.8]), density(prior)
    basis = [x**0, x**2, x, np.log(x), np.log(x) ** 2, np.log1p(-x)]
    assert np.dot(found.form, basis) == pytest.approx(oracle.logpdf(x), 1e-12)
    assert (found.lower, found.upper) == pytest.approx(oracle.support())


def test_a_firm_prior_holds_on_the_users_scale(train):
    priors = {
        "x": hf.Prior("Normal", mu=0.02, sigma=1e-5),
        "p": hf.Prior("Beta", alpha=2e3, beta=8e3),
    }
    model = oracles.model(train.assign(x=train["x"] * 50), priors=priors)
    params = model.fit("laplace", random_seed=1).params
    assert params["eta"]["x"] == pytest.approx(0.02, abs=1e-5)
    assert params["p"] == pytest.approx(0.2, abs=0.004)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": hf.Prior("HalfNormal", sigma=1)}, "Did you mean 'beta0'"),
        ({"p": hf.Prior("Normal", mu=0, sigma=1)}, "p lies within"),
        ({"p": hf.Prior("Betta", alpha=1, beta=1)}, "Try Beta"),
        ({"p": hf.Prior("Beta", a=1)}, "not valid"),
        ({"p": "0.5"}, "must be an hf.Prior"),
    ],
)
def test_priors_that_do_not_fit_are_refused(train, priors, message):
    with pytest.raises(hf.DataError, match=message):
        oracles.model(train, priors=priors)


def test_a_prior_without_effect_is_pointed_out(train):
    with pytest.warns(hf.FitWarning, match="does not estimate q"):
        oracles.model(train, priors={"q": hf.Prior("Beta", alpha=2, beta=2)})
