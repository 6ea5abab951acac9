"""The reward join as a policy needs it: it learns at once, and its predictions are centred late."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import numpy as np

from .._base.times import Timestamp
from .._experiment import Experiment
from .._join import RewardJoin, check_id


class Means:
    def __init__(self, size: int) -> None:
        self.counts, self.means = np.zeros((2, size))

    def add(self, arm: int, reward: float) -> None:
        self.counts[arm] += 1
        self.means[arm] += (reward - self.means[arm]) / self.counts[arm]


class PullJoin(RewardJoin):
    def __init__(
        self,
        experiment: Experiment,
        learn: Callable[[str, float], None],
        reward_window: Any,
        default_reward: Any,
        max_pending: int,
    ) -> None:
        super().__init__(
            experiment,
            reward_window=reward_window,
            default_reward=default_reward,
            max_pending=max_pending,
        )
        self._learn = learn
        self._released = Means(len(experiment.arms))
        for position, row in enumerate(experiment.report().arms):
            self._released.counts[position] = row.pulls
            self._released.means[position] = row.sample_mean or 0.0

    def reward(
        self, id: str | int, reward: SupportsFloat, *, timestamp: Timestamp | None = None
    ) -> None:
        with self._lock:
            if self._matcher.knows(check_id(id)):
                super().reward(id, reward, timestamp=timestamp)
            else:  # every id comes from a pull, so this one's assignment is not still to come
                self._buffer.checker.reward(reward)
                self._counts.unmatched += 1

    def _settled(self, id: str, reward: float) -> None:
        self._learn(id, reward)

    def _release(self, row: bytes) -> None:
        # The means are added here, not at the pull, when no reward may have come back yet.
        values, size = np.frombuffer(row, "<f8").copy(), len(self._released.means)
        if len(values) > 2 + size:
            values[-size:] += self._released.means
            self._released.add(int(values[1]), values[0])
        super()._release(values.tobytes())
