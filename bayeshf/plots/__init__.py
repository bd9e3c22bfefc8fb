"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.

A plot of a check takes the table that the function of the same name in `hf.checks` returns.
"""

from bayeshf.plots._checks import (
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
from bayeshf.plots._model import (
    densities,
    history,
    relativities,
    total,
    trajectories,
    variance_paths,
)

__all__ = [
    "actual_vs_expected",
    "backtest",
    "comparison",
    "coverage",
    "densities",
    "history",
    "lift",
    "lorenz",
    "pit",
    "predictive",
    "prior_sensitivity",
    "relativities",
    "rootogram",
    "serial_dependence",
    "total",
    "trajectories",
    "variance_paths",
]
