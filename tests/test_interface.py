"""The released interface keeps working: names, arguments, defaults, flags and columns.

`fixtures/interface-*.json` each hold what `describe` gave at one release, and are never rewritten.
A later release may add optional arguments, flags and columns, and make a required argument
optional. It may change nothing else.
"""

import inspect
import json
from pathlib import Path

import oracles
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import bayeshf as hf
from bayeshf.cli.main import app
from bayeshf.pricing.tariff import Tariff
from bayeshf.pricing.totals import Totals
from bayeshf.severity.fit import SeverityFit
from bayeshf.studies.result import Study

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("interface-*.json"))
CLASSES = hf.Model, hf.Fit, hf.Prior, hf.Severity
pytestmark = pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")


def public(owner, prefix):
    """Every public name under a module or a class, with what it stands for."""
    names = getattr(owner, "__all__", None) or [name for name in dir(owner) if name[0] != "_"]
    for name in names:
        value = getattr(owner, name)
        yield f"{prefix}.{name}", value
        if inspect.ismodule(value) or any(value is each for each in CLASSES):
            yield from public(value, f"{prefix}.{name}")


def arguments(value):
    # Users get results and do not make them, so their own arguments are not public.
    results = hf.Backtest, hf.Fit, SeverityFit, Study, Tariff, Totals, hf.DataError, hf.FitWarning
    if not callable(value) or any(value is each for each in results):
        return []
    found = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def flags():
    root = typer.main.get_command(app)
    return {
        name: {" ".join(p.opts): [p.required, repr(p.default), p.multiple] for p in command.params}
        for name, command in {"": root, **root.commands}.items()
    }


def priced_tables():
    policies, claims = hf.datasets.simulated_records(100)
    dated = {"entity": "Policy", "start": "From", "end": "To", "date": "LossDate"}
    rows = hf.from_records(policies, claims, **dated, as_of="2011-12-31")
    roles = {"entity": "Policy", "time": "Period", "exposure": "Exposure", "repeats": "shared"}
    model = hf.Model("Claims ~ EntityType", rows, **roles, calendar="random-walk")
    amounts = hf.Severity("Amount ~ 1", claims, limit="Limit")
    fit, severity = (each.fit("laplace", draws=100, random_seed=1) for each in (model, amounts))
    new = rows[rows["Period"] == 2011].assign(Period=2012)
    premiums = fit.premiums(new, severity, current="Premium", max_change=0.2)
    tariff = fit.tariff(new, severity)
    costs = hf.checks.holdout_costs(fit, new, "Claims", severity, current="Premium")
    return {
        "holdout_costs": costs,
        "cost_by_decile": hf.checks.cost_by_decile(costs),
        "cost_scores": hf.checks.cost_scores(costs),
        "double_lift": hf.checks.double_lift(costs),
        "tariff steps": tariff.explain(),
        "from_records": rows,
        "reconciliation": rows.attrs["reconciliation"],
        "simulated claims": claims,
        "effects": fit.effects("calendar"),
        "period_totals": hf.checks.period_totals(fit),
        "severity summary": severity.summary(),
        "costs": severity.costs(new),
        "tail": severity.tail(),
        "limited premiums": premiums,
        "price_changes": hf.checks.price_changes(premiums),
        "loss_ratios": hf.checks.loss_ratios(premiums),
        "total cost": fit.total(new, severity).summary(),
        "tariff policies": tariff.policies,
        "tariff relativities": tariff.relativities["EntityType"],
        "tariff gap": tariff.gap,
    }


def tables(folder):
    data = oracles.panel()
    train, test = data[data["year"] < 2006], data[data["year"] == 2006]
    fit = oracles.quiet_fit(train, method="laplace", draws=100)
    backtest = hf.backtest({"a": fit.model, "b": oracles.model(train, "shared")}, 1, "mle")
    found = {
        **{
            f"summary {method}": oracles.quiet_fit(train, method=method).summary()
            for method in ("nuts", "laplace", "mle", "two-step")
        },
        **{name: getattr(fit, name)(test) for name in ("forecast", "score", "explain")},
        **{name: getattr(fit, name)() for name in ("states", "bonus_malus")},
        "params": pd.Series(fit.params),
        "premiums": fit.premiums(test, 10),
        "total": fit.total(test).summary(),
        "total draws": fit.total(test).draws,
        "compare": hf.compare({"a": fit, "b": fit}),
        **{f"backtest {name}": table for name, table in vars(backtest).items()},
        **{
            name: getattr(hf.checks, name)(fit, test)
            for name in ("holdout", "rootogram", "coverage", "lift", "lorenz", "gini")
        },
        **{
            name: getattr(hf.checks, name)(fit)
            for name in ("replicated", "serial_dependence", "prior_sensitivity")
        },
        "actual_vs_expected": hf.checks.actual_vs_expected(fit, test, by="kind"),
        "simulated_portfolio": hf.datasets.simulated_portfolio(20),
    }
    found |= priced_tables()
    data.to_csv(folder / "all.csv", index=False)
    model = ["--formula", oracles.FORMULA, "--entity", "id", "--time", "year"]
    options = ["--variance", "shared,constant", "--method", "laplace", "--severity", "9"]
    done = CliRunner().invoke(
        app, ["study", str(folder / "all.csv"), *model, *options, "-o", str(folder / "out")]
    )
    assert done.exit_code == 0, done.output
    found |= {path.name: pd.read_csv(path) for path in sorted(folder.glob("out/*.csv"))}
    return {name: [str(key) for key in table.keys()] for name, table in found.items()}  # noqa: SIM118


def describe(folder):
    names = {name: arguments(value) for name, value in public(hf, "hf")}
    names["hf.HarveyFernandes.dist"] = arguments(hf.HarveyFernandes.dist)
    for result in (SeverityFit, Study, Tariff, Totals):
        names |= {name: arguments(value) for name, value in public(result, result.__name__)}
    return {"names": names, "flags": flags(), "columns": tables(folder)}


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    return describe(tmp_path_factory.mktemp("interface"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def test_names_keep_their_arguments_and_defaults(now, released):
    for name, before in released["names"].items():
        required = [argument[0] for argument in before if argument[2] is None]
        after = [
            [x, kind, None if x in required else value] for x, kind, value in now["names"][name]
        ]
        assert [argument for argument in after if argument in before] == before, name
        by_position = [argument for argument in before if "POSITIONAL" in argument[1]]
        assert after[: len(by_position)] == by_position, name
        added = [argument for argument in after if argument not in before]
        assert all(default is not None for _, _, default in added), name


def test_commands_keep_their_flags(now, released):
    for command, before in released["flags"].items():
        after = now["flags"][command]
        for flag, (required, *rest) in before.items():  # a required one may become optional
            assert after[flag][0] <= required and after[flag][1:] == rest, (command, flag)
        assert not any(after[flag][0] for flag in after if flag not in before), command


def test_tables_keep_their_columns_in_place(now, released):
    for name, before in released["columns"].items():
        assert now["columns"][name][: len(before)] == before, name
