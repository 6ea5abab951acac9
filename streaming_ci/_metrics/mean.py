"""The usual metric: each arm's mean reward, by the design's estimator."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from .._accumulator import (
    ESTIMATORS,
    Block,
    Pair,
    PairIndex,
    PairSums,
    PolicySums,
    Pool,
    PooledRewards,
    RewardSums,
    SegmentPlugIns,
    Summary,
)
from .._design import Design
from .._intervals import Comparer, Interval, boundary_for, trusted_variance
from .metric_sums import MetricSums, Setup
from .policies import PolicyEstimates

# Rewards are lopsided if their mean is within this share of an end of their range.
_LOPSIDED = 0.25


class MeanSums(MetricSums):
    """O(K) sums for the arms' values, and those of the pairs, named policies and segments."""

    SAVED: ClassVar[tuple[str, ...]] = ("rewards", "pooled", "policies", "in_segments")
    STORED_UNDER: ClassVar[Mapping[str, str | None]] = {"rewards": None}

    def __init__(self, design: Design, setup: Setup) -> None:
        super().__init__(design, setup)
        self.boundary = boundary_for(design)
        self._is_adjusted = setup.predicted or design.primary_covariate_count > 0
        self.rewards = self._reward_sums()
        self.pooled = PooledRewards() if setup.features.comparisons else None
        self._compares_as_policies = self._needs_lagged_weights()
        if self._compares_as_policies or design.policies or design.segments:
            self.policies = PolicySums(design, setup.chosen_only)
        self.in_segments = None
        if design.segments and setup.features.segment_plug_ins:
            self.in_segments = SegmentPlugIns(len(design.arms), self._is_adjusted)

    def _reward_sums(self) -> RewardSums:
        design = self.design
        estimator = ESTIMATORS[design.estimator](design, self._is_adjusted)
        has_pairs = self.setup.features.comparisons and design.takes("comparisons")
        return RewardSums(design, estimator, PairSums(design) if has_pairs else None)

    def _needs_lagged_weights(self) -> bool:
        """Two arms' overlap takes both their probabilities, so without those they are policies."""
        setup = self.setup
        return setup.chosen_only and self.design.may_compare and setup.features.comparisons

    def fold(self, parts: Sequence[Block]) -> None:
        (block,) = parts
        folded = self.rewards.fold(block)
        in_segment = None if self.in_segments is None else self.in_segments.fold(block, folded.past)
        if self.policies is not None:
            self.policies.fold(block, folded.past, in_segment)
        if self.pooled is not None:
            self.pooled.fold(block)

    def summary(self, arm: int) -> Summary | None:
        return self.rewards.summary(arm)

    def pair(self, arm: int, baseline: int) -> Pair | None:
        if self._compares_as_policies:
            return PolicyEstimates(self).pair(arm, baseline)
        return None if self.rewards.pairs is None else self.rewards.pair(arm, baseline)

    def sample_mean(self, arm: int) -> float | None:
        tally = self.rewards.tally
        return tally.mean(arm) if tally.pulls.item(arm) else None

    @property
    def interval_method(self) -> str:
        if self.design.interval != "auto":
            return self.design.interval
        return "wilson" if self._estimates_proportions() else "student"

    def _estimates_proportions(self) -> bool:
        return self.design.method.wilson and not self._is_adjusted and self.is_binary

    def sequences(self, alpha: float) -> list[Interval]:
        return self.boundary.arms(self.rewards.tally, alpha).intervals()

    def pool(self) -> Pool | None:
        """Give the spread of all arms' rewards, or None until they show one."""
        if self.pooled is None:
            return None
        adjustment = self.rewards.adjustment
        errors = None if adjustment is None else adjustment.errors.item()
        return self.pooled.pool(self.rewards.tally, self.setup.predicted, errors)

    def borrowed_pool(self) -> Pool | None:
        """Give all arms' spread where the rewards are lopsided, and Wilson's does not serve."""
        lacks_wilson = self.rewards.tally.not_binary or self.rewards.adjustment is not None
        pool = self.pool() if self.design.interval == "auto" and lacks_wilson else None
        if pool is None:
            return None
        nearest_end = min(pool.mean - pool.low, pool.high - pool.mean)
        return pool if nearest_end < _LOPSIDED * (pool.high - pool.low) else None

    def traffic_saved(self) -> float | None:
        adjustment = self.rewards.adjustment
        plain = float(self.rewards.tally.surprise_squares.sum())
        if adjustment is None or not plain > 0.0:
            return None
        return 1.0 - adjustment.errors.item() / plain

    @property
    def compared(self) -> PairIndex | None:
        if self._compares_as_policies:
            assert self.policies is not None
            return self.policies.index
        return super().compared

    def comparer(self) -> Comparer:
        return self._comparer(self.pool())

    def segment_comparer(self, segment: int) -> Comparer:
        if self.in_segments is None:
            return self.comparer()
        return self._comparer(self.in_segments.pool(segment))

    def segment_pair(self, arm: int, baseline: int, segment: int) -> Pair | None:
        return PolicyEstimates(self).pair(arm, baseline, segment)

    def _comparer(self, pool: Pool | None) -> Comparer:
        return Comparer(self.design, self.boundary, pool, trusted_variance(pool), self.done)

    def contrast_is_comparison(self, arm: int, baseline: int) -> bool:
        """The paper's contrast is the difference of the two arms' own values."""
        return False

    def covariance(self, arm: int, other: int) -> float:
        assert self.rewards.estimator is not None
        return self.rewards.estimator.covariance(arm, other)

    @property
    def is_binary(self) -> bool:
        return self.rewards.tally.binary()
