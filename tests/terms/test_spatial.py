"""An ICAR effect through `f(x)`, on the districts of Bavaria and Baden-Württemberg."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayeshf as hf


@pytest.mark.slow
def test_neighbours_say_how_much_influenza_an_unobserved_district_has(data_folder):
    cases = pd.read_csv(data_folder / "flu_bybw.csv.gz", dtype={"series": str})
    pairs = pd.read_csv(data_folder / "flu_bybw_neighbours.csv.gz", dtype=str)
    adjoin = pd.crosstab(pairs["series"], pairs["neighbour"])
    season = cases.query("year == 2008 and 3 <= week <= 12")
    # A sliver of exposure keeps every fifth district on the map, and tells nothing about it.
    hidden = season["series"].isin(adjoin.index[::5])
    season = season.assign(district=season["series"], people=season["population_share"])
    slivers = season[hidden].assign(count=0, people=1e-9)

    def icar(districts):
        field = pm.ICAR("field", W=adjoin.loc[districts, districts].to_numpy(), zero_sum_stdev=0.1)
        return pm.HalfNormal("scale", 1) * (field - field.mean())

    model = hf.Model(
        "count ~ C(week) + f(district)",
        pd.concat([season[~hidden], slivers]),
        entity="series",
        time="time",
        exposure="people",
        priors={"f(district)": icar},
    )
    fit = model.fit(random_seed=1, progressbar=False)
    effects = fit.effects("f(district)")["effect"]
    totals = season.groupby("district")[["count", "people"]].sum()
    incidence = np.log((totals["count"] + 0.5) / totals["people"])
    unseen = effects.index.isin(adjoin.index[::5])
    assert fit.converged
    assert len(effects) == 140
    assert effects[~unseen].corr(incidence) > 0.7
    assert effects[unseen].corr(incidence) > 0.2
