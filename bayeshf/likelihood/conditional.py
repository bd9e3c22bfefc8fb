"""Later rows given the observed ones, as variables of a PyMC model."""

from dataclasses import replace
from typing import Any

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
from bayeshf.data.columns import listing, refuse
from bayeshf.data.panel.future import Newcomers
from bayeshf.data.panel.periods import check_span
from bayeshf.errors import DataError
from bayeshf.likelihood.distribution import OnRows, as_floats, sized
from bayeshf.likelihood.keys import RowKeys, in_turn, key_table, shape_of
from bayeshf.likelihood.variable import HarveyFernandesRV, Inputs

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
    q_star, q_star_star
        The paper's sequences, in place of `p` and `q`.
    dims : str, optional
        The dimension of the later rows. It is added if the model lacks it.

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
    fitted, past = _fitted(model, observed)
    rate = as_floats(rate)
    if rate.ndim != 1:
        raise DataError("`rate` has one value for each later row.")
    table = key_table(rate, entity, line, time)
    rows = _Continuation(past, _later_keys(past, table))
    if q_star is not None or q_star_star is not None:
        p, q, _ = resolve(None, p, q, q_star, q_star_star)

    rate = sized("rate", rate, [(len(table),)])
    counts = pt.as_tensor(model.rvs_to_values[observed]).astype("int64")
    nodes = max(fitted.rule.point.type.shape[0], _FEWEST_NODES) if fitted.permanent else 1
    inputs = fitted._replace(
        rate=pt.concatenate([fitted.rate[rows.kept], rate]),
        beta0=rows.extended("beta0", fitted.beta0[:, None], beta0)[:, 0],
        p=rows.extended("p", fitted.p, p),
        q=rows.extended("q", fitted.q, q),
        given=pt.specify_shape(counts[rows.kept], len(rows.kept)),
        rule=quadrature.gauss_hermite(nodes),
        layout=rows.keys.lay_out(),
    )
    if isinstance(dims, str) and dims not in model.dim_lengths:
        model.add_coord(dims, np.arange(len(table)))
    later = OnRows(name, inputs, rows.keys, dims=dims)
    factor = _mean_factor(inputs)
    pm.Deterministic(f"{name}_factor", factor, dims=dims)
    pm.Deterministic(f"{name}_mean", rate * factor, dims=dims)
    return later


def _mean_factor(inputs: Inputs) -> Tensor:
    """Built on stand-ins, or the scan would take the parameters' own draws into its loop."""
    flat = inputs.flat
    stand_ins = [value.type() for value in flat]
    factor = Inputs.of(*stand_ins).mean_factor()
    return graph_replace(factor, dict(zip(stand_ins, flat, strict=True)), strict=False)


def _fitted(model: pm.Model, observed: Tensor) -> tuple[Inputs, RowKeys]:
    """The variable's inputs and keys. A graph that held the variable itself would draw it again."""
    node = observed.owner if any(observed is each for each in model.observed_RVs) else None
    if node is not None and hasattr(node.op, "written_out"):  # that of a `Model.pymc_model`
        node = node.op.written_out(*node.op.dist_params(node)).owner
    if node is None or not isinstance(node.op, HarveyFernandesRV):
        raise DataError(
            f"{observed!r} is not an observed HarveyFernandes variable of this model. Give the "
            'variable itself, such as model["claims"], inside `with model:`.'
        )
    return Inputs.of(*node.inputs[2:]), node.op.keys


def _later_keys(past: RowKeys, table: pd.DataFrame) -> RowKeys:
    """The later rows' keys, in the codes of the `past`. New labels are numbered on from those."""
    for name, had in {"entity": past.ids, "line": past.lines, "time": past.time_axis}.items():
        if (name in table) != (had is not None):
            has, fix = ("has no", "Leave it out") if had is None else ("has its", "Give it too")
            raise DataError(f"The observed variable {has} `{name}`. {fix} for the later rows.")
    if not len(table):
        raise DataError("There are no later rows. Give at least one.")
    entity, ids = _numbered_on(table, "entity", past.ids)
    line, lines = _numbered_on(table, "line", past.lines)
    last = pd.Series(past.step).groupby([past.entity, past.line]).max()
    last = last.reindex(pd.MultiIndex.from_arrays([entity, line]), fill_value=past.first_step - 1)
    if past.time_axis is None:
        step = last.to_numpy() + 1 + in_turn(entity, line)
    else:
        step = past.time_axis.steps(table["time"])
        check_span(table["time"], step, past.first_step)
        fix = "Give each entity periods after its last observed one."
        refuse(table["time"], step <= last.to_numpy(), "has periods that are not later", fix)
    later = replace(past, entity=entity, line=line, step=step, ids=ids, lines=lines)
    later.refuse_repeats(table)
    return later


