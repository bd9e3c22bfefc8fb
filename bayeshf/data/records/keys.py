"""Which record a claim belongs to, by the entity and any further columns that both tables have."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data import labels
from bayeshf.data.columns import find, fold
from bayeshf.data.records.dates import as_days
from bayeshf.errors import about

UNMATCHED, LATER = -1, -2
"""In place of a claim's row."""


class Keys:
    """Codes that are equal where a record and a claim agree in the `names`, the entity's first.

    `risk` leaves the records' own `dates` out of that, so it joins the records that follow on.
    """

    def __init__(
        self,
        names: Sequence[str],
        dates: Sequence[str],
        policies: pd.DataFrame,
        claims: pd.DataFrame,
    ) -> None:
        dated = set(map(fold, dates))
        pairs = {
            name: _shared_codes(policies, claims, name, fold(name) in dated, name == names[0])
            for name in names
        }
        self.has_policy = pairs[names[0]][1] >= 0
        self.policy, self.claim = combine(list(pairs.values()))
        lasting = [pair for name, pair in pairs.items() if fold(name) not in dated]
        self.risk = self.policy if len(lasting) == len(pairs) else combine(lasting)[0]

    def covering(self, record: Array, first: Array, stop: Array, days: Array) -> Array:
        """Among stretches of some records, the one that has each claim's key and covers its day."""
        key, origin = self.policy[record], first.min()
        width = stop.max() - origin + 1
        opens = key * width + first - origin
        order = np.argsort(opens)
        wanted = self.claim * width + (days - origin).clip(0, width - 1)
        found = order[np.searchsorted(opens[order], wanted, side="right") - 1]
        inside = (key[found] == self.claim) & (first[found] <= days) & (days < stop[found])
        return np.where(inside, found, UNMATCHED)


def _shared_codes(
    policies: pd.DataFrame, claims: pd.DataFrame, name: str, dated: bool, of_entity: bool
) -> tuple[Array, Array]:
    own = find(policies, name, "in the policies")
    theirs = find(claims, name, "in the claims") if len(claims) else own.head(0)
    if dated or "M" in (own.dtype.kind, theirs.dtype.kind):
        first, second = as_days([own, theirs])
        return first, second
    codes, known = labels.as_labels(own)
    if of_entity:
        labels.refuse_placeholders(own, codes, known)
    with about("In the claims"):
        return codes, labels.places(theirs, known)


def combine(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """One code for each combination of several codes, for the records and for the claims."""
    joint, records = np.zeros(1, "int64"), len(pairs[0][0])
    for pair in pairs:
        codes, values = pd.factorize(np.concatenate(pair))
        joint = pd.factorize(joint * len(values) + codes)[0]
    return joint[:records], joint[records:]
