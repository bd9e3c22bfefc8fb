"""From claim counts to money: premiums by policy, and the total of a portfolio."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.mixture import gamma_quantiles
from bayeshf.core.recursion import State
from bayeshf.data.columns import find, non_negative, require_table
from bayeshf.data.labels import as_labels
from bayeshf.errors import DataError
from bayeshf.results.forecast import by_row, checked_ahead
from bayeshf.results.predictive import Beliefs, Columns, Piece, tails

PRINCIPLES = ("expected-value", "standard-deviation", "quantile")


def _amount(name: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise DataError(f"The {name} must be a number of 0 or more, not {value!r}.")


@dataclass(frozen=True)
class Pricing:
    """The options of `Fit.premiums`, checked when they are given and not after a long fit."""

    severity: float | str = 1.0
    severity_cv: float = 0.0
    principle: str = "expected-value"
    loading: float = 0.0
    quantile: float = 0.95
    min_factor: float | None = None
    max_factor: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.severity, str):
            _amount("severity", self.severity)
        for name in ("severity_cv", "loading", "quantile", "min_factor", "max_factor"):
            _amount(name, getattr(self, name) or 0)
        if self.principle not in PRINCIPLES:
            raise DataError(f"Unknown principle {self.principle!r}. Use {', '.join(PRINCIPLES)}.")
        if not 0 < self.quantile < 1:
            raise DataError(f"The quantile is between 0 and 1, such as 0.95, not {self.quantile}.")
        if self.principle == "quantile" and self.loading:
            raise DataError("The quantile principle takes no loading. Set the quantile instead.")
        if self.caps[0] > self.caps[1]:
            raise DataError(f"min_factor {self.min_factor} is above max_factor {self.max_factor}.")

    @property
    def caps(self) -> tuple[float, float]:
        return self.min_factor or 0.0, np.inf if self.max_factor is None else self.max_factor

    def severities(self, new: pd.DataFrame) -> Array:
        require_table(new)
        if isinstance(self.severity, str):
            return non_negative(find(new, self.severity, "the severity"))
        return np.full(len(new), float(self.severity))


def price(beliefs: Beliefs, new: pd.DataFrame, pricing: Pricing, level: float) -> pd.DataFrame:
    severities, levels, cv = pricing.severities(new), tails(level), pricing.severity_cv

    def price(piece: Piece) -> Columns:
        severity, moments = severities[piece.position], piece.moments()
        mean, factor = moments["mean"], moments["factor"]
        sd = np.sqrt(moments["sd"] ** 2 + cv**2 * mean)
        charged = np.clip(factor, *pricing.caps)
        expected = moments["prior_mean"] * charged
        if pricing.principle == "expected-value":
            premium = expected * (1 + pricing.loading)
        elif pricing.principle == "standard-deviation":
            premium = expected + pricing.loading * sd
        elif cv:
            premium = piece.counts.loss_quantile(pricing.quantile, cv) + (expected - mean)
        else:
            premium = piece.counts.quantiles([pricing.quantile])[0][0] + (expected - mean)
        covered = moments["prior_mean"] > 0
        interval = np.zeros((2, len(mean)))
        risk = State(piece.state.alpha[covered], piece.state.beta[covered] / piece.rate[covered])
        interval[:, covered] = gamma_quantiles(risk, levels)
        return {
            "prior_mean": moments["prior_mean"],
            "factor": factor,
            "expected_claims": mean,
            "severity": severity,
            "pure_premium": mean * severity,
            "lower": interval[0] * severity,
            "upper": interval[1] * severity,
            "loss_sd": sd * severity,
            "capped_factor": charged,
            "premium": np.where((premium > 1e-12 * mean), premium, 0) * severity,
        }

    return by_row(beliefs, new, price)


@dataclass(frozen=True, eq=False)
class Totals:
    """Simulated totals. `draws` has one row a simulation and one column a segment."""

    draws: pd.DataFrame

    def summary(self, level: float = 0.99) -> pd.DataFrame:
        """Mean, standard deviation, VaR and TVaR at `level`, by segment.

        TVaR = VaR + E(total − VaR)⁺ / (1 − level), which stays right when totals are tied.
        """
        tails(level)
        draws = self.draws
        var = pd.Series(np.quantile(draws, level, axis=0, method="inverted_cdf"), draws.columns)
        tvar = var + (draws - var).clip(lower=0).mean() / (1 - level)
        return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "VaR": var, "TVaR": tvar})


def totals(
    beliefs: Beliefs, new: pd.DataFrame, pricing: Pricing, by: str | None, rng: np.random.Generator
) -> Totals:
    severity, cv = pricing.severities(new), pricing.severity_cv
    ahead = checked_ahead(beliefs, new)
    segment, names = np.zeros(len(new), int), pd.Index(["total"])
    if by is not None:
        segment, names = as_labels(find(new, by, "the segment"))
    sums = np.zeros((len(names), len(beliefs.draws) * ahead.copies))
    for position, counts in ahead.simulate(rng):
        losses = rng.gamma(counts / cv**2, cv**2) if cv else counts
        np.add.at(sums, segment[position], losses * severity[position, None])
    return Totals(pd.DataFrame(sums.T, columns=names.rename(by)))
