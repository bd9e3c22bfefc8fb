"""Later rows given the observed ones, as variables of a PyMC model."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import graph_replace

from bayeshf.core import quadrature
from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.classes import check_ranges, resolve
from bayeshf.data import labels
from bayeshf.data.columns import listing
from bayeshf.data.panel.rows import RowIndex
from bayeshf.errors import DataError
from bayeshf.likelihood.distribution import as_floats, as_rate, checked_noise, sized
from bayeshf.likelihood.keys import key_table, later_index, shape_of
from bayeshf.likelihood.labelled import BY_HISTORY, by_label
from bayeshf.likelihood.variable import Arguments, HarveyFernandesRV, lanes_of

_FEWEST_NODES = 25
"""The mean of U has its weight further up than the likelihood does, so it takes a finer rule."""


def conditional(
    name: str,
    observed: Tensor,
    *,
    rate: Tensor,
    entity: ArrayLike | None = None,
    time: ArrayLike | None = None,
    line: ArrayLike | None = None,
    beta0: Tensor = None,
    p: Tensor = None,
    q: Tensor = None,
    q_star: Tensor = None,
    q_star_star: Tensor = None,
    dims: str | None = None,
    noise: Tensor = None,
) -> Tensor:
    """Add later rows' counts, given those of a `HarveyFernandes` variable, to the current model.

    It is to that variable what `gp.conditional` is to a Gaussian process: add it after sampling,
    and draw it with `pm.sample_posterior_predictive`. Two deterministics come with it, which are
    expectations given the parameters and the observed counts: `{name}_mean`, and `{name}_factor`,
    the mean over the rate.

    Parameters
    ----------
    name : str
        The name of the later counts.
    observed : tensor
        An observed `HarveyFernandes` variable of the model. Its class and parameters carry on.
    rate : tensor
        λ for each later row.
    entity, time, line
        Each later row's keys, where `observed` has them. An entity may be new. Its rows may skip
        periods, but must follow its observed ones.
    beta0, p, q
        Only where `observed` has one for each entity or step, the values for the new ones. The
        first axis is by entity in sorted order: the new ones, or all that have later rows. The last
        axis of p and q is by step: the new ones, or all from the first observed period.
        Values that are labelled by the ids are matched by label, as in `HarveyFernandes`.
    q_star, q_star_star
        The paper's sequences, in place of `p` and `q`.
    dims : str, optional
        The dimension of the later rows. It is added if the model lacks it.
    noise
        Only where `observed` has one for each entity, the values for the new ones, as for `beta0`.

    Returns
    -------
    tensor
        The later counts, in the order of the rows. They are drawn jointly.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as own:
    ...     claims = hf.HarveyFernandes(
    ...         "claims", rate=[1.0, 1.0], beta0=2.0, variance="shared",
    ...         entity=["a", "a"], time=[2021, 2022], observed=[3, 5],
    ...     )
    ...     later = hf.conditional("later", claims, rate=[1.0], entity=["a"], time=[2023])
    >>> own["later_mean"].eval(mode="FAST_COMPILE").tolist()
    [2.5]
    """
    model = pm.modelcontext(None)
    fitted, past = _observed(model, observed)
    rate = as_rate(rate)
    table = key_table(rate, entity, line, time)
    later = later_index(past, table)
    index, kept = past.extended(later)
    priced = _in_sorted_order(table, later, index)
    ordered = partial(_ordered, past, index, priced)
    beta0 = ordered("beta0", beta0)
    p, q = ordered("p", p, fitted.p), ordered("q", q, fitted.q)
    if q_star is not None or q_star_star is not None:
        q_star = ordered("q_star", q_star, fitted.p, fitted.q)
        q_star_star = ordered("q_star_star", q_star_star, fitted.p, fitted.q)
        p, q, _ = resolve(None, p, q, q_star, q_star_star)
    rate = sized("rate", rate, [(len(table),)])
    counts = pt.as_tensor(model.rvs_to_values[observed]).astype("int64")
    nodes = max(fitted.rule.point.type.shape[0], _FEWEST_NODES) if fitted.permanent else 1
    extended = partial(_extended, past, index, priced)
    if fitted.noise.type.shape != (0,):
        noise = None if noise is None else checked_noise(ordered("noise", noise))
        fitted = fitted._replace(noise=extended("noise", fitted.noise[:, None], noise)[:, 0])
    elif noise is not None:
        raise DataError("The observed variable has no noise. Leave `noise` out.")
    arguments = fitted._replace(
        rate=pt.concatenate([fitted.rate[kept], rate]),
        beta0=extended("beta0", fitted.beta0[:, None], beta0)[:, 0],
        p=extended("p", fitted.p, p),
        q=extended("q", fitted.q, q),
        given=pt.specify_shape(counts[kept], len(kept)),
        compiled=np.zeros(0),
        rule=quadrature.gauss_hermite(nodes),
        **lanes_of(index, past.span.start),
    )
    if isinstance(dims, str) and dims not in model.dim_lengths:
        model.add_coord(dims, np.arange(len(table)))
    variable = HarveyFernandesRV.rv_op(*arguments.flat, index=index)
    _record(model, variable, name, (dims,) if isinstance(dims, str) else dims)
    factor = _mean_factor(arguments)
    pm.Deterministic(f"{name}_factor", factor, dims=dims)
    pm.Deterministic(f"{name}_mean", rate * factor, dims=dims)
    return variable


def _record(model: pm.Model, variable: Tensor, name: str, dims: tuple[str] | None) -> None:
    """Add the later counts to the model as a derived quantity.

    As a free variable they would be a parameter that the posterior lacks, on which
    `pm.compute_log_likelihood` fails. `pm.Deterministic` would record a copy, which has no density.
    """
    variable.name = model.name_for(name)
    model.add_named_variable(variable, dims)
    model.deterministics.append(variable)


def _mean_factor(arguments: Arguments) -> Tensor:
    """Build E(U Θ) on stand-ins, or the scan would take the parameters' own draws into its loop."""
    flat = arguments.flat
    stand_ins = [value.type() for value in flat]
    factor = Arguments.of(*stand_ins).mean_factor()
    return graph_replace(factor, dict(zip(stand_ins, flat, strict=True)), strict=False)


