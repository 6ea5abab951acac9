"""An arm's value and the paper's contrast, with their intervals and p-values at the horizon."""

import math

from .._accumulator import Pool, Summary
from .margins import Proportion, difference, newcombe_p, pooled, quantile, two_sided, welch, widest
from .results import Contrast, Estimate


def single(
    summary: Summary | None, method: str, level: float, pool: Pool | None = None
) -> Estimate:
    """Give one value's interval: by `method`, and widened by the `pool` if there is one."""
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


def contrast(
    arm: Summary,
    baseline: Summary,
    covariance: float,
    method: str,
    level: float,
    pool: Pool | None,
    is_final: bool,
) -> Contrast:
    """Give the paper's difference of two values, with a p-value if it is final."""
    value = arm.estimate - baseline.estimate
    stderr = math.sqrt(max(arm.variance + baseline.variance - 2.0 * covariance, 0.0))
    intervals, p_values = [], []
    own, base = _proportion(arm, method, pool), _proportion(baseline, method, pool)
    if own and base:
        intervals.append(difference(own.wilson(quantile(level)), base.wilson(quantile(level))))
        if is_final:
            p_values.append(newcombe_p(own, base))
    if method != "wilson" and arm.has_spread and baseline.has_spread and stderr > 0:
        freedom = welch(arm, baseline) if method == "student" else math.inf
        radius = stderr * quantile(level, freedom)
        intervals.append((value - radius, value + radius))
        p_values.append(two_sided(abs(value) / stderr, freedom))
    lower, upper = widest(intervals)
    tested = is_final and lower is not None
    return Contrast(value, stderr, lower, upper, max(p_values) if tested else None)


def _proportion(summary: Summary, method: str, pool: Pool | None) -> Proportion | None:
    if method == "wilson":
        return Proportion(summary.estimate, summary.trials)
    return pooled(summary.estimate, summary.leverage, pool) if summary.has_spread else None
