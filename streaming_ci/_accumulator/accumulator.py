"""Everything that an experiment remembers of its events."""

from typing import Any, Self

import numpy as np

from .._base.limits import whole_number
from .._design import Design, own_rates
from .._events import Columns
from .block import Block
from .estimators import ESTIMATORS, Summary
from .propensity_monitor import PropensityMonitor
from .reward_totals import RewardTotals
from .saving import Saveable

# Arms times steps in a block, chosen so that its arrays stay in the processor's cache.
BLOCK_CELLS = 30_000
# Beyond this, OpenBLAS shares a dot product between threads, which costs more than it saves.
_MOST_STEPS = 10_000


class Accumulator(Saveable):
    """O(K) sums, or O(K²) where arms' scores are correlated. Not safe across threads."""

    SAVED = ("tally", "estimator", "monitor")

    def __init__(self, design: Design, predicted: bool = False) -> None:
        self.design = design
        self.predicted = predicted
        self.step = 0
        self.beyond_horizon = 0
        self.tally = RewardTotals(len(design.arms))
        self.estimator = ESTIMATORS[design.estimator](design, predicted)
        self.monitor = PropensityMonitor(design)

    def fold(self, events: Columns) -> None:
        """Take in valid events. Only a user's own rate can fail, and it does before any change."""
        design, arms, rewards, propensities, predictions = self.design, *events
        count = min(len(arms), design.horizon - self.step)
        rates = None
        if callable(design.weights):
            rates = own_rates(design.weights, self.step + 1, design.horizon, propensities[:count].T)
        self.beyond_horizon += len(arms) - count
        length = min(max(BLOCK_CELLS // len(design.arms), 32), _MOST_STEPS)
        for start in range(0, count, length):
            part = slice(start, min(start + length, count))
            block = Block(
                self.step + 1,
                arms[part],
                rewards[part],
                np.ascontiguousarray(propensities[part].T),
                None if predictions is None else np.ascontiguousarray(predictions[part].T),
                None if rates is None else np.ascontiguousarray(rates[:, part]),
            )
            self.estimator.fold(block, self.tally.fold(block))
            self.monitor.fold(block)
            self.step += len(block.arms)

    @property
    def done(self) -> bool:
        return self.step == self.design.horizon

    def summary(self, arm: int) -> Summary | None:
        return self.estimator.summary(arm, self.tally)

    def save(self) -> dict[str, Any]:
        progress = {"step": self.step, "beyond_horizon": self.beyond_horizon}
        return progress | {"predicted": self.predicted} | super().save()

    @classmethod
    def restore(cls, design: Design, saved: dict[str, Any]) -> Self:
        state = cls(design, bool(saved["predicted"]))
        state.load(saved)
        state.step = whole_number("step", saved["step"], 0, design.horizon)
        state.beyond_horizon = whole_number("beyond_horizon", saved["beyond_horizon"], 0, 2**63)
        if state.tally.pulls.sum() != state.step:
            raise ValueError("the arms' pulls do not add up to the step")
        return state
