"""Premiums on real years, against what the claims then cost."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayeshf as hf
from benchmarks.common import read, tweedie_deviance
from benchmarks.runner import Runner, table


class Book(NamedTuple):
    """`rows` have `id`, `Year`, `Exposure`, `Claims` and `Cost`. `claims` have `Amount`."""

    name: str
    rows: pd.DataFrame
    claims: pd.DataFrame
    terms: list[str]
    settings: dict[str, Any]
    years: range


def _book(rows: pd.DataFrame, claims: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    rows = rows.reset_index(drop=True).rename_axis("row").reset_index()
    claims = claims[claims["Amount"] > 0][[*keys, "Amount"]].merge(rows, on=keys)
    counted = np.bincount(claims["row"], minlength=len(rows))
    rows = rows.assign(Claims=counted, Cost=np.bincount(claims["row"], claims["Amount"], len(rows)))
    return [rows, claims[["id", "Year", "row", "Amount"]]]


def books() -> Iterator[Book]:
    names = {"PolicyNum": "id", "Claim": "Amount"}
    rows, claims = (read(f"property_{n}.csv").rename(columns=names) for n in ("policies", "claims"))
    rows = rows.assign(Exposure=1.0, size=np.log(rows["Coverage"]), excess=np.log(rows["Deduct"]))
    rows, claims = _book(rows.assign(square=rows["size"] ** 2), claims, ["id", "Year"])
    terms, settings = ["EntityType", "size", "square", "excess"], {"dispersion": "~ size"}
    yield Book("Property", rows, claims, terms, settings | {"limit": "Coverage"}, range(2008, 2011))

    names = {"PolicyID": "id", "ClaimCharge": "Amount"}
    rows, claims = (
        read(n).rename(columns=names) for n in ("fleet_policies.csv.gz", "fleet_claims.csv")
    )
    rows["Year"] = pd.to_datetime(rows["BeginDate"]).dt.year
    rows["power"] = rows["VehiclPower"].str.extract(r"(\d+)")[0].astype(float)
    rows, claims = _book(rows[rows["Exposure"] > 0], claims, ["id", "LicNb", "BeginDate"])
    terms = ["Area", "FleetSizeCateg", "VehiclAge", "power"]
    yield Book("Fleet", rows, claims, terms, {"limit": 1e6}, range(2012, 2014))


def priced(book: Book, year: int, **settings: Any) -> hf.Study:
    """By a default study of the earlier years."""
    rows, terms = book.rows.drop(columns=["Claims", "Cost"]), " + ".join(book.terms)
    return hf.study(
        rows[rows["Year"] < year],
        claims=book.claims[book.claims["Year"] < year],
        renewals=rows[rows["Year"] == year],
        formula=f"Claims ~ {terms}",
        severity_formula=f"Amount ~ {terms}",
        **{"entity": "id", "time": "Year", "exposure": "Exposure", "on": "row", "holdout": "none"},
        **book.settings | settings,
    )


def money(run: Runner) -> None:
    """The mean Tweedie deviance of each row's pure premium, over glum's."""
    found, totals = {}, []
    for book in books():
        for name, part in (("rows", book.rows), ("claims", book.claims)):
            part.to_csv(Path(run.folder, f"{name}.csv"), index=False)
        for year in book.years:
            later, study = book.rows[book.rows["Year"] == year], priced(book, year)
            cost, forecast = later["Cost"].to_numpy(), study.forecast
            premiums = {
                "A default study": forecast["pure_premium"],
                "Without bands": study.fit.premiums(later, study.severity)["pure_premium"],
            }
            peers = run("rivals.tweedie", run.folder, year, *book.terms)
            ours = {name: tweedie_deviance(cost, mean) for name, mean in premiums.items()}
            found[f"{book.name} {year}"] = pd.Series(ours | peers)[[*ours, "LightGBM", "glum"]]
            assert study.totals is not None
            ends = study.totals.draws["total"].quantile([0.05, 0.95]) / 1e6
            totals.append([f"{book.name} {year}", *(f"{x:.1f}" for x in (cost.sum() / 1e6, *ends))])
    deviance = pd.DataFrame(found)
    ratios = (deviance / deviance.loc["glum"]).drop("glum")
    lines = [[name, *(f"{x:.3f}" for x in (*own, own.mean()))] for name, own in ratios.iterrows()]
    lines.append(["glum's deviance itself", *(f"{x:.4g}" for x in deviance.loc["glum"]), ""])
    table("Tweedie deviance over glum's", ["", *found, "Mean"], lines)
    table("The total cost, in millions", ["", "Actual", "5%", "95%"], totals)
