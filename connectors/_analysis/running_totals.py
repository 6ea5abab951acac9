"""Tables of counts whose rows have the totals so far, and not each period's own."""

import numpy as np

from streaming_ci._base.arrays import Floats, Indices

# Steady traffic rises through this many periods in under 1% of tables. With fewer, each period
# must also add about as much as the first had.
_ENOUGH_PERIODS, _FEWEST_PERIODS, _LEAST_SHARE_ADDED = 5, 3, 0.7


def own_cells(totals: Floats) -> Floats:
    """Give each period's own (periods, arms, 2) zeros and ones, from the totals so far.

    An arm that has no row in a period has gained nothing in it.
    """
    has_row = totals.any(axis=2)
    latest = np.maximum.accumulate(has_row * np.arange(len(totals))[:, None], axis=0)
    filled = np.take_along_axis(totals, latest[:, :, None], axis=0)
    return np.diff(filled, axis=0, prepend=0.0)


def missing_rows(totals: Floats) -> Indices:
    """Give the period and the arm of each row that is lacking between two of that arm's."""
    has_row = np.count_nonzero(totals, axis=2) > 0
    so_far = has_row.cumsum(axis=0)
    return np.argwhere(~has_row & (so_far > 0) & (so_far < so_far[-1]))


def look_cumulative(cells: Floats) -> bool:
    """Say whether every arm's counts only ever rise, which periods' own counts seldom do."""
    added = own_cells(cells)
    events = added.sum(axis=(1, 2))
    if len(cells) < _FEWEST_PERIODS or (added.sum(axis=2) < 0).any() or (added[:, :, 1] < 0).any():
        return False
    if np.count_nonzero(events) >= _ENOUGH_PERIODS:
        return True
    rises = events[events > 0]
    return len(rises) >= _FEWEST_PERIODS and bool((rises >= _LEAST_SHARE_ADDED * rises[0]).all())
