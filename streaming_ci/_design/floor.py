"""The paper's floor under a bandit's probabilities."""

import numpy as np

from .._base.arrays import TINY, Floats


def apply_floor(tentative: Floats, step: int, floor_decay: float) -> Floats:
    """Raise each probability (last axis) to (1/K) t^-α, and shrink the others to pay for it."""
    floor = step**-floor_decay / tentative.shape[-1]
    return over_floor(np.maximum(tentative - floor, 0.0), step, floor_decay)


def over_floor(weights: Floats, step: int, floor_decay: float) -> Floats:
    """Probabilities that give every arm (last axis) the floor, and share the rest by weight."""
    size = weights.shape[-1]
    floor = step**-floor_decay / size
    spare = max(1.0 - size * floor, 0.0)
    floored: Floats = floor + weights * (spare / (weights.sum(axis=-1, keepdims=True) + TINY))
    return floored
