"""A fitted model, and everything that can be asked of it."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeshf.cluster import on_new_rows, whole_panel
from bayeshf.core.sharing import methods_keeping_filters
from bayeshf.data.columns import as_table
from bayeshf.data.panel.horizon import next_periods
from bayeshf.errors import Note, pass_on
from bayeshf.inference.counts import CountSpecification
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.pricing import predictions, tariff
from bayeshf.pricing.extrapolation import warn_if_it_matters
from bayeshf.pricing.premiums import premiums_of, priced
from bayeshf.pricing.rules import Pricing
from bayeshf.pricing.totals import Totals, totals
from bayeshf.results import (
    credibility,
    effects,
    forecast,
    netcdf,
    states,
    storage,
    trees,
    updating,
)
from bayeshf.results.base import FitBase
from bayeshf.results.forecaster import Forecaster
from bayeshf.severity.fit import SeverityFit
from bayeshf.severity.payments import LayerEnds
from bayeshf.terms.parameters import Parameters

if TYPE_CHECKING:
    import arviz as az

type Seed = int | np.random.Generator | None


@methods_keeping_filters
class Fit[Model](FitBase):
    """The result of `Model.fit`, `Model.from_idata`, `Fit.update` or `load`.

    Wherever a method takes new rows, `extrapolation="clip"` holds each numeric covariate within its
    fitted range. The time column and offsets are never held, and the row is flagged all the same.

    Attributes
    ----------
    model : Model
    warnings : list of str
        What to know before relying on the fit. Each was also issued as a `FitWarning`.
    """

    def __init__(
        self,
        model: Model,
        spec: CountSpecification,
        tree: xr.DataTree,
        notes: list[Note],
        forecaster: Forecaster,
    ) -> None:
        self.model, self.spec, self.tree = model, spec, tree
        self.warnings, self.forecaster = notes, forecaster

    def _posterior(self) -> tuple[xr.DataTree, Parameters]:
        return self.tree, self.spec.parameters_of(self.tree)

    def _contents(self) -> netcdf.Contents:
        return contents(self, self.idata)

    # Estimates

    @cached_property
    def idata(self) -> xr.DataTree:
        """The ArviZ DataTree: posterior, data, and the log-likelihood by entity.

        The log-likelihood is left out where it would pass 200 MB. `loo` does not need it.
        """
        if self.spec.panels.local:
            trees.add_data(self.spec, self.tree)
        return self.tree

    @property
    def params(self) -> dict[str, Any]:
        """Posterior means or estimates: `eta` (a Series), `beta0`, `p` and `q` where free.

        The dispersion, and each pooled term with its scale, are there if the model has them.
        """
        found: dict[str, Any] = {"eta": pd.Series(name="eta", dtype=float)}
        parameters, values = (
            self.spec.parameters_of(self.tree),
            self.spec.draws_of(self.tree).values,
        )
        ingredients = {name for each in parameters.derived for name in each.inputs}
        for each in parameters:
            if each.name not in ingredients:
                mean = values[each.name].mean(axis=0)
                found[each.name] = (
                    pd.Series(mean, list(each.labels), name=each.name) if each.dim else float(mean)
                )
        return found

    def effects(self, term: str, level: float = 0.9) -> pd.DataFrame:
        """What a random effect, a smooth or the calendar walk multiplies the rate by.

        Parameters
        ----------
        term : str
            `"calendar"` for each period against the first; a random effect's column for each level
            against the typical one; the entity's column for each permanent factor; or a smooth such
            as `"s(Age)"`, against its mean over the rows.
        level : float
            The probability that each interval holds.

        Returns
        -------
        DataFrame
            `relativity`, `lower` and `upper`, and on the log scale `effect` and `sd`. With lines,
            the line comes first in the index.

        Examples
        --------
        >>> fit.effects("calendar").relativity.iloc[0].item()
        1.0
        """
        return effects.effects(self.forecaster, term, level)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, for `"mle"` and `"two-step"`."""
        if self.method not in POINT_METHODS:
            raise ValueError(
                'loglik, aic and bic belong to "mle" and "two-step" fits. Use fit.loo() instead.'
            )
        return float(self.tree.attrs["loglik"])

    @property
    def aic(self) -> float:
        """−2 loglik + 2 k, where k counts every free parameter, on its boundary or not."""
        return -2 * self.loglik + 2 * int(self.tree.attrs["parameters"])

    @property
    def bic(self) -> float:
        """−2 loglik + k log n, where n counts the observed rows."""
        penalty = float(np.log(self.spec.summary.rows))
        return -2 * self.loglik + penalty * int(self.tree.attrs["parameters"])

    def loo(self, correct: str | None = None, random_seed: Seed = None) -> "az.ELPDData":
        """Leave-one-entity-out cross-validation. An entity is left out with all its lines.

        Parameters
        ----------
        correct : {"moment-match", "refit"}, optional
            How to compute again the entities whose Pareto k is too high.
        random_seed : int or Generator, optional
            Makes the result repeatable.

        Returns
        -------
        arviz.ELPDData
            As from `az.loo`, with one term for each entity.

        Examples
        --------
        >>> int(fit.loo().n_data_points) == rows[rows.Period < 2011].Policy.nunique()
        True
        """
        from bayeshf.results.loo import corrected  # ArviZ takes a second to import

        return (
            self._loo
            if correct is None
            else corrected(self.spec, self.tree, self._loo, correct, random_seed)
        )

    @cached_property
    def _loo(self) -> "az.ELPDData":
        from bayeshf.results.loo import psis_loo

        return psis_loo(self.spec, self.tree)

    # Later periods

    def future(self, horizon: int = 1) -> pd.DataFrame:
        """The rows of the next periods, for the entities of the last one.

        Each keeps its last covariates and exposure. A `FitWarning` names any that have changed
        within entities, whose later values are yours to fill in.

        Parameters
        ----------
        horizon : int
            How many periods to make.

        Returns
        -------
        DataFrame
            Rows to forecast, by entity and period. Periods are written as the fitted ones were.

        Examples
        --------
        >>> table = pd.DataFrame({"Month": ["2024-11", "2024-12"], "Sold": [4, 6]})
        >>> model = hf.Model("Sold ~ 1", table, entity=None, time="Month", variance="shared")
        >>> model.fit("laplace", random_seed=1).future(2).Month.tolist()
        ['2025-01', '2025-02']
        """
        forecaster = self.forecaster
        return next_periods(forecaster.schema, forecaster.panels, forecaster.span, horizon)

    def forecast(
        self,
        new: pd.DataFrame,
        level: float = 0.9,
        *,
        extrapolation: str = "flag",
        quantiles: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """The predictive distribution of each row's count, with parameter uncertainty.

        Over several periods, the earlier ones' counts are integrated out. A period without a row
        is a gap, so give a row for every period up to the last that you need, as `future` does.

        Parameters
        ----------
        new : DataFrame
            Rows of later periods, for known or new entities, with covariates and exposure. Counts
            are not read.
        level : float
            The probability that each interval holds.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.
        quantiles : list of float, optional
            Further quantiles of each count. Those of 0.1 and 0.5 are the columns `q0.1` and `q0.5`.

        Returns
        -------
        DataFrame
            With the index of `new`: the entity and time, `prior_mean` (the a priori claims λ), the
            experience `factor`, `mean` (their product), `sd`, `lower` and `upper` (which hold at
            least `level`), `p_zero`, and `extrapolated` (a covariate is outside its fitted range,
            or a random effect's level is new). `attrs["new_entities"]` counts the ids that the fit
            has not seen.

        Examples
        --------
        >>> table = fit.forecast(renewals)
        >>> bool((table.prior_mean * table.factor - table["mean"]).abs().max() < 1e-9)
        True
        """
        forecaster = self.forecaster.extrapolating(extrapolation)
        levels = forecast.checked_quantiles(quantiles)
        return on_new_rows(forecaster, forecast.forecast, new, level, levels)

    def score(self, new: pd.DataFrame, *, extrapolation: str = "flag") -> pd.Series:
        """How the forecast of later rows did against their counts.

        Parameters
        ----------
        new : DataFrame
            Rows of later periods, with their counts.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.

        Returns
        -------
        Series
            `rmse`, `mae`, `poisson_deviance` and `crps` are means over rows, and lower is better.
            `log_score` is a sum, and higher is better.

        Examples
        --------
        >>> errors = later.Claims - fit.forecast(later)["mean"]
        >>> bool(abs(fit.score(later).mae - errors.abs().mean()) < 1e-9)
        True
        """
        forecaster = self.forecaster.extrapolating(extrapolation)
        sums = on_new_rows(forecaster, forecast.row_scores, new).assign(rows=1).sum()
        sums = sums.compute() if hasattr(sums, "compute") else sums
        return forecast.overall(sums, sums["rows"])

    def predict(
        self,
        new: pd.DataFrame | None = None,
        random_seed: Seed = None,
        *,
        observed: bool = False,
        var_names: str | Sequence[str] | None = None,
        severity: float | str | SeverityFit | None = None,
        severity_cv: float = 0.0,
        extrapolation: str = "flag",
        layer: LayerEnds | None = None,
    ) -> xr.DataTree:
        """A copy of `idata` with joint draws of rows, one for each draw of the posterior.

        Parameters
        ----------
        new : DataFrame, optional
            Rows of later periods, for known or new entities, with covariates and exposure. By
            default the fitted rows, each given its entity's earlier periods.
        random_seed : int or Generator, optional
            Makes the result repeatable.
        observed : bool
            Put the rows' own counts in `observed_data` and their draws in `posterior_predictive`,
            for `az.plot_ppc_*`. Those are then draws of the claims that have been reported. The
            fitted rows also get their one-step `log_likelihood`, for `az.loo_pit` and its kin.
        var_names : str or list of str, optional
            Any of the count's name, `"mean"`, `"factor"`, `"pure_premium"` and `"loss"`. The count
            and the loss are simulated, and the others are expectations given the draw. By default
            the count, and with a `severity` the two in money.
        severity : float, str or SeverityFit, optional
            The mean cost of a claim: a number, a column of `new`, or a fitted `Severity`.
        severity_cv : float
            With a number or a column, the coefficient of variation of gamma claims.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.
        layer : (start, stop), optional
            Pay each claim's part between the two, after its limit. Each is an amount or a column,
            and `stop` may be `None`.

        Returns
        -------
        xarray.DataTree
            With the draws in `predictions`, by chain, draw and row. Rows have their `entity`,
            `period` and any `line` as coordinates.

        Examples
        --------
        >>> tree = fit.predict(renewals, severity=severity, var_names="pure_premium")
        >>> tree.predictions["pure_premium"].sel(entity=renewals.Policy.iloc[0]).dims
        ('chain', 'draw')
        """
        count = self.spec.observed_name
        names = predictions.variables(count, var_names, priced=severity is not None)
        names |= {count: "count"} if observed else {}
        return predictions.predict(
            self.idata,
            self.forecaster.extrapolating(extrapolation),
            None if new is None else as_table(new),
            Pricing(1.0 if severity is None else severity, severity_cv, layer=layer),
            names,
            observed,
            np.random.default_rng(random_seed),
        )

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
        max_change: float | tuple[float | None, float | None] | None = None,
        rebalance: bool | str = False,
        extrapolation: str = "flag",
        expense: float = 0.0,
        commission: float = 0.0,
        min_premium: float = 0.0,
        layer: LayerEnds | None = None,
        adjust: Mapping[str, Mapping[Any, float]] | None = None,
        target_change: float | None = None,
    ) -> pd.DataFrame:
        """Each row's pure premium with an interval, and its premium under a principle.

        Parameters
        ----------
        new : DataFrame
            Rows of later periods. With lines, a row without the line's column is priced for all of
            them, and summed.
        severity : float, str or SeverityFit
            The mean cost of a claim: a number, a column of `new`, or a fitted `Severity`.
        severity_cv : float
            With a number or a column, the coefficient of variation of gamma claims. A fitted
            severity has its own spread.
        principle : {"expected-value", "standard-deviation", "quantile"}
            For a row's total loss S: (1 + loading) E S, or E S + loading sd(S), or the `quantile`
            of S.
        loading : float
            The margin for profit and risk.
        quantile : float
            The level of the quantile principle.
        min_factor : float, optional
            The lowest experience factor that is charged.
        max_factor : float, optional
            The highest experience factor that is charged.
        level : float
            The probability that each interval holds.
        current : str, optional
            The column of premiums now charged, for the same exposure. An empty one is new business.
        max_change : float or (down, up), optional
            The largest share by which a premium may move from the current one, such as 0.25 or
            `(-0.1, 0.2)`.
        rebalance : bool or "current"
            Multiply all premiums by one off-balance factor, within `max_change`. `True` restores
            the total before any cap, and `"current"` the total now charged.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.
        expense : float
            A fixed amount for each row with cover.
        commission : float
            The share of the premium that goes to commission: the premium is (loaded cost + expense)
            / (1 − commission).
        min_premium : float
            The least that a row with cover is charged. It prevails over `max_change`.
        layer : (start, stop), optional
            Pay each claim's part between the two, after its limit. Each is an amount or a column,
            and `stop` may be `None`.
        adjust : dict, optional
            Selected factors by column and level, as `{"Region": {"South": 0.95}}`. They multiply
            the premium before its caps. A level that is not named has 1.
        target_change : float, optional
            Rebalance, so that the renewed premiums' total is this share above the current one.

        Returns
        -------
        DataFrame
            With the index of `new`: the entity and time, `prior_mean`, `factor`, `expected_claims`,
            the mean claim `severity`, `pure_premium` with the `lower` and `upper` ends of the true
            expected loss, `loss_sd`, `capped_factor`, `premium` and `extrapolated`. A fitted
            severity adds the attritional `ordinary_cost` and the `large_loading`. With `current`
            come `unlimited_premium`, `current`, `change`, and whether it was `limited`. With
            `adjust` comes each row's `adjustment`.

        Examples
        --------
        >>> table = fit.premiums(renewals, severity, commission=0.2)
        >>> (table.premium / table.pure_premium).round(2).unique().tolist()
        [1.25]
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
            layer,
            adjust,
            target_change,
        )
        table = priced(self.forecaster.extrapolating(extrapolation), new, pricing, level)
        if isinstance(table, pd.DataFrame):
            self._warn_if_far_outside(new, pricing, extrapolation, table)
        return table

    def _warn_if_far_outside(
        self, new: Any, pricing: Pricing, extrapolation: str, table: pd.DataFrame | None = None
    ) -> None:
        if extrapolation == "flag" and self.forecaster.panels.local:
            warn_if_it_matters(self.forecaster, as_table(new), pricing, table)

    def total(
        self,
        new: pd.DataFrame,
        severity: float | str | SeverityFit = 1.0,
        *,
        severity_cv: float = 0.0,
        by: str | Sequence[str] | None = None,
        random_seed: Seed = None,
        extrapolation: str = "flag",
        layer: LayerEnds | None = None,
    ) -> Totals:
        """Simulate the total claims or loss of a book.

        All rows of a simulation share one draw of the parameters, and all rows of an entity its
        risk factor, so the total carries their dependence.

        Parameters
        ----------
        new : DataFrame
            Rows of later periods. With lines, a row without the line's column is priced for all of
            them, and summed.
        severity : float, str or SeverityFit
            The mean cost of a claim: a number, a column of `new`, or a fitted `Severity`.
        severity_cv : float
            With a number or a column, the coefficient of variation of gamma claims. A fitted
            severity has its own spread.
        by : str or list of str, optional
            Columns of segments, such as the line. Each combination gets its own total. With the
            entity's column, that is each entity's sum over a lead time.
        random_seed : int or Generator, optional
            Makes the result repeatable.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.
        layer : (start, stop), optional
            Pay each claim's part between the two, after its limit. Each is an amount or a column,
            and `stop` may be `None`.

        Returns
        -------
        Totals
            Its `summary(level)` gives VaR and TVaR, and its `warnings` say what it leaves out.

        Examples
        --------
        >>> fit.total(renewals, severity, random_seed=1).summary().columns[:4].tolist()
        ['mean', 'sd', 'VaR', 'TVaR']
        """
        pricing, rng = (
            Pricing(severity, severity_cv, layer=layer),
            np.random.default_rng(random_seed),
        )
        found = totals(
            self.forecaster.extrapolating(extrapolation), as_table(new), pricing, by, rng
        )
        self._warn_if_far_outside(new, pricing, extrapolation)
        return found

    def tariff(
        self,
        new: pd.DataFrame,
        severity: float | str | SeverityFit = 1.0,
        *,
        loading: float = 0.0,
        min_factor: float | None = None,
        max_factor: float | None = None,
        current: str | None = None,
        max_change: float | tuple[float | None, float | None] | None = None,
        rebalance: bool | str = False,
        extrapolation: str = "flag",
        expense: float = 0.0,
        commission: float = 0.0,
        min_premium: float = 0.0,
        adjust: Mapping[str, Mapping[Any, float]] | None = None,
        target_change: float | None = None,
    ) -> tariff.Tariff:
        """A base rate, relativities and experience factors that come to the total of `premiums`.

        Parameters
        ----------
        new : DataFrame
            Rows of later periods. With lines, a row without the line's column is priced for all of
            them, and summed.
        severity : float, str or SeverityFit
            The mean cost of a claim: a number, a column of `new`, or a fitted `Severity`.
        loading : float
            The margin for profit and risk.
        min_factor : float, optional
            The lowest experience factor that is charged.
        max_factor : float, optional
            The highest experience factor that is charged.
        current : str, optional
            The column of premiums now charged, for the same exposure. An empty one is new business.
        max_change : float or (down, up), optional
            The largest share by which a premium may move from the current one, such as 0.25 or
            `(-0.1, 0.2)`.
        rebalance : bool or "current"
            Multiply all premiums by one off-balance factor, within `max_change`. `True` restores
            the total before any cap, and `"current"` the total now charged.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.
        expense : float
            A fixed amount for each row with cover.
        commission : float
            The share of the premium that goes to commission: the premium is (loaded cost + expense)
            / (1 − commission).
        min_premium : float
            The least that a row with cover is charged. It prevails over `max_change`.
        adjust : dict, optional
            Selected factors by column and level, as `{"Region": {"South": 0.95}}`. They multiply
            the premium before its caps. A level that is not named has 1.
        target_change : float, optional
            Rebalance, so that the renewed premiums' total is this share above the current one.

        Returns
        -------
        Tariff
            It states its `gap` from `premiums`, and `save` writes it as a workbook or as JSON.

        Examples
        --------
        >>> list(fit.tariff(renewals, severity).relativities)[0]
        'EntityType'
        """
        forecaster, new = self.forecaster.extrapolating(extrapolation), as_table(new)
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
            adjust=adjust,
            target_change=target_change,
        )
        premiums = premiums_of(forecaster, new, pricing, None, with_counts=True)
        self._warn_if_far_outside(new, pricing, extrapolation, premiums.costs)
        return tariff.tariff(forecaster, new, premiums)

    def update(
        self,
        rows: pd.DataFrame,
        *,
        reported: Mapping[Any, float] | None = None,
        extrapolation: str = "flag",
    ) -> "Fit[Model]":
        """A new fit that has seen later periods, without sampling again.

        The draws of the parameters stay as they are. Each entity's Θ and permanent factor take in
        the new counts, and so do the levels of a calendar walk. A `FitWarning` says when the new
        rows would move the parameters enough to call for a refit.

        Parameters
        ----------
        rows : DataFrame
            Rows of later periods, with their counts.
        reported : dict, optional
            By period, the share of its claims that is reported so far, to allow for IBNR claims. It
            scales that period's exposure.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.

        Returns
        -------
        Fit
            The fit itself is left as it was.

        Examples
        --------
        >>> fit.update(later).states().Period.max().item()
        2011
        """
        before = self.forecaster.extrapolating(extrapolation)
        after, due = updating.update(self.spec, self.tree, before, as_table(rows), reported)
        pass_on(due)
        kept = [note for note in self.warnings if note.code != updating.REFIT_DUE]
        return Fit(self.model, self.spec, self.tree.copy(), kept + due, after)

    # What the model knows about a policy

    def states(
        self,
        kind: str = "filtered",
        level: float = 0.9,
        *,
        entities: Iterable[Any] | None = None,
        random_seed: Seed = 0,
    ) -> pd.DataFrame:
        """The risk factor of each entity in each period from its first row to its last.

        That is Θ, times the permanent factor if the model has one.

        Parameters
        ----------
        kind : {"filtered", "predicted", "smoothed"}
            Given the counts up to the period, those before it, or all.
        level : float
            The probability that each interval holds.
        entities : list, optional
            The ids to show. By default all.
        random_seed : int or Generator, optional
            Makes the result repeatable.

        Returns
        -------
        DataFrame
            By entity, any line, and period: the `count`, `prior_mean`, and the factor's `mean`,
            `sd`, `lower` and `upper`. Means and sds are exact, and smoothed intervals are
            simulated.

        Examples
        --------
        >>> fit.states(entities=["SIM0001"]).Policy.unique().tolist()
        ['SIM0001']
        """
        return states.states(self.forecaster, kind, level, entities, random_seed)

    def explain(self, new: pd.DataFrame, *, extrapolation: str = "flag") -> pd.DataFrame:
        """Each row's experience factor as a credibility average of its past periods and the prior.

        Parameters
        ----------
        new : DataFrame
            Rows of later periods, for known or new entities, with covariates and exposure. Counts
            are not read.
        extrapolation : {"flag", "clip"}
            Whether to hold each numeric covariate within its fitted range.

        Returns
        -------
        DataFrame
            One line for each `source`, indexed like the row that it explains. A row's weights add
            up to 1, and its `contribution` values add up to the forecast's `factor`. With a
            permanent factor, the source `"permanent"` is what lasts, and the periods are what is
            recent.

        Examples
        --------
        >>> float(fit.explain(renewals.head(1)).weight.sum().round(6))
        1.0
        """
        return credibility.explain(self.forecaster.extrapolating(extrapolation), as_table(new))

    def bonus_malus(
        self,
        rate: float | None = None,
        claims: Iterable[int] = range(5),
        periods: int = 5,
        claim_free: int = 0,
        *,
        line: Any = None,
    ) -> pd.DataFrame:
        """The experience factor after a period with claims, and in the claim-free ones that follow.

        Parameters
        ----------
        rate : float, optional
            The policy's a priori claims λ. By default the book's claims for each row.
        claims : list of int
            The numbers of claims in that period.
        periods : int
            How many periods to follow.
        claim_free : int
            How many claim-free periods came before.
        line : str, optional
            Which line of cover, if the model has several.

        Returns
        -------
        DataFrame
            The factor by the number of claims, and by the periods since.

        Examples
        --------
        >>> fit.bonus_malus(rate=0.5).iloc[:, 0].is_monotonic_increasing
        True
        """
        forecaster = self.forecaster
        return credibility.bonus_malus(forecaster, rate, claims, periods, claim_free, line)


def contents(fit: Fit[Any], tree: xr.DataTree | None = None) -> netcdf.Contents:
    """What a file holds of a fit. Without a `tree` it lacks the groups that `idata` makes again."""
    if tree is None:
        derived = "constant_data", "observed_data", "log_likelihood"
        tree = fit.tree.drop_nodes(derived, errors="ignore")
    history = whole_panel(fit.forecaster.panels)
    return storage.contents(fit.spec, tree, fit.warnings, history, fit.forecaster.draws)
