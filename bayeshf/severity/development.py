"""Loss development: the share of their final amount that recent claims show so far."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing, numbers, refuse
from bayeshf.data.panel import spellings
from bayeshf.data.panel.periods import TimeAxis
from bayeshf.errors import DataError

type Developed = dict[str, float]
"""The developed share of each period, as the user has written it."""
_MOST_DEVELOPED = 2
"""Cautious case reserves can lie above the final amount. Percentages lie far above this."""


def checked(developed: Any) -> Developed:
    if developed is None:
        return {}
    if not isinstance(developed, Mapping | pd.Series):
        raise DataError(f"`developed` gives shares by period, as {{2024: 0.8}}, not {developed!r}.")
    given = pd.Series(dict(developed.items()), name="developed", dtype=object)
    values = numbers(given)
    fix = "Give the share of their final amount that the period's claims show, such as 0.8."
    refuse(given, ~((values > 0) & (values <= _MOST_DEVELOPED)), "is not a share", fix)
    return dict(zip(map(str, given.index), values.tolist(), strict=True))


def time_axis(periods: pd.Series) -> TimeAxis:
    """A time axis of quarters or months if the `periods` are written so, and else of years."""
    written = spellings.read(periods).readings[0]
    if isinstance(written, pd.PeriodIndex):
        return TimeAxis(written.freqstr, TimeAxis(written.freqstr).unit)
    return TimeAxis(period="year")


def _steps(developed: Developed, periods: pd.Series) -> tuple[Array, Array]:
    """The steps of `developed`'s keys and of the `periods`, on one time axis."""
    keys = pd.Series(list(developed), name="developed")
    dated = isinstance(spellings.read(keys).readings[0], pd.DatetimeIndex)
    axis = TimeAxis("D") if dated else time_axis(keys)
    return axis.steps(keys), axis.steps(periods)


def shares(developed: Developed, periods: pd.Series) -> Array:
    """The share of its final amount that each claim shows.

    It is 1 in a period that is not named.
    """
    if not developed or not len(periods):
        return np.ones(len(periods))
    named, step = _steps(developed, periods)
    if len(set(named)) < len(named):
        raise DataError(f"`developed` names a period twice among {listing(developed)}.")
    return pd.Series(list(developed.values()), named).reindex(step, fill_value=1.0).to_numpy()


def among(developed: Developed, periods: pd.Series) -> Developed:
    """The shares of those periods that occur."""
    if not developed or not len(periods):
        return {}
    present = np.isin(*_steps(developed, periods))
    return {key: developed[key] for key, kept in zip(developed, present, strict=True) if kept}


def refuse_absent(developed: Developed, periods: pd.Series) -> None:
    if absent := [key for key in developed if key not in among(developed, periods)]:
        raise DataError(
            f"`developed` has a share for {listing(absent)}, but column {periods.name!r} has no "
            f"such period. It has {listing(periods.drop_duplicates().sort_values(), 8)}."
        )
