"""Tables of counts in which the gap between arms varies more than chance allows.

The events of one period then share something, such as a placement or a send time, and the period
is the unit that can be taken as independent.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from streaming_ci._accumulator import PairIndex
from streaming_ci._base.arrays import Floats
from streaming_ci._decision import Caution, caution
from streaming_ci._design import Design
from streaming_ci._metrics import Dispersion, Inflation
from streaming_ci._monitors import FALSE_ALARM

_FEWEST_PERIODS = 8
_FEWEST_EXPECTED = 5  # zeros and ones in each arm, for a period to be tested


class PeriodNoise(NamedTuple):
    warning: Caution
    dispersion: Dispersion | None  # None if the periods are too few to serve as units


class _PairCounts(NamedTuple):
    """Two arms' (2, periods) events and ones, in the periods that have both."""

    events: Floats
    ones: Floats

    @property
    def overlaps(self) -> Floats:
        """The weight of each period's gap, which is the inverse of its variance."""
        overlaps: Floats = self.events.prod(axis=0) / self.events.sum(axis=0)
        return overlaps

    @property
    def gaps(self) -> Floats:
        gaps: Floats = np.subtract(*(self.ones / self.events))
        return gaps

    @property
    def pooled_rates(self) -> Floats:
        rates: Floats = self.ones.sum(axis=0) / self.events.sum(axis=0)
        return rates


def period_noise(events: Floats, ones: Floats, design: Design) -> PeriodNoise | None:
    """Test a table of (periods, arms) counts. None if chance explains it."""
    pairs = {}
    for pair in PairIndex(design).columns:
        has_both = events[:, pair].all(axis=1)
        if has_both.any():
            pairs[pair] = _PairCounts(events[has_both][:, pair].T, ones[has_both][:, pair].T)
    if not any(_p_value(counts) < FALSE_ALARM / 2 / len(pairs) for counts in pairs.values()):
        return None
    periods = min(counts.events.shape[1] for counts in pairs.values())
    if periods < _FEWEST_PERIODS:
        return PeriodNoise(caution("noisy_periods", periods=periods, fewest=_FEWEST_PERIODS), None)
    dispersion = {frozenset(pair): _of_gap(counts) for pair, counts in pairs.items()}
    for arm, (own_events, own_ones) in enumerate(zip(events.T, ones.T, strict=True)):
        if own_events.any():
            shown = own_events > 0
            dispersion[frozenset([arm])] = _of_rate(own_events[shown], own_ones[shown])
    return PeriodNoise(caution("periods_as_units", periods=len(events)), dispersion)


def _p_value(counts: _PairCounts) -> float:
    """Test for one gap in all periods. The rates may drift, with a steady difference or ratio."""
    rarer = np.minimum(counts.pooled_rates, 1.0 - counts.pooled_rates)
    is_tested = rarer * counts.events.min(axis=0) >= _FEWEST_EXPECTED
    if np.count_nonzero(is_tested) < 2:
        return 1.0
    counts = _PairCounts(counts.events[:, is_tested], counts.ones[:, is_tested])
    events, ones = counts
    fits = [_by_one_difference(counts), _by_one_ratio(counts)]
    statistics = []
    for rates in fits:
        rates = rates.clip(0.5 / events, 1.0 - 0.5 / events)
        statistics.append(((ones - events * rates) ** 2 / (events * rates * (1.0 - rates))).sum())
    return float(special.chdtrc(events.shape[1] - 1, min(statistics)))


def _by_one_difference(counts: _PairCounts) -> Floats:
    """Fit the two arms' rates in each period, with the same difference in all."""
    gap = np.average(counts.gaps, weights=counts.overlaps)
    others_shares = counts.events[::-1] / counts.events.sum(axis=0)
    rates: Floats = counts.pooled_rates + gap * others_shares * np.array([[1.0], [-1.0]])
    return rates


def _by_one_ratio(counts: _PairCounts) -> Floats:
    """Fit them with the same ratio in all, which is Mantel and Haenszel's."""
    levels = (counts.ones / counts.events * counts.overlaps).sum(axis=1, keepdims=True)
    rates: Floats = levels * counts.ones.sum(axis=0) / (counts.events * levels).sum(axis=0)
    return rates


def _of_gap(counts: _PairCounts) -> Inflation:
    rates = counts.pooled_rates
    return _inflation(counts.gaps, counts.overlaps, float(counts.overlaps @ (rates * (1 - rates))))


def _of_rate(events: Floats, ones: Floats) -> Inflation:
    rate = ones.sum() / events.sum()
    return _inflation(ones / events, events, float(events.sum() * rate * (1.0 - rate)))


def _inflation(values: Floats, weights: Floats, by_events: float) -> Inflation:
    """Set a weighted sum's variance between the periods against its variance `by_events`."""
    shares = weights / weights.sum()
    if len(values) < 2 or not by_events > 0.0:
        return Inflation(1.0, 1.0)
    # Each residual is scaled up for its own period's part in the mean.
    by_periods = float(((weights * (values - shares @ values)) ** 2 / (1.0 - shares)).sum())
    # A few heavy periods are worth fewer degrees of freedom.
    freedom = 1.0 / float(shares @ shares) - 1.0
    return Inflation(max(by_periods / by_events, 1.0), max(freedom, 1.0))
