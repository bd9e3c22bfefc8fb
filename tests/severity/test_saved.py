"""A severity is fitted once, and its file has all that prices."""

import cProfile
import json
import pstats
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeshf as hf

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = FIXTURES / "format-5-severity.nc"
RECORDED = json.loads((FIXTURES / "format-5-severity.json").read_text())
NEW = pd.DataFrame(RECORDED["new"])


def edited(folder, name, place, change):
    tree = xr.load_datatree(SAVED)
    tree["bayeshf"][name].values[place] += change
    tree.to_netcdf(folder / "edited.nc", engine="h5netcdf")
    return hf.load(folder / "edited.nc")


def optimises(path):
    """Whether opening a file calls SciPy's optimisers, or factorises a Hessian."""
    with cProfile.Profile() as profile:
        hf.load(path).tail(line="fire" if path == SAVED else None)
    return bool(
        {"minimize", "cho_factor"} & set(pstats.Stats(profile).get_stats_profile().func_profiles)
    )


def test_format_5_still_opens():
    """Two lines whose bands and tails follow the row, from simulated data. Never write it again."""
    costs = hf.load(SAVED).costs(NEW)
    for name, values in RECORDED["costs"].items():
        assert costs[name].tolist() == pytest.approx(values, 1e-9)


def test_costs_follow_the_saved_regressions_and_no_refit(tmp_path):
    """Each edit is of the first line. A refit would undo it."""
    before, fire = hf.load(SAVED).costs(NEW), NEW["Peril"] == "fire"
    longer_tail = edited(tmp_path, "tail_mode_0", 0, np.log(2)).costs(NEW)
    more_large = edited(tmp_path, "band_mode_0", (0, -1), np.log(2)).costs(NEW)
    for after in (longer_tail, more_large):
        assert (after["large_loading"] > 1.1 * before["large_loading"])[fire].all()
        pd.testing.assert_frame_equal(after[~fire], before[~fire])
    np.testing.assert_allclose(longer_tail["ordinary"], before["ordinary"])


def test_an_earlier_format_is_completed_once_and_keeps_its_costs(tmp_path):
    earlier, again = FIXTURES / "format-4-severity.nc", tmp_path / "again.nc"
    new = pd.DataFrame(json.loads((FIXTURES / "format-4.json").read_text())["new"])
    hf.load(earlier).save(again)
    assert [optimises(path) for path in (earlier, again, SAVED)] == [True, False, False]
    pd.testing.assert_frame_equal(
        hf.load(again).costs(new), hf.load(earlier).costs(new), check_exact=True
    )


def test_a_broken_regression_gives_no_price(tmp_path):
    with pytest.raises(hf.DataError, match="is damaged"):
        edited(tmp_path, "tail_mode_1", 0, np.nan)
