"""The fitted tail held against the largest claims: balanced to totals, or named if too heavy."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from bayeshf.core.arrays import Array, evenly
from bayeshf.errors import Note
from bayeshf.severity import pareto
from bayeshf.severity.costs import CostModel

_ROWS = 1000
"""A mean over the claims' rows takes at most so many of them."""
_FEWEST_LARGE = 20
"""With fewer large claims, totals say less about the tail than its priors do."""
_WIDEST_SHIFT = 2.0
_MANY_CLAIMS, _BY_CHANCE, _LEAST_STAKE = 10, 0.005, 0.001


def _some(claims: Array, order: Array) -> Array:
    """Evenly spaced ones of the `claims`, ranked by their values in `order`."""
    ranked = claims[np.argsort(order[claims], kind="stable")]
    return ranked[evenly(len(ranked), min(len(ranked), _ROWS))]


def balanced(model: CostModel) -> CostModel:
    """The model of totals, with each tail scaled to cost what the large claims within them do.

    Totals show what their claims cost, and not how large those can be. Left to itself, the tail
    would extrapolate the split, and charge for claims that no total holds.
    """
    spec = model.spec
    if spec.listing.total is None or {"tail_scale", "tail_shape"} & set(spec.given):
        return model
    regressions = []
    for line, regression in enumerate(model.regressions):
        mode = regression.tail_mode.copy()
        mode[0] += _balancing_shift(model, line)
        regressions.append(regression._replace(tail_mode=mode))
    return replace(model, regressions=regressions)


def _balancing_shift(model: CostModel, line: int) -> float:
    """What to add to the tail's log scale, so that its mean excess is the large claims' own."""
    listing, sizes, tail = model.spec.listing, model.spec.sizes, model.lines[line]
    excess = sizes.size - tail.law.threshold
    large = np.flatnonzero((listing.line == line) & (excess > 0))
    if len(large) < _FEWEST_LARGE:
        return 0.0
    money = listing.weight * sizes.relativity
    room = listing.limits / sizes.relativity - tail.law.threshold
    actual, rows = np.average(excess[large], weights=money[large]), _some(large, room)
    scales = tail.tail_scales(listing.covariates.matrix[listing.covariates.pattern[rows]])

    def surplus(shift: float) -> float:
        paid = pareto.cut_moments(room[rows, None], scales * np.exp(shift), tail.tail_shape)[0]
        return np.average(paid.mean(axis=1), weights=money[rows]) - actual

    if surplus(-_WIDEST_SHIFT) * surplus(_WIDEST_SHIFT) >= 0:  # the limits decide, not the tail
        return 0.0
    return brentq(surplus, -_WIDEST_SHIFT, _WIDEST_SHIFT, xtol=1e-4)


def too_heavy(model: CostModel) -> Iterator[Note]:
    """Warn of each tail that expects many of the fitted claims above the largest that was seen.

    Under the right law about one is expected there, and n or more have the chance exp(−n). Claims
    that were split from totals are not held against it, since none of them was seen.
    """
    listing = model.spec.listing
    if listing.total is not None:
        return
    names = [f" of {label}" for label in listing.design.line_labels] or [""]
    for line, name in enumerate(names):
        largest = listing.amount[listing.line == line].max()
        number, cost = _above(model, line, largest)
        stake = cost.mean() / (listing.weight @ listing.amount)
        chance_of_none = np.exp(-number).mean()
        if number.mean() >= _MANY_CLAIMS and chance_of_none < _BY_CHANCE and stake >= _LEAST_STAKE:
            yield Note.of(
                "tail-too-heavy",
                f"The tail expects {number.mean():,.0f} of the claims{name} to be above "
                f"{largest:,.0f}, which is the largest seen. What it puts above that amount adds "
                f"{stake:.1%} to the cost of all claims.",
                "If larger claims were left out of the listing, add them. If none can be larger, "
                "give that amount as `limit`. Otherwise try a higher `threshold`.",
                stake=stake,
            )


def _above(model: CostModel, line: int, amount: float) -> tuple[Array, Array]:
    """By draw, how many of a line's claims its tail expects above `amount`, and their excess.

    The claims count by their weights, as a policy with very many need not have their usual sizes.
    """
    listing, sizes, tail = model.spec.listing, model.spec.sizes, model.lines[line]
    reaches = sizes.relativity * tail.law.threshold
    able = np.flatnonzero((listing.line == line) & (listing.limits > np.maximum(amount, reaches)))
    if not len(able):
        return np.zeros(1), np.zeros(1)
    rows = _some(able, sizes.relativity)
    matrix = listing.covariates.matrix[listing.covariates.pattern[rows]]
    share, scale = tail.shares(matrix)[-1], tail.tail_scales(matrix)
    relativity = sizes.relativity[rows, None]
    start, stop = (
        np.maximum(end / relativity - tail.law.threshold, 0)
        for end in (amount, listing.limits[rows, None])
    )
    chance = share * np.exp(-pareto.hazard(start, scale, tail.tail_shape))
    upper, lower = (pareto.cut_moments(end, scale, tail.tail_shape)[0] for end in (stop, start))
    cost = share * relativity * (upper - lower)
    weight = listing.weight[rows] * listing.weight[able].sum() / listing.weight[rows].sum()
    return weight @ chance, weight @ cost
