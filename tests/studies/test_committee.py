"""What a committee asks: what has moved, what was selected, and whether to believe it."""

import hashlib
import json

import books
import numpy as np
import pytest
from terminal import Page

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
ROWS, CLAIMS = books.yearly_book(300, limits=(3000,))
ROWS = ROWS.assign(Now=1500.0, Channel=np.where(ROWS["Policy"] % 3, "Web", "Broker"))
LAST = ROWS[ROWS["Year"] == 2023].assign(Year=2024)
COSTED = {"formula": "Claims ~ Type", "entity": "Policy", "time": "Year", "variance": "shared"}
COSTED |= {"method": "mle", "severity_formula": "Amount ~ 1", "limit": "Limit"}


def study(rows=ROWS, claims=CLAIMS, **settings):
    listed = claims[["Policy", "Year", "Amount"]]
    return hf.study(rows, claims=listed, **COSTED | {"holdout": "none"} | settings)


def report(result, folder):
    result.save(folder)
    return Page(folder / "report.html").text


@pytest.mark.parametrize(
    ("reason", "change"),
    [
        ("details", {"renewals": LAST.assign(Limit=3e4)}),
        ("details", {"renewals": LAST.assign(Type="b")}),
        ("loadings", {"expense": 120}),
        ("loadings", {"adjust": {"Channel": {"Web": 1.1}}}),
        ("costs", {"claims": CLAIMS.assign(Amount=0.5 * CLAIMS["Amount"])}),
    ],
)
def test_one_change_is_one_movement(reason, change):
    rules = {"renewals": LAST, "loading": 0.3, "expense": 40}
    moved = study(previous=study(**rules), **rules | change).movements.sum()
    whole = moved["premium"] - moved["previous"]
    assert abs(whole) > 0.02 * moved["previous"]
    assert moved[reason] == pytest.approx(whole, 1e-6)


def test_a_risk_in_a_new_level_leaves_the_others_details_alone():
    rows = ROWS.assign(Type=ROWS["Type"].mask(ROWS["Policy"] < 20, "c"))
    new = rows[rows["Year"] == 2023].assign(Year=2024, Limit=3e4)
    before = study(renewals=LAST)
    moved = study(rows, renewals=new, previous=before).movements
    plain = study(renewals=LAST.assign(Limit=3e4), previous=before).movements
    np.testing.assert_allclose(moved["details"][20:], plain["details"][20:])
    assert moved[["rates", "costs"]][:20].abs().max(axis=None) < 1e-6


def test_the_report_sets_the_applied_change_beside_the_indicated(tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    rules = {"loading": 0.3, "current": "Now", "max_change": 0.1, "segments": "Channel"}
    result = study(tmp_path / "rows.csv", **rules, adjust={"Type": {"b": 0.9}}, holdout="last")
    sums, text = result.forecast.sum(numeric_only=True), report(result, tmp_path / "out")
    indicated, applied = 1.3 * sums["pure_premium"], sums["premium"]
    cells = [f"{x:,.0f} {x / sums['current'] - 1:+.1%}" for x in (indicated, applied)]
    assert " ".join(cells).replace("-", "−") in text
    assert text.count("Broker") == 3  # the change, and the holdout in numbers and in money
    assert f"{result.fit.bonus_malus().iloc[4, 0]:.3f}" in text
    assert "would save time" not in text
    digest = hashlib.sha256((tmp_path / "rows.csv").read_bytes()).hexdigest()
    signed = json.loads((tmp_path / "out/study.json").read_text())["sign_off"]
    assert signed["inputs"]["data"] == {"name": "rows.csv", "sha256": digest}
    assert digest in text
    assert f"bayeshf {hf.__version__}" in text


def test_a_broken_extract_opens_the_report(tmp_path):
    claimed = CLAIMS.loc[CLAIMS["Year"] == 2022, "Policy"]
    kept = CLAIMS[(CLAIMS["Year"] < 2023) | CLAIMS["Policy"].isin(claimed)]
    sound, broken = (study(claims=claims, holdout="last") for claims in (CLAIMS, kept))
    assert not [note for note in sound.warnings if "previous period" in note]
    text = report(broken, tmp_path)
    assert text.index("previous period, those with none had 0") < text.index("Expected cost in")


def test_a_year_reported_and_paid_in_part_has_its_whole_loss_ratio():
    late = CLAIMS["Year"] == 2023
    shown = CLAIMS.assign(Amount=CLAIMS["Amount"] * np.where(late, 0.5, 1))
    shown = shown[~late | (np.arange(len(CLAIMS)) % 2 == 0)]
    shares = {"reported": {2023: 0.5}, "developed": {2023: 0.5}}
    found, whole = (
        study(claims=claims, current="Now", holdout="last", **more)
        for claims, more in ((shown, shares), (CLAIMS, {}))
    )
    np.testing.assert_allclose(found.amounts["loss_ratio"], whole.amounts["loss_ratio"], 0.06)
    ratios = [each.cost_scores["estimate"]["actual over expected"] for each in (found, whole)]
    assert ratios[0] == pytest.approx(ratios[1], 0.06)
    assert not [note for note in found.warnings if note.code in ("undeveloped", "cost-trend")]


def test_what_a_trend_puts_at_stake_is_what_following_it_changes():
    rows, claims = books.yearly_book(900, limits=(1500,), inflation=0.15)
    plain, trend = (
        study(rows, claims, severity_formula=f"Amount ~ Type{x}") for x in ("", " + Year")
    )
    (stake,) = (note.stake for note in plain.warnings if note.code == "cost-trend")
    change = trend.forecast["premium"].sum() / plain.forecast["premium"].sum() - 1
    assert stake == pytest.approx(change, 0.3)


@pytest.mark.parametrize(
    ("adjust", "message"),
    [
        ({"Typ": {"a": 0.9}}, "'Typ'"),
        ({"Type": {"z": 0.9}}, "'z'"),
        ({"Type": {"a": 0}}, "above 0"),
    ],
)
def test_a_selection_that_fits_nothing_is_refused(adjust, message):
    with pytest.raises(hf.DataError, match=message):
        study(adjust=adjust)
    with pytest.raises(hf.DataError, match=message):
        study().fit.premiums(LAST, 100, adjust=adjust)


def test_the_report_has_a_bonus_malus_table_with_dispersion(tmp_path):
    result = study(dispersion="~ Type")
    assert f"{result.fit.bonus_malus().iloc[4, 0]:.3f}" in report(result, tmp_path)
