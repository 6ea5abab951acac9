"""Confidence sequences: the intervals that hold at every look.

A `Boundary` is chosen once from the design, and gives every anytime interval of a metric. It works
on arrays of any shape, such as the pairs of one experiment, or the runs and the pairs of a plan.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._accumulator import Overlap, Pool, RewardTotals, Running
from .._base.arrays import Floats
from .._design import Design
from .boundaries import gamma_exponential_bound, normal_mixture_bound
from .results import Interval

# An asymptotic sequence trusts the sample variance from this many rewards on.
FEWEST_REWARDS = 10
# A comparison is tightest where Σg, or with bounds Σξ² in squared ranges, is this share of T/K.
# A larger second share would narrow the intervals for common clicks, and widen them for rare ones.
_TUNED_OVERLAP, _TUNED_SQUARES = 1 / 10, 1 / 320
_LARGEST_VARIANCE = 1 / 4  # of rewards in a range of width 1
_TABLE_POINTS = 120


class Ends(NamedTuple):
    """The ends of many intervals. Both are NaN where there is no interval."""

    lower: Floats
    upper: Floats

    @classmethod
    def where(cls, is_known: Any, lower: Floats, upper: Floats) -> Self:
        """Keep the known intervals. One of no width counts as absent."""
        exists = is_known & (lower < upper)
        return cls(np.where(exists, lower, np.nan), np.where(exists, upper, np.nan))

    def intervals(self) -> list[Interval]:
        return [
            Interval() if math.isnan(lower) else Interval(lower, upper)
            for lower, upper in zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        ]


class Boundary(ABC):
    """Turns running sums into anytime intervals with the error rate `alpha`.

    `pooled` is the variance of all arms' rewards, below which an estimated one may not fall. It is
    NaN while that is unknown.
    """

    name: ClassVar[str]  # the report's `anytime_method`

    def __init__(self, design: Design) -> None:
        arms = len(design.arms)
        # Each sequence is tuned from the design alone, to be tightest at about these amounts.
        self._losing_arm_pulls = _pulls_at_the_floor(design)
        self._even_arm_pulls = max(design.horizon / arms, 20.0)
        self._even_split_moments = max(design.horizon, 100) * arms

    @abstractmethod
    def arms(self, tally: RewardTotals, alpha: float) -> Ends:
        """Give the interval of each arm's mean, from its own rewards."""

    @abstractmethod
    def comparisons(self, sums: Overlap, pooled: Any, alpha: float) -> Ends:
        """Give the intervals of differences that are weighted by the arms' overlap."""

    @abstractmethod
    def policies(self, sums: Running, pooled: Any, alpha: float) -> Ends:
        """Give the intervals of policies' average values so far, or of their differences."""

    def intervals(
        self, sums: Sequence[Overlap | Running | None], pooled: float, alpha: float
    ) -> list[Interval]:
        """Give the interval of each, in one pass. They are all of one type, or None."""
        present = [each for each in sums if each is not None]
        if not present:
            return [Interval()] * len(sums)
        columns = np.array(present, np.float64).T
        if isinstance(present[0], Overlap):
            ends = self.comparisons(Overlap(*columns), pooled, alpha)
        else:
            ends = self.policies(Running(*columns), pooled, alpha)
        found = iter(ends.intervals())
        return [Interval() if each is None else next(found) for each in sums]


class NormalMixture(Boundary):
    """The asymptotic sequence, which takes the variance that the rewards have shown."""

    name = "asymptotic_normal_mixture"

    def arms(self, tally: RewardTotals, alpha: float) -> Ends:
        pulls = np.maximum(tally.pulls, 2.0)
        tuned_at = max(self._losing_arm_pulls, FEWEST_REWARDS)
        radius = self._radius(tally.spread / (pulls - 1.0), pulls, pulls, alpha, tuned_at)
        means = tally.means()
        return Ends.where(tally.pulls >= FEWEST_REWARDS, means - radius, means + radius)

    def comparisons(self, sums: Overlap, pooled: Any, alpha: float) -> Ends:
        total = _or_one(sums.total)
        variance = np.maximum(sums.residual_squares / total, pooled)
        tuned_at = _TUNED_OVERLAP * self._even_arm_pulls
        radius = self._radius(variance, total, total, alpha, tuned_at)
        return Ends.where(sums.total > 0.0, sums.centre - radius, sums.centre + radius)

    def policies(self, sums: Running, pooled: Any, alpha: float) -> Ends:
        variance = np.maximum(sums.surprise_squares / _or_one(sums.moments), pooled)
        radius = self._radius(variance, sums.moments, sums.steps, alpha, self._even_split_moments)
        is_known = (sums.steps >= FEWEST_REWARDS) & (sums.moments > 0.0)
        return Ends.where(is_known, sums.centre - radius, sums.centre + radius)

    @staticmethod
    def _radius(variance: Any, moments: Any, total: Any, alpha: float, tuned_at: float) -> Any:
        """Give the radius of a sum over `total`, where the sum has `moments` times `variance`."""
        return np.sqrt(variance) * normal_mixture_bound(moments, alpha, v_opt=tuned_at) / total


