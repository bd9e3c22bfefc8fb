"""Sums that travel with PyMC's draws, and tell them from the draws of other data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayeshf.core.arrays import Array
from bayeshf.data.formula.design import Covariates


def of(covariates: Covariates, by_row: Sequence[Array], setting: float) -> xr.Dataset:
    """The rows have unequal weights, so that a sum also changes when two rows swap values."""
    weight = 1 + np.cos(np.arange(len(covariates.pattern)))
    by_pattern = np.bincount(covariates.pattern, weight, len(covariates.table))
    codes = [group.codes for group in covariates.groups]
    codes += [covariates.line] * bool(covariates.line.any())
    columns = np.column_stack(
        [covariates.matrix, covariates.traits, *codes, *covariates.numbers.values()]
    )
    sums = np.r_[by_pattern @ columns, [weight @ values for values in by_row], setting]
    return xr.Dataset({"checksums": ("checksum", sums)})


def differ(sums: xr.Dataset, tree: xr.DataTree) -> bool:
    """A tree without checksums gets the benefit of the doubt."""
    for name, ours in sums.items():
        theirs: Any = tree.children.get("constant_data", xr.DataTree()).get(str(name), ours)
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-7, atol=1e-7):
            return True
    return False
