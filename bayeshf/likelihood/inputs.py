"""Compiled loops from the parameters to each cell's λ, beta0 and q, and their gradients."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from bayeshf.core import vectormath
from bayeshf.core.arrays import Array
from bayeshf.core.classes import pooled_q
from bayeshf.likelihood.blocks import Block

inner = register_jitable(error_model="numpy", fastmath={"reassoc", "contract"})


class KernelInput(NamedTuple):
    """The kernel's argument θ is these arrays end to end. Those that a model lacks are empty.

    `slopes`, `line_walk`, `dispersion`, `beta0` and `noise` have each line's values in turn. `walk`
    has the step into each period after the first. `q` has one value, or one for each step, or is
    the mean that `q_sd` and `q_offset` spread over the steps.
    """

    slopes: Array
    effects: Array
    walk: Array
    line_walk: Array
    dispersion: Array
    beta0: Array
    p: Array
    q: Array
    q_sd: Array
    q_offset: Array
    steady: Array
    permanent_sd: Array
    noise: Array


class Rates(NamedTuple):
    """Log relativities by pattern, log levels by line and period, and λ by row and by cell."""

    linear: Array
    level: Array
    row: Array
    cell: Array


@register_jitable(error_model="numpy")
def exp(values: Array) -> Array:
    out = np.empty(len(values))
    for i in range(len(values)):
        out[i] = vectormath.exp(values[i])
    return out


@inner
def filled(size: int, value: float) -> Array:
    out = np.empty(size)
    for i in range(size):
        out[i] = value
    return out


@inner
def spread(values: Array, index: Array) -> Array:
    """`values[index]`. An index past the end takes the last value."""
    out = filled(len(index), values[0])
    if len(values) > 1:
        for i in range(len(index)):
            out[i] = values[min(index[i], len(values) - 1)]
    return out


@inner
def gather_back(by_cell: Array, index: Array, d_value: Array) -> None:
    """Add each cell's value to `d_value[index]`, which is the gradient of `spread`."""
    if len(d_value) == 1:
        total = 0.0
        for i in range(len(by_cell)):
            total += by_cell[i]
        d_value[0] += total
    else:
        for i in range(len(by_cell)):
            d_value[min(index[i], len(d_value) - 1)] += by_cell[i]


@inner
def _combine(slopes: Array, columns: Array, stride: int, total: Array) -> None:
    """Add Σ slope × column to `total`, for columns that start `stride` values apart."""
    for j in range(len(slopes)):
        column, slope = columns[j * stride :], slopes[j]
        for i in range(len(total)):
            total[i] += slope * column[i]


@inner
def _project(by_total: Array, columns: Array, stride: int, d_slope: Array) -> None:
    """The gradient of `_combine`."""
    for j in range(len(d_slope)):
        column, product = columns[j * stride :], 0.0
        for i in range(len(by_total)):
            product += by_total[i] * column[i]
        d_slope[j] += product


@inner
def rates_of(given: KernelInput, block: Block) -> Rates:
    """λ = exposure · exp(Z b + the walk's level), by row and summed by cell."""
    lines, patterns, steps = len(given.beta0), np.int64(block.starts[-1]), len(given.walk)
    linear, width = filled(patterns, 0.0), len(given.slopes) // lines
    level = filled(lines * (steps + 1), 0.0)
    for line in range(lines):
        start, stop = block.starts[line], block.starts[line + 1]
        slopes = given.slopes[line * width : (line + 1) * width]
        _combine(slopes, block.design[start:], patterns, linear[start:stop])
        for t in range(steps):
            own = given.line_walk[line * steps + t] if len(given.line_walk) else 0.0
            at = line * (steps + 1) + t
            level[at + 1] = level[at] + given.walk[t] + own
    for start in range(0, len(block.levels), patterns):
        for i in range(patterns):
            linear[i] += block.loading[start + i] * given.effects[block.levels[start + i]]
    relativity, factor = exp(linear), exp(level)
    row, cell = np.empty(len(block.cell)), filled(len(block.claims), 0.0)
    for r in range(len(row)):
        rate = block.exposure[r] * relativity[block.pattern[r]]
        if steps:
            rate *= factor[block.level[r]]
        row[r] = rate
        cell[block.cell[r]] += rate
    return Rates(linear, level, row, cell)


