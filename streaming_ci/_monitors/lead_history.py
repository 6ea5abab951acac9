"""The pairs' sums at a few earlier steps, which set the last quarter of the events apart."""

import bisect
import functools
from typing import NamedTuple, Self

import numpy as np

from .._accumulator import PairIndex, Saveable, WeightedSum
from .._base.arrays import Floats
from .._design import Design
from .._metrics import MetricSums

# The steps of the notes are counted back from the horizon, with this many for each last quarter.
_NOTES_IN_A_QUARTER = 3
_FEWEST_STEPS = 100  # for each arm, before the first note


class Periods(NamedTuple):
    """One arm minus another, over the first three quarters of the events and over the last."""

    earlier: WeightedSum
    later: WeightedSum


class LeadHistory(Saveable):
    """Takes a note at fixed steps, so that no result depends on how events were cut into calls."""

    SAVED = ("steps", "sums")

    def __init__(self, design: Design) -> None:
        self._index = PairIndex(design)
        self.schedule = _schedule(design.horizon, _FEWEST_STEPS * len(design.arms))
        self.steps = np.zeros(_NOTES_IN_A_QUARTER + 1)  # of the latest notes, the oldest first
        self.sums = np.zeros((len(self.steps), len(self._index.columns), len(WeightedSum._fields)))

    def due(self, step: int, last: int) -> tuple[int, ...]:
        """Give the steps after `step` whose notes will still be needed at the `last`."""
        end = bisect.bisect_right(self.schedule, last)
        start = max(bisect.bisect_right(self.schedule, step), end - len(self.steps))
        return self.schedule[start:end]

    def note(self, metric: MetricSums) -> None:
        if metric.compared is None:
            return
        self.steps[:] = *self.steps[1:], metric.step
        self.sums[:] = np.roll(self.sums, -1, axis=0)
        for (baseline, arm), column in self._index.columns.items():
            pair = metric.pair(arm, baseline)
            anytime = None if pair is None else pair.anytime
            self.sums[-1, column] = 0.0 if anytime is None else anytime.weighted_sum()

    def periods(self, arm: int, baseline: int) -> Periods | None:
        """Give them as of the latest note, or None if the pair is not kept."""
        if not self._index.has(arm, baseline):
            return None
        first, latest = self._oriented(arm, baseline)[[0, -1]]
        return Periods(WeightedSum(*first.tolist()), WeightedSum(*(latest - first).tolist()))

    def carry_on(self, earlier: Self) -> None:
        self.steps[:] = earlier.steps
        for (baseline, arm), column in self._index.columns.items():
            if earlier._index.has(arm, baseline):
                self.sums[:, column] = earlier._oriented(arm, baseline)

    def _oriented(self, arm: int, baseline: int) -> Floats:
        is_as_noted, column = self._index.place(arm, baseline)
        sums: Floats = self.sums[:, column] * (1.0, 1.0 if is_as_noted else -1.0, 1.0)
        return sums


@functools.lru_cache(maxsize=64)
def _schedule(horizon: int, first: int) -> tuple[int, ...]:
    steps: list[int] = []
    while (step := round(horizon * 0.75 ** (len(steps) / _NOTES_IN_A_QUARTER))) >= first:
        steps.append(step)
    return tuple(reversed(steps))
