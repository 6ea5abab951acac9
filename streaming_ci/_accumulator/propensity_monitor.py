"""Running checks on the logged propensities."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Floats
from .._design import Design, follows
from .block import Block
from .saving import Saveable
from .scans import row_sums

# The chosen arm's probability alone shows only the least that a move can have been.
_JUMP, _LEAST_JUMP = 0.5, 0.4


class PropensityMonitor(Saveable):
    """Pulls against their probabilities, and probabilities against the floor and each other."""

    SAVED = (
        "unchecked_pulls",
        "expected_pulls",
        "pull_variance",
        "steps_below_floor",
        "steps_out",
        "returns",
        "jumps",
        "last",
        "off_split",
    )

    def __init__(self, design: Design) -> None:
        self.design = design
        size = len(design.arms)
        self.unchecked_pulls = np.zeros(size)  # on steps that logged the chosen arm alone
        self.expected_pulls = np.zeros(size)  # Σ e
        self.pull_variance = np.zeros(size)  # Σ e (1 - e)
        self.steps_below_floor = np.zeros(size)  # but above 0
        self.steps_out = np.zeros(size)  # at 0, since the arm first came into play
        self.returns = np.zeros(size)  # times that it came into play from 0
        self.jumps = np.zeros(())  # steps that moved some arm's probability by over a half
        self.last = np.zeros((2, size))  # the least and the most that each was at the last step
        self.off_split = np.zeros(())  # 1 once a step has not followed the split's first period

    def fold(self, block: Block) -> None:
        propensities = at_least = at_most = block.propensities
        jump: Any = _JUMP
        if self.design.chosen_suffices:
            jump = np.where(block.partial, _LEAST_JUMP, _JUMP)
            unlogged = np.isnan(propensities)
            at_least = np.where(unlogged, 0.0, propensities)
            at_most = np.where(unlogged, 1.0 - block.chosen, propensities)
            self.unchecked_pulls += block.per_arm(block.partial.astype(np.float64))
            propensities = propensities[:, ~block.partial]
        if self.design.split is not None and not self.off_split:
            extremes = np.array((at_least.min(axis=1), at_most.max(axis=1)))
            self.off_split[...] = not follows(extremes, self.design.split_table[0]).all()
        if block.first_step == 1:
            self.last[1] = 1.0
        if self.design.contextual is None:
            self._count_jumps(at_least, at_most, jump)
        elif self.design.contextual:
            out = np.column_stack((self.last[1], at_most)) == 0.0
            self.returns += (out[:, :-1] & ~out[:, 1:]).sum(axis=1)
        self.last[0], self.last[1] = at_least[:, -1], at_most[:, -1]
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

    def carry_on(self, earlier: Self) -> None:
        super().carry_on(earlier)
        if len(self.design.arms) > len(earlier.design.arms):
            self.off_split[...] = 1.0

    def has_entered(self) -> NDArray[np.bool_]:
        """Whether each arm was ever in play, as is assumed if only the chosen one is logged."""
        return (self.expected_pulls > 0.0) | self.unchecked_pulls.any()

    def _count_jumps(self, at_least: Floats, at_most: Floats, jump: Any) -> None:
        own, later = (jump, jump) if isinstance(jump, float) else (jump[0], jump[1:])
        first = np.maximum(at_least[:, 0] - self.last[1], self.last[0] - at_most[:, 0])
        self.jumps += first.item(first.argmax()) > own
        if at_least.shape[1] > 1:
            rises = at_least[:, 1:] - at_most[:, :-1] > later
            rises |= at_least[:, :-1] - at_most[:, 1:] > later
            self.jumps += np.count_nonzero(np.logical_or.reduce(rises))

    def _lowest_allowed(self, steps: Floats | float) -> Floats | float:
        design = self.design
        lowest = 0.1 / len(design.arms)
        if design.split is not None and not design.floor_decay:  # a split is its own floor
            lowest = min(lowest, design.split_table[design.split_table > 0.0].min())
        return lowest * steps**-design.floor_decay
