"""A study's folder, which holds the old study or the new one whatever stops a save.

New files are written to a hidden folder, with their manifest `study.json` last. The old ones get a
second name in another, the new ones take their places, and the manifest's own move commits the
change. While the new manifest waits in its folder, the second names are the truth.
`docs/saved-fits.md` describes the format.
"""

import hashlib
import io
import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from bayeshf.data.records.dates import DateStyle
from bayeshf.data.records.layout import RecordLayout
from bayeshf.data.records.memory import WHOLE, BookMemory
from bayeshf.errors import DataError, warn
from bayeshf.fit import Fit, contents
from bayeshf.model import load_file
from bayeshf.results import export, netcdf
from bayeshf.results.files import as_json, write_bytes
from bayeshf.studies.pricer import Pricer

FORMAT = 2
_MOST_LOGLIK_VALUES = 10_000_000
TABLES = {
    **dict.fromkeys(
        ("diagnostics", "comparison", "scores", "check", "changes", "reconciliation"), 1
    ),
    **dict.fromkeys(("amounts", "cost_check", "cost_scores", "movements"), 1),
    "parameters": 2,
    "relativity_changes": 3,
    "forecast": 0,
}
"""The tables that are written as CSV, each with the number of columns in its index."""
MANIFEST, REPORT, WORKBOOK, BASELINE = "study.json", "report.html", "tariff.xlsx", "baseline"
_FITS, _TYPED, _FORECAST = ("fit.nc", "severity.nc", "bands.nc"), "tables.zip", "forecast.parquet"
FILES = (REPORT, *_FITS, WORKBOOK, MANIFEST, _TYPED, _FORECAST, *(f"{name}.csv" for name in TABLES))
_NEW, _OLD, _LOCK = ".saving", ".replaced", ".lock"
_PATIENCE = 300

type Tables = dict[str, pd.DataFrame | None]
type Documents = Mapping[str, Callable[[], bytes]]
"""The functions that give the content of the report and of any workbook, by file name."""
type Restore[S] = Callable[[Pricer, Tables, dict[str, Any], Documents], S]


def write(
    folder: Path, pricer: Pricer, every_table: Tables, about: dict[str, Any], documents: Documents
) -> None:
    """Replace the study in a folder. `about` has the plain values that `study.json` starts with."""
    tables = {name: table for name, table in every_table.items() if table is not None}
    contents = {name: content() for name, content in documents.items()}
    folder.mkdir(parents=True, exist_ok=True)
    with _replacing_all(folder) as staging:
        _write_fits(staging, pricer)
        for name in TABLES.keys() & tables.keys():
            table = tables[name].reset_index() if TABLES[name] else tables[name]
            export.write_table(table, staging / f"{name}.csv")
        if "forecast" in tables:
            export.write_table(_storable(tables["forecast"]), staging / _FORECAST)
        for name, content in (contents | {_TYPED: _zipped(tables)}).items():
            write_bytes(staging / name, content)
        rules = {
            "options": dict(pricer.options),
            "extrapolation": pricer.extrapolation,
            "rebalancing": pricer.rebalancing,
            "book": {k: v for k, v in asdict(pricer.book).items() if k != "time_axis"},
            "files": {path.name: _digest(path) for path in sorted(staging.iterdir())},
        }
        text = json.dumps(as_json({"format": FORMAT, **about, **rules}), indent=1)
        write_bytes(staging / MANIFEST, text.encode())


def _write_fits(staging: Path, pricer: Pricer) -> None:
    """Write the fits. Only `fit.nc` keeps its log-likelihood, and only if that is not too large."""
    counts, severity, bands = (staging / name for name in _FITS)
    fit = pricer.fit
    large = len(fit.forecaster.draws) * fit.spec.summary.entities > _MOST_LOGLIK_VALUES
    netcdf.write(counts, contents(fit, None if large else fit.idata))
    if pricer.severity is not None:
        pricer.severity.save(severity)
    if pricer.bands is not None:
        netcdf.write(bands, contents(pricer.bands))


