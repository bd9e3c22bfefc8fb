"""Simulated books of LGPIF's shape: rows by year, or dated records with a listing of claims."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array, ranges
from bayeshf.core.recursion import Dynamics
from bayeshf.core.simulation import draw_paths, draw_walk
from bayeshf.data.records import cover
from bayeshf.data.records.dates import Periods
from bayeshf.severity import pareto

ENTITY_TYPES = ("City", "County", "Misc", "School", "Town", "Village")
_SHARES = (0.14, 0.06, 0.11, 0.28, 0.17, 0.24)
_EFFECTS = np.array([0.0, 0.5, -1.0, -1.2, -0.7, -0.4])
_INTERCEPT, _BY_COVERAGE, _BY_DEDUCTIBLE, _BETA0, _P = -0.3, 0.7, -0.2, 0.6, 0.85
_TRUTH = {
    "Intercept": _INTERCEPT,
    **{f"EntityType[T.{t}]": float(e) for t, e in zip(ENTITY_TYPES[1:], _EFFECTS[1:], strict=True)},
    "log(Coverage)": _BY_COVERAGE,
    "lnDeduct": _BY_DEDUCTIBLE,
    "beta0": _BETA0,
    "p": _P,
}
_FORMULA = "Claims ~ EntityType + log(Coverage) + lnDeduct"
_COUNTIES = 72
_DEMO_POLICIES, _DEMO_BETA0 = 1200, 2.5


def _log_rate(kind: Array, coverage: Array, deductible: Array) -> Array:
    by_size = _BY_COVERAGE * np.log(coverage)
    return _INTERCEPT + _EFFECTS[kind] + by_size + _BY_DEDUCTIBLE * deductible


def _deductibles(rng: np.random.Generator, policies: int) -> Array:
    return np.log(rng.choice([500, 1000, 2500, 5000], policies, p=[0.5, 0.3, 0.1, 0.1]))


def _dynamics(beta0: Array | float) -> Dynamics:
    return Dynamics(beta0, np.array([_P]), np.array([1.0]), steady=True)


def simulated_portfolio(
    policies: int = 1234,
    random_seed: int = 1,
    *,
    calendar_sd: float = 0.0,
    county_sd: float = 0.0,
    curve: float = 0.0,
    dispersion: float = 0.0,
) -> pd.DataFrame:
    """A simulated portfolio, 2006-2011, from the constant-variance class.

    `attrs["formula"]` is the model that made it, and `attrs["truth"]` holds its parameters,
    named as in `Fit.summary`. `Theta` is the risk factor, which real data never shows.

    Parameters
    ----------
    policies : int
        How many policies.
    random_seed : int
        The same seed gives the same book.
    calendar_sd : float
        The scale of a calendar walk.
    county_sd : float
        The scale of the effects of a further column `County`.
    curve : float
        Adds this times sin(log coverage) to the log rate.
    dispersion : float
        The slope of log beta0 in the log of the first year's coverage.

    Returns
    -------
    DataFrame
        `Policy`, `Year`, `EntityType`, `Coverage`, `lnDeduct`, `Claims` and `Theta`.

    Examples
    --------
    >>> hf.datasets.simulated_portfolio(50).attrs["truth"]["p"]
    0.85
    """
    rng, years = np.random.default_rng(random_seed), np.arange(2006, 2012)
    kind = rng.choice(len(ENTITY_TYPES), policies, p=_SHARES)
    growth = rng.normal(0.03, 0.05, (len(years), policies)).cumsum(axis=0)
    coverage = np.exp(rng.normal(_EFFECTS[kind] - 0.3, 1.1) + growth).round(4) + 0.001
    deductible = _deductibles(rng, policies)
    joins = np.where(rng.random(policies) < 0.9, 0, rng.integers(1, len(years), policies))
    age = np.arange(len(years))[:, None] - joins
    present = (age >= 0) & (age < rng.geometric(0.025, policies)) & (rng.random(age.shape) > 0.003)

    terms = rng.spawn(1)[0]
    county = terms.integers(_COUNTIES, size=policies)
    linear = _log_rate(kind, coverage, deductible) + curve * np.sin(np.log(coverage))
    linear += draw_walk(terms, calendar_sd, years.shape)[:, None]
    linear += county_sd * terms.standard_normal(_COUNTIES)[county]
    size = np.log(coverage[present.argmax(axis=0), np.arange(policies)])
    beta0 = _BETA0 * np.exp(dispersion * (size - size.mean()))
    theta, claims = draw_paths(rng, np.exp(linear) * present, _dynamics(beta0))

    policy, year = np.nonzero(present.T)
    data = pd.DataFrame(
        {
            "Policy": [f"SIM{number + 1:04}" for number in policy],
            "Year": years[year],
            "EntityType": np.array(ENTITY_TYPES)[kind[policy]],
            "Coverage": coverage[year, policy],
            "lnDeduct": deductible[policy],
            "Claims": claims[year, policy],
            "Theta": theta[year, policy],
        }
    )
    formula, truth = _FORMULA, dict(_TRUTH)
    if curve:
        formula = formula.replace("log(Coverage)", "s(log(Coverage))")
        del truth["Intercept"], truth["log(Coverage)"]  # the curve has a level and a slope too
    if county_sd:
        data["County"] = [f"County {number + 1}" for number in county[policy]]
        formula += " + (1 | County)"
    more = {
        "calendar_sd": calendar_sd,
        "County_sd": county_sd,
        "dispersion[log(Coverage)]": dispersion,
    }
    data.attrs = {"formula": formula, "truth": truth | {k: v for k, v in more.items() if v}}
    return data


def simulated_records(
    policies: int = 1234, random_seed: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated policy records and their claims, for `from_records` with `as_of="2011-12-31"`.

    A policy renews on its own anniversary, and some are cancelled in mid-term. `Premium` is the
    yearly one, from a tariff that ignores experience. Claims come from the constant class
    with a calendar walk, and `attrs` of the records is as for `simulated_portfolio`.

    Parameters
    ----------
    policies : int
        How many policies.
    random_seed : int
        The same seed gives the same book.

    Returns
    -------
    tuple of DataFrame
        The records, with `Policy`, `From`, `To`, `EntityType`, `Coverage`, `lnDeduct`, `Limit` and
        `Premium`; and the claims.

    Examples
    --------
    >>> policies, claims = hf.datasets.simulated_records(50)
    >>> claims.columns.tolist()
    ['Policy', 'LossDate', 'EntityType', 'Limit', 'Amount']
    """
    return _records(np.random.default_rng(random_seed), policies, _BETA0)


