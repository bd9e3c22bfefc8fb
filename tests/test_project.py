"""The repository's own rules."""

import ast
import doctest
import os
import pkgutil
import re
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import yaml

import bayeshf

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"core", "errors"},
    {"data", "process", "datasets"},
    {"inference"},
    {"results"},
    {"cluster"},
    {"fit", "model"},
    {"checks", "comparison"},
    {"plots"},
    {"app", "__main__"},
]


def test_environment_yml_is_in_step_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = [f"python{project['requires-python']}", *project["dependencies"]]
    assert listed[:-2] == [*expected, *project["optional-dependencies"]["dask"]]


def test_each_layer_imports_only_those_before_it():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "bayeshf").rglob("*.py"):
        home = path.relative_to(ROOT / "bayeshf").parts[0].removesuffix(".py")
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        names = [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
        names += [
            f"{n.module}.{a.name}" for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names
        ]
        used = {name.split(".")[1] for name in names if name.startswith("bayeshf.")}
        assert home == "__init__" or all(rank[name] <= rank[home] for name in used), path
        assert home != "core" or not any(name.startswith("pandas") for name in names), path


def test_the_public_names_are_documented():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    names = [
        name
        for owner in (bayeshf, bayeshf.checks, bayeshf.plots, bayeshf.datasets)
        for name in owner.__all__
    ]
    names += [
        name for owner in (bayeshf.Model, bayeshf.Fit) for name in vars(owner) if name[0] != "_"
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


def test_the_examples_in_docstrings_run():
    names = [
        m.name
        for m in pkgutil.walk_packages(bayeshf.__path__, "bayeshf.")
        if "__main__" not in m.name
    ]
    results = [doctest.testmod(import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_set_up_says_what_it_needs(tmp_path):
    command = ["sh", ROOT / "scripts/setup.sh", tmp_path / "venv"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHON": "false"}, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "needs Python 3.12 or later" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(tmp_path, kind):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip, source = [tmp_path / "venv/bin/pip", "--quiet"], f"git+{ROOT.as_uri()}"
    if kind == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", source], check=True)
    subprocess.run([tmp_path / "venv/bin/bayeshf", "demo"], cwd=tmp_path, check=True)
    assert "simulated" in (tmp_path / "bayeshf-demo/report.html").read_text("utf-8")
