"""Where a log ends, though a few of its records may have times long after that."""

import numpy as np

from .arrays import Whole, packed
from .times import DAWN, SECOND

# The last records are strays if the silence before them lasted longer than it took so many times
# their number to come before it.
_RECORDS_FOR_EACH = 20
_LEAST_SILENCE = 1800 * SECOND
# The most strays that can be told. A stream has to save the times that this takes.
STREAM_STRAYS, FILE_STRAYS = 100, 1000

SavedLogEnd = tuple[bytes, int]
NO_RECORDS: SavedLogEnd = b"", DAWN


class LogEnd:
    """Finds the latest time of a log's records, but for the strays of a few bad clocks.

    A window that has not ended by then may lack rewards. The times may come in any order.
    """

    def __init__(self, most_strays: int = STREAM_STRAYS, saved: SavedLogEnd = NO_RECORDS) -> None:
        self._most_strays = most_strays
        self._needed = most_strays * (_RECORDS_FOR_EACH + 1) + 1
        self._times: list[int] = np.frombuffer(saved[0], "<i8").tolist()
        self._reached = saved[1]  # the latest time that `is_stray` has let pass

    @property
    def time(self) -> int:
        """The end, or DAWN if there has been no record."""
        times = self._latest()
        return int(times[self._count_strays(times)]) if len(times) else DAWN

    @property
    def strays(self) -> int:
        return self._count_strays(self._latest())

    def add(self, times: Whole) -> None:
        latest = np.sort(np.append(self._latest(), times))[-self._needed :]
        self._times = latest.tolist()

    def is_stray(self, time: int) -> bool:
        """Add one record's time, and say whether it lies past the end as that now stands."""
        self._times.append(time)
        if len(self._times) > 2 * self._needed:
            self._times = self._latest().tolist()
        if time - self._reached > _LEAST_SILENCE and time > self.time:
            return True
        if time > self._reached:
            self._reached = time
        return False

    def save(self) -> SavedLogEnd:
        return packed(self._latest()), self._reached

    def _latest(self) -> Whole:
        """Give the times that the end depends on, from the last one back."""
        return np.sort(np.array(self._times, np.int64))[::-1][: self._needed]

    def _count_strays(self, times: Whole) -> int:
        most = min(self._most_strays, (len(times) - 1) // (_RECORDS_FOR_EACH + 1))
        counts = np.arange(1, most + 1)
        silences = times[counts - 1] - times[counts]
        spans = times[counts] - times[counts * (_RECORDS_FOR_EACH + 1)]
        return int(counts[silences > np.maximum(spans, _LEAST_SILENCE)].max(initial=0))
