"""What the parts of the kernel share: the block they fold in and how their sums are saved."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

# Added to a denominator that is zero only where its numerator is.
TINY = 1e-300
_LONG_ROW = 2000


def row_sums(values: Floats) -> Floats:
    return values[:, 0] if values.shape[1] == 1 else np.add.reduce(values, axis=1)


def running(combine: np.ufunc, state: NDArray[Any], padded: NDArray[Any]) -> NDArray[Any]:
    """Move each of K sums or products in `state` past n terms, and give its value before each.

    `padded` is a spare cell and then the (K, n) terms. The result is the same memory, a cell back.
    """
    size = len(state)
    if len(padded) == size + 1:
        before = state[:, None].copy()
        combine(state, padded[1:], out=state)
        return before
    before, after = padded[:-1].reshape(size, -1), padded[1:].reshape(size, -1)
    after[:, 0] = combine(state, after[:, 0])
    _scan(combine, after)
    before[:, 0], state[:] = state, after[:, -1].copy()
    return before


def _scan(combine: np.ufunc, rows: NDArray[Any]) -> None:
    if rows.shape[1] < _LONG_ROW:
        combine.accumulate(rows, axis=1, out=rows)
        return
    # In NumPy's scan each step waits for the one before, so give it half as many.
    odd, even = rows[:, 1::2], rows[:, 2::2]
    combine(rows[:, :-1:2], odd, out=odd)
    _scan(combine, odd)
    combine(rows[:, 1:-1:2], even, out=even)


class Block:
    """n valid events in assignment order. Per-arm arrays are (K, n), so a scan runs along memory.

    A propensity that was not logged is NaN. `rates` holds the user's own allocation rates.
    """

    __slots__ = (
        "arms",
        "cells",
        "chosen",
        "first_step",
        "least",
        "predictions",
        "propensities",
        "pulled",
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
        self.first_step = first_step
        # Arithmetic on one number is ten times as fast as on an array of one.
        self.steps: Floats | float = (
            float(first_step) if n == 1 else np.arange(float(first_step), first_step + n)
        )
        self.arms = arms
        self.rewards = rewards
        self.propensities = propensities
        self.least: float = propensities.item(propensities.argmin())  # NaN if any is
        self.predictions = predictions
        self.rates = rates
        # Where each step's pulled arm sits in a flattened (K, n) array.
        self.cells: Indices = arms if n == 1 else arms * n + np.arange(n)
        self.chosen: Floats = propensities.take(self.cells)
        self.pulled: Floats = np.zeros(propensities.shape)  # 1 in those cells
        self.pulled.ravel()[self.cells] = 1.0

    def per_arm(self, values: Floats) -> Floats:
        """Sum (n,) or (rows, n) values over each arm's pulls."""
        sums: Floats = values.dot(self.pulled.T)
        return sums


class Saveable:
    """A part of the state. SAVED names its arrays and sub-parts, which are the stored format."""

    SAVED: ClassVar[tuple[str, ...]] = ()

    def save(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in self.SAVED}
        return {
            name: part.save() if isinstance(part, Saveable) else part.tolist()
            for name, part in parts.items()
            if part is not None
        }

    def load(self, saved: dict[str, Any]) -> None:
        for name in self.SAVED:
            part = getattr(self, name)
            if isinstance(part, Saveable):
                part.load(saved[name])
            elif part is not None:
                values = np.array(saved[name], dtype=np.float64)
                if values.shape != part.shape or not np.isfinite(values).all():
                    raise ValueError(f"{name} must be finite numbers of shape {part.shape}")
                part[...] = values
