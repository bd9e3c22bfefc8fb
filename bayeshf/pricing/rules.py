"""What the user has said about premiums, with the factors selected for some columns' levels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import column_name, find, fold, listing, non_negative
from bayeshf.data.formula.design import Design
from bayeshf.errors import DataError, check_choice, refuse_tree
from bayeshf.pricing.bands import SizeExperience
from bayeshf.severity.costs import CostModel, Costs
from bayeshf.severity.fit import SeverityFit
from bayeshf.severity.payments import GivenCosts, Layer, LayerEnds, checked_ends
from bayeshf.severity.severity import Severity

PRINCIPLES = ("expected-value", "standard-deviation", "quantile")
_GROSS = ("expense", "commission", "min_premium")


def _amount(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise DataError(f"The {name} must be a number of 0 or more, not {value!r}.")


type Change = Any
"""One share for both ways, or a pair (down, up) such as (-0.1, 0.2). An open end is `None`."""


def _check_change(change: Change) -> None:
    if not isinstance(change, tuple | list):
        _amount("max_change", change or 0)
        return
    ends = [0.0 if end is None else end for end in change]
    if (
        len(ends) != 2
        or not all(isinstance(end, Real) for end in ends)
        or not ends[0] <= 0 <= ends[1]
    ):
        raise DataError(
            f"`max_change` is one share, or a cut and a rise such as (-0.1, 0.2), not {change!r}."
        )


@dataclass(frozen=True)
class Pricing:
    """The options of `Fit.premiums`, checked when they are given and not after a long fit."""

    severity: float | str | SeverityFit = 1.0
    severity_cv: float = 0.0
    principle: str = "expected-value"
    loading: float = 0.0
    quantile: float = 0.95
    min_factor: float | None = None
    max_factor: float | None = None
    current: str | None = None
    max_change: Change | None = None
    rebalance: bool | str = False
    expense: float = 0.0
    commission: float = 0.0
    min_premium: float = 0.0
    layer: LayerEnds | None = None
    adjust: Mapping[str, Mapping[Any, float]] | None = None
    target_change: float | None = None
    bands: SizeExperience | None = None

    def __post_init__(self) -> None:
        refuse_tree("severity", self.severity)
        if isinstance(self.severity, Severity):
            raise DataError("The severity is not fitted yet. Give the result of its fit().")
        if not isinstance(self.severity, str | SeverityFit):
            _amount("severity", self.severity)
        caps = "min_factor", "max_factor"
        for name in ("severity_cv", "loading", "quantile", *caps, *_GROSS):
            _amount(name, getattr(self, name) or 0)
        if self.commission >= 1:
            raise DataError(
                f"The commission is a share of the premium, such as 0.15, not {self.commission}."
            )
        if self.principle not in PRINCIPLES:
            raise DataError(f"Unknown principle {self.principle!r}. Use {', '.join(PRINCIPLES)}.")
        if not 0 < self.quantile < 1:
            raise DataError(f"The quantile is between 0 and 1, such as 0.95, not {self.quantile}.")
        if self.principle == "quantile" and self.loading:
            raise DataError("The quantile principle takes no loading. Set the quantile instead.")
        if self.caps[0] > self.caps[1]:
            raise DataError(f"min_factor {self.min_factor} is above max_factor {self.max_factor}.")
        if self.model is not None and (self.severity_cv or self.principle == "quantile"):
            raise DataError(
                "A fitted severity has its own spread, so it takes no severity_cv, and no quantile "
                "principle. Load by the standard deviation, or take quantiles from fit.total."
            )
        if self.layer is not None:
            self._check_layer()
        _check_selections(self.adjust)
        check_choice("rebalance", self.rebalance, (False, True, "current"))
        _check_change(self.max_change)
        if self.target_change is not None:
            self._check_target(self.target_change)
            object.__setattr__(self, "rebalance", "current")
        if self.current is not None:
            column_name(self.current, "current")
        elif self.max_change is not None or self.rebalance == "current":
            raise DataError(
                'max_change, target_change and rebalance="current" compare with the premiums now '
                "charged. Name their column as `current`."
            )

    def _check_target(self, change: float) -> None:
        if not (isinstance(change, Real) and -1 < change < np.inf):
            raise DataError(f"`target_change` is a share, such as 0.05 or -0.02, not {change!r}.")
        if self.rebalance is True:
            raise DataError("`target_change` sets the total itself. Leave out `rebalance`.")
        if not self.allowed_change[0] <= change <= self.allowed_change[1]:
            raise DataError(
                f"`target_change` is {change}, which `max_change` {self.max_change} lets no "
                "premium reach. Widen that, or take several periods to reach the target."
            )

    def _check_layer(self) -> None:
        checked_ends(self.layer)
        if self.model is None and not self.severity_cv:
            raise DataError(
                "A `layer` depends on the spread of the amounts. Fit them with hf.Severity, or "
                "give severity_cv."
            )
        if self.principle == "quantile":
            raise DataError("A `layer` takes no quantile principle. Take quantiles from fit.total.")

    @property
    def multiplies(self) -> bool:
        """Whether a tariff's factors can give these premiums."""
        return self.principle == "expected-value" and self.layer is None

    @property
    def caps(self) -> tuple[float, float]:
        return self.min_factor or 0.0, np.inf if self.max_factor is None else self.max_factor

    @property
    def allowed_change(self) -> tuple[float, float]:
        """The deepest cut and the highest rise, as shares of the current premium."""
        change: Any = self.max_change
        both_ways = change is not None and not isinstance(change, tuple | list)
        down, up = (-change, change) if both_ways else change or (None, None)
        return -np.inf if down is None else down, np.inf if up is None else up

    @property
    def model(self) -> CostModel | None:
        if self.bands is not None:
            return self.bands.costs
        return self.severity.cost_model if isinstance(self.severity, SeverityFit) else None

    @property
    def pure(self) -> bool:
        """Whether nothing brings the premiums from the cost of claims to what would be charged."""
        loaded = self.loading or self.expense or self.commission or self.principle == "quantile"
        return not loaded and self.rebalance != "current"

    def bare(self) -> "Pricing":
        """The rules that give pure premiums alone."""
        return Pricing(self.severity, self.severity_cv, layer=self.layer, bands=self.bands)

    def costs(self, new: pd.DataFrame, clip: bool = False, time: str | None = None) -> Costs:
        layer = None if self.layer is None else Layer.of(self.layer, new)
        if isinstance(self.severity, SeverityFit):
            return (self.model or self.severity.cost_model).of(new, clip, time, layer)
        if isinstance(self.severity, str):
            mean = non_negative(find(new, self.severity, "the severity"))
        else:
            mean = np.full(len(new), float(self.severity))
        return GivenCosts(mean, self.severity_cv, layer)


