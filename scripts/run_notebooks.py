"""Run the notebooks again, and save them without timings or paths of this machine."""

import argparse
import os
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
_WARNING_PLACE = re.compile(r"^\S*[/\\]\S+\.py:\d+: (\w+: .*\n)(?:  .*\n)?", re.MULTILINE)
_DRAWS = re.compile(r'(?<="draws": )\d+')


def run(path: Path, target: Path, draws: int | None) -> None:
    """Run a notebook, with any `draws` in place of the number in its sampling options."""
    notebook = nbformat.read(path, as_version=4)
    if draws:
        for cell in notebook.cells:
            cell.source = _DRAWS.sub(str(draws), cell.source)
    NotebookClient(notebook, timeout=1800, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = _WARNING_PLACE.sub(r"\1", output.text)
    nbformat.write(notebook, target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--draws", type=int, help="draws for each chain, for a quick check")
    parser.add_argument(
        "--output", type=Path, help="a folder to write to, in place of the originals"
    )
    arguments = parser.parse_args()
    if arguments.draws and not arguments.output:
        parser.error("--draws changes the notebooks' code, so give a folder for them as --output.")
    # No progress bar is drawn here, and ArviZ's own use of xarray is not the reader's concern.
    os.environ["PYTHONWARNINGS"] = (
        "ignore:IProgress not found,ignore:Dataset.to_array is deprecated"
    )
    for path in arguments.notebooks:
        print(path.name, flush=True)
        run(path, (arguments.output or path.parent) / path.name, arguments.draws)


if __name__ == "__main__":
    main()
