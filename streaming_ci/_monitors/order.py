"""Traces of events that were sorted by arm or by reward, and so are not in assignment order."""

import numpy as np

from .._accumulator import Block, Saveable
from .._base.limits import MAX_REWARD

# A shorter run with tiny propensities is another mistake, which the test of the pulls finds.
_SHORTEST_RUN = 50


class ArmRuns(Saveable):
    """Keeps the long run of one arm that its own propensities make least likely.

    A run is its arm, its length and the logarithm of its chance.
    """

    SAVED = ("latest", "least_likely")

    def __init__(self) -> None:
        self.latest = np.array([-1.0, 0.0, 0.0])
        self.least_likely = np.zeros(3)

    def fold(self, block: Block) -> None:
        arms = block.arms
        edges = np.concatenate(([0], np.flatnonzero(arms[1:] != arms[:-1]) + 1, [len(arms)]))
        matters = np.diff(edges) >= _SHORTEST_RUN
        matters[[0, -1]] = True  # these may be parts of longer ones
        runs = np.array(
            [
                (arms[start], end - start, np.log(block.chosen[start:end]).sum())
                for start, end in zip(edges[:-1][matters], edges[1:][matters], strict=True)
            ]
        ).T
        if runs[0, 0] == self.latest[0]:
            runs[1:, 0] += self.latest[1:]
        self.latest[:] = runs[:, -1]
        chances = runs[2] * (runs[1] >= _SHORTEST_RUN)
        if chances.min() < self.least_likely[2]:
            self.least_likely[:] = runs[:, chances.argmin()]


class RewardOrder(Saveable):
    """Counts how each reward stands to the one before it."""

    SAVED = ("last", "range", "rises", "falls", "switches")

    def __init__(self) -> None:
        self.last = np.zeros(())
        self.range = np.array([MAX_REWARD, -MAX_REWARD])
        self.rises = np.zeros(())
        self.falls = np.zeros(())
        self.switches = np.zeros(())  # between a zero and any other reward

    def fold(self, block: Block) -> None:
        rewards = block.rewards if block.first_step == 1 else np.append(self.last, block.rewards)
        is_zero = rewards == 0.0
        self.rises += np.count_nonzero(rewards[1:] > rewards[:-1])
        self.falls += np.count_nonzero(rewards[1:] < rewards[:-1])
        self.switches += np.count_nonzero(is_zero[1:] != is_zero[:-1])
        self.last[...] = rewards[-1]
        self.range[:] = min(self.range[0], rewards.min()), max(self.range[1], rewards.max())
