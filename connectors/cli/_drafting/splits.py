"""Guessing the weights that a flag split the traffic by, and when they changed."""

import math
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, xlogy

from streaming_ci._base.arrays import Indices, Whole
from streaming_ci._base.times import DAWN, iso

from .document import Document
from .ramps import changes

# Counts that are within this many standard errors of an even split are taken for one.
_EVEN_ENOUGH = 3.3
_MISFIT = 0.001  # the chance that the true weights are said not to fit
_MANY_PERIODS = 8


class Period(NamedTuple):
    start: int
    counts: list[int]  # of each arm's new units
    weights: list[float]

    @property
    def is_even(self) -> bool:
        return len(set(self.weights)) == 1


def periods_of(times: Whole, arms: Indices, arm_count: int) -> list[Period]:
    """Find the split from each unit's first exposure. Without times, it has one period."""
    starts = [DAWN]
    if (times != DAWN).any():
        order = np.flatnonzero(times != DAWN)
        order = order[times[order].argsort(kind="stable")]
        times, arms = times[order], arms[order]
        starts += changes(times, arms, arm_count)
    periods: list[Period] = []
    for start, own in zip(starts, np.split(arms, times.searchsorted(starts[1:])), strict=True):
        counts = np.bincount(own, minlength=arm_count).tolist()
        weights = _round_weights(counts, may_be_zero=len(starts) > 1)
        if periods and periods[-1].weights == weights:
            earlier = periods.pop()
            start = earlier.start
            counts = np.add(earlier.counts, counts).tolist()
        periods.append(Period(start, counts, weights))
    return periods


def _round_weights(counts: list[int], may_be_zero: bool) -> list[float]:
    """Give weights that someone might have typed, so that a fault is not taken for the plan."""
    total, even = sum(counts), 1 / len(counts)
    slack = max(_EVEN_ENOUGH * math.sqrt(total * even * (1 - even)), 0.05 * even * total)
    if all(abs(count - total * even) <= slack for count in counts):
        return [1.0] * len(counts)
    percents = [100 * count / total for count in counts]
    usual = [_usual_weight(each, may_be_zero) for each in percents]
    # The largest takes up the rest, as in 99 to 1.
    if (rest := 100 - sum(usual) + max(usual)) > 0 and usual.count(max(usual)) == 1:
        usual[usual.index(max(usual))] = rest
    ratios = [round(count / min(counts)) for count in counts] if min(counts) else usual
    if not _fits(counts, usual) and max(ratios) <= 8 and _fits(counts, ratios):
        return list(ratios)  # such as 2 to 1
    return usual


def _usual_weight(percent: float, may_be_zero: bool) -> float:
    if percent < 0.25 and may_be_zero:  # a few testers, before a launch
        return 0
    return max(round(percent), 1) if percent < 3.5 else 5 * round(percent / 5)


def _fits(counts: list[int], weights: list[Any]) -> bool:
    """Put the counts to the G-test. An arm with no weight takes no part."""
    seen = np.array([count for count, weight in zip(counts, weights, strict=True) if weight])
    shares = np.array([weight for weight in weights if weight]) / sum(weights)
    if len(seen) < 2 or not seen.any():
        return True
    statistic = 2 * xlogy(seen, seen / (shares * seen.sum())).sum()
    return bool(statistic <= chdtri(len(seen) - 1, _MISFIT))


def write_split(document: Document, arms: list[str], periods: list[Period], units: str) -> None:
    for period in periods:
        if not _fits(period.counts, period.weights):
            since = "" if period.start == DAWN else f" from {iso(period.start)}"
            document.check(
                f"the arms' {_counts(period)} {units}{since} fit no round weights. Put the flag's "
                "own in split. If those are the ones here, some exposures were lost."
            )
    if len(periods) > 1:
        _write_ramp(document, arms, periods)
        return
    (period,) = periods
    if not period.is_even:
        document.check(
            f"the split looks like {_shares(period)}. If the flag's weights are others, put them "
            "in split: a guess from the counts cannot show that exposures were lost."
        )
    document.setting("split", _weights(arms, period), f"from {_counts(period)} {units}")


def _write_ramp(document: Document, arms: list[str], periods: list[Period]) -> None:
    steps = ", then ".join(map(_shares, periods))
    advice = (
        "If a bandit set the weights, log its probabilities instead."
        if len(periods) > _MANY_PERIODS
        else "If the flag never changed, exposures were lost: put its one split, to test for that."
    )
    document.check(
        f"the split changed over time: {steps}. Take the exact times and weights from the flag's "
        f"history. {advice}"
    )
    entries: list[dict[str, Any]] = [{"weights": _weights(arms, periods[0])}]
    for period in periods[1:]:
        start = datetime.fromisoformat(iso(period.start))
        entries.append({"from": start, "weights": _weights(arms, period)})
    document.setting("split", entries, "a ramp")


def _weights(arms: list[str], period: Period) -> Any:
    return "even" if period.is_even else dict(zip(arms, period.weights, strict=True))


def _shares(period: Period) -> str:
    return "/".join(f"{100 * each / sum(period.weights):.0f}" for each in period.weights)


def _counts(period: Period) -> str:
    return " and ".join(f"{count:,}" for count in period.counts)
