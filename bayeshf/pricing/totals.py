"""The total of a portfolio, by simulation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, sum_by
from bayeshf.core.budgets import total_draws
from bayeshf.data.columns import column_names, find
from bayeshf.data.labels import as_labels
from bayeshf.errors import Note, pass_on
from bayeshf.pricing.expected import cover_of, with_experience
from bayeshf.pricing.rules import Pricing
from bayeshf.results import periods
from bayeshf.results.base import as_html_view, as_text_view
from bayeshf.results.distributions import tails
from bayeshf.results.forecaster import Forecaster
from bayeshf.results.projection import path_copies, simulate_rows
from bayeshf.severity.severity import assumed_limit


@dataclass(frozen=True, eq=False, repr=False)
class Totals:
    """Simulated totals.

    Attributes
    ----------
    draws
        One row a simulation and one column a segment.
    large
        With a fitted severity, the part of `draws` that is excess over each row's threshold.
    warnings
        What the totals leave out or assume. Each was also issued as a `FitWarning`.
    """

    draws: pd.DataFrame
    large: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return as_text_view("Totals, with VaR and TVaR at 99%", self.summary(), self.warnings)

    def _repr_html_(self) -> str:
        return as_html_view("Totals, with VaR and TVaR at 99%", self.summary(), self.warnings)

    def summary(self, level: float = 0.99) -> pd.DataFrame:
        """Mean, standard deviation, VaR and TVaR at `level`, by segment.

        TVaR = VaR + E(total − VaR)⁺ / (1 − level), which stays right when totals are tied. With a
        fitted severity, the mean is also split into `ordinary_cost` and `large_loading`.

        Parameters
        ----------
        level : float
            The level of VaR and TVaR.

        Returns
        -------
        DataFrame
            By segment: `mean`, `sd`, `VaR` and `TVaR`.

        Examples
        --------
        >>> risk = fit.total(renewals, severity, random_seed=1).summary(0.995)
        >>> bool((risk.TVaR > risk.VaR).all())
        True
        """
        tails(level)
        draws = self.draws
        var = pd.Series(np.quantile(draws, level, axis=0, method="inverted_cdf"), draws.columns)
        tvar = var + (draws - var).clip(lower=0).mean() / (1 - level)
        table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "VaR": var, "TVaR": tvar})
        if self.large is None:
            return table
        return table.assign(
            ordinary_cost=(draws - self.large).mean(), large_loading=self.large.mean()
        )


def totals(
    forecaster: Forecaster,
    new: pd.DataFrame,
    pricing: Pricing,
    by: str | Sequence[str] | None,
    rng: np.random.Generator,
) -> Totals:
    cover = cover_of(forecaster, new, pricing)
    new, costs = cover.lines.rows, with_experience(forecaster, cover, pricing)
    future, most = (
        forecaster.future(new),
        total_draws(forecaster.summary.rows, forecaster.draws.matched),
    )
    mixed = forecaster.draws.for_mixing(most)
    segment, names = _segments(new, column_names(by, "by"))
    sums = np.zeros((2, len(names), len(mixed) * path_copies(mixed)))

    def by_segment(position: Array, counts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        present, which = np.unique(segment[position], return_inverse=True)
        losses = costs.draw(rng, position, counts)
        return present, np.array([sum_by(part, which, len(present)) for part in losses])

    for present, losses in simulate_rows(future, mixed, rng, by_segment):
        sums[:, present] += losses
    attritional, large = sums
    notes = (*periods.swings(forecaster), *_assumptions(pricing))
    pass_on(notes)
    draws, excess = (pd.DataFrame(v.T, columns=names) for v in (attritional + large, large))
    return Totals(draws, None if pricing.model is None else excess, notes)


def _segments(rows: pd.DataFrame, by: tuple[str, ...]) -> tuple[Array, pd.Index]:
    """Each row's segment, and the names of the combinations that occur."""
    if not by:
        return np.zeros(len(rows), int), pd.Index(["total"])
    codes, levels = zip(*(as_labels(find(rows, name, "the segment")) for name in by), strict=True)
    if len(by) == 1:
        return codes[0], levels[0].rename(by[0])
    combinations, segment = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    return segment, pd.MultiIndex(levels, combinations.T, names=by)


def _assumptions(pricing: Pricing) -> Iterator[Note]:
    if pricing.model is not None:
        if pricing.model.spec.listing.limit is None:
            yield assumed_limit(pricing.model.spec.listing)
    elif pricing.severity != 1 and not pricing.severity_cv:
        yield Note.of(
            "fixed-costs",
            "Every claim has a fixed cost here, so this total leaves out the spread of "
            "amounts, and its interval, VaR and TVaR are too narrow. Fit the amounts with "
            "hf.Severity, or give severity_cv.",
        )
