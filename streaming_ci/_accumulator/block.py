"""A run of events, laid out for the formulas."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Floats, Indices


@dataclass
class Block:
    """n valid events in assignment order. Per-arm arrays are (K, n), so scans run along memory."""

    first_step: int
    arms: Indices
    rewards: Floats
    propensities: Floats  # NaN where not logged
    predictions: Floats | None = None
    rates: Floats | None = None  # the user's own allocation rates

    def __post_init__(self) -> None:
        n, first = len(self.arms), float(self.first_step)
        # Arithmetic on one number is ten times as fast as on an array of one.
        self.steps: Floats | float = first if n == 1 else np.arange(first, first + n)
        self.least: float = self.propensities.item(self.propensities.argmin())  # NaN if any is
        # Where each step's pulled arm sits in a flattened (K, n) array.
        self.cells: Indices = self.arms if n == 1 else self.arms * n + np.arange(n)
        self.chosen: Floats = self.propensities.take(self.cells)
        self.pulled: Floats = np.zeros(self.propensities.shape)  # 1 in those cells
        self.pulled.ravel()[self.cells] = 1.0

    def per_arm(self, values: Floats) -> Floats:
        """Sum (n,) or (rows, n) values over each arm's pulls."""
        sums: Floats = values.dot(self.pulled.T)
        return sums
