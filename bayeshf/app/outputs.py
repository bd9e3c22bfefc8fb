"""A finished study, as files and on the screen."""

from pathlib import Path

import pandas as pd
import typer

from bayeshf.app import console, export, report
from bayeshf.app.study import Study
from bayeshf.results.files import replacing

_TABLES = ("diagnostics", "parameters", "comparison", "scores", "check", "forecast")
FILES = ("report.html", "fit.nc", *(f"{name}.csv" for name in _TABLES))


def write(study: Study, folder: Path) -> None:
    page = report.render(study)
    summaries = {name: fit.summary() for name, fit in study.fits.items()}
    indexed = study.diagnostics(), pd.concat(summaries, names=["class"]), study.ranking.table
    tables = [None if t is None else t.reset_index() for t in (*indexed, study.scores, study.check)]
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in zip(_TABLES, [*tables, study.forecast], strict=True):
        path = folder / f"{name}.csv"
        if table is not None:
            export.write_table(table, path)
        elif path.exists():
            console.caution(f"{path} is not from this study, which has no {name}.")
    study.final.save(folder / "fit.nc")
    with replacing(folder / "report.html") as partial:
        partial.write_text(page, encoding="utf-8")


def show(study: Study) -> None:
    console.show("Estimates and diagnostics", study.diagnostics())
    if study.truth is not None:
        console.show("True parameters of the simulation, and their estimates", study.recovery())
    console.show(f"Comparison by {study.ranking.measure}", study.ranking.table)
    typer.echo(f"\n{study.ranking.verdict}")
    if study.test is not None:
        periods = report.periods(study, study.test)
        console.show(f"Scores on {periods}", study.scores)
        console.show(
            f"{periods} against the forecast of the {study.ranking.leader} class", study.check
        )
    if (table := study.forecast) is not None:
        wanted = ("prior_mean", "factor", "mean", "lower", "upper", "premium")
        first = [*table.columns[: table.columns.get_loc("prior_mean")]]
        head = table[first + [name for name in wanted if name in table]].head()
        console.show(f"Forecast: the first of {len(table):,} rows", head.reset_index(drop=True))
    console.say("")
    for note in study.warnings():
        console.caution(note)
