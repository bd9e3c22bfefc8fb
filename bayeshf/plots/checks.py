"""Plots of checks and comparisons."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import binom

from bayeshf.checks.comparison import Backtest
from bayeshf.plots.style import ACCENT, BAND, DATA, GUIDE, MODEL, axes, legend, literal, name_rows


def _number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def predictive(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each statistic of `holdout`, `replicated` or `prior_predictive`, on a scale of its own.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.holdout`, `replicated` or `prior_predictive`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.predictive(hf.checks.holdout(fit, later))
    """
    ax = axes(ax, len(table) + 2)
    y = name_rows(ax, table.index)
    ends = table[["lower", "upper", "observed"]]
    low = ends.min(axis=1)
    width = (ends.max(axis=1) - ends.min(axis=1)).replace(0, 1)
    at = table[["lower", "median", "upper", "observed"]].sub(low, axis=0).div(width, axis=0)
    ax.hlines(y, at["lower"], at["upper"], BAND, linewidth=8, label="simulated interval")
    ax.plot(at["median"], y, "|", color=MODEL, markersize=10, label="median")
    ax.plot(at["observed"], y, "o", color=DATA, label="observed")
    for height, (_, row) in zip(y, table.iterrows(), strict=True):
        text = "{}  [{}, {}]".format(*map(_number, row[["observed", "lower", "upper"]]))
        inside = row["lower"] <= row["observed"] <= row["upper"]
        ax.text(1.08, height, text, va="center", size="small", color=DATA if inside else ACCENT)
    ax.set(xlim=(-0.05, 1.7), xticks=[])
    ax.spines[["left", "bottom"]].set_visible(False)
    return legend(ax, loc="upper left", bbox_to_anchor=(0, 0), ncols=3)


def pit(values: pd.Series, ax: Axes | None = None, bins: int = 10) -> Axes:
    """A histogram of randomised PIT values, with the band that holds 95% of uniform bins.

    Parameters
    ----------
    values : Series
        The result of `hf.checks.pit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    bins : int
        The number of bars.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.pit(hf.checks.pit(fit, later))
    """
    ax = axes(ax, xlabel="Randomised PIT", ylabel="Rows")
    low, high = binom.interval(0.95, len(values), 1 / bins)
    ax.axhspan(low, high, color=BAND, label="95% band if calibrated")
    ax.hist(
        values, bins, range=(0, 1), histtype="step", color=DATA, linewidth=1.5, label="observed"
    )
    ax.set_xlim(0, 1)
    return legend(ax, loc="lower center")


