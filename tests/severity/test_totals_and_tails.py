"""Totals of many claims cost what their claims do, and a tail is held against the largest claim."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshf as hf
from bayeshf.errors import collected

LAWS = {
    "gamma": stats.gamma(2, scale=500),
    "lognormal": stats.lognorm(1.5, scale=400),
    "wide lognormal": stats.lognorm(2, scale=150),
    "pareto": stats.lomax(2.2, scale=1000),
}


def fitted(formula, claims, **options):
    with collected():
        return hf.Severity(formula, claims, **options).fit("laplace", draws=200, random_seed=1)


def totals(law, cells, mean_number, limit, seed=0):
    """Rows of totals, and the claims within them."""
    rng = np.random.default_rng(seed)
    number = rng.poisson(mean_number, cells) + 1
    claims = np.minimum(law.rvs(number.sum(), rng), limit or np.inf)
    paid = np.bincount(np.repeat(np.arange(cells), number), claims)
    return pd.DataFrame({"n": number, "paid": paid}), claims


def limited_mean(law, limit):
    x = np.r_[0, np.geomspace(1e-3, limit or 1e12, 50_000)]
    return np.trapezoid(law.sf(x), x)


def heavy(fit):
    return [note for note in fit.warnings if note.code == "tail-too-heavy"]


@pytest.mark.parametrize("limit", [None, 2e4, 1e7])
@pytest.mark.parametrize("name", LAWS)
def test_totals_of_many_claims_have_their_true_mean(name, limit):
    rows, claims = totals(LAWS[name], 40, 200, limit)
    cost = fitted("paid ~ 1", rows, count="n", limit=limit).costs(rows[:1])["severity"].item()
    assert cost == pytest.approx(claims.mean(), rel=0.01)
    assert abs(cost - limited_mean(LAWS[name], limit)) < 3 * stats.sem(claims)


def test_each_line_and_segment_of_totals_keeps_its_cost_when_saved(tmp_path):
    parts = [
        totals(LAWS[name], 30, 100, None, seed)[0].assign(peril=name, kind=kind)
        for seed, (name, kind) in enumerate(
            [("gamma", "a"), ("gamma", "b"), ("lognormal", "a"), ("lognormal", "b")]
        )
    ]
    rows = pd.concat(parts, ignore_index=True)
    rows["paid"] *= np.where(rows["kind"] == "b", 4, 1)
    fit = fitted("paid ~ kind", rows, count="n", line="peril")
    rows["expected"] = fit.costs(rows)["severity"] * rows["n"]
    by_line = rows.groupby("peril")[["expected", "paid"]].sum()
    np.testing.assert_allclose(by_line["expected"], by_line["paid"], rtol=0.015)
    fit.save(tmp_path / "severity.nc")
    pd.testing.assert_frame_equal(hf.load(tmp_path / "severity.nc").costs(rows), fit.costs(rows))


def test_a_users_own_tail_is_not_balanced_away():
    rows, claims = totals(LAWS["gamma"], 40, 50, None)
    fit = fitted("paid ~ 1", rows, count="n", limit=1e7, priors={"tail_shape": 0.9})
    assert fit.costs(rows[:1])["severity"].item() > 1.05 * claims.mean()


@pytest.mark.parametrize("cut", ["left out", "capped"])
def test_a_tail_beyond_where_the_claims_stop_is_named_with_its_cost(cut):
    amounts = stats.lomax(1.1, scale=500).rvs(15_000, np.random.default_rng(3))
    amounts = amounts[amounts < 30_000] if cut == "left out" else amounts.clip(max=30_000)
    claims, largest = pd.DataFrame({"amount": amounts}), amounts.max()
    fit = fitted("amount ~ 1", claims, limit=1e6)
    (note,) = heavy(fit)
    above = fit.costs(claims[:1], layer=(largest, None))["severity"].item()
    assert note.stake == pytest.approx(above / amounts.mean(), rel=0.02)
    assert f"{largest:,.0f}" in note
    assert not heavy(fitted("amount ~ 1", claims, limit=30_000))


@pytest.mark.parametrize("name", LAWS)
def test_whole_listings_get_no_warning_of_their_tail(name):
    rng = np.random.default_rng(1)
    for size in (200, 20_000):
        claims = pd.DataFrame({"limit": rng.choice([3e3, 1e7], size), "x": rng.normal(size=size)})
        loss = LAWS[name].rvs(size, rng) * np.exp(0.5 * claims["x"].round(1))
        claims = claims.assign(amount=np.minimum(loss, claims["limit"]), x=claims["x"].round(1))
        assert not heavy(fitted("amount ~ x", claims, limit="limit"))


def test_the_example_records_get_no_warning_of_their_tail():
    claims = hf.datasets.simulated_records()[1]
    assert not heavy(fitted("Amount ~ EntityType", claims, limit="Limit", entity="Policy"))


def test_the_property_fund_gets_no_warning_of_its_tail(data_folder):
    claims, policies = (
        pd.read_csv(data_folder / f"property_{name}.csv") for name in ("claims", "policies")
    )
    claims = claims.merge(policies, on=["PolicyNum", "Year"]).query("Claim > 0")
    formula = "Claim ~ EntityType + log(Deduct)"
    assert not heavy(fitted(formula, claims, limit="Coverage", entity="PolicyNum"))
