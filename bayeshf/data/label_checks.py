"""Labels that are probably not what they seem: null marks, totals and typos."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bayeshf.data.columns import SAS_MISSING, listing
from bayeshf.errors import warn

NULL_MARKS = (
    SAS_MISSING
    | {"null", "(null)", "<null>", "[null]", "\\n", "-", "--", "–", "—", "?", "n/a"}
    | {"nan", "<na>", "nat", "(blank)", "(empty)", "#n/a", "#nv", "#n/d", "#n/b"}
)
"""In lower case. `NA` and `None` are not among them, as both are real labels too."""
ERROR_VALUES = r"#[¡¿]?[A-ZÀ-ÞА-Я]{3,}(?:/0)?[!?]|Err:\d{3}|#{3,}"
"""Such as `#REF!` and `#DIV/0!`, in any language, and what a column too narrow shows."""
_WORDS_FOR_NONE = ("na", "none", "nil", "missing", "unknown", "tbc", "tba")
_TOTAL = r"(?i)(?:.*\s)?(?:sub-? ?)?totals?:?|(?:sub-? ?)?total:? [\d/-]+|sum|gesamt|summe"
_RARE_ROWS, _RARE_SHARE = 10, 0.05
_MOST_COMPARED = 500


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
    """`NA` can be an id among names, as Namibia's is, but not among numbered ids."""
    if totals := sorted(each for part in parts for each in part.totals):
        warn(
            "row-of-totals",
            f"Column {name!r} has {listing(map(repr, totals))}, which looks like a row of totals. "
            "Remove such rows, or their claims count twice.",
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
            "value, and is priced as a level of its own. Fill those rows in, or name the level.",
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
            f"numbers of rows: {listing(typos)}. Correct it, or it is priced as its own level.",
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
