"""Everything that an experiment remembers of its events."""

from typing import Any, Self

import numpy as np

from .._base.limits import whole_number
from .._design import Design, own_rates
from .._events import Columns
from .block import Block
from .estimators import ESTIMATORS, Summary
from .pairs import Pair, PairSums
from .pooled_rewards import Pool, PooledRewards
from .propensity_monitor import PropensityMonitor
from .reward_totals import RewardTotals
from .saving import Saveable

FORMAT = 2

# Rows times steps in a block, chosen so that its arrays stay in the processor's cache.
BLOCK_CELLS = 30_000
# Beyond this, OpenBLAS shares a dot product between threads, which costs more than it saves.
_MOST_STEPS = 10_000


class Accumulator(Saveable):
    """O(K) sums, or O(K²) where arms' scores are correlated. Not safe across threads.

    One that began in format 1 lacks the sums that came later, and keeps the rules that it had.
    """

    SAVED = ("tally", "estimator", "monitor", "pooled", "pairs")

    def __init__(self, design: Design, predicted: bool = False, began_in: int = FORMAT) -> None:
        self.design = design
        self.predicted = predicted
        self.step = 0
        self.beyond_horizon = 0
        self.tally = RewardTotals(len(design.arms))
        self.estimator = ESTIMATORS[design.estimator](design, predicted)
        self.monitor = PropensityMonitor(design)
        self.began_in = began_in
        self.pooled = PooledRewards() if began_in > 1 else None
        self.pairs = PairSums(design) if began_in > 1 and design.takes("comparisons") else None
        self.estimator.pairs = self.pairs
        self._pool: tuple[int, Pool | None] = 0, None

    def fold(self, events: Columns) -> None:
        """Take in valid events. Only a user's own rate can fail, and it does before any change."""
        design, arms, rewards, propensities, predictions = self.design, *events
        count = min(len(arms), design.horizon - self.step)
        rates = None
        if callable(design.weights):
            rates = own_rates(design.weights, self.step + 1, design.horizon, propensities[:count].T)
        self.beyond_horizon += len(arms) - count
        rows = max(len(design.arms), 0 if self.pairs is None else len(self.pairs.columns))
        length = min(max(BLOCK_CELLS // rows, 32), _MOST_STEPS)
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
            if self.pooled is not None:
                self.pooled.fold(block)
            self.step += len(block.arms)

    @property
    def done(self) -> bool:
        return self.step == self.design.horizon

    def summary(self, arm: int) -> Summary | None:
        return self.estimator.summary(arm, self.tally)

    def pool(self) -> Pool | None:
        if self.pooled is not None and self._pool[0] != self.step:  # every row of a report asks
            self._pool = self.step, self.pooled.pool(self.tally, self.predicted)
        return self._pool[1]

    def pair(self, arm: int, baseline: int) -> Pair | None:
        return None if self.pairs is None else self.pairs.pair(arm, baseline, self.tally.origins)

    def save(self) -> dict[str, Any]:
        progress = {"step": self.step, "beyond_horizon": self.beyond_horizon}
        return progress | {"predicted": self.predicted, "began_in": self.began_in} | super().save()

    @classmethod
    def restore(cls, design: Design, saved: dict[str, Any], version: int) -> Self:
        began_in = 1 if version == 1 else whole_number("began_in", saved["began_in"], 1, version)
        state = cls(design, bool(saved["predicted"]), began_in)
        state.load(saved)
        state.step = whole_number("step", saved["step"], 0, design.horizon)
        state.beyond_horizon = whole_number("beyond_horizon", saved["beyond_horizon"], 0, 2**63)
        if state.tally.pulls.sum() != state.step:
            raise ValueError("the arms' pulls do not add up to the step")
        return state
