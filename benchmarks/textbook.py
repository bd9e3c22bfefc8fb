"""The baseline: the constant class as one would first write it in PyMC.

A scan over a padded (period, entity) grid feeds `pm.NegativeBinomial`. Covariates are
standardised, and `pm.sample` runs on nutpie's defaults. It imports nothing from bayeshf.
"""

from typing import Any

import formulaic
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt


def standardised(matrix: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Centre and scale every column but the first, with the moments of `like`."""
    out = np.array(matrix, dtype=float)
    out[:, 1:] = (out[:, 1:] - like[:, 1:].mean(0)) / like[:, 1:].std(0)
    return out


def build(
    formula: str, data: pd.DataFrame, entity: str, time: str, exposure: str | None = None
) -> pm.Model:
    """The textbook model of a long table."""
    y, x = (np.asarray(part, dtype=float) for part in formulaic.model_matrix(formula, data))
    y, x = y.ravel(), standardised(x, x)
    column = pd.factorize(data[entity])[0]
    step = (data[time] - data.groupby(entity)[time].transform("min")).to_numpy()
    offset = np.log(data[exposure].to_numpy()) if exposure else 0.0
    counts = np.zeros((step.max() + 1, column.max() + 1))
    counts[step, column] = y

    def advance(count: Any, rate: Any, alpha: Any, beta: Any, beta0: Any, p: Any) -> Any:
        alpha, beta = alpha + count, beta + rate
        q = beta0 / (p**2 * beta0 + (1 - p**2) * beta)
        return q * (p * alpha + (1 - p) * beta), q * beta

    with pm.Model() as model:
        centre = np.r_[np.log(y.mean()), np.zeros(x.shape[1] - 1)]
        eta = pm.Normal("eta", centre, 2.5)
        beta0 = pm.LogNormal("beta0", 0, 1.5)
        p = pm.Uniform("p", 0, 1)
        rate = pt.exp(x @ eta + offset)
        grid = pt.zeros(counts.shape)[step, column].set(rate)
        first = pt.ones(counts.shape[1]) * beta0
        later = pytensor.scan(
            advance,
            sequences=[pt.as_tensor(counts[:-1]), grid[:-1]],
            outputs_info=[first, first],
            non_sequences=[beta0, p],
            return_updates=False,
        )
        alpha, beta = (pt.concatenate([first[None], path])[step, column] for path in later)
        pm.NegativeBinomial("y", mu=rate * alpha / beta, alpha=alpha, observed=y)
    return model
