"""Tables of counts whose rows have the totals so far, and not each period's own.

Cells are (periods, arms, 2): how many events had reward 0, and how many 1.
"""

import numpy as np

from streaming_ci._base.arrays import Floats, Indices

# Steady traffic rises through this many periods in under 1% of tables. With fewer, each period
# must also add about as much as the first had.
_ENOUGH_PERIODS, _FEWEST_PERIODS, _LEAST_SHARE_ADDED = 5, 3, 0.7
# A total may fall a little, as after a refund: by this share of it, and this many more.
_SMALL_FALL, _FEW = 0.02, 2


def own_cells(totals: Floats) -> Floats:
    """Give each period's own cells. What a total later lost is taken from before that."""
    lasting = np.minimum.accumulate(_filled(totals)[::-1])[::-1]
    return np.diff(lasting, axis=0, prepend=0.0)


def large_falls(totals: Floats) -> Indices:
    """Give the period and the arm of each row whose count or ones fell more than a little."""
    filled = _filled(totals)
    columns = np.stack((filled.sum(axis=2), filled[:, :, 1]), axis=2)
    earlier = np.maximum.accumulate(columns)
    return np.argwhere((earlier - columns > _SMALL_FALL * earlier + _FEW).any(axis=2))


def missing_rows(totals: Floats) -> Indices:
    """Give the period and the arm of each row that is lacking between two of that arm's."""
    has_row = np.count_nonzero(totals, axis=2) > 0
    so_far = has_row.cumsum(axis=0)
    return np.argwhere(~has_row & (so_far > 0) & (so_far < so_far[-1]))


def look_cumulative(cells: Floats) -> bool:
    """Say whether every arm's counts only rise, which periods' own counts seldom do."""
    if len(large_falls(cells)):
        return False
    added = np.diff(_filled(cells), axis=0, prepend=0.0)
    events = added.sum(axis=(1, 2))
    # Very steady traffic has only small falls too, but it does not double.
    has_fallen = (added.sum(axis=2) < 0).any() or (added[:, :, 1] < 0).any()
    if has_fallen and not events.sum() >= 2.0 * events[:2].sum():
        return False
    rises = events[events > 0]
    if len(rises) >= _ENOUGH_PERIODS:
        return True
    return len(rises) >= _FEWEST_PERIODS and bool((rises >= _LEAST_SHARE_ADDED * rises[0]).all())


def _filled(totals: Floats) -> Floats:
    """Give an arm that has no row in a period the totals of its row before."""
    has_row = totals.any(axis=2)
    latest = np.maximum.accumulate(has_row * np.arange(len(totals))[:, None], axis=0)
    return np.take_along_axis(totals, latest[:, :, None], axis=0)
