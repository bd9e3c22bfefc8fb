import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import oracles
import pandas as pd
import pytest
from terminal import Page, run

import bayeshf as hf

MODEL = ["--formula", oracles.FORMULA, "--entity", "id", "--time", "year", "--exposure", "years"]
MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, train, test):
    monkeypatch.chdir(tmp_path)
    train.to_csv("past.csv", index=False)
    test.drop(columns="y").to_csv("next.csv", index=False)
    pd.concat([train, test]).to_csv("all.csv", index=False)


def test_help_imports_nothing_heavy():
    script = (
        "import sys, atexit; from bayeshf.cli.main import main;"
        "atexit.register(lambda: print({'pymc', 'pytensor', 'pandas'} & set(sys.modules))); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "fit", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "formula" in done.stdout
    assert done.stdout.endswith("set()\n")


def test_two_commands_give_the_librarys_premiums(train, test):
    fitted = run("fit", "past.csv", *MODEL, "--draws", 300, "--seed", 5, "-o", "fit.nc")
    assert "Fitting" in fitted.stderr
    assert "beta0" in fitted.stdout
    options = ["--severity", 900, "--principle", "standard-deviation", "--loading", 0.2]
    run("forecast", "fit.nc", "next.csv", *options, "--max-factor", 1.5, "-o", "out.csv")
    fit = oracles.model(train).fit(draws=300, random_seed=5, progressbar=False)
    expected = fit.premiums(test, 900, principle="standard-deviation", loading=0.2, max_factor=1.5)
    found = pd.read_csv("out.csv")
    assert found["id"].tolist() == test["id"].tolist()
    np.testing.assert_allclose(
        found[["premium", "pure_premium_upper"]], expected[["premium", "upper"]]
    )
    np.testing.assert_allclose(found["upper"], fit.forecast(test)["upper"])


def test_forecast_takes_in_a_new_period_and_prints(train, test):
    run("fit", "past.csv", *MODEL, "--method", "mle", "-o", "fit.nc")
    test.to_excel("2006.xlsx", index=False)
    test.assign(year=2007).to_parquet("2007.parquet")
    Path("out.csv").write_text(
        run("forecast", "fit.nc", "2007.parquet", "--update", "2006.xlsx").stdout
    )
    expected = oracles.quiet_fit(train).update(test).forecast(test.assign(year=2007))
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], expected["mean"])


