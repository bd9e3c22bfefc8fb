"""Leave-one-entity-out cross-validation, in chunks, as ArviZ objects."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from bayeshf.core.arrays import Array, threaded
from bayeshf.core.sharing import silenced
from bayeshf.data.labels import plain
from bayeshf.inference.counts import CountSpecification
from bayeshf.inference.importance import GOOD_K, leave_out
from bayeshf.inference.methods import estimate
from bayeshf.inference.specification import POINT_METHODS
from bayeshf.likelihood.entities import (
    chunk_loglik,
    distinct_histories,
    entity_loglik,
    loglik_chunks,
)
from bayeshf.terms.draws import Draws

CORRECTIONS = ("moment-match", "refit")


def _efficiency(tree: xr.DataTree) -> float:
    """The mean effective sample size over the number of draws, as `az.loo` takes it."""
    posterior = tree["posterior"].to_dataset()
    if posterior.sizes["chain"] == 1:
        return 1.0
    sizes = az.ess(posterior, method="mean").values()
    mean = np.nanmean(np.concatenate([size.values.ravel() for size in sizes]))
    return float(mean / posterior.sizes["chain"] / posterior.sizes["draw"])


def psis_loo(spec: CountSpecification, tree: xr.DataTree) -> az.ELPDData:
    """What `az.loo` gives, without holding draws times entities in memory."""
    if (method := tree.attrs["method"]) in POINT_METHODS:
        raise ValueError(
            f"LOO needs posterior draws, and this fit is by {method}. "
            'Compare its aic or bic, or fit with method="nuts" or "laplace".'
        )
    panel, draws, efficiency = spec.panel, spec.draws_of(tree), _efficiency(tree)
    examples, inverse = distinct_histories(panel, draws)
    elpd, fitted, k = scores = np.empty((3, len(examples)))

    def fill(members: Array) -> None:
        scores[:, members] = leave_out(chunk_loglik(panel, draws, examples[members]), efficiency)

    list(threaded(fill, loglik_chunks(panel, draws, examples)))
    coords = {"entity": plain(panel.ids)}
    elpd_i, penalty, pareto_k = (xr.DataArray(x[inverse], coords) for x in (elpd, fitted - elpd, k))
    return _result(elpd_i, penalty, pareto_k, len(draws))


def _result(elpd: xr.DataArray, penalty: xr.DataArray, k: xr.DataArray, draws: int) -> az.ELPDData:
    good_k = min(1 - 1 / np.log10(draws), GOOD_K)
    return az.ELPDDataLOO(
        elpd=float(elpd.sum()),
        se=float(np.sqrt(elpd.size * elpd.var(ddof=int(elpd.size > 1)))),
        p=float(penalty.sum()),
        n_samples=draws,
        n_data_points=elpd.size,
        scale="log",
        warning=bool((k > good_k).any()),
        good_k=good_k,
        elpd_i=elpd,
        pareto_k=k,
        p_loo_i=penalty,
    )


def unreliable(loo: az.ELPDData) -> list[Any]:
    """The entities whose Pareto k is too high, worst first."""
    k = loo.pareto_k.to_series()
    return k[k > loo.good_k].sort_values(ascending=False).index.tolist()


def corrected(
    spec: CountSpecification, tree: xr.DataTree, loo: az.ELPDData, how: str, random_seed: Any
) -> az.ELPDData:
    """`loo` with its unreliable entities computed again, by ArviZ."""
    draws = spec.draws_of(tree)
    if how not in CORRECTIONS:
        raise ValueError(f"Unknown correction {how!r}. Use one of {CORRECTIONS}.")
    if how == "moment-match":
        spec.parameters.refuse_code("moment matching", 'Use correct="refit".')
    if loo.n_data_points < 2:
        raise ValueError("Leaving out the only entity leaves nothing to fit. Use a backtest.")
    bad = np.flatnonzero(loo.pareto_k > loo.good_k)
    if not len(bad):
        return loo
    wrapper = _Refits(spec, tree, bad, draws, np.random.default_rng(random_seed))
    with silenced():  # the caller reports what is still too high
        part = az.loo(wrapper.idata_orig, pointwise=True, reff=_efficiency(tree))
        part.pareto_k[:] = loo.pareto_k.values[bad]
        part = az.reloo(wrapper, part, pointwise=True) if how == "refit" else wrapper.match(part)
    elpd, penalty, k = deepcopy((loo.elpd_i, loo.p_loo_i, loo.pareto_k))
    penalty[bad] += elpd.values[bad] - part.elpd_i.values
    elpd[bad], k[bad] = part.elpd_i.values, np.nan_to_num(part.pareto_k.values)
    return _result(elpd, penalty, k, len(draws))


class _Refits(az.SamplingWrapper):
    """ArviZ's wrapper for the few entities to correct. Refits keep the design and the priors."""

    def __init__(
        self, spec: CountSpecification, tree: xr.DataTree, bad: Array, draws: Draws, rng: Any
    ) -> None:
        self.spec, self.bad, self.draws, self.rng = spec, bad, draws, rng
        self.method, posterior = tree.attrs["method"], tree["posterior"].to_dataset()
        self.coords = {name: posterior[name].values for name in ("chain", "draw")}
        loglik = xr.concat([self._loglik(i, draws) for i in range(len(bad))], "entity")
        loglik = loglik.assign_coords(entity=range(len(bad))).transpose(..., "entity")
        groups = {"posterior": posterior, "log_likelihood": loglik.to_dataset(name="y")}
        super().__init__(model=None, idata_orig=xr.DataTree.from_dict(groups))

    def _labelled(self, values: Array) -> xr.DataArray:
        return xr.DataArray(values.reshape(len(self.coords["chain"]), -1), self.coords)

    def _loglik(self, i: int, draws: Draws) -> xr.DataArray:
        panel = self.spec.panel
        return self._labelled(entity_loglik(panel.select(panel.entity == self.bad[i]), draws))

    def sel_observations(self, idx: Any) -> tuple[CountSpecification, int]:
        panel = self.spec.panel
        return self.spec.on(panel.select(panel.entity != self.bad[idx])), int(idx)

    def sample(self, modified_observed_data: CountSpecification) -> xr.DataTree:
        options = {"draws": len(self.coords["draw"]), "random_seed": self.rng}
        if self.method == "nuts":
            options |= {"chains": len(self.coords["chain"]), "progressbar": False}
        return estimate(modified_observed_data, self.method, options)

    def get_inference_data(self, fitted_model: xr.DataTree) -> xr.DataTree:
        return fitted_model

    def log_likelihood__i(self, excluded_obs: int, idata__i: xr.DataTree) -> xr.DataArray:
        return self._loglik(excluded_obs, self.spec.draws_of(idata__i))

    def match(self, part: az.ELPDData) -> az.ELPDData:
        """Correct the entities by moment matching, on the unconstrained scale."""
        posterior, parameters = self.spec.posterior, self.spec.parameters

        def flat(points: xr.DataArray) -> Array:
            return points.transpose("chain", "draw", ...).values.reshape(-1, parameters.size)

        def log_prob(points: xr.DataArray) -> xr.DataArray:
            return self._labelled(posterior.many(flat(points))[0])

        def log_lik(points: xr.DataArray, i: int) -> xr.DataArray:
            return self._loglik(i, self.spec.draws(parameters.constrain(flat(points))))

        points = parameters.unconstrain(self.draws.values)
        points = points.reshape(len(self.coords["chain"]), -1, parameters.size)
        upars = xr.DataArray(points, self.coords | {"parameter": range(parameters.size)})
        return az.loo_moment_match(self.idata_orig, part, log_prob, log_lik, upars, pointwise=True)


def ranking(results: Mapping[str, az.ELPDData]) -> pd.DataFrame:
    """Rank by `az.compare`, after a shift that keeps its stacking weights from underflowing."""
    best = xr.concat([result.elpd_i for result in results.values()], "model").max("model")
    shifted = {}
    for name, result in results.items():
        shifted[name] = type(result)(**vars(result))
        shifted[name].elpd_i = result.elpd_i - best
    with silenced(RuntimeWarning):
        return az.compare(shifted, round_to="none")


def as_elpd(scores: Array) -> az.ELPDData:
    """Any log scores by unit, in the form that `ranking` takes."""
    return az.ELPDData(
        elpd=scores.sum(),
        se=np.sqrt(len(scores) * scores.var(ddof=int(len(scores) > 1))),
        p=np.nan,
        n_samples=0,
        n_data_points=len(scores),
        scale="log",
        warning=False,
        good_k=None,
        elpd_i=xr.DataArray(scores, dims="unit"),
    )
