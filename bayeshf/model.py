"""The model: a formula, a panel, a variance class and priors."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayeshf.cluster import learn_panels
from bayeshf.core.arrays import Array
from bayeshf.core.classes import check_ranges, variance_class
from bayeshf.core.sharing import methods_keeping_filters
from bayeshf.data.columns import column_names
from bayeshf.data.panel.cautions import warn_of_counts
from bayeshf.data.panel.learning import Request
from bayeshf.data.panel.rows import Roles
from bayeshf.errors import DataError, Note, pass_on
from bayeshf.fit import Fit
from bayeshf.inference.counts import CountSpecification
from bayeshf.inference.methods import estimate
from bayeshf.results import netcdf, storage, summaries
from bayeshf.results.base import as_html_view
from bayeshf.results.forecaster import Forecaster
from bayeshf.results.trees import adopted, as_tree
from bayeshf.severity import severity
from bayeshf.terms.base import DYNAMICS
from bayeshf.terms.priors import GivenPrior, Prior, as_priors, is_fixed

if TYPE_CHECKING:
    import pymc as pm


@methods_keeping_filters
class Model:
    """Claim counts with rating factors, and a risk factor for each entity that drifts over time.

    ::

        Y | U, Θ  ~ Poisson(λ U Θ),         λ = exposure · exp(x η)
        Θ | past  ~ Gamma(α, β),            α = β = beta0 at first
        α' = p q (α + Y) + q (1 − p) (β + λ U),    β' = q (β + λ U)
        log U     ~ Normal(−σ² / 2, σ),     one for each entity, for ever

    `formula` gives x. Each period, Θ keeps the share p of its distance from 1, and the share q of
    its precision; `variance` says how those two are tied. The permanent factor U is 1 unless the
    formula has `(1 | entity)`. Both Θ and U are integrated out, so there are few parameters.

    Parameters
    ----------
    formula : str
        `"count ~ covariates"`, in formulaic's notation. It may add smooths `s(x)`, tables `f(x)`
        that a prior of yours fills, `offset(...)`, and random effects `(1 | column)`, whose levels
        are partially pooled. With the entity's column, that is the permanent factor. `trend()`,
        `season(cycle)` and `fourier(cycle, k)` follow the periods, and need no column.
    data : DataFrame
        One row for each entity and period, in any order: a pandas, Polars, Arrow or Dask table. An
        absent row, an empty count, and zero exposure without claims all mean "not observed".
    entity : str or None
        The column of policy ids. `None` is a single series.
    time : str
        The column of periods.
    exposure : str, optional
        The column of exposures. By default 1 in every row.
    variance : str
        How Var(Θ) moves over time: `"independent"`, `"shared"`, `"increasing"`, `"decreasing"`,
        `"bounded"`, `"converging"`, `"constant"` or `"time-varying"`.
    priors : dict, optional
        By name: `"beta0"`, `"p"`, `"q"`, `"q_sd"`, `"eta"` (every slope, for each
        standard deviation of its covariate), a coefficient's name (on the user's scale),
        `"dispersion"`, or a learned scale as the summary names it, such as `"calendar_sd"`.
        Each is a `Prior`, a PyMC `.dist()`, a number that fixes the parameter, or a function that
        returns it from any PyMC code. A function gets the parameter's labels, if it has any: for
        `"f(x)"` the sorted values of x, and for `"eta"` the names of all coefficients.
    calendar : "random-walk", optional
        Adds a level for each period that all entities share. Without it, the intervals of a book's
        total are too narrow if anything hits all policies at once.
    dispersion : str, optional
        A one-sided formula, such as `"~ log(Coverage)"`, for log beta0 by entity.
    repeats : {"refuse", "shared"}
        `"shared"` lets several rows of an entity in one period share its Θ.
    period : {"year", "quarter", "month", "week", "day"}, optional
        By default it is found from the data.
    reported : dict, optional
        By period, the share of its claims that is reported so far, to allow for IBNR claims. It
        scales that period's exposure.
    line : str or list of str, optional
        The columns that name the line of cover. Each line has its own Θ, beta0 and coefficients.
        Add `(1 | entity)` to link an entity's lines.
    noise : bool
        Adds a white noise of variance v to each period's rate, so that Θ need not follow lumps.
        It suits long panels. The prior of v has the key `"noise"`.

    Raises
    ------
    DataError
        If the data is refused. The message names the column, example rows and how to fix it.

    References
    ----------
    Harvey and Fernandes (1989), Time series models for count or qualitative observations,
    *Journal of Business & Economic Statistics* 7.

    Ahn, Jeong, Lu and Wüthrich, *A Classification of Observation-Driven State-Space Count Models
    for Panel Data*.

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
        priors: Mapping[str, GivenPrior] | None = None,
        calendar: str | None = None,
        dispersion: str | None = None,
        repeats: str = "refuse",
        period: str | None = None,
        reported: Mapping[Any, float] | None = None,
        line: str | Sequence[str] | None = None,
        noise: bool = False,
    ) -> None:
        chosen, roles = variance_class(variance), Roles.of(formula, entity, time, exposure)
        request = Request(
            formula, roles, dispersion, repeats, period, reported, column_names(line, "line")
        )
        self.spec = CountSpecification(
            learn_panels(request, data), chosen, as_priors(priors), calendar, noise=noise
        )
        self.spec.try_priors()
        warn_of_counts(self.spec.schema, self.spec.summary, self.spec.panels)

    def __repr__(self) -> str:
        spec = self.spec
        data, time_axis = spec.summary, spec.schema.time_axis
        first, last = time_axis.labels(np.array([data.span[0], data.span[-1]]))
        terms = ", calendar walk" if spec.calendar else ""
        if spec.noise:
            terms += ", noise"
        if lines := spec.schema.design.lines:
            terms += f", {len(lines)} lines"
        if dispersion := spec.schema.design.dispersion:
            terms += f", dispersion {dispersion!r}"
        unit = f" by {time_axis.unit}" if time_axis.frequency or time_axis.period else ""
        return (
            f"<Model {self.formula!r}, {self.variance} variance{terms}: {data.rows:,} rows, "
            f"{data.entities:,} entities, {first} to {last}{unit}>"
        )

    def _repr_html_(self) -> str:
        lines = {
            each.name: [
                each.size,
                f"Normal(0, {each.scale})"
                if each.scale
                else ", ".join(dict.fromkeys(map(repr, each.priors))),
            ]
            for each in self.spec.parameters.free
        }
        return as_html_view(
            repr(self), pd.DataFrame.from_dict(lines, "index", columns=["values", "prior"])
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"spec": self.spec}

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self.spec.schema.design.formula

    @property
    def variance(self) -> str:
        """The name of the variance class."""
        return self.spec.variance.name

    @property
    def coefficients(self) -> list[str]:
        """The names of η, in order."""
        design = self.spec.schema.design
        return design.by_line(design.coefficients)

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """An ordinary PyMC model, for `pm.sample()` and predictive draws.

        Making it runs an optimiser, since the variables' transforms whiten the posterior at its
        mode. The counts are a `HarveyFernandes` variable, whose rate, beta0, p and q are graphs of
        the parameters. A compiled kernel stands in for its log-probability where it can.

        Its rows are the observed ones, sorted by entity, line and period, and its log-likelihood
        has one term for each entity. The covariates are compiled in, so `pm.set_data` cannot change
        them: for new rows use `from_idata`, and then `Fit.predict` or `Fit.forecast`. The
        `constant_data` of its draws has each row's entity and period.
        """
        from bayeshf.inference.pymc_model import build

        return build(self.spec)

    def loglik(
        self,
        eta: ArrayLike | Mapping[str, float],
        beta0: ArrayLike | Mapping[str, float],
        p: float | None = None,
        q: ArrayLike | None = None,
        *,
        terms: Mapping[str, ArrayLike] | None = None,
    ) -> float:
        """The total log-likelihood at given parameters, constants included.

        Parameters
        ----------
        eta : array or dict
            In the order of `coefficients`, or labelled by them. With lines, also once for all.
        beta0 : float, array or dict
            One for all lines, or one for each.
        p : float, optional
            Where the class leaves it free.
        q : float or array, optional
            Where the class leaves it free. The time-varying class has one for each calendar step.
        terms : dict, optional
            The values of any further terms, named as in `Fit.params`, such as `{"Policy_sd": 0.7}`.

        Returns
        -------
        float

        Examples
        --------
        >>> table = pd.DataFrame({"Year": [1, 2], "Claims": [0, 3]})
        >>> model = hf.Model("Claims ~ 1", table, entity=None, time="Year")
        >>> round(model.loglik([0.0], beta0=1.5, p=0.7), 2)
        -3.94
        """
        spec, design = self.spec, self.spec.schema.design
        eta = _in_order("eta", eta, list(design.coefficients), self.coefficients)
        beta0 = _in_order("beta0", beta0, ["beta0"], design.line_labels or ["beta0"])
        fixed = {
            k: v.parameters["c"]
            for k, v in spec.given.items()
            if isinstance(v, Prior) and is_fixed(v) and k in spec.variance.free
        }
        p, q = fixed.get("p") if p is None else p, fixed.get("q") if q is None else q
        given = dict(zip("pq", spec.variance.complete(p, q), strict=True))
        check_ranges(beta0, **given)
        steps = (len(spec.terms.risk.steps),) if spec.variance.by_step else ()
        if np.shape(given["q"]) not in ((), steps):
            raise ValueError(
                f"`q` needs {steps[0] if steps else 1} value(s), not {np.asarray(q).size}."
            )
        values = {"eta": eta, "beta0": beta0, **given, "q": np.broadcast_to(given["q"], steps)}
        needed = {p.name: p.size for p in spec.unpooled() if p.part and p.name not in values}
        found = {name: np.ravel(value) for name, value in (terms or {}).items()}
        if {name: value.size for name, value in found.items()} != needed:
            wanted = ", ".join(f"{size} for {name!r}" for name, size in needed.items())
            raise ValueError(
                f"`terms` needs these numbers of values, and nothing else: {wanted}."
                if needed
                else "This model has no further terms. Leave `terms` out."
            )
        for name in spec.parameters.of_part("permanent_sd"):
            (found[name],) = found[name]
            if not 0 <= found[name] < np.inf:
                raise ValueError(f"{name} must be 0 or more, not {found[name]}.")
        if "noise" in found and not ((found["noise"] >= 0) & (found["noise"] < np.inf)).all():
            raise ValueError(f"noise must be 0 or more, not {found['noise']}.")
        draws = spec.draws({name: np.array([v], float) for name, v in (values | found).items()})
        return float(spec.loglik(draws)[0])

    def fit(self, method: str = "nuts", **kwargs: Any) -> Fit["Model"]:
        """Estimate the parameters. A fit that has not converged issues a `FitWarning`.

        Parameters
        ----------
        method : {"nuts", "laplace", "mle", "two-step"}
            NUTS; an importance-corrected Gaussian, which takes `draws` and `random_seed`; joint
            maximum likelihood; or the paper's regression followed by the dynamics.
        **kwargs
            For NUTS, any argument of `pm.sample`. The default is 4 chains of 1,000 draws. With only
            `draws`, `tune`, `chains`, `cores`, `target_accept`, `random_seed`, `progressbar` and
            `quiet`, PyMC's sampler runs on code that is already compiled, and starts at once. Any
            other argument goes to `pm.sample` on `pymc_model`, which first compiles its graph.

        Returns
        -------
        Fit

        Examples
        --------
        >>> data = hf.datasets.simulated_portfolio(300)
        >>> model = hf.Model("Claims ~ log(Coverage)", data, entity="Policy", time="Year")
        >>> model.fit("mle").converged
        True
        """
        return self._checked(estimate(self.spec, method, kwargs))

    def from_idata(self, idata: xr.DataTree) -> Fit["Model"]:
        """A fit from draws of `pymc_model`, such as `pm.sample()` returns.

        Parameters
        ----------
        idata : xarray.DataTree
            What `pm.sample()` has returned, or its posterior: also thinned, sliced, stacked or one
            chain. Draws of another model are refused, and any further variables are named.

        Returns
        -------
        Fit

        Examples
        --------
        >>> fit.model.from_idata(fit.idata).params["p"] == fit.params["p"]
        True
        """
        spec, fix = self.spec, "Sample this model's own pymc_model."
        idata = as_tree(idata)
        posterior = idata["posterior"]
        wanted = list(spec.parameters.declared)
        found = [name for name in dict.fromkeys([*wanted, *DYNAMICS]) if name in posterior]
        if found != wanted:
            raise DataError(
                f"The posterior has {found}, but the {self.variance} class needs {wanted}. {fix}"
            )
        tree, passed_over = adopted(spec, idata)
        return self._checked(tree.drop_nodes("log_likelihood", errors="ignore"), passed_over)

    def _checked(self, tree: xr.DataTree, passed_over: Sequence[Note] = ()) -> Fit["Model"]:
        spec, parameters = self.spec, self.spec.parameters_of(tree)
        parameters.check(tree["posterior"])
        notes = [
            *passed_over,
            *summaries.failures(tree, parameters),
            *summaries.weaknesses(spec, tree),
        ]
        pass_on(notes)
        return Fit(self, spec, tree, notes, Forecaster.of(spec, tree))


