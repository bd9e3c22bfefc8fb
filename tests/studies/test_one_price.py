"""One risk has one price, whatever the book's features. `make slow` draws many more books."""

import json
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rating_engine
from spreadsheets import by_formulas

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
FEATURES = (
    *("lines", "bands", "on", "count", "reported", "year_start", "quarters", "caps", "expenses"),
    *("rebalance", "developed", "layer", "adjust", "dated", "fitted", "walk"),
    *("two_caps", "target"),
)


class Book(NamedTuple):
    records: pd.DataFrame
    claims: pd.DataFrame | None
    settings: dict

    def study(self, **more):
        listing = {} if self.claims is None else {"claims": self.claims}
        return hf.study(self.records, **listing, **self.settings | more)

    def renamed(self):
        """With `Age` as `PeriodOfLife`, and ids that the listing pads with zeros."""

        def table(rows):
            return None if rows is None else rows.rename(columns={"Age": "PeriodOfLife"})

        settings = {
            key: value.replace("Age", "PeriodOfLife") if isinstance(value, str) else value
            for key, value in self.settings.items()
        }
        claims = None if self.claims is None else padded(table(self.claims))
        return Book(table(self.records), claims, settings)


def padded(rows):
    return rows.assign(Policy=rows["Policy"].map("{:06}".format))


def draw_features(rng):
    has = {name for name in FEATURES if rng.random() < 0.4}
    has |= {"fitted"} if has & {"bands", "count", "developed", "layer"} else set()
    has |= {"dated"} if has & {"year_start", "quarters"} else set()
    has -= {"dated", "year_start", "quarters", "on"} if "count" in has else set()
    return has - ({"year_start"} if "quarters" in has else set())


def draw_records(rng, has):
    cars, perils = ["a", "b"][: 1 + ("on" in has)], ["fire", "theft"][: 1 + ("lines" in has)]
    keys = [range(1001, 1041), cars, range(2020, 2023), perils]
    rows = pd.MultiIndex.from_product(keys, names=["Policy", "Car", "Year", "Peril"])
    rows = rows.to_frame(index=False)
    policy, month = rows["Policy"] - 1001, 7 if "year_start" in has else 1
    rows["Area"] = np.resize(["Town", "Country"], 40)[policy]
    rows["Age"] = rng.integers(20, 60, 40)[policy] + rows["Year"] - 2020
    rows["From"] = pd.to_datetime({"year": rows["Year"], "month": month, "day": 1})
    rows["To"] = rows["From"] + pd.DateOffset(years=1, days=-int(rng.integers(2)))
    rate = 1.5 * rng.gamma(4, 0.25, 40)[policy] * np.where(rows["Area"] == "Town", 1.3, 1)
    rows["Premium"] = (1900 * rng.lognormal(0, 0.2, 40)[policy]).round()
    return rows.assign(Claims=rng.poisson(rate))


