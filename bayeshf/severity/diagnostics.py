"""A severity held against its own claims: where it is far off, and what those claims may hide."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing as listed
from bayeshf.data.formula.expressions import GROUP
from bayeshf.errors import Note
from bayeshf.severity import development
from bayeshf.severity.listing import Listing
from bayeshf.severity.specification import AmountSpecification

UNDEVELOPED = "undeveloped"
_FAR_OFF, _CLEAR = 1.3, 4
"""A ratio of costs that matters, and how many standard errors put a finding beyond chance."""
_HANDFUL, _SMALLEST_FALL = 5, 0.08


def weaknesses(spec: AmountSpecification) -> Iterator[Note]:
    yield from _misfits(spec)
    yield from _thin_levels(spec.listing)
    yield from _pile_below_the_limit(spec.listing)
    yield from _averages(spec)
    yield from _falling_away(spec)


def _by_claim(listing: Listing, name: str) -> pd.Series:
    return listing.covariates.table[name].iloc[listing.covariates.pattern].reset_index(drop=True)


def _misfits(spec: AmountSpecification) -> Iterator[Note]:
    """Warn where fitted and actual attritional costs differ, in total or else by level.

    No single large claim can decide those.
    """
    listing, sizes, expected = spec.listing, spec.sizes, np.zeros(len(spec.listing.amount))
    actual = np.minimum(sizes.size, sizes.thresholds[listing.line])
    for number, law in enumerate(sizes.laws):
        own = listing.line == number
        limit = (listing.limits / sizes.relativity)[own]
        body = law.shares[:-1] @ law.limited(limit, 1)
        expected[own] = body + law.shares[-1] * np.minimum(limit, law.threshold)
        # The law counts all claims alike, and the band shares that price follow their weights.
        expected[own] *= listing.weight[own] @ actual[own] / (listing.weight[own] @ expected[own])
    money = listing.weight * sizes.relativity
    costs = pd.DataFrame({"actual": actual * money, "expected": expected * money})
    costs["variance"] = costs["actual"] ** 2

    def far_off(sums: pd.DataFrame) -> pd.Series:
        ratio, gap = sums["expected"] / sums["actual"], (sums["expected"] - sums["actual"]).abs()
        return ratio[
            (np.abs(np.log(ratio)) > np.log(_FAR_OFF)) & (gap**2 > _CLEAR**2 * sums["variance"])
        ]

    if len(whole := far_off(costs.sum().to_frame().T)):
        numbers = listed(listing.design.measured)
        fix = f"Take the log of any skewed number among {numbers}, or use s()." if numbers else ""
        finding = f"The severity gives its own fitted claims {whole.item():.0%} of what they cost."
        yield Note.of("severity-misfit", finding, fix, stake=abs(1 - 1 / whole.item()))
        return
    for name in listing.design.levels:
        sums = costs.groupby(_by_claim(listing, name), observed=True)
        enough = sums.size() >= 4 * _HANDFUL
        if len(off := far_off(sums.sum()[enough])):
            levels = listed(f"{level!r} {ratio:.0%}" for level, ratio in off.items())
            gaps = (sums["expected"].sum() - sums["actual"].sum())[off.index].abs()
            yield Note.of(
                "severity-misfit",
                f"The severity gives the fitted claims of {name} these shares of what they cost: "
                f"{levels}.",
                "Add the covariate or the interaction that tells those claims apart.",
                stake=gaps.sum() / costs["actual"].sum(),
            )


def _thin_levels(listing: Listing) -> Iterator[Note]:
    design = listing.design
    fixed = [factor for factor in design.factors if factor.function != GROUP]
    for name in dict.fromkeys(
        n for f in fixed for n in f.columns if f.of_column or n in design.levels
    ):
        claims = _by_claim(listing, name).value_counts()
        if len(thin := claims[(claims > 0) & (claims < _HANDFUL)]):
            levels = listed(f"{level!r} ({number})" for level, number in thin.items())
            yield Note.of(
                "thin-level",
                f"The cost of these levels of {name} rests on a handful of claims: {levels}.",
                f"Merge them with others, or pool the levels with (1 | {name}).",
                stake=thin.sum() / claims.sum(),
            )


def _pile_below_the_limit(listing: Listing) -> Iterator[Note]:
    """Warn if many claims lie at one distance below their limit, and hardly any nearer to it."""
    if listing.limit is None or listing.total is not None:
        return
    gap = (listing.limits - listing.amount).round(2)
    gaps, claims = np.unique(gap[listing.amount > listing.limits / 2], return_counts=True)
    nearer = np.cumsum(claims) - claims
    piled = (gaps > 0) & (claims >= max(_HANDFUL, 0.01 * len(gap))) & (nearer <= claims / 4)
    if piled.any():
        yield Note.of(
            "pile-below-limit",
            f"{claims[piled][0]:,} claims lie exactly {gaps[piled][0]:,.10g} below their limit, as "
            "if a deductible came off after it. They count as whole, so higher limits are too "
            "cheap.",
            "Give as `limit` the most that is paid, which is the limit less the deductible.",
        )


def _averages(spec: AmountSpecification) -> Iterator[Note]:
    """Warn if the totals look like averages.

    A total grows with its number of claims. An average, divided by that again, falls.
    """
    listing = spec.listing
    if listing.total is None:
        return
    number = np.bincount(listing.total)
    mean = np.bincount(listing.total, spec.sizes.size) / number
    if len(number) > 4 * _HANDFUL and np.ptp(number):
        (slope, _), covariance = np.polyfit(np.log(number), np.log(mean), 1, cov=True)
        if slope < -0.5 and slope < -_CLEAR * covariance[0, 0] ** 0.5:
            yield Note.of(
                "averages-as-totals",
                f"Column {listing.design.parsed.response!r} hardly grows with the number of "
                "claims, so it looks like their average and not their total.",
                "If it is, multiply it by the count.",
                stake=1 - len(number) / number.sum(),
            )


def _year_effects(spec: AmountSpecification, year: Array) -> tuple[Array, Array]:
    """The years' effects on the log amounts, from the earliest, and each claim's influence.

    They are fitted by weighted least squares, beside the formula's columns without time. With the
    influences H (claim, year), a contrast c has the sandwich standard error ‖H c‖.
    """
    listing, sizes = spec.listing, spec.sizes
    covariates, years = listing.covariates, np.unique(year)
    log_amount = np.log(sizes.capped * sizes.relativity) - covariates.offset[covariates.pattern]
    others = (covariates.matrix * np.diag(spec.moments.standardise))[:, listing.timeless]
    lines = listing.line[:, None] == np.arange(len(sizes.laws))
    x = np.hstack([year[:, None] == years, others[covariates.pattern], lines])
    inverse = np.linalg.pinv((x.T * listing.weight) @ x, hermitian=True)
    fitted = inverse @ (x.T @ (listing.weight * log_amount))
    scores = x * (listing.weight * (log_amount - x @ fitted))[:, None]
    return fitted[: len(years)], scores @ inverse[: len(years)].T


def _falling_away(spec: AmountSpecification) -> Iterator[Note]:
    """Warn if the latest year's amounts fall, and by more than they did in the years before."""
    listing = spec.listing
    if listing.periods is None or listing.design.line_count * len(listing.amount) > 5e6:
        return
    axis = development.time_axis(listing.periods)
    step = axis.steps(listing.periods)
    year = -((step.max() - step) // axis.per_year)
    if not 1 < len(np.unique(year)) <= 100:
        return
    effect, influence = _year_effects(spec, year)
    steps = np.diff(np.eye(len(effect)), axis=0)
    earlier = steps[:-2] if len(steps) > 2 else steps[:-1]  # the year before may be falling too
    contrasts = np.array([steps[-1], steps[-1] - earlier.sum(axis=0) / max(len(earlier), 1)])
    errors = np.linalg.norm(influence @ contrasts.T, axis=0)
    if (contrasts @ effect < -np.maximum(_SMALLEST_FALL, 3.5 * errors)).all():
        shown = np.exp(effect - np.maximum.accumulate(effect))
        claims = np.unique(year, return_counts=True)[1]
        yield Note.of(
            UNDEVELOPED,
            f"The amounts of the year up to {axis.label(step.max())} are {shown[-1]:.0%} of "
            "earlier ones, so the latest claims may not be fully paid yet. Prices would then be "
            "too low, and more so with a trend in the formula.",
            "Give the share of their final amount that each period's claims show as `developed`.",
            stake=float(claims.sum() / (claims @ shown) - 1),
        )
