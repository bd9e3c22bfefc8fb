from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from terminal import Page, run

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
MODELS = Path(__file__).parents[2] / "models"
QUICK = {"formula": oracles.FORMULA, **oracles.COLUMNS, "variance": "constant", "method": "laplace"}


def text(study, folder):
    study.save(folder)
    return Page(folder / "report.html").text


def test_a_study_is_what_the_command_writes(tmp_path):
    oracles.panel().to_csv(tmp_path / "all.csv", index=False)
    flags = [part for key, value in QUICK.items() for part in (f"--{key}", value)]
    run("study", tmp_path / "all.csv", *flags, "-o", tmp_path / "command")
    study = hf.study(oracles.panel(), **QUICK)
    study.save(tmp_path / "call")
    tables = {path.name for path in (tmp_path / "command").glob("*.csv")}
    assert {"parameters.csv", "scores.csv", "forecast.csv"} <= tables
    for name in tables - {"diagnostics.csv"}:
        pd.testing.assert_frame_equal(
            *(pd.read_csv(tmp_path / way / name) for way in ("command", "call"))
        )
    assert hf.load(tmp_path / "call/fit.nc").params["p"] == study.fit.params["p"]
    assert study._repr_html_().startswith("<iframe srcdoc=")
    assert "beta0" in study.fit._repr_html_()
    assert "&lt;" in oracles.model(oracles.panel(), formula="y ~ I(x < 1)")._repr_html_()


@pytest.mark.parametrize(
    ("entities", "settings", "walks"),
    [
        (30, {}, True),
        (29, {}, False),
        (30, {"calendar": "none"}, False),
        (30, {"method": "mle"}, False),
        (20, {"calendar": "random-walk"}, True),
    ],
)
def test_the_walk_is_the_default_where_it_can_be_learned(entities, settings, walks):
    study = hf.study(oracles.panel(entities, missing=0), **QUICK | settings)
    assert ("calendar_sd" in study.fit.params) == walks


def test_a_row_far_outside_the_data_opens_the_report_and_can_be_clipped(tmp_path):
    data = oracles.panel().reset_index(drop=True)
    data.loc[data.index[data["year"] == 2006][0], "x"] = 16
    flagged, clipped = (hf.study(data, **QUICK, extrapolation=how) for how in ("flag", "clip"))
    page = text(flagged, tmp_path)
    assert page.index("Extrapolated rows hold") < page.index("Expected claims in")
    assert clipped.forecast["mean"].max() < flagged.forecast["mean"].max() / 5
    assert clipped.scores["rmse"].tolist() == flagged.scores["rmse"].tolist()
    assert (clipped.scores["clipped_rmse"] < clipped.scores["rmse"]).all()


def test_a_single_series_is_not_spoken_of_as_a_portfolio(tmp_path):
    series = oracles.panel(1, 60, level=1, missing=0)
    series["year"] -= series["year"].min() - 1
    study = hf.study(
        series, formula="y ~ x", time="year", variance="shared,constant", method="laplace"
    )
    page = text(study, tmp_path)
    assert "less the number of parameters" in page
    assert "Expected claims in period 60" in page
    assert "1 entities" not in page
    assert "polic" not in page
    assert "Lift:" not in page  # of one row


@pytest.mark.slow
def test_raw_files_become_a_tariff_in_one_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    policies, claims = hf.datasets.simulated_records(300)
    policies.to_csv("policies.csv", index=False)
    claims.to_csv("claims.csv", index=False)
    records = "--claims claims.csv --entity Policy --start From --end To --date LossDate"
    money = "--limit Limit --current Premium --max-change 0.2 --rebalance current"
    model = "--as-of 2011-12-31 --variance constant --method laplace -o out"
    formulas = [
        "--formula",
        "Claims ~ EntityType + log(Coverage)",
        "--severity-formula",
        "Amount ~ 1",
    ]
    run("study", "policies.csv", *formulas, *f"{records} {money} {model}".split())
    prices = pd.read_csv("out/forecast.csv")
    assert set(prices["Period"]) == {2012}
    assert prices["premium"].sum() == pytest.approx(prices["current"].sum())
    assert (prices["premium"] / prices["current"] - 1).abs().max() == pytest.approx(0.2)
    assert len(claims) in pd.read_csv("out/reconciliation.csv")["number"].tolist()
    shown = pd.read_excel("out/tariff.xlsx", "Renewals", engine="calamine")
    np.testing.assert_allclose(shown["Model's premium"], prices["premium"])
    assert shown["Premium"].sum() == pytest.approx(prices["premium"].sum())
    assert (shown["Premium"] - prices["premium"]).abs().sum() < 0.01 * prices["premium"].sum()
    page = Page("out/report.html").text
    assert "expected cost" in page[:400].lower()
    assert "[T." not in page

    new = policies.tail(5).assign(Period=2012, Exposure=1.0).drop_duplicates("Policy")
    new.to_csv("new.csv", index=False)
    run(
        "forecast",
        "out/fit.nc",
        "new.csv",
        "--severity-fit",
        "out/severity.nc",
        "-o",
        "new-out.csv",
    )
    expected = hf.load("out/fit.nc").premiums(new, hf.load("out/severity.nc"))
    np.testing.assert_allclose(pd.read_csv("new-out.csv")["premium"], expected["premium"])


@pytest.mark.parametrize("cost", [1.0, 0.1])
def test_a_policy_with_many_small_claims_is_pointed_out(cost):
    policies, claims = hf.datasets.simulated_records(300)
    more = claims.sample(60, random_state=1).assign(**claims.iloc[0].drop("Amount"))
    claims = pd.concat([claims, more.assign(Amount=cost * more["Amount"])], ignore_index=True)
    records = {"entity": "Policy", "start": "From", "end": "To", "date": "LossDate"}
    amounts = {"claims": claims, "severity_formula": "Amount ~ 1", "limit": "Limit"}
    quick = {"formula": "Claims ~ 1", "variance": "shared", "method": "laplace", "holdout": "none"}
    study = hf.study(policies, as_of="2011-12-31", **records, **amounts, **quick, bands=False)
    about = f"The claims of Policy {claims['Policy'][0]} "
    assert any(about in note for note in study.warnings) == (cost < 1)


def test_an_unwritable_folder_is_found_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    result = run("study", MODELS / "lgpif.toml", "-o", tmp_path / "file" / "out", code=1)
    assert str(tmp_path / "file") in "".join(result.stderr.split())
    assert "Reading" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["property", "fleet", "lgpif-full"])
def test_the_definitions_of_the_real_books(data_folder, tmp_path, name):
    study = hf.study(MODELS / f"{name}.toml")
    assert study.fit.converged
    assert "calendar_sd" in study.fit.params
    assert study.tariff.gap["mean"] < 0.01
    assert "[T." not in text(study, tmp_path)
