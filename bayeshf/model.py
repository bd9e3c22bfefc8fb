"""The model: a formula, a panel, a variance class and priors."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeshf.core.classes import check_ranges, variance_class
from bayeshf.data.panel import Panel, Roles
from bayeshf.errors import DataError
from bayeshf.fit import Fit
from bayeshf.inference.priors import Prior
from bayeshf.inference.problem import InMemory, Problem, Source
from bayeshf.inference.sampling import estimate, sampled_names

if TYPE_CHECKING:
    import pymc as pm


class Model:
    """Counts `Y ~ Poisson(exposure · exp(x η) · Θ)`, with a gamma risk factor Θ that drifts.

    Parameters
    ----------
    formula
        `"count ~ covariates"`, in formulaic's notation.
    data
        One row for each entity and period, in any order: a pandas or a Dask DataFrame. An absent
        row, an empty count, and zero exposure without claims all mean "not observed".
    entity, time, exposure
        Column names. `entity=None` is a single series; `exposure=None` is 1 in every row.
    variance
        `"independent"`, `"shared"`, `"increasing"`, `"decreasing"`, `"bounded"`, `"converging"`,
        `"constant"` or `"time-varying"`.
    priors
        Overrides, by name: `"beta0"`, `"p"`, `"q"`, `"q_sd"`, `"eta"` (every slope, for each
        standard deviation of its covariate), or a coefficient's name (on the user's scale).

    Raises
    ------
    DataError
        If the data is refused. The message names the column, example rows and the mend.

    Examples
    --------
    >>> import bayeshf as hf
    >>> data = hf.datasets.simulated_portfolio(300)
    >>> model = hf.Model("Claims ~ log(Coverage)", data, entity="Policy", time="Year")
    >>> model.coefficients
    ['Intercept', 'log(Coverage)']
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        entity: str | None,
        time: str,
        exposure: str | None = None,
        variance: str = "constant",
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        chosen, roles = variance_class(variance), Roles.of(formula, entity, time, exposure)
        source: Source
        if hasattr(data, "__dask_graph__"):
            from bayeshf.cluster.source import open_source

            source = open_source(formula, data, roles)
        else:
            source = InMemory(Panel.learn(formula, data, roles))
        self._problem = Problem(source, chosen, priors or {})

    @classmethod
    def _of(cls, problem: Problem) -> "Model":
        model = cls.__new__(cls)
        model._problem = problem
        return model

    def __repr__(self) -> str:
        data = self._problem.summary
        first, last = self._problem.schema.calendar.labels(data.steps[[0, -1]])
        return (
            f"<Model {self.formula!r}, {self.variance} variance: {data.rows:,} rows, "
            f"{data.entities:,} entities, {first} to {last}>"
        )

    @property
    def formula(self) -> str:
        return self._problem.schema.design.formula

    @property
    def variance(self) -> str:
        return self._problem.variance.name

    @property
    def coefficients(self) -> list[str]:
        """The names of η, in order."""
        return list(self._problem.names)

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """An ordinary PyMC model. Its rows are the observed ones, sorted by entity and period."""
        from bayeshf.inference.pymc_model import build

        return build(self._problem)

    def loglik(
        self,
        eta: ArrayLike | Mapping[str, float],
        beta0: float,
        p: float | None = None,
        q: ArrayLike | None = None,
    ) -> float:
        """The total log-likelihood, constants included.

        `eta` is in the order of `coefficients`, or labelled by them. Give p and q where the class
        leaves them free. For the time-varying class, `q` has one value a calendar step.
        """
        problem, names = self._problem, self.coefficients
        if isinstance(eta, Mapping) or (isinstance(eta, pd.Series) and eta.index.dtype.kind == "O"):
            if set(eta.keys()) != set(names):
                raise ValueError(f"`eta` is labelled {list(eta.keys())}, but needs {names}.")
            eta = [eta[name] for name in names]
        eta = np.atleast_1d(np.asarray(eta, float))
        if eta.shape != (len(names),) or not np.isfinite(eta).all():
            raise ValueError(f"`eta` needs one finite value for each of {names}, not {eta}.")
        given = dict(zip("pq", problem.variance.complete(p, q), strict=True))
        check_ranges(beta0, **given)
        steps = (len(problem.steps),) if problem.variance.by_step else ()
        if np.shape(given["q"]) not in ((), steps):
            raise ValueError(
                f"`q` needs {steps[0] if steps else 1} value(s), not {np.asarray(q).size}."
            )
        values = {"eta": eta, "beta0": beta0, **given, "q": np.broadcast_to(given["q"], steps)}
        draws = problem.draws({name: np.array([value], float) for name, value in values.items()})
        return float(problem.loglik(draws)[0])

    def fit(self, method: str = "nuts", **kwargs: Any) -> Fit:
        """Estimate the parameters. A fit that has not converged issues a `FitWarning`.

        Parameters
        ----------
        method
            `"nuts"`; `"laplace"` (an importance-corrected Gaussian, which takes `draws` and
            `random_seed`); `"mle"` (joint maximum likelihood); or `"two-step"` (the paper's).
        **kwargs
            For NUTS, any argument of `pm.sample`. The default is 4 chains of 1,000 draws. With only
            `draws`, `tune`, `chains`, `cores`, `target_accept`, `random_seed` and `progressbar`,
            PyMC's sampler runs on code that is already compiled, and starts at once.
        """
        return Fit._new(self, estimate(self._problem, method, kwargs))

    def from_idata(self, idata: xr.DataTree) -> Fit:
        """A fit from draws of `pymc_model`, such as `pm.sample()` returns."""
        problem = self._problem
        posterior = getattr(idata, "children", {}).get("posterior", {})
        wanted = sampled_names(problem)
        found = [
            n for n in ("eta", "beta0", "p", "q", "q_mean", "q_sd", "q_offset") if n in posterior
        ]
        mend = "Sample this model's own pymc_model."
        if set(found) != set(wanted):
            raise DataError(
                f"The posterior has {found}, but the {self.variance} class needs {wanted}. {mend}"
            )
        for dim, labels in problem.coords.items():
            if dim not in posterior.coords or posterior[dim].values.tolist() != labels:
                raise DataError(f"The posterior's {dim} labels are not {labels}. {mend}")
        observed = idata.children.get("observed_data", xr.DataTree()).get(problem.observed_name)
        if observed is not None and not np.array_equal(observed, problem.source.panel.count):
            raise DataError(f"The draws were sampled from other counts. {mend}")
        tree = idata.drop_nodes("log_likelihood", errors="ignore")
        tree.attrs = {"method": "nuts", **tree.attrs}
        return Fit._new(self, tree)
