"""A study as one HTML page that needs no other file, no script and no network."""

import base64
import io
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from bayeshf import checks, plots
from bayeshf.core.arrays import Array
from bayeshf.core.sharing import silenced
from bayeshf.data.formula.design import Covariates
from bayeshf.pricing import changes, outcomes
from bayeshf.pricing.extrapolation import EXTRAPOLATED
from bayeshf.pricing.factors import Factors
from bayeshf.pricing.rating import level_name
from bayeshf.results import rowchecks
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies.cautions import (
    EXTREME_FACTOR,
    FLAGGED_SHARE,
    HOLDOUT_FAILED,
    PREVIOUS_PERIOD,
    flagged_share,
)
from bayeshf.studies.folder import Tables
from bayeshf.studies.movements import REASONS, factors_of
from bayeshf.studies.report import tables
from bayeshf.studies.report.wording import for_the_committee
from bayeshf.studies.run import Prices, Run
from bayeshf.studies.scoring import LARGEST_COUNT, Holdout

_MOVERS, _FEWEST_TO_PLOT, _LATEST_PERIODS = 6, 10, 6
_DRAWING = threading.Lock()
"""Matplotlib takes the SVG's options from its global settings alone, so threads draw in turn."""
_ALIKE = 0.15
"""Below this correlation of a policy's claims, size bands have been found to gain nothing."""


def render(run: Run, results: Tables, about: dict[str, Any]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__), "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": _number,
        "lines": _lines,
        "percent": _percent,
        "round_sum": _round_sum,
        "plain": for_the_committee,
        "largest_moves": tables.largest_moves,
    }
    template = environment.get_template("report.html")
    table, panel, final = run.ranking.table, run.inputs.panel, run.pricer.fit
    severity, moved = run.pricer.severity, results["movements"]
    walk, totals = final.forecaster.draws.terms.walk is not None, checks.period_totals(final)
    factors = factors_of(run.pricer)
    sums = {"exposure": panel.exposure, "claims": panel.count}
    return template.render(
        run=run,
        title=about["title"],
        definition=run.definition,
        inputs=run.inputs,
        ranking=run.ranking,
        unit=run.inputs.unit,
        by_period=tables.by_period(panel),
        plain_name=tables.plain_name,
        extreme=EXTREME_FACTOR,
        flagged_share=FLAGGED_SHARE,
        tables=results,
        latest=_LATEST_PERIODS,
        opening=[c for c in run.cautions if c.note.code in (PREVIOUS_PERIOD, HOLDOUT_FAILED)],
        bonus_malus=tables.bonus_malus(run),
        sign_off=about["sign_off"],
        movements=None if moved is None else _movements(moved),
        tariff=_premium_tables(run),
        bridge=None if run.bridge is None else _bridge(run.bridge),
        relativities=_relativities(factors["claims"], panel.covariates, sums),
        dynamics=final.summary().iloc[len(final.model.coefficients) :].rename(tables.plain_name),
        totals=totals,
        totals_plot=_picture(plots.period_totals, totals),
        walk_plot=_picture(plots.effects, final.effects("calendar")) if walk else None,
        comparison_plot=_picture(plots.comparison, table, len(table))
        if len(table) > 1 and "dse" in table
        else None,
        amounts=severity and _amounts(severity, factors["cost"]),
        costs=run.holdout and _costs(run, run.holdout, results),
        holdout=run.holdout and _holdout(run, run.holdout),
        prices=run.prices and _prices(run, run.prices),
    )


