"""The calendar walk: a Gaussian random walk in log λ that all entities share.

With lines, each line adds a walk of its own. The matrix is that of the rows' periods, times a
cumulative sum of the steps.
"""

from typing import Any

import numpy as np

from bayeshf.core.arrays import Array, Tensor
from bayeshf.data.panel.rows import Schema
from bayeshf.terms.base import Effects, line_name, normal_block
from bayeshf.terms.choices import Choices
from bayeshf.terms.parameters import Parameter
from bayeshf.terms.samples import Samples

CALENDAR = "calendar"
_TYPICAL_YEAR = 0.1


def parameters(schema: Schema, periods: list[Any], choose: Choices) -> list[Parameter]:
    """One step into each of the `periods`."""
    design, spread = schema.design, _TYPICAL_YEAR / np.sqrt(schema.time_axis.per_year)
    declared = normal_block(
        choose, CALENDAR, f"{CALENDAR}_step", f"{CALENDAR}_period", periods, "walk", spread
    )
    if design.lines:
        term, labels = f"{line_name(design)}_{CALENDAR}", design.by_line(periods)
        declared += normal_block(
            choose, term, f"{term}_step", "line_period", labels, "line_walk", spread
        )
    return declared


def levels(steps: Tensor, xp: Tensor = np) -> Tensor:
    """The log level of each period, from the `steps` on the last axis. The first period's is 0."""
    return xp.cumsum(xp.concatenate([xp.zeros_like(steps[..., :1]), steps], axis=-1), axis=-1)


class WalkDraws:
    """The walk in some `draws`, from the first fitted period on and into unseen ones.

    `names` are those of the steps that all lines share, and then of each line's own.
    """

    def __init__(self, draws: Samples, first_step: int) -> None:
        self.draws, self.first_step, feeds = draws, first_step, draws.parameter_map.feeds
        self.names = [*feeds["walk"], *feeds.get("line_walk", [])]

    def steps(self, name: str, number: int) -> Array:
        """The first steps as (draw, line, step): those that are learned, then fresh ones."""
        lines = 1 if name == self.names[0] else self.draws.parameter_map.lines
        learned = self.draws.values[name].reshape(len(self.draws), lines, -1)[..., :number]
        later = [self.fresh_step(name, step) for step in range(learned.shape[2], number)]
        return np.dstack([learned, *later])

    def fresh_step(self, name: str, step: int) -> Array:
        """As (draw, line)."""
        own = [f"{line} {step}" for line in range(self.draws.parameter_map.lines)]
        labels = [step] if name == self.names[0] else own
        return np.column_stack([self.draws.fresh(name, label) for label in labels])

    def levels(self, last: int) -> Array:
        """The log level of each period from the first to step `last`, as (line, period, draw)."""
        steps = sum(self.steps(name, max(last - self.first_step, 1)) for name in self.names)
        return levels(steps).transpose(1, 2, 0)[:, : last - self.first_step + 1]

    def effects(self, schema: Schema, span: range) -> list[Effects]:
        periods = schema.time_axis.labels(np.array(span)).rename(schema.roles.time)
        return [Effects(logs, periods) for logs in self.levels(span[-1])]
