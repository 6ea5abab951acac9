"""A run of events, laid out for the formulas."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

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
    named: Floats | None = None  # (policies, K, n)
    segments: Indices | None = None
    covariates: Floats | None = None  # (covariates, n)
    times: Floats | None = None  # in microseconds, NaN where unknown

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

    def of_metric(self, reward: int, covariates: list[int]) -> Self:
        """Give the block with one row of the rewards, and with some rows of the covariates."""
        block = copy.copy(self)
        block.rewards = self.rewards[reward]
        if self.covariates is not None:
            block.covariates = self.covariates[covariates]
        return block

    def without_context(self) -> Self:
        """Give the block without what serves the primary metric alone."""
        block = copy.copy(self)
        block.predictions = block.named = block.segments = None
        return block

    @cached_property
    def partial(self) -> NDArray[np.bool_]:
        """The steps that logged the chosen arm's propensity alone."""
        partial: NDArray[np.bool_] = np.logical_or.reduce(np.isnan(self.propensities))
        return partial

    @property
    def policies(self) -> Floats:
        return np.empty((0, *self.propensities.shape)) if self.named is None else self.named

    def per_arm(self, values: Floats) -> Floats:
        """Sum (n,) or (rows, n) values over each arm's pulls."""
        sums: Floats = values.dot(self.pulled.T)
        return sums