def _percent(value: float, signed: bool = False) -> str:
    if np.isnan(value):
        return ""
    return f"{value:{'+' if signed else ''}.1%}".replace("-", "−").replace("−0.0%", "+0.0%")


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
    with _DRAWING, rc_context(style), silenced():
        figure = Figure(
            (6.4 if wide else 4.6, 0.9 + 0.24 * rows if rows else 3.1), layout="constrained"
        )
        plot(value, ax=figure.subplots())
        figure.savefig(out := io.BytesIO(), format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(out.getvalue()).decode()


def _relativities(
    factors: Factors, covariates: Covariates, sums: dict[str, Array]
) -> dict[str, Any]:
    parts = []
    for number, (line, rating) in enumerate(factors.ratings.items()):
        own = covariates.line[covariates.pattern] == number
        rows = covariates.of_rows(own)
        of_line = {name: values[own] for name, values in sums.items()}
        for table in rating.tables:
            lines, more = tables.readable(table, rows, of_line)
            base = ", ".join(_number(rating.reference[name]) for name in table.columns)
            curved = table.number is not None and not table.labels and len(table.lines) > 2
            plot = _picture(plots.effects, table.lines) if curved else None
            name = ": ".join([*line, table.name])
            parts.append({"name": name, "lines": lines, "more": more, "base": base, "plot": plot})
    bases = [
        " for ".join([_number(rating.base), *line]) for line, rating in factors.ratings.items()
    ]
    return {"base": "; ".join(bases), "tables": parts}


def _premium_tables(run: Run) -> list[dict[str, Any]]:
    """The premium relativities, with a table and a picture for each rating factor and line."""
    parts, depth = [], len(run.pricer.schema.design.line_columns)
    for name, table in (run.relativities or {}).items():
        lines = table.groupby(level=[*range(depth)], sort=False) if depth else [((), table)]
        for line, own in lines:
            own = own.droplevel([*range(depth)]) if depth else own
            kept = tables.main_lines(own, run.pricer.schema.roles.time)
            shown = kept.set_axis([level_name(level) for level in kept.index])
            base = shown.index[(shown["lower"] == 1) & (shown["upper"] == 1)]
            parts.append(
                {
                    "name": ": ".join([*line, name]),
                    "lines": shown.round({"exposure": 0}),
                    "more": len(own) - len(kept),
                    "base": base[0] if len(base) else "its base",
                    "plot": _picture(plots.premium_relativities, kept),
                }
            )
    return parts


def _bridge(table: pd.DataFrame) -> pd.DataFrame:
    change = table["amount"] / table["running"].shift()
    return table.round().assign(change=change.iloc[1:-1])


def _amounts(severity: SeverityFit, factors: Factors) -> dict[str, Any]:
    listing, sizes = severity.cost_model.spec.listing, severity.cost_model.spec.sizes
    sums = {"claims": np.ones(len(listing.amount)), "cost": sizes.capped * sizes.relativity}
    large = np.bincount(listing.line, sizes.large == 1)
    labels: Any = listing.design.line_labels or [None]
    lines = zip(labels, large, strict=True)
    coefficients = len(listing.design.coefficients) * listing.design.line_count
    return {
        "listing": listing,
        "large": large.sum(),
        "alike": (listing.correlation or 0) >= _ALIKE,
        "thresholds": "; ".join(map(_number, sizes.thresholds)),
        "relativities": _relativities(factors, listing.covariates, sums),
        "parameters": severity.summary().iloc[coefficients:].rename(tables.plain_name),
        "tails": {
            line: _picture(plots.tail, severity.tail(line=line)) for line, some in lines if some
        },
    }


def _movements(table: pd.DataFrame) -> pd.DataFrame:
    names = {"previous": "Last year's premiums", **REASONS, "premium": "This year's premiums"}
    sums = table.sum().rename(names)
    return pd.DataFrame(
        {"amount": sums.round(), "change": (sums / sums.iloc[0]).iloc[1:-1]}, sums.index
    )


def _flagged(run: Run, subject: str, table: pd.DataFrame) -> float:
    """The share of the total in extrapolated rows, if the study has found that they matter."""
    warned = any(subject in c.subject and c.note.code == EXTRAPOLATED for c in run.cautions)
    return flagged_share(table) if warned else 0.0


def _by_segment(
    run: Run, rows: pd.DataFrame, table_by: Callable[[pd.Series], pd.DataFrame]
) -> list[pd.DataFrame]:
    return [tables.in_order(table_by(by), by) for by in tables.segments(run, rows)]


def _costs(run: Run, holdout: Holdout, results: Tables) -> dict[str, Any] | None:
    table, rows, scores = holdout.costs, holdout.cost_rows, results["cost_scores"]
    if table is None or rows is None or scores is None:
        return None
    compared = "Gini against the current premium" in scores.index and len(table) >= _FEWEST_TO_PLOT
    lift = outcomes.double_lift(table, 5, 0.9, run.definition.seed) if compared else None
    capped = bool(table["actual_capped"].notna().all())
    gini = "Gini against the current premium" + (", capped" if capped else "")
    return {
        "sums": table[["actual", "expected", "actual_capped", "expected_capped"]].sum(),
        "capped": capped,
        "gini": scores.loc[gini] if compared else None,
        "deciles": _picture(plots.cost_by_decile, results["cost_check"]),
        "lift": None if lift is None else _picture(plots.double_lift, lift),
        "segments": _by_segment(run, rows, partial(outcomes.by_segment, table)),
    }


def _holdout(run: Run, holdout: Holdout) -> dict[str, Any]:
    test, rows = run.inputs.test, holdout.rows
    assert test is not None
    parts = {
        "periods": run.inputs.periods(test),
        "scores": holdout.scores,
        "check": holdout.check,
        "by_previous": holdout.by_previous,
        "segments": _by_segment(run, test, partial(rowchecks.by_segment, rows)),
        "flagged": _flagged(run, "Holdout", rows),
        "plotted": len(rows) >= _FEWEST_TO_PLOT,
    }
    if not parts["plotted"]:
        return parts
    return parts | {
        "pit": _picture(plots.pit, rowchecks.pit(rows, run.definition.seed)),
        "rootogram": _picture(plots.rootogram, rowchecks.rootogram(rows, LARGEST_COUNT)),
        "lift": _picture(plots.lift, rowchecks.lift(rows, 5)),
        "lorenz": _picture(plots.lorenz, rowchecks.lorenz(rows)),
    }


def _prices(run: Run, prices: Prices) -> dict[str, Any]:
    new, table = run.inputs.to_price, prices.premiums.table()
    totals, pricing = prices.totals.draws.sum(axis=1), prices.pricer.pricing
    assert new is not None
    as_new = prices.pricer.as_new_business(new, prices.premiums)
    rows = tables.experience(prices.premiums, as_new, prices.pricer.fit.forecaster.history, new)
    rows["extreme"] = ~rows["capped_factor"].between(1 / EXTREME_FACTOR, EXTREME_FACTOR)
    moved = rows[(rows["capped_factor"] - 1).abs() > 1e-9].sort_values("moved", kind="stable")
    compared: dict[str, Any] = {"overall": None}
    if pricing.current is not None and table["current"].notna().any():
        sizes = changes.by_size(table)
        compared = {
            "overall": changes.loss_ratios(table, None).iloc[0],
            "movers": tables.movers(rows, pricing.pure, run.inputs.unit, _MOVERS),
            "changes": sizes,
            "changes_plot": _picture(plots.price_changes, sizes, len(sizes) + 1),
            "segments": _by_segment(run, new, partial(changes.loss_ratios, table))
            or [changes.loss_ratios(table, None)],
            "indicated": tables.indicated_and_applied(prices.premiums, as_new),
        }
    return compared | {
        "moved": int((np.abs(table.get("risk_change", np.ones(1)) - 1) > 1e-6).sum()),
        "largest": moved.loc[moved["moved"].abs().nlargest(_MOVERS).index],
        "periods": run.inputs.periods(new),
        "pricing": pricing,
        "tariff": run.tariff,
        "table": table,
        "sums": table.select_dtypes("number").sum(),
        "flagged": _flagged(run, "Forecast", table),
        "range": np.quantile(totals, [0.05, 0.95]),
        "risk": prices.totals.summary().iloc[0],
        "plot": _picture(plots.total, prices.totals, wide=True),
        "bands": tables.by_factor(rows),
        "extremes": int(rows["rows"][rows["extreme"]].sum()),
        "up": moved[moved["moved"] > 0].iloc[::-1].head(_MOVERS),
        "down": moved[moved["moved"] < 0].head(_MOVERS),
    }
