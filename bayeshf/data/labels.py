"""Entity ids and category levels: tidied, and matched between one table and another."""

import ast
import re
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import fold, listing, refuse, tidy
from bayeshf.data.label_checks import ERROR_VALUES, NULL_MARKS
from bayeshf.errors import warn

_NUMBER = re.compile(r"[+-]?\d{1,30}(\.\d{0,30})?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.0+)?")
_FLAGS = {"true": "1", "false": "0"}
_BYTES = re.compile(r"b'(?:[ -&(-\[\]-~]|\\x[0-9a-f]{2})*'")
"""How fits of format 1 spell a label that was given as bytes."""


def as_text(value: Any) -> str:
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    return tidy(value)


def as_texts(column: pd.Series) -> pd.Series:
    """`as_text` of each value, indexed by position."""
    codes, values = pd.factorize(column)
    return pd.Series(pd.Index([as_text(value) for value in values], dtype="str")[codes])


def refuse_rounded(column: pd.Series) -> None:
    """Refuse codes held in a floating-point type that cannot tell their neighbours apart."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if dtype.kind == "f":
        size = np.abs(column.to_numpy(float, na_value=0.0))
        rounded = np.isfinite(size) & (size >= 2.0 ** (np.finfo(dtype).nmant + 1))
        problem = f"has ids too long for its type, {dtype}, which rounds them,"
        refuse(column, rounded, problem, "Read it again from its source, as text or integers.")


def as_labels(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes into the sorted distinct labels: integers if the column holds those, else text."""
    refuse_rounded(column)
    codes, values = pd.factorize(column)
    values = pd.Index(np.asarray(values))
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values % 1 == 0).all():
        values = values.astype("int64")
    if values.dtype.kind not in "iu":
        values = pd.Index([as_text(value) for value in values.tolist()], dtype="str")
        broken = np.r_[values.str.fullmatch(ERROR_VALUES), False][codes]
        refuse(column, broken, "has a spreadsheet's error value", "Correct those cells.")
    empty = np.r_[values == "", True][codes]
    refuse(column, empty, "is missing", "Fill in the values, or remove those rows.")
    merged, labels = pd.factorize(values, sort=True)
    return merged[codes], pd.Index(labels)


def are_blank(column: pd.Series) -> Array:
    """Which rows are empty, or have a mark for a missing value."""
    exact, values = pd.factorize(column)
    blank = [fold(value) in NULL_MARKS or not fold(value) for value in values]
    return np.r_[blank, True].astype(bool)[exact]


def refuse_placeholders(column: pd.Series, codes: Array, ids: pd.Index) -> None:
    """Refuse ids that stand for none or were rounded: each would join strangers in one history."""
    if ids.dtype.kind not in "iu":
        fix = "Give each of those rows its own id, or remove them."
        marks = ids.str.casefold().isin(NULL_MARKS)
        refuse(column, marks[codes], "has a mark for a missing id", fix)
        shortened = ids.str.fullmatch(r"\d[.,]\d+[eE]\+\d\d")
        fix = "Export it again from its source, with the column formatted as text."
        refuse(column, shortened[codes], "has ids that a spreadsheet has rounded", fix)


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
        warn(
            "mixed-case",
            f"Column {name!r} mixes letter case: read {pairs}. Rename them if they differ.",
        )


def case_tells_apart(codes: Array, ids: pd.Index, step: Array) -> bool:
    """Whether two ids of one period differ in letter case alone."""
    if ids.dtype.kind in "iu" or ids.str.casefold().is_unique:
        return False
    pairs = pd.DataFrame({"id": codes, "step": step}).drop_duplicates()
    return bool(pairs.assign(id=ids.str.casefold()[pairs["id"]]).duplicated().any())


def as_entities(column: pd.Series, step: Array, exact: bool = False) -> tuple[Array, pd.Index]:
    """Entity codes and ids. Letter case is overlooked, unless `exact` or it tells ids apart."""
    codes, ids = as_labels(column)
    if exact or ids.dtype.kind in "iu" or ids.str.casefold().is_unique:
        return codes, ids
    if case_tells_apart(codes, ids, step):
        return codes, ids
    spelling = commonest_spellings(pd.Series(np.bincount(codes), ids))
    warn_respelled(column.name, spelling)
    merged, fewer = pd.factorize(ids.map(lambda label: spelling.get(label, label)), sort=True)
    return merged[codes], pd.Index(fewer)


def loose(label: str) -> str:
    """What is left of a label when letter case and a trip through a number are overlooked."""
    if _BYTES.fullmatch(label):
        label = ast.literal_eval(label)
    label = tidy(label).removeprefix("'")  # which a spreadsheet puts before digits held as text
    if _THOUSANDS.fullmatch(label):
        label = re.sub("[, ']", "", label)
    label = _FLAGS.get(label.casefold(), label)
    if _NUMBER.fullmatch(label):
        text = format(Decimal(label), "f")
        return text.rstrip("0").rstrip(".") if "." in text else text
    return label.casefold()


def codes(column: pd.Series) -> Array:
    """A code for each row, equal where labels are the same once their spelling is overlooked."""
    exact, found = as_labels(column)
    return exact if found.dtype.kind in "iu" else pd.factorize(found.map(loose))[0][exact]


def places(column: pd.Series, known: Iterable[Any]) -> Array:
    """For each row, the position of its label in `known`, or −1. No row bears on another."""
    exact, found = as_labels(column)
    return match(column, exact, found, known, exclusive=False)[exact]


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
    doubtful = np.flatnonzero((position < 0) | pd.api.types.is_numeric_dtype(column))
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
        "could be any of several fitted labels, which differ only in letter case or in trailing "
        "or leading zeros,",
        "Read the column as text, and spell the labels as the fitted data does.",
    )
    return position


def plain(labels: pd.Index) -> Array:
    """Labels as NetCDF can hold them: integers, or else text."""
    return labels.to_numpy() if labels.dtype.kind in "iu" else labels.astype("str").to_numpy(object)


def reading_order(labels: Iterable[Any]) -> list[Any]:
    """With `P2` before `P10`. An order that is not the alphabet's was declared, and is kept."""

    def key(label: Any) -> list[Any]:
        parts = re.split(r"(\d+)", str(label))
        return [int(part) if part.isdecimal() else part for part in parts]

    given = list(labels)
    alphabetical = all(isinstance(label, str) for label in given) and given == sorted(given)
    return sorted(given, key=key) if alphabetical else given
