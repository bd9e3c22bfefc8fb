"""What each command does. Each takes the options that the user has set, by name."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import typer

from bayeshf.cli import console
from bayeshf.core.classes import variance_class
from bayeshf.data.files.reader import partition_keys, plain_key, read_by_line
from bayeshf.data.panel.rows import Roles
from bayeshf.datasets.simulated import demo_book
from bayeshf.errors import DataError
from bayeshf.fit import Fit
from bayeshf.inference.methods import check_sampler
from bayeshf.model import Model
from bayeshf.pricing.extrapolation import warn_of_extrapolation
from bayeshf.pricing.premiums import premiums_of, priced
from bayeshf.pricing.rules import Pricing
from bayeshf.pricing.tariff import explain
from bayeshf.results import export
from bayeshf.results.distributions import tails
from bayeshf.results.files import check_folder, check_writable
from bayeshf.results.forecast import checked_quantiles
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies.definition import Definition
from bayeshf.studies.entry import define
from bayeshf.studies.findings import as_study
from bayeshf.studies.folder import FILES
from bayeshf.studies.result import load
from bayeshf.studies.run import Run
from bayeshf.studies.settings import KEYS, MODEL, READING, SAMPLER, number_or_text


def demo(given: dict[str, Any]) -> None:
    folder = given.pop("output", Path("bayeshf-demo"))
    policies, claims = demo_book()
    settings = {
        "title": "Simulated portfolio",
        "formula": policies.attrs["formula"],
        "claims": claims,
        "entity": "Policy",
        "start": "From",
        "end": "To",
        "date": "LossDate",
        "as_of": "2011-12-31",
        "severity_formula": "Amount ~ EntityType",
        "limit": "SumInsured",
        "classes": ["independent", "shared", "increasing", "constant"],
        "permanent": False,
        "bands": False,
        "loading": 0.2,
        "commission": 0.15,
        "current": "Premium",
        "current_basis": "annual",
        "max_change": [-0.2, 0.35],
    }
    typer.echo("This portfolio is simulated, from the constant class. No policy or claim is real.")
    _study(define(policies, settings | given), folder, policies.attrs["truth"])


def study(given: dict[str, Any]) -> None:
    source = given.pop("source")
    folder = given.pop("output", Path(f"bayeshf-{source.name.split('.')[0]}"))
    _study(define(source, given), folder)


def _study(definition: Definition, folder: Path, truth: dict[str, float] | None = None) -> None:
    check_folder(folder)
    for name in FILES:
        _refuse_overwrite(folder / name, *definition.inputs)
    if isinstance(definition.previous, Path) and folder.resolve() == definition.previous.resolve():
        raise DataError(
            f"Writing to {folder} would replace last year's study. Choose another with -o."
        )
    run = Run(definition, console.stage, console.animated(), truth)
    with console.stage("Writing the report"):
        result = as_study(run)
        result.save(folder)
    _show(run, result)
    console.say(f"\nWrote {folder / 'report.html'}, with its tables and the fit beside it.")


def fit(given: dict[str, Any]) -> None:
    output, variance = given["output"], variance_class(given["variance"]).name
    method = given.get("method", "laplace" if "scheduler" in given else "nuts")
    sampler, settings = _some(given, SAMPLER), {"entity": None} | _some(given, ("time", *MODEL))
    if settings.get("calendar") == "none":
        del settings["calendar"]
    check_sampler(method, sampler)
    check_writable(output)
    _refuse_overwrite(output, given["data"])
    roles = Roles.of(given["formula"], *map(given.get, ("entity", "time", "exposure")))
    with _cluster(given):
        with console.stage("Reading and checking the data"):
            data = _read(given["data"], roles, given, lazily="scheduler" in given)
            model = Model(given["formula"], data, variance=variance, **settings)  # type: ignore[arg-type]
        console.say(repr(model))
        with console.stage(f"Fitting the {variance} class by {method}"):
            seed, bar = given.get("seed", 1), console.animated()
            result = model.fit(method, random_seed=seed, progressbar=bar, **sampler)
        result.save(output)
    console.show("Estimates, with 90% intervals", result.summary())
    console.say(f"\nWrote {output}.")


def quote(given: dict[str, Any]) -> None:
    _check_outputs(given)
    if not given["saved"].is_dir():
        raise DataError(
            f"{given['saved']} is not a study's folder. For a fit, use bayeshf forecast."
        )
    _write(_from_study(given, quoting=True), given.get("output"))


def forecast(given: dict[str, Any]) -> None:
    _check_outputs(given)
    if ("new" in given) == ("horizon" in given):
        raise DataError(
            "Give either a file of rows to forecast, or `horizon` for the next periods."
        )
    table = _from_study(given, quoting=False) if given["saved"].is_dir() else _from_fit(given)
    _write(table, given.get("output"))


def _check_outputs(given: dict[str, Any]) -> None:
    tails(given["level"])
    targets = list(_some(given, ("output", "explain")).values())
    for target in targets:
        export.check_target(target)
        own = [given["saved"] / name for name in FILES]
        _refuse_overwrite(target, *map(given.get, ("saved", "new", "update", "severity_fit")), *own)
    if len({target.resolve() for target in targets}) < len(targets):
        raise DataError(
            f"`output` and `explain` are both {targets[0]}. Give each a file of its own."
        )


def _write(table: pd.DataFrame, output: Path | None) -> None:
    if records := table.attrs.get("records"):
        console.say(f"Records: {', '.join(f'{n:,} {fate}' for fate, n in records.items() if n)}.")
    if newcomers := table.attrs.get("new_entities"):
        console.say(f"New ids, which are forecast without experience: {newcomers:,}.")
    if output is None:
        typer.echo(export.as_csv(table).encode(), nl=False)  # as UTF-8, whatever the pipe's own is
        return
    export.write_table(table, output)
    total = f"an expected count of {table['mean'].sum():,.1f}"
    if "premium" in table:
        total = f"{table['mean'].sum():,.1f} claims, premiums {table['premium'].sum():,.2f}"
    console.say(f"Wrote {output}: {len(table):,} rows, {total}.")


def _from_study(given: dict[str, Any], quoting: bool) -> pd.DataFrame:
    if unused := list(
        _some(given, ("update", "reported", "severity_fit", "scheduler", "horizon", "quantiles"))
    ):
        raise DataError(
            f"`{unused[0]}` is for a saved fit, and {given['saved']} is a study. Give its fit.nc, "
            "or to take in a new year run a new study with --previous."
        )
    saved = load(given["saved"])
    options = _some(given, (*KEYS["premium"], *READING, "extrapolation"))
    with console.stage("Pricing"):
        pricer, asked = saved.pricer.request(given["new"], options, saved.settings, quoting)
        premiums = pricer.premiums(asked.rows, asked, given["level"])
        if "explain" in given:
            export.write_table(pricer.explain(asked.rows, premiums), given["explain"])
        return pricer.table(asked.rows, premiums, asked)


def _from_fit(given: dict[str, Any]) -> pd.DataFrame:
    if "current_basis" in given:
        raise DataError("`current_basis` is for a study's records. A fit takes rows as they stand.")
    if "explain" in given and "scheduler" in given:
        raise DataError("`explain` needs all rows in one process. Leave out `scheduler`.")
    level, pricing = given["level"], _pricing(given)
    extrapolation = given.get("extrapolation", "flag")
    quantiles = _quantiles(given, pricing)
    if "horizon" in given and "scheduler" in given:
        raise DataError("`horizon` makes its rows in this process. Leave out `scheduler`.")
    if "reported" in given and "update" not in given:
        raise DataError("--reported is for the periods of --update. Give both, or neither.")
    result = _load(given["saved"], Fit, "claim counts")
    schema = result.spec.schema
    roles, labels = schema.roles, list(schema.design.levels)
    if "update" in given:
        rows = _read(given["update"], roles, given, labels)
        result = result.update(rows, reported=given.get("reported"), extrapolation=extrapolation)
    forecaster = result.forecaster.extrapolating(extrapolation)
    with _cluster(given), console.stage("Forecasting"):
        if "horizon" in given:
            new = result.future(given["horizon"])
        else:
            new = _read(given["new"], roles, given, labels, lazily="scheduler" in given)
        if pricing is None:
            table = result.forecast(new, level, extrapolation=extrapolation, quantiles=quantiles)
        else:
            table = priced(forecaster, new, pricing, level, with_counts=True)
        table = table.compute() if "scheduler" in given else table
    claims, keys = table["mean"].to_numpy(), table[roles.entity or roles.time]
    outside = table["extrapolated"].to_numpy()
    warn_of_extrapolation(keys, outside, claims, None, clipped=extrapolation == "clip")
    if "explain" in given:
        premiums = premiums_of(forecaster, new, pricing or Pricing(), None, True)
        steps = explain(forecaster, new, premiums)
        export.write_table(steps, given["explain"])
    return table


def _some(given: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def _quantiles(given: dict[str, Any], pricing: Pricing | None) -> list[float]:
    if "quantiles" not in given:
        return []
    if pricing is not None:
        raise DataError("`quantiles` are of the counts. Ask for them without the premium options.")
    return checked_quantiles([number_or_text(text) for text in given["quantiles"].split(",")])


def _pricing(given: dict[str, Any]) -> Pricing | None:
    options = _some(given, KEYS["premium"])
    if "severity_fit" in given:
        if "severity" in options:
            raise DataError("Give --severity or --severity-fit, and not both.")
        options["severity"] = _load(given["severity_fit"], SeverityFit, "claim amounts")
    pricing = Pricing(**options) if options else None
    if options and "severity" not in options:
        console.caution("There is no --severity, so a claim costs 1 and premiums are in claims.")
    return pricing


def _load(path: Path, kind: type, of: str) -> Any:
    loaded: Any = load(path)
    if not issubclass(type(loaded), kind):
        raise DataError(f"{path} is not a fit of {of}. A study saves fit.nc and severity.nc.")
    for note in loaded.warnings:
        console.caution(note)
    return loaded


def _refuse_overwrite(output: Path, *inputs: Path | None) -> None:
    if output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs):
        raise DataError(f"Writing {output} would replace an input. Choose another place with -o.")


def _read(
    path: Path,
    roles: Roles,
    given: dict[str, Any],
    labels: Iterable[str] = (),
    lazily: bool = False,
) -> Any:
    """Read a table, in which ids and the columns that a fit knows as `labels` stay text."""
    if not lazily:
        return read_by_line(
            path, text=[*filter(None, [roles.entity]), *labels], **_some(given, READING)
        )
    import dask.dataframe as dd

    try:
        table = dd.read_parquet(path.expanduser().resolve())
    except (ValueError, OSError) as error:
        raise DataError(
            f"{path} cannot be read as Parquet ({error}). With --scheduler, give a Parquet file "
            "or folder that every worker sees at the same path."
        ) from error
    for key in partition_keys(path.expanduser()) & set(table.columns):
        whole = plain_key(pd.Series(table[key].cat.categories))
        table[key] = table[key].astype("str").astype(whole.dtype)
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


def _show(run: Run, study: Any) -> None:
    """Print the main tables and the warnings of a finished study."""
    inputs, ranking = run.inputs, run.ranking
    if inputs.reconciliation is not None:
        console.show(
            "Reconciliation",
            pd.Series(inputs.reconciliation, name="number", dtype=float).to_frame(),
        )
    console.show("Estimates and diagnostics", study.diagnostics)
    if run.truth is not None:
        console.show("True parameters of the simulation, and their estimates", run.recovery())
    comparison = ranking.table
    if ranking.unreliable is not None:  # the ids would not fit on a line, and a warning names them
        comparison = comparison.assign(high_k=ranking.unreliable)
    console.show(f"Comparison by {ranking.measure}", comparison)
    typer.echo(f"\n{ranking.verdict}")
    if run.holdout is not None and inputs.test is not None:
        periods = inputs.periods(inputs.test)
        console.show(f"Scores on {periods}", run.holdout.scores)
        console.show(
            f"{periods} against the forecast of the {ranking.leader} class", run.holdout.check
        )
    if (scores := study.cost_scores) is not None:
        console.show("The holdout in money, with 90% intervals", scores)
    if run.bridge is not None:
        console.show("From the past burning cost to the expected cost", run.bridge)
    if (moved := study.movements) is not None:
        console.show("From last year's premiums to this year's", moved.sum().to_frame("amount"))
    if run.prices is not None:
        table = run.prices.table
        wanted = ["exposure", "prior_mean", "factor", "mean", "lower", "upper"]
        if run.pricer.in_money:
            wanted.append("premium")
        head = table[[*table.columns[: table.columns.get_loc("prior_mean")], *wanted]].head()
        console.show(f"Forecast: the first of {len(table):,} rows", head.reset_index(drop=True))
        console.show("Its total, with VaR and TVaR at 99%", run.prices.totals.summary())
    console.say("")
    for note in study.warnings:
        console.caution(note)
