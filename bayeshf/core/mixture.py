"""Mixtures of negative binomial and of gamma distributions.

Arrays are (row, component). Each row's weights add up to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy import special
from scipy.optimize import elementwise

from bayeshf.core import vectormath
from bayeshf.core.arrays import Array, evenly
from bayeshf.core.budgets import QUANTILE_COMPONENTS
from bayeshf.core.compiling import compiled_for_threads, made_from
from bayeshf.core.recursion import State, nb_logpmf

TABLE_COUNTS = 512
"""Counts below this are tabulated exactly over all draws. Beyond it, draws are thinned."""
_WALKED_MEAN, _LONGEST_WALK, _UNDERFLOW = 40, 400, -690
TAIL = 1e-6
"""The upper tail that a table may leave out."""


def equal_weights(shape: tuple[int, ...]) -> Array:
    """The weights of mixtures whose components all weigh the same. They take no memory."""
    return np.broadcast_to(1 / shape[-1], shape)


def average(values: Array, weight: Array) -> Array:
    """Each row's weighted mean."""
    return np.einsum("rc,rc->r", values, weight)


def variance(values: Array, weight: Array) -> Array:
    """Each row's weighted variance."""
    return average((values - average(values, weight)[:, None]) ** 2, weight)


def chosen_at(weight: Array, levels: Array) -> Array:
    """Each row's components at which its cumulative weight reaches `levels`."""
    offset = np.arange(len(weight))[:, None]
    found = np.searchsorted((offset + np.cumsum(weight, axis=1)).ravel(), offset + levels)
    return (found - offset * weight.shape[1]).clip(0, weight.shape[1] - 1)


def resampled(weight: Array, wanted: int) -> Array:
    """Systematic resampling: so many components of each row, which then weigh the same."""
    return chosen_at(weight, (np.arange(wanted) + 0.5) / wanted)


def _thinned(weight: Array, *arrays: Array) -> list[Array]:
    """The arrays at a few components of each row, which stand for its mixture."""
    if (weight == weight[:, :1]).all():
        return [each[:, evenly(each.shape[1], QUANTILE_COMPONENTS)] for each in arrays]
    chosen = resampled(weight, QUANTILE_COMPONENTS)
    return [np.take_along_axis(each, chosen, axis=1) for each in arrays]


def nb_cdf(count: Array, size: Array, odds: Array) -> Array:
    """P(Y <= count), from whichever side of the incomplete beta function keeps its precision."""
    small = odds < 1
    value = special.betainc(
        np.where(small, count + 1, size),
        np.where(small, size, count + 1),
        np.where(small, odds, 1) / (1 + odds),
    )
    return np.where(small, 1 - value, value)


