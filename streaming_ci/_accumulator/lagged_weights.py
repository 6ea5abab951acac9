"""Weights that go by earlier steps alone, and so cannot select on the unit.

They follow Zhan, Hadad, Hirshberg and Athey (2021), with a variance proxy that a stream can keep.
"""

import numpy as np

from .._base.arrays import Floats
from .saving import Saveable

# Of the exponentially weighted mean. The chosen arm's probability alone is a noisier guide.
SPAN, CHOSEN_ONLY_SPAN = 100, 500


class LaggedWeights(Saveable):
    """h = 1 / sqrt(v), with v a fading mean of a row's earlier second moments, and at least 1."""

    SAVED = ("sums",)

    def __init__(self, size: int, chosen_only: bool) -> None:
        self._kept = 1.0 - 2.0 / (1 + (CHOSEN_ONLY_SPAN if chosen_only else SPAN))
        self.sums = np.zeros((2, size))  # the moments and the steps, both fading

    def weights(self, second_moments: Floats, in_play: Floats) -> Floats:
        """Of a block, which is short enough that the growth below cannot overflow."""
        growth = self._kept ** -np.arange(1.0, in_play.shape[1] + 1.0)
        terms = np.empty((2, len(in_play), len(growth) + 1))
        terms[:, :, 0] = self.sums
        terms[1, :, 1:] = in_play * growth
        terms[0, :, 1:] = terms[1, :, 1:] * second_moments
        moments, steps = terms.cumsum(axis=2, out=terms)[:, :, :-1]
        self.sums[...] = terms[:, :, -1] / growth[-1]
        # A row that has been out of play for long starts afresh.
        known = steps > 1e-100 * growth
        weights: Floats = np.sqrt(steps / np.where(known, np.maximum(moments, steps), np.inf))
        return weights * in_play

    def lately_out(self, row: int, step: int) -> float:
        """The share of the recent steps at which the row was out of play."""
        return 1.0 - self.sums.item(1, row) * (1.0 - self._kept) / (1.0 - self._kept**step)
