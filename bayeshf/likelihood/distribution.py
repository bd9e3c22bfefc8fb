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

from bayeshf.core import quadrature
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


class _Layout(NamedTuple):
    """Constants that place rows in lanes.

    `cell` is by row, and `entity` by history. The others are (depth, width), and `owner` is the
    history that lies there. Rows of one period lie below each other, and `hold` stops Θ from moving
    between them.
    """

    cell: Tensor
    entity: Tensor
    owner: Tensor
    step: Tensor
    head: Tensor
    hold: Tensor


class _Inputs(NamedTuple):
    """The distribution's parameters. Without a permanent factor, the `rule` has one node."""

    rate: Tensor
    beta0: Tensor
    p: Tensor
    q: Tensor
    steady: Tensor
    sigma: Tensor
    rule: quadrature.Rule
    layout: _Layout

    @classmethod
    def of(cls, *flat: Tensor) -> "_Inputs":
        rate, beta0, p, q, steady, sigma, point, log_weight, *layout = flat
        rule = quadrature.Rule(point, log_weight)
        return cls(rate, beta0, p, q, steady, sigma, rule, _Layout(*layout))

    @property
    def permanent(self) -> bool:
        return bool(self.rule.point.type.shape != (1,))


def _lay_out(entity: Array, history: Array, step: Array) -> _Layout:
    order = np.lexsort((step, history))
    entity, history, step = entity[order], history[order], step[order] - step.min()
    repeat = np.r_[False, (np.diff(history) == 0) & (np.diff(step) == 0)]
    # Each repeat pushes all later rows down by one cell.
    histories = Histories(history, step + np.cumsum(repeat), history.max() + 1)
    lanes = pack(histories.span)
    every, owner, age = lanes.occupants(histories.span)
    cell = lanes.cell(history, histories.step - histories.first[history])
    hold = lanes.place(cell, np.roll(repeat, -1))
    held = np.cumsum(hold.ravel()[every]) - hold.ravel()[every]
    leaves = np.clip(histories.first[owner] + age - held, 0, max(step.max() - 1, 0))
    return _Layout(
        cell=cell[np.argsort(order)],
        entity=entity[histories.start],
        owner=lanes.place(every, owner, 0),
        step=lanes.place(every, leaves.astype(int), 0),
        head=lanes.place(every, lanes.cell(owner, 0), 0),
        hold=hold if repeat.any() else np.zeros((1, 1)),
    )


def _on_grid(by_row: Tensor, layout: _Layout) -> Tensor:
    flat = pt.zeros(layout.owner.size)[layout.cell].set(by_row.astype("float64"))
    return flat.reshape(layout.owner.shape)


def _cells(count: Tensor, given: _Inputs) -> scan.Cells:
    """Everything on the grid."""
    rate, beta0, p, q, steady, _, _, layout = given

    def spread(value: Tensor) -> Tensor:
        """From (history, step), where either may have length 1."""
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
        "[rng],[size],(n),(e),(a,b),(c,d),(),(),(k),(k),(n),(h),(t,w),(t,w),(t,w),(u,v)->[rng],(n)"
    )
    _print_name = ("HarveyFernandes", "\\operatorname{HarveyFernandes}")

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if getattr(size.type, "shape", (0,)) != (0,):
            raise ValueError("HarveyFernandes has one value a row. Use pm.draw for several draws.")
        inputs = [value.type() for value in (rng, size, *parameters)]
        given, later_rng = _Inputs.of(*inputs[2:]), inputs[0]
        layout, cells = given.layout, _cells(pt.zeros(()), given)
        if given.permanent:
            entities = layout.entity.max() + 1
            later_rng, z = pt.random.normal(size=(entities,), rng=later_rng, return_next_rng=True)
            factor = pt.exp(quadrature.log_factor(given.sigma, z))
            cells = cells._replace(rate=cells.rate * factor[layout.entity[layout.owner]])

        def period(
            t: Tensor, alpha: Tensor, beta: Tensor, rng: Tensor, rate: Tensor
        ) -> list[Tensor]:
            now = cells._replace(rate=rate).at(t)
            alpha, beta = scan.enter(State(alpha, beta), now)
            rng, gamma = pt.random.gamma(alpha, scale=1.0, rng=rng, return_next_rng=True)
            mean = pt.minimum(now.rate * gamma / beta, LARGEST_MEAN)
            rng, count = pt.random.poisson(mean, rng=rng, return_next_rng=True)
            return [*scan.leave(State(alpha, beta), now._replace(claims=count)), rng, count]

        first = pt.ones(layout.owner.type.shape[1:])
        *_, next_rng, counts = pytensor.scan(
            period,
            sequences=[pt.arange(layout.owner.shape[0])],
            outputs_info=[first, first, later_rng, None],
            non_sequences=[cells.rate],  # or the scan would take in the drawing of U
            return_updates=False,
        )
        draws = pt.specify_shape(counts.ravel()[layout.cell], given.rate.type.shape)
        return cls(inputs=inputs, outputs=[next_rng, draws])(rng, size, *parameters)


