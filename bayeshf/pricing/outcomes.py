"""Premiums against what the claims then cost. Intervals come from resampling whole policies."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.core.budgets import RESAMPLES
from bayeshf.data.labels import as_labels, reading_order
from bayeshf.errors import DataError
from bayeshf.results.distributions import tails

POWER = 1.5
"""The power of the Tweedie deviance."""
_NEEDED = ("entity", "expected", "actual", "expected_capped", "actual_capped", "sd")


def table(
    premiums: pd.DataFrame, entity: Array, row: Array, amount: Array, cap: Array | None
) -> pd.DataFrame:
    """Expected and actual cost by row, from each claim's `row`, `amount` and `cap`.

    Totals of several claims have no `cap`, since they do not show how much lies beyond it.
    """
    rows = len(premiums)
    capped = np.nan if cap is None else np.bincount(row, np.minimum(amount, cap), rows)
    columns = {
        "entity": entity,
        "expected": premiums["pure_premium"].to_numpy(),
        "actual": np.bincount(row, amount, rows),
        "expected_capped": premiums["ordinary_cost"].to_numpy(),
        "actual_capped": capped,
        "sd": premiums["loss_sd"].to_numpy(),
    }
    return pd.DataFrame(columns, premiums.index)


def as_reported(costs: pd.DataFrame, share: Array) -> pd.DataFrame:
    """Scale the expected costs to the `share` of each row's claims that is reported."""
    expected = {name: costs[name] * share for name in ("expected", "expected_capped")}
    return costs.assign(**expected, sd=costs["sd"] * np.sqrt(share))


def shared_within(costs: pd.DataFrame, group: Array) -> pd.DataFrame:
    """Share each group's actual cost among its rows, in proportion to expected cost."""
    weight = costs["expected"].to_numpy() + 1e-200
    share = weight / np.bincount(group, weight)[group]
    names = "actual", "actual_capped"
    return costs.assign(**{n: share * np.bincount(group, costs[n])[group] for n in names})


def _checked(costs: pd.DataFrame, current: bool = False) -> pd.DataFrame:
    if not isinstance(costs, pd.DataFrame) or not set(_NEEDED) <= set(costs):
        raise DataError("Give the result of hf.checks.holdout_costs.")
    if not current:
        return costs
    if "current" not in costs or not (costs["current"] > 0).any():
        raise DataError("This compares with the premiums charged: give holdout_costs their column.")
    return costs[(costs["current"] > 0) & (costs["expected"] > 0)]


def _sums(costs: pd.DataFrame, group: Array) -> pd.DataFrame:
    parts = costs.assign(rows=1, sd=costs["sd"] ** 2).reset_index(drop=True)
    names = ["rows", "actual", "expected", "sd", "actual_capped", "expected_capped"]
    sums = parts[names].groupby(group).sum(min_count=1)
    sums["sd"] **= 0.5
    sums.insert(4, "ratio", sums["actual"] / sums["expected"])
    return sums.assign(ratio_capped=sums["actual_capped"] / sums["expected_capped"])


def _equal_groups(order: pd.Series, bins: int) -> Array:
    """Cut rows into equal groups, numbered from 1. Equal values stay together."""
    return np.ceil(order.rank(pct=True).to_numpy() * bins - 1e-9).astype(int)


def by_decile(costs: pd.DataFrame, bins: int) -> pd.DataFrame:
    return _sums(_checked(costs), _equal_groups(costs["expected"], bins)).rename_axis("decile")


def by_segment(costs: pd.DataFrame, by: pd.Series) -> pd.DataFrame:
    if isinstance(by, str) or len(by) != len(_checked(costs)):
        raise DataError('`by` has one label for each row, such as holdout["Region"].')
    codes, names = as_labels(pd.Series(by))
    sums = _sums(costs, codes).set_axis(names.rename(getattr(by, "name", None)))
    return sums.loc[reading_order(names)]


