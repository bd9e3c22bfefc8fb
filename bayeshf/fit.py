"""A fitted model, and everything that can be asked of it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.data.future import extend
from bayeshf.data.panel import Panel
from bayeshf.errors import warn
from bayeshf.inference.problem import InMemory
from bayeshf.inference.sampling import pooled
from bayeshf.results import credibility, diagnostics, forecast, states, storage
from bayeshf.results.groups import add_data_groups
from bayeshf.results.predictive import Beliefs
from bayeshf.results.premiums import Pricing, Totals, price, totals

if TYPE_CHECKING:
    import arviz as az

    from bayeshf.model import Model

type Seed = int | np.random.Generator | None


class Fit:
    """The result of `Model.fit`, `Model.from_idata`, `Fit.update` or `load`.

    Attributes
    ----------
    model : Model
    warnings : list of str
        What to know before relying on the fit. Each was also issued as a `FitWarning`.
    """

    def __init__(
        self, model: "Model", tree: xr.DataTree, notes: list[str], history: Panel | None = None
    ) -> None:
        self.model, self.warnings = model, notes
        self._problem, self._tree, self._history = model._problem, tree, history
        self._draws = pooled(self._problem, tree)

    @classmethod
    def _new(cls, model: "Model", tree: xr.DataTree) -> "Fit":
        fit = cls(model, tree, list(diagnostics.failures(tree)))
        fit.warnings += diagnostics.weaknesses(fit._problem, tree, fit._draws)
        for note in fit.warnings:
            warn(note)
        return fit

    def __repr__(self) -> str:
        notes = "".join(f"\nWarning: {note}" for note in self.warnings)
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"Fit by {self.method} of {self.model!r}\n{table}{notes}"

    @property
    def _beliefs(self) -> Beliefs:
        history = self._history or self._problem.source.panel
        span = range(int(history.step.min()), int(history.step.max()) + 1)
        return Beliefs(history, span, self._draws, self._problem.summary)

    def _by_row(self, function: Callable[..., pd.DataFrame], new: Any, *args: Any) -> Any:
        """`function(beliefs, new, *args)`, here or partition by partition on a cluster."""
        source = self._problem.source
        if isinstance(source, InMemory) and not hasattr(new, "__dask_graph__"):
            return function(self._beliefs, new, *args)
        from bayeshf.cluster.rows import by_row

        known = self._beliefs if isinstance(source, InMemory) else self._problem
        return by_row(known, self._draws, function, new, *args)

    # Estimates

    @property
    def method(self) -> str:
        return str(self._tree.attrs["method"])

    @property
    def converged(self) -> bool:
        """False if R-hat, ESS, divergences, Pareto k or the optimiser cast doubt on the result."""
        return not any(diagnostics.failures(self._tree))

    @cached_property
    def idata(self) -> xr.DataTree:
        """The ArviZ DataTree: posterior, data, and the log-likelihood by entity.

        The log-likelihood is left out where it would pass 200 MB. `loo` does not need it.
        """
        add_data_groups(self._tree, self._problem, self._draws)
        return self._tree

    @property
    def params(self) -> dict[str, Any]:
        """`eta` (a Series), `beta0`, and `p`, `q` where free: posterior means or estimates."""
        problem = self._problem
        means = {k: self._draws.values[k].mean(axis=0) for k in ("eta", *problem.variance.free)}
        index = {"eta": list(problem.names), "q": problem.coords.get("step")}
        return {k: pd.Series(v, index[k], name=k) if v.ndim else float(v) for k, v in means.items()}

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Each parameter's estimate, standard error (or posterior sd) and central interval.

        NUTS adds bulk ESS and R-hat. A point estimate on its boundary has no standard error.
        """
        return diagnostics.summary(self._tree, level)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, for `"mle"` and `"two-step"`."""
        if self.method not in diagnostics.POINT_METHODS:
            raise ValueError(
                'loglik, aic and bic belong to "mle" and "two-step" fits. Use fit.loo() instead.'
            )
        return float(self._tree.attrs["loglik"])

    @property
    def aic(self) -> float:
        """−2 loglik + 2 k, where k counts every free parameter, on its boundary or not."""
        return -2 * self.loglik + 2 * int(self._tree.attrs["parameters"])

    @property
    def bic(self) -> float:
        """−2 loglik + k log n, where n counts the observed rows."""
        penalty = float(np.log(self._problem.summary.rows))
        return -2 * self.loglik + penalty * int(self._tree.attrs["parameters"])

    def loo(self, correct: str | None = None, random_seed: Seed = None) -> "az.ELPDData":
        """Leave-one-entity-out cross-validation, computed in chunks.

        `correct` is `"moment-match"` or `"refit"`, for the entities whose Pareto k is too high.
        """
        from bayeshf.results.loo import corrected

        if correct is None:
            return self._loo
        return corrected(self._problem, self._tree, self._draws, self._loo, correct, random_seed)

    @cached_property
    def _loo(self) -> "az.ELPDData":
        from bayeshf.results.loo import psis_loo

        if self.method in diagnostics.POINT_METHODS:
            raise ValueError(
                f"LOO needs posterior draws, and this fit is by {self.method}. "
                'Compare its aic or bic, or fit with method="nuts" or "laplace".'
            )
        return psis_loo(self._problem, self._tree, self._draws)

    # Later periods

    def forecast(self, new: pd.DataFrame, level: float = 0.9) -> pd.DataFrame:
        """The predictive distribution of each row's count, with parameter uncertainty.

        `new` has later periods of known or new entities, with covariates and exposure; its counts
        are never read. Where an entity has several rows, the earlier ones' counts are integrated
        out. A period without a row is a gap.

        Returns
        -------
        DataFrame
            With `new`'s index: entity, time, `prior_mean` (λ), `factor`, `mean` (their product),
            `sd`, `lower` and `upper` (holding at least `level`), `p_zero`, and `extrapolated`
            (a covariate is outside its fitted range).
        """
        return self._by_row(forecast.forecast, new, level)

    def score(self, new: pd.DataFrame) -> pd.Series:
        """How the forecast of `new` did against its counts.

        `rmse`, `mae`, `poisson_deviance` and `crps` are averages over rows, and lower is better.
        `log_score` is a sum, and higher is better.
        """
        sums = self._by_row(forecast.row_scores, new).assign(rows=1).sum()
        sums = sums.compute() if hasattr(sums, "compute") else sums
        return forecast.overall(sums, sums["rows"])

    def predict(self, new: pd.DataFrame, random_seed: Seed = None) -> xr.DataTree:
        """A copy of `idata` with joint draws of `new`'s counts in its `predictions` groups."""
        name, chains = self._problem.observed_name, self._tree["posterior"].sizes["chain"]
        rng = np.random.default_rng(random_seed)
        groups = forecast.predictions(self._beliefs, new, name, chains, rng)
        return self.idata.assign({name: xr.DataTree(data) for name, data in groups.items()})

    def premiums(
        self,
        new: pd.DataFrame,
        severity: float | str,
        *,
        severity_cv: float = 0.0,
        principle: str = "expected-value",
        loading: float = 0.0,
        quantile: float = 0.95,
        min_factor: float | None = None,
        max_factor: float | None = None,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Each row's pure premium with an interval, and its premium under a principle.

        Parameters
        ----------
        severity, severity_cv
            The mean cost of a claim, as a number or a column of `new`. With a coefficient of
            variation, claims are gamma-distributed.
        principle
            `"expected-value"`: (1 + loading) E S. `"standard-deviation"`: E S + loading sd(S).
            `"quantile"`: the `quantile` of S. S is the row's total loss.
        min_factor, max_factor
            Caps on the experience factor. They move E S in `premium`, and leave its spread alone.

        Returns
        -------
        DataFrame
            `lower` and `upper` bound the policy's true expected loss, λ Θ times the severity.
        """
        caps = min_factor, max_factor
        pricing = Pricing(severity, severity_cv, principle, loading, quantile, *caps)
        return self._by_row(price, new, pricing, level)

    def total(
        self,
        new: pd.DataFrame,
        severity: float | str = 1.0,
        *,
        severity_cv: float = 0.0,
        by: str | None = None,
        random_seed: Seed = None,
    ) -> Totals:
        """Simulate the total claims or loss of `new`, overall or for each value of column `by`.

        All rows of a simulation share one parameter draw, so the total carries their dependence.
        The result's `summary(level)` gives VaR and TVaR.
        """
        pricing, rng = Pricing(severity, severity_cv), np.random.default_rng(random_seed)
        return totals(self._beliefs, new, pricing, by, rng)

    def update(self, rows: pd.DataFrame) -> "Fit":
        """A new fit that has seen later periods, without sampling again.

        The parameter draws stay exactly as they are; each entity's Θ takes in the new counts. A
        `FitWarning` says when the new rows would move the parameters enough to call for a refit.
        """
        before = self._beliefs
        history = extend(before.history, before.span, rows)
        due = list(diagnostics.staleness(replace(before, history=history), self._problem))
        for note in due:
            warn(note)
        kept = [note for note in self.warnings if not note.startswith("A refit is due")]
        return Fit(self.model, self._tree.copy(), kept + due, history)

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
        return states.states(self._beliefs, kind, level, entities, random_seed)

    def explain(self, new: pd.DataFrame) -> pd.DataFrame:
        """Each row's factor as a credibility average of its past periods and the prior.

        There is one line for each `source`, indexed like the row that it explains. A row's
        `weight`s add up to 1, and its `contribution`s (weight times count / λ, or times 1 for the
        prior) add up to the forecast's `factor`.
        """
        return credibility.explain(self._beliefs, new)

    def bonus_malus(
        self,
        rate: float | None = None,
        claims: Iterable[int] = range(5),
        periods: int = 5,
        claim_free: int = 0,
    ) -> pd.DataFrame:
        """The factor after a period with so many `claims`, and in the claim-free ones that follow.

        The policy has λ = `rate` (by default the portfolio's claims a row), and has been
        `claim_free` for that many periods before.
        """
        data = self._problem.summary
        rate = max(data.claims, 0.5) / data.rows if rate is None else rate
        return credibility.bonus_malus(self._beliefs, rate, claims, periods, claim_free)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, for `load` or ArviZ. It holds the columns that the model uses."""
        history = self._history or self._problem.source.gather()
        storage.write(path, storage.Stored(self._problem, history, self.idata, self.warnings))


def load(path: str | PathLike[str]) -> Fit:
    """Open a saved fit. No code in the file is run.

    Raises
    ------
    DataError
        If the file is damaged, is not a fit, or comes from a newer version.
    """
    from bayeshf.model import Model

    problem, history, tree, notes = storage.read(path)
    return Fit(Model._of(problem), tree, notes, history)
