"""Labels that are probably not what they seem: null marks, totals and slips of the hand."""

import re

import pandas as pd

from bayeshf.data.columns import listing
from bayeshf.errors import warn

NULL_MARKS = frozenset(
    {"null", "(null)", "<null>", "[null]", "\\n", ".", "-", "--", "–", "—", "?", "#n/a", "n/a"}
    | {"nan", "<na>", "nat", "(blank)", "(empty)"}
)
"""In lower case. `NA` and `None` are not among them, as both are real labels too."""
ERROR_VALUES = r"#(?:REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|CALC!|UNCALCULATED!)"
_TOTAL = r"(?i)(?:.*\s)?(?:sub-? ?)?totals?:?|(?:sub-? ?)?total:? [\d/-]+|sum|gesamt|summe"
_RARE_ROWS, _RARE_SHARE = 10, 0.05
_MOST_COMPARED = 500


def totals_among(ids: pd.Index) -> pd.Index:
    text = ids[:0].astype("str") if ids.dtype.kind in "iu" else ids
    return text[text.str.fullmatch(_TOTAL)]


def warn_of_totals(name: str | None, found: pd.Index) -> None:
    if len(found):
        warn(
            f"Column {name!r} has {listing(map(repr, found))}, which looks like a row of totals. "
            "Remove such rows, or their claims count twice."
        )


def warn_of_levels(name: str, rows: pd.Series) -> None:
    """Point out the doubtful labels of a category, given the number of rows of each."""
    for label in rows.index[rows.index.str.casefold().isin(NULL_MARKS)]:
        warn(
            f"Column {name!r} has {label!r} in {rows[label]:,} rows, which often marks a missing "
            "value, and is priced as a level of its own. Fill those rows in, or name the level."
        )
    if len(rows) > _MOST_COMPARED:  # among so many names, near pairs occur by chance
        return
    slips = [
        f"{rare!r} ({few:,}) beside {common!r} ({rows[common]:,})"
        for rare, few in rows[rows <= _RARE_ROWS].items()
        for common in rows.index[rows * _RARE_SHARE >= few]
        if is_slip(rare, common)
    ]
    if slips:
        warn(
            f"Column {name!r} has a rare label that is one slip from a common one, with these "
            f"numbers of rows: {listing(slips)}. Correct it, or it is priced as its own level."
        )


def is_slip(rare: str, common: str) -> bool:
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
