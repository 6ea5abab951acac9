"""Intervals and p-values at a fixed horizon: normal, Student and Wilson."""

import functools
import math
from dataclasses import dataclass

from scipy import special

from .._accumulator import Accumulator, Summary
from .boundaries import root


@dataclass(frozen=True, slots=True)
class Interval:
    """An anytime interval. Both ends are None until there are enough rewards."""

    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, slots=True)
class Estimate:
    """An estimate with its standard error and interval. What is not known yet is None."""

    estimate: float | None = None
    stderr: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, slots=True)
class Contrast(Estimate):
    """An estimated difference. Its two-sided p-value exists only at the horizon."""

    p_value: float | None = None


def interval_method(state: Accumulator) -> str:
    if state.design.interval != "auto":
        return state.design.interval
    proportions = state.design.method.wilson and not state.predicted and state.tally.binary()
    return "wilson" if proportions else "student"


def arm_estimate(state: Accumulator, arm: int) -> Estimate:
    return single(state.summary(arm), interval_method(state), state.design.level)


def single(summary: Summary | None, method: str, level: float) -> Estimate:
    if summary is None:
        return Estimate()
    stderr = math.sqrt(summary.variance)
    if method == "wilson":
        return Estimate(summary.estimate, stderr, *_wilson(summary, _quantile(level, math.inf)))
    if not summary.has_spread:
        return Estimate(summary.estimate, stderr)
    freedom = summary.freedom if method == "student" else math.inf
    ends = _around(summary.estimate, stderr * _quantile(level, freedom))
    return Estimate(summary.estimate, stderr, *ends)


def contrast(state: Accumulator, position: int, baseline_position: int) -> Contrast:
    arm, baseline = state.summary(position), state.summary(baseline_position)
    if arm is None or baseline is None:
        return Contrast()
    method, level, final = interval_method(state), state.design.level, state.done
    covariance = state.estimator.covariance(position, baseline_position)
    estimate = arm.estimate - baseline.estimate
    stderr = math.sqrt(max(arm.variance + baseline.variance - 2.0 * covariance, 0.0))
    if method == "wilson":
        ends = _newcombe(arm, baseline, _quantile(level, math.inf))
        return Contrast(estimate, stderr, *ends, _newcombe_p(arm, baseline) if final else None)
    if not (arm.has_spread and baseline.has_spread and stderr > 0):
        return Contrast(estimate, stderr)
    freedom = _welch(arm, baseline) if method == "student" else math.inf
    lower, upper = _around(estimate, stderr * _quantile(level, freedom))
    tested = final and lower is not None
    p_value = _two_sided(abs(estimate) / stderr, freedom) if tested else None
    return Contrast(estimate, stderr, lower, upper, p_value)


def _around(centre: float, radius: float) -> tuple[float | None, float | None]:
    lower, upper = centre - radius, centre + radius
    return (lower, upper) if lower < upper else (None, None)


@functools.lru_cache(maxsize=8)
def _quantile(level: float, freedom: float) -> float:
    tail = (1.0 - level) / 2.0
    return -float(special.ndtri(tail) if freedom == math.inf else special.stdtrit(freedom, tail))


def _two_sided(statistic: float, freedom: float) -> float:
    if freedom == math.inf:
        return 2.0 * float(special.ndtr(-statistic))
    return 2.0 * float(special.stdtr(freedom, -statistic))


def _welch(arm: Summary, baseline: Summary) -> float:
    share = arm.variance / (arm.variance + baseline.variance)
    return 1.0 / (share**2 / arm.freedom + (1.0 - share) ** 2 / baseline.freedom)


def _proportion(summary: Summary) -> float:
    return min(max(summary.estimate, 0.0), 1.0)


def _wilson(summary: Summary, z: float) -> tuple[float, float]:
    q, pull = _proportion(summary), z * z / summary.trials
    centre = (q + pull / 2.0) / (1.0 + pull)
    radius = math.sqrt(pull * q * (1.0 - q) + pull * pull / 4.0) / (1.0 + pull)
    # Rounding must not push an end past q or out of [0, 1].
    return min(max(centre - radius, 0.0), q), max(min(centre + radius, 1.0), q)


def _newcombe(arm: Summary, baseline: Summary, z: float) -> tuple[float, float]:
    q, base = _proportion(arm), _proportion(baseline)
    (lower, upper), (base_lower, base_upper) = _wilson(arm, z), _wilson(baseline, z)
    return (
        q - base - math.hypot(q - lower, base_upper - base),
        q - base + math.hypot(upper - q, base - base_lower),
    )


def _newcombe_p(arm: Summary, baseline: Summary) -> float:
    """One minus the level at which Newcombe's interval just touches zero."""
    behind, ahead = sorted((arm, baseline), key=_proportion)

    def lower_end(z: float) -> float:
        return _newcombe(ahead, behind, z)[0]

    underflow = 40.0  # the normal tail is 0.0 from here on
    if lower_end(underflow) > 0:
        return 0.0
    return _two_sided(root(lower_end, underflow), math.inf)