class GammaExponential(Boundary):
    """The exact sequence, for rewards with bounds.

    For policies it is the empirical-Bernstein sequence of Waudby-Smith, Wu, Ramdas,
    Karampatziakis and Mineiro (2022), which needs no floor under the probabilities.
    """

    name = "gamma_exponential"

    def __init__(self, design: Design, bound: Callable[..., Any] = gamma_exponential_bound) -> None:
        super().__init__(design)
        assert design.reward_bounds is not None
        self._low, self._high = design.reward_bounds
        self._width = self._high - self._low
        self._bound = bound

    def arms(self, tally: RewardTotals, alpha: float) -> Ends:
        width, is_pulled = self._width, tally.pulls > 0.0
        # Before an arm's first reward, the guess of it is the middle of the range.
        first_surprise = (tally.origins - (self._low + self._high) / 2.0) * is_pulled
        squares = (first_surprise / width) ** 2 + tally.surprise_squares / width / width
        tuned_at = _LARGEST_VARIANCE * self._losing_arm_pulls
        radius = width * self._radius(squares, _or_one(tally.pulls), alpha, tuned_at)
        means = tally.means()
        lower, upper = np.maximum(means - radius, self._low), np.minimum(means + radius, self._high)
        return Ends.where(is_pulled, lower, upper)

    def comparisons(self, sums: Overlap, pooled: Any, alpha: float) -> Ends:
        width, tuned_at = self._width, _TUNED_SQUARES * self._even_arm_pulls
        squares = sums.residual_squares / width / width
        radius = width * self._radius(squares, _or_one(sums.total), alpha, tuned_at)
        lower = np.maximum(sums.centre - radius, -width)
        upper = np.minimum(sums.centre + radius, width)
        return Ends.where(sums.total > 0.0, lower, upper)

    def policies(self, sums: Running, pooled: Any, alpha: float) -> Ends:
        tuned_at = _LARGEST_VARIANCE * self._even_split_moments
        squares = np.array((sums.low_squares, sums.high_squares))
        down, up = self._radius(squares, sums.steps, alpha, tuned_at, np.max(sums.scale))
        # In ranges, a value lies in [0, 1] and a difference in [-1, 1].
        least = np.where(sums.is_single, 0.0, -1.0)
        ends = np.clip((sums.low - down, sums.high + up), least, 1.0)
        # A few very large ratios can put the two scores' means in either order.
        lower, upper = self._low * sums.is_single + self._width * np.sort(ends, axis=0)
        return Ends.where(True, lower, upper)

    def _radius(
        self, squares: Any, total: Any, alpha: float, tuned_at: float, scale: float = 1.0
    ) -> Any:
        """Give the radius of a sum over `total`, in ranges, with half the error on each side."""
        return self._bound(squares, alpha / 2, v_opt=tuned_at, c=scale) / total


def boundary_for(design: Design, *, tabulated: bool = False) -> Boundary:
    """Choose the design's boundary.

    A `tabulated` one interpolates where it would solve an equation. That is slightly off, and
    fast enough for the millions of intervals in a plan.
    """
    if design.reward_bounds is None:
        return NormalMixture(design)
    if tabulated:
        return GammaExponential(design, _tabulated(gamma_exponential_bound, 10.0 * design.horizon))
    return GammaExponential(design)


def trusted_variance(pool: Pool | None) -> float:
    """Give the variance of all arms' rewards, or NaN while too few have shown it."""
    if pool is None or pool.freedom < FEWEST_REWARDS:
        return math.nan
    return pool.variance


def _tabulated(bound: Callable[..., Any], largest: float) -> Callable[..., Any]:
    grid = np.append(0.0, np.geomspace(1e-3, largest, _TABLE_POINTS))
    table = functools.cache(functools.partial(bound, grid))

    def interpolated(v: Any, alpha: float, **tuning: float) -> Any:
        return np.interp(v, grid, table(alpha, **tuning))

    return interpolated


def _or_one(divisor: Any) -> Any:
    """Stand in for a divisor of 0, whose interval is then dropped as unknown."""
    return np.where(divisor > 0.0, divisor, 1.0)


def _pulls_at_the_floor(design: Design) -> float:
    """About how often a losing arm is pulled: the integral of (1/K) t^-α up to the horizon."""
    power = 1.0 - design.floor_decay
    integral = math.expm1(power * math.log(design.horizon)) / power
    return max((1.0 + integral) / len(design.arms), 1.0)
