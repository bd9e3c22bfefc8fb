"""Each check passes on the true model and fails on a wrong one, and its plot shows its numbers."""

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayeshf as hf
from bayeshf import checks, plots
from bayeshf.errors import collected

DATA = oracles.panel(1500, level=0.5)
TRAIN, TEST = DATA[DATA["year"] < 2006], DATA[DATA["year"] == 2006]


@pytest.fixture(scope="module")
def right():
    return oracles.quiet_fit(TRAIN, method="laplace", draws=200)


@pytest.mark.parametrize("new", [None, TEST], ids=["one-step", "holdout"])
def test_the_true_model_is_calibrated(right, new):
    assert stats.kstest(checks.pit(right, new, random_seed=1), "uniform").pvalue > 0.001
    table = checks.coverage(right, new)
    assert ((table["observed"] - table["expected"]).abs() < 4 * table["std_error"]).all()
    assert (table["expected"] >= table.index).all()
    table = checks.rootogram(right, new)
    assert ((table["observed"] - table["expected"]).abs() < 4 * table["sd"]).all()
    assert table["expected"].sum() == pytest.approx(len(TRAIN if new is None else new))
    for table in (checks.actual_vs_expected(right, new, by="kind"), checks.lift(right, new)):
        assert ((table["actual"] - table["expected"]).abs() < 4 * table["sd"]).all()
    assert checks.lift(right, new)["actual_factor"].is_monotonic_increasing


def test_a_changed_portfolio_fails_the_holdout_checks(right):
    table = checks.holdout(right, TEST, random_seed=1)
    y = TEST["y"]
    observed = [
        y.sum(),
        (y == 0).mean(),
        *((y == k).sum() for k in range(1, 5)),
        (y >= 5).sum(),
        y.max(),
    ]
    assert table["observed"].tolist() == pytest.approx(observed)
    assert table["p_above"].between(0.001, 0.999).all()
    assert table.loc["total claims", "mean"] == pytest.approx(
        right.forecast(TEST)["mean"].sum(), 0.005
    )
    doubled = TEST.assign(y=2 * y)
    assert checks.holdout(right, doubled, random_seed=1).loc["total claims", "p_above"] == 0
    assert stats.kstest(checks.pit(right, doubled, random_seed=1), "uniform").pvalue < 1e-6


def test_serial_dependence_tells_the_classes_apart(right):
    table = checks.serial_dependence(right, draws=200, random_seed=1)
    assert table["p_above"].between(0.005, 0.995).all()
    assert table["observed"].to_numpy() == pytest.approx(0.8 ** np.arange(5) / 1.2, abs=0.12)
    wrong = oracles.quiet_fit(TRAIN, "independent")
    assert checks.serial_dependence(wrong, draws=200, random_seed=1).loc[1, "p_above"] == 0
    assert checks.replicated(right, draws=200, random_seed=1)["p_above"].between(0.005, 0.995).all()


def test_gini_is_the_mean_over_pairs(right):
    rows = TEST.head(200)
    order, y = right.forecast(rows)["mean"].to_numpy(), rows["y"].to_numpy()
    expected = (np.sign(order[:, None] - order) * y[:, None]).mean() / y.mean()
    assert checks.gini(right, rows)["mean"] == pytest.approx(expected)


def test_one_extrapolated_row_leaves_the_lift_its_groups(right):
    rows = TEST.assign(x=np.r_[40, TEST["x"][1:]])
    assert checks.lift(right, rows)["rows"].min() > len(rows) / 10


def test_priors_can_be_checked(train, fit):
    free = fit
    priors = {
        "eta": hf.Prior("Normal", mu=0, sigma=0.01),
        "Intercept": hf.Prior("Normal", mu=0, sigma=0.01),
    }
    model = oracles.model(train, priors=priors)
    table = checks.prior_predictive(model, draws=300, random_seed=1)
    assert table.loc["total claims", "mean"] == pytest.approx(train["years"].sum(), 0.06)
    with collected():
        fit = model.fit(draws=500, random_seed=1, progressbar=False)
    table = checks.prior_sensitivity(fit)
    assert table.loc["eta[x]", "prior"] > 0.05  # pinned by its prior
    assert checks.prior_sensitivity(free).loc["eta[x]", "prior"] < 0.05
    assert (
        plots.prior_sensitivity(table, Figure().subplots()).lines[1].get_xdata().tolist()
        == table["prior"].tolist()
    )


def drawn(ax):
    ax.figure.draw_without_rendering()
    return [np.asarray(values, float) for line in ax.lines for values in line.get_xydata().T]


def shows(ax, values):
    return any(
        found.shape == np.shape(values) and np.allclose(found, values) for found in drawn(ax)
    )


@pytest.mark.parametrize(
    ("name", "column", "options"),
    [
        ("coverage", "observed", {}),
        ("lift", "actual_factor", {}),
        ("actual_vs_expected", "ratio", {"by": "kind"}),
        ("serial_dependence", "observed", {"draws": 20}),
    ],
)
def test_a_plot_shows_its_table_on_the_given_axes(fit, name, column, options):
    table, ax = getattr(checks, name)(fit, **options), Figure().subplots()
    assert getattr(plots, name)(table, ax=ax) is ax
    assert shows(ax, table[column])


def test_the_other_plots_show_their_numbers(fit, train, test):
    table = checks.rootogram(fit)
    assert shows(plots.rootogram(table), np.sqrt(table["expected"]))
    assert shows(
        plots.lorenz(table := checks.lorenz(fit)), table.query("order == 'mean'")["claims"]
    )
    assert plots.pit(pd.Series([0.01] * 7)).patches[-1].get_xy()[:, 1].max() == 7
    assert (
        plots.predictive(checks.holdout(fit, test))
        .texts[0]
        .get_text()
        .startswith(str(test["y"].sum()))
    )
    assert shows(plots.relativities(fit), np.exp(fit.params["eta"][1:]))
    totals = fit.total(test, random_seed=1)
    assert shows(plots.total(totals), [totals.summary()["VaR"].item()] * 2)
    id_ = test["id"].iloc[0]
    past = fit.states("smoothed", entities=[id_]).dropna()
    path = [*(past["mean"] * past["prior_mean"]), fit.forecast(test)["mean"].iloc[0]]
    assert shows(plots.history(fit, id_, test), path)
    moments = hf.moments(np.ones(9), 3, p=0.8, q=0.9)
    assert shows(plots.variance_paths({"from $1 to $_": moments}), moments.theta_variance)
    theta = hf.simulate(np.ones(9), 3, p=0.8, q=0.9, paths=50, random_seed=1).theta
    assert shows(plots.trajectories(theta), theta[3])
    assert drawn(plots.densities(theta, periods=[9], upper=20))[1].sum() * 0.5 == pytest.approx(1)
    with collected():
        result = hf.backtest({v: oracles.model(train, v) for v in ("shared", "constant")}, 2, "mle")
    assert shows(plots.comparison(result.comparison), result.comparison["elpd_diff"])
    assert shows(plots.backtest(result), [0, 0])
    plt.close("all")
