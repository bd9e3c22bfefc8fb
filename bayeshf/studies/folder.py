"""A study's folder: what it holds, and the settings from which its prices can be made again."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshf.data.records.layout import Layout
from bayeshf.data.records.renewal import Renewal
from bayeshf.errors import DataError, warn
from bayeshf.model import load_file
from bayeshf.results.files import replacing
from bayeshf.studies import export
from bayeshf.studies.pricer import Pricer

FORMAT = 1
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
_SETTINGS, _EXACT = "study.json", "forecast.parquet"
FILES = (
    *("report.html", "fit.nc", "severity.nc", "bands.nc", "tariff.xlsx", _SETTINGS, _EXACT),
    *(f"{name}.csv" for name in TABLES),
)


def write(
    folder: Path, pricer: Pricer, tables: dict[str, Any], tariff: Any, settings: dict[str, Any]
) -> None:
    saved = {"fit.nc": pricer.fit, "severity.nc": pricer.severity, "bands.nc": pricer.bands}
    saved |= {"tariff.xlsx": tariff, _EXACT: tables["forecast"]}
    saved |= {f"{name}.csv": table for name, table in tables.items()}
    (folder / _SETTINGS).unlink(missing_ok=True)  # so that half a study is never opened
    for name, item in saved.items():
        if isinstance(item, pd.DataFrame):
            if name == _EXACT:  # ids of mixed types are labels
                item = item.astype(dict.fromkeys(item.select_dtypes(object, exclude="str"), str))
            export.write_table(
                item if name.startswith("forecast") else item.reset_index(), folder / name
            )
        elif item is not None:
            item.save(folder / name)
        elif (folder / name).exists():
            warn(
                "stale-file",
                f"{folder / name} is not from this study, which has no {Path(name).stem}.",
            )
    renewal = pricer.renewal
    rules = {
        "options": dict(pricer.options),
        "extrapolation": pricer.extrapolation,
        "rebalancing": pricer.rebalancing,
        "records": renewal and asdict(renewal.layout),
        "renewal": renewal and [renewal.step, renewal.end, renewal.current, renewal.basis],
    }
    files = [name for name, item in saved.items() if item is not None]
    with replacing(folder / _SETTINGS) as partial:
        document = {"format": FORMAT, **settings, **rules, "files": files}
        partial.write_text(json.dumps(document, indent=1, default=_plain), encoding="utf-8")


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else str(value)


def read(folder: Path) -> tuple[Pricer, dict[str, Any], dict[str, Any]]:
    """The pricer, the tables and the settings. No code in the folder is run."""
    if not (folder / _SETTINGS).is_file():
        raise DataError(
            f"{folder} has no {_SETTINGS}, so it is not a saved study, or is one from before "
            "studies kept their settings. Run the study again, or open its fit.nc."
        )
    try:
        return _read(folder, json.loads((folder / _SETTINGS).read_text("utf-8")))
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(
            f"The study in {folder} is damaged ({type(error).__name__}: {error}). Restore it from "
            "a copy, or run it again."
        ) from error


def _read(folder: Path, saved: dict[str, Any]) -> tuple[Pricer, dict[str, Any], dict[str, Any]]:
    if saved["format"] > FORMAT:
        raise DataError(f"The study in {folder} is from a newer version of bayeshf: upgrade it.")
    fit, severity, bands = (
        load_file(folder / name) if name in saved["files"] else None
        for name in ("fit.nc", "severity.nc", "bands.nc")
    )
    assert fit is not None
    renewal = None
    if saved["records"] is not None:
        calendar = fit.fitted.spec.schema.calendar
        renewal = Renewal(Layout(**saved["records"]), calendar, *saved["renewal"])
    pricer = Pricer(
        fit,
        severity,
        bands,
        saved["options"],
        saved["extrapolation"],
        renewal,
        saved["rebalancing"],
    )
    tables = dict.fromkeys(TABLES)
    for name, levels in TABLES.items():
        if levels and f"{name}.csv" in saved["files"]:
            tables[name] = pd.read_csv(folder / f"{name}.csv", index_col=list(range(levels)))
    if _EXACT in saved["files"]:
        tables["forecast"] = pd.read_parquet(folder / _EXACT)
    return pricer, tables, saved
