"""Plots of what the model is, and of what a fit has learned."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from bayeshf.core.simulation import Moments
from bayeshf.data import labels
from bayeshf.data.columns import as_table
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.panel.rows import Schema
from bayeshf.errors import DataError, refuse_tree
from bayeshf.fit import Fit
from bayeshf.plots.style import ACCENT, BAND, DATA, GUIDE, MODEL, axes, legend, literal, name_rows
from bayeshf.pricing.totals import Totals

_FAN = (0.95, 0.8, 0.5)


def history(
    fit: Fit,
    entity: Any = None,
    new: pd.DataFrame | None = None,
    ax: Axes | None = None,
    kind: str = "smoothed",
    *,
    extrapolation: str = "flag",
    line: Any = None,
) -> Axes:
    """One entity's counts, inside the 50%, 80% and 95% fan of its true rate λ Θ.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    entity : optional
        The id to draw. Leave it out for a single series.
    new : DataFrame, optional
        Rows of later periods, over which the fan goes on.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    kind : {"smoothed", "filtered", "predicted"}
        As for `Fit.states`.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.
    line : str, optional
        Which line of cover, if the model has several.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.history(fit, later.Policy.iloc[0], later)
    """
    roles, time_axis = _schema(fit).roles, _schema(fit).time_axis
    if entity is None and roles.entity is not None:
        raise ValueError(f"Say which {roles.entity} to draw.")
    chosen = None if entity is None else [entity]
    ahead = None if new is None else _rows_of(fit, entity, as_table(new))
    title = "" if entity is None else f"{roles.entity} {entity}"
    design = _schema(fit).design
    number = design.line_number(line)
    if design.lines:
        title += f", {design.line_labels[number]}"
        if ahead is not None:
            ahead = for_all_lines(design, ahead).rows
            ahead = ahead[design.line_of(design.clean(ahead)) == number]
    ax = axes(ax, xlabel=roles.time, ylabel=roles.claims, title=title)
    for level in _FAN:
        past = fit.states(kind, level, entities=chosen).dropna(subset="count")
        past = past[design.line_of(past) == number]
        if not len(past):
            raise DataError(f"{title} has no history. Choose another line.")
        fan = past.assign(**{k: past[k] * past["prior_mean"] for k in ("mean", "lower", "upper")})
        step = time_axis.steps(past[roles.time])
        if ahead is not None:
            later = fit.premiums(ahead, 1.0, level=level, extrapolation=extrapolation)
            # Rows of one period share their Θ, so their quantiles add up as their means do.
            added = ["prior_mean", "pure_premium", "lower", "upper"]
            sums = later.groupby(roles.time, sort=False)[added].sum()
            later = sums.reset_index().rename(columns={"pure_premium": "mean"})
            fan, step = pd.concat([fan, later]), np.r_[step, time_axis.steps(later[roles.time])]
        label = "50%, 80% and 95% of the rate" if level == _FAN[0] else None
        ax.fill_between(
            step, fan["lower"], fan["upper"], color=MODEL, alpha=0.16, lw=0, label=label
        )
    ax.plot(step, fan["mean"], color=MODEL, label="with experience")
    ax.plot(step, fan["prior_mean"], "--", color=GUIDE, label="a priori")
    ax.plot(
        step, fan["count"], "o", color=DATA, markersize=4, clip_on=False, label="observed count"
    )
    if ahead is not None:
        ax.axvline(step[len(past) - 1] + 0.5, color=ACCENT, linewidth=1, linestyle=":")
    ticks = np.arange(step[0], step[-1] + 1, (step[-1] - step[0]) // 9 + 1)
    ax.set_xticks(ticks, time_axis.labels(ticks).astype(str))
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    return legend(ax, loc="upper left", ncols=2)


def _schema(fit: Fit) -> Schema:
    refuse_tree("fit", fit)
    return fit.spec.schema


def _rows_of(fit: Fit, entity: Any, new: pd.DataFrame) -> pd.DataFrame:
    schema = _schema(fit)
    if entity is not None:
        column = schema.roles.ids(new)
        codes, found = labels.as_labels(column)
        wanted = labels.as_labels(pd.Series([entity]))[1]
        new = new[labels.match(column, codes, found, wanted, exclusive=True)[codes] == 0]
        if not len(new):
            raise DataError(f"Column {column.name!r} of `new` has no {entity!r}. Leave `new` out.")
    return new.iloc[np.argsort(schema.time_axis.steps(schema.roles.periods(new)))]


def relativities(fit: Fit, ax: Axes | None = None, level: float = 0.9) -> Axes:
    """exp(η) with its interval for each slope: what one unit, or a level, multiplies λ by.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    level : float
        The probability that each interval holds.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.relativities(fit)
    """
    refuse_tree("fit", fit)
    table = fit.summary(level).iloc[: len(fit.model.coefficients)]
    table = table.loc[
        ~table.index.str.fullmatch("(.*: )?Intercept"), ["estimate", "lower", "upper"]
    ]
    table = np.exp(table.clip(-12, 12))
    ax = axes(ax, len(table), xlabel=f"Relativity, with its {level:.0%} interval", xscale="log")
    y = name_rows(ax, table.index)
    ax.axvline(1, color=GUIDE, linewidth=1)
    ax.hlines(y, table["lower"], table["upper"], BAND, linewidth=6)
    ax.plot(table["estimate"], y, "o", color=MODEL)
    decades = np.ptp(np.log10(ax.get_xlim()))
    spread = LogLocator(subs=(1, 2, 5) if decades < 3.5 else (1,))
    ax.xaxis.set_major_locator(spread if decades > 0.8 else MaxNLocator(6))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def total(totals: Totals, ax: Axes | None = None, level: float = 0.99) -> Axes:
    """The distribution of `Fit.total`, summed over its segments, with VaR and TVaR.

    Parameters
    ----------
    totals : Totals
        The result of `Fit.total`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    level : float
        The level of VaR and TVaR.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.total(fit.total(renewals, severity))
    """
    ax = axes(ax, xlabel="Total", ylabel="Share of simulations")
    draws = totals.draws.sum(axis=1)
    risk = Totals(draws.to_frame()).summary(level).iloc[0]
    low, high = draws.min(), max(draws.quantile(0.995), risk["TVaR"])
    edges = np.histogram_bin_edges(draws, 40, (low, high))
    if (draws % 1 == 0).all():  # bins of unequal numbers of integers would show false peaks
        width = np.ceil((high - low + 1) / 40)
        edges = np.arange(low - 0.5, high + width + 0.5, width)
    ax.hist(draws, list(edges), weights=np.full(len(draws), 1 / len(draws)), color=BAND)
    for name, colour, line in (("mean", MODEL, "-"), ("VaR", ACCENT, "--"), ("TVaR", ACCENT, ":")):
        title = name if name == "mean" else f"{name} {100 * level:g}%"
        label = f"{title}: {risk[name]:{',.0f' if risk[name] >= 100 else '.3g'}}"
        ax.axvline(risk[name], color=colour, linestyle=line, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    return legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)


def variance_paths(moments: Mapping[str, Moments], ax: Axes | None = None) -> Axes:
    """Var(Θ) by period, for each named result of `hf.moments`.

    Parameters
    ----------
    moments : dict
        Results of `hf.moments`, by the name for the legend.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = hf.plots.variance_paths({"shared": hf.moments([1.0] * 9, 3, variance="shared")})
    """
    ax = axes(ax, xlabel="Period", ylabel="Var(Θ)", yscale="log")
    for name, each in moments.items():
        path = np.reshape(each.theta_variance, (-1, each.theta_variance.shape[-1])).mean(axis=0)
        ax.plot(np.arange(len(path)) + 1, path, label=literal(name))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    return legend(ax)


def trajectories(theta: ArrayLike, ax: Axes | None = None, paths: int = 4) -> Axes:
    """The first few paths of `hf.simulate(...).theta`.

    Parameters
    ----------
    theta : array
        Simulated risk factors, with time on the last axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    paths : int
        How many to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> theta = hf.simulate([1.0] * 50, 3, variance="constant", p=0.9, paths=500).theta
    >>> ax = hf.plots.trajectories(theta)
    """
    ax = axes(ax, xlabel="Period", ylabel="Θ")
    theta = np.atleast_2d(theta)
    ax.axhline(1, color=GUIDE, linewidth=1)
    ax.plot(np.arange(theta.shape[-1]) + 1, theta.reshape(-1, theta.shape[-1])[:paths].T, lw=1.2)
    ax.set_ylim(bottom=0)
    return ax


def densities(
    theta: ArrayLike,
    ax: Axes | None = None,
    periods: Iterable[int] = (1, 5, 20, 50),
    upper: float = 4.0,
) -> Axes:
    """The density of simulated Θ at some periods, counted from 1, between 0 and `upper`.

    Parameters
    ----------
    theta : array
        Simulated risk factors, with time on the last axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    periods : list of int
        The periods, counted from 1.
    upper : float
        Where the axis ends.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> theta = hf.simulate([1.0] * 50, 3, variance="constant", p=0.9, paths=500).theta
    >>> ax = hf.plots.densities(theta)
    """
    ax = axes(ax, xlabel="Θ", ylabel="Density")
    theta, edges = np.atleast_2d(theta), np.linspace(0, upper, 41)
    for period in periods:
        if not 1 <= period <= theta.shape[-1]:
            raise ValueError(f"The paths have periods 1 to {theta.shape[-1]}, not {period}.")
        values = theta[..., period - 1].ravel()
        density = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
        ax.plot((edges[1:] + edges[:-1]) / 2, density, label=f"t = {period}")
    ax.set(xlim=(0, upper), ylim=(0, None))
    return legend(ax)