def _in_order(name: str, given: Any, of_one_line: list[str], of_all: list[str]) -> Array:
    """Values for each of `of_all`, given in order or by label, or once for all lines."""
    if isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and given.index.dtype.kind == "O"
    ):
        labels = of_one_line if set(given.keys()) == set(of_one_line) else of_all
        if set(given.keys()) != set(labels):
            raise ValueError(f"`{name}` is labelled {list(given.keys())}, but needs {of_all}.")
        given = [given[label] for label in labels]
    values = np.atleast_1d(np.asarray(given, float))
    if values.shape not in ((len(of_one_line),), (len(of_all),)) or not np.isfinite(values).all():
        raise ValueError(f"`{name}` needs one finite value for each of {of_all}, not {values}.")
    return np.resize(values, len(of_all))


def load_file(path: str | PathLike[str]) -> Any:
    """A saved `Fit` or `SeverityFit`."""

    def restore(stored: netcdf.Contents, version: int) -> Any:
        if stored.settings.get("kind") == "severity":
            return severity.restore(stored, version)
        spec, notes, forecaster = storage.restore(stored, version)
        return Fit(model_of(spec), spec, stored.tree, notes, forecaster)

    return netcdf.read(path, restore)


def model_of(spec: CountSpecification) -> Model:
    """The model of a specification that exists already: one that was saved, or a study's."""
    model = Model.__new__(Model)
    model.spec = spec
    return model
