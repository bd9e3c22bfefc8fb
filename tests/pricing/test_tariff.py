"""Limits on changes, rebalancing, and a tariff that can be charged."""

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayeshf as hf
from bayeshf.pricing.changes import scale_to

LIMITS = {"current": "Premium", "max_change": 0.4, "max_factor": 1.5, "loading": 0.1}


@given(
    st.lists(st.tuples(st.floats(1, 1e4), st.floats(1, 1e4)), min_size=1),
    st.floats(0, 2),
    st.floats(0, 1),
)
def test_any_total_within_the_limits_is_reached(pairs, move, share):
    premium, current = np.transpose(pairs)
    lowest, highest = current * max(1 - move, 0), current * (1 + move)
    target = lowest.sum() + share * (highest.sum() - lowest.sum())
    factor = scale_to(target, premium, lowest, highest)
    assert np.clip(factor * premium, lowest, highest).sum() == pytest.approx(target, 1e-9, 1e-9)


@pytest.mark.parametrize("rebalance", [False, True, "current"])
def test_limits_hold_and_rebalancing_restores_the_total(book, rebalance):
    fit, severity, _, renewals = book
    table = fit.premiums(renewals, severity, **LIMITS, rebalance=rebalance)
    assert table["change"].abs().max() == pytest.approx(0.4)
    assert table["limited"].equals(table["change"].abs() > 0.4 - 1e-9)
    wanted = 1.1 * table["prior_mean"] * table["factor"].clip(upper=1.5) * table["severity"]
    np.testing.assert_allclose(
        (table["premium"] / wanted)[~table["limited"]], table.attrs.get("rebalance_factor", 1)
    )
    if rebalance:
        total = (
            renewals["Premium"].sum()
            if rebalance == "current"
            else 1.1 * table["pure_premium"].sum()
        )
        assert table["premium"].sum() == pytest.approx(total, 1e-10)


def test_caps_alone_can_be_rebalanced(fit, test):
    table = fit.premiums(test, 100, max_factor=1.1, rebalance=True)
    assert table["premium"].sum() == pytest.approx(fit.premiums(test, 100)["premium"].sum())


def test_a_total_out_of_reach_says_why(book):
    fit, severity, _, renewals = book
    with pytest.raises(hf.DataError, match=r"cannot be rebalanced .* lies between"):
        fit.premiums(
            renewals, severity, loading=2, current="Premium", max_change=0.05, rebalance=True
        )
    with pytest.raises(hf.DataError, match="`current`"):
        fit.premiums(renewals, severity, max_change=0.05)


def test_changes_and_loss_ratios_with_new_business(book):
    fit, severity, _, renewals = book
    renewals = renewals.assign(Premium=renewals["Premium"].mask(np.arange(len(renewals)) < 7))
    with pytest.warns(hf.FitWarning, match="count as new business"):
        table = fit.premiums(renewals, severity, **LIMITS, rebalance="current")
    changes, ratios = (
        hf.checks.price_changes(table),
        hf.checks.loss_ratios(table, renewals["EntityType"]),
    )
    assert changes["rows"].sum() == len(table)
    assert changes.loc["new business", "rows"] == 7
    assert changes.loc["+2% to +10%", "rows"] == table["change"].between(0.02, 0.1).sum()
    schools = table[7:][renewals["EntityType"][7:] == "School"].sum(numeric_only=True)
    assert ratios.loc["School", "before"] == pytest.approx(
        schools["pure_premium"] / schools["current"]
    )
    assert ratios.loc["All", "after"] == pytest.approx(ratios.loc["All", "before"])
    assert sum(bar.get_width() for bar in hf.plots.price_changes(changes).patches) == len(table)


def test_a_tariff_multiplies_out_to_the_posterior_premium(book):
    fit, severity, _, renewals = book
    tariff, posterior = fit.tariff(renewals, severity), fit.premiums(renewals, severity)
    tables = {name: table["relativity"] for name, table in tariff.relativities.items()}
    by_hand = (
        tariff.base_rate
        * tariff.policies["factor"]
        * np.interp(renewals["Coverage"], tables["Coverage"].index, tables["Coverage"])
    )
    by_hand *= renewals["EntityType"].map(tables["EntityType"]) * renewals["lnDeduct"].map(
        tables["lnDeduct"]
    )
    np.testing.assert_allclose(by_hand, posterior["expected_claims"], 0.06)
    assert tariff.policies["premium"].sum() == pytest.approx(posterior["premium"].sum(), 1e-10)
    assert tariff.gap["mean"] < 0.02
    assert tables["EntityType"][tariff.relativities["EntityType"]["exposure"].idxmax()] == 1


@pytest.mark.parametrize(
    "formula", ["y ~ kind * x", "y ~ I(x > 0.3) + I(x ** 2) + year", "y ~ 0 + offset(x)", "y ~ 1"]
)
def test_a_point_estimates_tariff_is_exact_but_for_interpolation(train, test, formula):
    fit, later = (
        oracles.quiet_fit(train, formula=formula),
        pd.concat([test, test.assign(year=2007)]),
    )
    assert fit.tariff(later.assign(cost=later["years"] * 70), "cost").gap["largest"] < 0.004


def test_rebalancing_that_drives_all_rows_to_one_limit_is_pointed_out(fit, test):
    new = test.assign(now=fit.premiums(test, 100)["premium"].mean() / 1.199)
    with pytest.warns(hf.FitWarning, match="hardly follow the model"):
        fit.premiums(new, 100, current="now", max_change=0.2, rebalance=True)


@pytest.mark.parametrize("declared", [None, ["P10", "P9", "P2"]])
def test_levels_are_listed_as_people_count_or_as_they_were_declared(train, test, declared):
    def renamed(rows):
        kind = rows["kind"].map({"a": "P9", "b": "P10", "c": "P2"})
        return rows.assign(kind=pd.Categorical(kind, declared) if declared else kind)

    tariff = oracles.quiet_fit(renamed(train)).tariff(renamed(test))
    assert tariff.relativities["kind"].index.tolist() == (declared or ["P2", "P9", "P10"])
    assert tariff.gap["largest"] < 0.004
