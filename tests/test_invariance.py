"""Changes to a table that must change no forecast."""

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
COLUMNS = ["prior_mean", "factor", "mean", "sd", "p_zero"]


def shuffled(data, rng):
    return data.sample(frac=1, random_state=rng)


def relabelled(data, rng):
    ids = data["id"].unique()
    return data.assign(id=data["id"].map(dict(zip(ids, rng.permutation(len(ids)), strict=True))))


def padded(data, rng):
    grid = pd.MultiIndex.from_product(
        [[*data["id"].unique(), "never"], range(1998, 2006)], names=["id", "year"]
    )
    absent = grid.difference(pd.MultiIndex.from_frame(data[["id", "year"]])).to_frame(index=False)
    uncovered = rng.random(len(absent)) < 0.5
    absent = absent.assign(y=np.where(uncovered, 0, np.nan), years=np.where(uncovered, 0, np.nan))
    return pd.concat([data, absent.set_axis(absent.index + 10_000)])


def rescaled(data, rng):
    return data.assign(x=(data["x"] + rng.normal(0, 5)) * 10.0 ** rng.integers(-6, 10))


def forecast(data, variance, method):
    fit = oracles.quiet_fit(data[data["year"] < 2006], variance, method)
    return fit.forecast(data[data["year"] == 2006]).sort_index()[COLUMNS]


@pytest.mark.parametrize("change", [shuffled, relabelled, padded, rescaled])
@settings(max_examples=8)
@given(
    st.integers(0, 999), st.sampled_from(list(oracles.FREE)), st.sampled_from(["mle", "laplace"])
)
def test_no_forecast_changes(change, seed, variance, method):
    data = oracles.panel(80, seed=seed)
    changed = change(data, np.random.default_rng(seed))
    np.testing.assert_allclose(
        forecast(changed, variance, method), forecast(data, variance, method), 1e-5
    )


CALENDARS = {
    "from zero": lambda t: t,
    "floats": lambda t: 2001.0 + t,
    "text years": lambda t: (2001 + t).astype(str),
    "policy years": lambda t: t.map(lambda t: f"{2001 + t}/{2 + t:02}"),
    "year ends": lambda t: pd.to_datetime((2001 + t).astype(str) + "-12-31"),
    "yearly periods": lambda t: pd.PeriodIndex.from_ordinals(31 + t, freq="Y"),
    "quarters": lambda t: pd.PeriodIndex.from_ordinals(158 + t, freq="Q"),
    "text quarters": lambda t: pd.PeriodIndex.from_ordinals(158 + t, freq="Q").astype(str),
    "quarter ends": lambda t: pd.PeriodIndex.from_ordinals(158 + t, freq="Q").end_time,
    "months": lambda t: pd.PeriodIndex.from_ordinals(477 + t, freq="M"),
    "month starts": lambda t: pd.PeriodIndex.from_ordinals(477 + t, freq="M").start_time.date,
    "200912, 201001": lambda t: (
        pd.PeriodIndex.from_ordinals(477 + t, freq="M").strftime("%Y%m").astype(int)
    ),
    "day first": lambda t: pd.PeriodIndex.from_ordinals(477 + t, freq="M").end_time.strftime(
        "%d/%m/%Y"
    ),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_every_kind_of_period_gives_the_same_forecast(calendar):
    data = oracles.panel()
    dated = data.assign(year=CALENDARS[calendar](data["year"] - 2001))
    fit = oracles.quiet_fit(dated[data["year"] < 2006])
    found = fit.forecast(dated[data["year"] == 2006]).sort_index()[COLUMNS]
    np.testing.assert_allclose(found, forecast(data, "constant", "mle"), 1e-9)
