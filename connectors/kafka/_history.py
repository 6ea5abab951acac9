"""How far the times within one partition's records reach, where history was loaded into it."""

import numpy as np

from streaming_ci._base.arrays import Mask, Whole
from streaming_ci._base.log_end import LogEnd, SavedLogEnd
from streaming_ci._base.times import DAWN, SECOND

# A record that was written this long after its time is history, and not live traffic.
HISTORY = 3600 * SECOND


class Reach:
    """Follows a partition's timestamps, and tells the strays at the end of its history.

    In live traffic a bad clock shows beside the record's own time, so nothing is kept for that.
    """

    def __init__(self, latest: int, saved: SavedLogEnd | None) -> None:
        self.latest = latest  # with the strays
        self._end = None if saved is None else LogEnd(saved=saved)

    @property
    def time(self) -> int:
        """The latest timestamp that is no stray."""
        return self.latest if self._end is None else self._end.time

    def copy(self) -> "Reach":
        return Reach(self.latest, self.save())

    def save(self) -> SavedLogEnd | None:
        return None if self._end is None else self._end.save()

    def take(self, timestamps: Whole, written: Whole) -> Mask:
        """Take some records, whose times are DAWN where they have none, and mark the strays."""
        strays = np.zeros(len(timestamps), np.bool_)
        reached = np.maximum.accumulate(np.append(self.latest, timestamps))
        self.latest = int(reached[-1])
        is_old = written - timestamps > HISTORY
        begins = is_old & (timestamps > reached[:-1])
        if self._end is None and not begins.any():
            return strays
        places = np.flatnonzero(timestamps != DAWN)
        columns = places, timestamps[places], is_old[places], begins[places]
        for place, time, old, first in zip(*(each.tolist() for each in columns), strict=True):
            if self._end is None and first:
                self._end = LogEnd()
            if self._end is None:
                continue
            if self._end.is_stray(time):
                strays[place] = True
            elif not old:  # live traffic has followed
                self._end = None
        return strays