def rootogram(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Observed frequencies hung from the expected ones. A good model's bars end near zero.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.rootogram`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.rootogram(hf.checks.rootogram(fit, later))
    """
    ax = axes(ax, xlabel="Count", ylabel="Square root of the number of rows")
    observed, expected = np.sqrt(table["observed"]), np.sqrt(table["expected"])
    ax.bar(table.index, observed, bottom=expected - observed, color=BAND, label="observed")
    ax.plot(table.index, expected, "o-", color=MODEL, label="expected")
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.set_xticks(table.index, [*map(str, table.index[:-1]), f"{table.index[-1]}+"])
    ax.use_sticky_edges = False
    return legend(ax)


def coverage(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """How often intervals held the count, against the probability that they really have.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.coverage`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.coverage(hf.checks.coverage(fit, later))
    """
    ax = axes(ax, xlabel="Nominal level", ylabel="Share of rows inside the interval")
    style = {"fmt": "_", "color": MODEL, "capsize": 4, "label": "expected ± 2 standard errors"}
    ax.errorbar(table.index, table["expected"], 2 * table["std_error"], **style)  # type: ignore[arg-type]
    ax.plot(table.index, table["observed"], "o", color=DATA, label="observed")
    ax.set_xticks(table.index)
    return legend(ax)


def actual_vs_expected(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Actual over expected claims by segment, with the range that chance alone would give.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.actual_vs_expected`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.actual_vs_expected(hf.checks.actual_vs_expected(fit, by="EntityType"))
    """
    keys = table.index.to_frame(index=False).astype(str)
    columns = ", ".join(str(name) for name in table.index.names if name is not None)
    ax = axes(ax, len(table) + 1, xlabel="Actual / expected", ylabel=columns)
    y, reach = name_rows(ax, keys.agg(" | ".join, axis=1)), 2 * table["sd"] / table["expected"]
    ax.hlines(y, (1 - reach).clip(lower=0), 1 + reach, BAND, linewidth=8, label="± 2 sd")
    ax.axvline(1, color=GUIDE, linewidth=1)
    ax.plot(table["ratio"], y, "o", color=DATA, label="observed")
    if "prior_ratio" in table:
        ax.plot(table["prior_ratio"], y, "x", color=ACCENT, label="without experience")
    if keys.shape[1] > 1:
        first = keys.iloc[:, 0]
        for height in y[first != first.shift()][1:]:
            ax.axhline(height - 0.5, color=GUIDE, linewidth=0.5)
    return legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=3)


def lift(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Actual and forecast claims over the a priori ones, from the best experience to the worst.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.lift`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.lift(hf.checks.lift(fit, later))
    """
    ax = axes(ax, xlabel="Group, by experience factor", ylabel="Claims / a priori claims")
    ax.axhline(1, color=GUIDE, linewidth=1)
    ax.plot(table.index, table["forecast_factor"], "s-", color=MODEL, label="forecast")
    ax.plot(table.index, table["actual_factor"], "o", color=DATA, label="actual")
    ax.set_xticks(table.index)
    ax.set_ylim(bottom=0)
    return legend(ax)


def lorenz(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Ordered Lorenz curves, with the Gini index of each.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.lorenz`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.lorenz(hf.checks.lorenz(fit, later))
    """
    ax = axes(ax, xlabel="Share of rows, or of a priori claims", ylabel="Share of claims")
    names = {"prior_mean": "a priori rate", "mean": "forecast", "factor": "experience factor"}
    ax.plot([0, 1], [0, 1], color=GUIDE, linewidth=1, linestyle=":")
    for (order, name), colour in zip(names.items(), (GUIDE, MODEL, ACCENT), strict=True):
        curve = table[table["order"] == order]
        gini = 1 - 2 * np.trapezoid(curve["claims"], curve["base"])
        ax.plot(curve["base"], curve["claims"], color=colour, label=f"by {name}: Gini {gini:.2f}")
    return legend(ax, loc="upper left")


def serial_dependence(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The autocovariance of Θ in the data, inside the range that the fitted class gives.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.serial_dependence`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.serial_dependence(hf.checks.serial_dependence(fit, draws=100))
    """
    ax = axes(ax, xlabel="Lag", ylabel="Autocovariance of Θ")
    ax.fill_between(table.index, table["lower"], table["upper"], color=BAND, label="interval")
    ax.plot(table.index, table["median"], color=MODEL, label="simulated histories")
    ax.plot(table.index, table["observed"], "o", color=DATA, label="observed")
    ax.axhline(0, color=GUIDE, linewidth=1)
    ax.set_xticks(table.index)
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)


def prior_sensitivity(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Power-scaling sensitivity by parameter. The prior matters to the right of the line.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.prior_sensitivity`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.prior_sensitivity(hf.checks.prior_sensitivity(fit))
    """
    ax = axes(ax, len(table) + 1, xlabel="Sensitivity")
    y = name_rows(ax, table.index)
    ax.axvline(0.05, color=GUIDE, linewidth=1)
    ax.plot(table["prior"], y, "o", color=ACCENT, label="to the prior")
    ax.plot(table["likelihood"], y, "s", color=MODEL, label="to the likelihood")
    ax.set_xlim(left=0)
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def comparison(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Differences from the first model of `hf.compare`, or of a backtest's `comparison`.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.compare`, or a backtest's `comparison`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.comparison(hf.compare({"one": fit, "the same": fit}))
    """
    ax = axes(ax, len(table), xlabel="Log score against the first, ± 2 standard errors")
    y, gap = name_rows(ax, table.index), table["elpd"] - table["elpd"].iloc[0]
    ax.axvline(0, color=GUIDE, linewidth=1)
    ax.hlines(y, gap - 2 * table["dse"], gap + 2 * table["dse"], BAND, linewidth=6)
    ax.plot(gap, y, "o", color=MODEL)
    return ax


def backtest(result: Backtest, ax: Axes | None = None) -> Axes:
    """Each model's log score in each period, against the model that did best overall.

    Parameters
    ----------
    result : Backtest
        The result of `hf.backtest`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data, keys = hf.datasets.simulated_portfolio(100), {"entity": "Policy", "time": "Year"}
    >>> classes = "independent", "shared"
    >>> models = {name: hf.Model("Claims ~ 1", data, **keys, variance=name) for name in classes}
    >>> ax = hf.plots.backtest(hf.backtest(models, 1, "mle"))
    """
    scores, best = result.scores["log_score"], result.comparison.index[0]
    ax = axes(ax, xlabel=scores.index.names[1], ylabel=f"Log score against {best}")
    for name in result.comparison.index:
        gap = scores[name] - scores[best]
        ax.plot(np.arange(len(gap)), gap, "o-" if len(gap) < 30 else "-", label=literal(name))
    periods = scores[best].index.astype(str).str[:10]
    ticks = np.arange(0, len(periods), len(periods) // (9 if len(periods[0]) < 7 else 5) + 1)
    ax.set_xticks(ticks, periods[ticks])
    return legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
