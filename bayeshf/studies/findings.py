"""From a finished run to its `Study`: the tables, the title, the sign-off and the documents."""

from collections.abc import Callable, Mapping
from datetime import date
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.garbage import uncollected
from bayeshf.errors import Note
from bayeshf.fit import Fit
from bayeshf.pricing import changes, engine, outcomes, workbook
from bayeshf.results.summaries import divergences
from bayeshf.studies.folder import BASELINE, ENGINE_TARIFF, REPORT, TABLES, WORKBOOK, Tables
from bayeshf.studies.result import Study
from bayeshf.studies.run import Run


def as_study(run: Run) -> Study:
    """The `Study` of a finished run. Its report and its workbook are made when they are needed."""
    tables, about = _tables(run), _about(run)
    documents: dict[str, Callable[[], bytes]] = {REPORT: partial(_report, run, tables, about)}
    if run.tariff is not None:
        documents[WORKBOOK] = partial(workbook.as_bytes, run.tariff.plan)
        documents[ENGINE_TARIFF] = partial(engine.as_bytes, run.tariff.plan)
    study = Study(run.pricer, tables, about, documents)
    study.fits, study.tariff = run.fits, run.tariff
    study.totals = run.prices.totals if run.prices else None
    return study


def _report(run: Run, tables: Tables, about: dict[str, Any]) -> bytes:
    if run.report is None:
        with uncollected():
            from bayeshf.studies.report.page import render  # matplotlib takes long to import

        run.report = render(run, tables, about).encode()
    return run.report


def _about(run: Run) -> dict[str, Any]:
    """What `study.json` says of the study, besides its rules."""
    return {
        "title": _title(run),
        "verdict": run.ranking.verdict,
        "warnings": [
            Note.of(each.note.code, f"{each.subject}: {each.note}", stake=each.note.stake)
            for each in run.cautions
        ],
        "settings": run.definition.plain,
        "sign_off": {
            "inputs": run.hashes,
            "date": date.today().isoformat(),
            "versions": {name: version(name) for name in ("bayeshf", "pymc")},
        },
    }


def _title(run: Run) -> str:
    inputs = run.inputs
    if run.definition.title or inputs.to_price is None:
        return run.definition.title or "Experience rating"
    what = "Premiums" if run.pricer.in_money else "Expected claims"
    beforehand = ", as set beforehand" if inputs.renewals is None else ""
    return f"{what} for {inputs.periods(inputs.to_price)}{beforehand}"


def _tables(run: Run) -> Tables:
    """Every table of a `Study` by name, with `None` for those that this one lacks."""
    holdout, prices, inputs = run.holdout, run.prices, run.inputs
    summaries = {name: fit.summary() for name, fit in run.fits.items()}
    found = {
        "diagnostics": _diagnostics(run.fits),
        "parameters": pd.concat(summaries, names=["class"]),
        "comparison": run.ranking.table,
    }
    if holdout is not None:
        found |= {"scores": holdout.scores, "check": holdout.check}
    if holdout is not None and holdout.costs is not None:
        found["cost_check"] = outcomes.by_decile(holdout.costs, 10)
        found["cost_scores"] = outcomes.scores(holdout.costs, 0.9, run.definition.seed)
    if prices is not None:
        found["forecast"] = prices.table
    if prices is not None and prices.pricer.pricing.current:
        found["changes"] = changes.by_size(prices.table)
    if inputs.reconciliation is not None:
        numbers = pd.Series(inputs.reconciliation, name="number")
        found["reconciliation"] = numbers.rename_axis("item").to_frame()
    if inputs.claims is not None:
        found["amounts"] = inputs.claims.by_period(inputs.panel.schema.time_axis)
    return (
        dict.fromkeys(TABLES)
        | found
        | run.since_last_year
        | {BASELINE: run.baseline, "cost_bridge": run.bridge}
    )


def _diagnostics(fits: Mapping[str, Fit]) -> pd.DataFrame:
    lines = {}
    for name, fit in fits.items():
        table, tree = fit.summary(), fit.tree
        line: dict[str, Any] = {k: table["estimate"].get(k, np.nan) for k in ("beta0", "p", "q")}
        if fit.method == "nuts":
            line["max_r_hat"] = table["r_hat"].max()
            line["min_ess_bulk"] = table["ess_bulk"].min()
            line["divergences"] = divergences(tree)
        elif fit.method == "laplace":
            line |= {key: tree.attrs[key] for key in ("pareto_k", "importance_ess")}
        else:
            line |= {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic}
        lines[name] = line | {"converged": fit.converged}
    return pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="class"))
