"""A parameter's declaration, and what follows from a list of them.

A point x has one coordinate for each value, on the unconstrained scale of `transforms`.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import erfc, erfcinv

from bayeshf.core.arrays import Array, Tensor, times
from bayeshf.data.columns import listing
from bayeshf.errors import DataError
from bayeshf.terms import transforms
from bayeshf.terms.priors import AnyPrior, Code, Prior, density, is_fixed

type Group = Any
"""A group of a DataTree, such as its posterior."""

INDEXED = "{name}[{label}]"
"""How a summary names the values of a vector."""
REAL, POSITIVE, SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Parameter:
    """One variable of the posterior.

    Attributes
    ----------
    priors
        One for each value. Their supports decide the transform. A value that is fixed keeps its
        coordinate, which is standard normal and moves nothing.
    part
        The part of the likelihood's argument that it goes into, if any.
    dim, labels
        A vector's dimension and coordinates.
    basis
        The parameter is `basis @ raw`, where `raw` is what the priors and the likelihood see.
    scale
        The name of the parameter σ, if the values are Normal(0, σ) and have no `priors`.
    support
        What the model allows. `closed` says which ends an estimate may lie on.
    row
        How a summary names each value, or `None` to leave it out.
    """

    name: str
    priors: tuple[AnyPrior, ...] = ()
    part: str | None = None
    dim: str | None = None
    labels: Sequence[Any] = ()
    basis: Array | None = None
    scale: str | None = None
    support: tuple[float, float] = REAL
    closed: tuple[bool, bool] = (False, False)
    row: str | None = "{name}"

    @property
    def size(self) -> int:
        return len(self.labels) if self.dim else 1

    @property
    def rows(self) -> list[str]:
        labels = self.labels if self.dim else [None]
        return [(self.row or INDEXED).format(name=self.name, label=x) for x in labels]

    @property
    def fixed(self) -> Array:
        """Whether each value is fixed at a number."""
        return np.array([is_fixed(prior) for prior in self.priors or [None] * self.size])

    @property
    def coded(self) -> bool:
        """Whether any of its priors is one that only PyMC can run."""
        return any(isinstance(prior, Code) for prior in self.priors)

    def from_raw(self, raw: Tensor) -> Tensor:
        """The value on the user's scale, from raw values on the last axis."""
        if self.dim is None:
            return raw[..., 0]
        return raw if self.basis is None else raw @ self.basis.T

    def to_raw(self, value: Tensor) -> Tensor:
        """The inverse of `from_raw`."""
        if self.dim is None:
            return value[..., None]
        return value if self.basis is None else times(value, np.linalg.inv(self.basis).T)


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Parameter):
    """A `function` of the parameters `inputs`, in arithmetic that NumPy and PyTensor share."""

    inputs: tuple[str, ...]
    function: Callable[..., Tensor]


@dataclass(frozen=True, eq=False, kw_only=True)
class Combined(Derived):
    """A vector whose raw values are a sum of one of `matrices` times each of the `inputs`."""

    matrices: tuple[Array, ...]
    function: Callable[..., Tensor] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "function", self._value)

    def combine(self, *raws: Tensor) -> Tensor:
        return sum(raw @ matrix.T for raw, matrix in zip(raws, self.matrices, strict=True))

    def _value(self, *raws: Tensor) -> Tensor:
        return self.from_raw(self.combine(*raws))


def variable_name(text: str) -> str:
    """A name that PyMC and NetCDF can use."""
    return re.sub(r"[/:]", "_", text)


