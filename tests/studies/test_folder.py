"""A save is all or nothing, and a folder holds the files of one study."""

import itertools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import oracles
import pandas as pd
import pytest

import bayeshf as hf

pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
ROWS = oracles.panel(40).replace({"kind": {"a": "NA"}})
ROWS = ROWS.assign(id=ROWS["id"].str[1:], now=50.0)
NEW = ROWS[ROWS["year"] == 2006].assign(year=2007)


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    """Two that share no file, opened again so that their reports are made once."""
    found = []
    for formula, severity in (("y ~ kind", 100), ("y ~ kind + x", 200)):
        settings = {"formula": formula, "variance": "shared", "method": "mle", "current": "now"}
        more = {"severity": severity, "renewals": NEW, "previous": next(iter(found), None)}
        study = hf.study(ROWS, **oracles.COLUMNS, **settings, **more)
        study.save(folder := tmp_path_factory.mktemp("study"))
        found.append(hf.load(folder))
        for name in ("movements", "relativity_changes", "changes", "parameters", "forecast"):
            if getattr(study, name) is not None:
                pd.testing.assert_frame_equal(getattr(found[-1], name), getattr(study, name))
    return found


def held(folder):
    """The severity of the whole study in a folder. Opening it checks each file's hash."""
    study = hf.load(folder)
    assert study.quote(NEW)["premium"].tolist() == pytest.approx(study.forecast["premium"].tolist())
    return study.settings["severity"]


@pytest.mark.parametrize("killed", [False, True])
def test_a_save_that_stops_at_any_file_leaves_a_whole_study(studies, tmp_path, monkeypatch, killed):
    """If `killed`, the folder is copied as it lies, before anything can be cleared up."""
    (old, new), rename, folder = studies, os.replace, tmp_path / "study"
    old.save(folder)
    (folder / "notes.txt").write_text("mine")
    for stop in itertools.count():
        calls, left = itertools.count(), tmp_path / str(stop) if killed else folder

        def stopping(source, target, calls=calls, stop=stop, left=left):
            if next(calls) == stop:
                if killed:
                    shutil.copytree(folder, left)
                raise KeyboardInterrupt
            rename(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", stopping)
            try:
                new.save(folder)
                break
            except KeyboardInterrupt:
                pass
        assert held(left) == 100
    assert stop > 20
    assert held(folder) == 200
    old.save(folder)
    assert not (folder / "movements.csv").exists()
    assert (folder / "notes.txt").read_text() == "mine"


def test_two_writers_take_turns(studies, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda study: study.save(tmp_path), studies * 2))
    assert held(tmp_path) in (100, 200)


@pytest.mark.skipif(sys.platform == "win32", reason="It limits the size of a file.")
def test_a_full_disk_is_an_error_that_changes_nothing(studies, tmp_path):
    for name, study in zip(("old", "new"), studies, strict=True):
        study.save(tmp_path / name)
    script = (
        "import resource, bayeshf as hf; study = hf.load('new');"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)); study.save('old')"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 1
    assert held(tmp_path / "old") == 100


@pytest.mark.parametrize("name", ["fit.nc", "tables.zip", "forecast.csv", "tariff.xlsx"])
def test_a_foreign_file_is_named(studies, tmp_path, name):
    for place, study in zip("ab", studies, strict=True):
        study.save(tmp_path / place)
    shutil.copy(tmp_path / "b" / name, tmp_path / "a")
    edited = pytest.warns(hf.FitWarning, match=name)
    with edited if name == "tariff.xlsx" else pytest.raises(hf.DataError, match=name):
        hf.load(tmp_path / "a")
