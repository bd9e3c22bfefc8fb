"""Long panels: quantiles several periods ahead, and log scores one week ahead."""

import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import Figures, main

DECILES = np.arange(1, 10) / 10
UPPER_LEVELS = np.r_[np.arange(50, 100, 5), 99] / 100


class Protocol(NamedTuple):
    """A panel whose first `fitted` periods forecast the next `horizon`.

    `season` is the cycle that AutoETS is given. With several `windows`, the fit takes in each
    before it forecasts the next.
    """

    file: str
    formula: str
    fitted: int
    horizon: int
    season: int
    score: str = "WQL"
    windows: int = 1

    @property
    def levels(self) -> np.ndarray:
        return DECILES if self.score == "WQL" else UPPER_LEVELS

    def table(self) -> pd.DataFrame:
        data = read(self.file)
        return data[data["complete"] == 1] if self.score == "SRPS" else data

    def scored(self, data: pd.DataFrame, forecasts: pd.DataFrame) -> float:
        """Score quantiles that are indexed by series and time, with one column for each level."""
        counts = data.set_index(["series", "time"])["count"]
        actual = counts[counts.index.isin(forecasts.index)]
        loss = pinball(actual, forecasts.loc[actual.index].to_numpy(), self.levels)
        if self.score == "WQL":
            return float(2 * loss.sum() / len(self.levels) / actual.sum())
        past = counts[counts.index.get_level_values("time") <= self.fitted]
        own = past.groupby("series").quantile(self.levels).unstack()
        scale = pinball(past, own.loc[past.index.get_level_values(0)].to_numpy(), self.levels)
        ratio = loss.groupby("series").mean() / scale.groupby("series").mean()
        return float(ratio[np.isfinite(ratio)].mean())


PROTOCOLS = {
    "Car parts": Protocol("carparts", "count ~ 1", 39, 12, 12),
    "Car parts, complete": Protocol("carparts", "count ~ 1", 45, 6, 12, "SRPS"),
    "Auto": Protocol("auto", "count ~ 1", 18, 6, 12),
    "Jewelry": Protocol("jewelry", "count ~ fourier(52.18, 10)", 111, 13, 1),
    "Hospital": Protocol("hospital", "count ~ season(12)", 72, 12, 12),
    "Pasta": Protocol("pasta", "count ~ season(7) + fourier(365.25, 3)", 1615, 30, 7, windows=7),
}
WEEKLY: dict[str, tuple[str, str, int, dict[str, Any]]] = {
    "Norovirus": ("noro_berlin_age", "count ~ series * fourier(52, 2) + christmas", 52, {}),
    "Swiss influenza": (
        "chili",
        "count ~ fourier(52.18, 2) + I(week == 52)",
        213,
        {"variance": "bounded"},
    ),
    "Influenza by district": (
        "flu_bybw",
        "count ~ fourier(52, 3) + trend()",
        104,
        {"exposure": "population_share"},
    ),
}
ROLES: dict[str, Any] = {"entity": "series", "time": "time"}


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["BAYESHF_DATA"], f"{name}.csv.gz"), dtype={"series": str})


def pinball(actual: pd.Series, quantiles: np.ndarray, levels: np.ndarray) -> pd.Series:
    """Each row's pinball loss, summed over the levels."""
    error = actual.to_numpy()[:, None] - quantiles
    return pd.Series(np.maximum(levels * error, (levels - 1) * error).sum(axis=1), actual.index)


def ours(name: str, noise: str) -> Figures:
    """The score by Laplace, and the processor time from the table to the quantiles."""
    import bayeshf as hf

    protocol = PROTOCOLS[name]
    data, new_model = protocol.table(), hf.Model  # looking it up imports it
    started, found = time.process_time(), []
    past = data[data["time"] <= protocol.fitted]
    model = new_model(protocol.formula, past, **ROLES, noise=noise == "True")
    fit = model.fit("laplace", random_seed=1)
    for window in range(1, protocol.windows + 1):
        end = protocol.fitted + window * protocol.horizon
        periods = range(end - protocol.horizon + 1, end + 1)
        seen = data["series"][data["time"].isin(periods)].unique()
        rows = pd.MultiIndex.from_product([seen, periods], names=["series", "time"])
        table = fit.forecast(rows.to_frame(index=False), quantiles=protocol.levels)
        found.append(table.filter(regex=r"^q0").set_axis(rows))
        if window < protocol.windows:
            fit = fit.update(data[data["time"].isin(periods)])
    seconds = time.process_time() - started
    return {"score": protocol.scored(data, pd.concat(found)), "cpu": seconds}


def ets(name: str) -> Figures:
    """statsforecast's AutoETS, as it comes and with its quantiles cut at 0. Gaps are filled."""
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    protocol = PROTOCOLS[name]
    data = protocol.table()
    widths = np.round(np.abs(200 * protocol.levels - 100)).astype(int)
    sides = np.where(protocol.levels < 0.5, "lo", "hi")
    columns = [f"AutoETS-{s}-{w}" if w else "AutoETS" for s, w in zip(sides, widths, strict=True)]
    wide = data.pivot(index="time", columns="series", values="count")
    wide = wide.reindex(range(1, wide.index.max() + 1)).ffill()
    started, found = time.process_time(), []
    for window in range(protocol.windows):
        past = wide.loc[: protocol.fitted + window * protocol.horizon].stack().dropna()
        rows = past.rename("y").rename_axis(["ds", "unique_id"]).reset_index()
        model = StatsForecast([AutoETS(season_length=protocol.season)], freq=1, n_jobs=1)
        table = model.forecast(df=rows, h=protocol.horizon, level=sorted(set(widths) - {0}))
        found.append(table.set_index(["unique_id", "ds"])[columns])
    seconds, table = time.process_time() - started, pd.concat(found)
    scores = protocol.scored(data, table), protocol.scored(data, table.clip(lower=0))
    return {"score": scores[0], "cut": scores[1], "cpu": seconds}


def own_quantiles(name: str) -> Figures:
    """The plain baseline: each series' own quantiles over its last 12 fitted periods."""
    protocol = PROTOCOLS[name]
    data = protocol.table()
    recent = data[data["time"].between(protocol.fitted - 11, protocol.fitted)]
    by_series = recent.pivot(index="series", columns="time", values="count")
    own = np.nanquantile(by_series, protocol.levels, axis=1, method="inverted_cdf")
    own = pd.DataFrame(own.T, by_series.index)
    later = data[data["time"].between(protocol.fitted + 1, protocol.fitted + protocol.horizon)]
    table = own.loc[later["series"]].set_axis(pd.MultiIndex.from_frame(later[["series", "time"]]))
    return {"score": protocol.scored(data, table)}


def weekly(name: str, noise: str) -> Figures:
    """The mean negative log score one week ahead, from one fit that takes in each week."""
    import bayeshf as hf

    file, formula, weeks, options = WEEKLY[name]
    data = read(file)
    model = hf.Model(formula, data, **ROLES, **options, noise=noise == "True")
    result = hf.backtest({name: model}, weeks, "laplace", refit=False, random_seed=1)
    rows = (data["time"] > data["time"].max() - weeks).sum()
    return {"score": float(-result.scores["log_score"].sum() / rows)}


if __name__ == "__main__":
    main(globals())
