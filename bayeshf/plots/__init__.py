"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.

A plot of a check takes the table that the function of the same name in `hf.checks` returns.
"""

from bayeshf.plots.checks import (
    actual_vs_expected,
    backtest,
    comparison,
    coverage,
    lift,
    lorenz,
    pit,
    predictive,
    prior_sensitivity,
    rootogram,
    serial_dependence,
)
from bayeshf.plots.model import (
    densities,
    history,
    relativities,
    total,
    trajectories,
    variance_paths,
)
from bayeshf.plots.pricing import (
    cost_by_decile,
    double_lift,
    effects,
    period_totals,
    premium_relativities,
    price_changes,
    tail,
)

__all__ = [
    "actual_vs_expected",
    "backtest",
    "comparison",
    "cost_by_decile",
    "coverage",
    "densities",
    "double_lift",
    "effects",
    "history",
    "lift",
    "lorenz",
    "period_totals",
    "pit",
    "predictive",
    "premium_relativities",
    "price_changes",
    "prior_sensitivity",
    "relativities",
    "rootogram",
    "serial_dependence",
    "tail",
    "total",
    "trajectories",
    "variance_paths",
]
