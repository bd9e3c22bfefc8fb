"""The calendar walk: a Gaussian random walk in log λ that all entities share."""

from collections.abc import Callable

import numpy as np

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.labels import plain
from bayeshf.data.panel.rows import Schema
from bayeshf.terms.base import Context, Term, Values, line_name, normal_block
from bayeshf.terms.parameters import Parameter

CALENDAR = "calendar"
_TYPICAL_YEAR = 0.1

type Unseen = Callable[[str, object], Array]
"""Draws a block's coefficient for a label that the fit has not seen, as `Draws.unseen` does."""


class Walk(Term):
    """The log level of period t is the sum of the steps up to it, each Normal(0, σ).

    With lines, each line adds a walk of its own. `steps` are those between the fitted periods, and
    `blocks` names the shared steps and then any of the lines.
    """

    name = CALENDAR

    def __init__(self, schema: Schema, steps: range) -> None:
        self.schema, self.steps, self.blocks = schema, steps, [f"{CALENDAR}_step"]
        if schema.design.lines:
            self.blocks.append(f"{line_name(schema.design)}_{CALENDAR}_step")

    def parameters(self, context: Context) -> list[Parameter]:
        """Declare one step into each period after the first."""
        design, time_axis = self.schema.design, self.schema.time_axis
        periods = plain(time_axis.labels(np.array(self.steps) + 1)).tolist()
        spread = _TYPICAL_YEAR / np.sqrt(time_axis.per_year)

        def declare(block: str, dim: str, labels: list[object], part: str) -> list[Parameter]:
            term = block.removesuffix("_step")
            return normal_block(context.choose, term, block, dim, labels, part, spread)

        declared = declare(self.blocks[0], f"{CALENDAR}_period", periods, "walk")
        if design.lines:
            declared += declare(self.blocks[1], "line_period", design.by_line(periods), "line_walk")
        return declared

    def first_steps(self, values: Values, unseen: Unseen, block: str, number: int) -> Array:
        """So many steps of a block as (draw, line, step): the learned ones, then unseen ones."""
        lines = 1 if block == self.blocks[0] else self.schema.design.line_count
        learned = values[block].reshape(len(values[block]), lines, -1)[..., :number]
        later = [self.unseen_step(unseen, block, step) for step in range(learned.shape[2], number)]
        return np.dstack([learned, *later])

    def unseen_step(self, unseen: Unseen, block: str, step: int) -> Array:
        """Draw one step of a block from its prior, as (draw, line)."""
        own = [f"{line} {step}" for line in range(self.schema.design.line_count)]
        labels = [step] if block == self.blocks[0] else own
        return np.column_stack([unseen(block, label) for label in labels])

    def levels(self, values: Values, unseen: Unseen, last: int) -> Array:
        """The log level of each period from the first to step `last`, as (line, period, draw)."""
        number = last - self.steps.start
        steps = sum(self.first_steps(values, unseen, each, max(number, 1)) for each in self.blocks)
        return cumulated(steps).transpose(1, 2, 0)[:, : number + 1]


def cumulated(steps: Tensor, xp: Tensor = np) -> Tensor:
    """The log level of each period, from the `steps` on the last axis. The first period's is 0."""
    return xp.cumsum(xp.concatenate([xp.zeros_like(steps[..., :1]), steps], axis=-1), axis=-1)
