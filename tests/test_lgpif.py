"""The real data, against the paper and against independent implementations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Poisson

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
FORMULA = "FreqIM ~ EntityType + CoverageIM + lnDeductIM"
TWO_STEP = {  # beta0, p, q, log-likelihood, RMSE, MAE, deviance, log score
    "independent": (0.4879, None, None, -934.135, 9.0587, 0.3821, 0.8407, -189.90),
    "shared": (0.6513, None, None, -905.357, 0.7091, 0.1107, 0.2523, -180.89),
    "increasing": (0.7863, None, 0.8295, -904.311, 0.5893, 0.1048, 0.2425, -176.31),
    "decreasing": (0.6513, 1, None, -905.357, 0.7091, 0.1107, 0.2523, -180.89),
    "bounded": (0.7863, 1, 0.8295, -904.311, 0.5893, 0.1048, 0.2425, -176.31),
    "constant": (0.6029, 0.9375, None, -902.022, 0.8223, 0.1142, 0.2571, -169.73),
}
JOINT = {  # inland marine, buildings
    "independent": (-934.135, -5126.086),
    "shared": (-904.394, -5080.293),
    "increasing": (-903.557, -5019.341),
    "decreasing": (-903.447, -5060.568),
    "bounded": (-902.417, -4980.269),
    "constant": (-901.329, -4890.740),
}


def model(data, variance, formula=FORMULA, time="Year"):
    return hf.Model(
        formula, data[data.Year < 2011], entity="PolicyNum", time=time, variance=variance
    )


@pytest.mark.parametrize("variance", TWO_STEP)
def test_two_step_reproduces_tables_2_and_3(lgpif, variance):
    beta0, p, q, loglik, *errors, log_score = TWO_STEP[variance]
    fit = model(lgpif, variance).fit("two-step")
    assert [fit.params.get(name) for name in ("beta0", "p", "q")] == pytest.approx(
        [beta0, p, q], abs=0.002
    )
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    scores = fit.score(lgpif[lgpif.Year == 2011])
    assert scores[["rmse", "mae", "poisson_deviance"]].tolist() == pytest.approx(errors, abs=0.002)
    assert scores["log_score"] == pytest.approx(log_score, abs=0.01)


def test_stepping_by_row_gives_the_printed_criteria(lgpif):
    by_row = lgpif.assign(row=lgpif.groupby("PolicyNum").cumcount())
    formula = FORMULA.replace("EntityType", "C(EntityType, Treatment('Misc'))")
    fit = model(by_row, "constant", formula, "row").fit("two-step")
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx(
        (-902.019, 1824.039, 1890.481), abs=0.002
    )
    glm = [-7.1760, 3.4129, 4.1997, 1.8081, 2.2949, 2.6959, 0.1281, 0.1678]
    assert fit.params["eta"].tolist() == pytest.approx(glm, abs=0.002)


@pytest.mark.parametrize("variance", JOINT)
def test_mle_reaches_the_joint_optima(lgpif, variance):
    formula = "FreqBC ~ EntityType + log(CoverageBC) + lnDeductBC"
    models = model(lgpif, variance), model(lgpif[lgpif.CoverageBC > 0], variance, formula)
    assert [each.fit("mle").loglik for each in models] == pytest.approx(JOINT[variance], abs=0.002)


def assert_converged(fit):
    table = fit.summary()
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 1000
    assert not fit.idata.sample_stats["diverging"].any()


def test_the_constant_class_has_the_reference_posterior(lgpif):
    fit = model(lgpif, "constant").fit(random_seed=1, progressbar=False)
    assert_converged(fit)
    assert (fit.params["beta0"], fit.params["p"]) == pytest.approx((0.58, 0.92), abs=0.015)
    assert fit.loo().elpd == pytest.approx(-913.9, abs=1)
    test = lgpif[lgpif.Year == 2011]
    assert fit.score(test)["log_score"] == pytest.approx(-168.9, abs=0.3)
    assert fit.forecast(test).query("extrapolated")["PolicyNum"].tolist() == [120030]
    quick = model(lgpif, "constant").fit("laplace", random_seed=1)
    table = fit.summary()
    assert (
        (quick.summary()["estimate"] - table["estimate"]).abs() < 0.2 * table["std_error"]
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("variance", [*JOINT, "time-varying"])
def test_every_class_converges_with_default_settings(lgpif, variance, seed):
    assert_converged(model(lgpif, variance).fit(random_seed=seed, progressbar=False))


def test_french_motor_with_a_glms_rates(data_folder):
    data = pd.read_csv(data_folder / "french_motor.csv.gz")
    keys = ["Usage", "VehType", "VehPower"]
    cells = data[data.Year < 2007].groupby(keys, as_index=False)[["NbClaim", "Expo"]].sum()
    glm = smf.glm(
        "NbClaim ~ " + " + ".join(keys), cells, family=Poisson(), exposure=cells.Expo
    ).fit()
    rates = data[keys].drop_duplicates()
    data = data.merge(rates.assign(rate=glm.predict(rates)))
    data["rate"] *= data["Expo"]
    model = hf.Model(
        "NbClaim ~ 1", data[data.Year < 2007], entity="IDpol", time="Year", exposure="rate"
    )
    fit = model.fit("two-step")
    assert np.abs(fit.params["eta"].item()) < 0.05
    assert fit.score(data[data.Year == 2007])["poisson_deviance"] == pytest.approx(
        0.4858, abs=0.002
    )


def test_large_counts_and_a_single_series(data_folder):
    patents, polio = (hf.read_table(data_folder / f"{name}.csv") for name in ("patents", "polio"))
    for formula, data, entity, time in (
        ("patents ~ log(rd)", patents, "cusip", "year"),
        ("polio ~ 1", polio, None, "t"),
    ):
        fits = [
            hf.Model(formula, data, entity=entity, time=time, variance=v).fit("mle") for v in JOINT
        ]
        loglik = dict(zip(JOINT, (fit.loglik for fit in fits), strict=True))
        assert all(fit.converged for fit in fits)
        assert loglik["bounded"] >= max(loglik["increasing"], loglik["decreasing"]) - 1e-6
        assert loglik["constant"] >= max(loglik["shared"], loglik["independent"]) - 1e-6
