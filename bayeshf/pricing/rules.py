"""What the user has said about premiums."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.data.columns import column_name, find, non_negative
from bayeshf.errors import DataError, check_choice
from bayeshf.pricing import selections
from bayeshf.severity.costs import CostModel, Costs
from bayeshf.severity.fit import SeverityFit
from bayeshf.severity.payments import GivenCosts, Layer, LayerEnds, checked_ends
from bayeshf.severity.severity import Severity

PRINCIPLES = ("expected-value", "standard-deviation", "quantile")
_GROSS = ("expense", "commission", "min_premium")


def _amount(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise DataError(f"The {name} must be a number of 0 or more, not {value!r}.")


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
    max_change: float | None = None
    rebalance: bool | str = False
    expense: float = 0.0
    commission: float = 0.0
    min_premium: float = 0.0
    layer: LayerEnds | None = None
    adjust: Mapping[str, Mapping[Any, float]] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.severity, Severity):
            raise DataError("The severity is not fitted yet. Give the result of its fit().")
        if not isinstance(self.severity, str | SeverityFit):
            _amount("severity", self.severity)
        caps = "min_factor", "max_factor", "max_change"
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
        selections.check(self.adjust)
        check_choice("rebalance", self.rebalance, (False, True, "current"))
        if self.current is not None:
            column_name(self.current, "current")
        elif self.max_change is not None or self.rebalance == "current":
            raise DataError(
                'max_change and rebalance="current" compare with the premiums now charged. '
                "Name their column as `current`."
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
    def model(self) -> CostModel | None:
        return self.severity.cost_model if isinstance(self.severity, SeverityFit) else None

    @property
    def pure(self) -> bool:
        """Whether nothing brings the premiums from the cost of claims to what would be charged."""
        loaded = self.loading or self.expense or self.commission or self.principle == "quantile"
        return not loaded and self.rebalance != "current"

    def bare(self) -> "Pricing":
        """For pure premiums alone."""
        return Pricing(self.severity, self.severity_cv, layer=self.layer)

    def costs(self, new: pd.DataFrame, clip: bool = False, time: str | None = None) -> Costs:
        layer = None if self.layer is None else Layer.of(self.layer, new)
        if isinstance(self.severity, SeverityFit):
            return self.severity.cost_model.of(new, clip, time, layer)
        if isinstance(self.severity, str):
            mean = non_negative(find(new, self.severity, "the severity"))
        else:
            mean = np.full(len(new), float(self.severity))
        return GivenCosts(mean, self.severity_cv, layer)
