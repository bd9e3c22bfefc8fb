"""Claims as they come: alike within a policy, tied, in totals, and not fully paid."""

import books
import numpy as np
import pandas as pd
import pytest

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
KEYS = {"entity": "Policy", "time": "Year"}
ROWS, CLAIMS = books.yearly_book(500)
NEW = ROWS[ROWS["Year"] == 2023].assign(Year=2024)
PAID = {2021: 0.95, 2022: 0.8, 2023: 0.5}


def severity(claims=CLAIMS, formula="Amount ~ Type", **options):
    model = hf.Severity(formula, claims, **{"limit": "Limit"} | options)
    return model.fit("laplace", draws=400, random_seed=1)


def codes(fit):
    return {note.code for note in fit.warnings}


def unpaid(claims):
    return claims.assign(Amount=claims["Amount"] * claims["Year"].map(PAID).fillna(1))


def in_bands(claims, sizes, rows=ROWS, line=(), exposure="Exposure"):
    counted = hf.from_records(rows, claims, **KEYS, line=list(line), bands=sizes)
    model = hf.Model(
        "Claims ~ Type", counted, **KEYS, exposure=exposure, line=[*line, "Band"], variance="shared"
    )
    return model.fit("laplace", draws=200, random_seed=1)


@pytest.mark.parametrize("alike", [0, 0.2, 0.6])
def test_how_alike_a_policys_claims_are_is_learned(alike):
    found = severity(books.yearly_book(2000, alike=alike)[1], **KEYS)
    assert found.correlation == pytest.approx(alike, abs=0.05)
    assert not found.warnings


def test_developed_claims_give_the_fit_of_the_final_ones(tmp_path):
    claims = books.yearly_book(500, limits=(4000,))[1]
    severity(unpaid(claims), **KEYS, developed=PAID).save(tmp_path / "severity.nc")
    found, final = hf.load(tmp_path / "severity.nc"), severity(claims, **KEYS)
    pd.testing.assert_frame_equal(found.costs(NEW), final.costs(NEW), rtol=1e-3)
    counted = [
        hf.from_records(ROWS.assign(Limit=4000), listing, **KEYS, bands=sizes)["Claims"]
        for listing, sizes in ((unpaid(claims), found), (claims, final))
    ]
    assert counted[0].equals(counted[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"developed": PAID}, "`time`"),
        ({"time": "Year", "developed": {2032: 0.5}}, "2032"),
        ({"time": "Year", "developed": {2023: 50}}, "share"),
    ],
)
def test_shares_that_fit_nothing_are_refused(options, message):
    with pytest.raises(hf.DataError, match=message):
        severity(**options)


def cheap_level():
    return pd.concat([CLAIMS, CLAIMS[:2].assign(Type="rare", Amount=200.0)])


def less_a_deductible():
    claims = books.yearly_book(500, limits=(5000,))[1]
    return claims.assign(Amount=claims["Amount"] - 250).query("Amount > 0")


def by_row(how, claims=CLAIMS):
    amounts = claims.groupby("Row").agg(Amount=("Amount", how), N=("Amount", "size"))
    return amounts.join(claims.drop_duplicates("Row").set_index("Row")[["Type", "Limit"]])


def skewed():
    insured = np.random.default_rng(0).lognormal(0, 1.8, len(CLAIMS))
    return CLAIMS.assign(Insured=insured, Amount=CLAIMS["Amount"] * insured**0.3, Limit=1e9)


@pytest.mark.parametrize(
    ("code", "make"),
    [
        ("undeveloped", lambda: severity(unpaid(CLAIMS), time="Year")),
        ("undeveloped", lambda: severity(unpaid(CLAIMS), "Amount ~ Type + Year", time="Year")),
        ("thin-level", lambda: severity(cheap_level())),
        ("pile-below-limit", lambda: severity(less_a_deductible())),
        ("averages-as-totals", lambda: severity(by_row("mean"), count="N")),
        ("severity-misfit", lambda: severity(skewed(), "Amount ~ Insured")),
    ],
)
def test_a_severity_is_held_against_its_own_claims(code, make):
    assert code in codes(make())


@pytest.mark.parametrize("inflation", [-0.08, 0, 0.1])
def test_sound_claims_get_no_warning(inflation):
    claims = books.yearly_book(500, limits=(3000, 1e5), inflation=inflation)[1]
    assert not severity(claims, **KEYS).warnings
    assert not severity(by_row("sum", claims), count="N").warnings


