"""An arm's value and the paper's contrast, with their intervals and p-values at the horizon."""

import math

from .._accumulator import Accumulator, Pool, Summary
from .comparisons import compare, is_compared
from .margins import Proportion, difference, newcombe_p, pooled, quantile, two_sided, welch, widest
from .results import Contrast, Estimate

# Rewards are lopsided if their mean is within this share of an end of their range.
_LOPSIDED = 0.25


def interval_method(state: Accumulator) -> str:
    if state.design.interval != "auto":
        return state.design.interval
    is_plain = not (state.is_adjusted or state.ratio or state.design.contextual)
    proportions = state.design.method.wilson and is_plain
    return "wilson" if proportions and state.tally.binary() else "student"


def arm_estimate(state: Accumulator, arm: int) -> Estimate:
    return single(state.summary(arm), interval_method(state), state.design.level, _borrowed(state))


def policy_estimate(state: Accumulator, name: str) -> Estimate:
    assert state.policies is not None
    summary = state.policies.summary(name) if state.supports(name) else None
    return single(summary, "student", state.design.level, state.pool())


def single(
    summary: Summary | None, method: str, level: float, pool: Pool | None = None
) -> Estimate:
    if summary is None:
        return Estimate()
    value, stderr, intervals = summary.estimate, math.sqrt(summary.variance), []
    if proportion := _proportion(summary, method, pool):
        intervals.append(proportion.wilson(quantile(level)).ends)
    if method != "wilson" and summary.has_spread:
        radius = stderr * quantile(level, summary.freedom if method == "student" else math.inf)
        intervals.append((value - radius, value + radius))
    if pool is not None and summary.has_spread:
        radius = math.sqrt(summary.borrowed) * quantile(level)
        intervals.append((value - radius, value + radius))
    return Estimate(value, stderr, *widest(intervals))


def contrast(state: Accumulator, position: int, baseline_position: int) -> Contrast:
    if is_compared(state, position, baseline_position):
        found = compare(state, position, baseline_position)
        return Contrast(found.estimate, found.stderr, found.lower, found.upper, found.p_value)
    arm, baseline = state.summary(position), state.summary(baseline_position)
    if arm is None or baseline is None:
        return Contrast()
    method, level, pool = interval_method(state), state.design.level, _borrowed(state)
    covariance = state.estimator.covariance(position, baseline_position)
    value = arm.estimate - baseline.estimate
    stderr = math.sqrt(max(arm.variance + baseline.variance - 2.0 * covariance, 0.0))
    intervals, p_values = [], []
    own, base = _proportion(arm, method, pool), _proportion(baseline, method, pool)
    if own and base:
        intervals.append(difference(own.wilson(quantile(level)), base.wilson(quantile(level))))
        p_values += [newcombe_p(own, base)] if state.done else []
    if method != "wilson" and arm.has_spread and baseline.has_spread and stderr > 0:
        freedom = welch(arm, baseline) if method == "student" else math.inf
        radius = stderr * quantile(level, freedom)
        intervals.append((value - radius, value + radius))
        p_values.append(two_sided(abs(value) / stderr, freedom))
    lower, upper = widest(intervals)
    tested = state.done and lower is not None
    return Contrast(value, stderr, lower, upper, max(p_values) if tested else None)


def _borrowed(state: Accumulator) -> Pool | None:
    """All arms' spread, where the rewards are so lopsided that an arm's own is not enough."""
    if state.design.contextual and state.design.interval == "auto":
        return state.pool()  # any arm may be starved among some units
    lacks_wilson = state.tally.not_binary or state.adjustment
    pool = state.pool() if state.design.interval == "auto" and lacks_wilson else None
    if pool is None:
        return None
    nearest_end = min(pool.mean - pool.low, pool.high - pool.mean)
    return pool if nearest_end < _LOPSIDED * (pool.high - pool.low) else None


def _proportion(summary: Summary, method: str, pool: Pool | None) -> Proportion | None:
    if method == "wilson":
        return Proportion(summary.estimate, summary.trials)
    return pooled(summary.estimate, summary.leverage, pool) if summary.has_spread else None
