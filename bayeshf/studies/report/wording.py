"""A study's warnings in a committee's words. The report has them in full further down."""

import re

from bayeshf.errors import Note

_PLAIN = {
    "above-limit": "Some claims are above their policy's limit, and count as cut at it.",
    "all-at-the-cap": (
        "To reach the total, most premiums move by the whole of the cap, so they hardly follow "
        "the risk."
    ),
    "amounts-as-counts": "The numbers of claims look like amounts of money.",
    "assumed-limit": (
        "No limit of a claim was given, so one was assumed. The large-loss loading rests on it."
    ),
    "averages-as-totals": (
        "The amounts look like averages, and are taken as totals, which makes prices too low."
    ),
    "clashing-claim-numbers": (
        "Some claim numbers are used for several claims, which are counted apart."
    ),
    "duplicate-claims": "Some claims look like duplicates, and each of them is counted.",
    "exposure-as-size": (
        "Risks that joined in the last period may be renewed with too little exposure."
    ),
    "exposure-twice": "The exposure counts twice in the prices.",
    "extrapolated": (
        "Some risks lie outside the range of the data, so their prices rest on an assumption."
    ),
    "extreme-factors": (
        "Some policies' own experience makes them over four times as dear, or as cheap, as others "
        "like them."
    ),
    "few-large-claims": (
        "There are few large claims, so the large-loss loading rests mostly on an assumption."
    ),
    "fixed-costs": (
        "Every claim is taken to cost the same, so the range of the total is too narrow."
    ),
    "held-columns": "The renewals keep the last period's calendar, such as its month.",
    "held-far-off": (
        "The cap holds some premiums at under half or over twice what their risk indicates. Those "
        "risks may have changed."
    ),
    "holdout-failed": "The number of claims fell well outside its forecast range.",
    "holdout-missed": (
        "In the check on later claims, their total was as forecast, but not how they were spread "
        "over the policies."
    ),
    "late-claims": (
        "The last period has few claims. If some are not yet reported, the prices are too low."
    ),
    "id-spelled-twice": "Some policies are spelled in two ways, which splits their history.",
    "left-out": "Risks that have lapsed are left out.",
    "many-new-ids": "Many of the policies that are priced have no history under their number.",
    "missing-id": "Records without a policy number count as one policy.",
    "missing-label": "Missing values of a rating factor are priced as a level of their own.",
    "mixed-case": "Names that differ only in upper and lower case are taken as one.",
    "new-business": (
        "Some risks have no current premium. They count as new business, without a cap."
    ),
    "no-overdispersion": (
        "Claims vary no more than chance would have it, so a policy's own experience says little."
    ),
    "nonpositive-amounts": "Claims that cost nothing, or are recoveries, are left out.",
    "not-converged": "The model's estimates have not settled, so its prices cannot be relied on.",
    "off-balance": (
        "The caps hold renewals back, and new business and uncapped renewals make up the "
        "difference."
    ),
    "overlapping-cover": "Some policy records overlap, so those days of cover count twice.",
    "own-costs": (
        "Some policies have many claims, whose amounts are far from those that they are priced at."
    ),
    "poor-laplace": "The quick method of fitting is rough for this book.",
    "probable-typo": "A rare level looks like a typing error, and is priced on its own.",
    "pure-against-current": (
        "The new premiums have no loading or expenses, so the cap holds most of them at its lower "
        "end."
    ),
    "row-of-totals": "The data seems to include its own totals, so that everything counts twice.",
    "stray-cover": "A few records reach beyond the rest of the book, and that cover is left out.",
    "restarting-claim-numbers": "Claim numbers seem to restart, so some claims count as one.",
    "unlike-claim-lines": "Some lines with one claim number differ, and are added up as one claim.",
    "lost-zeros": "Periods without a claim seem to be missing, which makes all prices too high.",
    "tail-too-heavy": "The prices expect many claims above the largest ever seen.",
    "text-as-category": "A rating factor that looks like a number has a price for each value.",
    "text-as-numbers": "A rating factor that was given as text is priced as a number.",
    "unidentified": "The data is too thin to settle some of the model's estimates.",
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
