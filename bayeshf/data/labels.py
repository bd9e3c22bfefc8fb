"""Entity ids and category levels: tidied, matched between tables, and checked for typos."""

import ast
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import SAS_MISSING, examples, fold, listing, refuse, tidy
from bayeshf.errors import warn

_NUMBER = re.compile(r"[+-]?\d{1,30}(\.\d{0,30})?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*(?:\.0+)?")
_FLAGS = {"true": "1", "false": "0"}
_BYTES = re.compile(r"b'(?:[ -&(-\[\]-~]|\\x[0-9a-f]{2})*'")
"""How fits of format 1 spell a label that was given as bytes."""
NULL_MARKS = (
    SAS_MISSING
    | {"null", "(null)", "<null>", "[null]", "\\n", "-", "--", "–", "—", "?", "n/a"}
    | {"nan", "<na>", "nat", "(blank)", "(empty)", "#n/a", "#nv", "#n/d", "#n/b"}
)
"""Marks of a missing label, in lower case. `NA` and `None` are real labels too."""
ERROR_VALUES = r"#[¡¿]?[A-ZÀ-ÞА-Я]{3,}(?:/0)?[!?]|Err:\d{3}|#{3,}"
"""A spreadsheet's errors such as `#REF!`, in any language, and what a narrow column shows."""
_WORDS_FOR_NONE = ("na", "none", "nil", "missing", "unknown", "tbc", "tba")
_TOTAL = r"(?i)(?:.*\s)?(?:sub-? ?)?totals?:?|(?:sub-? ?)?total:? [\d/-]+|sum|gesamt|summe"
_RARE_ROWS, _RARE_SHARE = 10, 0.05
_MOST_COMPARED = 500


def as_text(value: Any) -> str:
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return str(int(value))
    return tidy(value)


def as_texts(column: pd.Series) -> pd.Series:
    """The `as_text` of each value, indexed by position."""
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
    """The position in `known` of each row's label, or −1. No row bears on another."""
    exact, found = as_labels(column)
    return match(column, exact, found, known, exclusive=False)[exact]


def match(
    column: pd.Series, codes: Array, labels: pd.Index, known: Iterable[Any], *, exclusive: bool
) -> Array:
    """The position in `known` of each of `labels`, or −1.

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


def warn_of_twins(column: pd.Series, codes: Array, ids: pd.Index, twin: Array) -> None:
    """Warn of the ids that count apart from their `twin`, another spelling. −1 means none."""
    if (twin >= 0).any():
        first = np.flatnonzero(twin >= 0)[0]
        warn(
            "id-spelled-twice",
            f"Column {column.name!r} has ids in two spellings, such as {ids[first]!r} beside "
            f"{ids[twin[first]]!r}. In {examples(column, twin[codes] >= 0)} they count as other "
            "entities, without that one's history. If they are the same, spell them alike.",
        )


def twins(ids: pd.Index, preferred: Array) -> Array:
    """For each id that is not `preferred`, a preferred one that it matches loosely, or −1."""
    twin = np.full(len(ids), -1)
    if ids.dtype.kind not in "iu" and preferred.any() and not preferred.all():
        spelled = map(loose, ids[preferred].tolist())
        known = dict(zip(spelled, np.flatnonzero(preferred), strict=True))
        twin[~preferred] = [known.get(loose(label), -1) for label in ids[~preferred].tolist()]
    return twin


def padded_twins(codes: Array, ids: pd.Index, step: Array) -> Array:
    """For each id like `007`, the place of `7` if the two never share a period, or else −1."""
    twin = np.full(len(ids), -1)
    if ids.dtype.kind in "iu":
        return twin
    padded = ids.str.fullmatch(r"0+\d+|\d+\.0+")
    twin[padded] = ids.get_indexer([loose(label) for label in ids[padded].tolist()])
    if (twin >= 0).any():
        rows = pd.DataFrame({"id": codes, "step": step}).drop_duplicates()
        rows["id"] = np.where(twin >= 0, twin, np.arange(len(ids)))[rows["id"]]
        twin[np.isin(twin, rows["id"][rows.duplicated()])] = -1
    return twin


def plain(labels: pd.Index) -> Array:
    """Labels as NetCDF can hold them: integers, or else text."""
    return labels.to_numpy() if labels.dtype.kind in "iu" else labels.astype("str").to_numpy(object)


def reading_order(labels: Iterable[Any]) -> list[Any]:
    """Sort labels with `P2` before `P10`.

    An order that is not the alphabet's was declared, and stays.
    """

    def key(label: Any) -> list[Any]:
        parts = re.split(r"(\d+)", str(label))
        return [int(part) if part.isdecimal() else part for part in parts]

    given = list(labels)
    alphabetical = all(isinstance(label, str) for label in given) and given == sorted(given)
    return sorted(given, key=key) if alphabetical else given


class DoubtfulIds(NamedTuple):
    """A partition's ids that look like totals or say "none", and whether any other is a word."""

    totals: list[str]
    nones: list[str]
    named: bool

    @classmethod
    def among(cls, ids: pd.Index) -> "DoubtfulIds":
        text = ids[:0].astype("str") if ids.dtype.kind in "iu" else ids
        total, none = text.str.fullmatch(_TOTAL), text.str.casefold().isin(_WORDS_FOR_NONE)
        words = ~(total | none | text.str.contains(r"\d"))
        return cls(text[total].tolist(), text[none].tolist(), bool(words.any()))


