"""Formulas, updates and rebalancing do what their user meant, or say that they cannot."""

import numpy as np
import oracles
import pandas as pd
import pytest

import bayeshf as hf
from bayeshf.data.formula.smooths import straight_part

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")


def means(rows, new, formula, method="mle"):
    return oracles.quiet_fit(rows, method=method, formula=formula).forecast(new)["mean"]


def test_an_offset_that_lacks_its_logarithm_is_pointed_out(train):
    days = train.assign(days=train["years"] * 30, years=1.0)
    with pytest.warns(hf.FitWarning, match=r"log\(days\)"):
        oracles.model(days, formula="y ~ offset(days)")


def test_values_that_differ_by_rounding_make_one_knot(train, test):
    def rates(rounding):
        def coarse(rows):
            return rows.assign(x=rows["x"].round().clip(-2, 2) * (1 + rounding * (rows.index % 2)))

        return means(coarse(train), coarse(test), "y ~ s(x)", "laplace")

    for rounding in (3e-16, 6e-8):
        np.testing.assert_allclose(rates(rounding), rates(0), 0.01)


def test_a_dense_column_keeps_its_knots_at_the_quantiles():
    x, state = np.random.default_rng(0).lognormal(size=100_000), {}
    straight_part(x, _state=state)
    np.testing.assert_allclose(state["knots"], np.quantile(x, np.linspace(0, 1, 10)), 1e-4)


@pytest.mark.parametrize("name", ["Sum", "Poly", "Treatment"])
def test_a_column_may_have_the_name_of_a_contrast(train, test, name):
    past, new = (rows.assign(**{name: rows["x"] ** 2 + 1}) for rows in (train, test))
    found = means(past, new, f"y ~ log({name})")
    np.testing.assert_allclose(found, means(train, test, "y ~ log(x**2 + 1)"), 1e-6)


def test_long_codes_of_a_random_effect_stay_apart(train, test):
    past, new = (rows.assign(area=2**60 + rows.index % 5) for rows in (train, test))
    fit = oracles.quiet_fit(past, method="laplace", formula="y ~ (1 | area)", draws=100)
    assert sorted(map(int, fit.effects("area").index)) == [2**60 + k for k in range(5)]
    new = new[:2].assign(area=[str(2**60 + 1), "7B"])
    assert fit.forecast(new)["extrapolated"].tolist() == [False, True]


def test_an_update_cannot_revise_a_fitted_periods_reported_share(train, test):
    fit = oracles.model(train, reported={2005: 0.7}).fit("mle")
    with pytest.raises(hf.DataError, match="2005"):
        fit.update(test, reported={2005: 1.0})


def test_an_update_says_when_the_level_has_jumped():
    rng = np.random.default_rng(1)
    keys = pd.MultiIndex.from_product([range(3000), range(2001, 2008)], names=["id", "year"])
    data = keys.to_frame(index=False).assign(years=1.0)
    data["y"] = rng.poisson(
        rng.gamma(3, 0.2, 3000)[data["id"]] * np.where(data["year"] > 2006, 0.8, 1)
    )
    model = oracles.model(data[data["year"] < 2007], "shared", "y ~ 1", calendar="random-walk")
    updated = model.fit("laplace", random_seed=1).update(data[data["year"] == 2007])
    assert any("refit" in note for note in updated.warnings)


def test_cutting_a_row_leaves_the_dispersion_alone():
    data = oracles.rich()
    some = data[::3].assign(years=lambda rows: rows["years"] / 2)
    cut = pd.concat([data.drop(some.index), some, some.assign(y=0)])
    options = {"dispersion": "~ size", "repeats": "shared"}
    whole, parts = (oracles.model(rows, **options).fit("mle").summary() for rows in (data, cut))
    np.testing.assert_allclose(parts["estimate"], whole["estimate"], atol=1e-4)


def test_new_business_that_makes_up_for_the_caps_is_pointed_out(fit, test):
    now = fit.premiums(test, 100)["premium"].mask(np.arange(len(test)) < 3) / 2
    with pytest.warns(hf.FitWarning, match="premiums of new business"):
        fit.premiums(test.assign(now=now), 100, current="now", max_change=0.1, rebalance=True)


def test_a_study_warns_only_of_extrapolation_that_moves_a_price():
    data = oracles.panel(200).reset_index(drop=True)
    row, largest = data.index[data["year"] == 2006][0], data.query("year < 2006")["x"].max()

    def warned(x):
        rows = data.assign(x=data["x"].clip(upper=largest).mask(data.index == row, x))
        quick = {"formula": oracles.FORMULA, "variance": "shared", "method": "mle"}
        study = hf.study(rows, **oracles.COLUMNS, **quick)
        assert study.forecast["extrapolated"][row]
        return any("fitted range" in note for note in study.warnings)

    assert warned(largest + 6)
    assert not warned(largest + 0.05)
