"""Finding the times at which the arms' shares of new units changed."""

import itertools

import numpy as np
from scipy.special import chdtri, xlogy

from streaming_ci._base.arrays import Floats, Indices, Whole
from streaming_ci._base.times import DAY, SECOND

MOST_PERIODS = 20
_FEWEST_UNITS = 30  # in a period
# Of the test at one place. The best of all places passes it a few hundred times as often.
_FALSE_ALARM = 1e-6
# A change's 95% interval holds the places whose log-likelihood is this close to the best.
_PLAUSIBLE = 3.7
_ROUND_TIMES = DAY, 3600 * SECOND, 900 * SECOND, 60 * SECOND, SECOND


def changes(times: Whole, arms: Indices, arm_count: int) -> list[int]:
    """List the times at which new periods begin. `times` must rise.

    This is binary segmentation: cut where the likelihood gains most, while that is beyond chance.
    """
    least_gain = chdtri(arm_count - 1, _FALSE_ALARM) / 2
    cuts = [0, len(times)]
    stretches = [(0, len(times))]
    while stretches and len(cuts) <= MOST_PERIODS:
        start, stop = stretches.pop(0)
        gains = _gains(times[start:stop], arms[start:stop])
        if gains.max() > least_gain:
            cut = start + int(gains.argmax())
            cuts.append(cut)
            stretches += [(start, cut), (cut, stop)]
    cuts.sort()

    # An early cut was made with several changes in view, so each is placed again, or dropped.
    found: list[int] = []
    start = 0
    for _, stop in itertools.pairwise(cuts[1:]):
        gains = _gains(times[start:stop], arms[start:stop])
        if gains.max() > least_gain:
            found.append(_roundest_time(times[start:stop], gains))
            start = int(times.searchsorted(found[-1]))
    return found


def _gains(times: Whole, arms: Indices) -> Floats:
    """For each place, what the log-likelihood gains if a new period begins there."""
    size = len(times)
    before = np.arange(size + 1)
    fit = -xlogy(before, before) - xlogy(size - before, size - before)
    for arm in np.unique(arms):
        early = np.concatenate(([0], np.cumsum(arms == arm)))
        late = early[-1] - early
        fit += xlogy(early, early) + xlogy(late, late)
    allowed = (before >= _FEWEST_UNITS) & (size - before >= _FEWEST_UNITS)
    allowed[1:-1] &= times[1:] > times[:-1]
    return np.where(allowed, fit - fit[0], -np.inf)


def _roundest_time(times: Whole, gains: Floats) -> int:
    """Choose among the plausible times, since people and schedulers like round ones."""
    places = np.flatnonzero(gains >= gains.max() - _PLAUSIBLE)
    for step in _ROUND_TIMES:
        candidates = times[places] // step * step
        fits = candidates > times[places - 1]
        if fits.any():
            return int(candidates[fits][gains[places[fits]].argmax()])
    return int(times[gains.argmax()])