def test_users_text_stays_text_in_tables(test):
    run("fit", "past.csv", *MODEL, "--method", "mle", "-o", "fit.nc")
    ids = ["=1+1", "@SUM(A1)", "-2+3", "007", "-5", "Zoë"]
    test.head(6).assign(id=ids).to_csv("next.csv", index=False)
    for name in ("out.csv", "out.xlsx", "out.parquet", "out.tsv.gz"):
        run("forecast", "fit.nc", "next.csv", "-o", name)
    for name in ("out.csv", "out.tsv.gz"):
        assert hf.read_table(name)["id"].tolist() == ["'=1+1", "'@SUM(A1)", "'-2+3", *ids[3:]]
    cells = openpyxl.load_workbook("out.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(id_, "s") for id_ in ids]
    assert pd.read_parquet("out.parquet")["id"].tolist() == ids


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *MODEL, "-o", "f.nc"], "There is no file absent.csv"),
        (["fit", "bad.csv", *MODEL, "-o", "f.nc"], "'y' is negative in line 3"),
        (["fit", "past.csv", *MODEL, "--variance", "constnt", "-o", "f.nc"], "Did you mean"),
        (
            ["fit", "past.csv", *MODEL, "--method", "mle", "--chains", 2, "-o", "f.nc"],
            "takes no chains",
        ),
        (["fit", "past.csv", *MODEL, "--target-accept", 2, "-o", "f.nc"], "--target-accept"),
        (["fit", "past.csv", *MODEL, "-o", "no/f.nc"], "There is no folder"),
        (["fit", "past.csv", *MODEL, "-o", "past.csv"], "would replace an input"),
        (
            ["fit", "past.csv", "--formula", "y ~ x", "--time", "year", "-o", "f.nc"],
            "name the entity",
        ),
        (["forecast", "past.csv", "next.csv"], "not a bayeshf fit"),
        (["forecast", "f.nc", "next.csv", "-o", "out.doc"], "Cannot tell the format"),
        (["forecast", "f.nc", "next.csv", "--level", 90], "between 0 and 1"),
        (["study", "all.csv"], "Give --formula"),
        (["study", "all.csv", *MODEL, "--holdout", 2001], "Choose from none, 2006"),
        (["study", "all.csv", *MODEL, "--severity", "cost"], "'cost' (the severity)"),
        (["study", "all.csv", *MODEL, "--renewals", "next.csv"], "In the renewals: Column 'year'"),
        (["study", "all.csv", *MODEL, "-o", "next.csv"], "is a file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_one_message_and_exit_code_1(train, arguments, message):
    train.assign(y=[0, -1, *train["y"][2:]]).to_csv("bad.csv", index=False)
    result = run(*arguments, code=1)
    assert message in result.stderr
    assert not result.stdout


def test_a_study_of_a_users_file(train, test):
    hostile = "z<script>alert(1)</script>$\\frac$"
    renewals = test.assign(year=2007, y=np.nan)
    data = pd.concat([train, test, renewals]).replace({"kind": {"b": hostile}})
    data = data.assign(id="<b>" + data["id"])
    data.to_csv("a&b.csv", index=False, sep=";", decimal=",")
    options = ["--variance", "shared,constant", "--draws", 800, "--severity", 100, "-o", "out"]
    result = run("study", "a&b.csv", *MODEL, *options, "--no-permanent")
    page = Page("out/report.html")
    assert not page.tags & {"script", "b", "link"}
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert hostile in page.text
    assert "[T." not in page.text
    assert (
        f"kind against {data[data['year'] < 2007].groupby('kind')['years'].sum().idxmax()}"
        in page.text
    )
    assert "renewals of 2007" in page.text
    assert "cannot tell" in result.stdout
    assert "is the best" not in page.text
    forecast = pd.read_csv("out/forecast.csv")
    expected = hf.load("out/fit.nc").premiums(data[data["year"] == 2007], 100)
    np.testing.assert_allclose(forecast["premium"], expected["premium"])
    assert f"{forecast['premium'].sum():,.0f}" in page.text
    assert forecast.loc[(forecast["mean"] - forecast["prior_mean"]).idxmax(), "id"] in page.text
    assert pd.read_csv("out/check.csv")["observed"][0] == test["y"].sum()


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("id == 'P001'", ["--formula", "y ~ 1", "--time", "year", "--method", "laplace"]),
        ("year == 2001", [*MODEL, "--method", "two-step"]),
        ("y == 0", [*MODEL, "--method", "laplace", "--variance", "time-varying"]),
    ],
)
def test_a_study_of_too_little_data_says_so(train, rows, options):
    train.query(rows).to_csv("few.csv", index=False)
    run("study", "few.csv", *options, "-o", "out")
    text = Page("out/report.html").text
    assert "identify" in text
    assert "is the best" not in text


def test_the_demo_is_called_simulated_and_shows_the_truth():
    result = run("demo", "--method", "laplace", "--draws", 400)
    assert "simulated" in result.stdout
    assert "True parameters" in result.stdout
    assert "This portfolio is simulated" in Page("bayeshf-demo/report.html").text
    assert len(pd.read_csv("bayeshf-demo/comparison.csv")) == 4
    study = hf.load("bayeshf-demo")
    table = study.forecast
    assert not study.warnings and table["limited"].mean() <= 0.25
    assert (table["change"][table["unlimited_premium"] < table["current"]] > 0).mean() <= 0.1


def test_a_clear_lead_is_called_the_best():
    oracles.panel(400, level=1).to_csv("big.csv", index=False)
    classes = ["--variance", "independent", "--variance", "constant"]
    run("study", "big.csv", *MODEL, *classes, "--method", "mle", "--holdout", "none", "-o", "out")
    assert "The constant class is the best" in Page("out/report.html").text
    aic = pd.read_csv("out/diagnostics.csv", index_col="class")["aic"]
    score = pd.read_csv("out/comparison.csv", index_col="class")["elpd"]
    np.testing.assert_allclose(score[aic.index], -aic / 2)


def test_a_holdout_that_the_forecast_misses_is_a_warning(train, test):
    pd.concat([train, test.assign(y=test["y"] + 2)]).to_csv("worse.csv", index=False)
    run("study", "worse.csv", *MODEL, "--variance", "shared", "--method", "mle", "-o", "out")
    assert (
        f"intervals: total claims ({(test['y'] + 2).sum()}, against" in Page("out/report.html").text
    )


@pytest.mark.parametrize(
    ("name", "rows"), [("lgpif", 1098), ("lgpif-log-coverage", 904), ("lgpif-buildings", 1095)]
)
@pytest.mark.slow
def test_the_shipped_definitions_run(data_folder, name, rows):
    run("study", MODELS / f"{name}.toml", "--data", data_folder, "--method", "mle", "-o", "out")
    assert len(pd.read_csv("out/forecast.csv")) == rows
    assert pd.read_csv("out/diagnostics.csv")["converged"].tolist() == [True] * 6
