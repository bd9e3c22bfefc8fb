"""A fitted model, and everything that can be asked of it."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.amounts.severity import SeverityFit
from bayeshf.data.columns import as_table, is_lazy
from bayeshf.errors import DataError
from bayeshf.inference.parameters import Parameters
from bayeshf.inference.problem import InMemory
from bayeshf.pricing import changes, tariff
from bayeshf.pricing.premiums import Pricing, price
from bayeshf.pricing.totals import Totals, totals
from bayeshf.results import (
    credibility,
    forecast,
    netcdf,
    states,
    storage,
    updating,
)
from bayeshf.results.estimates import Estimates
from bayeshf.results.fitted import Fitted

if TYPE_CHECKING:
    import arviz as az

type Seed = int | np.random.Generator | None


class Fit[Model](Estimates):
    """The result of `Model.fit`, `Model.from_idata`, `Fit.update` or `load`.

    Wherever a method takes new rows, `extrapolation="clip"` holds each numeric covariate within its
    fitted range. The time column and offsets are never held, and the row is flagged all the same.

    Attributes
    ----------
    model : Model
    warnings : list of str
        What to know before relying on the fit. Each was also issued as a `FitWarning`.
    """

    def __init__(self, model: Model, fitted: Fitted) -> None:
        self.model, self.warnings, self._fitted = model, fitted.notes, fitted

    def _posterior(self) -> tuple[xr.DataTree, Parameters]:
        return self._fitted.tree, self._fitted.parameters

    def _contents(self) -> netcdf.Contents:
        return storage.contents(self._fitted)

    # Estimates

    @property
    def idata(self) -> xr.DataTree:
        """The ArviZ DataTree: posterior, data, and the log-likelihood by entity.

        The log-likelihood is left out where it would pass 200 MB. `loo` does not need it.
        """
        return self._fitted.idata

    @property
    def params(self) -> dict[str, Any]:
        """Posterior means or estimates: `eta` (a Series), `beta0`, `p` and `q` where free.

        The dispersion, and each pooled term with its scale, are there if the model has them.
        """
        found: dict[str, Any] = {"eta": pd.Series(name="eta", dtype=float)}
        parameters = self._fitted.parameters
        ingredients = {name for each in parameters.derived for name in each.inputs}
        for each in parameters:
            if each.name not in ingredients:
                mean = self._fitted.draws.values[each.name].mean(axis=0)
                found[each.name] = (
                    pd.Series(mean, list(each.labels), name=each.name) if each.dim else float(mean)
                )
        return found

    def effects(self, term: str, level: float = 0.9) -> pd.DataFrame:
        """What a pooled term multiplies the rate by: its `relativity`, with an interval.

        `term` is `"calendar"` (each period against the first), a pooled factor's name (each level
        against the typical one), or a smooth such as `"s(Age)"` (against its mean over the rows).
        `effect` and `sd` are on the log scale.
        """
        return self._fitted.effects(term, level)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, for `"mle"` and `"two-step"`."""
        if not self._fitted.point:
            raise ValueError(
                'loglik, aic and bic belong to "mle" and "two-step" fits. Use fit.loo() instead.'
            )
        return float(self._fitted.tree.attrs["loglik"])

    @property
    def aic(self) -> float:
        """−2 loglik + 2 k, where k counts every free parameter, on its boundary or not."""
        return -2 * self.loglik + 2 * int(self._fitted.tree.attrs["parameters"])

    @property
    def bic(self) -> float:
        """−2 loglik + k log n, where n counts the observed rows."""
        penalty = float(np.log(self._fitted.problem.summary.rows))
        return -2 * self.loglik + penalty * int(self._fitted.tree.attrs["parameters"])

    def loo(self, correct: str | None = None, random_seed: Seed = None) -> "az.ELPDData":
        """Leave-one-entity-out cross-validation, computed in chunks.

        `correct` is `"moment-match"` or `"refit"`, for the entities whose Pareto k is too high.
        """
        from bayeshf.results.loo import corrected  # ArviZ takes a second to import

        return (
            self._loo
            if correct is None
            else corrected(self._fitted, self._loo, correct, random_seed)
        )

    @cached_property
    def _loo(self) -> "az.ELPDData":
        from bayeshf.results.loo import psis_loo

        return psis_loo(self._fitted)

    # Later periods

    def forecast(
        self, new: pd.DataFrame, level: float = 0.9, *, extrapolation: str = "flag"
    ) -> pd.DataFrame:
        """The predictive distribution of each row's count, with parameter uncertainty.

        `new` has later periods of known or new entities, with covariates and exposure; its counts
        are never read. Where an entity has several rows, the earlier ones' counts are integrated
        out. A period without a row is a gap.

        Returns
        -------
        DataFrame
            With `new`'s index: entity, time, `prior_mean` (λ), `factor`, `mean` (their product),
            `sd`, `lower` and `upper` (holding at least `level`), `p_zero`, and `extrapolated`
            (a covariate is outside its fitted range, or a pooled level is new).
            `attrs["new_entities"]` counts the ids that the fit has not seen.
        """
        return by_row(self, forecast.forecast, new, extrapolation, level)

    def score(self, new: pd.DataFrame, *, extrapolation: str = "flag") -> pd.Series:
        """How the forecast of `new` did against its counts.

        `rmse`, `mae`, `poisson_deviance` and `crps` are averages over rows, and lower is better.
        `log_score` is a sum, and higher is better.
        """
        sums = by_row(self, forecast.row_scores, new, extrapolation).assign(rows=1).sum()
        sums = sums.compute() if hasattr(sums, "compute") else sums
        return forecast.overall(sums, sums["rows"])

    def predict(
        self, new: pd.DataFrame, random_seed: Seed = None, *, extrapolation: str = "flag"
    ) -> xr.DataTree:
        """A copy of `idata` with joint draws of `new`'s counts in its `predictions` groups."""
        name = self._fitted.problem.observed_name
        chains = self._fitted.tree["posterior"].sizes["chain"]
        rng = np.random.default_rng(random_seed)
        groups = forecast.predictions(
            self._fitted.beliefs(extrapolation), as_table(new), name, chains, rng
        )
        return self.idata.assign({name: xr.DataTree(data) for name, data in groups.items()})

    def premiums(
        self,
        new: pd.DataFrame,
        severity: float | str | SeverityFit,
        *,
        severity_cv: float = 0.0,
        principle: str = "expected-value",
        loading: float = 0.0,
        quantile: float = 0.95,
        min_factor: float | None = None,
        max_factor: float | None = None,
        level: float = 0.9,
        current: str | None = None,
        max_change: float | None = None,
        rebalance: bool | str = False,
        extrapolation: str = "flag",
        expense: float = 0.0,
        commission: float = 0.0,
        min_premium: float = 0.0,
    ) -> pd.DataFrame:
        """Each row's pure premium with an interval, and its premium under a principle.

        Parameters
        ----------
        severity, severity_cv
            The mean cost of a claim, as a number or a column of `new`. With a coefficient of
            variation, claims are gamma-distributed. A fitted `Severity` brings its own spread.
        principle
            `"expected-value"`: (1 + loading) E S. `"standard-deviation"`: E S + loading sd(S).
            `"quantile"`: the `quantile` of S. S is the row's total loss.
        min_factor, max_factor
            Caps on the experience factor. They move E S in `premium`, and leave its spread alone.
        current, max_change
            The column of premiums now charged, and the largest share by which one may move.
        rebalance
            Scale all premiums by one factor, within those limits. `True` restores the total that
            they had before any cap or limit, and `"current"` gives them the total of `current`.

        Returns
        -------
        DataFrame
            `lower` and `upper` bound the policy's true expected loss, λ Θ times the severity.
        """
        pricing = Pricing(
            severity,
            severity_cv,
            principle,
            loading,
            quantile,
            min_factor,
            max_factor,
            current,
            max_change,
            rebalance,
            expense,
            commission,
            min_premium,
        )
        return priced(self, new, pricing, extrapolation, level)

    def total(
        self,
        new: pd.DataFrame,
        severity: float | str | SeverityFit = 1.0,
        *,
        severity_cv: float = 0.0,
        by: str | None = None,
        random_seed: Seed = None,
        extrapolation: str = "flag",
    ) -> Totals:
        """Simulate the total claims or loss of `new`, overall or for each value of column `by`.

        All rows of a simulation share one parameter draw, so the total carries their dependence.
        The result's `summary(level)` gives VaR and TVaR, and its `warnings` say what it leaves out.
        """
        pricing, rng = Pricing(severity, severity_cv), np.random.default_rng(random_seed)
        return totals(self._fitted.beliefs(extrapolation), as_table(new), pricing, by, rng)

    def tariff(
        self,
        new: pd.DataFrame,
        severity: float | str | SeverityFit = 1.0,
        *,
        loading: float = 0.0,
        min_factor: float | None = None,
        max_factor: float | None = None,
        current: str | None = None,
        max_change: float | None = None,
        rebalance: bool | str = False,
        extrapolation: str = "flag",
        expense: float = 0.0,
        commission: float = 0.0,
        min_premium: float = 0.0,
    ) -> tariff.Tariff:
        """A base rate, relativities and experience factors that come to the total of `premiums`.

        The options are those of `premiums`. The result states its `gap` from them, and `save`
        writes it as a workbook whose formulas price each row of `new`.
        """
        beliefs, new = self._fitted.beliefs(extrapolation), as_table(new)
        pricing = Pricing(
            severity,
            loading=loading,
            min_factor=min_factor,
            max_factor=max_factor,
            current=current,
            max_change=max_change,
            rebalance=rebalance,
            expense=expense,
            commission=commission,
            min_premium=min_premium,
        )
        return tariff.tariff(
            beliefs, new, pricing, priced(self, new, pricing, extrapolation, 0.9, True)
        )

    def update(
        self,
        rows: pd.DataFrame,
        *,
        reported: Mapping[Any, float] | None = None,
        extrapolation: str = "flag",
    ) -> "Fit[Model]":
        """A new fit that has seen later periods, without sampling again.

        The parameter draws stay exactly as they are; each entity's Θ takes in the new counts. A
        `FitWarning` says when the new rows would move the parameters enough to call for a refit.
        With the calendar walk, each draw learns the new levels. `reported` is as for `Model`.
        """
        return Fit(
            self.model, updating.update(self._fitted, as_table(rows), extrapolation, reported)
        )

    # What the model knows about a policy

    def states(
        self,
        kind: str = "filtered",
        level: float = 0.9,
        *,
        entities: Iterable[Any] | None = None,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """Θ for each entity and period from its first row to its last, gaps included.

        `kind` is `"predicted"` (given earlier counts), `"filtered"` (and the period's own) or
        `"smoothed"` (given all). Means and sds are exact; smoothed intervals are simulated.
        """
        return states.states(self._fitted.beliefs(), kind, level, entities, random_seed)

    def explain(self, new: pd.DataFrame, *, extrapolation: str = "flag") -> pd.DataFrame:
        """Each row's factor as a credibility average of its past periods and the prior.

        There is one line for each `source`, indexed like the row that it explains. A row's
        `weight`s add up to 1, and its `contribution`s (weight times count / λ, or times 1 for the
        prior) add up to the forecast's `factor`.
        """
        return credibility.explain(self._fitted.beliefs(extrapolation), as_table(new))

    def bonus_malus(
        self,
        rate: float | None = None,
        claims: Iterable[int] = range(5),
        periods: int = 5,
        claim_free: int = 0,
        *,
        line: Any = None,
    ) -> pd.DataFrame:
        """The factor after a period with so many `claims`, and in the claim-free ones that follow.

        The policy has λ = `rate` (by default the portfolio's claims a row), and has been
        `claim_free` for that many periods before.
        """
        beliefs = self._fitted.beliefs()
        return credibility.bonus_malus(beliefs, rate, claims, periods, claim_free, line)


# For the package's own use.


def fitted_of(fit: Fit[Any]) -> Fitted:
    return fit._fitted


def by_row(
    fit: Fit[Any], function: Callable[..., pd.DataFrame], new: Any, extrapolation: str, *args: Any
) -> Any:
    """`function(beliefs, new, *args)`, here or partition by partition on a cluster."""
    fitted = fit._fitted
    if isinstance(fitted.problem.source, InMemory) and not is_lazy(new):
        return function(fitted.beliefs(extrapolation), as_table(new), *args)
    from bayeshf.cluster import rows  # Dask is optional

    return rows.by_row(fitted, extrapolation, function, new, *args)


def priced(
    fit: Fit[Any],
    new: Any,
    pricing: Pricing,
    extrapolation: str,
    level: float,
    with_counts: bool = False,
) -> Any:
    if pricing.rebalance and is_lazy(new):
        raise DataError("Rebalancing needs all rows in one process. Give new.compute().")
    table = by_row(fit, price, new, extrapolation, pricing, level, with_counts)
    return changes.rebalanced(table, pricing.rebalance, pricing.max_change, pricing.min_premium)