def draw_book(seed):
    rng = np.random.default_rng(seed)
    has = draw_features(rng)
    rows = draw_records(rng, has)
    claims = rows.loc[rows.index.repeat(rows["Claims"])]
    claims["Loss"] = claims["From"] + pd.to_timedelta(rng.integers(365, size=len(claims)), "D")
    claims["Amount"] = rng.lognormal(6.5, 0.8, len(claims)).clip(max=2e4).round()
    last = "2022Q4" if "quarters" in has else 2022
    always = {
        "formula": "Claims ~ Area + Age",
        "entity": "Policy",
        "advance": "Age",
        "loading": 0.2,
    }
    always |= {"variance": "constant", "method": "laplace", "draws": 60, "holdout": "none"}
    always |= {"current": "Premium", "current_basis": "annual"}
    always |= {"calendar": "random-walk" if "walk" in has else "none"}
    by_feature = {
        "lines": {"line": "Peril"},
        "on": {"on": "Car"},
        "reported": {"reported": {last: 0.9}},
        "year_start": {"year_start": "07-01"},
        "quarters": {"period": "quarter"},
        "caps": {"max_change": 0.5, "min_factor": 0.7, "max_factor": 1.4},
        "expenses": {"expense": 25, "commission": 0.1, "min_premium": 200},
        "rebalance": {"rebalance": "current"},
        "two_caps": {"max_change": (-0.3, 0.6)},
        "target": {"target_change": 0.04},
        "developed": {"developed": {last: 0.8}},
        "layer": {"layer": (250, 5000)},
        "adjust": {"adjust": {"Area": {"Town": 0.9}}},
        "dated": {"start": "From", "end": "To", "date": "Loss"},
        "fitted": {"severity_formula": "Amount ~ Area", "limit": 2e4, "bands": "bands" in has},
        "count": {"count": "Claims", "renewals": "in-force"},
    }
    settings = always | ({} if "fitted" in has else {"severity": 900})
    settings |= {} if "dated" in has else {"time": "Year"}
    for name in sorted(has & set(by_feature)):
        settings |= by_feature[name]
    if "count" in has:
        totals = claims.groupby(level=0)["Amount"].sum().reindex(rows.index, fill_value=0)
        return Book(rows.assign(Amount=totals), None, settings)
    listed = ["Policy", "Car", "Peril", "Loss" if "dated" in has else "Year", "Amount"]
    # Half of the books with lines have them in the listing alone.
    if "lines" in has and rng.random() < 0.5:
        rows = rows[rows["Peril"] == "fire"].drop(columns="Peril")
    return Book(rows.drop(columns="Claims"), claims[listed].reset_index(drop=True), settings)


def as_quotes(book, study):
    """The renewed risks, written out for the coming period."""
    last = book.records.loc[study.forecast.index]
    start = last["From"] + pd.DateOffset(years=1)
    months = 3 if book.settings.get("period") == "quarter" else 12
    end = start + pd.DateOffset(months=months) - (start - last["To"])
    return last.assign(From=start, To=end, Year=2023, Age=last["Age"] + 1)


def same(found, expected):
    np.testing.assert_allclose(found, expected, 1e-8)


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 200))]
)
def test_one_risk_has_one_price(seed, tmp_path):
    book = draw_book(seed)
    study = book.study()
    quotes, premium = as_quotes(book, study), study.forecast["premium"]
    study.save(tmp_path)
    saved = hf.load(tmp_path)

    shuffled = quotes.sample(30, replace=True, random_state=seed)
    same(saved.quote(padded(shuffled))["premium"], premium[shuffled.index])
    same(study.quote(shuffled.head(1))["premium"], premium[shuffled.index[:1]])
    same(saved.price(book.records)["premium"], premium)
    steps = saved.explain(quotes.tail(4))
    same(steps.groupby(level=0, sort=False)["amount"].last(), premium.tail(4))

    if study.tariff is not None:
        assert study.tariff.gap["mean"] < 0.01
        same(study.tariff.policies["premium"].sum(), premium.sum())
        same(recalculated_quote(tmp_path), study.tariff.policies["premium"].iloc[0])
        tariff = json.loads((tmp_path / "tariff.json").read_text("utf-8"))
        for risk in tariff["tests"]:
            found = rating_engine.premium(tariff, risk["lines"], risk["current"])
            same(found, risk["premium"])
            assert np.isclose(study.tariff.policies["premium"], found, 1e-8).any()

    change = study.forecast["change"]
    if book.settings.get("max_change") == (-0.3, 0.6):
        assert change[premium > 200].between(-0.3 - 1e-9, 0.6 + 1e-9).all()
    if "target_change" in book.settings:
        same(premium.sum(), 1.04 * study.forecast["current"].sum())

    same(book.renamed().study().forecast["premium"], premium)
    moved = book.study(previous=tmp_path).movements.drop(columns=["previous", "premium"])
    assert moved.abs().max(axis=None) < 1e-6


def recalculated_quote(folder):
    titles = [cell.value for cell in openpyxl.load_workbook(folder / "tariff.xlsx")["Quote"]["A"]]
    cell = f"B{len(titles) - titles[::-1].index('Premium')}"
    return by_formulas(folder / "tariff.xlsx", ("Quote", cell))("Quote", cell)
