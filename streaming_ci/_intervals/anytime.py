"""Confidence sequences on each arm's own rewards: intervals that hold at every look."""

import math

from .._accumulator import RewardTotals
from .._design import Design
from .boundaries import gamma_exponential_bound, normal_mixture_bound
from .results import Interval

# The asymptotic sequence trusts the sample variance from this many rewards on.
FEWEST_REWARDS = 10


def anytime_method(design: Design) -> str:
    return "asymptotic_normal_mixture" if design.reward_bounds is None else "gamma_exponential"


def arm_sequence(design: Design, tally: RewardTotals, arm: int, alpha: float) -> Interval:
    pulls = tally.pulls.item(arm)
    if design.reward_bounds is None:
        if pulls < FEWEST_REWARDS or not tally.varies(arm):
            return Interval()
        low, high = -math.inf, math.inf
        tuned_at = max(_pulls_at_the_floor(design), FEWEST_REWARDS)
        deviation = math.sqrt(tally.spread.item(arm) / (pulls - 1))
        radius = deviation * normal_mixture_bound(pulls, alpha, v_opt=tuned_at) / pulls
    else:
        if not pulls:
            return Interval()
        low, high = design.reward_bounds
        width = high - low
        first_surprise = tally.origins.item(arm) - (low + high) / 2.0
        variance = (first_surprise / width) ** 2 + tally.surprise_squares.item(arm) / width / width
        # A quarter is the largest variance that rewards in a range of width 1 can have.
        tuned_at = _pulls_at_the_floor(design) / 4.0
        radius = width * gamma_exponential_bound(variance, alpha / 2, v_opt=tuned_at, c=1) / pulls
    mean = tally.mean(arm)
    lower, upper = max(mean - radius, low), min(mean + radius, high)
    return Interval(lower, upper) if lower < upper else Interval()


def contrast_sequence(
    design: Design, tally: RewardTotals, arm: int, baseline: int, alpha: float
) -> Interval:
    """The union bound over the two arms."""
    own, base = (arm_sequence(design, tally, each, alpha / 2) for each in (arm, baseline))
    if own.lower is None or own.upper is None or base.lower is None or base.upper is None:
        return Interval()
    return Interval(own.lower - base.upper, own.upper - base.lower)


def _pulls_at_the_floor(design: Design) -> float:
    """About how often a losing arm is pulled: the integral of (1/K) t^-α up to the horizon."""
    power = 1.0 - design.floor_decay
    integral = math.expm1(power * math.log(design.horizon)) / power
    return max((1.0 + integral) / len(design.arms), 1.0)
