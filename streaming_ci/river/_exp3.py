"""river's Exp3, kept from overflowing. Its weights are private, and only their ratios matter."""

from typing import Any

import numpy as np

from .._base.arrays import Floats
from .._base.limits import Label

_LEAST_WEIGHT = 1e-100  # beside the largest, so that an arm can come back
_LARGEST_EXPONENT = 600.0


def exp3_probabilities(policy: Any, arms: list[Label]) -> Floats:
    weights = np.array([policy._weights[arm] for arm in arms])
    mixed: Floats = (1.0 - policy.gamma) * weights / weights.sum() + policy.gamma / len(arms)
    return mixed


def teach_exp3(policy: Any, arms: list[Label], position: int, reward: float) -> None:
    # It divides the reward by the probability at its own last pull, and it has made none.
    chance = exp3_probabilities(policy, arms).item(position)
    least = policy.gamma * abs(reward) / len(arms) / _LARGEST_EXPONENT
    policy._probabilities[arms[position]] = max(chance, least)
    policy.update(arms[position], reward)
    largest = max(policy._weights.values())
    for arm, weight in policy._weights.items():
        policy._weights[arm] = max(weight / largest, _LEAST_WEIGHT)
