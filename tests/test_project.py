"""The repository's own rules."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import yaml

import bayeshf

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"core", "errors"},
    {"data"},
    {"terms"},
    {"likelihood"},
    {"inference"},
    {"results"},
    {"severity", "cluster"},
    {"pricing", "datasets"},
    {"fit"},
    {"model"},
    {"checks"},
    {"plots"},
    {"studies"},
    {"cli", "__main__"},
]
HEAVY = (
    *("arviz", "arviz_stats", "dask", "distributed", "matplotlib", "nutpie", "openpyxl", "pooch"),
    *("pymc", "pytensor", "python_calamine", "rdata", "xlrd", "xlsxwriter"),
)
"""Optional libraries, and those that take long to import."""
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "bayeshf").rglob("*.py")
}


def imports(node):
    """The modules that are imported anywhere under a node, and the names taken from them."""
    for each in ast.walk(node):
        if isinstance(each, ast.Import):
            yield from ((alias.name, "") for alias in each.names)
        elif isinstance(each, ast.ImportFrom):
            for alias in each.names:
                whole = f"{each.module}.{alias.name}"
                yield (whole, "") if whole in TREES else (each.module, alias.name)


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_environment_yml_is_in_step_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = [f"python{project['requires-python']}", *project["dependencies"]]
    expected += [*project["optional-dependencies"]["dask"], "pip", "--editable ."]
    assert sorted([*listed[:-1], *listed[-1]["pip"]]) == sorted(expected)


def test_each_layer_imports_only_those_before_it():
    rank = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for module, tree in TREES.items():
        if module != "bayeshf":
            home, names = module.split(".")[1], [name for name, _ in imports(tree)]
            used = {name.split(".")[1] for name in names if name.startswith("bayeshf.")}
            assert all(rank[name] <= rank[home] for name in used), module
            assert home != "core" or "pandas" not in names, module


def test_no_modules_import_each_other_in_a_circle():
    # The package's own front loads every name on first use, and is no part of a circle.
    inner = {module: tree for module, tree in TREES.items() if module != "bayeshf"}
    graph = {
        module: {name for name, _ in imports(tree) if name in inner}
        for module, tree in inner.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == set(inner)


def test_no_module_uses_anothers_private_names():
    named_tuples = {"_replace", "_asdict", "_fields", "_make"}
    for module, tree in TREES.items():
        taken = [part for name, item in imports(tree) for part in (*name.split("."), item)]
        assert not [name for name in taken if private(name)], module
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        own |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stored}
        used = {
            node.attr for node in nodes if isinstance(node, ast.Attribute) and private(node.attr)
        }
        assert used <= own | named_tuples, module


def test_an_import_inside_a_function_is_for_a_heavy_or_optional_library():
    @cache
    def heavy(name):
        """It is such a library, or one of our modules that imports one at its top."""
        tops = (
            [n for n in TREES[name].body if isinstance(n, ast.Import | ast.ImportFrom)]
            if name in TREES
            else []
        )
        return name.split(".")[0] in HEAVY or any(
            heavy(each) for n in tops for each, _ in imports(n)
        )

    for module, tree in TREES.items():
        functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
        assert all(heavy(name) for node in functions for name, _ in imports(node)), module


def test_the_public_names_are_documented():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    names = [
        name
        for owner in (bayeshf, bayeshf.checks, bayeshf.plots, bayeshf.datasets)
        for name in owner.__all__
    ]
    names += [
        name
        for owner in (bayeshf.Model, bayeshf.Fit, bayeshf.Severity, bayeshf.Study)
        for name in dir(owner)
        if name[0] != "_"
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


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