class HarveyFernandes(Discrete):
    """Panel counts with a drifting gamma risk factor, one value for each row of a long table.

    The log-probability has one term for each entity, in the sorted order of their ids, because
    an entity's counts depend on each other. Random draws simulate whole histories.

    Parameters
    ----------
    name : str
        The variable's name in the PyMC model. `HarveyFernandes.dist` takes all but this.
    rate : tensor
        λ for each row. A row with a rate and a count of zero, like an absent row, is not observed.
    beta0
        A scalar, or one value for each entity. With `line`, that is one for each entity and line
        that has a row, in sorted order; p and q then count their first axis in the same way.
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
    line
        Each row's line of cover. An entity has its own Θ in each line.
    permanent_sd
        σ of a lognormal factor with mean 1, which multiplies all of an entity's rates for ever.
    nodes
        How many points of adaptive quadrature integrate that factor out.
    **kwargs
        As for any PyMC distribution, such as `observed` and `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     p = pm.Beta("p", 8, 2)
    ...     claims = hf.HarveyFernandes(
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
        line: ArrayLike | None = None,
        permanent_sd: Tensor = None,
        nodes: int = 13,
        **kwargs: Any,
    ) -> Tensor:
        p, q, steady = resolve(variance, p, q, q_star, q_star_star)
        named = {"beta0": beta0, "p": p, "q": q}
        check_ranges(**{k: v for k, v in named.items() if not isinstance(v, pt.TensorVariable)})
        rate, beta0, p, q = (_tensor(value) for value in (rate, beta0, p, q))
        if rate.ndim != 1 or beta0.ndim > 1 or max(p.ndim, q.ndim) > 2:
            raise ValueError("`rate` has one value a row, beta0 at most 1 axis, p and q at most 2.")
        if permanent_sd is not None and (_tensor(permanent_sd).ndim or nodes < 3):
            raise ValueError("`permanent_sd` is one value for all entities, and needs 3 `nodes`.")
        rule = quadrature.gauss_hermite(1 if permanent_sd is None else nodes)
        owners, codes, step = _index(rate, entity, line, time, repeats)
        entities, steps = codes.max() + 1, max(np.ptp(step), 1)
        parameters = [
            _sized("rate", rate, [(len(codes),)]),
            _sized("beta0", pt.atleast_1d(beta0), [(entities, 1)]),
            _sized("p", pt.atleast_2d(p), [(entities, 1), (steps, steps + 1, 1)]),
            _sized("q", pt.atleast_2d(q), [(entities, 1), (steps, steps + 1, 1)]),
            _tensor(float(steady)),
            _tensor(0.0 if permanent_sd is None else permanent_sd),
            *map(pt.as_tensor, (*rule, *_lay_out(owners, codes, step))),
        ]
        return super().dist(parameters, **kwargs)

    def support_point(rv: Tensor, size: Tensor, rate: Tensor, *_: Tensor) -> Tensor:
        return pt.floor(rate).astype("int64")

    def logp(value: Tensor, rate: Tensor, *parameters: Tensor) -> Tensor:
        if value.ndim != 1:
            raise NotImplementedError("HarveyFernandes takes one count for each row.")
        given = _Inputs.of(rate, *parameters)
        _, beta0, p, q, _, sigma, rule, layout = given
        cells, entity = _cells(_on_grid(value, layout), given), layout.entity[layout.owner.ravel()]
        if given.permanent:
            total = scan.integrated(cells, layout.owner, layout.entity, sigma, rule)
        else:
            total = pt.zeros(entity.max() + 1)[entity].inc(scan.log_terms(cells))
        y = value.astype("float64")
        by_row = y * pt.log(pt.switch(y > 0, rate, 1.0)) - pt.gammaln(y + 1)
        return check_parameters(
            total[entity[layout.cell]].inc(pt.switch(y < 0, -np.inf, by_row)),
            *(rate >= 0, beta0 > 0, p >= 0, p <= 1, q > 0, q <= 1, sigma >= 0),
            msg="rate >= 0, beta0 > 0, 0 <= p <= 1, 0 < q <= 1, permanent_sd >= 0",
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
    rate: Tensor, entity: Any, line: Any, time: Any, repeats: str
) -> tuple[Array, Array, Array]:
    """By row: the codes of its entity and of its history, and its calendar step."""
    check_choice("repeats", repeats, ("refuse", "shared"))
    named = {"entity": entity, "line": line, "time": time}
    given = {name: pd.Index(values) for name, values in named.items() if values is not None}
    table = pd.DataFrame(given) if given else pd.DataFrame(index=range(rate.shape[0].eval()))
    roles = Roles("", None if entity is None else "entity", "time", None)
    owners = codes = labels.as_labels(roles.ids(table))[0]
    if line is not None:
        within, lines = labels.as_labels(table["line"])
        codes = np.unique(owners * len(lines) + within, return_inverse=True)[1]
    if time is None:
        return owners, codes, pd.Series(codes).groupby(codes).cumcount().to_numpy()
    step = learn_calendar(Whole(table), "time", roles.ids).steps(table["time"])
    if repeats == "refuse":
        roles.refuse_repeats(table, codes, step)
    return owners, codes, step
