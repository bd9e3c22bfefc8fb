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
from bayeshf.app.study import Study
from bayeshf.data.future import Future
from bayeshf.results.premiums import Pricing

MOVERS = 8
MOST_PLOTTED = 40


def render(study: Study) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "lines": _lines}
    template = environment.from_string((files(__package__) / "report.html").read_text("utf-8"))
    panel, ranking = study.panel, study.ranking
    return template.render(
        study=study,
        definition=study.definition,
        ranking=ranking,
        version=bayeshf.__version__,
        rows=len(panel),
        entities=len(panel.ids),
        claims=int(panel.count.sum()),
        by_period=_by_period(study),
        comparison_plot=_comparison(ranking.table),
        holdout=None if study.test is None else _holdout(study, study.test),
        premiums=None if study.forecast is None else _premiums(study, study.forecast),
        **_relativities(study),
    )


def periods(study: Study, rows: pd.DataFrame) -> str:
    """`2011`, or `2010 to 2011`."""
    schema = study.panel.schema
    step = schema.calendar.steps(schema.roles.periods(rows))
    return " to ".join(map(str, schema.calendar.labels(np.unique([step.min(), step.max()]))))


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


def _picture(plot: Callable[..., Any], value: Any, rows: int = 0) -> str:
    """A plot as a data address. Text stays text, so the browser finds a font for any script."""
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayeshf", "font.size": 10}
    with rc_context(style), warnings.catch_warnings(action="ignore"):
        figure = Figure((7.2, 0.9 + 0.27 * rows) if rows else (4.6, 3.1), layout="constrained")
        plot(value, ax=figure.subplots())
        figure.savefig(out := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _comparison(table: pd.DataFrame) -> str | None:
    drawn = len(table) > 1 and "dse" in table
    return _picture(plots.comparison, table, len(table)) if drawn else None


def _by_period(study: Study) -> pd.DataFrame:
    """Totals by period, or by runs of periods where there are too many to list."""
    panel = study.panel
    rows = pd.DataFrame({"rows": 1, "exposure": panel.exposure, "claims": panel.count})
    run = (panel.step - panel.step.min()) // (np.ptp(panel.step) // 15 + 1)
    table, label = rows.groupby(run).sum(), panel.schema.calendar.label
    ends = pd.Series(panel.step).groupby(run).agg(["min", "max"]).to_numpy()
    table["frequency"] = table["claims"] / table["exposure"]
    table["largest"] = rows["claims"].groupby(run).max()
    return table.set_axis([" to ".join(str(label(s)) for s in np.unique(pair)) for pair in ends])


def _relativities(study: Study) -> dict[str, Any]:
    table, width = study.final.summary(), len(study.final.model.coefficients)
    with np.errstate(over="ignore"):
        relativities = np.exp(table.iloc[:width][["estimate", "lower", "upper"]])
    slopes = len(relativities.drop("Intercept", errors="ignore"))
    drawn = 0 < slopes <= MOST_PLOTTED
    return {
        "relativities": relativities,
        "relativities_plot": _picture(plots.relativities, study.final, slopes) if drawn else None,
        "dynamics": table.iloc[width:],
        "references": _references(study),
    }


def _references(study: Study) -> dict[str, Any]:
    """For each category, the one level that has no coefficient of its own."""
    design, found = study.panel.schema.design, {}
    for name, levels in (design.levels | design.categories).items():
        rest = [level for level in levels if f"{name}[T.{level}]" not in design.coefficients]
        if len(rest) == 1 < len(levels):
            found[name] = rest[0]
    return found


def _holdout(study: Study, test: pd.DataFrame) -> dict[str, Any]:
    fit, levels = study.leader, study.panel.schema.design.levels
    pictures = {
        "pit": _picture(plots.pit, checks.pit(fit, test, study.definition.seed)),
        "rootogram": _picture(plots.rootogram, checks.rootogram(fit, test)),
        "lift": _picture(plots.lift, checks.lift(fit, test)),
        "lorenz": _picture(plots.lorenz, checks.lorenz(fit, test)),
    }
    segments = {}
    for name in [name for name in levels if len(levels[name]) <= MOST_PLOTTED][:3]:
        table = checks.actual_vs_expected(fit, test, by=name)
        segments[name] = _picture(plots.actual_vs_expected, table, len(table) + 1)
    return {"periods": periods(study, test), "pictures": pictures, "segments": segments}


def _premiums(study: Study, table: pd.DataFrame) -> dict[str, Any]:
    (fit, new), roles = study.to_price, study.panel.schema.roles
    assert new is not None and study.totals is not None
    table = table.reset_index(drop=True)
    if "premium" not in table:
        table = table.assign(
            severity=1.0,
            pure_premium=table["mean"],
            premium=table["mean"],
            capped_factor=table["factor"],
        )
    table["tariff"] = table["prior_mean"] * table["severity"]
    table["change"] = table["tariff"] * (table["capped_factor"] - 1)
    beliefs = fit._beliefs
    history, future = (
        beliefs.history,
        Future.read(beliefs.history.schema, beliefs.history.ids, beliefs.span, new),
    )
    known = future.known[future.histories.entity][np.argsort(future.position)]
    table["past_periods"] = np.r_[history.histories.size, 0][known]
    table["past_claims"] = np.r_[np.bincount(history.entity, history.count), 0][known]
    table.index = table[roles.entity or roles.time].astype(str)
    if roles.entity and table[roles.time].nunique() > 1:
        table.index = table.index + ", " + table[roles.time].astype(str).to_numpy()
    order = table.sort_values("change", kind="stable")
    moved = order[(order["capped_factor"] - 1).abs() > 1e-9]
    bands = pd.cut(table["capped_factor"], [-np.inf, 0.5, 0.8, 1.25, 2, np.inf], right=False)
    names = ["below 0.5", "0.5 to 0.8", "0.8 to 1.25", "1.25 to 2", "2 and above"]
    money = table.assign(rows=1)[["rows", "tariff", "pure_premium", "premium"]]
    by_band = money.groupby(bands.to_numpy(), observed=False).sum()
    by_band = by_band.reindex(bands.cat.categories, fill_value=0).set_axis(names)
    return {
        "periods": periods(study, new),
        "pricing": Pricing(**study.definition.premium),
        "bands": pd.concat([by_band, money.sum().to_frame("All").T]),
        "risk": study.totals.summary().iloc[0],
        "plot": _picture(plots.total, study.totals, 7),
        "up": moved[moved["change"] > 0].iloc[::-1].head(MOVERS),
        "down": moved[moved["change"] < 0].head(MOVERS),
    }
