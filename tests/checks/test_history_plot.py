"""The plot of a long history by week."""

from itertools import pairwise

import numpy as np
import oracles
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayeshf as hf


def test_the_latest_weeks_are_drawn_under_their_own_dates():
    tuesdays = pd.date_range("2020-01-07", periods=200, freq="7D")
    rows = pd.DataFrame({"week": tuesdays, "y": np.arange(200) % 7 * 10_000})
    model = hf.Model("y ~ 1", rows.assign(y=rows["y"] + 1), entity=None, time="week")
    fit = oracles.with_draws(model, eta=[[10.0]], beta0=[1.0], p=[0.5])
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    ax = hf.plots.history(fit, ax=figure.subplots(), last=60)
    assert ax.lines[-1].get_ydata().tolist() == (rows["y"][-60:] + 1).tolist()
    assert ax.get_xticklabels()[0].get_text() == str(tuesdays[-60].date())
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    with pytest.raises(hf.DataError, match="`last`"):
        hf.plots.history(fit, last=0)