def _listed(folder: Path) -> list[str]:
    try:
        files = json.loads((folder / MANIFEST).read_text("utf-8"))["files"]
        return [name for name in FILES if name in files]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """The table with ids of mixed types as text, which Parquet can hold."""
    mixed = [name for name, column in table.items() if _is_mixed(column)]
    table = table.astype(dict.fromkeys(mixed, str))
    return table.set_axis(table.index.astype(str)) if _is_mixed(table.index) else table


def _is_mixed(values: Any) -> bool:
    kind = pd.api.types.infer_dtype(values)
    return kind in ("mixed", "mixed-integer") and not isinstance(values, pd.MultiIndex)


def _zipped(tables: dict[str, pd.DataFrame]) -> bytes:
    """A zip of the tables as Parquet, which keeps labels that CSV would make numbers or blanks."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, table in tables.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.parquet"), _storable(table).to_parquet())
    return content.getvalue()


def read[S](folder: Path, restore: Restore[S]) -> S:
    """`restore` called with what `write` was given. No code in the folder is run."""
    with _reading(folder) as place:
        if not (folder / MANIFEST).is_file():
            raise DataError(
                f"{folder} has no {MANIFEST}, so it is not a saved study, or is one from before "
                "studies kept their settings. Run the study again, or open its fit.nc."
            )
        try:
            saved = json.loads((folder / MANIFEST).read_text("utf-8"))
            return _read(folder, place, saved, restore)
        except DataError:
            raise
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise DataError(
                f"The study in {folder} is damaged ({type(error).__name__}: {error}). Restore it "
                "from a copy, or run it again."
            ) from error


def _read[S](
    folder: Path, place: Callable[[str], Path], saved: dict[str, Any], restore: Restore[S]
) -> S:
    if saved["format"] > FORMAT:
        raise DataError(f"The study in {folder} is from a newer version of bayeshf: upgrade it.")
    first = saved["format"] == 1
    files = [name for name in FILES if name in saved["files"] or name == REPORT]
    if not first:
        _check_origin({name: place(name) for name in files}, saved["files"])
    fit, severity, bands = (load_file(place(name)) if name in files else None for name in _FITS)
    assert fit is not None
    book = _book_of_format_1(saved, fit) if first else _book(saved["book"], fit)
    rules = saved["options"], saved["extrapolation"], book, saved["rebalancing"]
    tables = _tables_of_format_1(place, files) if first else _tables(place(_TYPED))
    present = [name for name in (REPORT, WORKBOOK) if name in files and place(name).exists()]
    return restore(
        Pricer(fit, severity, bands, *rules),
        dict.fromkeys([*TABLES, BASELINE]) | tables,
        saved,
        {name: partial(bytes, place(name).read_bytes()) for name in present},
    )


def _check_origin(paths: dict[str, Path], digests: dict[str, str]) -> None:
    for name, path in paths.items():
        if not path.exists() or _digest(path) == digests[name]:
            continue
        problem = f"{path} has been changed, or is from another study."
        if name == WORKBOOK:  # it invites edits
            warn(
                "edited-workbook", f"{problem} Prices here are those of the study as it was saved."
            )
        else:
            unread = name not in (*_FITS, _TYPED)
            fix = "move it out of the folder" if unread else "run the study again"
            raise DataError(f"{problem} Restore it from a copy, or {fix}.", code="foreign-file")


def _book(saved: dict[str, Any], fit: Fit) -> BookMemory:
    parts: dict[str, Any] = {
        "layout": RecordLayout(**saved["layout"]),
        "style": DateStyle(*saved["style"]),
    }
    return BookMemory(**saved | parts, time_axis=fit.spec.schema.time_axis)


def _tables(path: Path) -> dict[str, pd.DataFrame]:
    with zipfile.ZipFile(path) as archive:
        return {
            name.removesuffix(".parquet"): pd.read_parquet(io.BytesIO(archive.read(name)))
            for name in archive.namelist()
        }


def _book_of_format_1(saved: dict[str, Any], fit: Fit) -> BookMemory:
    spec, panel = fit.spec, fit.forecaster.history
    time_axis, sized = spec.schema.time_axis, bool(panel.exposure.max() > WHOLE)
    if saved["records"] is not None:
        return replace(
            BookMemory(RecordLayout(**saved["records"]), time_axis, *saved["renewal"]), sized=sized
        )
    premiums = saved["options"].get("current"), saved["settings"].get("current_basis")
    layout = RecordLayout.of_table(spec.schema)
    return BookMemory(
        layout, time_axis, panel.span.stop, None, *premiums, renews=False, sized=sized
    )


def _tables_of_format_1(place: Callable[[str], Path], files: list[str]) -> dict[str, pd.DataFrame]:
    tables = {
        name: pd.read_csv(place(f"{name}.csv"), index_col=list(range(levels)))
        for name, levels in TABLES.items()
        if levels and f"{name}.csv" in files
    }
    return tables | ({"forecast": pd.read_parquet(place(_FORECAST))} if _FORECAST in files else {})


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    try:
        with FileLock(folder / _LOCK, timeout=_PATIENCE):
            yield
    except Timeout:
        raise DataError(f"Another program is saving a study in {folder}. Try again.") from None


@contextmanager
def _replacing_all(folder: Path) -> Iterator[Path]:
    """Yield a folder to write files and their manifest in. They replace those of `folder`.

    Files that only the last manifest lists are removed. Any others are the user's, and stay.
    """
    with _locked(folder):
        _roll_back(folder)
        stale = set(_listed(folder))
        try:
            (folder / _NEW).mkdir()
            yield folder / _NEW
            names = _commit(folder)
        except BaseException:
            with suppress(OSError):  # a reader still finds the old files, by their second names
                _roll_back(folder)
            raise
        shutil.rmtree(folder / _NEW, ignore_errors=True)
        shutil.rmtree(folder / _OLD, ignore_errors=True)
        for name in stale - set(names):
            with suppress(OSError):  # the manifest no longer lists it
                (folder / name).unlink()


def _commit(folder: Path) -> list[str]:
    new, old = folder / _NEW, folder / _OLD
    names = sorted(path.name for path in new.iterdir() if path.name != MANIFEST)
    old.mkdir()
    for name in names:
        if (folder / name).is_file():
            _keep(folder / name, old / name)
    for name in (*names, MANIFEST):
        os.replace(new / name, folder / name)
    return names


def _keep(path: Path, second: Path) -> None:
    try:
        os.link(path, second)
    except OSError:  # not every file system has hard links
        unfinished = second.with_name(".unfinished")
        shutil.copy2(path, unfinished)
        os.replace(unfinished, second)


def _displaced(folder: Path) -> list[str]:
    """The files that an uncommitted save has replaced."""
    new, old = folder / _NEW, folder / _OLD
    if not ((new / MANIFEST).exists() and old.is_dir()):
        return []
    return [p.name for p in old.iterdir() if p.name[0] != "." and not (new / p.name).exists()]


def _roll_back(folder: Path) -> None:
    for name in _displaced(folder):
        os.replace(folder / _OLD / name, folder / name)
    for name in (_OLD, _NEW):
        if (folder / name).exists():
            shutil.rmtree(folder / name)


@contextmanager
def _reading(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yield where each file of the committed manifest is, and keep writers out meanwhile."""
    with ExitStack() as stack:
        with suppress(OSError):  # a folder that cannot be written to is read as it lies
            if (folder / _LOCK).exists() or (folder / _NEW).exists():
                stack.enter_context(_locked(folder))
                _roll_back(folder)
        displaced = _displaced(folder)
        yield lambda name: folder / _OLD / name if name in displaced else folder / name
