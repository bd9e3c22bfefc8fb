"""What is said of fixed parameters and of priors in code, and what is left unsaid."""

import logging

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest

import bayeshf as hf
from bayeshf.errors import collected

DATA = oracles.panel()


def model(formula="y ~ 1", **priors):
    return hf.Model(formula, DATA, **oracles.COLUMNS, priors=priors)


@pytest.mark.parametrize("term", ["f(year)", "f(trend())"])
def test_a_table_of_the_time_is_flagged_beyond_its_last_knot(term):
    table = model(**{"formula": f"y ~ {term}", term: hf.Prior("Normal", mu=0, sigma=0.3)})
    with collected():
        fit = table.fit("laplace", draws=50, random_seed=1)
    last = DATA["year"].max()
    rows = pd.DataFrame({"id": ["new", "newer"], "year": [last, last + 1], "years": 1.0})
    assert fit.forecast(rows)["extrapolated"].tolist() == [False, True]


def test_fixed_parameters_have_no_error_and_no_r_hat():
    fixed = model(Intercept=-0.3, beta0=1.1, p=0.9)
    with collected():
        fit = fixed.fit(draws=100, random_seed=1, progressbar=False)
    assert fit.converged
    assert (fit.summary()["std_error"] == 0).all()
    np.testing.assert_allclose(fit.summary()["estimate"], [-0.3, 1.1, 0.9])


def test_only_a_scale_of_zero_is_told_to_leave_its_term_out():
    with pytest.raises(hf.DataError, match=r"\(0, 1\)\. Choose a value in that range\.$"):
        model(p=1.2)
    with pytest.raises(hf.DataError, match="leave its term out"):
        model("y ~ (1 | kind)", kind_sd=0)


def test_pymc_logs_nothing_where_it_works_for_us(caplog):
    coded = model(beta0=lambda: pm.Gamma("b", 2, 1))
    with caplog.at_level(logging.INFO, "pymc"), collected():
        hf.checks.prior_predictive(coded, draws=5, random_seed=1)
        coded.fit(draws=20, tune=20, chains=1, random_seed=1, progressbar=False)
        assert [record.getMessage() for record in caplog.records] == []
        pm.sample_prior_predictive(1, coded.pymc_model, var_names=["p"])
        assert caplog.records
