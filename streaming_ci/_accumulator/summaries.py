"""What the intervals need to know of the sums."""

import math
from typing import Any, NamedTuple, Self

from .._base.arrays import Floats


class Scores(NamedTuple):
    """A block's AIPW terms, by arm and step, measured from each arm's origin."""

    plug_ins: Floats  # m
    scores: Floats  # Γ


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
    # The variance by all arms' rewards. 0 where the sums do not keep it.
    borrowed: float = 0.0


class WeightedSum(NamedTuple):
    """A difference as sums over the steps, from which those of an earlier step can be taken."""

    weight: float
    total: float  # the difference times that weight
    variance: float  # of the total


class Overlap(NamedTuple):
    """For the anytime interval of two arms that are weighted by their overlap g.

    Each field is a number, or for many pairs an array of any shape.
    """

    total: Any = 0.0  # Σ g
    centre: Any = 0.0  # the difference, weighted by g itself
    residual_squares: Any = 0.0  # Σ ξ²

    def reversed(self) -> Self:
        return self._replace(centre=-self.centre)

    def weighted_sum(self) -> WeightedSum:
        return WeightedSum(self.total, self.total * self.centre, self.residual_squares)


class Running(NamedTuple):
    """For the anytime interval of a policy's average value so far, or of a difference of two.

    Each field is a number, or for many policies an array of any shape.
    """

    steps: Any
    centre: Any
    surprise_squares: Any
    moments: Any  # the variance of the scores' sum, for rewards of variance 1
    # With bounds, and in ranges: the means of the two bounded scores, the variance process of each,
    # and the most that either can fall short in a step.
    low: Any
    high: Any
    low_squares: Any
    high_squares: Any
    scale: Any
    is_single: Any

    def reversed(self) -> Self:
        return self._replace(
            centre=-self.centre,
            low=-self.high,
            high=-self.low,
            low_squares=self.high_squares,
            high_squares=self.low_squares,
        )

    def weighted_sum(self) -> WeightedSum:
        return WeightedSum(self.steps, self.steps * self.centre, self.surprise_squares)


class Pair(NamedTuple):
    """One arm or policy minus another."""

    arm: Side
    baseline: Side
    anytime: Overlap | Running | None = None
    unspent: float = 0.0  # near 0 at the horizon only if both were in play to the end
    borrows_spread: bool = True  # its final interval is widened by the spread of all arms

    @property
    def estimate(self) -> float:
        return self.arm.level - self.baseline.level

    @property
    def stderr(self) -> float:
        return math.sqrt(self.arm.variance + self.baseline.variance)

    def reversed(self) -> Self:
        anytime = None if self.anytime is None else self.anytime.reversed()
        return self._replace(arm=self.baseline, baseline=self.arm, anytime=anytime)
