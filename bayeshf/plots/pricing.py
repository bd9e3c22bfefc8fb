"""Plots of pooled terms, of totals by period, and of amounts and prices."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import (
    EngFormatter,
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    StrMethodFormatter,
)

from bayeshf.plots.style import ACCENT, BAND, DATA, GUIDE, MODEL, axes, legend, literal, name_rows
from bayeshf.pricing.rating import level_name

_MOST_LEVELS = 40


def effects(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A table of `Fit.effects`: a curve or the walk in its band, or a factor's levels in order.

    Parameters
    ----------
    table : DataFrame
        The result of `Fit.effects` or `SeverityFit.effects`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.effects(fit.effects("calendar"))
    """
    if table.index.nlevels > 1:
        return _by_line(table, ax)
    ax = _one_term(table, ax)
    ax.collections[-1].set_label("interval of the relativity")
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def _one_term(table: pd.DataFrame, ax: Axes | None) -> Axes:
    index, name = table.index, table.index.name or ""
    ordered = index.dtype.kind in "iuf" or isinstance(index, pd.PeriodIndex)
    # A walk starts at no effect. Other whole numbers are the ids of policies.
    if not ordered or (
        index.dtype.kind in "iu" and table["upper"].iloc[0] > table["lower"].iloc[0]
    ):
        return _levels(table.sort_values("relativity", ascending=False), ax)
    ax = axes(ax, xlabel=name, ylabel="Relativity")
    curve = index.dtype.kind == "f"
    x = index.to_numpy() if curve else _name_periods(ax, index)
    ax.axhline(1, color=GUIDE, linewidth=1)
    ax.fill_between(x, table["lower"], table["upper"], color=BAND, linewidth=0)
    ax.plot(x, table["relativity"], "-" if len(x) > 30 else "o-", color=MODEL)
    if curve and x.min() > 0 and x.max() > 50 * x.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(FuncFormatter(_short))
    if table["upper"].max() > 20 * table["lower"].min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    return ax


def _by_line(table: pd.DataFrame, ax: Axes | None) -> Axes:
    for number, (line, own) in enumerate(table.groupby(level=0, sort=False)):
        ax = _one_term(own.droplevel(0), ax)
        ax.lines[-1].set(color=f"C{number}", label=literal(line))
        ax.collections[-1].set(facecolor=f"C{number}", alpha=0.12)
    assert ax is not None
    title = "Bands are of\nthe relativity"
    return legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), title=title)


def _short(value: float, _: object = None) -> str:
    return f"{value:g}" if abs(value) < 1000 else EngFormatter(sep="")(value).replace("G", "bn")


def _levels(table: pd.DataFrame, ax: Axes | None) -> Axes:
    named = len(table) <= _MOST_LEVELS
    ax = axes(ax, len(table) if named else 0, xlabel="Relativity", ylabel=table.index.name or "")
    y = name_rows(ax, table.index) if named else np.arange(len(table), 0, -1)
    ax.axvline(1, color=GUIDE, linewidth=1)
    ax.hlines(y, table["lower"], table["upper"], BAND, linewidth=6 if named else 2)
    ax.plot(table["relativity"], y, "o" if named else ".", color=MODEL)
    if not named:
        ax.set(yticks=[], ylabel=f"{ax.get_ylabel()}: {len(table):,} levels, in order")
    return ax


def _name_periods(ax: Axes, periods: pd.Index) -> np.ndarray:
    x, every = np.arange(len(periods)), len(periods) // 9 + 1
    ax.set_xticks(x[::every], periods.astype(str)[::every])
    return x


