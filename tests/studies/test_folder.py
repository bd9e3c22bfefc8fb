"""A save is all or nothing, and a folder holds the files of one study."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import filelock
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
@pytest.mark.slow
def test_a_save_that_stops_at_any_file_leaves_a_whole_study(studies, tmp_path, monkeypatch, killed):
    """If `killed`, the folder is copied as it lies, before anything can be cleared up."""
    (old, new), rename, folder = studies, os.replace, tmp_path / "study"
    old.save(folder)
    (folder / "notes.txt").write_text("mine")
    before = set(os.listdir(folder))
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
        assert set(os.listdir(left)) == before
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


@pytest.mark.parametrize(
    "name", ["fit.nc", "study.json", "tables.zip", "forecast.csv", "tariff.xlsx"]
)
def test_a_foreign_file_is_named(studies, tmp_path, name):
    for place, study in zip("ab", studies, strict=True):
        study.save(tmp_path / place)
    shutil.copy(tmp_path / "b" / name, tmp_path / "a")
    edited = pytest.warns(hf.FitWarning, match=name)
    with pytest.raises(hf.DataError, match=name) if name in ("fit.nc", "study.json") else edited:
        hf.load(tmp_path / "a")


def test_files_without_prices_get_one_warning_and_are_not_vouched_for(studies, tmp_path):
    studies[0].save(tmp_path / "a")
    for path in (tmp_path / "a").iterdir():
        if path.suffix in (".csv", ".html", ".json"):
            path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    (tmp_path / "a/tariff.xlsx").write_text("edited")
    (tmp_path / "a/tables.zip").write_text("damaged")
    with pytest.warns(hf.FitWarning, match="report.html.*tariff.xlsx.*forecast.csv") as heard:
        study = hf.load(tmp_path / "a")
    assert len(heard) == 1
    assert held(tmp_path / "a") == 100
    study.save(tmp_path / "b")
    assert not (tmp_path / "b/tariff.xlsx").exists()


def test_a_damaged_or_edited_manifest_is_named(studies, tmp_path):
    studies[0].save(tmp_path)
    text = (manifest := tmp_path / "study.json").read_text()
    manifest.write_text(text.replace('"severity": 100', '"severity": 900'))
    with pytest.warns(hf.FitWarning, match="study.json has been edited"):
        hf.load(tmp_path)
    manifest.write_text(text[:100])
    with pytest.raises(hf.DataError, match=r"study\.json is damaged"):
        hf.load(tmp_path)


@pytest.mark.filterwarnings("error::bayeshf.FitWarning")
def test_a_save_loses_no_file_that_a_study_did_not_write(studies, tmp_path):
    (tmp_path / "study.json").write_text("my plan")
    with pytest.warns(hf.FitWarning, match="study.json is now study.kept-1.json"):
        studies[1].save(tmp_path)
    (tmp_path / "movements.csv").write_text("my notes")  # which the next study lacks
    for edit in ("agreed", "agreed again"):
        (tmp_path / "tariff.xlsx").write_text(edit)
        with pytest.warns(hf.FitWarning, match="tariff.xlsx"):
            studies[0].save(tmp_path)
    names = "study.kept-1.json", "movements.csv", "tariff.kept-1.xlsx", "tariff.kept-2.xlsx"
    texts = [(tmp_path / name).read_text() for name in names]
    assert texts == ["my plan", "my notes", "agreed", "agreed again"]
    studies[0].save(tmp_path)
    assert hf.load(tmp_path).settings["severity"] == 100


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_writers_take_turns_on_a_mount_without_flock(studies, tmp_path, monkeypatch, number):
    def refusing(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refusing)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda study: study.save(tmp_path), studies))
    assert held(tmp_path) in (100, 200)


def test_a_reader_locks_where_the_lock_file_has_gone(studies, tmp_path, monkeypatch):
    studies[0].save(tmp_path)
    (tmp_path / ".lock").unlink(missing_ok=True)
    read, checked = pd.read_parquet, []

    def reading(*arguments):
        with pytest.raises(filelock.Timeout):
            filelock.FileLock(tmp_path / ".lock").acquire(timeout=0)
        checked.append(True)
        return read(*arguments)

    monkeypatch.setattr(pd, "read_parquet", reading)
    hf.load(tmp_path)
    assert checked