def _first_count(reached: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Bisect for the first whole number in (low, high] at which `reached` holds."""
    high = np.minimum(np.ceil(high), 2.0**52)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        done = reached(middle)
        low, high = np.where(done, low, middle), np.where(done, middle, high)
    return high


def nb_quantile(level: Array, size: Array, odds: Array) -> Array:
    """The inverse of the negative binomial's distribution function, element by element.

    It walks from 0 where the mean is small, and else from Wilson and Hilferty's approximation.
    Bisection takes what that has not reached.
    """
    shape = size.shape
    level, size, odds = (_flat(each, shape) for each in (level, size, odds))
    count, mass = np.zeros(len(size)), _chances_of_zero(size, odds)
    below, large = mass.copy(), np.flatnonzero(size * odds > _WALKED_MEAN)
    if len(large):
        r, o = size[large], odds[large]
        ninth = (1 + o) / (9 * r * o)
        guess = r * o * np.maximum(1 - ninth + special.ndtri(level[large]) * ninth**0.5, 0) ** 3
        count[large] = start = np.floor(np.minimum(guess, 2.0**52))
        below[large] = nb_cdf(start, r, o)
        mass[large] = np.exp(nb_logpmf(start, r[:, None], o[:, None]))[:, 0]
    _walk(count, below, mass, level, size, odds)
    if len(todo := np.flatnonzero(count < 0)):
        level, size, odds = level[todo], size[todo], odds[todo]
        low, high = _cantelli(size * odds, size * odds * (1 + odds), level)
        count[todo] = _first_count(lambda count: nb_cdf(count, size, odds) >= level, low, high)
    return count.reshape(shape)


def _flat(values: Array, shape: tuple[int, ...]) -> Array:
    """The values as one writeable row, since a read-only one would compile its loop again."""
    own = np.shape(values) == shape and values.flags.writeable
    return values.ravel() if own else np.broadcast_to(values, shape).flatten()


@compiled_for_threads
@made_from("core/vectormath")
def _chances_of_zero(size: Array, odds: Array) -> Array:
    """P(Y = 0) = (1 + odds)^−size."""
    found = np.empty(len(size))
    for i in range(len(size)):
        logged = -size[i] * vectormath.log1p(odds[i])
        found[i] = vectormath.exp(logged) if logged > _UNDERFLOW else 0.0
    return found


@compiled_for_threads
def _walk(count: Array, below: Array, mass: Array, level: Array, size: Array, odds: Array) -> None:
    """Move each `count` to the first that reaches its `level`, or set it to −1 if that is far.

    `below` and `mass` are P(Y <= count) and P(Y = count) at the start.
    """
    for i in range(len(count)):
        y, total, last, ratio = count[i], below[i], mass[i], odds[i] / (1 + odds[i])
        count[i] = -1
        for _ in range(_LONGEST_WALK):
            if total < level[i]:
                last *= ratio * (size[i] + y) / (y + 1)
                y, total = y + 1, total + last
            elif y > 0 and total - last >= level[i] + 1e-15:
                total -= last
                last *= y / (ratio * (size[i] + (y - 1)))
                y -= 1
            else:
                count[i] = y
                break


@compiled_for_threads
@made_from("core/vectormath")
def _tabulate(size: Array, odds: Array, weight: Array, tail: float, table: Array) -> int:
    """Fill each row of `table` with P(Y <= k) until it is within `tail` of 1, and return the width.

    The masses follow from P(k + 1) = P(k) (size + k) / (k + 1) · odds / (1 + odds).
    """
    mass, ratio, width = np.empty(size.shape[1]), np.empty(size.shape[1]), 1
    for row in range(len(size)):
        shape, below = size[row], 0.0
        for c in range(len(mass)):
            logged = -shape[c] * vectormath.log1p(odds[row, c])
            mass[c] = weight[row, c] * vectormath.exp(logged) if logged > _UNDERFLOW else 0.0
            ratio[c] = odds[row, c] / (1 + odds[row, c])
        for k in range(table.shape[1]):
            below += _next_masses(mass, ratio, shape, k)
            table[row, k], width = min(below, 1.0), max(width, k + 1)
            if below >= 1 - tail:
                break
    return width


@register_jitable(fastmath={"reassoc", "contract"}, error_model="numpy")
def _next_masses(mass: Array, ratio: Array, size: Array, count: int) -> float:
    """Return the sum of the masses at a `count`, and move them on to the next."""
    total, step = 0.0, 1 / (count + 1)
    for c in range(len(mass)):
        total += mass[c]
        moved = mass[c] * ratio[c] * (size[c] + count) * step
        mass[c] = moved if moved > 1e-305 else 0.0  # subnormal numbers are slow
    return total


def _cantelli(mean: Array, square_sd: Array, level: Array | float) -> tuple[Array, Array]:
    """Bracket the `level` quantile of any count with these moments, by Cantelli's inequality."""
    reach = np.sqrt(level / (1 - level))
    sd = np.sqrt(square_sd)
    return np.floor(np.maximum(mean - sd / reach, 0)) - 1, mean + sd * reach + 1


class Counts(NamedTuple):
    """Mixtures of negative binomials with the mean `size * odds`, where `odds` is λ / β."""

    size: Array
    odds: Array
    weight: Array

    def logpmf(self, count: Array) -> Array:
        terms = nb_logpmf(count, self.size, self.odds)
        terms += np.log(self.weight + 1e-300)
        largest = terms.max(axis=1, initial=-1e300)
        with np.errstate(divide="ignore"):
            return largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))

    def cdf(self, count: Array) -> Array:
        """P(Y <= count) for one count a row; 0 for a count of −1."""
        out = np.zeros(len(count))
        rows = count == 0
        none = np.exp(-self.size[rows] * np.log1p(self.odds[rows]))
        out[rows] = average(none, self.weight[rows])
        rows = count > 0
        below = nb_cdf(count[rows, None], self.size[rows], self.odds[rows])
        out[rows] = average(below, self.weight[rows])
        return out

    def between(self, lower: Array, upper: Array) -> Array:
        """P(lower <= Y <= upper)."""
        return self.cdf(upper) - self.cdf(lower - 1)

    def table(self, tail: float = TAIL, counts: int = TABLE_COUNTS) -> Array:
        """P(Y <= k) as (row, k), until each row is within `tail` of 1 or there are `counts`."""
        table = np.ones((len(self.size), counts))
        size, odds, weight = (np.require(values, float, ["C", "W"]) for values in self)
        return table[:, : _tabulate(size, odds, weight, tail, table)]

    def quantiles(self, levels: list[float]) -> tuple[Array, Array]:
        """The smallest counts whose distribution function reaches `levels`, and P(Y = 0)."""
        table = self.table(1 - max(levels))
        out = np.stack([(table < level).sum(axis=1) for level in levels]).astype(float)
        for found, level in zip(out, levels, strict=True):
            if len(rows := np.flatnonzero(table[:, -1] < level)):
                found[rows] = np.maximum(self._thinned(rows)._search(level), TABLE_COUNTS)
        return out.astype(np.int64), table[:, 0]

    def crps(self, count: Array) -> Array:
        """The ranked probability score: the sum over k of (P(Y <= k) − [count <= k])²."""
        table = self.table()
        edge = table.shape[1]
        score = ((table - (count[:, None] <= np.arange(edge))) ** 2).sum(axis=1)
        beyond = np.maximum(count - edge, 0.0)
        for row in np.flatnonzero(table[:, -1] < 1 - TAIL).tolist():
            knots, cdf = self._beyond_table(row)
            beyond[row] = 0.0
            for start, stop, target in ((edge, count[row] - 1, 0), (count[row], knots[-1], 1)):
                start = max(start, edge)
                if start <= stop:
                    at = np.unique(np.r_[start, knots[(knots > start) & (knots < stop)], stop])
                    square = (np.interp(at, knots, cdf) - target) ** 2
                    beyond[row] += np.trapezoid(square, at) + (square[0] + square[-1]) / 2
        return score + beyond

    def loss_quantile(self, level: float, cv: float) -> Array:
        """The quantile of a sum of Y gamma claims, each of mean 1 and standard deviation `cv`."""
        tail = min(TAIL, (1 - level) / 1000)
        table = self.table(tail)
        counts = np.arange(table.shape[1], dtype=float)
        out = np.zeros(len(table))
        ended = table[:, -1] >= 1 - tail
        rows = ended & (table[:, 0] < level)
        out[rows] = _compound_quantile(counts, np.diff(table[rows], prepend=0), level, cv)
        for row in np.flatnonzero(~ended & (table[:, 0] < level)).tolist():
            knots, cdf = self._beyond_table(row)
            middles = np.r_[counts, knots[0], (knots[1:] + knots[:-1] + 1) / 2]
            mass = np.diff(np.maximum.accumulate(np.r_[table[row], cdf[:-1], 1]), prepend=0)
            out[row] = _compound_quantile(middles, mass[None], level, cv)[0]
        return out

    def _thinned(self, rows: Array) -> "Counts":
        size, odds = _thinned(self.weight[rows], self.size[rows], self.odds[rows])
        return Counts(size, odds, equal_weights(size.shape))

    def _search(self, level: float) -> Array:
        mean = self.size * self.odds
        square_sd = (mean * (1 + self.odds)).mean(axis=1) + mean.var(axis=1)
        low, high = _cantelli(mean.mean(axis=1), square_sd, level)
        return _first_count(lambda count: self.cdf(count) >= level, low, high)

    def _beyond_table(self, row: int) -> tuple[Array, Array]:
        """Counts from the table's edge to the far tail, and the distribution function there."""
        one = self._thinned(np.array([row]))
        low, high = (max(one._search(level)[0], TABLE_COUNTS) for level in (TAIL, 1 - TAIL))
        spaced = np.geomspace(low, high + 1, 2**15 // one.size.shape[1])
        knots = np.unique(np.r_[TABLE_COUNTS, spaced.round()])
        return knots, nb_cdf(knots[:, None], one.size, one.odds).mean(axis=1)


def _solve(cdf: Callable[[Array, Array], Array], level: float, guess: Array) -> Array:
    """The x > 0 at which `cdf(x, row)` is `level`, for each row. Below 1e-300 it is 0."""

    def excess(log_x: Array, rows: Array) -> Array:
        return cdf(np.exp(log_x), rows.astype(int)) - level

    start = np.clip(np.log(np.maximum(guess, 1e-290)), -680, 680)
    rows = np.arange(len(guess))
    bracket = elementwise.bracket_root(
        excess, start - 0.05, start + 0.05, xmin=-690, xmax=690, factor=8, args=(rows,), maxiter=12
    )
    root = elementwise.find_root(
        excess, bracket.bracket, args=(rows,), tolerances={"xatol": 1e-9, "fatol": 1e-10}
    )
    return np.where(bracket.success, np.exp(root.x), 0.0)


def _compound_quantile(counts: Array, mass: Array, level: float, cv: float) -> Array:
    """The quantile of a sum of gamma claims, whose number has `mass` on `counts`."""

    def cdf(x: Array, rows: Array) -> Array:
        below = special.gammainc(counts[1:] / cv**2, x[..., None] / cv**2)
        return mass[rows, 0] + (mass[rows, 1:] * below).sum(axis=-1)

    return _solve(cdf, level, mass @ counts + 1) if len(mass) else np.empty(0)


def gamma_quantiles(state: State, levels: list[float], weight: Array) -> Array:
    """Quantiles (level, row) of gamma mixtures, on thinned components."""
    if not len(state.alpha):
        return np.empty((len(levels), 0))
    alpha, beta = _thinned(weight, *state)
    if alpha.shape[1] == 1:
        return special.gammaincinv(alpha[:, 0], np.array(levels)[:, None]) / beta[:, 0]
    means = alpha / beta
    mean = means.mean(axis=1)
    scale = ((means / beta).mean(axis=1) + means.var(axis=1)) / mean

    guesses = [special.gammaincinv(mean / scale, level) * scale for level in levels]
    pairs = zip(levels, guesses, strict=True)
    return np.stack([_gamma_quantile(alpha, beta, level, guess) for level, guess in pairs])


def _gamma_quantile(alpha: Array, beta: Array, level: float, guess: Array) -> Array:
    """A gamma mixture's quantile by Newton's method in log x, or else by bracketing."""
    x = guess.copy()
    todo = np.arange(len(guess))
    log_gamma = special.gammaln(alpha)
    with np.errstate(all="ignore"):
        for _ in range(5):
            z = x[todo, None] * beta[todo]
            slope = np.exp(alpha[todo] * np.log(z) - z - log_gamma[todo]).mean(axis=1)
            step = (level - special.gammainc(alpha[todo], z).mean(axis=1)) / slope
            x[todo] *= np.exp(step)
            todo = todo[~((np.abs(step) < 1e-4) & (np.abs(step * slope) < 1e-5))]
        alpha, beta = alpha[todo], beta[todo]

        def cdf(x: Array, rows: Array) -> Array:
            return special.gammainc(alpha[rows], x[..., None] * beta[rows]).mean(axis=-1)

        if len(todo):
            x[todo] = _solve(cdf, level, guess[todo])
    return x
