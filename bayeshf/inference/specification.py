"""What every model gives its estimators: declared parameters, and a likelihood of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.book import Partitions
from bayeshf.data.formula.design import Covariates
from bayeshf.errors import DataError
from bayeshf.inference.gaussian import Guess, LaplaceApproximation, approximate
from bayeshf.inference.posterior import Posterior
from bayeshf.inference.whitening import Reparameterisation
from bayeshf.likelihood.packing import Likelihood
from bayeshf.terms.parameters import Parameters
from bayeshf.terms.priors import AnyPrior

POINT_METHODS = ("mle", "two-step")
MATCHED = "moment-matched"


def is_matched(tree: xr.DataTree) -> bool:
    """Whether forecasts may thin these draws by moment matching."""
    return bool(tree.attrs.get("thinning") == MATCHED)


REST = "_rest"
"""Ends the name of those raw values of a vector that are neither fixed nor given by code."""


class Specification(ABC):
    """Checked data with its priors. Nothing is compiled until an estimator asks.

    `given` has the priors that the user has set.
    """

    parameters: Parameters
    given: dict[str, AnyPrior]
    other_data: str
    """What would differ if draws did not match the `checksums`."""
    hard_to_sample = False
    deepest_tree = 10
    """NUTS takes at most 2 to this power steps for a draw."""
    _CACHES = ("kernels", "posterior", "gaussian")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._CACHES}

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many observations the likelihood has."""

    @abstractmethod
    def likelihood(self) -> Likelihood: ...

    @abstractmethod
    def predictors(self) -> Partitions:
        """The `Predictor` of each partition's distinct rows."""

    @abstractmethod
    def guess(self, likelihood: Likelihood) -> Guess: ...

    @abstractmethod
    def checksums(self) -> xr.Dataset:
        """Sums that tell this model's draws from those of other data."""

    @property
    @abstractmethod
    def observed_name(self) -> str:
        """The name of the observed variable."""

    @property
    def names(self) -> set[str]:
        """The names of the PyMC model's own variables and dimensions."""
        own = {*self.parameters.declared, *self.parameters.coords}
        return own | {name + REST for name in own} | {self.observed_name, "chain", "draw", "row"}

    def try_priors(self) -> None:
        """Run the priors that are code, so that a mistake in one shows before any work."""
        if self.parameters.code:
            from bayeshf.inference.user_priors import try_out

            try_out(self.parameters, self.names)

    def constant_data(self) -> xr.Dataset:
        """The arrays that travel with the draws, in their `constant_data`."""
        return self.checksums()

    @abstractmethod
    def observe(self, raw: Mapping[str, Tensor]) -> None:
        """Add the observed variables to the current PyMC model, given raw values by name."""

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.likelihood())

    @cached_property
    def gaussian(self) -> LaplaceApproximation:
        return self.approximate()

    def approximate(self) -> LaplaceApproximation:
        return approximate(self.posterior, self.guess(self.posterior.likelihood))

    def reparameterised(self) -> Reparameterisation:
        """The posterior in the coordinates that Laplace, NUTS and `pm.sample` share."""
        gaussian = self.gaussian  # first, since finding it may refine the posterior
        return Reparameterisation(self.posterior, gaussian)

    def refine(self, tree: xr.DataTree) -> None:  # noqa: B027 (most likelihoods are exact)
        """Make the likelihood more exact, if it is too rough where these draws lie."""

    def foreign_terms(self, further: list[str], tree: xr.DataTree) -> list[str]:
        """Those `further` variables of a tree that belong to a term which this model lacks."""
        blocks = {
            name.removesuffix("_sd") + end
            for name in further
            if name.endswith("_sd")
            for end in ("_effect", "_step")
        }
        return [name for name in further if name in blocks or name.startswith("f(")]

    def check_origin(self, tree: xr.DataTree) -> None:
        """Refuse draws whose tree shows that they came from another model."""
        if _checksums_differ(self.checksums(), tree):
            raise DataError(f"The draws were sampled from other {self.other_data}.")


def regression_guess(
    likelihood: Likelihood,
    blocks: list[Array],
    eta: Array,
    others: float,
    known: Mapping[str, Array],
) -> Guess:
    """Start from the coefficients `eta`, with the curvature of a weighted regression.

    `blocks` are matrices or diagonals that lie along the start of θ. The `known` parameters have
    their own curvature, and all `others` the same.
    """
    parameters = likelihood.parameters
    curvature = block_diag(*(np.diag(block) if block.ndim == 1 else block for block in blocks))
    link = likelihood.link[: len(curvature)]
    information = link.T @ curvature @ link + np.diag(np.where(abs(link).sum(axis=0), 0, others))
    for name, value in known.items():
        information[parameters.place[name], parameters.place[name]] = value
    start = np.zeros(parameters.size)
    if len(eta):
        to_eta = link[likelihood.places["eta"]].toarray()
        free = np.flatnonzero([prior is not None for prior in parameters.priors])
        start[free] = np.linalg.lstsq(to_eta[:, free], parameters.declared["eta"].to_raw(eta))[0]
    return Guess(start, information)


def checksums_of(covariates: Covariates, by_row: Sequence[Array], setting: float) -> xr.Dataset:
    """Sums that travel with PyMC's draws, and tell them from the draws of other data.

    The rows have unequal weights, so that a sum also changes when two rows swap values.
    """
    weight = 1 + np.cos(np.arange(len(covariates.pattern)))
    by_pattern = np.bincount(covariates.pattern, weight, len(covariates.table))
    codes = [group.codes for group in covariates.groups]
    if covariates.line.any():
        codes.append(covariates.line)
    columns = np.column_stack(
        [covariates.matrix, covariates.dispersion_covariates, *codes, *covariates.numbers.values()]
    )
    sums = np.r_[by_pattern @ columns, [weight @ values for values in by_row], setting]
    return xr.Dataset({"checksums": ("checksum", sums)})


def _checksums_differ(sums: xr.Dataset, tree: xr.DataTree) -> bool:
    """Whether a tree has checksums, and they differ from these."""
    for name, ours in sums.items():
        theirs: Any = tree.children.get("constant_data", xr.DataTree()).get(str(name), ours)
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-7, atol=1e-7):
            return True
    return False
