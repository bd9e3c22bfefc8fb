import json
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr

import bayeshf as hf

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRANSFORMED = (
    "y ~ C(kind, Treatment('b')) + np.log(size) + log(x + 9):C(band) + center(age) + scale(w)"
    " + bs(v, df=4, extrapolation='clip') + poly(`né le`, 2) + cr(u, df=3, constraints='center')"
)


def test_a_new_process_gives_identical_forecasts(tmp_path):
    data, rng = oracles.panel(150), np.random.default_rng(0)
    data = data.assign(
        **{k: rng.uniform(1, 9, len(data)) for k in ("size", "age", "w", "v", "u", "né le")}
    )
    data = data.assign(
        band=rng.integers(3, size=len(data)), year=pd.to_datetime(data["year"].astype(str))
    )
    new = data[data["year"] == "2006"].query("kind != 'a'")
    fit = oracles.quiet_fit(
        data[data["year"] < "2006"], "time-varying", "laplace", TRANSFORMED, draws=100
    )
    fit.save(tmp_path / "fit.nc")
    new.to_parquet(tmp_path / "new.parquet")
    script = (
        "import bayeshf as hf, pandas as pd;"
        "hf.load('fit.nc').forecast(pd.read_parquet('new.parquet')).to_parquet('out.parquet')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "out.parquet"), fit.forecast(new), check_exact=True
    )


@pytest.mark.parametrize("method", ["nuts", "laplace", "mle", "two-step"])
def test_a_fit_comes_back_whole(tmp_path, train, test, fit, method):
    fit = (fit if method == "nuts" else oracles.quiet_fit(train, method=method)).update(test)
    fit.save(tmp_path / "fit.nc")
    loaded, later = hf.load(tmp_path / "fit.nc"), test.assign(year=2007)
    assert repr(loaded) == repr(fit)
    assert (loaded.method, loaded.converged, loaded.warnings) == (
        method,
        fit.converged,
        fit.warnings,
    )
    pd.testing.assert_frame_equal(loaded.forecast(later), fit.forecast(later), check_exact=True)
    assert set(loaded.idata.children) == set(fit.idata.children)
    loaded.save(tmp_path / "fit.nc")
    if method == "nuts":
        assert az.loo(az.from_netcdf(tmp_path / "fit.nc")).elpd == pytest.approx(fit.loo().elpd)


def test_format_1_still_opens():
    """Made from simulated data by the first release. Never write this file again."""
    fit = hf.load(FIXTURES / "format-1.nc")
    expected = json.loads((FIXTURES / "format-1.json").read_text())
    forecast = fit.forecast(pd.DataFrame(expected["new"]))
    for name, values in expected["forecast"].items():
        assert forecast[name].tolist() == pytest.approx(values, 1e-9)
    assert fit.params["p"] == pytest.approx(expected["p"], 1e-12)
    assert fit.loo().elpd == pytest.approx(expected["elpd"], 1e-3)
    assert fit.model.spec.given == {"p": hf.Prior("Beta", alpha=8, beta=2)}
    assert {"posterior", "sample_stats", "log_likelihood", "observed_data"} <= set(
        fit.idata.children
    )


def test_format_1_keeps_the_meaning_that_its_formula_was_fitted_with():
    """Made from simulated data by the first release, which added comparisons by "or"."""
    fit = hf.load(FIXTURES / "format-1-formula.nc")
    expected = json.loads((FIXTURES / "format-1-formula.json").read_text())
    assert fit.forecast(pd.DataFrame(expected["new"]))["mean"].tolist() == pytest.approx(
        expected["mean"], 1e-9
    )
    assert fit.loglik == pytest.approx(expected["loglik"], 1e-9)


def test_format_2_still_opens():
    """Every term, an update and claim amounts, from simulated data. Never write these again."""
    fit, severity = (hf.load(FIXTURES / f"format-2{part}.nc") for part in ("", "-severity"))
    expected = json.loads((FIXTURES / "format-2.json").read_text())
    new = pd.DataFrame(expected["new"])
    stored = xr.load_datatree(FIXTURES / "format-2-severity.nc")["posterior"]
    xr.testing.assert_equal(severity.idata["posterior"].to_dataset(), stored.to_dataset())
    # The recorded premiums had one threshold for all rows. The draws stay, and the costs move.
    assert fit.premiums(new, severity)["premium"].tolist() == pytest.approx(
        expected["premium"], 0.1
    )
    assert fit.effects("calendar")["effect"].tolist() == pytest.approx(expected["levels"], 1e-9)
    assert fit.loo().elpd == pytest.approx(expected["elpd"], 1e-3)


def test_format_3_still_opens():
    """Lines, the permanent factor, an update, and a study with bands. Never write these again."""
    expected = json.loads((FIXTURES / "format-3.json").read_text())
    fit, severity = (hf.load(FIXTURES / f"format-3{part}.nc") for part in ("", "-severity"))
    premiums = fit.premiums(pd.DataFrame(expected["new"]), severity)
    assert premiums["premium"].tolist() == pytest.approx(expected["premium"], 1e-4)
    assert fit.effects("id")["effect"].tolist() == pytest.approx(expected["factors"], abs=1e-6)
    quotes = hf.load(FIXTURES / "format-3-study").price(pd.DataFrame(expected["records"]))
    assert quotes["premium"].tolist() == pytest.approx(expected["quotes"], 1e-4)


def test_format_4_still_opens(tmp_path):
    """Random slopes, developed amounts, and a study's second format. Never write these again."""
    expected = json.loads((FIXTURES / "format-4.json").read_text())
    fit, severity = (hf.load(FIXTURES / f"format-4{part}.nc") for part in ("", "-severity"))
    premiums = fit.premiums(pd.DataFrame(expected["new"]), severity, layer=(100, 5000))
    assert premiums["premium"].tolist() == pytest.approx(expected["premium"], 1e-4)
    study = hf.load(shutil.copytree(FIXTURES / "format-4-study", tmp_path / "study"))
    quotes = study.quote(pd.DataFrame(expected["records"]))
    assert quotes["premium"].tolist() == pytest.approx(expected["quotes"], 1e-4)


