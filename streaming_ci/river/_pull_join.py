"""The reward join as a policy needs it: it learns at once, and its predictions are centred late."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.atomic import Writes
from .._base.ids import check_id
from .._base.limits import Label
from .._base.times import Timestamp
from .._decision import Standings, standings_of
from .._events import REWARD, GivenReward, PerArm
from .._experiment import Experiment
from .._join import RewardJoin
from ._means import Means


class PullJoin(RewardJoin):
    """The methods that change it are for a `changing` method of its policy to call."""

    learn: Callable[[str, float], None]  # gets each pull's id and its primary reward

    def __init__(self, experiment: Experiment, **settings: Any) -> None:
        super().__init__(experiment, **settings)
        design = self._buffer.design
        self._primary = design.measured.index(design.folded_metric)
        self._released = Means()
        for position, row in enumerate(experiment.report().arms):
            self._released.add(position, row.sample_mean or 0.0, row.pulls)

    def take_pull(
        self,
        id: str,
        arm: Label,
        propensities: PerArm,
        timestamp: Timestamp | None,
        extras: tuple[Any, ...],
        along: Writes,
    ) -> None:
        """Take in a pull, and make the writes `along` in the same step."""
        moment, assignment = self._assignment(arm, propensities, timestamp, *extras)
        self._matcher.assign(id, moment, assignment, along=along)
        self._pass(moment)

    def withdraw_pull(self, id: str, along: Writes) -> None:
        self._matcher.withdraw(id, along)

    def take_reward(self, id: str, reward: GivenReward, timestamp: Timestamp | None) -> None:
        key = check_id(id)
        if self._matcher.knows(key):
            self._reward(key, self._buffer.checker.packed(reward), timestamp)
        else:  # every id comes from a pull, so this one's assignment is not still to come
            self._buffer.checker.reward(reward)
            self._matcher.counts.unmatched += 1

    def standings(self) -> Standings:
        """Unlike `report`, this closes no window: the pull may be about to bring its own time."""
        return standings_of(*self._experiment._evidence.read())

    def _caught_up_copy(self) -> None:
        """Make none, since a copy has no policy to teach. Only an `advance` can be waiting here."""

    def _settled(self, id: str, reward: bytes) -> None:
        self.learn(id, REWARD.unpack_from(reward, REWARD.size * self._primary)[0])

    def _release(self, row: bytes, size: int, along: Writes = ()) -> None:
        # The means are added here, not at the pull, when no reward may have come back yet.
        if self._buffer.predicted:
            checker = self._buffer.checker
            values = np.frombuffer(checker.widened(row, True), "<f8").copy()
            arms = len(checker.design.arms)
            values[-arms:] += [self._released.mean(arm) for arm in range(arms)]
            pulled = int(values[len(checker.design.measured)])
            along += (self._released.adding(pulled, values[self._primary]),)
            row = values.tobytes()
        super()._release(row, len(row), along)
