import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def assert_executed(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    texts = [
        output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs
    ]
    assert not re.search(r"/(home|root|tmp|work|Users)/|site-packages", "".join(texts))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_as_it_ran(path):
    assert_executed(path)


@pytest.mark.parametrize(
    "path",
    NOTEBOOKS,
    ids=lambda path: path.stem,
)
@pytest.mark.slow
def test_a_notebook_runs_again(path, tmp_path, request):
    if "load_lgpif" in path.read_text("utf-8"):
        request.getfixturevalue("data_folder")
    command = [sys.executable, ROOT / "scripts/run_notebooks.py", path, "--draws=60"]
    subprocess.run([*command, "--output", tmp_path], check=True)
    assert_executed(tmp_path / path.name)
