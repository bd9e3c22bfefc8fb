"""Valid data that strains the arithmetic, or cannot identify a parameter."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bayeshf as hf

BASE = oracles.panel()
ZEROS = pd.DataFrame({"id": "a", "year": range(1010), "kind": "a", "x": 0.0, "years": 1.0, "y": 0})
CASES = {  # data, formula, class, the warning that must come
    "one entity": (oracles.panel(1, 40), "y ~ x", "constant", "one entity"),
    "one period": (BASE[BASE["year"] == 2001], "y ~ x", "bounded", "more than one period"),
    "one row": (BASE.query("y > 0").head(1), "y ~ 1", "time-varying", "more than one period"),
    "no claims in a level": (
        BASE.assign(y=BASE["y"].where(BASE["kind"] != "c", 0)),
        "y ~ kind",
        "constant",
        "only counts of 0 in 'c'",
    ),
    "no claims": (BASE.assign(y=0), "y ~ kind + x", "bounded", "has only counts of 0"),
    "no overdispersion": (BASE.assign(y=2, years=1.0), "y ~ x", "constant", "no overdispersion"),
    "millions": (oracles.panel(level=15), "y ~ kind + x", "constant", None),
    "sums insured": (BASE.assign(x=1e9 * (4 + BASE["x"])), "y ~ x", "constant", None),
    "tiny exposure": (BASE.assign(years=BASE["years"] * 1e-9), "y ~ x", "increasing", None),
    "a thousand zeros": (
        ZEROS.assign(y=np.r_[3, 1, 2, 4, np.zeros(1000), 1, 2, 0, 1, 3, 2]),
        "y ~ 1",
        "increasing",
        "one entity",
    ),
    "ending in a thousand zeros": (
        pd.concat([BASE, ZEROS.assign(year=ZEROS["year"] + 997)]),
        "y ~ x",
        "increasing",
        None,
    ),
}


@pytest.mark.parametrize("method", ["nuts", "laplace", "mle", "two-step"])
@pytest.mark.parametrize("case", CASES)
def test_answers_are_finite_and_doubts_are_stated(case, method):
    data, formula, variance, warning = CASES[case]
    options = {"draws": 100, "tune": 150, "chains": 2} if method == "nuts" else {}
    fit = oracles.quiet_fit(data, variance, method, formula, **options)
    new = data.drop_duplicates("id").tail(5).assign(year=data["year"].max() + 1)
    forecast = fit.forecast(new)
    for table in (forecast, fit.premiums(new, 10), fit.score(new).to_frame()):
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    assert (forecast["lower"] <= forecast["upper"]).all()
    assert warning is None or any(warning in note for note in fit.warnings)
    if case == "no claims":
        assert forecast["mean"].max() < 0.05
    if case == "no overdispersion":
        assert forecast["mean"].to_numpy() == pytest.approx(2, 0.15)


def test_counts_in_the_millions_recover_their_parameters():
    data = oracles.panel(300, level=15)
    fit = oracles.quiet_fit(data)
    table = fit.summary()
    assert fit.converged
    assert (
        (table["estimate"] - [15, 0.4, -0.3, 0.3, 1.2, 0.8]).abs() < 4 * table["std_error"]
    ).all()
    params = {name: np.asarray(value) for name, value in fit.params.items()}
    assert fit.loglik == pytest.approx(
        oracles.entity_logliks(data, variance="constant", **params).sum(), 1e-8
    )


def test_states_survive_a_thousand_zeros():
    model = hf.Model("y ~ 1", ZEROS, entity=None, time="year", variance="increasing")
    fit = oracles.with_draws(model, eta=[[0], [0.1]], beta0=[1, 2], q=[0.3, 0.4])
    for kind in ("predicted", "filtered", "smoothed"):
        states = fit.states(kind)[["mean", "sd", "lower", "upper"]]
        assert np.isfinite(states).all(axis=None)
        assert states.iloc[-1].max() < 1e-100
