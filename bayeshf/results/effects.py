"""What the pooled terms have learned: the walk's levels, a factor's effects, a smooth's curve."""

import numpy as np
import pandas as pd

from bayeshf.core.arrays import Array
from bayeshf.data.columns import listing
from bayeshf.data.formula.design import Covariates, Design, Pooled
from bayeshf.data.formula.expressions import unwrapped
from bayeshf.data.formula.smooths import curved_part
from bayeshf.errors import DataError
from bayeshf.likelihood.draws import Regression
from bayeshf.results.predictive import Beliefs, tails

CALENDAR = "calendar"
_POINTS = 101


def terms(design: Design, draws: Regression) -> list[str]:
    walk = [CALENDAR] if "walk" in draws.wiring.feeds else []
    return [*walk, *(term.name for term in (*design.smooths, *design.groups))]


def effects(beliefs: Beliefs, term: str, level: float) -> pd.DataFrame:
    history, draws = beliefs.history, beliefs.draws
    if term == CALENDAR and draws.walk is not None:
        periods = history.schema.calendar.labels(np.array(beliefs.span))
        return relativities(
            draws.levels(beliefs.span[-1]), periods.rename(history.schema.roles.time), level
        )
    return regression_effects(history.schema.design, history.covariates, draws, term, level)


def regression_effects(
    design: Design, covariates: Covariates, draws: Regression, term: str, level: float
) -> pd.DataFrame:
    wanted = str(term).replace(" ", "")
    if wanted.startswith("(1|"):
        wanted = wanted.removeprefix("(1|").removesuffix(")")
    for group, block in zip(design.groups, draws.wiring.feeds.get("effects", []), strict=True):
        if wanted == group.name.replace(" ", ""):
            return relativities(
                draws.values[block].T, pd.Index(group.labels, name=group.name), level
            )
    for smooth, block in zip(design.smooths, draws.wiring.feeds.get("slopes", [])[1:], strict=True):
        if wanted == smooth.name.replace(" ", ""):
            return relativities(*_curve(design, covariates, draws, smooth, block), level)
    known = listing(map(repr, terms(design, draws)), 20)
    mend = f"Choose from {known}." if known else "It has no calendar walk, s() or (1 | )."
    raise DataError(f"The model has no pooled term {term!r}. {mend}")


def _curve(
    design: Design, covariates: Covariates, draws: Regression, smooth: Pooled, block: str
) -> tuple[Array, pd.Index]:
    """The log curve against its mean over the fitted rows, and where it is taken."""
    factor, knots = smooth.factor, design.knots(smooth.factor)
    column = design.coefficients.index(smooth.name)
    fitted = covariates.matrix[:, column]
    if len(factor.columns) == 1:  # on the user's own scale, however it was transformed
        name, values = factor.columns[0], covariates.table[factor.columns[0]].to_numpy()
        order = np.argsort(fitted)
        spaced = np.interp(np.linspace(knots[0], knots[-1], _POINTS), fitted[order], values[order])
        index = pd.Index(np.unique(spaced), name=name)
        x = np.asarray(unwrapped(design.evaluate(factor, factor.arguments[0], index.to_frame())))
    else:
        x = np.linspace(knots[0], knots[-1], _POINTS)
        index = pd.Index(x, name=smooth.name[2:-1])

    def columns(at: Array) -> Array:
        return np.column_stack([at, curved_part(at, knots)])

    centre = np.average(columns(fitted), axis=0, weights=np.bincount(covariates.pattern))
    slopes = np.vstack([draws.part("slopes")[column], draws.values[block].T])
    return (columns(x) - centre) @ slopes, index


def relativities(logs: Array, index: pd.Index, level: float) -> pd.DataFrame:
    """Draws (row, draw) on the log scale, as multipliers of the rate."""
    lower, upper = np.exp(np.quantile(logs, tails(level), axis=1))
    columns = {"relativity": np.exp(logs.mean(axis=1)), "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"effect": logs.mean(axis=1), "sd": logs.std(axis=1)}, index)
