"""The site: the README, these pages, the docstrings and the notebooks as they were saved."""

from typing import Any

project = html_title = "bayeshf"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
nb_execution_mode = "off"
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

CONTENTS = {
    "Start": ["renewal", "glossary"],
    "Guides": [
        *("model", "terms", "data", "records", "fitting", "own-model", "checks", "forecasts"),
        *(
            "long-panels",
            "severity",
            "pricing",
            "tariff-file",
            "command-line",
            "saved-fits",
            "cluster",
        ),
    ],
    "Notebooks": ["../notebooks/*"],
    "Reference": ["api", "reference", "development"],
    "Results": ["backtests", "lgpif", "calibration", "performance"],
}


def add_contents(_app: Any, page: str, source: list[str]) -> None:
    """The README stays plain Markdown, so its contents are added here."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            listed = "\n".join(f"docs/{name}" for name in pages)
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{listed}\n```\n"
            )


def setup(app: Any) -> None:
    app.connect("source-read", add_contents)