def _observed(model: pm.Model, observed: Tensor) -> tuple[Arguments, RowIndex]:
    """The variable's arguments and rows. A graph that held the variable would draw it again."""
    node = observed.owner if any(observed is each for each in model.observed_RVs) else None
    if node is None or not isinstance(node.op, HarveyFernandesRV):
        raise DataError(
            f"{observed!r} is not an observed HarveyFernandes variable of this model. Give the "
            'variable itself, such as model["claims"], inside `with model:`.'
        )
    return Arguments.of(*node.inputs[2:]), node.op.index


def _in_sorted_order(table: pd.DataFrame, later: RowIndex, index: RowIndex) -> Array:
    """The histories of `index` that have later rows, sorted by the labels of entity and line."""
    first = later.histories.start
    history = index.history_of(later.entity[first], later.line[first])
    ranks = [labels.as_labels(table[name])[0] for name in ("line", "entity") if name in table]
    return history[np.lexsort([rank[later.position[first]] for rank in ranks] or [history])]


def _ordered(
    past: RowIndex, index: RowIndex, priced: Array, name: str, more: Tensor, *fitted: Tensor
) -> Tensor:
    """Put labelled values in the order of `priced`.

    New histories need one, and so do all others if a `fitted` parameter by step gets new steps.
    """
    steps, new_steps = index.span[-1] - past.span.start, index.span[-1] - past.span[-1]
    new = past.history_of(index.owner, index.line[index.histories.start])[priced] < 0
    goes_on = new_steps > 0 and any(not each.type.broadcastable[1] for each in fitted)
    return by_label(name, more, index, priced, new | goes_on, (1, new_steps, steps, steps + 1))


def _extended(
    past: RowIndex, index: RowIndex, priced: Array, name: str, fitted: Tensor, more: Tensor
) -> Tensor:
    """A parameter as (history, step) of `index`: its `fitted` values, and `more` where those end.

    `priced` lists the histories in the order in which the user gives their values.
    """
    if more is not None:
        if not isinstance(more, pt.TensorVariable) and name != "noise":
            check_ranges(**{name: more})
        more = as_floats(more)
        more = pt.atleast_1d(more)[:, None] if name in BY_HISTORY else pt.atleast_2d(more)
    by_entity, by_step = (not single for single in fitted.type.broadcastable)
    if more is not None and not (by_entity or by_step):
        by_entity = name in BY_HISTORY or not more.type.broadcastable[0]
        by_step = not by_entity
    continued = past.history_of(index.owner, index.line[index.histories.start])
    histories = continued if by_entity else np.zeros(1, int)
    steps = np.arange(max(index.span[-1] - past.span.start, 1) if by_step else 1)
    rows, columns = shape_of(fitted)
    known_steps = len(past.span) - 1 if by_step and columns == 1 else columns
    values = fitted[histories.clip(0, rows - 1)[:, None], steps.clip(max=columns - 1)]
    lacking = (histories < 0)[:, None] | (steps >= known_steps)
    if not lacking.any():
        return values
    new = priced[continued[priced] < 0] if by_entity else priced[:0]
    request = _request(index, name, new, len(steps) - known_steps)
    if more is None:
        raise DataError(request)
    orders = [priced] if len(steps) > known_steps else [priced, new]
    places = _places(shape_of(more), orders, lacking.shape, known_steps)
    if places is None:
        raise DataError(f"`{name}` has the shape {shape_of(more)}, by entity and step. {request}")
    return pt.switch(lacking, more[places[0][:, None], places[1]], values)


def _places(
    shape: tuple[int, ...], orders: list[Array], wanted: tuple[int, ...], known_steps: int
) -> tuple[Array, Array] | None:
    """Where each history and each step finds its value in an argument of this `shape`, if it fits.

    The argument's first axis lists the histories in one of the `orders`.
    """
    histories, steps = wanted
    row, column = np.zeros(histories, int), np.zeros(steps, int)
    order = next((each for each in orders if len(each) == shape[0] and histories > 1), None)
    widths = (1, steps - known_steps, steps, steps + 1) if steps > 1 else (1,)
    if shape[1] not in widths or (shape[0] > 1 and order is None):
        return None
    if order is not None:
        row[order] = np.arange(len(order))
    if shape[1] > 1:
        skipped = known_steps if shape[1] < steps else 0
        column = (np.arange(steps) - skipped).clip(0)
    return row, column


def _request(index: RowIndex, name: str, new: Array, new_steps: int) -> str:
    """The message that asks for a parameter's values for `new` histories and new steps."""
    lacks = [f"{new_steps:,} new step(s)"] if new_steps > 0 else []
    if len(new) and index.schema.roles.entity:
        lacks.append(f"{len(new):,} new entities ({listing(index.ids[index.owner[new]].unique())})")
    shape = "" if name in BY_HISTORY else " Its axes are (entity, step)."
    return (
        f"The observed variable has no {name} for {' and '.join(lacks) or 'a new line'}. Give "
        f"`{name}` for those: one value for all, or one for each in sorted order.{shape}"
    )
