"""What every model gives its estimators: declared parameters, and a likelihood of them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from bayeshf.core.arrays import Array, Tensor
from bayeshf.errors import DataError
from bayeshf.inference import checksums
from bayeshf.inference.gaussian import Gaussian, Guess, approximate
from bayeshf.inference.posterior import Likelihood, Posterior
from bayeshf.inference.whitening import Reparameterisation
from bayeshf.terms.parameters import Parameters
from bayeshf.terms.priors import Prior


class Specification(ABC):
    """Checked data with its priors. Nothing is compiled until an estimator asks.

    `given` has the priors that the user has set.
    """

    parameters: Parameters
    given: dict[str, Prior]
    other_data: str
    """What would differ if draws did not match the `checksums`."""
    hard_to_sample = False
    deepest_tree = 10
    """NUTS takes at most 2 to this power steps for a draw."""
    _CACHES = ("kernel", "posterior", "gaussian")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._CACHES}

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many observations the likelihood has."""

    @abstractmethod
    def likelihood(self) -> Likelihood: ...

    @abstractmethod
    def guess(self, likelihood: Likelihood) -> Guess: ...

    @abstractmethod
    def checksums(self) -> xr.Dataset:
        """Sums that tell this model's draws from those of other data."""

    def constant_data(self) -> xr.Dataset:
        """What travels with the draws."""
        return self.checksums()

    @abstractmethod
    def observe(self, theta: Tensor) -> None:
        """Add the observed variables to the current PyMC model, given the likelihood's argument."""

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.likelihood())

    @cached_property
    def gaussian(self) -> Gaussian:
        return self.approximate()

    def approximate(self) -> Gaussian:
        return approximate(self.posterior, self.guess(self.posterior.likelihood))

    def reparameterised(self) -> Reparameterisation:
        """The posterior in the coordinates that Laplace, NUTS and `pm.sample` share."""
        gaussian = self.gaussian  # first, since finding it may refine the posterior
        return Reparameterisation(self.posterior, gaussian)

    def refine(self, tree: xr.DataTree) -> None:  # noqa: B027 (most likelihoods are exact)
        """Make the likelihood more exact, if it is too rough where these draws lie."""

    def check_origin(self, tree: xr.DataTree) -> None:
        """Refuse draws whose tree shows that they came from another model."""
        if checksums.differ(self.checksums(), tree):
            raise DataError(f"The draws were sampled from other {self.other_data}.")

    def bases(self, name: str) -> Array:
        """The basis of a parameter that is by line, as (line, value, raw value)."""
        lines, found = self.parameters.lines, self.parameters.declared.get(name)
        if found is None or found.basis is None:
            return np.empty((lines, 0, 0))
        width, each = found.size // lines, np.arange(lines)
        return found.basis.reshape(lines, width, lines, width)[each, :, each]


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
