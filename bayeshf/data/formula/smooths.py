"""The knots and bases of curves: `s(x)`, a penalised natural cubic spline, and `f(x)`, a table."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from bayeshf.core.arrays import Array

_MOST_VALUES, _TABLE_KNOTS = 50, 20
_SAME_VALUE, _SAME_KNOT = 1e-12, 1e-6
"""Shares of the range. Values as close as 0.1 and 1 − 0.9 are one. Knots must lie further apart,
by more than single precision rounds, or the curve between them goes flat."""


def straight_part(x: Any, k: int = 10, *, _state: dict[str, Any]) -> Array:
    """Return x itself. The first call places `k` knots at quantiles of the distinct values."""
    x = np.asarray(x, float)
    if "knots" not in _state:
        distinct = _apart(np.unique(x), _SAME_VALUE)
        knots = _knots(distinct, k)
        if len(_apart(knots, _SAME_KNOT)) < len(knots):
            knots = _knots(_apart(distinct, _SAME_KNOT), k)
        _state["knots"] = knots
    return x


def table_position(x: Any, k: int | None = None, *, _state: dict[str, Any]) -> Array:
    """The argument of `f(x)`: a label's code, or the number itself.

    On its first call with numbers it places a knot at each distinct value, or at `k` quantiles of
    those if they are too many.
    """
    if not pd.api.types.is_numeric_dtype(getattr(x, "dtype", float)):
        return pd.Categorical(x).codes.astype(float)
    x = np.asarray(x, float)
    if "knots" not in _state:
        if k is not None and (not isinstance(k, int) or k < 2):
            raise ValueError("a table needs at least 2 knots")
        knots = _apart(np.unique(x), _SAME_VALUE)
        if len(knots) > (k or _MOST_VALUES):
            knots = np.quantile(knots, np.linspace(0, 1, k or _TABLE_KNOTS))
        _state["knots"] = knots
    return x


def _knots(distinct: Array, k: int) -> Array:
    if not isinstance(k, int) or min(k, len(distinct)) < 3:
        raise ValueError("a smooth needs at least 3 knots and 3 distinct values")
    return np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct))))


def _apart(rising: Array, share: float) -> Array:
    """The values that exceed the one before by more than this share of the range."""
    return rising[np.diff(rising, prepend=-np.inf) > share * np.ptp(rising)]


def curved_part(x: Array, knots: Array) -> Array:
    """Columns z for which the curve z b has a squared second derivative in proportion to |b|².

    The curve has no straight line in it, goes on straight beyond the outer knots, and for
    standard normal b has a mean square of 1 over the knots. So the scale of b is the curve's
    typical distance from a straight line, whatever the units of x.
    """
    width = knots[-1] - knots[0]
    x, knots = (x - knots[0]) / width, (knots - knots[0]) / width
    gap = np.diff(knots)
    # A natural spline's values f and inner second derivatives d obey bend f = overlap d,
    # and its integrated squared second derivative is d' overlap d.
    bend = np.diff(np.diff(np.eye(len(knots)), axis=0) / gap[:, None], axis=0)
    beside = np.diag(gap[1:-1], 1) / 6
    overlap = np.diag(gap[:-1] + gap[1:]) / 3 + beside + beside.T
    at_knots = np.linalg.pinv(bend) @ np.linalg.cholesky(overlap)
    at_knots /= np.sqrt((at_knots**2).sum(axis=1).mean())
    spline, inside = CubicSpline(knots, at_knots, bc_type="natural"), np.clip(x, 0, 1)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)
