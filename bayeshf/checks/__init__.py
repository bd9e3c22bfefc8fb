"""Does the model describe the data? Each check returns a table, which `hf.plots` can draw.

There are four kinds of check, and they answer different questions.

- **Holdout**: given `new`, rows of later periods are held against their forecasts.
- **One step ahead**: without `new`, each fitted row is held against its distribution given that
  entity's earlier counts. The parameters have seen all rows, so this flatters the fit a little.
- **Whole histories**: `replicated`, `serial_dependence` and `prior_predictive` simulate every
  entity from its first period, and feed the simulated counts back, never the observed ones.
- **In money**: `holdout_costs` sets pure premiums against what the claims then cost.
"""

from bayeshf.checks.book import (
    holdout,
    period_totals,
    prior_predictive,
    prior_sensitivity,
    replicated,
    serial_dependence,
)
from bayeshf.checks.money import (
    cost_by_decile,
    cost_by_segment,
    cost_scores,
    double_lift,
    holdout_costs,
    loss_ratios,
    price_changes,
)
from bayeshf.checks.rows import actual_vs_expected, coverage, gini, lift, lorenz, pit, rootogram

__all__ = [
    "actual_vs_expected",
    "cost_by_decile",
    "cost_by_segment",
    "cost_scores",
    "coverage",
    "double_lift",
    "gini",
    "holdout",
    "holdout_costs",
    "lift",
    "lorenz",
    "loss_ratios",
    "period_totals",
    "pit",
    "price_changes",
    "prior_predictive",
    "prior_sensitivity",
    "replicated",
    "rootogram",
    "serial_dependence",
]
