"""How much time the counted events span."""

import numpy as np

from .._accumulator import Block, Saveable
from .._base.times import DAWN, DAY, NEVER, SECOND

# The span runs from the tenth earliest event to the tenth latest, so a few wild clocks add nothing.
_KEPT = 10


class TimeSpan(Saveable):
    SAVED = ("earliest", "latest")

    def __init__(self) -> None:
        self.earliest = np.full(_KEPT, float(NEVER))  # in rising order
        self.latest = np.full(_KEPT, float(DAWN))

    def fold(self, block: Block) -> None:
        assert block.times is not None
        earlier = block.times[block.times < self.earliest[-1]]
        later = block.times[block.times > self.latest[0]]
        self.earliest[:] = np.sort(np.append(self.earliest, earlier))[:_KEPT]
        self.latest[:] = np.sort(np.append(self.latest, later))[-_KEPT:]

    @property
    def seconds(self) -> float | None:
        """None if no event has had a time."""
        if self.earliest.item(0) == NEVER:
            return None
        first, last = self.earliest.item(-1), self.latest.item(0)
        if not (self.earliest % DAY).any() and not (self.latest % DAY).any():
            last += DAY  # they are dates, and the last one lasts all day
        return max(last - first, 0.0) / SECOND
