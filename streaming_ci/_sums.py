"""What the parts of the kernel share: the block they fold in and how their sums are saved."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# Added to a denominator that is zero only where its numerator is.
TINY = 1e-300


class Block:
    """n valid events in assignment order. Per-arm arrays are (K, n), so a scan runs along memory.

    A propensity that was not logged is NaN. `rates` holds the user's own allocation rates.
    """

    __slots__ = (
        "arms",
        "cells",
        "chosen",
        "predictions",
        "propensities",
        "rates",
        "rewards",
        "steps",
    )

    def __init__(
        self,
        first_step: int,
        arms: Indices,
        rewards: Floats,
        propensities: Floats,
        predictions: Floats | None = None,
        rates: Floats | None = None,
    ) -> None:
        n = len(arms)
        self.steps: Floats = np.arange(first_step, first_step + n, dtype=np.float64)
        self.arms = arms
        self.rewards = rewards
        self.propensities = propensities
        self.predictions = predictions
        self.rates = rates
        # Where each step's pulled arm sits in a flattened (K, n) array.
        self.cells: Indices = arms * n + np.arange(n)
        self.chosen: Floats = propensities.take(self.cells)

    def per_arm(self, values: Floats) -> Floats:
        """Sum one value per step over each arm's pulls."""
        return np.bincount(self.arms, values, len(self.propensities))  # type: ignore[return-value]


class Sums:
    """A part of the state. SAVED names its arrays and sub-parts, which are the stored format."""

    SAVED: ClassVar[tuple[str, ...]] = ()

    def save(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in self.SAVED}
        return {
            name: part.save() if isinstance(part, Sums) else part.tolist()
            for name, part in parts.items()
            if part is not None
        }

    def load(self, saved: dict[str, Any]) -> None:
        for name in self.SAVED:
            part = getattr(self, name)
            if isinstance(part, Sums):
                part.load(saved[name])
            elif part is not None:
                values = np.array(saved[name], dtype=np.float64)
                if values.shape != part.shape or not np.isfinite(values).all():
                    raise ValueError(f"{name} must be finite numbers of shape {part.shape}")
                part[...] = values
