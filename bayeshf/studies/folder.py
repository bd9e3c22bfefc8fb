"""What a study's folder holds: writing it, and reading it back with each file's origin checked.

`docs/saved-fits.md` describes the format.
"""

import hashlib
import io
import itertools
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshf.data.records.dates import DateStyle
from bayeshf.data.records.layout import RecordLayout
from bayeshf.data.records.memory import WHOLE, BookMemory
from bayeshf.errors import DataError, warn
from bayeshf.fit import Fit, contents
from bayeshf.model import load_file
from bayeshf.results import export, netcdf
from bayeshf.results.files import as_json, write_bytes
from bayeshf.studies import transaction
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.transaction import MANIFEST, digest

FORMAT = 3
_MOST_LOGLIK_VALUES = 10_000_000
TABLES = {
    **dict.fromkeys(
        ("diagnostics", "comparison", "scores", "check", "changes", "reconciliation"), 1
    ),
    **dict.fromkeys(("amounts", "cost_check", "cost_scores", "movements", "cost_bridge"), 1),
    "parameters": 2,
    "relativity_changes": 3,
    "forecast": 0,
}
"""The tables that are written as CSV, each with the number of columns in its index."""
REPORT, WORKBOOK, BASELINE = "report.html", "tariff.xlsx", "baseline"
_FITS, _TYPED, _FORECAST = ("fit.nc", "severity.nc", "bands.nc"), "tables.zip", "forecast.parquet"
ENGINE_TARIFF, _EXPIRING = "tariff.json", "expiring.parquet"
DOCUMENTS = REPORT, WORKBOOK, ENGINE_TARIFF
FILES = (
    *DOCUMENTS,
    *_FITS,
    _EXPIRING,
    MANIFEST,
    _TYPED,
    _FORECAST,
    *(f"{name}.csv" for name in TABLES),
)
_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, zipfile.BadZipFile)

type Tables = dict[str, pd.DataFrame | None]
type Documents = Mapping[str, Callable[[], bytes]]
"""The functions that give the content of the report and of any tariff, by file name."""
type Restore[S] = Callable[[Pricer, Tables, dict[str, Any], Documents], S]


def write(
    folder: Path, pricer: Pricer, every_table: Tables, about: dict[str, Any], documents: Documents
) -> None:
    """Replace the study in a folder. `about` has the plain values that `study.json` starts with."""
    tables = {name: table for name, table in every_table.items() if table is not None}
    contents = {name: content() for name, content in documents.items()}
    folder.mkdir(parents=True, exist_ok=True)
    with transaction.locked(folder):
        replaceable = _as_written(folder)
        with transaction.replacing_all(folder) as staging:
            _write_fits(staging, pricer)
            _write_tables(staging, tables)
            for name, content in contents.items():
                write_bytes(staging / name, content)
            _write_manifest(staging, pricer, about)
            names = {path.name for path in staging.iterdir()}
            kept = _keep_others(folder, staging, names - replaceable)
        for name in replaceable - names:
            with suppress(OSError):  # the manifest no longer lists it
                (folder / name).unlink()
    if kept:
        moves = ", ".join(f"{name} is now {second}" for name, second in kept.items())
        warn(
            "files-kept",
            f"The study needs the names of files in {folder} that it cannot tell a study wrote. "
            f"They are kept: {moves}.",
        )


def _write_tables(staging: Path, tables: dict[str, pd.DataFrame]) -> None:
    for name in TABLES.keys() & tables.keys():
        table = tables[name].reset_index() if TABLES[name] else tables[name]
        export.write_table(table, staging / f"{name}.csv")
    if "forecast" in tables:
        export.write_table(_storable(tables["forecast"]), staging / _FORECAST)
    write_bytes(staging / _TYPED, _zipped(tables))


def _write_manifest(staging: Path, pricer: Pricer, about: dict[str, Any]) -> None:
    rules = {
        "options": dict(pricer.options),
        "extrapolation": pricer.extrapolation,
        "rebalancing": pricer.rebalancing,
        "bands_price": pricer.bands_price,
        "book": {k: v for k, v in asdict(pricer.book).items() if k != "time_axis"},
        "files": {path.name: digest(path) for path in sorted(staging.iterdir())},
    }
    saved = as_json({"format": FORMAT, **about, **rules})
    text = json.dumps(saved | {"checksum": _checksum(saved)}, indent=1)
    write_bytes(staging / MANIFEST, text.encode())


