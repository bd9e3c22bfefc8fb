"""A finished study, on the screen."""

import pandas as pd
import typer

from bayeshf.cli import console
from bayeshf.studies.findings import Findings


def show(found: Findings) -> None:
    inputs, ranking = found.inputs, found.ranking
    if inputs.reconciliation is not None:
        console.show(
            "Reconciliation",
            pd.Series(inputs.reconciliation, name="number", dtype=float).to_frame(),
        )
    console.show("Estimates and diagnostics", found.diagnostics())
    if found.truth is not None:
        console.show("True parameters of the simulation, and their estimates", found.recovery())
    comparison = ranking.table
    if ranking.unreliable is not None:  # the ids would not fit on a line, and a warning names them
        comparison = comparison.assign(high_k=ranking.unreliable)
    console.show(f"Comparison by {ranking.measure}", comparison)
    typer.echo(f"\n{ranking.verdict}")
    if found.holdout is not None and inputs.test is not None:
        periods = found.periods(inputs.test)
        console.show(f"Scores on {periods}", found.holdout.scores)
        console.show(
            f"{periods} against the forecast of the {ranking.leader} class", found.holdout.check
        )
    if (scores := found.tables["cost_scores"]) is not None:
        console.show("The holdout in money, with 90% intervals", scores)
    if (moved := found.tables["movements"]) is not None:
        console.show("From last year's premiums to this year's", moved.sum().to_frame("amount"))
    if found.prices is not None:
        table = found.prices.table
        wanted = ["exposure", "prior_mean", "factor", "mean", "lower", "upper"]
        wanted += ["premium"] * found.pricer.in_money
        head = table[[*table.columns[: table.columns.get_loc("prior_mean")], *wanted]].head()
        console.show(f"Forecast: the first of {len(table):,} rows", head.reset_index(drop=True))
        console.show("Its total, with VaR and TVaR at 99%", found.prices.totals.summary())
    console.say("")
    for note in found.warnings:
        console.caution(note)
