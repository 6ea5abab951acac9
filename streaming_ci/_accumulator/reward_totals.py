"""Each arm's own rewards, unweighted: the plug-in mean, and what sequences and warnings need."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .block import Block
from .formulas import plug_in
from .saving import Saveable
from .scans import totals_before


class Past(NamedTuple):
    """What was known before each step of a block. Rewards are measured from the arm's origin."""

    pulls: Floats  # (K, n)
    means: Floats  # (K, n), 0 before the first reward
    rewards: Floats  # (n,)
    surprises: Floats  # (n,), the reward minus its arm's mean so far
    origins: Floats  # (K,)
    # How far origins moved in this block; None once every arm had a reward before it.
    shift: Floats | None

    def residuals(self, block: Block) -> Floats:
        return self.rewards - self.means.take(block.cells)


class RewardTotals(Saveable):
    """Running sums of each arm's rewards, measured from its first so that large ones keep their
    digits. A surprise is a reward minus the mean of the arm's earlier ones; the first is 0.
    """

    SAVED = (
        "origins",
        "pulls",
        "totals",
        "spread",
        "surprises",
        "surprise_squares",
        "nonzero",
        "not_binary",
    )

    def __init__(self, size: int) -> None:
        self.origins, self.totals, self.pulls = np.zeros((3, size))
        # The spread is Σ (Y - mean)². With 0/1 rewards, `nonzero` counts the successes.
        self.surprises, self.surprise_squares, self.spread, self.nonzero = np.zeros((4, size))
        self.not_binary = np.zeros(())  # 1 once any reward is neither 0 nor 1
        self._all_pulled = False

    def fold(self, block: Block) -> Past:
        shift = None if self._all_pulled else self._place_origins(block)
        nonzero = (block.rewards != 0.0).astype(np.float64)
        if not self.not_binary and np.count_nonzero(block.rewards != nonzero):
            self.not_binary[...] = 1.0
        rewards = block.rewards - self.origins.take(block.arms)

        totals, pulls = totals_before(block, rewards, self.totals, self.pulls)
        means = plug_in(totals, pulls)

        surprises = rewards - means.take(block.cells)
        squares = surprises * surprises
        earlier = pulls.reshape(-1)[block.cells]
        welford = squares * earlier / (earlier + 1.0)
        added = block.per_arm(np.array((surprises, squares, welford, nonzero)))
        self.surprises += added[0]
        self.surprise_squares += added[1]
        self.spread += added[2]
        self.nonzero += added[3]
        return Past(pulls, means, rewards, surprises, self.origins, shift)

    def _place_origins(self, block: Block) -> Floats | None:
        waiting = self.pulls == 0
        if not waiting.any():
            self._all_pulled = True
            return None
        steps = np.flatnonzero(waiting.take(block.arms))
        arms, first = np.unique(block.arms[steps], return_index=True)
        shift = np.zeros(len(waiting))
        shift[arms] = block.rewards[steps[first]]
        self.origins += shift
        return shift

    def mean(self, arm: int) -> float:
        return self.origins.item(arm) + self.totals.item(arm) / self.pulls.item(arm)

    def means(self) -> Floats:
        """Give each arm's mean, or 0 while it has no reward."""
        return self.origins + self.totals / np.maximum(self.pulls, 1.0)

    def sums(self) -> Floats:
        return self.origins * self.pulls + self.totals

    def varies(self, arm: int) -> bool:
        return self.spread.item(arm) > 0

    def binary(self) -> bool:
        """Whether every reward is 0 or 1, and at least one is 1."""
        return not self.not_binary and bool(np.count_nonzero(self.nonzero))
