"""Entity ids and category levels: tidied, and matched between one table and another."""

import re
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import fold, listing, refuse, tidy
from bayeshf.errors import warn

_NUMBER = re.compile(r"[+-]?\d{1,30}(\.\d{0,30})?")


def as_text(value: Any) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(value)


def as_labels(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes into the sorted distinct labels: integers if the column holds those, else text."""
    codes, values = pd.factorize(column)
    values = pd.Index(np.asarray(values))
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values % 1 == 0).all():
        rounded = np.r_[np.abs(values) > 2**53, False][codes]
        refuse(column, rounded, "has ids too long for a decimal number", "Read it as text.")
        values = values.astype("int64")
    if values.dtype.kind not in "iu":
        values = pd.Index([as_text(value) for value in values], dtype="str")
    empty = np.r_[values == "", True][codes]
    refuse(column, empty, "is missing", "Fill in the values, or remove those rows.")
    merged, labels = pd.factorize(values, sort=True)
    return merged[codes], pd.Index(labels)


def commonest_spellings(frequency: pd.Series) -> dict[str, str]:
    """For labels that differ only in letter case, map the rarer spellings to the commonest."""
    chosen: dict[str, str] = {}
    ranked = frequency.sort_index().sort_values(ascending=False, kind="stable").index
    return {
        label: chosen[fold(label)]
        for label in ranked
        if chosen.setdefault(fold(label), label) != label
    }


def warn_respelled(name: Any, spelling: dict[str, str]) -> None:
    if spelling:
        pairs = listing(f"{old!r} as {new!r}" for old, new in spelling.items())
        warn(f"Column {name!r} mixes letter case: read {pairs}. Rename them if they differ.")


def as_entities(column: pd.Series, step: Array) -> tuple[Array, pd.Index]:
    """Entity codes and ids. Letter case is overlooked, unless it tells apart ids of a period."""
    codes, labels = as_labels(column)
    if labels.dtype.kind in "iu" or labels.str.casefold().is_unique:
        return codes, labels
    spelling = commonest_spellings(pd.Series(np.bincount(codes), labels))
    merged, fewer = pd.factorize(labels.map(lambda label: spelling.get(label, label)), sort=True)
    if pd.MultiIndex.from_arrays([merged[codes], step]).has_duplicates:
        return codes, labels
    warn_respelled(column.name, spelling)
    return merged[codes], pd.Index(fewer)


def loose(label: str) -> str:
    """What is left of a label when letter case and a trip through a number are overlooked."""
    if _NUMBER.fullmatch(label):
        text = format(Decimal(label), "f")
        return text.rstrip("0").rstrip(".") if "." in text else text
    return label.casefold()


def match(
    column: pd.Series, codes: Array, labels: pd.Index, known: Iterable[Any], *, exclusive: bool
) -> Array:
    """For each of `labels`, its position in `known`, or −1.

    A label without an exact match may match one that differs only in letter case, or as `7` does
    from `007`. If `exclusive`, no two labels share a match: a table with both means two entities.
    """
    index = pd.Index(known)
    if index.dtype.kind in "iu" and labels.dtype.kind in "iu":
        return index.get_indexer(labels)
    index, text = index.astype("str"), labels.astype("str")
    position = index.get_indexer(text)
    doubtful = np.flatnonzero((position < 0) | (labels.dtype.kind in "iu"))
    if not len(doubtful):
        return position
    near = defaultdict(list)
    for i, label in enumerate(index.tolist()):
        near[loose(label)].append(i)
    taken, spelled = set(position.tolist()), text.tolist()
    ambiguous = np.zeros(len(labels), bool)
    for i in doubtful.tolist():
        options = near.get(loose(spelled[i]), [])
        ambiguous[i] = len(options) > 1
        if len(options) == 1 and not (exclusive and options[0] in taken):
            position[i] = options[0]
            taken.add(options[0])
    refuse(
        column,
        ambiguous[codes],
        "could be any of several fitted labels, which differ only in leading zeros or letter case,",
        "Read the column as text, and spell the labels as the fitted data does.",
    )
    return position
