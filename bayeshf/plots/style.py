"""What the plots share. They leave matplotlib's global settings alone."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

MODEL, BAND, DATA, GUIDE, ACCENT = "#1f6fa8", "#b9d5ea", "#1b1b1b", "#8a8a8a", "#c8552b"


def axes(ax: Axes | None, rows: int = 0, **labels: Any) -> Axes:
    """The axes to draw on, labelled. A new figure is tall enough for `rows` lines of labels."""
    if ax is None:
        import matplotlib.pyplot as plt

        height = 1.2 + 0.3 * rows if rows else 3.6
        _, ax = plt.subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(**{key: literal(text) for key, text in labels.items()})
    return ax


def literal(text: Any) -> str:
    """Escape users' text, which matplotlib would read as mathematics between two dollar signs."""
    return str(text).replace("$", r"\$")


def name_rows(ax: Axes, names: Iterable[Any]) -> Any:
    """Label one line for each name, from the top down, and return their heights."""
    texts = [literal(text if len(text) <= 44 else text[:43] + "…") for text in map(str, names)]
    ax.set_yticks(range(len(texts)), texts)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    return np.arange(len(texts))


def legend(ax: Axes, **options: Any) -> Axes:
    ax.legend(frameon=False, fontsize="small", **options)
    return ax