def _with_interval(
    costs: pd.DataFrame, statistic: Callable[[Array], Any], level: float, random_seed: Any
) -> pd.DataFrame:
    """A statistic with its bootstrap interval. `statistic` takes a weight for each row."""
    entity, rng = pd.factorize(costs["entity"])[0], np.random.default_rng(random_seed)
    policies = entity.max() + 1
    weights = (
        np.bincount(rng.integers(policies, size=policies), None, policies) for _ in range(RESAMPLES)
    )
    with np.errstate(all="ignore"):
        again = np.array([statistic(weight[entity]) for weight in weights])
        estimate = statistic(np.ones(len(costs)))
    lower, upper = pd.DataFrame(again).quantile(tails(level)).to_numpy()
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper})


def tweedie_deviance(actual: Array, expected: Array) -> Array:
    mean, first, second = np.maximum(expected, 1e-12), 1 - POWER, 2 - POWER
    return 2 * (
        actual**second / (first * second) - actual * mean**first / first + mean**second / second
    )


def _gini(base: Array, loss: Array, order: Array) -> Callable[[Array], float]:
    """Twice the area under the diagonal of the share of `loss` against the share of the `base`."""
    rank = np.unique(order.round(12), return_inverse=True)[1]

    def index(weight: Array) -> float:
        x, y = (np.cumsum(np.r_[0, np.bincount(rank, weight * values)]) for values in (base, loss))
        return float(1 - 2 * np.trapezoid(y / y[-1], x / x[-1]))

    return index


def scores(costs: pd.DataFrame, level: float, random_seed: Any) -> pd.DataFrame:
    actual, expected, actual_capped, expected_capped = (
        _checked(costs)[name].to_numpy()
        for name in ("actual", "expected", "actual_capped", "expected_capped")
    )
    deviance = tweedie_deviance(actual, expected)
    statistics: dict[str, Callable[[Array], float]] = {
        "actual over expected": lambda w: w @ actual / (w @ expected),
        "actual over expected, capped": lambda w: w @ actual_capped / (w @ expected_capped),
        "Tweedie deviance": lambda w: w @ deviance / w.sum(),
    }
    if (
        "current" in costs
        and (compared := (costs["current"] > 0).to_numpy() & (expected > 0)).any()
    ):
        current = np.where(compared, costs["current"], 0)
        # The current premiums are judged at the model's total, since they are gross and it is not.
        theirs = compared * tweedie_deviance(
            actual, current * (compared @ expected) / current.sum()
        )
        relative = expected / np.where(compared, current, np.inf)
        statistics["Tweedie deviance over the current premium's"] = lambda w: (
            (w * compared) @ deviance / (w @ theirs)
        )
        statistics["Gini against the current premium"] = _gini(current, compared * actual, relative)
        statistics["Gini against the current premium, capped"] = _gini(
            current, compared * actual_capped, relative
        )
    found = _with_interval(
        costs, lambda w: [each(w) for each in statistics.values()], level, random_seed
    )
    return found.set_axis(pd.Index(list(statistics), name="score")).dropna(subset="estimate")


def double_lift(costs: pd.DataFrame, bins: int, level: float, random_seed: Any) -> pd.DataFrame:
    costs = _checked(costs, current=True)
    groups, group = np.unique(
        _equal_groups(costs["expected"] / costs["current"], bins), return_inverse=True
    )
    found = {"rows": np.bincount(group), "current": np.bincount(group, costs["current"])}

    def relative(name: str, weight: Array) -> Array:
        """Each group's loss ratio at the current premiums, over that of all groups."""
        loss, premium = (
            np.bincount(group, weight * costs[each].to_numpy()) for each in (name, "current")
        )
        return loss / premium * premium.sum() / loss.sum()

    for suffix in ("", "_capped"):
        actual = _with_interval(costs, partial(relative, f"actual{suffix}"), level, random_seed)
        found[f"expected{suffix}"] = relative(f"expected{suffix}", np.ones(len(costs)))
        found |= {
            f"{name}{suffix}".replace("estimate", "actual"): v.to_numpy()
            for name, v in actual.items()
        }
    return pd.DataFrame(found, pd.Index(groups, name="group"))