@inner
def add_rates(block: Block, rates: Rates, d_rate: Array, terms: Array, grad: KernelInput) -> None:
    """Add each row's y log λ, without its exposure, and all that flows back through λ."""
    lines, patterns, steps = len(grad.beta0), len(rates.linear), len(grad.walk)
    d_linear, by_level = filled(patterns, 0.0), filled(len(rates.level), 0.0)
    for r in range(len(rates.row)):
        pattern, cell, claims = block.pattern[r], block.cell[r], block.row_claims[r]
        d_log_rate = claims + d_rate[cell] * rates.row[r]
        d_linear[pattern] += d_log_rate
        terms[cell] += claims * rates.linear[pattern]
        if steps:
            by_level[block.level[r]] += d_log_rate
            terms[cell] += claims * rates.level[block.level[r]]
    width = len(grad.slopes) // lines
    for line in range(lines):
        start, stop = block.starts[line], block.starts[line + 1]
        d_slope = grad.slopes[line * width : (line + 1) * width]
        _project(d_linear[start:stop], block.design[start:], patterns, d_slope)
        later = 0.0
        for t in range(steps - 1, -1, -1):
            later += by_level[line * (steps + 1) + t + 1]
            grad.walk[t] += later
            if len(grad.line_walk):
                grad.line_walk[line * steps + t] += later
    for start in range(0, len(block.levels), patterns):
        for i in range(patterns):
            grad.effects[block.levels[start + i]] += block.loading[start + i] * d_linear[i]


@inner
def beta0_of(given: KernelInput, block: Block) -> Array:
    """beta0 · exp(W c), with one value for each history or one for all."""
    alike = len(given.beta0) == 1 and not len(given.dispersion)
    shift = filled(1 if alike else len(block.line), 0.0)
    _combine(given.dispersion, block.dispersion_covariates, len(shift), shift)
    beta0 = exp(shift)
    for i in range(len(beta0)):
        beta0[i] *= given.beta0[block.line[i]]
    return beta0


@inner
def add_beta0(
    block: Block, beta0: Array, by_cell: Array, given: KernelInput, grad: KernelInput
) -> None:
    """Add the gradient that flows back through `beta0_of` to `grad`."""
    d_log = filled(len(beta0), 0.0)
    gather_back(by_cell, block.history, d_log)
    for i in range(len(beta0)):
        d_log[i] *= beta0[i]
        grad.beta0[block.line[i]] += d_log[i] / given.beta0[block.line[i]]
    _project(d_log, block.dispersion_covariates, len(d_log), grad.dispersion)


@inner
def q_of(given: KernelInput) -> Array:
    """q as it is given, or for each step expit(logit q + q_sd q_offset)."""
    if not len(given.q_offset):
        return given.q
    q = np.empty(len(given.q_offset))
    for t in range(len(q)):
        q[t] = pooled_q(given.q[0], given.q_sd[0], given.q_offset[t])
    return q


@inner
def add_q(q: Array, d_q: Array, given: KernelInput, grad: KernelInput) -> None:
    """Add the gradient that flows back through `q_of` to `grad`."""
    for t in range(len(q)):
        if not len(given.q_offset):
            grad.q[t] += d_q[t]
            continue
        d_logit = d_q[t] * q[t] * (1 - q[t])
        grad.q[0] += d_logit / (given.q[0] * (1 - given.q[0]))
        grad.q_sd[0] += d_logit * given.q_offset[t]
        grad.q_offset[t] += d_logit * given.q_sd[0]