def test_totals_are_censored_at_their_limits():
    rows, claims = books.yearly_book(700, limits=(2000, 8000, 1e5), rate=2.5)
    risks = rows.drop_duplicates(["Type", "Limit"])
    found = severity(by_row("sum", claims), count="N").costs(risks)["severity"]
    np.testing.assert_allclose(found, books.layer_cost(risks), 0.08)


@pytest.mark.parametrize("flat", [0.4, 0.97, 1.0])
def test_bands_keep_each_segments_cost_where_amounts_are_tied(flat):
    rng = np.random.default_rng(1)
    tied = (rng.random(len(CLAIMS)) < flat) & (CLAIMS["Type"] == "a")
    claims = CLAIMS.assign(Amount=CLAIMS["Amount"].mask(tied, 1000.0))
    sizes = severity(claims)
    found = in_bands(claims, sizes).premiums(NEW, sizes)["pure_premium"].groupby(NEW["Type"]).sum()
    np.testing.assert_allclose(found, claims.groupby("Type")["Amount"].sum() / 5, 0.08)


def test_bands_with_a_line_at_one_flat_amount():
    glass = np.random.default_rng(1).random(len(CLAIMS)) < 0.5
    claims = CLAIMS.assign(Peril=np.where(glass, "glass", "fire"))
    claims["Amount"] = claims["Amount"].mask(glass, 300.0)
    sizes = severity(claims, line="Peril")
    fit = in_bands(claims, sizes, line=["Peril"])
    for peril, own in claims.groupby("Peril"):
        found = fit.premiums(NEW.assign(Peril=peril), sizes)["pure_premium"].groupby(NEW["Type"])
        np.testing.assert_allclose(found.sum(), own.groupby("Type")["Amount"].sum() / 5, 0.08)


def test_bands_whose_exposure_was_not_split_are_priced_so():
    sizes = severity()
    fit = in_bands(CLAIMS, sizes, ROWS.assign(Years=1.0), exposure="Years")
    found = fit.premiums(NEW.assign(Years=1.0), sizes)["pure_premium"].sum()
    assert found == pytest.approx(CLAIMS["Amount"].sum() / 5, 0.05)


@pytest.mark.parametrize("other", [{"threshold": 3000}, {"formula": "Amount ~ 1"}])
def test_bands_refuse_a_severity_that_did_not_cut_them(other, tmp_path):
    in_bands(CLAIMS, severity()).save(tmp_path / "bands.nc")
    with pytest.raises(hf.DataError, match="another severity"):
        hf.load(tmp_path / "bands.nc").premiums(NEW, severity(**other))


def test_claim_numbers_may_restart_each_year_and_a_clash_of_others_is_named():
    halves = CLAIMS.assign(No=CLAIMS.groupby("Year").cumcount(), Amount=CLAIMS["Amount"] / 2)
    ledger = pd.concat([halves, halves.assign(Policy=halves["Policy"].map("{:05}".format))])
    rows = hf.from_records(ROWS, ledger, **KEYS, claim="No", amount="Amount")
    assert rows["Claims"].sum() == len(CLAIMS)
    ledger = CLAIMS.assign(No=np.r_[np.arange(len(CLAIMS) - 1), 0])
    with pytest.warns(hf.FitWarning, match="'No' has one number with several values of 'Policy'"):
        hf.Severity("Amount ~ 1", ledger, **KEYS, claim="No")


@pytest.mark.slow
@pytest.mark.parametrize("layer", [(0, None), (0, 1000), (500, None), (5000, 25_000)])
def test_developed_layers_are_unbiased_and_their_intervals_hold(layer):
    ratios, held = [], []
    for seed in range(100):
        rows, claims = books.yearly_book(500, seed=seed)
        found = severity(unpaid(claims), **KEYS, developed=PAID).costs(rows[4:6], layer=layer)
        true = books.layer_cost(rows[4:6], layer[0], layer[1] or np.inf)
        ratios += list(found["severity"] / true)
        held += list(true.between(found["lower"], found["upper"]))
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert 0.85 <= np.mean(held) <= 0.95


def test_one_policy_with_very_many_small_claims_is_no_misfit_of_the_formula():
    _, claims = books.yearly_book(300, alike=0.3)
    many = claims.sample(1500, replace=True, random_state=1).assign(Policy=0, Type="a")
    many["Amount"] = np.random.default_rng(1).lognormal(4, 0.5, len(many))
    fit = severity(pd.concat([claims, many], ignore_index=True), **KEYS)
    assert "severity-misfit" not in [note.code for note in fit.warnings]
