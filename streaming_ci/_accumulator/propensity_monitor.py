"""Running checks on the logged propensities."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Floats
from .._design import Design
from .block import Block
from .saving import Saveable
from .scans import row_sums


class PropensityMonitor(Saveable):
    """Pulls against their probabilities, and probabilities against the floor."""

    SAVED = ("unchecked_pulls", "expected_pulls", "pull_variance", "steps_below_floor", "steps_out")

    def __init__(self, design: Design) -> None:
        self.design = design
        size = len(design.arms)
        self.unchecked_pulls = np.zeros(size)  # on steps that logged the chosen arm alone
        self.expected_pulls = np.zeros(size)  # Σ e
        self.pull_variance = np.zeros(size)  # Σ e (1 - e)
        self.steps_below_floor = np.zeros(size)  # but above 0
        self.steps_out = np.zeros(size)  # at 0, since the arm first came into play

    def fold(self, block: Block) -> None:
        propensities = at_most = block.propensities
        if self.design.chosen_suffices:
            unlogged = np.isnan(propensities)
            at_most = np.where(unlogged, 1.0 - block.chosen, propensities)
            partial = np.add.reduce(unlogged) > 0
            self.unchecked_pulls += block.per_arm(partial * 1.0)
            propensities = propensities[:, ~partial]
        # The floor only falls, so most blocks are cleared by their first step.
        if not block.least >= self._lowest_allowed(block.first_step):
            in_play = at_most > 0.0
            too_low = in_play & (at_most < self._lowest_allowed(block.steps))
            self.steps_below_floor += too_low.sum(axis=1)
            entered = np.logical_or.accumulate(in_play, axis=1) | self.has_entered()[:, None]
            self.steps_out += (entered & ~in_play).sum(axis=1)
        expected = row_sums(propensities)
        self.expected_pulls += expected
        self.pull_variance += expected - np.vecdot(propensities, propensities)

    def has_entered(self) -> NDArray[np.bool_]:
        """Whether each arm was ever in play, as is assumed if only the chosen one is logged."""
        return (self.expected_pulls > 0.0) | self.unchecked_pulls.any()

    def load(self, saved: dict[str, Any]) -> None:
        super().load({"steps_out": self.steps_out} | saved)  # format 1 counts them as below

    def _lowest_allowed(self, steps: Floats | float) -> Floats | float:
        return 0.1 / len(self.design.arms) * steps**-self.design.floor_decay