def warn_of_ids(name: str | None, parts: Sequence[DoubtfulIds]) -> None:
    """Warn of ids that look like totals or like missing values.

    `NA` can be an id among names, as Namibia's is, but not among numbered ids.
    """
    if totals := sorted(each for part in parts for each in part.totals):
        warn(
            "row-of-totals",
            f"Column {name!r} has {listing(map(repr, totals))}, which looks like a row of totals. "
            "Remove such rows, or everything counts twice.",
        )
    nones = sorted(each for part in parts for each in part.nones)
    if nones and not any(part.named for part in parts):
        warn(
            "missing-id",
            f"Column {name!r} has {listing(map(repr, nones))}, which looks like a missing id. Its "
            "rows count as one entity's history. Give each its own id, or remove them.",
        )


def warn_of_levels(name: str, rows: pd.Series) -> None:
    """Point out the doubtful labels of a category, given the number of rows of each."""
    for label in rows.index[rows.index.str.casefold().isin(NULL_MARKS)]:
        warn(
            "missing-label",
            f"Column {name!r} has {label!r} in {rows[label]:,} rows, which often marks a missing "
            "value, and is taken as a level of its own. Fill those rows in, or name the level.",
        )
    if len(rows) > _MOST_COMPARED:  # among so many names, near pairs occur by chance
        return
    typos = [
        f"{rare!r} ({few:,}) beside {common!r} ({rows[common]:,})"
        for rare, few in rows[rows <= _RARE_ROWS].items()
        for common in rows.index[rows * _RARE_SHARE >= few]
        if is_typo(rare, common)
    ]
    if typos:
        warn(
            "probable-typo",
            f"Column {name!r} has a rare label that is a probable typo of a common one, with these "
            f"numbers of rows: {listing(typos)}. Correct it, or it is taken as its own level.",
        )


def is_typo(rare: str, common: str) -> bool:
    """Whether two labels differ by stray punctuation, or by one keystroke in a long word.

    Digits, single letters and short words tell real levels apart: `Usage1` and `Usage11`,
    `Zone A` and `Zone B`, `Class II` and `Class III`.
    """
    first, second = _words(rare), _words(common)
    if len(first) != len(second):
        same_digits = re.findall(r"\d+", rare) == re.findall(r"\d+", common)
        return same_digits and "".join(first) == "".join(second)
    different = [(a, b) for a, b in zip(first, second, strict=True) if a != b]
    if len(different) != 1:
        return not different
    a, b = different[0]
    return a.isalpha() and b.isalpha() and len(b) >= 4 and _one_keystroke(a, b)


def _words(label: str) -> list[str]:
    """Words, numbers and signs that carry meaning. A capital within a word starts another."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold()
    return re.findall(r"\d+(?:[.,]\d+)*|[^\W\d_]+|-(?=\d|$)|[^\w\s.,;:'’`\"-]", spaced)


def _one_keystroke(a: str, b: str) -> bool:
    """One letter added, dropped or replaced, or two neighbours swapped."""
    at = next(
        (i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b))
    )
    a, b = a[at:], b[at:]
    swapped = a[:2] == b[:2][::-1] and a[2:] == b[2:]
    return a[1:] == b or a == b[1:] or a[1:] == b[1:] or swapped
