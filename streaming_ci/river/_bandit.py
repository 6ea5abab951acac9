"""A river policy as the strategy that arms are drawn by."""

from typing import Any

import numpy as np

from .._design import apply_floor
from .._state import Buffer
from ._drawing import InPlay, Vector
from ._faults import Faults
from ._means import Means
from ._probabilities import Features, learns_successes, teach, tentative


class Bandit:
    """Puts the floor under a policy's probabilities, and teaches it rewards as gains."""

    def __init__(
        self,
        policy: Any,
        buffer: Buffer,
        rewards: Means,
        faults: Faults,
        refresh_every: int,
        draws: int,
    ) -> None:
        self._policy = policy
        self._buffer = buffer
        self._rewards = rewards
        self._faults = faults
        self._refresh_every = refresh_every
        self._draws = draws

    def vector(
        self, in_play: InPlay, pulls: int, features: Features | None, last: list[float]
    ) -> Vector:
        design = self._buffer.design
        until = pulls + self._refresh_every
        arms = [design.arms[arm] for arm in in_play]
        fewest_rewards = min(map(self._rewards.count, in_play))
        try:
            shares = tentative(self._policy, arms, self._draws, fewest_rewards, features)
            if not np.isfinite(shares).all():
                raise ArithmeticError("its probabilities are not finite")
        except Exception as error:
            self._faults.survive(error, "the policy", "its last probabilities stay in use")
            return Vector(until, last)
        return Vector(until, apply_floor(shares, pulls + 1, design.floor_decay).tolist())

    def teach(self, position: int, reward: float, features: Features | None) -> None:
        design = self._buffer.design
        gain = reward
        if design.goal == "minimize":
            gain = sum(design.reward_bounds or (0, 1)) - reward
        if gain not in (0, 1) and learns_successes(self._policy):
            self._faults.warn(
                "river's Beta takes every reward but 0 as a success, so this policy learns nothing "
                "from their sizes; give it proba.Gaussian(), or rewards of 0 and 1",
                kind="successes",
            )
        try:
            teach(self._policy, list(design.arms), position, gain, features)
        except Exception as error:
            self._faults.survive(error, "the policy", "it did not learn from a reward")