class Parameters:
    """All parameters of a model with so many `lines`, in the order that they are reported."""

    def __init__(self, declared: Sequence[Parameter], lines: int = 1) -> None:
        self.lines = lines
        self.declared = {parameter.name: parameter for parameter in declared if parameter.size}
        names = [parameter.name for parameter in declared]
        if twice := [name for name in names if names.count(name) > 1]:
            raise DataError(
                f"Two parameters would be called {twice[0]!r}. Rename the pooled column."
            )
        self.derived = [each for each in self if isinstance(each, Derived)]
        self.free = [each for each in self if not isinstance(each, Derived)]
        stops = np.cumsum([parameter.size for parameter in self.free]).tolist()
        self.place = {
            p.name: slice(stop - p.size, stop) for p, stop in zip(self.free, stops, strict=True)
        }
        self.size: int = stops[-1]

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.declared.values())

    @property
    def pooled(self) -> list[Parameter]:
        return [parameter for parameter in self if parameter.scale]

    def coordinates(self, *names: str) -> Array:
        """The places in x of some parameters' values."""
        every = np.arange(self.size)
        return np.concatenate([every[:0], *(every[self.place[name]] for name in names)])

    def of_part(self, part: str) -> list[str]:
        """The names of the parameters that make up one part of the likelihood's argument."""
        return [each.name for each in self if each.part == part]

    def bases(self, name: str) -> Array:
        """The basis of a parameter that is by line, as (line, value, raw value)."""
        found = self.declared.get(name)
        if found is None or found.basis is None:
            return np.empty((self.lines, 0, 0))
        width, each = found.size // self.lines, np.arange(self.lines)
        return found.basis.reshape(self.lines, width, self.lines, width)[each, :, each]

    @property
    def coords(self) -> dict[str, list[Any]]:
        return {parameter.dim: list(parameter.labels) for parameter in self if parameter.dim}

    @cached_property
    def priors(self) -> list[Prior | None]:
        """Each coordinate's prior, or `None` where its scale is learned."""
        priors = (prior for each in self.free for prior in each.priors or [None] * each.size)
        return [prior.stand_in if isinstance(prior, Code) else prior for prior in priors]

    @property
    def code(self) -> list[Code]:
        """The priors that only PyMC can run."""
        found = (prior for each in self for prior in each.priors if isinstance(prior, Code))
        return list({code.key: code for code in found}.values())

    def refuse_code(self, what: str, way: str) -> None:
        """Refuse `what`, which needs the density of every prior, and name the `way` that works."""
        if code := self.code:
            keys = listing(repr(each.key) for each in code)
            raise DataError(
                f"Only PyMC can run the prior for {keys}, so {what} cannot use it. {way}"
            )

    @cached_property
    def bounds(self) -> Array:
        """The lower and the upper end of each coordinate's prior."""
        return np.array([density(prior)[:2] if prior else REAL for prior in self.priors], float).T

    def values(self, raw: Array) -> dict[str, Array]:
        """Every variable on the user's scale, from raw values on the last axis."""
        values = {each.name: each.from_raw(raw[..., self.place[each.name]]) for each in self.free}
        for each in self.derived:
            values[each.name] = each.function(*(raw[..., self.place[n]] for n in each.inputs))
        return values

    def constrain(self, xs: Array) -> dict[str, Array]:
        """Every variable on the user's scale, from points x on the last axis."""
        raw = np.array(xs, float)
        for at, bounds in self._bounded:
            safe = raw[..., at].clip(*transforms.safe_range(*bounds))
            raw[..., at] = transforms.constrain(safe, bounds[0], bounds[1], np.exp, erfc)
        return self.values(raw)

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `constrain`."""
        xs = np.concatenate([each.to_raw(values[each.name]) for each in self.free], axis=-1)
        for at, (lower, upper) in self._bounded:
            if lower == upper:
                xs[..., at] = np.random.default_rng(at).standard_normal(xs.shape[:-1])
            else:
                xs[..., at] = transforms.unconstrain(xs[..., at], lower, upper, np.log, erfcinv)
        return xs

    @cached_property
    def _bounded(self) -> list[tuple[int, list[float]]]:
        return [(at, ends) for at, ends in enumerate(self.bounds.T.tolist()) if ends[0] > -math.inf]

    def dataset(self, values: Mapping[str, Array]) -> xr.Dataset:
        """Label arrays of shape (chain, draw, ...)."""
        chains, draws = next(iter(values.values())).shape[:2]
        dims = {each.name: ["chain", "draw", *filter(None, [each.dim])] for each in self}
        coords = {"chain": np.arange(chains), "draw": np.arange(draws), **self.coords}
        return xr.Dataset({name: (dims[name], array) for name, array in values.items()}, coords)

    def by_chain(self, group: Group) -> dict[str, Array]:
        """The inverse of `dataset`."""
        return {each.name: group[each.name].transpose("chain", "draw", ...).values for each in self}

    def pool(self, group: Group) -> dict[str, Array]:
        """The draws of a group by name, with their chains end to end."""
        return {k: v.reshape(-1, *v.shape[2:]) for k, v in self.by_chain(group).items()}

    def check(self, group: Group) -> None:
        """Refuse draws that are not of these parameters, not finite, or outside their range."""
        if missing := [name for name in self.declared if name not in group]:
            raise DataError(f"The posterior lacks {listing(missing)}.")
        for dim, labels in self.coords.items():
            if dim not in group.coords or group[dim].values.tolist() != labels:
                raise DataError(f"The posterior's {dim} labels are not {listing(labels, 12)}.")
        for name, values in self.by_chain(group).items():
            lower, upper = self.declared[name].support
            if not values.size:
                raise DataError("The posterior has no draws.")
            if not (finite := np.isfinite(values).reshape(*values.shape[:2], -1)).all():
                complete = int(finite.all(axis=(0, 2)).argmin())
                keep = f"Keep the complete ones with idata.isel(draw=slice({complete})), or sample"
                raise DataError(
                    f"Some draws of {name} are not finite, as after an interrupted run. "
                    f"{keep if complete else 'Sample'} again."
                )
            on_open_end = (values == lower).any() and not self.declared[name].closed[0]
            if values.min() < lower or values.max() > upper or on_open_end:
                raise DataError(
                    f"The draws of {name} reach from {values.min():g} to {values.max():g}, "
                    f"outside its range of {lower:g} to {upper:g}."
                )

    def check_fixed(self, group: Group) -> None:
        """Refuse draws in which a parameter is not at the number that it is fixed at."""
        values = self.pool(group)
        for each in (each for each in self.free if each.fixed.any()):
            fixed_at = self.bounds[0, self.place[each.name]][each.fixed]
            if not np.allclose(each.to_raw(values[each.name])[:, each.fixed], fixed_at, atol=1e-5):
                raise DataError(f"The draws are of another model: they do not fix {each.name}.")