def _checksum(saved: dict[str, Any]) -> str:
    """The SHA-256 of a manifest's other values, whatever their layout and line ends."""
    values = {key: value for key, value in saved.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _is_edited(saved: dict[str, Any]) -> bool:
    """Whether a manifest fails its checksum. Those of earlier releases have none."""
    return "checksum" in saved and saved["checksum"] != _checksum(saved)


def _as_written(folder: Path) -> set[str]:
    """The files that are as a study wrote them. Only these may be replaced or removed."""
    try:
        saved = json.loads((folder / MANIFEST).read_bytes())
        files = saved["files"]
        same = {name for name in FILES if name in files and digest(folder / name) == files[name]}
    except _DAMAGE:  # there is no manifest, or it has no digests
        return set()
    return same | {MANIFEST} if "rebalancing" in saved and not _is_edited(saved) else same


def _keep_others(folder: Path, staging: Path, names: set[str]) -> dict[str, str]:
    """Stage under a free name each of these files that the save would lose. Returns those names."""
    kept = {}
    for name in sorted(names):
        path = folder / name
        if path.is_dir():
            raise DataError(f"{path} is a folder, and the study needs its name. Rename it.")
        if path.exists() and digest(path) != digest(staging / name):
            seconds = (f"{path.stem}.kept-{k}{path.suffix}" for k in itertools.count(1))
            kept[name] = next(each for each in seconds if not os.path.lexists(folder / each))
            transaction.duplicate(path, staging / kept[name])
    return kept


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
    if pricer.expiring is not None:
        write_bytes(staging / _EXPIRING, _storable(pricer.expiring).to_parquet())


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
    with transaction.reading(folder) as place:
        if not (folder / MANIFEST).is_file():
            raise DataError(
                f"{folder} has no {MANIFEST}, so it is not a saved study, or is one from before "
                "studies kept their settings. Run the study again, or open its fit.nc."
            )
        try:
            saved = json.loads((folder / MANIFEST).read_bytes())
            return _read(folder, place, saved, restore)
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(
                f"{folder / MANIFEST} is damaged ({type(error).__name__}: {error}). Restore it "
                "from a copy, or run the study again."
            ) from error


def _read[S](
    folder: Path, place: Callable[[str], Path], saved: dict[str, Any], restore: Restore[S]
) -> S:
    if saved["format"] > FORMAT:
        raise DataError(f"The study in {folder} is from a newer version of bayeshf: upgrade it.")
    first = saved["format"] == 1
    files = [name for name in FILES if name in saved["files"] or (first and name == REPORT)]
    changed = [] if first else [n for n in files if digest(place(n)) != saved["files"][n]]
    _refuse_changed_fits(folder, files, changed)
    fit, severity, bands = (load_file(place(name)) if name in files else None for name in _FITS)
    assert fit is not None
    book = _book_of_format_1(saved, fit) if first else _book(saved["book"], fit)
    expiring = pd.read_parquet(place(_EXPIRING)) if _EXPIRING in files else None
    bands_price = saved.get("bands_price", bands is not None)
    rules = (
        saved["options"],
        saved["extrapolation"],
        book,
        saved["rebalancing"],
        expiring,
        bands_price,
    )
    sound = {name: place(name) for name in files if name not in changed and place(name).is_file()}
    tables, unreadable = (_tables(sound[_TYPED]), []) if _TYPED in sound else _loose_tables(sound)
    noticed = [name for name in changed if name == _TYPED or place(name).exists()]
    _warn_of_changes(folder, saved, [*noticed, *unreadable])
    documents = {name: sound[name].read_bytes() for name in DOCUMENTS if name in sound}
    return restore(
        Pricer(fit, severity, bands, *rules),
        dict.fromkeys([*TABLES, BASELINE]) | tables,
        saved,
        {name: partial(bytes, content) for name, content in documents.items()},
    )


def _refuse_changed_fits(folder: Path, files: list[str], changed: list[str]) -> None:
    """Refuse a folder whose fits are not the manifest's, and name the side that is wrong."""
    wrong = [folder / name for name in (*_FITS, _EXPIRING) if name in changed]
    if not wrong:
        return
    others_too = all(name in changed for name in (_FITS[0], _TYPED, REPORT) if name in files)
    if others_too and (folder / _TYPED).exists():
        problem = f"{folder / MANIFEST} is from another study than the files beside it."
    elif wrong[0].exists():
        problem = f"{wrong[0]} has been changed, or is from another study."
    else:
        problem = f"{wrong[0]} is missing."
    raise DataError(
        f"{problem} Restore it from a copy, or run the study again.", code="foreign-file"
    )


def _warn_of_changes(folder: Path, saved: dict[str, Any], names: list[str]) -> None:
    if _is_edited(saved):
        warn(
            "edited-manifest",
            f"{folder / MANIFEST} has been edited. Prices follow it as it is now, so they may "
            "differ from the study's report and tables.",
        )
    if names:
        warn(
            "edited-workbook" if names == [WORKBOOK] else "changed-files",
            f"These files in {folder} are not as the study wrote them, and are not read: "
            f"{', '.join(names)}. No price depends on them.",
        )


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


def _loose_tables(paths: dict[str, Path]) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables of a folder without a sound zip, and the names of the files that are damaged."""
    tables, unreadable = {}, []
    for name, levels in TABLES.items():
        path = paths.get(f"{name}.csv" if levels else _FORECAST)
        if path is None:
            continue
        try:
            index = list(range(levels))
            tables[name] = pd.read_csv(path, index_col=index) if levels else pd.read_parquet(path)
        except _DAMAGE:
            unreadable.append(path.name)
    return tables, unreadable