def demo_book() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The records and claims of `bayeshf demo`, with a `SumInsured` and a `Deductible` in money."""
    rng = np.random.default_rng(1)
    records, claims = _records(rng, _DEMO_POLICIES, _DEMO_BETA0)
    book = records[["Policy", "From", "To", "EntityType"]].assign(
        SumInsured=records["Limit"],
        Deductible=np.exp(records["lnDeduct"]).round(),
        Premium=_aged_tariff(rng, records, claims),
    )
    names = {"log(Coverage)": "log(SumInsured)", "lnDeduct": "log(Deductible)"}
    truth = {names.get(name, name): value for name, value in records.attrs["truth"].items()}
    truth["Intercept"] -= _BY_COVERAGE * np.log(1e6)
    formula = "Claims ~ EntityType + log(SumInsured) + log(Deductible)"
    book.attrs = {"formula": formula, "truth": truth}
    return book, claims[["Policy", "LossDate", "Amount"]]


def _aged_tariff(rng: np.random.Generator, records: pd.DataFrame, claims: pd.DataFrame) -> Array:
    """Premiums that aim at a loss ratio of 70%, but undercharge counties and overcharge schools.

    A policy's earlier claims move its premium, by a credibility weight that never fades.
    """
    kind = pd.Index(ENTITY_TYPES).get_indexer(records["EntityType"])
    rate = np.exp(_log_rate(kind, records["Coverage"].to_numpy(), records["lnDeduct"].to_numpy()))
    pairs = records.reset_index().merge(claims[["Policy", "LossDate"]])
    term = pairs["index"][pairs["LossDate"].between(pairs["From"], pairs["To"])]
    terms = pd.DataFrame({"actual": np.bincount(term, minlength=len(records)), "expected": rate})
    recent = terms[records["From"].dt.year.isin([2009, 2010])].sum()
    level = recent["actual"] / recent["expected"]
    terms["expected"] *= level
    earlier = terms.groupby(records["Policy"]).cumsum() - terms + 3 * _DEMO_BETA0
    cost = 6_700 * np.exp(-0.3 * _EFFECTS[kind]) + 3_000
    stale = np.array([1.0, 0.88, 1.0, 1.12, 1.04, 0.96])[kind]
    fair = terms["expected"] * cost * earlier["actual"] / earlier["expected"]
    return (fair / 0.7 * stale * rng.lognormal(0, 0.05, len(records))).round().to_numpy()


def _records(
    rng: np.random.Generator, policies: int, beta0: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    calendar_sd = 0.06
    kind = rng.choice(len(ENTITY_TYPES), policies, p=_SHARES)
    joins = np.where(rng.random(policies) < 0.85, 0, rng.integers(1, 6, policies))
    terms = np.minimum(rng.geometric(0.03, policies), 6 - joins)
    policy, year = np.repeat(np.arange(policies), terms), ranges(joins, terms)
    anniversary = rng.choice([0, 0, 3, 6, 9], policies)[policy]
    month = np.datetime64("2006-01") + (12 * year + anniversary).astype("timedelta64[M]")
    renewal = month + np.timedelta64(12, "M")
    first, stop = (each.astype("datetime64[D]").astype("int64") for each in (month, renewal))
    cancelled = np.r_[np.diff(policy) > 0, True] & (year < 5)
    stop = np.where(cancelled, rng.integers(first + 1, stop), stop)
    coverage = np.exp(rng.normal(_EFFECTS[kind] + 0.7, 1.1)[policy] + 0.03 * year).round(3) + 0.1
    deductible = _deductibles(rng, policies)[policy]
    tariff = 12_000 * np.exp(_log_rate(kind[policy], coverage, deductible))
    records = pd.DataFrame(
        {
            "Policy": [f"SIM{number + 1:04}" for number in policy],
            "From": first.astype("datetime64[D]"),
            "To": (stop - 1).astype("datetime64[D]"),
            "EntityType": np.array(ENTITY_TYPES)[kind[policy]],
            "Coverage": coverage,
            "lnDeduct": deductible,
            "Limit": (1e6 * coverage).round(),
            "Premium": (tariff * rng.lognormal(0, 0.15, policies)[policy]).round(),
        }
    )
    records.attrs = {
        "formula": _FORMULA,
        "truth": _TRUTH | {"beta0": beta0, "calendar_sd": calendar_sd},
    }

    pieces = cover.cut(
        records["To"], first, np.minimum(stop, np.datetime64("2012-01-01").astype(int)), Periods()
    )
    step, owner = pieces.period - pieces.period.min(), policy[pieces.record]
    linear = _log_rate(kind[policy], coverage, deductible)[pieces.record]
    rate = pieces.exposure * np.exp(linear + draw_walk(rng, calendar_sd, (6,))[step])
    piece = _claim_pieces(rng, rate, step * policies + owner, (6, policies), beta0)
    claimed = records.iloc[pieces.record[piece]].reset_index(drop=True)
    claims = claimed[["Policy", "EntityType", "Limit"]]
    claims.attrs = {}
    day = rng.integers(pieces.first[piece], pieces.stop[piece])
    claims.insert(1, "LossDate", day.astype("datetime64[D]"))
    return records, claims.assign(
        Amount=_amounts(rng, kind[owner[piece]], claims["Limit"].to_numpy())
    )


def _claim_pieces(
    rng: np.random.Generator, rate: Array, cell: Array, shape: tuple[int, int], beta0: float
) -> Array:
    """The piece of each claim. Those of a policy's year fall on its pieces in proportion to λ."""
    by_cell = np.bincount(cell, rate, np.prod(shape))
    _, counts = draw_paths(rng, by_cell.reshape(shape), _dynamics(beta0))
    claimed = np.repeat(np.arange(len(by_cell)), counts.ravel())
    order = np.argsort(cell)
    marks = np.cumsum(by_cell)[claimed] - rng.random(len(claimed)) * by_cell[claimed]
    return order[np.searchsorted(np.cumsum(rate[order])[:-1], marks)]


def _amounts(rng: np.random.Generator, kind: Array, limit: Array) -> Array:
    ordinary = rng.gamma(1.2, 7000 * np.exp(-0.3 * _EFFECTS[kind]) / 1.2)
    excess = pareto.excess_at(rng.standard_exponential(len(limit)), 30_000.0, 0.5)
    large = 30_000 + np.minimum(excess, limit)
    return np.minimum(
        np.where(rng.random(len(kind)) < 0.04, large, ordinary).round(2) + 0.01, limit
    )