type Selections = Mapping[str, Mapping[Any, float]]


def _check_selections(adjust: Any) -> None:
    tables = Mapping | pd.Series
    if adjust is None:
        return
    if not isinstance(adjust, Mapping) or not all(isinstance(v, tables) for v in adjust.values()):
        raise DataError(
            f'Write `adjust` as {{"Region": {{"South": 0.95}}}}, and not as {adjust!r}.'
        )
    for column, factors in adjust.items():
        for level, factor in factors.items():
            if not (isinstance(factor, Real) and 0 < float(factor) < np.inf):
                raise DataError(
                    f"`adjust` has {factor!r} for {level!r} of {column!r}. Give a factor above 0, "
                    "such as 0.95 for 5% off."
                )
        if not _levels(factors).map(labels.loose).is_unique:
            raise DataError(
                f"`adjust` names a level of {column!r} twice: {listing(factors.keys())}."
            )


def _levels(factors: Mapping[Any, float]) -> pd.Index:
    return pd.Index([labels.as_text(level) for level in list(factors.keys())], dtype="str")


def selection_column(rows: pd.DataFrame, name: str) -> pd.Series:
    return find(rows, name, "in `adjust`")


def selected_factors(factors: Mapping[Any, float], column: pd.Series) -> Array:
    """The selected factor of each row. A level that is not named has 1."""
    values = [value for _, value in factors.items()]
    return np.r_[values, 1.0][labels.places(column, _levels(factors))]


def selected_product(adjust: Selections | None, rows: pd.DataFrame) -> Array:
    each = [
        selected_factors(factors, selection_column(rows, name))
        for name, factors in (adjust or {}).items()
    ]
    return np.prod([np.ones(len(rows)), *each], axis=0)


def refuse_unknown_selections(
    adjust: Selections | None, tables: Iterable[Any], designs: Iterable[Design]
) -> None:
    """Refuse a column that the first of `tables` lacks, and a level that nothing has."""
    tables, designs = list(tables), list(designs)
    for name, factors in (adjust or {}).items():
        selection_column(pd.DataFrame(columns=tables[0].columns), name)
        seen = [x for d in designs for k, v in d.levels.items() if fold(k) == fold(name) for x in v]
        for table in tables:
            for label in (label for label in table.columns if fold(label) == fold(name)):
                seen += [labels.as_text(value) for value in table[label].dropna().unique()]
        known = set(map(labels.loose, seen))
        if unknown := [level for level in _levels(factors) if labels.loose(level) not in known]:
            raise DataError(
                f"`adjust` names {listing(map(repr, unknown))} of column {name!r}, which has no "
                f"such level. Choose from {listing(map(repr, dict.fromkeys(seen)), 12)}."
            )
