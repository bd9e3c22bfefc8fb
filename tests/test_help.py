"""Every public callable describes its arguments and its result, and its examples run."""

import doctest
import inspect
import pkgutil
import re
import runpy
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayeshf as hf

RESULTS = hf.Backtest, hf.Fit, hf.Moments, hf.Paths, hf.SeverityFit, hf.Study, hf.Tariff, hf.Totals
"""Users get these, and do not make them."""


def public():
    for module in hf, hf.checks, hf.datasets, hf.plots:
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value):
                yield f"{module.__name__}.{name}", value
            elif inspect.isclass(value) and not issubclass(value, Exception):
                yield name, value
                for own, method in inspect.getmembers(value, inspect.isfunction):
                    ours = method.__module__.startswith("bayeshf") and own[0] != "_"
                    if ours and value is not hf.HarveyFernandes:
                        yield f"{name}.{own}", method


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_result_is_described(name):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if any(value is each for each in RESULTS):
        assert re.search(r"^Attributes\n---", text, re.MULTILINE)
        return
    signature = inspect.signature(value.dist if value is hf.HarveyFernandes else value)
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^(\S[^:\n]*).*\n {4}\S", section, re.MULTILINE)
    described = {part.strip("* ") for entry in entries for part in entry.split(",")}
    assert set(signature.parameters) - {"self"} <= described
    if inspect.isfunction(value) and signature.return_annotation is not None:
        assert "Returns\n-------" in text


@pytest.mark.parametrize("name", [name for name, v in PUBLIC.items() if inspect.isfunction(v)])
def test_every_function_has_an_example(name):
    assert ">>>" in inspect.getdoc(PUBLIC[name])


@pytest.mark.filterwarnings("ignore::bayeshf.FitWarning")
def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = runpy.run_path(Path(__file__).parents[1] / "docs/examples.py")
    given = {name: value for name, value in given.items() if name[0] != "_"}
    found = pkgutil.walk_packages(hf.__path__, "bayeshf.")
    failed = attempted = 0
    for name in ["bayeshf", *(module.name for module in found if "__main__" not in module.name)]:
        result = doctest.testmod(import_module(name), globs=given)
        failed, attempted = failed + result.failed, attempted + result.attempted
        plt.close("all")
    assert attempted > 100
    assert not failed
