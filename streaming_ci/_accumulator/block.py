"""A run of events, laid out for the formulas."""

from dataclasses import dataclass, field

import numpy as np

from .._base.arrays import Floats, Indices


@dataclass(slots=True)
class Block:
    """n valid events in assignment order. Per-arm arrays are (K, n), so scans run along memory."""

    first_step: int
    arms: Indices
    rewards: Floats
    propensities: Floats  # NaN where not logged
    predictions: Floats | None = None
    rates: Floats | None = None  # the user's own allocation rates
    steps: Floats | float = field(init=False)
    least: float = field(init=False)  # the smallest propensity; NaN if any is
    cells: Indices = field(init=False)  # where each pulled arm sits in a flattened (K, n) array
    chosen: Floats = field(init=False)  # the propensities in those cells
    pulled: Floats = field(init=False)  # 1 in those cells, and 0 in the others

    def __post_init__(self) -> None:
        n, first = len(self.arms), float(self.first_step)
        # Arithmetic on one number is ten times as fast as on an array of one.
        self.steps = first if n == 1 else np.arange(first, first + n)
        self.least = self.propensities.item(self.propensities.argmin())
        self.cells = self.arms if n == 1 else self.arms * n + np.arange(n)
        self.chosen = self.propensities.take(self.cells)
        self.pulled = np.zeros(self.propensities.shape)
        self.pulled.ravel()[self.cells] = 1.0

    def per_arm(self, values: Floats) -> Floats:
        """Sum (n,) or (rows, n) values over each arm's pulls."""
        sums: Floats = values.dot(self.pulled.T)
        return sums
