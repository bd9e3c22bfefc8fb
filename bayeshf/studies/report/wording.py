"""A study's warnings in a committee's words. The report has them in full further down."""

import re

from bayeshf.errors import Note

_PLAIN = {
    "above-limit": "Some claims are above their policy's limit, and count as cut at it.",
    "all-at-the-cap": (
        "To reach the total, most premiums move by the whole of the cap, so they hardly follow "
        "the risk."
    ),
    "assumed-limit": (
        "No limit of a claim was given, so one was assumed. The large-loss loading rests on it."
    ),
    "clashing-claim-numbers": (
        "Some claim numbers are used for several claims, which are counted apart."
    ),
    "duplicate-claims": "Some claims look like duplicates, and each of them is counted.",
    "exposure-as-size": (
        "Risks that joined in the last period may be renewed with too little exposure."
    ),
    "extrapolated": (
        "Some risks lie outside the range of the data, so their prices rest on an assumption."
    ),
    "extreme-factors": (
        "Some policies' own experience makes them over four times as dear, or as cheap, as others "
        "like them."
    ),
    "fixed-costs": (
        "Every claim is taken to cost the same, so the range of the total is too narrow."
    ),
    "held-columns": "The renewals keep the last period's calendar, such as its month.",
    "held-far-off": (
        "The cap holds some premiums at under half or over twice what their risk indicates. Those "
        "risks may have changed."
    ),
    "late-claims": (
        "The last period has few claims. If some are not yet reported, the prices are too low."
    ),
    "left-out": "Risks that have lapsed are left out.",
    "new-business": (
        "Some risks have no current premium. They count as new business, without a cap."
    ),
    "nonpositive-amounts": "Claims that cost nothing, or are recoveries, are left out.",
    "not-converged": "The model's estimates have not settled, so its prices cannot be relied on.",
    "off-balance": (
        "The caps hold renewals back, and new business and uncapped renewals make up the "
        "difference."
    ),
    "overlapping-cover": "Some policy records overlap, so those days of cover count twice.",
    "poor-laplace": "The quick method of fitting is rough for this book.",
    "pure-against-current": (
        "The new premiums have no loading or expenses, so the cap holds most of them at its lower "
        "end."
    ),
    "stray-cover": "A few records reach beyond the rest of the book, and that cover is left out.",
    "restarting-claim-numbers": "Claim numbers seem to restart, so some claims are added up as one.",
    "unlike-claim-lines": "Some lines with one claim number differ, and are added up as one claim.",
    "lost-zeros": "Periods without a claim seem to be missing, which makes all prices too high.",
    "tail-too-heavy": "The prices expect many claims above the largest ever seen.",
    "unknown-basis": (
        "It is not known whether current premiums are for a year or for their term. They are "
        "taken as yearly."
    ),
    "unmatched-claims": "Some claims belong to no policy record, and are left out.",
    "unnamed-ledger": (
        "The listing seems to have several lines for a claim, and each line is counted as one."
    ),
}
_TECHNICAL = re.compile(r"`|=|\w_\w|\bColumn\b|\b(?:rows?|lines?) \d|\bhf\.|\bcovariate|\bbeta0")


def for_the_committee(note: Note) -> str:
    """The warning by its code, or else its first sentences, as far as they need no manual."""
    if note.code in _PLAIN:
        return _PLAIN[note.code]
    sentences = re.split(r"(?<=\.) (?=[A-Z])", note.finding)
    plain = next((n for n, text in enumerate(sentences) if _TECHNICAL.search(text)), None)
    return " ".join(sentences[:plain]) or "The analyst has something to check in the inputs."
