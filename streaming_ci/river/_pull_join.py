"""The reward join as a policy needs it: it learns at once, and its predictions are centred late."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.times import Timestamp
from .._events import REWARD, GivenReward
from .._experiment import Experiment
from .._join import RewardJoin, check_id
from .._report import Standings, standings_of


class Means:
    """By the arm's position."""

    def __init__(self) -> None:
        self.counts: Counter[int] = Counter()
        self.means: defaultdict[int, float] = defaultdict(float)

    def add(self, arm: int, reward: float, times: int = 1) -> None:
        if times:
            self.counts[arm] += times
            self.means[arm] += (reward - self.means[arm]) * (times / self.counts[arm])


class PullJoin(RewardJoin):
    learn: Callable[[str, float], None]  # gets each pull's id and its primary reward

    def __init__(self, experiment: Experiment, **settings: Any) -> None:
        super().__init__(experiment, **settings)
        design = self._buffer.design
        self._primary = design.measured.index(design.folded_metric)
        self._released = Means()
        for position, row in enumerate(experiment.report().arms):
            self._released.add(position, row.sample_mean or 0.0, row.pulls)

    def reward(
        self, id: str | int, reward: GivenReward, *, timestamp: Timestamp | None = None
    ) -> None:
        with self._lock:
            if self._matcher.knows(check_id(id)):
                super().reward(id, reward, timestamp=timestamp)
            else:  # every id comes from a pull, so this one's assignment is not still to come
                self._buffer.checker.reward(reward)
                self._matcher.counts.unmatched += 1

    def standings(self) -> Standings:
        """Unlike `report`, this closes no window: the pull may be about to bring its own time."""
        return standings_of(*self._experiment._evidence.read())

    def _settled(self, id: str, reward: bytes) -> None:
        self.learn(id, REWARD.unpack_from(reward, REWARD.size * self._primary)[0])

    def _release(self, row: bytes, size: int) -> None:
        # The means are added here, not at the pull, when no reward may have come back yet.
        if self._buffer.predicted:
            checker = self._buffer.checker
            values = np.frombuffer(checker.widened(row, True), "<f8").copy()
            arms = len(checker.design.arms)
            values[-arms:] += [self._released.means[arm] for arm in range(arms)]
            self._released.add(int(values[len(checker.design.measured)]), values[self._primary])
            row = values.tobytes()
        super()._release(row, len(row))
