import arviz as az
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayeshf as hf
from bayeshf.errors import collected
from bayeshf.model import model_of


def test_the_log_likelihood_is_by_entity(train, three_draws):
    fit, draws = three_draws
    expected = [oracles.entity_logliks(train, variance="constant", **draw) for draw in draws]
    np.testing.assert_allclose(fit.idata.log_likelihood["y"][0], expected, 1e-10)


@pytest.mark.filterwarnings("ignore")
def test_loo_in_chunks_is_arviz_loo(fit, train):
    fits = {"constant": fit, "shared": oracles.quiet_fit(train, "shared", "nuts", draws=500)}
    theirs = az.loo(fit.idata, pointwise=True)
    np.testing.assert_allclose(fit.loo().elpd_i, theirs.elpd_i, 1e-8)
    np.testing.assert_allclose(fit.loo().pareto_k, theirs.pareto_k, atol=1e-6)
    expected = az.compare({name: each.idata for name, each in fits.items()}, round_to="none")
    columns = ["elpd", "se", "p", "elpd_diff", "dse", "weight"]
    pd.testing.assert_frame_equal(hf.compare(fits)[columns], expected[columns], atol=1e-3)


def test_an_influential_entity_is_named_and_corrected():
    data = oracles.panel(40)
    data.loc[data["id"] == "P003", ["x", "y"]] = [-9.0, 2]
    fit = oracles.quiet_fit(data, "independent", "nuts")
    with pytest.warns(hf.FitWarning, match=r"P003.*moment-match"):
        assert "P003" in hf.compare({"a": fit}).loc["a", "high_k"]
    # Leaving the entity out with the full fit's priors is sampling with its likelihood divided out.
    spec = fit.model.spec
    panel = spec.panel
    rest = model_of(spec.on(panel.select(panel.ids[panel.entity] != "P003")))
    posterior = rest.fit(draws=4000, random_seed=2, progressbar=False).forecaster.draws.values
    rows = data[data["id"] == "P003"]
    rate = np.array([oracles.rates(rows, eta) for eta in posterior["eta"][::4]])
    terms = oracles.nb(posterior["beta0"][::4, None], rate).logpmf(2).sum(axis=1)
    exact = logsumexp(terms) - np.log(len(terms))
    assert fit.loo().elpd_i.sel(entity="P003") > exact + 1.5
    for how in ("refit", "moment-match"):
        loo = fit.loo(how, random_seed=1)
        assert loo.elpd_i.sel(entity="P003") == pytest.approx(exact, abs=0.5)
        assert loo.pareto_k.sel(entity="P003") <= 0.7
        assert loo.elpd == pytest.approx(float(loo.elpd_i.sum()))


def test_fits_of_different_data_are_refused(fit, train):
    swapped = train.assign(y=train["y"].to_numpy()[::-1])
    for other in (train[1:], swapped):
        with pytest.raises(hf.DataError, match="different data"):
            hf.compare({"a": fit, "b": oracles.quiet_fit(other, method="laplace")})
    with pytest.raises(ValueError, match="needs posterior draws"):
        hf.compare({"a": fit, "b": oracles.quiet_fit(train)})


def test_loo_is_not_offered_for_one_series():
    fit = oracles.quiet_fit(oracles.panel(1, 40), method="laplace", formula="y ~ x")
    with pytest.warns(hf.FitWarning, match="says nothing about one series"):
        hf.compare({"a": fit})
    with pytest.raises(ValueError, match="only entity"):
        fit.loo("refit")


def test_a_backtest_is_refitting_by_hand():
    data, classes = oracles.panel(200), ("independent", "constant")
    with collected():
        result = hf.backtest({name: oracles.model(data, name) for name in classes}, 2, "mle")
    by_entity = {}
    for name in classes:
        parts = []
        for year in (2005, 2006):
            fit, rows = (
                oracles.quiet_fit(data[data["year"] < year], name),
                data[data["year"] == year],
            )
            np.testing.assert_allclose(result.scores.loc[name, year], fit.score(rows), 1e-6)
            mean, sd = (fit.forecast(rows)[column] for column in ("mean", "sd"))
            score = oracles.nb(mean**2 / (sd**2 - mean), mean).logpmf(rows["y"])
            parts.append(pd.Series(score, rows["id"]))
        by_entity[name] = pd.concat(parts).groupby(level=0).sum()
    gap = by_entity["independent"] - by_entity["constant"]
    assert result.comparison.index[0] == "constant"
    found = result.comparison.loc["independent", ["elpd_diff", "dse"]].tolist()
    assert found == pytest.approx([gap.sum(), gap.std(ddof=0) * len(gap) ** 0.5], 1e-5)
    with pytest.raises(hf.DataError, match="Choose from 2002"):
        hf.backtest({"a": oracles.model(data)}, [2001])
