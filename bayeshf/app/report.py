"""A study as one HTML page that needs no other file, no script and no network."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

import bayeshf
from bayeshf import checks, plots
from bayeshf.amounts.severity import SeverityFit, cost_model
from bayeshf.app import exhibits
from bayeshf.app.findings import Findings, Holdout, Prices
from bayeshf.app.pricing import flagged_share
from bayeshf.data.columns import find
from bayeshf.fit import fitted_of
from bayeshf.pricing import changes
from bayeshf.pricing.rating import Rating
from bayeshf.pricing.tariff import cost_rating, frequency_rating
from bayeshf.results import rowchecks

EXTREME_FACTOR = 4
LARGEST_COUNT = 8
FLAGGED_SHARE = 0.1
"""A report opens with its extrapolated rows if they hold more of the total than this."""
_MOVERS, _SEGMENTS, _FEWEST_TO_PLOT = 8, 3, 10


def render(found: Findings) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": _number,
        "lines": _lines,
        "percent": _percent,
        "round_sum": _round_sum,
    }
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    table, panel, final = found.ranking.table, found.inputs.panel, found.final
    walk, totals = fitted_of(final).draws.walk is not None, checks.period_totals(final)
    sums = {"exposure": panel.exposure, "claims": panel.count}
    return template.render(
        found=found,
        definition=found.definition,
        inputs=found.inputs,
        ranking=found.ranking,
        version=bayeshf.__version__,
        unit=found.unit,
        by_period=exhibits.by_period(panel),
        plain_name=exhibits.plain_name,
        extreme=EXTREME_FACTOR,
        flagged_share=FLAGGED_SHARE,
        relativities=_relativities(
            frequency_rating(fitted_of(final).beliefs()), panel.covariates, sums
        ),
        dynamics=final.summary().iloc[len(final.model.coefficients) :].rename(exhibits.plain_name),
        totals=totals,
        totals_plot=_picture(plots.period_totals, totals),
        walk_plot=_picture(plots.effects, final.effects("calendar")) if walk else None,
        comparison_plot=_picture(plots.comparison, table, len(table))
        if len(table) > 1 and "dse" in table
        else None,
        amounts=found.severity and _amounts(found.severity),
        holdout=found.holdout and _holdout(found, found.holdout),
        prices=found.prices and _prices(found, found.prices),
    )


def _percent(value: float, signed: bool = False) -> str:
    return (
        ""
        if np.isnan(value)
        else f"{value:{'+' * signed}.1%}".replace("-", "−").replace("−0.0%", "+0.0%")
    )


def _round_sum(value: float) -> str:
    """A headline figure, to three digits."""
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{float(f'{value / size:.3g}'):,g} {word}"
    return f"{float(f'{value:.3g}'):,.10g}"


def _number(value: Any) -> str:
    """A table cell: whole numbers in full, and others to about three figures."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, int | float | np.number):
        return str(value)
    if np.isnan(value):
        return ""
    size = abs(float(value))
    if size >= 1e15 or 0 < size < 1e-3:
        return f"{value:.2e}".replace("-", "−")
    digits = 0 if size % 1 == 0 or size >= 1e3 else 1 if size >= 100 else 2 if size >= 10 else 3
    return f"{value:,.{digits}f}".replace("-", "−")


def _lines(table: pd.DataFrame, columns: list[str]) -> list[tuple[Any, list[Any]]]:
    return list(zip(table.index, table[columns].astype(object).to_numpy().tolist(), strict=True))


