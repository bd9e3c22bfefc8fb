"""The one list of steps from a risk's expected cost to its premium.

Premiums, quotes, the tariff, `explain`, the workbook's formulas and last year's movements all run
it.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayeshf.core.arrays import Array
from bayeshf.pricing.rules import Pricing


class Risks(NamedTuple):
    """What the steps need besides the user's rules. All but the last two are by risk.

    Attributes
    ----------
    covered
        A risk without cover pays no expense and no minimum.
    current
        The premium now charged, or NaN for new business.
    margin, selected
        What a premium principle adds, and the product of the selected factors.
    rebalancing, balance
        The off-balance factor of the book, and that which brings a tariff to the model's total.
    """

    covered: Array
    current: Array
    margin: Array | float = 0.0
    selected: Array | float = 1.0
    rebalancing: float = 1.0
    balance: float = 1.0


class Step(NamedTuple):
    """One step, in NumPy and as a spreadsheet's formula.

    Attributes
    ----------
    setting
        Its one figure, which leaves the amount as it is when `neutral`.
    formula
        The spreadsheet's text, with the fields `amount`, `setting`, `covered` and `current`.
    cell, style
        The title and the format of the setting's cell in the workbook, if it has one.
    operation
        Its name in a tariff for a rating engine.
    """

    title: str
    setting: Callable[[Pricing, Risks], Any]
    neutral: float
    apply: Callable[[Array, Any, Risks], Array]
    formula: str = ""
    cell: str | None = None
    style: str = "ratio"
    operation: str = "multiply"


def _multiplied(title: str, setting: Callable[[Pricing, Risks], Any], cell: str | None) -> Step:
    return Step(title, setting, 1, lambda x, factor, _: x * factor, "{amount}*{setting}", cell)


def _with_margin(amount: Array, margin: Array, _: Risks) -> Array:
    """Add a risk margin. A quantile of 0 gives a premium of 0, whatever the rounding."""
    return np.where(amount + margin > 1e-12 * np.abs(margin), amount + margin, 0)


def _within(amount: Array, move: float, risks: Risks) -> Array:
    lowest, highest = risks.current * max(1 - move, 0), risks.current * (1 + move)
    return np.fmin(np.fmax(amount, lowest), highest)


LOADING = _multiplied(
    "Loading",
    lambda rules, _: 1 + rules.loading * (rules.principle == "expected-value"),
    "Loading factor",
)
MARGIN = Step("Risk margin", lambda _, risks: risks.margin, 0, _with_margin)
EXPENSE = Step(
    "Fixed expense",
    lambda rules, _: rules.expense,
    0,
    lambda x, expense, risks: x + expense * risks.covered,
    "({amount}+{setting}*{covered})",
    "Fixed expense",
    "money",
    "add if covered",
)
COMMISSION = Step(
    "Commission",
    lambda rules, _: rules.commission,
    0,
    lambda x, share, _: x / (1 - share),
    "{amount}/(1-{setting})",
    "Commission",
    "share",
    "gross up",
)
SELECTED = _multiplied("Selected factors", lambda _, risks: risks.selected, None)._replace(
    operation="select"
)
REBALANCING = _multiplied("Rebalancing", lambda _, risks: risks.rebalancing, "Rebalancing")
BALANCE = _multiplied("Off-balance factor", lambda _, risks: risks.balance, "Off-balance factor")
LARGEST_CHANGE = Step(
    "Largest change",
    lambda rules, _: rules.max_change if isinstance(rules.max_change, Real) else np.inf,
    np.inf,
    _within,
    "IF({current}>0,MEDIAN({amount},{current}*(1-{setting}),{current}*(1+{setting})),{amount})",
    "Largest change",
    "share",
    "cap change",
)
LARGEST_CUT = Step(
    "Largest cut",
    lambda rules, _: np.inf if isinstance(rules.max_change, Real) else -rules.allowed_change[0],
    np.inf,
    lambda x, cut, risks: np.fmax(x, risks.current * (1 - cut)),
    "MAX({amount},{current}*(1-{setting}))",
    "Largest cut",
    "share",
    "cap cut",
)
LARGEST_RISE = Step(
    "Largest rise",
    lambda rules, _: np.inf if isinstance(rules.max_change, Real) else rules.allowed_change[1],
    np.inf,
    lambda x, rise, risks: np.fmin(x, risks.current * (1 + rise)),
    "IF({current}>0,MIN({amount},{current}*(1+{setting})),{amount})",
    "Largest rise",
    "share",
    "cap rise",
)
MINIMUM = Step(
    "Minimum premium",
    lambda rules, _: rules.min_premium,
    0,
    lambda x, least, risks: np.maximum(x, least * risks.covered),
    "MAX({amount},{setting}*{covered})",
    "Minimum premium",
    "money",
    "minimum if covered",
)

INDICATED = (LOADING, MARGIN, EXPENSE, COMMISSION)
"""The steps to the premium that the model indicates."""
CHOSEN = (*INDICATED, SELECTED)
BEFORE_CAPS = (*CHOSEN, REBALANCING, BALANCE)
CAPS = (LARGEST_CHANGE, LARGEST_CUT, LARGEST_RISE, MINIMUM)
STEPS = (*BEFORE_CAPS, *CAPS)


def amounts(
    cost: Array, rules: Pricing, risks: Risks, steps: tuple[Step, ...] = STEPS
) -> dict[str, Array]:
    """The amount after each of the `steps` that does anything, by its title."""
    found = {}
    for step in steps:
        setting = step.setting(rules, risks)
        if np.any(setting != step.neutral) or (step is SELECTED and rules.adjust):
            found[step.title] = cost = step.apply(cost, setting, risks)
    return found


def run(cost: Array, rules: Pricing, risks: Risks, steps: tuple[Step, ...] = STEPS) -> Array:
    """The amount after all of the `steps`."""
    return [cost, *amounts(cost, rules, risks, steps).values()][-1]


def bounds(rules: Pricing, risks: Risks) -> tuple[Array, Array]:
    """The lowest and the highest premium that the caps allow each risk."""
    lowest, highest = (np.full(len(risks.covered), end) for end in (0, np.inf))
    return run(lowest, rules, risks, CAPS), run(highest, rules, risks, CAPS)
