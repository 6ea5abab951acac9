"""Confidence sequences for values and contrasts: intervals that hold at every look."""

import math

from .._accumulator import Accumulator, RewardTotals
from .._design import Design
from .boundaries import gamma_exponential_bound, normal_mixture_bound
from .comparisons import is_compared, pair_sequence
from .policy_sequence import FEWEST_REWARDS, policy_sequence
from .results import Interval


def anytime_method(design: Design) -> str:
    return "asymptotic_normal_mixture" if design.reward_bounds is None else "gamma_exponential"


def value_sequence(state: Accumulator, policy: int | str, alpha: float) -> Interval:
    """Of an arm, or of a named policy. A ratio has one only for a difference."""
    if state.ratio is not None:
        return Interval()
    if isinstance(policy, int) and not state.design.contextual:
        return _own_rewards(state.design, state.tally, policy, alpha)
    assert state.policies is not None
    sums = state.policies.running(policy) if state.supports(policy) else None
    return Interval() if sums is None else policy_sequence(state.design, sums, state.pool(), alpha)


def _own_rewards(design: Design, tally: RewardTotals, arm: int, alpha: float) -> Interval:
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


def contrast_sequence(state: Accumulator, arm: int, baseline: int, alpha: float) -> Interval:
    """The union bound over the two arms, unless the contrast is a contextual comparison."""
    if is_compared(state, arm, baseline):
        return pair_sequence(state, state.pair(arm, baseline), alpha)
    own, base = (value_sequence(state, each, alpha / 2) for each in (arm, baseline))
    if own.lower is None or own.upper is None or base.lower is None or base.upper is None:
        return Interval()
    return Interval(own.lower - base.upper, own.upper - base.lower)


def _pulls_at_the_floor(design: Design) -> float:
    """About how often a losing arm is pulled: the integral of (1/K) t^-α up to the horizon."""
    power = 1.0 - design.floor_decay
    integral = math.expm1(power * math.log(design.horizon)) / power
    return max((1.0 + integral) / len(design.arms), 1.0)
