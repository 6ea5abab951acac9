"""The paper's floor under a bandit's probabilities."""

import numpy as np

from .._base.arrays import TINY, Floats


def apply_floor(tentative: Floats, step: int, floor_decay: float) -> Floats:
    """Raise each probability (last axis) to (1/K) t^-α, and shrink the others to pay for it."""
    size = tentative.shape[-1]
    floor = step**-floor_decay / size
    above = np.maximum(tentative - floor, 0.0)
    spare = max(1.0 - size * floor, 0.0)
    floored: Floats = floor + above * (spare / (above.sum(axis=-1, keepdims=True) + TINY))
    return floored
