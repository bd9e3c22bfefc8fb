"""What each command does. Each takes the options that the user has set, by name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from bayeshf.app import console, export
from bayeshf.app import options as o
from bayeshf.app.definition import Definition, check_sampler, read_settings
from bayeshf.app.pricing import priced
from bayeshf.core.classes import variance_class
from bayeshf.data.panel import Roles
from bayeshf.data.reader import read_by_line
from bayeshf.datasets import simulated_portfolio
from bayeshf.errors import DataError
from bayeshf.fit import load
from bayeshf.model import Model
from bayeshf.results.files import check_writable
from bayeshf.results.predictive import tails
from bayeshf.results.premiums import Pricing


def demo(given: dict[str, Any]) -> None:
    folder = given.pop("output", Path("bayeshf-demo"))
    data = simulated_portfolio()
    settings = {
        "title": "Simulated portfolio",
        "formula": data.attrs["formula"],
        "entity": "Policy",
        "time": "Year",
        "severity": 10_000,
        "severity_cv": 1.5,
        "loading": 0.1,
    }
    typer.echo("This portfolio is simulated, from the constant class. No policy or claim is real.")
    _study(Definition.of(settings | given), lambda: data, folder, data.attrs["truth"])


def study(given: dict[str, Any]) -> None:
    source, download = given.pop("source"), given.pop("download")
    folder = given.pop("output", Path(f"bayeshf-{source.name.split('.')[0]}"))
    if source.suffix.lower() == ".toml":
        settings = read_settings(source)
    else:
        settings = {"title": source.name, "file": source}
    if given.get("method", settings.get("method")) != settings.get("method"):
        settings = {key: value for key, value in settings.items() if key not in o.SAMPLER}
    if "variance" in given:
        given["classes"] = [n.strip() for names in given.pop("variance") for n in names.split(",")]
    if "data" in given:
        given["file"] = given.pop("data")
    definition = Definition.of(settings | given)
    _study(definition, lambda: definition.read(download), folder)


def _study(
    definition: Definition,
    read: Callable[[], pd.DataFrame],
    folder: Path,
    truth: dict[str, float] | None = None,
) -> None:
    from bayeshf.app import outputs
    from bayeshf.app.study import run

    blocked = next((path for path in (folder, *folder.parents) if path.exists()), folder)
    if not blocked.is_dir():
        raise DataError(f"{blocked} is a file. Give a folder for the results with -o.")
    for name in outputs.FILES:
        _refuse_overwrite(folder / name, definition.file, definition.renewals)
    console.say(console.FIRST_RUN)
    result = run(definition, read, console.stage, console.animated())
    result.truth = truth
    with console.stage("Writing the report"):
        outputs.write(result, folder)
    outputs.show(result)
    console.say(f"\nWrote {folder / 'report.html'}, with its tables and the fit beside it.")


def fit(given: dict[str, Any]) -> None:
    output, variance = given["output"], variance_class(given["variance"]).name
    method = given.get("method", "laplace" if "scheduler" in given else "nuts")
    sampler = o.given(given, o.SAMPLER)
    check_sampler(method, sampler)
    check_writable(output)
    _refuse_overwrite(output, given["data"])
    columns = {name: given.get(name) for name in ("entity", "time", "exposure")}
    roles = Roles.of(given["formula"], **columns)  # type: ignore[arg-type]
    with _cluster(given):
        with console.stage("Reading and checking the data"):
            data = _read(given["data"], roles, given, "scheduler" in given)
            model = Model(given["formula"], data, variance=variance, **columns)  # type: ignore[arg-type]
        console.say(console.FIRST_RUN)
        with console.stage(f"Fitting the {variance} class by {method}"):
            seed, bar = given.get("seed", 1), console.animated()
            result = model.fit(method, random_seed=seed, progressbar=bar, **sampler)
        result.save(output)
    console.show("Estimates, with 90% intervals", result.summary())
    console.say(f"\nWrote {output}.")


def forecast(given: dict[str, Any]) -> None:
    output, premium = given.get("output"), o.given(given, o.PREMIUM)
    Pricing(**premium)
    tails(given["level"])
    if output is not None:
        export.check_target(output)
        _refuse_overwrite(output, given["saved"], given["new"], given.get("update"))
    if premium and "severity" not in premium:
        console.caution("There is no --severity, so a claim costs 1 and premiums are in claims.")
    result = load(given["saved"])
    for note in result.warnings:
        console.caution(note)
    roles = result._problem.schema.roles
    if "update" in given:
        result = result.update(_read(given["update"], roles, given))
    with _cluster(given), console.stage("Forecasting"):
        new = _read(given["new"], roles, given, "scheduler" in given)
        table = priced(result, new, premium, given["level"])
        table = table.compute() if "scheduler" in given else table
    if output is None:
        typer.echo(export.as_csv(table), nl=False)
        return
    export.write_table(table, output)
    money = f", premiums {table['premium'].sum():,.2f}" if premium else ""
    console.say(f"Wrote {output}: {len(table):,} rows, {table['mean'].sum():,.1f} claims{money}.")


def _refuse_overwrite(output: Path, *inputs: Path | None) -> None:
    if output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs):
        raise DataError(f"Writing {output} would replace an input. Choose another place with -o.")


def _read(path: Path, roles: Roles, given: dict[str, Any], lazily: bool = False) -> Any:
    if not lazily:
        text = [roles.entity] if roles.entity else []
        return read_by_line(path, text=text, **o.given(given, o.READING))
    import dask.dataframe as dd

    try:
        table = dd.read_parquet(path.expanduser().resolve())
    except (ValueError, OSError) as error:
        raise DataError(
            f"{path} cannot be read as Parquet ({error}). With --scheduler, give a Parquet file "
            "or folder that every worker sees at the same path."
        ) from error
    return table.reset_index() if table.index.name in filter(None, roles) else table


@contextmanager
def _cluster(given: dict[str, Any]) -> Iterator[None]:
    if "scheduler" not in given:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError('--scheduler needs the dask extra: pip install ".[dask]".') from None
    try:
        client = Client(given["scheduler"], timeout=10)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answers at {given['scheduler']} ({error}). Check the address."
        ) from error
    with client:
        if not client.nthreads():
            console.say("Waiting for a worker to join the cluster ...")
            client.wait_for_workers(1)
        yield
