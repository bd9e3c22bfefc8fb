import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pooch
import pytest

import bayeshf as hf
from bayeshf import datasets


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A folder served on loopback in place of the published copy, and an empty cache."""
    folder = tmp_path / "served"
    folder.mkdir()
    monkeypatch.delenv("BAYESHF_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        monkeypatch.setattr(datasets, "SOURCE", f"http://127.0.0.1:{http.server_port}/")
        yield folder
        http.shutdown()


def test_the_published_files_match_an_independent_conversion(lgpif, data_folder):
    other = pd.read_csv(data_folder / "lgpif.csv").sort_values(
        ["PolicyNum", "Year"], ignore_index=True
    )
    assert len(lgpif) == 5677 + 1098
    pd.testing.assert_frame_equal(lgpif[list(other)], other, check_dtype=False)


def test_a_download_is_checked_and_cached(lgpif, data_folder, server):
    for name in datasets.SHA256:
        shutil.copy(data_folder / name, server)
    pd.testing.assert_frame_equal(datasets.load_lgpif(download=True), lgpif)
    shutil.rmtree(server)
    pd.testing.assert_frame_equal(datasets.load_lgpif(), lgpif)


def test_absent_and_altered_files_are_refused(server):
    with pytest.raises(hf.DataError, match=r"download=True.*BAYESHF_DATA"):
        datasets.load_lgpif()
    with pytest.raises(hf.DataError, match="could not be fetched whole: 404"):
        datasets.load_lgpif(download=True)
    for name in datasets.SHA256:
        (server / name).write_bytes(b"something else")
    with pytest.raises(hf.DataError, match="SHA256 hash"):
        datasets.load_lgpif(download=True)
    with pytest.raises(hf.DataError, match="SHA-256 differs"):
        datasets.load_lgpif(server)


def test_the_simulated_portfolio_follows_its_stated_truth():
    data = datasets.simulated_portfolio(20_000)
    table = hf.Model(data.attrs["formula"], data, entity="Policy", time="Year").fit("mle").summary()
    assert (
        (table["estimate"] - pd.Series(data.attrs["truth"])).abs() < 4 * table["std_error"]
    ).all()
    pd.testing.assert_frame_equal(
        datasets.simulated_portfolio(50), datasets.simulated_portfolio(50)
    )
