"""The PyMC distribution."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Discrete

from bayeshf.core import quadrature
from bayeshf.core.arrays import Tensor
from bayeshf.core.classes import NO_NOISE_IF_INDEPENDENT, check_ranges, resolve
from bayeshf.data.panel.rows import Roles, RowIndex
from bayeshf.errors import DataError, warn
from bayeshf.likelihood.keys import USE_CONDITIONAL, by_row, index_of, key_table, shape_of
from bayeshf.likelihood.labelled import by_label
from bayeshf.likelihood.op import is_loglik_of
from bayeshf.likelihood.variable import Arguments, HarveyFernandesRV, lanes_of

_AXES = "`rate` is by row, beta0 by entity, and p and q broadcast against (entity, step)."


class HarveyFernandes(Discrete):
    """Panel counts with a drifting gamma risk factor, one value for each row of a long table.

    The log-probability has one term for each entity, in the sorted order of their ids, because
    an entity's counts depend on each other. Random draws simulate whole histories afresh. To
    forecast later rows given the observed ones, use `conditional`.

    Parameters
    ----------
    name : str
        The variable's name in the PyMC model. `HarveyFernandes.dist` takes all but this.
    rate : tensor
        λ for each row. A row with a rate and a count of zero, like an absent row, is not observed.
    beta0
        A scalar, or one value for each entity. With `line`, that is one for each entity and line
        that has a row, in sorted order; p and q then count their first axis in the same way.
        A Series, dict, DataFrame or DataArray that is indexed by the ids is matched by label, and
        so is a model variable whose `dims` has them as coords. That holds for p and q too.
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
    noise
        The variance of a white noise on each period's rate: a scalar, or by entity as beta0 is.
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
        if observed is not None and not isinstance(observed, pt.Variable):
            if not isinstance(observed, pd.Series | np.ma.MaskedArray):
                observed = np.asarray(observed)
            table = pd.DataFrame({name: by_row("observed", observed)})
            count, _, given = Roles(name, None, "", None).outcomes(table)
            if not given.all():
                raise DataError(
                    f"{name!r} has empty counts. Drop those rows: they become gaps. "
                    f"{USE_CONDITIONAL}"
                )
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
        noise: Tensor = None,
        **kwargs: Any,
    ) -> Tensor:
        rate = as_rate(rate)
        index = index_of(key_table(rate, entity, line, time), repeats)
        histories, steps = np.arange(len(index.owner)), (1, len(index.steps), len(index.steps) + 1)
        ordered = partial(
            by_label, index=index, histories=histories, needed=histories >= 0, steps=steps
        )
        dynamics = {"p": p, "q": q, "q_star": q_star, "q_star_star": q_star_star}
        p, q, steady = resolve(variance, *(ordered(*each) for each in dynamics.items()))
        beta0 = ordered("beta0", beta0)
        named = {"beta0": beta0, "p": p, "q": q}
        check_ranges(**{k: v for k, v in named.items() if not isinstance(v, pt.TensorVariable)})
        beta0, p, q = (as_floats(value) for value in (beta0, p, q))
        if beta0.ndim > 1 or max(p.ndim, q.ndim) > 2:
            raise ValueError(f"beta0 has at most 1 axis, and p and q at most 2. {_AXES}")
        if permanent_sd is not None and (as_floats(permanent_sd).ndim or nodes < 3):
            raise ValueError("`permanent_sd` is one value for all entities, and needs 3 `nodes`.")
        _warn_if_ambiguous(index, p=p, q=q)
        if noise is not None:
            noise = checked_noise(ordered("noise", noise), variance)
        arguments = checked_arguments(index, rate, beta0, p, q, steady, permanent_sd, nodes, noise)
        return super().dist(arguments.flat, index=index, **kwargs)

    def change_dist_size(rv: Tensor, size: Any, expand: bool) -> Tensor:
        return rv.owner.op.rebuild_rv(*rv.owner.inputs[2:], size=size)

    def support_point(rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        arguments = Arguments.of(*parameters)
        return pt.floor(arguments.rate[arguments.known :]).astype("int64")

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        """The kernel holds the observed counts, so any others go through the scan's graph."""
        arguments = Arguments.of(*parameters)
        if is_loglik_of(arguments.compiled, value):
            return arguments.compiled
        return scan_logp(value, arguments)


def scan_logp(value: Tensor, arguments: Arguments) -> Tensor:
    """By entity, log p(the counts `value` | any given counts), as the scan's graph."""
    if value.ndim != 1:
        raise NotImplementedError("HarveyFernandes takes one count for each row.")
    rate, beta0, p, q, sigma, *_ = arguments
    value = sized("the counts", value, [(arguments.lanes.cell.type.shape[0] - arguments.known,)])
    if arguments.known:
        both = pt.concatenate([arguments.given, value])
        by_entity = arguments.loglik(both) - arguments.loglik(arguments.given)
    else:
        by_entity = arguments.loglik(value)
    return check_parameters(
        by_entity,
        *(rate >= 0, beta0 > 0, p >= 0, p <= 1, q > 0, q <= 1, sigma >= 0),
        arguments.noise >= 0,
        msg="rate >= 0, beta0 > 0, 0 <= p <= 1, 0 < q <= 1, permanent_sd >= 0, noise >= 0",
    )


def checked_arguments(
    index: RowIndex,
    rate: Tensor,
    beta0: Tensor,
    p: Tensor,
    q: Tensor,
    steady: bool,
    permanent_sd: Tensor,
    nodes: int,
    noise: Tensor = None,
) -> Arguments:
    """The arguments for rows none of whose counts is given, with their shapes checked."""
    histories, steps = (len(index.owner), 1), (len(index.steps), len(index.steps) + 1, 1)
    return Arguments(
        rate=sized("rate", rate, [(len(index),)]),
        beta0=sized("beta0", pt.atleast_1d(as_floats(beta0)), [histories]),
        p=sized("p", pt.atleast_2d(as_floats(p)), [histories, steps]),
        q=sized("q", pt.atleast_2d(as_floats(q)), [histories, steps]),
        sigma=as_floats(0.0 if permanent_sd is None else permanent_sd),
        steady=as_floats(float(steady)),
        given=np.zeros(0, "int64"),
        rule=quadrature.gauss_hermite(1 if permanent_sd is None else nodes),
        noise=np.zeros(0)
        if noise is None
        else sized("noise", pt.atleast_1d(as_floats(noise)), [histories]),
        compiled=np.zeros(0),
        **lanes_of(index, index.span.start),
    )


def checked_noise(noise: Tensor, variance: str | None = None) -> Tensor:
    """The noise's variance as a tensor. Plain numbers are checked now."""
    if variance == "independent":
        raise DataError(NO_NOISE_IF_INDEPENDENT)
    if not isinstance(noise, pt.TensorVariable):
        values = np.asarray(noise)
        if values.dtype.kind not in "fiu" or not (np.isfinite(values) & (values >= 0)).all():
            raise DataError(f"`noise` is a variance of 0 or more, such as 0.4, and not {noise}.")
    if (noise := as_floats(noise)).ndim > 1:
        raise ValueError("`noise` is one value, or one for each entity.")
    return noise


def as_floats(value: Tensor) -> Tensor:
    symbolic = isinstance(value, pt.TensorVariable)
    return pt.as_tensor(value if symbolic else np.asarray(value, float)).astype("float64")


def as_rate(rate: Tensor) -> Tensor:
    """Return λ by row as a tensor. Plain numbers are checked now, and a graph's when it runs."""
    if not isinstance(rate, pt.TensorVariable):
        rate = by_row("rate", np.ma.filled(np.ma.asarray(rate, float), np.nan))
        if len(wrong := np.flatnonzero(~np.isfinite(rate) | (rate < 0))):
            raise DataError(
                f"`rate` must be finite and 0 or more, but row {wrong[0]} has {rate[wrong[0]]:g}. "
                "It is the expected count, so take exp() of a linear predictor."
            )
    return by_row("rate", as_floats(rate))


def sized(name: str, value: Tensor, allowed: list[tuple[int, ...]]) -> Tensor:
    """Check each axis against its allowed lengths: now if it is known, or else when it runs."""
    for axis, (length, options) in enumerate(zip(value.type.shape, allowed, strict=True)):
        lengths = " or ".join(map(str, options))
        problem = f"Axis {axis} of {name} must have length {lengths}. {_AXES} {USE_CONDITIONAL}"
        if length is None:
            fits = pt.eq(value.shape[axis], [n for n in options if n > 1] or [1]).any()
            value = pytensor.raise_op.CheckAndRaise(ValueError, problem)(value, fits)
        elif length not in options:
            raise ValueError(problem)
    return value


def _warn_if_ambiguous(index: RowIndex, **parameters: Tensor) -> None:
    histories = len(index.owner)
    if histories > 1 and histories in (len(index.steps), len(index.steps) + 1):
        for name, value in parameters.items():
            if value.ndim == 1 and shape_of(value) == (histories,):
                warn(
                    "read-by-step",
                    f"{name} has {histories} values, which are read as one for each step, although "
                    f"there are as many entities. Write {name}[None, :] to confirm that, or "
                    f"{name}[:, None] for one value an entity.",
                )
