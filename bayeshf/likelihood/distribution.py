"""The PyMC distribution."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from bayeshf.core.arrays import Array, Tensor
from bayeshf.core.classes import check_ranges, resolve
from bayeshf.core.layout import Histories, pack
from bayeshf.core.recursion import State
from bayeshf.core.simulation import LARGEST_MEAN
from bayeshf.data import labels
from bayeshf.data.book import Whole
from bayeshf.data.panel.frequency import learn_calendar
from bayeshf.data.panel.rows import Roles
from bayeshf.errors import DataError, check_choice
from bayeshf.likelihood import scan
from bayeshf.likelihood.blocks import find_claims


class _Layout(NamedTuple):
    """Constants that place rows in lanes. `cell` is by row; the others are (depth, width).

    Rows of one period lie below each other, and `hold` stops Θ from moving between them.
    """

    cell: Tensor
    owner: Tensor
    step: Tensor
    head: Tensor
    hold: Tensor


def _lay_out(entity: Array, step: Array) -> _Layout:
    order = np.lexsort((step, entity))
    entity, step = entity[order], step[order] - step.min()
    repeat = np.r_[False, (np.diff(entity) == 0) & (np.diff(step) == 0)]
    # Each repeat pushes all later rows down by one cell.
    histories = Histories(entity, step + np.cumsum(repeat), entity.max() + 1)
    lanes = pack(histories.span)
    every, owner, age = lanes.occupants(histories.span)
    cell = lanes.cell(entity, histories.step - histories.first[entity])
    hold = lanes.place(cell, np.roll(repeat, -1))
    held = np.cumsum(hold.ravel()[every]) - hold.ravel()[every]
    leaves = np.clip(histories.first[owner] + age - held, 0, max(step.max() - 1, 0))
    return _Layout(
        cell=cell[np.argsort(order)],
        owner=lanes.place(every, owner, 0),
        step=lanes.place(every, leaves.astype(int), 0),
        head=lanes.place(every, lanes.cell(owner, 0), 0),
        hold=hold if repeat.any() else np.zeros((1, 1)),
    )


def _on_grid(by_row: Tensor, layout: _Layout) -> Tensor:
    flat = pt.zeros(layout.owner.size)[layout.cell].set(by_row.astype("float64"))
    return flat.reshape(layout.owner.shape)


def _cells(count: Tensor, rate: Tensor, *parameters: Tensor) -> scan.Cells:
    """Everything on the grid."""
    beta0, p, q, steady, *rest = parameters
    layout = _Layout(*rest)

    def spread(value: Tensor) -> Tensor:
        """From (entity, step), where either may have length 1."""
        if all(value.type.broadcastable):
            return value.squeeze()
        axes = zip((layout.owner, layout.step), value.type.broadcastable, strict=True)
        return value[tuple(0 if single else index for index, single in axes)]

    rate = _on_grid(rate, layout)
    p = spread(p)
    q = spread(q)
    if not all(layout.hold.type.broadcastable):
        p, q = pt.switch(layout.hold, 1.0, p), pt.switch(layout.hold, 1.0, q)
    # A history starts afresh in every cell up to its first observed one.
    observed = (rate > 0).astype("int64")
    earlier = pt.cumsum(observed, axis=0) - observed
    carry = earlier > earlier.ravel()[layout.head]
    return scan.Cells(rate, count, carry, spread(beta0[:, None]), p, q, steady)


class HarveyFernandesRV(SymbolicRandomVariable):
    name = "harvey_fernandes"
    extended_signature = (
        "[rng],[size],(n),(e),(a,b),(c,d),(),(n),(t,w),(t,w),(t,w),(u,v)->[rng],(n)"
    )
    _print_name = ("HarveyFernandes", "\\operatorname{HarveyFernandes}")

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if getattr(size.type, "shape", (0,)) != (0,):
            raise ValueError("HarveyFernandes has one value a row. Use pm.draw for several draws.")
        inputs = [value.type() for value in (rng, size, *parameters)]
        rate, layout = inputs[2], _Layout(*inputs[7:])
        cells = _cells(pt.zeros(()), *inputs[2:])

        def period(t: Tensor, alpha: Tensor, beta: Tensor, rng: Tensor) -> list[Tensor]:
            now = cells.at(t)
            alpha, beta = scan.enter(State(alpha, beta), now)
            rng, gamma = pt.random.gamma(alpha, scale=1.0, rng=rng, return_next_rng=True)
            mean = pt.minimum(now.rate * gamma / beta, LARGEST_MEAN)
            rng, count = pt.random.poisson(mean, rng=rng, return_next_rng=True)
            return [*scan.leave(State(alpha, beta), now._replace(claims=count)), rng, count]

        first = pt.ones(layout.owner.type.shape[1:])
        *_, next_rng, counts = pytensor.scan(
            period,
            sequences=[pt.arange(layout.owner.shape[0])],
            outputs_info=[first, first, inputs[0], None],
            return_updates=False,
        )
        draws = pt.specify_shape(counts.ravel()[layout.cell], rate.type.shape)
        return cls(inputs=inputs, outputs=[next_rng, draws])(rng, size, *parameters)


class HarveyFernandes(Discrete):
    """Panel counts with a drifting gamma risk factor, one value for each row of a long table.

    The log-probability has one term for each entity, in the sorted order of their ids, because
    an entity's counts depend on each other. Random draws simulate whole histories.

    Parameters
    ----------
    rate
        λ for each row. A row with a rate and a count of zero, like an absent row, is not observed.
    beta0
        A scalar, or one value for each entity.
    entity, time
        Each row's id and period, as plain data. Without `entity` the rows are one series, and
        without `time` each entity's rows follow one another.
    variance, p, q
        A class with its free parameters, or p and q alone. Each broadcasts against
        (entity, step): use the shape (entities, 1) for one value an entity, and (steps,) for one
        value a calendar step.
    q_star, q_star_star
        The paper's sequences, in place of `variance`, `p` and `q`.
    repeats
        `"shared"` lets several rows of an entity in one period share its Θ.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     p = pm.Beta("p", 8, 2)
    ...     claims = HarveyFernandes(
    ...         "claims", rate=[0.7, 1.2, 0.5], beta0=1.5, variance="constant", p=p,
    ...         entity=["a", "a", "b"], time=[2020, 2022, 2022], observed=[0, 3, 1],
    ...     )
    """

    rv_type = HarveyFernandesRV
    rv_op = HarveyFernandesRV.rv_op

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Tensor:
        if isinstance(observed, np.ndarray | pd.Series | list | tuple):
            table = pd.DataFrame({name: observed})
            count, _, given = Roles(name, None, "", None).outcomes(table)
            if not given.all():
                raise DataError(f"{name!r} has empty counts. Drop those rows: they become gaps.")
            observed = count.astype("int64")
        return super().__new__(cls, name, *args, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        rate: Tensor,
        beta0: Tensor,
        *,
        entity: ArrayLike | None = None,
        time: ArrayLike | None = None,
        variance: str | None = None,
        p: Tensor = None,
        q: Tensor = None,
        q_star: Tensor = None,
        q_star_star: Tensor = None,
        repeats: str = "refuse",
        **kwargs: Any,
    ) -> Tensor:
        p, q, steady = resolve(variance, p, q, q_star, q_star_star)
        named = {"beta0": beta0, "p": p, "q": q}
        check_ranges(**{k: v for k, v in named.items() if not isinstance(v, pt.TensorVariable)})
        rate, beta0, p, q = (_tensor(value) for value in (rate, beta0, p, q))
        if rate.ndim != 1 or beta0.ndim > 1 or max(p.ndim, q.ndim) > 2:
            raise ValueError("`rate` has one value a row, beta0 at most 1 axis, p and q at most 2.")
        codes, step = _index(rate, entity, time, repeats)
        entities, steps = codes.max() + 1, max(np.ptp(step), 1)
        parameters = [
            _sized("rate", rate, [(len(codes),)]),
            _sized("beta0", pt.atleast_1d(beta0), [(entities, 1)]),
            _sized("p", pt.atleast_2d(p), [(entities, 1), (steps, steps + 1, 1)]),
            _sized("q", pt.atleast_2d(q), [(entities, 1), (steps, steps + 1, 1)]),
            _tensor(float(steady)),
            *map(pt.as_tensor, _lay_out(codes, step)),
        ]
        return super().dist(parameters, **kwargs)

    def support_point(rv: Tensor, size: Tensor, rate: Tensor, *_: Tensor) -> Tensor:
        return pt.floor(rate).astype("int64")

    def logp(value: Tensor, rate: Tensor, *parameters: Tensor) -> Tensor:
        if value.ndim != 1:
            raise NotImplementedError("HarveyFernandes takes one count for each row.")
        beta0, p, q = parameters[:3]
        layout = _Layout(*parameters[4:])
        count = _on_grid(value, layout)
        claims = find_claims(count.ravel(), pt)
        every, early, rest = scan.log_terms(_cells(count, rate, *parameters), claims)
        y = value.astype("float64")
        by_row = y * pt.log(pt.switch(y > 0, rate, 1.0)) - pt.gammaln(y + 1)
        owner = layout.owner.ravel()
        total = pt.zeros(owner.max() + 1)[owner[layout.cell]].inc(pt.switch(y < 0, -np.inf, by_row))
        total = total[owner].inc(every)[owner[claims.cell]].inc(early)
        return check_parameters(
            total[owner[claims.large]].inc(rest),
            *(rate >= 0, beta0 > 0, p >= 0, p <= 1, q > 0, q <= 1),
            msg="rate >= 0, beta0 > 0, 0 <= p <= 1, 0 < q <= 1",
        )


def _tensor(value: Tensor) -> Tensor:
    symbolic = isinstance(value, pt.TensorVariable)
    return pt.as_tensor(value if symbolic else np.asarray(value, float)).astype("float64")


def _sized(name: str, value: Tensor, allowed: list[tuple[int, ...]]) -> Tensor:
    """Check each axis against its allowed lengths: now if it is known, or else when it runs."""
    for axis, (length, options) in enumerate(zip(value.type.shape, allowed, strict=True)):
        problem = (
            f"Axis {axis} of {name} must have length {' or '.join(map(str, options))}. `rate` "
            "is by row, beta0 by entity, and p and q broadcast against (entity, step)."
        )
        if length is None:
            fits = pt.eq(value.shape[axis], [n for n in options if n > 1] or [1]).any()
            value = pytensor.raise_op.CheckAndRaise(ValueError, problem)(value, fits)
        elif length not in options:
            raise ValueError(problem)
    return value


def _index(
    rate: Tensor, entity: ArrayLike | None, time: ArrayLike | None, repeats: str
) -> tuple[Array, Array]:
    """Entity codes and calendar steps by row."""
    check_choice("repeats", repeats, ("refuse", "shared"))
    given = {k: pd.Index(v) for k, v in (("entity", entity), ("time", time)) if v is not None}
    table = pd.DataFrame(given) if given else pd.DataFrame(index=range(rate.shape[0].eval()))
    roles = Roles("", None if entity is None else "entity", "time", None)
    codes, _ = labels.as_labels(roles.ids(table))
    if time is None:
        return codes, pd.Series(codes).groupby(codes).cumcount().to_numpy()
    step = learn_calendar(Whole(table), "time", roles.ids).steps(table["time"])
    if repeats == "refuse":
        roles.refuse_repeats(table, codes, step)
    return codes, step
