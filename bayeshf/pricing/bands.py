"""Size bands as experience: what a policy's own amounts say of the cost of its next claim.

The bands' model counts claims by size, with the first model's rate as its offset and only an
intercept for each band. It has no rating factor, and no say in how many claims there are. It
multiplies the odds of each band: by exp(intercept) for all risks, and by a policy's own factor.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find
from bayeshf.data.panel.lines import BAND, BANDS, for_all_lines
from bayeshf.errors import collected
from bayeshf.results.distributions import RowForecasts
from bayeshf.results.forecaster import Forecaster
from bayeshf.results.projection import map_rows
from bayeshf.severity.costs import CostModel


@dataclass(frozen=True, eq=False)
class SizeExperience:
    """The `forecaster` of the claims by size, and the `costs` of a risk without a history."""

    forecaster: Forecaster
    costs: CostModel

    @classmethod
    def of(cls, forecaster: Forecaster, severity: CostModel) -> "SizeExperience":
        levels = np.exp(forecaster.draws.part("slopes")[:, 0]).mean(axis=1)
        names = [tuple(map(labels.loose, line)) for line in forecaster.schema.design.lines]
        by_name = dict(zip(names, levels, strict=True))
        mix = [
            [by_name.get(tuple(map(labels.loose, (*line, band))), 1.0) for band in BANDS]
            for line in severity.spec.listing.design.lines or [[]]
        ]
        return cls(forecaster, replace(severity, mix=np.array(mix)))

    def factors(self, rows: pd.DataFrame, apart: bool) -> Array:
        """Each row's experience factor in each band, as (row, band). The rows name their lines."""
        forecaster, schema = replace(self.forecaster, apart=apart), self.forecaster.schema
        roles, lines = schema.roles, schema.design.line_columns[:-1]
        keys = {
            name: find(rows, name, "a key").array
            for name in (str(roles.entity), roles.time, *lines)
        }
        by_band = for_all_lines(schema.design, pd.DataFrame(keys), sized=True)
        with collected():  # the first model gives these warnings
            future = forecaster.future(by_band.rows.assign(**{str(roles.exposure): 1.0}))
        found = np.ones((len(rows), len(BANDS)))
        band = pd.Index(BANDS).get_indexer(by_band.rows[BAND])
        found[by_band.source, band] = map_rows(future, forecaster.mixed, RowForecasts.moments)[
            "factor"
        ]
        return found
