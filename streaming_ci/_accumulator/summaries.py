"""What the intervals need to know of the sums."""

import math
from typing import NamedTuple, Self


class Summary(NamedTuple):
    """One estimate."""

    estimate: float
    variance: float
    freedom: float
    trials: float
    # False with fewer than two weighted rewards, or with rewards that are all equal.
    has_spread: bool
    leverage: float = 0.0  # the sum of the squared weights that its rewards carry
    borrowed: float = 0.0  # see `Side`


class Side(NamedTuple):
    """One arm of a comparison. A reward carries the weight w = h / (e Σh)."""

    level: float  # Q
    variance: float  # Σ w² (Y - m)²
    leverage: float  # Σ w²
    freedom: float
    # The variance by all arms' rewards. Only policies and ratios have it.
    borrowed: float = 0.0


class Overlap(NamedTuple):
    """For the anytime interval of two arms that are weighted by their overlap g."""

    total: float = 0.0  # Σ g
    centre: float = 0.0  # the difference, weighted by g itself
    residual_squares: float = 0.0  # Σ ξ²

    def reversed(self) -> Self:
        return self._replace(centre=-self.centre)


class Running(NamedTuple):
    """For the anytime interval of a policy's average value so far, or of a difference of two."""

    steps: float
    centre: float
    surprise_squares: float
    moments: float  # the variance of the scores' sum, for rewards of variance 1
    # With bounds, and in ranges: the means of the two bounded scores, the variance process of each,
    # and the most that either can fall short in a step.
    ends: tuple[float, float]
    end_squares: tuple[float, float]
    scale: float
    is_single: bool

    def reversed(self) -> Self:
        ends, squares = (-self.ends[1], -self.ends[0]), self.end_squares[::-1]
        return self._replace(centre=-self.centre, ends=ends, end_squares=squares)


class Pair(NamedTuple):
    """One arm or policy minus another."""

    arm: Side
    baseline: Side
    anytime: Overlap | Running = Overlap()
    unspent: float = 0.0  # near 0 at the horizon only if both were in play to the end

    @property
    def estimate(self) -> float:
        return self.arm.level - self.baseline.level

    @property
    def stderr(self) -> float:
        return math.sqrt(self.arm.variance + self.baseline.variance)

    def reversed(self) -> Self:
        return self._replace(arm=self.baseline, baseline=self.arm, anytime=self.anytime.reversed())
