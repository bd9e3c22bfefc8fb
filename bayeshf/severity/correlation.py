"""The intraclass correlation of a policy's claims, and the weights that follow from it."""

import numpy as np

from bayeshf.core.arrays import Array

_MOST_PAIRS, _HIGHEST = 4, 0.95


def intraclass(log_size: Array, owner: Array, line: Array, weight: Array) -> float | None:
    """The intraclass correlation ρ of the log sizes, or `None` if no policy has two claims.

    It is the mean product of a policy's pairs of standardised residuals, averaged over policies
    with the weight min(n − 1, 4), so that no large policy decides it.
    """

    def mean_of_line(values: Array) -> Array:
        return (np.bincount(line, weight * values) / np.bincount(line, weight))[line]

    residual = log_size - mean_of_line(log_size)
    residual /= np.sqrt(mean_of_line(residual**2) + 1e-6)
    number = np.bincount(owner)
    if not (several := number > 1).any():
        return None
    pairs = np.bincount(owner, residual) ** 2 - np.bincount(owner, residual**2)
    n = number[several]
    found = np.average(pairs[several] / (n * (n - 1)), weights=np.minimum(n - 1, _MOST_PAIRS))
    return float(np.clip(found, 0, _HIGHEST))


def weights(owner: Array, correlation: float) -> Array:
    """By claim, one over its policy's design effect, 1 + (n − 1) ρ."""
    return 1 / (1 + (np.bincount(owner)[owner] - 1) * correlation)
