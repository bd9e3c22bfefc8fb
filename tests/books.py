"""A simulated book whose true prices are known, as an insurer's systems would export it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

DAY = pd.Timedelta(days=1)
RECORDS = {"entity": "Policy", "start": "From", "end": "To", "date": "Loss"}
LIMIT = 50_000
PERILS = {
    "glass": (0.7, stats.lognorm(0.4, scale=400)),
    "fire": (0.3, stats.lognorm(1.1, scale=3000)),
}
"""Each peril's share of the claims, and the law of its amounts."""


class Book(NamedTuple):
    """`claims` has each claim once, and `ledger` its payments. `risks` has the truth by policy."""

    records: pd.DataFrame
    claims: pd.DataFrame
    ledger: pd.DataFrame
    risks: pd.DataFrame

    def until(self, last_day):
        """The extract of that day."""
        tables = {"From": self.records, "Loss": self.claims}
        records, claims = (table[table[date] <= last_day] for date, table in tables.items())
        return Book(records, claims, self.ledger[self.ledger["Loss"] <= last_day], self.risks)


def limited_mean(law, limit):
    x = np.r_[0, np.geomspace(limit * 1e-7, limit, 20_000)]
    return np.trapezoid(law.sf(x), x)


MEAN_CLAIM = sum(share * limited_mean(law, LIMIT) for share, law in PERILS.values())


def true_rate(risks, year):
    """Of the policy year that begins in July of `year`."""
    age = risks["Age"] + year - 2019
    return 0.5 * risks["lasting"] * np.where(risks["Area"] == "Town", 1.6, 1) * 1.02 ** (age - 40)


def july_book(policies=400, years=5, seed=0):
    """Terms run from July to June. A fifth are split in mid-term, each part with its premium."""
    rng = np.random.default_rng(seed)
    risks = pd.DataFrame(
        {
            "Area": rng.choice(["Country", "Town"], policies),
            "Age": rng.integers(20, 60, policies),
            "lasting": rng.lognormal(-0.18, 0.6, policies),
        },
        pd.Index([f"K{number:04}" for number in range(policies)], name="Policy"),
    )
    records, claims = [], []
    for year in range(2019, 2019 + years):
        first, stop = pd.Timestamp(year, 7, 1), pd.Timestamp(year + 1, 7, 1)
        days, terms = (stop - first).days, risks[["Area", "Age"]].reset_index()
        terms["Age"] += year - 2019
        cut = np.where(rng.random(policies) < 0.2, rng.integers(30, 330, policies), days)
        change = first + pd.to_timedelta(cut, "D")
        records.append(terms.assign(From=first, To=change - DAY, Premium=1800 * cut / days))
        rest = terms.assign(From=change, To=stop - DAY, Premium=1800 * (1 - cut / days))
        records.append(rest[cut < days])
        owner = risks.index.repeat(rng.poisson(true_rate(risks, year)))
        loss = first + pd.to_timedelta(rng.integers(days, size=len(owner)), "D")
        claims.append(pd.DataFrame({"Policy": owner, "Loss": loss}))
    claims = pd.concat(claims, ignore_index=True)
    claims["Peril"] = np.where(rng.random(len(claims)) < PERILS["glass"][0], "glass", "fire")
    glass, fire = (law.rvs(len(claims), random_state=rng) for _, law in PERILS.values())
    claims["Amount"] = np.where(claims["Peril"] == "glass", glass, fire).clip(max=LIMIT).round(2)
    claims["Number"] = "L" + claims.index.astype(str)
    return Book(pd.concat(records, ignore_index=True), claims, _ledger(claims), risks)


def _ledger(claims):
    """A third are paid in two parts, and a seventh have a payment reversed and booked again."""
    split, mistaken = claims[::3], claims[1::7]
    lines = [
        claims.drop(split.index),
        *(split.assign(Amount=split["Amount"] * k) for k in (0.25, 0.75)),
    ]
    lines += [mistaken.assign(Amount=mistaken["Amount"] * sign) for sign in (1, -1)]
    return pd.concat(lines, ignore_index=True)


def yearly_book(policies, limits=(1e5,), rate=0.8, inflation=0.0, alike=0.0, seed=0):
    """Rows of 2019 to 2023 with their true `Rate` and `Median`, and their lognormal claims.

    The log sizes have a variance of 1, of which the share `alike` is their policy's.
    """
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product(
        [range(policies), range(2019, 2024)], names=["Policy", "Year"]
    )
    rows = rows.to_frame(index=False)
    policy, second = rows["Policy"], rows["Policy"] % 2
    rows = rows.assign(Type=np.where(second, "b", "a"), Limit=rng.choice(limits, policies)[policy])
    rows["Rate"] = rate * (1 + 0.5 * second) * rng.lognormal(-0.08, 0.4, policies)[policy]
    rows["Median"] = 1000.0 * (1 + second) * (1 + inflation) ** (rows["Year"] - 2019)
    claims = rows.loc[rows.index.repeat(rng.poisson(rows["Rate"]))].reset_index(names="Row")
    own = rng.normal(0, alike**0.5, policies)[claims["Policy"]]
    loss = claims["Median"] * np.exp(own + rng.normal(0, (1 - alike) ** 0.5, len(claims)))
    return rows, claims.assign(Amount=np.minimum(loss, claims["Limit"]))


def layer_cost(rows, start=0, stop=np.inf):
    """The true mean of what one claim of each of `yearly_book`'s rows pays in a layer."""

    def limited(end):
        end = np.clip(rows["Limit"], 1e-9, max(end, 1e-9))
        z = np.log(end / rows["Median"])
        return rows["Median"] * np.exp(0.5) * stats.norm.cdf(z - 1) + end * stats.norm.sf(z)

    return limited(stop) - limited(start)
