"""`actual_vs_expected` by any column of the fitted rows, by two, and in bands."""

import numpy as np
import oracles
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayeshf as hf
from bayeshf.checks import actual_vs_expected

DATA = oracles.panel(300).reset_index(drop=True)
DATA["size"] = np.random.default_rng(0).lognormal(10, 1, len(DATA)).round()
DATA["zone"] = "Z" + (DATA.index % 12).astype(str)
TRAIN, LATER = DATA[DATA["year"] < 2006], DATA[DATA["year"] == 2006]
ETA, DYNAMICS = np.array([-0.3, 0.4, -0.3, 0.3]), {"beta0": 1.2, "p": 0.8}


@pytest.fixture(scope="module")
def fit():
    values = {name: [value] for name, value in DYNAMICS.items()}
    return oracles.with_draws(oracles.model(TRAIN), eta=[ETA], **values)


@pytest.fixture(scope="module")
def by_hand():
    """Every row with its λ, and its mean given the earlier periods."""
    rows, means = DATA.assign(rate=oracles.rates(DATA, ETA)), {}
    for _, own in rows.groupby("id"):
        history = {row.year: (row.y, row.rate) for row in own.itertuples()}
        states = oracles.walk(history, max(history), "constant", **DYNAMICS)
        means |= {row.Index: row.rate * np.divide(*states[row.year]) for row in own.itertuples()}
    return rows.assign(mean=pd.Series(means))


def assert_sums(table, rows, by):
    sums = rows.groupby(by, observed=True)[["y", "mean", "rate"]].sum()
    found = table[["actual", "expected", "prior_expected"]]
    np.testing.assert_allclose(found if len(by) != 1 else found.loc[sums.index], sums, rtol=1e-6)


@pytest.mark.parametrize("rows", [TRAIN, TRAIN[::3], DATA], ids=["all", "some", "with later"])
def test_fitted_rows_are_one_step_ahead_in_any_order(fit, by_hand, rows):
    shuffled = rows.sample(frac=1, random_state=1).reset_index(drop=True)
    table = actual_vs_expected(fit, shuffled, by="zone")
    assert_sums(table, by_hand.loc[rows.index], ["zone"])
    assert table.index.tolist() == sorted(set(rows["zone"]), key=lambda zone: int(zone[1:]))


def test_a_number_is_put_in_bands(fit, by_hand):
    rows = by_hand.loc[TRAIN.index]
    table = actual_vs_expected(fit, TRAIN, by="size")
    assert len(table) == 10 and np.ptp(table["rows"]) <= 2
    assert table.index[0].startswith(f"{TRAIN['size'].min():,.0f} to ")
    table = actual_vs_expected(fit, TRAIN, by=["kind", "size"], bins=[1e4, 5e4])
    assert_sums(table, rows, ["kind", pd.cut(rows["size"], [0, 1e4, 5e4, np.inf])])
    ax = hf.plots.actual_vs_expected(table, Figure().subplots())
    assert ax.get_yticklabels()[0].get_text() == " | ".join(table.index[0])
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    np.testing.assert_allclose(drawn["observed"], table["ratio"])
    np.testing.assert_allclose(drawn["without experience"], table["prior_ratio"])


def test_ties_stay_together_and_missing_values_apart(fit):
    rows = TRAIN.assign(size=TRAIN["size"].mask(TRAIN["kind"] == "a", 0).mask(TRAIN["kind"] == "b"))
    found = actual_vs_expected(fit, rows, by="size")["rows"]
    assert found[["0", "(missing)"]].tolist() == [(TRAIN["kind"] == k).sum() for k in "ab"]
    few = TRAIN.assign(size=np.resize([10.5, 2.5, 0.5], len(TRAIN)))
    assert actual_vs_expected(fit, few, by="size").index.tolist() == ["0.5", "2.5", "10.5"]
    assert len(actual_vs_expected(fit, by="id")) == TRAIN["id"].nunique()


def test_rows_of_one_period_are_told_apart_and_unobserved_ones_left_out():
    extra = TRAIN.assign(x=TRAIN["x"] + 1, y=0, zone="other")
    rows = pd.concat([TRAIN, extra, TRAIN[:5].assign(y=np.nan)], ignore_index=True)
    model = hf.Model(oracles.FORMULA, rows, **oracles.COLUMNS, repeats="shared")
    shared = oracles.with_draws(model, eta=[ETA], beta0=[1.2], p=[0.8])
    table = actual_vs_expected(shared, rows[::-1], by="zone")
    assert table["rows"].sum() == 2 * len(TRAIN)
    assert table.loc["other", "prior_expected"] == pytest.approx(oracles.rates(extra, ETA).sum())
    assert table.loc["other", "expected"] == pytest.approx(
        np.exp(ETA[3]) * table["expected"].drop("other").sum()
    )


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (None, {"by": "zone"}, "table that was fitted"),
        (TRAIN.assign(y=TRAIN["y"] + 1), {"by": "zone"}, "'y' is in a fitted period"),
        (pd.concat([TRAIN, TRAIN[:1]]), {"by": "zone"}, "each once"),
        (TRAIN, {"by": ["zone", "kind", "size"]}, "two different"),
        (TRAIN, {"by": "zone", "bins": 3}, "has labels"),
        (TRAIN, {"by": "size", "bins": [5, 1]}, "rising edges"),
    ],
)
def test_what_cannot_be_tabulated_is_refused(fit, rows, options, message):
    with pytest.raises(hf.DataError, match=message):
        actual_vs_expected(fit, rows, **options)
