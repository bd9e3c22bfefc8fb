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
from bayeshf.data.columns import as_table, has
from bayeshf.data.panel.lines import for_all_lines
from bayeshf.data.panel.rows import Schema
from bayeshf.errors import DataError, collected, refuse_tree
from bayeshf.fit import Fit
from bayeshf.plots.style import ACCENT, BAND, DATA, GUIDE, MODEL, axes, legend, literal, name_rows
from bayeshf.pricing.totals import Totals
from bayeshf.results.distributions import tails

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
    last: int | None = None,
) -> Axes:
    """One entity's counts, inside the 50%, 80% and 95% fan of its true rate λ Θ.

    Parameters
    ----------
    fit : Fit
        The fitted counts.
    entity : optional
        The id to draw. Leave it out for a single series.
    new : DataFrame, optional
        Rows of later periods, such as `fit.future(12)`, which get a fan of their counts.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    kind : {"smoothed", "filtered", "predicted"}
        As for `Fit.states`.
    extrapolation : {"flag", "clip"}
        Whether to hold each numeric covariate within its fitted range.
    line : str, optional
        Which line of cover, if the model has several.
    last : int, optional
        Draw only so many of its latest fitted periods, which leaves room for the fan ahead.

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
    if last is not None and not (isinstance(last, int | np.integer) and last > 0):
        raise DataError(f"`last` is a whole number of periods, from 1, and not {last!r}.")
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
        past = past.assign(**{k: past[k] * past["prior_mean"] for k in ("mean", "lower", "upper")})
        step = time_axis.steps(past[roles.time])
        shown = step > step.max() - (last or np.inf)
        past, step = past[shown], step[shown]
        _band(ax, step, past["lower"], past["upper"], MODEL, level, "rate")
    lines, size = past.assign(step=step), 4 if len(past) < 60 else 2
    if ahead is not None:
        later = _counts_ahead(fit, ahead, extrapolation)
        # A single period has no width of its own.
        edges = later.index if len(later) > 1 else later.index[0] + np.array([-0.2, 0.2])
        for level in _FAN:
            lower, upper = (later[f"q{end:.10g}"] for end in tails(level))
            _band(ax, edges, lower, upper, ACCENT, level, "count")
        lines = pd.concat([lines, later.assign(step=later.index)])
    step = lines["step"].to_numpy()
    ax.plot(step, lines["mean"], color=MODEL, label="with experience")
    ax.plot(step, lines["prior_mean"], "--", color=GUIDE, label="a priori")
    dots: dict[str, Any] = {"color": DATA, "markersize": size, "clip_on": False}
    ax.plot(step, lines["count"], "o", label="observed count", **dots)
    if ahead is not None:
        ax.axvline(step[len(past) - 1] + 0.5, color=GUIDE, linewidth=1, linestyle=":")
    most_ticks = 9 if len(str(time_axis.label(step[0]))) < 7 else 5
    ticks = np.arange(step[0], step[-1] + 1, (step[-1] - step[0]) // most_ticks + 1)
    dated_weeks = time_axis.unit == "week" and isinstance(time_axis.written, int)
    names = time_axis.as_written(ticks) if dated_weeks else time_axis.labels(ticks)
    ax.set_xticks(ticks, names.astype(str).str[:10])
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    return legend(ax, loc="upper left", ncols=2)


def _band(ax: Axes, x: Any, lower: Any, upper: Any, colour: str, level: float, of: str) -> None:
    label = f"50%, 80% and 95% of the {of}" if level == _FAN[0] else None
    lower, upper, _ = np.broadcast_arrays(lower, upper, x)
    ax.fill_between(x, lower, upper, color=colour, alpha=0.16, lw=0, label=label)


def _counts_ahead(fit: Fit, rows: pd.DataFrame, extrapolation: str) -> pd.DataFrame:
    """By step, the means and the fan's quantiles of one history's count, and any known `count`."""
    schema, levels = _schema(fit), [end for level in _FAN for end in tails(level)]
    step = schema.time_axis.steps(schema.roles.periods(rows))
    table = fit.forecast(rows, extrapolation=extrapolation, quantiles=levels)
    if has(rows, schema.roles.claims):
        table["count"] = schema.roles.outcomes(rows)[0]
    sums = table.filter(regex=r"^(prior_mean|mean|count|q0\..*)$").groupby(step).sum(min_count=1)
    if len(sums) < len(rows):  # the quantiles of rows that share a period do not add up
        with collected():
            by_step = rows.assign(**{"its step": step})
            total = fit.total(by_step, by="its step", random_seed=0, extrapolation=extrapolation)
        sums[[f"q{level:.10g}" for level in levels]] = np.quantile(total.draws, levels, axis=0).T
    return sums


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
