"""The events that wait for their turn."""

import bisect
import heapq
import operator
from collections import Counter
from collections.abc import Iterable

from .._addressing import REWARD, Event

_TIME = operator.attrgetter("time")
_FEW = 10  # with this many held for each new event, sorting them all costs more than the heap


class Line:
    """Holds events until a watermark passes them, and then gives them in order."""

    def __init__(self, held: Iterable[Event]) -> None:
        self.held = sorted(held)  # a heap
        self._assignments = _assignments_among(self.held)

    def __len__(self) -> int:
        return len(self.held)

    def assignments(self, name: str) -> int:
        """Count the assignments and observations that are held for an experiment."""
        return self._assignments[None] + self._assignments[name]

    def events_for(self, name: str) -> list[Event]:
        return [each for each in self.held if each.experiment in (None, name)]

    def exchange(self, events: list[Event], watermark: int) -> list[Event]:
        """Add events, and give all that are before the watermark."""
        if len(events) * _FEW < len(self.held):
            for event in events:
                heapq.heappush(self.held, event)
            ready = []
            while self.held and self.held[0].time < watermark:
                ready.append(heapq.heappop(self.held))
        else:
            ordered = sorted(self.held + events, key=_TIME)  # which makes the full sort a quick one
            ordered.sort()
            count = bisect.bisect_left(ordered, watermark, key=_TIME)
            ready, self.held = ordered[:count], ordered[count:]
        if events:
            self._assignments += _assignments_among(events)
        if ready:
            self._assignments -= _assignments_among(ready)
        return ready


def _assignments_among(events: list[Event]) -> Counter[str | None]:
    return Counter([event.experiment for event in events if event.kind != REWARD])