def test_format_5_still_opens():
    """Noise, calendar terms, priors in code and the order of dates. Never write these again."""
    expected = json.loads((FIXTURES / "format-5.json").read_text())
    fit = hf.load(FIXTURES / "format-5.nc")
    table = fit.forecast(fit.future(2))
    assert table["Week"].astype(str).tolist() == expected["weeks"]
    for name in ("mean", "sd"):
        assert table[name].tolist() == pytest.approx(expected[name], 1e-6)
    doubtful = fit.future().assign(Week="08/05/2023")
    assert fit.forecast(doubtful)["mean"].tolist() == pytest.approx(expected["mean"][::2], 1e-6)


@pytest.fixture
def saved(tmp_path, three_draws):
    three_draws[0].save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_an_interrupted_write_leaves_the_earlier_file(saved, three_draws, monkeypatch):
    def interrupted(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        three_draws[0].save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_damage_gets_a_clear_message(saved):
    whole = saved.read_bytes()
    with h5py.File(saved) as file:
        at = file["posterior/beta0"].id.get_chunk_info(0).byte_offset
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in (b"", b"id,year\n", whole[: len(whole) // 2], flipped):
        saved.write_bytes(content)
        with pytest.raises(hf.DataError, match="is damaged, or is not a bayeshf fit"):
            hf.load(saved)


def test_other_and_newer_files_get_a_clear_message(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["bayeshf_format"] = 99
    with pytest.raises(hf.DataError, match=r"newer version.*upgrade"):
        hf.load(saved)
    xr.DataTree().to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(hf.DataError, match="not a bayeshf fit"):
        hf.load(saved)


def test_a_formula_in_a_file_runs_no_code(saved, tmp_path):
    tree, marker = xr.load_datatree(saved), tmp_path / "ran"
    own = tree["bayeshf"].to_dataset()
    settings = json.loads(own["settings"].values.tobytes())
    settings["formula"] = f"y ~ kind + I(x + (open({str(marker)!r}, 'w') is None))"
    raw = np.frombuffer(json.dumps(settings).encode(), np.uint8)
    tree["bayeshf"] = own.drop_vars("settings").assign(settings=("byte", raw))
    tree.to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(hf.DataError, match="formulas do not allow"):
        hf.load(saved)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("beta0", np.nan, "not finite"),
        ("p", 1.5, "outside its range"),
        ("beta0", 0.0, "outside its range"),
    ],
)
def test_broken_draws_give_no_price(saved, three_draws, name, value, message):
    tree = xr.load_datatree(saved)
    tree["posterior"][name].values[0, 2] = value
    tree.to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(hf.DataError, match=message):
        hf.load(saved)
    with pytest.raises(hf.DataError, match=message):
        three_draws[0].model.from_idata(tree)


def test_draws_from_other_covariate_values_are_refused(fit, train):
    with pytest.raises(hf.DataError, match="other"):
        oracles.model(train.assign(x=train["x"] * 10)).from_idata(fit.idata)


def test_a_fit_opens_although_its_labels_would_now_be_refused(train, test, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr("bayeshf.data.labels.ERROR_VALUES", "none at all")
        fit = oracles.quiet_fit(train.replace({"kind": {"c": "#REF!"}}))
        fit.save(tmp_path / "fit.nc")
    new = test[test["kind"] != "c"]
    pd.testing.assert_frame_equal(hf.load(tmp_path / "fit.nc").forecast(new), fit.forecast(new))


def test_ids_and_levels_that_format_1_kept_as_bytes_still_match(train, test):
    def spelled(rows, how):
        return rows.assign(**{name: ("é" + rows[name]).map(how) for name in ("id", "kind")})

    fit = oracles.quiet_fit(spelled(train, lambda label: str(label.encode())))
    found = fit.forecast(spelled(test, str.encode))
    np.testing.assert_allclose(found["mean"], oracles.quiet_fit(train).forecast(test)["mean"], 1e-6)


def test_a_studys_third_format_still_opens(tmp_path):
    """Size bands as experience, uneven caps and the expiring risks. Never write these again."""
    expected = json.loads((FIXTURES / "format-5-study.json").read_text())
    study = hf.load(shutil.copytree(FIXTURES / "format-5-study", tmp_path / "study"))
    records = pd.DataFrame(expected["records"])
    quotes = study.quote(records)
    for name in ("premium", "pure_premium", "cost_factor"):
        assert quotes[name].tolist() == pytest.approx(expected[name], 1e-4)
    assert quotes["risk_change"].dropna().tolist() == pytest.approx(expected["risk_change"], 1e-4)
    too_dear = study.quote(records.assign(Premium=10 * records["Premium"]))
    assert too_dear["change"].dropna().tolist() == pytest.approx([-0.1] * 5)


@pytest.mark.parametrize(("number", "method"), [(3, "price"), (4, "quote")])
def test_an_older_study_with_bands_prices_as_it_did_once_saved_again(tmp_path, number, method):
    expected = json.loads((FIXTURES / f"format-{number}.json").read_text())
    older = hf.load(shutil.copytree(FIXTURES / f"format-{number}-study", tmp_path / "older"))
    older.save(tmp_path / "again")
    again = hf.load(tmp_path / "again")
    assert again.bands is not None
    prices = getattr(again, method)(pd.DataFrame(expected["records"]))
    assert prices["premium"].tolist() == pytest.approx(expected["quotes"], 1e-4)