def period_totals(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each period's claims against their interval.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.period_totals`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.period_totals(hf.checks.period_totals(fit))
    """
    ax = axes(ax, xlabel=table.index.name, ylabel="Claims")
    x, held = _name_periods(ax, table.index), table["held"].to_numpy()
    ax.vlines(
        x,
        table["lower"],
        table["upper"],
        BAND,
        linewidth=min(12, 200 / len(x)),
        label="interval of the count",
    )
    ax.plot(x[held], table["observed"][held], "o", color=DATA, label="observed")
    if not held.all():
        ax.plot(x[~held], table["observed"][~held], "D", color=ACCENT, label="outside")
    ax.margins(x=0.08)
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)


def tail(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A severity's `tail()`: the share of claims that reach each large amount, on log scales.

    Parameters
    ----------
    table : DataFrame
        The result of `SeverityFit.tail`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.tail(severity.tail())
    """
    ax = axes(
        ax, xlabel="Amount", ylabel="Share of claims that reach it", xscale="log", yscale="log"
    )
    ax.fill_between(
        table.index,
        table["lower"],
        table["upper"],
        color=BAND,
        linewidth=0,
        label="interval of the share",
    )
    ax.plot(table.index, table["mean"], color=MODEL, label="Pareto tail")
    ax.plot(table.index, table["observed"], ".", color=DATA, label="observed")
    ax.xaxis.set_major_formatter(FuncFormatter(_short))
    if table.index.max() < 100 * table.index.min():
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    return legend(ax)


def cost_by_decile(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Actual over expected cost by decile, in full and with large claims capped.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.cost_by_decile`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.cost_by_decile(hf.checks.cost_by_decile(costs))
    """
    ax = axes(ax, xlabel="Decile of expected cost", ylabel="Actual / expected cost")
    ax.axhline(1, color=GUIDE, linewidth=1)
    ax.plot(table.index, table["ratio"], "o", color=DATA, fillstyle="none", label="in full")
    if table["ratio_capped"].notna().any():
        ax.plot(table.index, table["ratio_capped"], "o-", color=MODEL, label="large claims capped")
    ax.set(xticks=table.index, ylim=(0, max(2, ax.get_ylim()[1])))
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def double_lift(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Loss ratios at current premiums, from the rows that the model cuts to those it raises.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.double_lift`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.double_lift(hf.checks.double_lift(costs))
    """
    ax = axes(
        ax, xlabel="From the model's cuts to its rises", ylabel="Loss ratio against the book's"
    )
    capped = "_capped" if table["actual_capped"].notna().all() else ""
    ax.vlines(table.index, table[f"lower{capped}"], table[f"upper{capped}"], BAND, linewidth=8)
    ax.axhline(1, color=GUIDE, linewidth=1, label="current")
    ax.plot(table.index, table[f"expected{capped}"], "s-", color=MODEL, label="model")
    ax.plot(
        table.index,
        table[f"actual{capped}"],
        "o",
        color=DATA,
        label=f"actual{capped}".replace("_", ", "),
    )
    ax.set(xticks=table.index, ylim=(0, None))
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)


def price_changes(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """How many rows move by how much, and how many of them are held by the limit.

    Parameters
    ----------
    table : DataFrame
        The result of `hf.checks.price_changes`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> premiums = fit.premiums(renewals, severity, current="Premium", max_change=0.2)
    >>> ax = hf.plots.price_changes(hf.checks.price_changes(premiums))
    """
    ax = axes(ax, len(table) + 1, xlabel="Rows")
    y, free = name_rows(ax, table.index), table["rows"] - table["limited"]
    ax.barh(y, free, color=MODEL, label="moved in full")
    ax.barh(y, table["limited"], left=free, color=BAND, label="held at the limit")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set_xlim(0, 1.05 * max(table["rows"].max(), 1))
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)


def premium_relativities(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """One rating factor's premium relativities, with the observed ones and bars of exposure.

    Parameters
    ----------
    table : DataFrame
        One of a tariff's `premium_relativities`. With lines, choose one with `.loc`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> tariff = fit.tariff(renewals, severity)
    >>> ax = hf.plots.premium_relativities(tariff.premium_relativities["EntityType"])
    """
    x, names = np.arange(len(table)), [level_name(level) for level in table.index]
    title = " × ".join(map(str, table.index.names))
    ax = axes(ax, xlabel=title, ylabel="Premium relativity")
    values = table[["lower", "upper"]].to_numpy()
    if values.max() > 20 * values.min() > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    if table["exposure"].max() > 0:  # the bars fill the lowest third, whatever the scale
        height, frame = 0.3 * table["exposure"] / table["exposure"].max(), ax.get_xaxis_transform()
        ax.add_collection(_bars(x, height.to_numpy(), frame), autolim=False)
    errors = np.abs(values.T - table["relativity"].to_numpy())
    joined = "o-" if table.index.dtype.kind == "f" else "o"
    ax.errorbar(
        x,
        table["relativity"],
        errors,
        fmt=joined,
        color=MODEL,
        markersize=4,
        label="tariff, 90% interval",
    )
    observed = table["observed"].where(table["observed"] > 0)
    ax.plot(x + 0.15, observed, "D", color=DATA, markersize=3.5, label="observed")
    ax.axhline(1, color=GUIDE, linewidth=0.8, zorder=0.5)
    slanted = sum(map(len, names)) > 40
    ax.set_xticks(
        x, map(literal, names), rotation=45 * slanted, ha="right" if slanted else "center"
    )
    ax.set_xlim(-0.6, len(x) - 0.4)
    ax.margins(y=0.25)
    return legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1)


def _bars(x: np.ndarray, height: np.ndarray, frame: Any) -> PolyCollection:
    corners = [
        [(at - 0.4, 0), (at - 0.4, top), (at + 0.4, top), (at + 0.4, 0)]
        for at, top in zip(x, height, strict=True)
    ]
    return PolyCollection(corners, transform=frame, color="#e2e2e2", zorder=0, label="exposure")
