"""A study's folder: what it holds, and what `study.json` says of it.

`docs/saved-fits.md` describes the format.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayeshf.data.records.dates import DateStyle
from bayeshf.data.records.layout import Layout
from bayeshf.data.records.memory import WHOLE, BookMemory
from bayeshf.errors import DataError, warn
from bayeshf.fit import Fit, contents
from bayeshf.model import load_file
from bayeshf.results import netcdf
from bayeshf.results.files import write_bytes
from bayeshf.studies import export, transaction
from bayeshf.studies.pricer import Pricer
from bayeshf.studies.transaction import MANIFEST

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
REPORT, WORKBOOK, BASELINE = "report.html", "tariff.xlsx", "baseline"
_FITS, _TYPED, _FORECAST = ("fit.nc", "severity.nc", "bands.nc"), "tables.zip", "forecast.parquet"
FILES = (REPORT, *_FITS, WORKBOOK, MANIFEST, _TYPED, _FORECAST, *(f"{name}.csv" for name in TABLES))


class Saved(NamedTuple):
    """`about` has plain values, and `documents` the bytes of the report and of any workbook."""

    pricer: Pricer
    tables: dict[str, pd.DataFrame | None]
    about: dict[str, Any]
    documents: dict[str, bytes]


def write(folder: Path, saved: Saved) -> None:
    pricer, tables = saved.pricer, {k: v for k, v in saved.tables.items() if v is not None}
    with transaction.replacing_all(folder, lambda: _listed(folder)) as staging:
        _write_fits(staging, pricer)
        for name in TABLES.keys() & tables.keys():
            table = tables[name].reset_index() if TABLES[name] else tables[name]
            export.write_table(table, staging / f"{name}.csv")
        if "forecast" in tables:
            export.write_table(_storable(tables["forecast"]), staging / _FORECAST)
        for name, content in (saved.documents | {_TYPED: _zipped(tables)}).items():
            write_bytes(staging / name, content)
        rules = {
            "options": dict(pricer.options),
            "extrapolation": pricer.extrapolation,
            "rebalancing": pricer.rebalancing,
            "book": {k: v for k, v in asdict(pricer.book).items() if k != "time_axis"},
            "files": {path.name: _digest(path) for path in sorted(staging.iterdir())},
        }
        text = json.dumps(
            {"format": FORMAT, **saved.about, **_with_text_keys(rules)}, indent=1, default=_plain
        )
        write_bytes(staging / MANIFEST, text.encode())


def _write_fits(staging: Path, pricer: Pricer) -> None:
    """The bands are there to price, and a large book's log-likelihood would fill the folder."""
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


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, dict | pd.Series):
        return {str(key): _with_text_keys(item) for key, item in value.items()}
    return value


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else str(value)


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    """Ids of mixed types are labels."""
    mixed = [name for name, column in table.items() if _is_mixed(column)]
    table = table.astype(dict.fromkeys(mixed, str))
    return table.set_axis(table.index.astype(str)) if _is_mixed(table.index) else table


def _is_mixed(values: Any) -> bool:
    kind = pd.api.types.infer_dtype(values)
    return kind in ("mixed", "mixed-integer") and not isinstance(values, pd.MultiIndex)


def _zipped(tables: dict[str, pd.DataFrame]) -> bytes:
    """As Parquet, which keeps the labels that CSV would turn into numbers or blanks."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, table in tables.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.parquet"), _storable(table).to_parquet())
    return content.getvalue()


def read(folder: Path) -> Saved:
    """No code in the folder is run."""
    with transaction.reading(folder) as place:
        if not (folder / MANIFEST).is_file():
            raise DataError(
                f"{folder} has no {MANIFEST}, so it is not a saved study, or is one from before "
                "studies kept their settings. Run the study again, or open its fit.nc."
            )
        try:
            return _read(folder, place, json.loads((folder / MANIFEST).read_text("utf-8")))
        except DataError:
            raise
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise DataError(
                f"The study in {folder} is damaged ({type(error).__name__}: {error}). Restore it "
                "from a copy, or run it again."
            ) from error


def _read(folder: Path, place: Callable[[str], Path], saved: dict[str, Any]) -> Saved:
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
    return Saved(
        Pricer(fit, severity, bands, *rules),
        dict.fromkeys([*TABLES, BASELINE]) | tables,
        saved,
        {name: place(name).read_bytes() for name in present},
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
        "layout": Layout(**saved["layout"]),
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
            BookMemory(Layout(**saved["records"]), time_axis, *saved["renewal"]), sized=sized
        )
    premiums = saved["options"].get("current"), saved["settings"].get("current_basis")
    layout = Layout.of_table(spec.schema)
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