def _picture(plot: Callable[..., Any], value: Any, rows: int = 0, wide: bool = False) -> str:
    """A plot as a data address. Text stays text, so the browser finds a font for any script."""
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayeshf", "font.size": 10}
    with rc_context(style), warnings.catch_warnings(action="ignore"):
        figure = Figure(
            (6.4 if wide else 4.6, 0.9 + 0.24 * rows if rows else 3.1), layout="constrained"
        )
        plot(value, ax=figure.subplots())
        figure.savefig(out := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _relativities(rating: Rating, covariates: Any, sums: dict[str, Any]) -> dict[str, Any]:
    tables = []
    for table in rating.tables:
        lines, more = exhibits.readable(table, covariates, sums)
        base = ", ".join(_number(rating.reference[name]) for name in table.columns)
        curved = table.curve and len(table.lines) > 2
        plot = _picture(plots.effects, table.lines) if curved else None
        tables.append(
            {"name": table.name, "lines": lines, "more": more, "base": base, "plot": plot}
        )
    return {"base": rating.base, "tables": tables}


def _amounts(severity: SeverityFit) -> dict[str, Any]:
    model = cost_model(severity)
    listing = model.listing
    sums = {"claims": np.ones(len(listing.amount)), "cost": listing.ordinary}
    return {
        "listing": listing,
        "balance": model.balance,
        "odds": 2**model.slope,
        "relativities": _relativities(cost_rating(model), listing.covariates, sums),
        "parameters": severity.summary()
        .iloc[len(listing.design.coefficients) :]
        .rename(exhibits.plain_name),
        "plot": _picture(plots.tail, severity.tail()) if listing.large.any() else None,
    }


def _segments(found: Findings, rows: pd.DataFrame) -> list[pd.Series]:
    levels = found.inputs.panel.schema.design.levels
    names = [name for name in levels if len(levels[name]) <= exhibits.MOST_LINES]
    return [find(rows, name, "the segment") for name in names[:_SEGMENTS]]


def _holdout(found: Findings, holdout: Holdout) -> dict[str, Any]:
    test, rows = found.inputs.test, holdout.rows
    assert test is not None
    segments = {s.name: rowchecks.by_segment(rows, s) for s in _segments(found, test)}
    return {
        "periods": found.periods(test),
        "scores": holdout.scores,
        "check": holdout.check,
        "flagged": flagged_share(rows),
        "plotted": len(rows) >= _FEWEST_TO_PLOT,
        "pit": _picture(plots.pit, rowchecks.pit(rows, found.definition.seed)),
        "rootogram": _picture(plots.rootogram, rowchecks.rootogram(rows, LARGEST_COUNT)),
        "lift": _picture(plots.lift, rowchecks.lift(rows, 5)),
        "lorenz": _picture(plots.lorenz, rowchecks.lorenz(rows)),
        "segments": {
            k: _picture(plots.actual_vs_expected, t, len(t) + 2) for k, t in segments.items()
        },
    }


def _prices(found: Findings, prices: Prices) -> dict[str, Any]:
    new, table, totals = found.inputs.to_price, prices.table, prices.totals.draws.sum(axis=1)
    assert new is not None
    rows = exhibits.experience(table, fitted_of(prices.fit).history, new)
    rows["extreme"] = ~rows["capped_factor"].between(1 / EXTREME_FACTOR, EXTREME_FACTOR)
    moved = rows[(rows["capped_factor"] - 1).abs() > 1e-9].sort_values("moved", kind="stable")
    compared: dict[str, Any] = {"overall": None}
    if prices.pricing.current is not None:
        changes = changes.by_size(table)
        compared = {
            "overall": changes.loss_ratios(table, None).iloc[0],
            "changes": changes,
            "changes_plot": _picture(plots.price_changes, changes, len(changes) + 1),
            "segments": [changes.loss_ratios(table, by) for by in _segments(found, new) or [None]],
        }
    return compared | {
        "periods": found.periods(new),
        "pricing": prices.pricing,
        "tariff": prices.tariff,
        "table": table,
        "sums": table.select_dtypes("number").sum(),
        "flagged": flagged_share(table),
        "range": np.quantile(totals, [0.05, 0.95]),
        "risk": prices.totals.summary().iloc[0],
        "plot": _picture(plots.total, prices.totals, wide=True),
        "bands": exhibits.by_factor(rows),
        "extremes": int(rows["rows"][rows["extreme"]].sum()),
        "up": moved[moved["moved"] > 0].iloc[::-1].head(_MOVERS),
        "down": moved[moved["moved"] < 0].head(_MOVERS),
    }