def _numbered_on(table: pd.DataFrame, name: str, known: pd.Index | None) -> tuple[Array, Any]:
    """By row the code of its label, and the `known` labels followed by the new ones."""
    if known is None:
        return np.zeros(len(table), int), None
    codes, found = labels.as_labels(table[name])
    place = labels.match(table[name], codes, found, known, exclusive=True)
    if name == "entity":
        Newcomers.among(found, place).warn_if_many(name, known[:3].tolist())
    new = place < 0
    place[new] = len(known) + np.arange(new.sum())
    return place[codes], known.append(found[new])


class _Continuation:
    """The later rows behind the observed rows of their entities, which are those `kept`."""

    def __init__(self, past: RowKeys, later: RowKeys) -> None:
        self.past, self.later = past, later
        self.kept = np.flatnonzero(np.isin(past.entity, later.entity))
        joined = {
            name: np.r_[getattr(past, name)[self.kept], getattr(later, name)]
            for name in ("entity", "line", "step")
        }
        self.keys = replace(later, **joined)
        history = self.keys.history
        self.fitted = np.full(history.max() + 1, -1)
        """By history, its code in the observed variable, or −1 for a new one."""
        self.fitted[history[: len(self.kept)]] = past.history[self.kept]
        self.priced = self._in_sorted_order(history[len(self.kept) :])
        """The histories that have later rows, in the order in which the user gives their values."""

    def _in_sorted_order(self, history: Array) -> Array:
        later, first = self.later, np.unique(history, return_index=True)[1]

        def rank(names: pd.Index | None, codes: Array) -> Array:
            return codes if names is None else labels.as_labels(pd.Series(names[codes]))[0]

        entity, line = rank(later.ids, later.entity[first]), rank(later.lines, later.line[first])
        return history[first][np.lexsort((line, entity))]

    def extended(self, name: str, fitted: Tensor, more: Tensor) -> Tensor:
        """A parameter as (history, step): its `fitted` values, and `more` where those end."""
        if more is not None:
            if not isinstance(more, pt.TensorVariable):
                check_ranges(**{name: more})
            more = as_floats(more)
            more = pt.atleast_1d(more)[:, None] if name == "beta0" else pt.atleast_2d(more)
        by_entity, by_step = (not single for single in fitted.type.broadcastable)
        if more is not None and not (by_entity or by_step):
            by_entity = name == "beta0" or not more.type.broadcastable[0]
            by_step = not by_entity
        histories = self.fitted if by_entity else np.zeros(1, int)
        steps = np.arange(self.keys.steps if by_step else 1)
        rows, columns = shape_of(fitted)
        known_steps = 1 if not by_step else columns if columns > 1 else self._past_steps
        values = fitted[histories.clip(0, rows - 1)[:, None], steps.clip(max=columns - 1)]
        lacking = (histories < 0)[:, None] | (steps >= known_steps)
        if not lacking.any():
            return values
        new = self.priced[self.fitted[self.priced] < 0] if by_entity else self.priced[:0]
        if more is None:
            raise DataError(self._request(name, new, len(steps) - known_steps))
        row, column = self._places(name, shape_of(more), new, lacking.shape, known_steps)
        return pt.switch(lacking, more[row[:, None], column], values)

    @property
    def _past_steps(self) -> int:
        return int(self.past.step.max()) - self.past.first_step

    def _places(
        self, name: str, shape: tuple[int, ...], new: Array, wanted: tuple[int, ...], known: int
    ) -> tuple[Array, Array]:
        """Where each history and each step finds its value in an argument of this `shape`."""
        histories, steps = wanted
        row, column = np.zeros(histories, int), np.zeros(steps, int)
        orders = [self.priced] if steps > known else [self.priced, new]
        order = next((each for each in orders if len(each) == shape[0] and histories > 1), None)
        fits = shape[1] in (1, steps - known, steps, steps + 1) and (steps > 1 or shape[1] == 1)
        if not fits or (shape[0] > 1 and order is None):
            request = self._request(name, new, steps - known)
            raise DataError(f"`{name}` has the shape {shape}, by entity and step. {request}")
        if order is not None:
            row[order] = np.arange(len(order))
        if shape[1] > 1:
            column = (np.arange(steps) - known * (shape[1] < steps)).clip(0)
        return row, column

    def _request(self, name: str, new: Array, new_steps: int) -> str:
        lacks = [f"{new_steps:,} new step(s)"] if new_steps > 0 else []
        if len(new) and self.later.ids is not None:
            entity = self.keys.entity[np.isin(self.keys.history, new)]
            lacks.append(f"{len(new):,} new entities ({listing(self.later.ids[entity].unique())})")
        shape = "" if name == "beta0" else " Its axes are (entity, step)."
        return (
            f"The observed variable has no {name} for {' and '.join(lacks) or 'a new line'}. Give "
            f"`{name}` for those: one value for all, or one for each in sorted order.{shape}"
        )
