"""The checks in money, against sums made by hand."""

import books
import numpy as np
import oracles
import pytest

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
BOOK = books.july_book(500)
QUICK = {"draws": 200, "random_seed": 1}
LAYOUT = books.RECORDS | {"year_start": "07-01"}
ROLES = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}
ROWS = hf.from_records(BOOK.records, BOOK.claims, **LAYOUT)


def test_the_checks_in_money_by_hand():
    severity = hf.Severity("Amount ~ 1", BOOK.claims, limit=books.LIMIT).fit("laplace", **QUICK)
    past, later = ROWS[ROWS["Period"] < 2023], ROWS[ROWS["Period"] == 2023]
    fit = hf.Model("Claims ~ Area + Age", past, **ROLES).fit("laplace", **QUICK)
    claims = BOOK.claims[BOOK.claims["Loss"] >= "2023-07-01"]
    costs = hf.checks.holdout_costs(
        fit, later, claims, severity, current="Premium", date="Loss", year_start="07-01"
    )
    by_area = hf.checks.cost_by_segment(costs, later["Area"])
    amounts = claims["Amount"].groupby(claims["Policy"].map(BOOK.risks["Area"]))
    np.testing.assert_allclose(by_area["actual"], amounts.sum())
    capped = claims["Amount"].clip(upper=severity.model.threshold).sum()
    assert by_area["actual_capped"].sum() == pytest.approx(capped, 0.01)

    scores = hf.checks.cost_scores(costs, random_seed=1)
    y, mean = costs["actual"], costs["expected"]
    deviance = 4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean)
    assert scores.loc["Tweedie deviance", "estimate"] == pytest.approx(deviance.mean())
    ordered = costs.iloc[np.argsort((mean / costs["current"]).to_numpy())]
    x, share = (np.r_[0, ordered[n].cumsum() / ordered[n].sum()] for n in ("current", "actual"))
    gini = scores.loc["Gini against the current premium"]
    assert gini["estimate"] == pytest.approx(1 - 2 * np.trapezoid(share, x), abs=0.01)
    assert 0 < gini["lower"] < gini["estimate"] < gini["upper"]

    lift, deciles = hf.checks.double_lift(costs, random_seed=1), hf.checks.cost_by_decile(costs)
    assert lift["actual_capped"].iloc[-1] > 1 > lift["actual_capped"].iloc[0]
    assert np.isin(lift["actual_capped"], oracles.drawn(hf.plots.double_lift(lift))).all()
    assert np.isin(deciles["ratio"], oracles.drawn(hf.plots.cost_by_decile(deciles))).all()
    with pytest.raises(hf.DataError, match="premiums charged"):
        hf.checks.double_lift(costs.drop(columns="current"))
