"""Each segment's own plug-in and spread, so that big spenders widen no other segment's interval."""

from typing import Any, Self

import numpy as np

from .._base.arrays import Floats, Indices
from .block import Block
from .group_moments import GroupMoments
from .pooled_rewards import Pool
from .reward_totals import Past
from .saving import Saveable


class SegmentPlugIns(Saveable):
    """An arm's plug-in is the mean of its earlier rewards in the event's segment.

    With covariates or predictions there is a second candidate: the experiment's plug-in, plus the
    mean of its earlier errors for that arm and segment. Each step takes the candidate that has
    done better in its segment so far, since a slope that suits the whole may not suit a part.
    """

    SAVED = ("moments", "gains")

    def __init__(self, arms: int, is_adjusted: bool) -> None:
        self._is_adjusted = is_adjusted
        self.moments = GroupMoments(arms, 2)  # of the reward, and of the plug-in's error
        self.gains = np.zeros(0)  # how much less squared error the second candidate has had

    def fold(self, block: Block, past: Past) -> Floats:
        """Give the (K, n) plug-ins. One is NaN until its arm has a reward in that segment."""
        assert block.segments is not None
        self._grow(max(int(block.segments.max()) + 1, 1))
        segments, moments = block.segments, self.moments
        pulled = block.pulled * (segments >= 0)
        pulls = _sums_before(pulled, segments, moments.counts)
        pulls[:, segments < 0] = 0.0

        def means_before(term: int, values: Floats) -> Floats:
            totals = moments.counts * moments.means[..., term]
            totals = _sums_before(pulled * values, segments, totals)
            return np.where(pulls > 0.0, totals / np.maximum(pulls, 1.0), np.nan)

        plug_ins, errors = means_before(0, block.rewards), block.rewards
        if self._is_adjusted:
            whole = block.predictions
            if whole is None:
                whole = past.means + past.origins[:, None]
            errors = block.rewards - whole.take(block.cells)
            plug_ins = self._better(block, plug_ins, whole + means_before(1, errors))
        moments.add(block.arms, np.array((block.rewards, errors)), segments)
        return plug_ins

    def pool(self, segment: int) -> Pool | None:
        """Give the spread of all arms' rewards in one segment."""
        sample = self.moments.sample(segment)
        return sample.pool(float(sample.products.sum(axis=0).diagonal().min()))

    def load(self, saved: dict[str, Any]) -> None:
        self._grow(len(saved["gains"]))
        super().load(saved)

    def carry_on(self, earlier: Self) -> None:
        self._grow(len(earlier.gains))
        super().carry_on(earlier)

    def _better(self, block: Block, own: Floats, adjusted: Floats) -> Floats:
        assert block.segments is not None
        own_errors = block.rewards - own.take(block.cells)
        adjusted_errors = block.rewards - adjusted.take(block.cells)
        gains = np.nan_to_num(own_errors**2 - adjusted_errors**2)
        so_far = _sums_before(gains[None], block.segments, self.gains[:, None])
        self.gains += np.bincount(block.segments.clip(0), gains, len(self.gains))
        return np.where(so_far > 0.0, adjusted, own)

    def _grow(self, segments: int) -> None:
        self.moments.grow(segments)
        self.gains = np.pad(self.gains, (0, max(segments - len(self.gains), 0)))


def _sums_before(values: Floats, segments: Indices, earlier: Floats) -> Floats:
    """Sum each row of (rows, n) values over the earlier steps of each step's segment.

    `earlier` has the (segments, rows) sums from before the block.
    """
    sums = earlier[segments].T
    for segment in np.unique(segments):
        steps = np.flatnonzero(segments == segment)
        sums[:, steps[1:]] += values[:, steps[:-1]].cumsum(axis=1)
    return sums
