"""Metrics under a fixed split, whose estimates are the plain ones for as long as it lasts.

They keep the adaptive sums too. Those give the anytime intervals, and all the rest once the
experiment has gained a period or an arm, or has logged other probabilities than the split's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

from .._accumulator import Block, GroupMoments, Pair, Side, Summary
from .._design import Design
from .._intervals import Comparer, Estimate, single
from .mean import MeanSums
from .metric_sums import MetricSums, Setup
from .plain_estimates import PlainEstimates, plain_terms
from .ratio import RatioSums


class _Plain(MetricSums):
    """Goes before a kind of metric among the bases, and defers to it where it is not plain."""

    def __init__(self, design: Design, setup: Setup) -> None:
        super().__init__(design, setup)
        self._parts_count = len(design.primary_metric.parts)
        terms = self._parts_count + 2 * design.primary_covariate_count
        self.plain = GroupMoments(len(design.arms), terms, segments=1)
        self.plain_segments = GroupMoments(len(design.arms), terms) if design.segments else None
        self._estimates: dict[int | None, PlainEstimates] = {}  # by segment, until the next fold

    @property
    def is_plain(self) -> bool:
        return self.design.is_plain_test and not self.setup.monitor.off_split

    def fold(self, parts: Sequence[Block]) -> None:
        super().fold(parts)  # type: ignore[safe-super]
        block, terms = parts[0], plain_terms(list(parts), self.design.primary_covariate_count)
        self.plain.add(block.arms, terms)
        if self.plain_segments is not None:
            self.plain_segments.add(block.arms, terms, block.segments)
        self._estimates = {}

    def copy(self) -> Self:
        twin = super().copy()
        twin._estimates = {}
        return twin

    @property
    def method(self) -> tuple[str, str | None]:
        return ("sample_mean", "uniform") if self.is_plain else super().method

    def summary(self, arm: int) -> Summary | None:
        if not self.is_plain:
            return super().summary(arm)  # type: ignore[safe-super]
        return self._read().summary(arm)

    def pair(self, arm: int, baseline: int) -> Pair | None:
        weighted = super().pair(arm, baseline)  # type: ignore[safe-super]
        if not self.is_plain:
            return weighted
        return self._plain_pair(self._read(), arm, baseline, weighted)

    def traffic_saved(self) -> float | None:
        if self.is_plain and self.design.primary_covariate_count:
            return self._read().traffic_saved()
        return super().traffic_saved()

    def contrast_is_comparison(self, arm: int, baseline: int) -> bool:
        if self.is_plain:
            return self.is_compared(arm, baseline)
        return super().contrast_is_comparison(arm, baseline)

    def covariance(self, arm: int, other: int) -> float:
        return 0.0 if self.is_plain else super().covariance(arm, other)

    def _read(self, segment: int | None = None) -> PlainEstimates:
        if segment not in self._estimates:
            moments = self.plain if segment is None else self.plain_segments
            assert moments is not None
            sample = moments.sample(segment or 0)
            self._estimates[segment] = PlainEstimates(sample, self._parts_count)
        return self._estimates[segment]

    def _plain_pair(
        self, estimates: PlainEstimates, arm: int, baseline: int, weighted: Pair | None
    ) -> Pair | None:
        """Give the two plain estimates, with the anytime sums of the `weighted` pair."""
        first, second = estimates.side(arm), estimates.side(baseline)
        if first is None or second is None:
            return None
        anytime = None if weighted is None else weighted.anytime
        return Pair(first, second, anytime, 0.0, estimates.is_difference_skewed(arm, baseline))


class PlainMeanSums(_Plain, MeanSums):
    """Sample means or CUPED, with Welch's interval, in the whole and in each segment."""

    SAVED: ClassVar[tuple[str, ...]] = (*MeanSums.SAVED, "plain", "plain_segments")

    def estimates(self, arms: Sequence[int]) -> list[Estimate]:
        if not self.is_plain:
            return super().estimates(arms)
        plain, method, level = self._read(), self.interval_method, self.design.level
        pool = plain.pool() if self.design.interval == "auto" else None
        return [
            single(plain.summary(arm), method, level, pool if plain.is_mean_skewed(arm) else None)
            for arm in arms
        ]

    def comparer(self) -> Comparer:
        comparer = super().comparer()
        return replace(comparer, pool=self._read().pool()) if self.is_plain else comparer

    def segment_comparer(self, segment: int) -> Comparer:
        comparer = super().segment_comparer(segment)
        return replace(comparer, pool=self._read(segment).pool()) if self.is_plain else comparer

    def segment_pair(self, arm: int, baseline: int, segment: int) -> Pair | None:
        weighted = super().segment_pair(arm, baseline, segment)
        if not self.is_plain:
            return weighted
        return self._plain_pair(self._read(segment), arm, baseline, weighted)


class PlainRatioSums(_Plain, RatioSums):
    """The ratio of the sums, with the delta method's variance."""

    SAVED: ClassVar[tuple[str, ...]] = (*RatioSums.SAVED, "plain")

    def summary(self, arm: int) -> Summary | None:
        summary = super().summary(arm)
        if summary is None or not self.is_plain:
            return summary
        return summary._replace(has_spread=summary.has_spread and self._plain_spread() > 0.0)

    def pair(self, arm: int, baseline: int) -> Pair | None:
        pair = super().pair(arm, baseline)
        if pair is None or not self.is_plain:
            return pair
        sides = self._side(arm, pair.arm, pair), self._side(baseline, pair.baseline, pair)
        return pair._replace(arm=sides[0], baseline=sides[1])

    def _side(self, arm: int, side: Side, pair: Pair) -> Side:
        """Take its variance away while the spread is unknown, or add the pooled one if needed."""
        spread = self._plain_spread()
        if not spread:
            return side._replace(variance=0.0)
        if not pair.borrows_spread:
            return side
        leverage = side.leverage / self._read().denominators.item(arm)
        return side._replace(borrowed=self._pooled_variance(spread, leverage))

    def _plain_spread(self) -> float:
        return self._spread_of(self._read().squares)
